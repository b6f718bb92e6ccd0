"""`python -m ddfem_app.show FILE`: what was read from a file, before any solve."""

from __future__ import annotations

import json
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from .cli.arguments import Parser, add_reading, reading_options
from .cli.status import reported
from .errors import show
from .geometry import SDF, load
from .geometry.cutting.simplices import snapped
from .geometry.faces import faces_of
from .geometry.summary import summarise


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
    summary, faces = summarise(shape), faces_of(shape).all
    lower, upper = snapped(np.array(summary.bounds), 1e-13 * np.abs(summary.bounds).max())
    if options.json:
        record = {"dimension": summary.dim, "lower": lower.tolist(), "upper": upper.tolist()}
        record |= {"units": shape.units, "measure": summary.measure, "pieces": shape.names()}
        record["faces"] = [
            {"name": f.name, "point": f.point.tolist(), "area": f.area} for f in faces
        ]
        files = _draw(shape, Path(options.file), options.out)
        print(json.dumps(record | {"notes": shape.notes, "files": list(map(str, files.values()))}))
        return
    rows = {
        "size": " × ".join(f"{side:.4g}" for side in upper - lower)
        + f", from {show(lower)} to {show(upper)}",
        "units": shape.units or "not given",
        {2: "area", 3: "volume"}[summary.dim]: f"about {summary.measure:.4g}",
        "pieces": ", ".join(map(repr, SDF.names(shape))) or "none named",
        "faces": len(faces) if options.faces else f"{len(faces)}, which --faces lists",
    }
    for face in faces if options.faces else ():
        size = ("length", "area")[summary.dim - 2]
        rows[str(face.name)] = f"{size} {face.area:.4g}, at {show(face.point)}"
    _print(rows)
    _print(_draw(shape, Path(options.file), options.out))


def _print(rows: Mapping[str, object]) -> None:
    print("\n".join(f"{label:7}  {text}" for label, text in rows.items()), flush=True)


def _draw(shape: SDF, file: Path, folder: str) -> dict[str, Path]:
    """Write the picture and the page. Their libraries load only now, after the text is out."""
    from .pictures.page import Page, write_page
    from .pictures.shape import region_of

    shape.plot(picture := Path(folder, f"{file.stem}-shape.png"))
    page = Page(region_of(shape, None), is_bare=True).text(file.name, [])
    return {"picture": picture, "page": write_page(picture.with_suffix(".html"), page)}


if __name__ == "__main__":
    sys.exit(main())
