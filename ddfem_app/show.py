"""`python -m ddfem_app.show FILE`: what was read from a file, before any solve."""

from __future__ import annotations

import json
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .cli.arguments import Parser, add_reading, reading_options
from .cli.status import reported
from .errors import InputError, show
from .geometry import SDF, load
from .geometry.cutting.simplices import snapped
from .geometry.faces import faces_of
from .geometry.survey import survey
from .pictures.page import Page, write_page
from .pictures.shape import region_of


def main(arguments: Sequence[str] | None = None) -> int:
    """Print the size, units, measure and named pieces, and draw the shape. Gives the status."""
    return reported(lambda: _show(sys.argv[1:] if arguments is None else arguments))


def _show(arguments: Sequence[str]) -> None:
    parser = Parser(prog="python -m ddfem_app.show", description="Show the shape in a file.")
    parser.add_argument("file", help="a CAD part, a drawing, a model, an image or points")
    add_reading(parser)
    parser.add_argument("--out", default="out", metavar="DIR", help="where the pictures go")
    parser.add_argument("--faces", action="store_true", help="list each face, with a point on it")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    options = parser.parse_args(arguments)
    shape = load(options.file, **reading_options(options))
    found, picture = survey(shape), Path(options.out, f"{Path(options.file).stem}-shape.png")
    shape.plot(picture)
    page = Page(region_of(shape, None)).text(Path(options.file).name, [])
    files = [picture, write_page(picture.with_suffix(".html"), page)]
    lower, upper = snapped(np.array(found.bounds), 1e-13 * np.abs(found.bounds).max())
    try:
        faces = faces_of(shape).all
    except InputError:  # its surface passes through itself
        faces = []
    if options.json:
        record = {"dimension": found.dim, "lower": lower.tolist(), "upper": upper.tolist()}
        record |= {"units": shape.units, "measure": found.measure, "pieces": shape.names()}
        record["faces"] = [
            {"name": f.name, "point": f.point.tolist(), "area": f.area} for f in faces
        ]
        print(json.dumps(record | {"notes": shape.notes, "files": list(map(str, files))}))
        return
    rows = {
        "size": " × ".join(f"{side:.4g}" for side in upper - lower)
        + f", from {show(lower)} to {show(upper)}",
        "units": shape.units or "not given",
        {2: "area", 3: "volume"}[found.dim]: f"about {found.measure:.4g}",
        "pieces": ", ".join(map(repr, SDF.names(shape))) or "none named",
        "faces": len(faces) if options.faces else f"{len(faces)}, which --faces lists",
        "picture": picture,
        "page": files[1],
    }
    for face in faces if options.faces else ():
        rows[str(face.name)] = (
            f"{('length', 'area')[found.dim - 2]} {face.area:.4g}, at {show(face.point)}"
        )
    print("\n".join(f"{label:7}  {text}" for label, text in rows.items()))


if __name__ == "__main__":
    sys.exit(main())
