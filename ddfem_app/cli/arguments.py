"""The command line's flags."""

from __future__ import annotations

import argparse
import re
from collections.abc import Sequence
from typing import Any, NoReturn

from ..errors import InputError
from ..timesteppers.schemes import DEFAULT, SCHEMES
from ..transformers.diffuse_domain import METHODS
from .beyond_statics import add_solids
from .faces import add_faces
from .places import words_of


class Parser(argparse.ArgumentParser):
    """Raises `InputError` where argparse would exit."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see --help")


def _point(text: str) -> list[float]:
    try:
        return [float(part) for part in words_of(text)]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a point such as 0.2,0.1") from None


_READING: dict[str, dict[str, Any]] = {
    "scale": {"type": float, "help": "multiply the file's lengths by this"},
    "layers": {"type": lambda text: text.split(","), "help": "of a DXF, with commas"},
    "threshold": {"type": float, "help": "the grey level of an image's boundary"},
    "inside": {"help": "whether an image's shape is dark or light"},
    "pixel": {
        "type": lambda text: _point(text) if "," in text else _point(text)[0],
        "help": "its size, or one an axis",
    },
    "label": {"type": lambda text: text.split(","), "help": "an image's values or colours to keep"},
    "channel": {"help": "of an image: red, green, blue, alpha, or a number from 1"},
    "columns": {"metavar": "X,Y", "help": "of a table, by name or by number from 1"},
    "decimal": {"metavar": "MARK", "help": "a table's decimal mark: . or ,"},
    "sheet": {"help": "of a workbook, by name or by number from 1"},
}


def add_reading(parser: argparse.ArgumentParser) -> None:
    """Add the options of `load`."""
    group = parser.add_argument_group("reading a shape")
    for name, settings in _READING.items():
        group.add_argument(f"--{name}", **settings)


def reading_options(options: argparse.Namespace) -> dict[str, Any]:
    """Return the options of `load` that were given."""
    return {name: value for name in _READING if (value := getattr(options, name)) is not None}


def _parser() -> argparse.ArgumentParser:
    parser = Parser(
        prog="python -m ddfem_app.run",
        description="Solve a PDE on a shape without meshing it.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("case", nargs="?", metavar="CASE | script.py[:Class]", help="what to solve; see --list")
    add("--method", help=f"one of {', '.join(METHODS)}; the first, unless a case has its own")
    add("--engine", help="embedded, the default, or dune, which also runs under mpirun")
    add("--h", type=float, help="edge of the background cells (default: from the shape)")
    add("--order", type=int, help="degree of the elements, 1 to 3, or to 6 with SharpDDM")
    add("--refine", type=int, help="times that cells are halved near the boundary")
    add("--epsilon", type=float, help="width of a diffuse interface; alone, it picks CompactDDM")
    add("--set", action="append", default=[], metavar="NAME=VALUE", help="set a parameter; repeats")
    add("--geometry", metavar="FILE", help="solve on the CAD part, drawing, model, image or points")
    add_reading(parser)
    add_faces(parser)
    add_solids(parser)
    add(
        "--probe",
        action="append",
        default=[],
        type=_point,
        metavar="X,Y[,Z]",
        help="report U there; repeats",
    )
    add("--until", type=float, help="step in time up to this")
    add("--dt", type=float, help="length of a step (default: the problem's, or else adaptive)")
    add("--scheme", help=f"one of {', '.join(SCHEMES)} (default: the problem's, or else {DEFAULT})")
    add("--regrid", type=int, metavar="LEVELS", help="in time, halve cells so often where needed")
    add("--checkpoint-every", type=int, metavar="STEPS", help="save the run this often")
    add("--resume", action="store_true", help="go on from the checkpoint under --out")
    add("--tolerance", type=float, help="refine until the results are within this relative error")
    add("--compare", action="store_true", help="check --method A,B,… or all against a fitted mesh")
    add("--preview", action="store_true", help="draw which condition holds where, and do not solve")
    add("--out", metavar="DIR", help="where files go (default: out/CASE)")
    add("--replace", action="store_true", help="delete the earlier results there, not move them")
    add("--json", action="store_true", help="print one JSON object and nothing else")
    add("--list", action="store_true", help="list the cases, or the parameters of the one given")
    return parser


def parse(arguments: Sequence[str]) -> argparse.Namespace:
    """Parse the arguments. Raises `InputError` where argparse would exit."""
    joined: list[str] = []
    for argument in arguments:
        # argparse takes -0.2,0.1 and -1e-3 for flags
        if joined and re.fullmatch(r"--[a-z-]+", joined[-1]) and re.match(r"-[\d.]", argument):
            joined[-1] += f"={argument}"
        else:
            joined.append(argument)
    options = _parser().parse_args(joined)
    if options.case is None and not options.list:
        raise InputError(
            "nothing to solve; name a case such as poisson, or a script, or see --list"
        )
    for name in reading_options(options) if options.geometry is None else ():
        raise InputError(f"--{name} is for reading a shape; give --geometry too")
    return options
