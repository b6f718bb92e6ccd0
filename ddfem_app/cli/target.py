"""From the command line's words to a Problem, in the unit of length in which it is solved."""

from __future__ import annotations

import argparse
import json
import math
import numbers
import re
import sys
import types
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ..conditions.keys import gathered, members
from ..errors import InputError, unknown, warn
from ..geometry import SDF, load
from ..geometry.faces import is_face_name
from ..problems import Heat, Problem
from ..problems.cases import CASES, COUPLED, FLOWS, JOBS
from ..problems.cases.jobs import Yielding
from ..problems.problem import SPACE
from ..units import millimetres

_MODULE = "ddfem_script"  # not __main__, so that a script's own run stays out
# The ranges that real materials have in mm, N and t, and in SI units.
_IN_MM = {"young": (0.0, 2e6), "density": (1e-12, 3e-8), "conductivity": (0.0, 3.0)}
_IN_SI = {"young": (1e6, 2e12), "density": (1.0, 3e4), "conductivity": (0.01, 3e3)}
_TO_SI = {"young": 1e6, "density": 1e12}
_GIANT = 3e4  # mm; a larger part is likelier drawn in mm by a program whose default is metres


def find_class(target: str) -> tuple[str, type[Problem]]:
    """The name and the class of a case, or of `script.py[:Class]`."""
    if target.lower() in (known := CASES | FLOWS | COUPLED | JOBS):
        return target.lower(), known[target.lower()]
    file, _, wanted = target.rpartition(":")
    if not file.lower().endswith(".py"):
        file, wanted = target, ""
    if not file.lower().endswith(".py"):
        raise InputError(f"{unknown('case', target, known)}, or give a script ending in .py")
    members = _execute(Path(file))
    classes = {n: c for n, c in members.items() if isinstance(c, type) and issubclass(c, Problem)}
    defined = {name: c for name, c in classes.items() if c.__module__ == _MODULE}
    if wanted:
        if wanted not in classes:
            raise unknown(f"Problem in {file}", wanted, defined)
        return wanted, classes[wanted]
    ready = {name: c for name, c in defined.items() if c.domain is not None} or defined
    if not ready:
        raise InputError(f"{file} defines no Problem; add a class that subclasses Problem")
    if len(set(ready.values())) > 1:
        raise InputError(
            f"{file} has several Problems; pick one, as in {file}:Class, from {', '.join(ready)}"
        )
    return next(iter(ready.items()))


def _execute(script: Path) -> dict[str, Any]:
    try:
        source = script.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {script}: {error.strerror}; check the path") from None
    module = sys.modules[_MODULE] = types.ModuleType(_MODULE)
    module.__file__ = str(script)
    sys.path.insert(0, str(script.resolve().parent))
    try:
        code = compile(source, str(script), "exec", dont_inherit=True)
    except (SyntaxError, ValueError) as error:
        line = f", line {error.lineno}" if getattr(error, "lineno", None) else ""  # type: ignore[union-attr]
        raise InputError(
            f"{script}{line}: {error.args[0]}; it must be Python, saved as UTF-8"
        ) from None
    exec(code, vars(module))
    return vars(module)


def raised_by_user(error: BaseException) -> types.TracebackType | None:
    """The traceback from the user's script on, if the error passed through it."""
    frames = error.__traceback__
    while frames and frames.tb_frame.f_globals.get("__name__") != _MODULE:
        frames = frames.tb_next
    return frames


def find_problem(
    target: str,
    assignments: Sequence[str],
    geometry: str | None,
    reading: dict[str, Any],
    is_plastic: bool = False,
) -> tuple[str, Problem]:
    """The name and the Problem, with `--set` and `--geometry` applied."""
    name, kind = find_class(target)
    kind = Yielding if is_plastic and kind is JOBS["stress"] else kind
    problem = kind(**dict(_assignment(kind, text) for text in assignments))
    if geometry is not None:
        whole = getattr(problem.domain, "name", None) or "boundary"
        if problem._put_on(shape := load(geometry, name=whole, **reading)):
            return name, problem
        _move(problem, shape)
        if target.lower() in CASES:  # their methods and grids suit their own shapes
            dropped = ("method", "h", *["refine"] * (problem.domain.dimension == 3))
            problem.defaults = {k: v for k, v in problem.defaults.items() if k not in dropped}
            problem.defaults["by_method"] = {"SharpDDM": {"refine": 0}}
    return name, problem


def _assignment(kind: type[Problem], text: str) -> tuple[str, Any]:
    name, equals, given = (part.strip() for part in text.partition("="))
    if not equals:
        raise InputError(f"--set takes NAME=VALUE, not {text!r}")
    if name not in (*kind.parameters(), *SPACE):
        raise unknown("parameter", name, kind.parameters())
    current = getattr(kind, name, None)
    if isinstance(current, str) or (name == "material" and kind._of_material):
        return name, given
    if name in kind._dimensions and re.fullmatch(
        r"[(\[]?[-+]?\.?\d.*[^\d\s.,)\]].*", re.sub(r"(?<=[\d.])[eE][-+]?\d", "", given)
    ):
        return name, given  # it has a unit
    try:
        values = [_literal(part.strip()) for part in given.strip("()[]").split(",")]
    except ValueError:
        raise InputError(f"{name} takes a number, or several with commas, not {given!r}") from None
    if isinstance(current, numbers.Real) and len(values) > 1 and kind.components == 1:
        raise InputError(
            f"{name} takes one number, with a point as its decimal mark, not {given!r}"
        )
    return name, tuple(values) if len(values) > 1 else values[0]


