"""`python -m ddfem_app.show FILE`: what was read from a file, before any solve."""

from __future__ import annotations

import json
import sys
from collections.abc import Sequence
from pathlib import Path

from .cli.arguments import Parser, add_reading, reading_options
from .cli.status import reported
from .errors import show
from .geometry import load
from .geometry.survey import survey


def main(arguments: Sequence[str] | None = None) -> int:
    """Print the size, units, measure and named pieces, and draw the shape. Gives the status."""
    return reported(lambda: _show(sys.argv[1:] if arguments is None else arguments))


def _show(arguments: Sequence[str]) -> None:
    parser = Parser(prog="python -m ddfem_app.show", description="Show the shape in a file.")
    parser.add_argument("file", help="points, a drawing, a model or an image")
    add_reading(parser)
    parser.add_argument("--out", default="out", metavar="DIR", help="where the picture goes")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    options = parser.parse_args(arguments)
    shape = load(options.file, **reading_options(options))
    found, picture = survey(shape), Path(options.out, f"{Path(options.file).stem}-shape.png")
    shape.plot(picture)
    lower, upper = found.bounds
    if options.json:
        record = {"dimension": found.dim, "lower": lower.tolist(), "upper": upper.tolist()}
        record |= {"units": shape.units, "measure": found.measure, "pieces": shape.names()}
        print(json.dumps(record | {"notes": shape.notes, "files": [str(picture)]}))
        return
    rows = {
        "size": " × ".join(f"{side:.4g}" for side in upper - lower)
        + f", from {show(lower)} to {show(upper)}",
        "units": shape.units or "not given",
        {2: "area", 3: "volume"}[found.dim]: f"about {found.measure:.4g}",
        "pieces": ", ".join(map(repr, shape.names())) or "none named",
        "picture": picture,
    }
    print("\n".join(f"{label:7}  {text}" for label, text in rows.items()))


if __name__ == "__main__":
    sys.exit(main())
