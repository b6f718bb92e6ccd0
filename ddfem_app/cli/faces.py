"""Supports, loads and temperatures by face, from flags."""

from __future__ import annotations

import argparse
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..conditions import BndFlux_v, BndValue, Condition, TotalFlux
from ..conditions.keys import members
from ..errors import InputError, positive, unknown
from ..geometry import SDF
from ..geometry.faces import faces_of, is_face_name
from ..geometry.piecewise import Piecewise
from ..problems import Clamp, Displacement, Force, Pressure, Problem, Roller
from ..problems.cases import JOBS


class Flag(NamedTuple):
    """A flag that sets a condition. `values` names its numbers, and "X,Y[,Z]" is a vector."""

    cases: tuple[str, ...]
    values: str
    help: str
    condition: Callable[..., Condition]


def _cooled(transfer: float, ambient: float) -> Condition:
    positive("the heat transfer coefficient of --cool", transfer)
    return BndFlux_v(lambda U: [transfer * (ambient - U[0])])


_OF_PARTS = (
    "young", "poisson", "density", "expansion", "temperature", "conductivity", "source", "capacity",
)  # fmt: skip
_ON_FACE = 1e-3  # of the shape's size; the facets of a curved face stray about so far
_VECTOR = "X,Y[,Z]"
FLAGS = {
    "clamp": Flag(("stress", "modes"), "", "hold it fast", Clamp),
    "roller": Flag(("stress", "modes"), "", "let it slide, as on a plane of symmetry", Roller),
    "move": Flag(("stress",), _VECTOR, "displace it", lambda *u: Displacement(u)),
    "force": Flag(("stress",), _VECTOR, "spread a total force over it", lambda *f: Force(f)),
    "pressure": Flag(("stress",), "P", "press on it", Pressure),
    "temperature": Flag(("heat",), "T", "keep it at a temperature", BndValue),
    "heat": Flag(("heat",), "POWER", "spread a total inflow of heat over it", TotalFlux),
    "cool": Flag(
        ("heat",), "H,AMBIENT", "let it lose H (T − AMBIENT) on each unit of area", _cooled
    ),
}


def add_faces(parser: argparse.ArgumentParser) -> None:
    """Add the flags that set conditions and materials."""
    group = parser.add_argument_group(
        "the cases stress, heat and modes",
        "FACE is a number, a name, a point X,Y[,Z] near it, rest, or several, as in face2,face4. "
        "Each flag repeats.",
    )
    for name, flag in FLAGS.items():
        form = f"FACE={flag.values}".rstrip("=")
        group.add_argument(f"--{name}", action="append", default=[], metavar=form, help=flag.help)
    group.add_argument(
        "--part", action="append", default=[], metavar="PART:NAME=VALUE",
        help="set a parameter in one solid of an assembly",
    )  # fmt: skip


def words_of(text: str) -> list[str]:
    """Split a list such as "(1, 2)" or "1 2" into its entries."""
    return re.split(r"\s*,\s*|\s+", text.strip("()[] "))


def _numbers(text: str) -> list[float] | None:
    try:
        values = [float(part) for part in words_of(text)]
    except ValueError:
        return None
    return values if all(value - value == 0 for value in values) else None


def _key(shape: SDF, text: str) -> SDF | str | tuple:
    """One face or piece, or a tuple of several. A piece's own name comes before other readings."""
    if shape.search(text := text.strip()):
        return text
    if text.lower() == "rest":
        return shape
    words, point = words_of(text), _numbers(text) or ()
    are_whole = all(word.isdecimal() for word in words)
    if "|" in text:
        return tuple(_key(shape, part) for part in text.split("|"))
    if len(point) > 1 and (len(point) == shape.dimension or not are_whole):
        if are_whole:
            _check_point(shape, text, [int(word) for word in words])
        return shape.face(point)
    if len(point) > 1 or "," in text:
        return tuple(_key(shape, part) for part in (words if point else text.split(",")))
    if text.isdigit() or is_face_name(text.lower()):
        return shape.face(text)
    others = ", ".join(["rest", *SDF.names(shape)[1:]])
    raise InputError(
        f"unknown face {text!r}; give a point, or one of {others}, or {faces_of(shape).listing()}"
    )