def _literal(text: str) -> Any:
    if text.lower() in ("true", "false"):
        return json.loads(text.lower())
    value = float(text)
    if value - value != 0:
        raise ValueError(text)
    return int(text) if text.lstrip("+-").isdigit() else value


def _move(problem: Problem, shape: SDF) -> None:
    """Put the problem on another shape, which takes the conditions of the whole boundary."""
    old = problem.domain
    keys = [key for place, _ in gathered(problem.boundary) for key in members(place, old)]
    for key in keys:
        names_all = old is None and isinstance(key, str) and len(keys) == 1
        if names_all and not (shape.search(key) or is_face_name(key)):
            shape.name = key
        is_known = key is old or is_face_name(key) or key in shape.names()
        if isinstance(key, SDF | str) and not is_known:
            raise InputError(
                f"--geometry replaces the whole shape, but its piece {key!r} has a condition; "
                f"use one of its own pieces, {', '.join(SDF.names(shape))}, a face, or where="
            )

    _replace_domain(problem, shape)


def _replace_domain(problem: Problem, shape: SDF) -> None:
    """Give the problem another shape, also where its old shape is the key of a condition."""
    old, boundary = problem.domain, problem.boundary or {}

    def moved(key: object) -> object:
        return tuple(map(moved, key)) if isinstance(key, tuple) else shape if key is old else key

    problem.domain = shape
    problem.boundary = {moved(key): conditions for key, conditions in boundary.items()}


class Units(NamedTuple):
    """The units of the results and of the shape as loaded, and the factor from that to these."""

    results: str | None
    points: str | None
    factor: float = 1.0

    def __str__(self) -> str:
        if self.factor != 1:
            return (
                f"results and loads in mm; points and --h in {self.points}, as in the file, "
                f"where 1 is {self.factor:g} mm"
            )
        return self.results or "lengths as loaded, which must be mm for the default steel"


def apply_units(problem: Any, options: argparse.Namespace, has_inertia: bool) -> Units:
    """Bring the shape and the material to one system of units, if the shape has a unit."""
    shape, scale = problem.domain, None if options.units else options.scale
    if options.units and millimetres(options.units) is None:
        raise unknown("unit of length", options.units, ["mm", "cm", "m", "um", "in", "ft"])
    shape.units, problem.material = (
        options.units or shape.units,
        options.material or problem.material,
    )
    units = _converted(problem, scale, has_inertia)
    problem.domain.units = units.results
    is_open = not {"material", "conductivity"} & {n for n, value in vars(problem).items() if value}
    if units.results and is_open and isinstance(problem, Heat):
        problem.material = "steel"
    return units


def _converted(problem: Any, scale: float | None, has_inertia: bool) -> Units:
    shape = problem.domain
    if (length := millimetres(shape.units)) is None:
        return Units(None, None)
    if math.isclose(length, 1, rel_tol=1e-4):
        return Units("mm", "mm")
    is_metres = math.isclose(length, 1e3, rel_tol=1e-4)
    given = {name: vars(problem)[name] for name in _IN_MM if name in vars(problem)}
    defaults = [name for name in _TO_SI if name in problem.parameters() and name not in given]
    defaults = [] if problem.material else defaults
    given = {name: value for name, value in given.items() if not isinstance(value, str)}
    is_in_mm = _fits(given, _IN_MM)
    if is_metres and (scale not in (None, 1) or not is_in_mm):
        for name in defaults:
            setattr(problem, name, _TO_SI[name] * getattr(problem, name))
        return Units("m", "m")
    if scale is not None:  # the user has chosen the lengths
        return Units(None, None)
    if not is_in_mm:  # so the material is given in the file's units
        if "young" in defaults or defaults and (has_inertia or getattr(problem, "gravity", None)):
            raise InputError(
                f"the file is in {shape.units}, and so is {' and '.join(given)}, but the default "
                f"{defaults[0]} is for mm; set it too"
            )
        return Units(shape.units, shape.units)
    if given and is_metres and _fits(given, _IN_SI):
        raise InputError(
            f"the file is in metres, and {' and '.join(given)} may be meant for m or for mm; "
            "give --scale 1 to solve in m, or --scale 1000 to solve in mm"
        )
    lower, upper = shape.bounds
    if (size := length * max(upper - lower)) > _GIANT:
        warn(
            f"the file is in {shape.units}, so the part is {size / 1e3:.4g} m long; "
            "if it was drawn in mm, give --scale 1"
        )
    problem.domain = shape.scale(length)
    return Units("mm", shape.units, length)


def _fits(constants: dict[str, Any], ranges: dict[str, tuple[float, float]]) -> bool:
    return all(
        ranges[name][0] <= value <= ranges[name][1]
        for name, value in constants.items()
        if isinstance(value, int | float)
    )
