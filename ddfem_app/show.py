"""`python -m ddfem_app.show FILE`: what was read from a file, before any solve."""

from __future__ import annotations

import argparse
import json
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .cli.arguments import Parser, add_reading, reading_options
from .cli.faces import FLAGS
from .cli.status import reported
from .errors import show
from .geometry import SDF, load
from .geometry.cutting.simplices import snapped
from .geometry.faces import faces_of
from .geometry.summary import summarise
from .materials import MATERIALS
from .units import LENGTH, Dimension, Units


def main(arguments: Sequence[str] | None = None) -> int:
    """Print the size, units, measure and named pieces, and draw the shape. Gives the status."""
    return reported(lambda: _show(sys.argv[1:] if arguments is None else arguments))


def _show(arguments: Sequence[str]) -> None:
    parser = Parser(prog="python -m ddfem_app.show", description="Show the shape in a file.")
    parser.add_argument("file", help="a CAD part, a drawing, a model, an image or points")
    add_reading(parser)
    parser.add_argument("--out", default="out", metavar="DIR", help="where the pictures go")
    parser.add_argument(
        "--faces", action="store_true", help="list each face, with its kind, its size and a point"
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    options = parser.parse_args(arguments)
    shape = load(options.file, **reading_options(options))
    summary, faces = summarise(shape), faces_of(shape).all
    lower, upper = snapped(np.array(summary.bounds), 1e-13 * np.abs(summary.bounds).max())
    if options.json:
        record = {"dimension": summary.dim, "lower": lower.tolist(), "upper": upper.tolist()}
        record |= {"units": shape.units, "measure": summary.measure, "pieces": shape.names()}
        record["faces"] = [
            {
                "name": f.name,
                "point": f.point.tolist(),
                "area": f.area,
                "kind": f.kind,
                "radius": f.radius,
            }
            | {"normal": None if f.normal is None else f.normal.tolist()}
            for f in faces
        ]
        files = _draw(shape, options)
        print(json.dumps(record | {"notes": shape.notes, "files": list(map(str, files.values()))}))
        return
    units = Units(shape.units)
    sides = f"{' × '.join(f'{side:.4g}' for side in upper - lower)} {units.name(LENGTH)}".rstrip()
    rows = {
        "size": f"{sides}, from {show(lower)} to {show(upper)}",
        "units": shape.units or "not given",
        {2: "area", 3: "volume"}[
            summary.dim
        ]: f"about {units.text(summary.measure, Dimension(length=summary.dim), 4)}",
        "pieces": ", ".join(map(repr, SDF.names(shape))) or "none named",
        "faces": len(faces) if options.faces else f"{len(faces)}, which --faces lists",
    }
    for face in faces if options.faces else ():
        rows[str(face.name)] = face.described(units)
    _print(rows)
    _print(_draw(shape, options))


def _print(rows: Mapping[str, object]) -> None:
    print("\n".join(f"{label:7}  {text}" for label, text in rows.items()), flush=True)


def _picking(shape: SDF, options: argparse.Namespace) -> dict[str, Any]:
    """What the page needs to write a command or a script."""
    reading, units = reading_options(options), Units(shape.units)
    joined = lambda value: ",".join(map(str, value)) if isinstance(value, list) else value
    flags = [f"--{name}={joined(value)}" for name, value in reading.items()]
    keywords = "".join(f", {name}={value!r}" for name, value in reading.items())
    size = lambda face: face.radius and f"{face.kind} {face.radius:.4g}"
    return {
        "faces": {
            f.name: {"text": f.described(units).rpartition(", at ")[0], "size": size(f)}
            for f in faces_of(shape).all
        },
        "flags": {
            name: {
                "cases": f.cases[:1] if "heat" in f.cases else f.cases,
                "form": f.values,
                "help": f.help,
                "kind": f.condition.__name__,
            }
            for name, f in FLAGS.items()
        },
        "materials": list(MATERIALS),
        "command": ["python", "-m", "ddfem_app.run", f"--geometry={options.file}", *flags],
        "loading": f"load({options.file!r}{keywords})",
        "hasUnit": units.is_known and options.scale is None,
    }


def _draw(shape: SDF, options: argparse.Namespace) -> dict[str, Path]:
    """Write the picture and the page. Their libraries load only now, after the text is out."""
    from .pictures.page import Page, write_page
    from .pictures.shape import region_of

    file = Path(options.file)
    shape.plot(picture := Path(options.out, f"{file.stem}-shape.png"))
    page = Page(region_of(shape, None)).text(file.name, [], picking=_picking(shape, options))
    return {"picture": picture, "page": write_page(picture.with_suffix(".html"), page)}


if __name__ == "__main__":
    sys.exit(main())