def _check_point(shape: SDF, text: str, point: list[int]) -> None:
    """Refuse whole numbers that lie on no face as a point, and may be meant as a list of faces."""
    faces = faces_of(shape)
    is_list = len(set(point)) == len(point) and all(1 <= k <= len(faces.all) for k in point)
    if is_list and faces.distance(np.array(point, dtype=float)) > _ON_FACE:
        raise InputError(
            f"{text} may be a point or a list of faces, and lies on no face; write "
            f"{','.join(f'face{k}' for k in point)} for those faces, or "
            f"{','.join(f'{k}.0' for k in point)} for the face nearest to that point"
        )


def _names(shape: SDF, key: SDF | str | tuple) -> str:
    return ",".join("rest" if k is shape else getattr(k, "name", k) for k in members(key))


def _condition(shape: SDF, name: str, text: str) -> tuple[SDF | str | tuple, Condition]:
    flag = FLAGS[name]
    face, _, given = text.rpartition("=") if flag.values else (text, "", "")
    values = _numbers(given) if flag.values else []
    count = shape.dimension if flag.values == _VECTOR else len(flag.values.split(",")) * bool(given)
    if not face or values is None or len(values) != count:
        form = "X,Y,Z"[: 2 * (count or 2) - 1] if flag.values == _VECTOR else flag.values
        raise InputError(f"--{name} takes FACE={form}, not {text!r}")
    return _key(shape, face), flag.condition(*values)


def apply_flags(case: str, problem: Problem, options: argparse.Namespace) -> dict[str, Condition]:
    """Give the problem its conditions and materials. Returns the conditions by their labels."""
    given = [(name, text) for name in FLAGS for text in getattr(options, name)]
    used = [(name, FLAGS[name].cases) for name, _ in given] + [("part", JOBS)] * len(options.part)
    for name, cases in used:
        if case not in cases:
            raise InputError(f"--{name} is for the case {' or '.join(cases)}")
    if case not in JOBS:
        return {}
    if (shape := problem.domain) is None:
        raise InputError(f"the case {case} has no shape of its own; give --geometry FILE")
    boundary: dict[Any, list[Condition]] = {}
    conditions = {}
    for name, text in given:
        key, condition = _condition(shape, name, text)
        boundary.setdefault(key, []).append(condition)
        label = f"{name} {_names(shape, key)}"
        if label in conditions:
            raise InputError(f"--{label} is given twice; add the two up")
        conditions[label] = condition
    if not conditions and case != "modes":
        flags = ", ".join(f"--{name}" for name, flag in FLAGS.items() if case in flag.cases)
        raise InputError(f"give some faces a condition, with {flags}; {faces_of(shape).listing()}")
    problem.boundary = boundary
    _set_parts(problem, options.part)
    _check_posed(case, problem, {name for name, _ in given}, options.until is None)
    return conditions


def _check_posed(case: str, problem: Problem, flags: set[str], is_steady: bool) -> None:
    others = ("gravity", "body_force", "temperature", "expansion")
    is_loaded = flags - {"clamp", "roller"} or any(getattr(problem, n, None) for n in others)
    if case == "stress" and not is_loaded:
        raise InputError(
            "nothing loads the part; give --force, --pressure, --move or --set gravity"
        )
    if case == "heat" and is_steady and flags == {"heat"} and not getattr(problem, "reaction", 0):
        raise InputError("no heat can leave the part; give --cool or --temperature, or --until")


def _set_parts(problem: Problem, texts: list[str]) -> None:
    tables: dict[str, dict[str, float]] = {}
    known = [name for name in _OF_PARTS if hasattr(problem, name)]
    for text in texts:
        parts = re.fullmatch(r"(.+):\s*(\w+)\s*=(.+)", text)
        if not parts or len(_numbers(parts[3]) or ()) != 1:
            raise InputError(
                f"--part takes PART:NAME=VALUE, such as lid:{known[0]}=70e3, not {text!r}"
            )
        if parts[2] not in known:
            raise unknown("parameter of a part", parts[2], known)
        tables.setdefault(parts[2], {})[parts[1]] = float(parts[3])
    for name, values in tables.items():
        setattr(problem, name, Piecewise(values, default=getattr(problem, name) or 0.0))
