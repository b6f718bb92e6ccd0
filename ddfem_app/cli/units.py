"""The unit of length in which `stress`, `heat` and `modes` solve."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from ..errors import InputError, warn
from ..geometry.files.units import millimetres
from ..problems import Problem
from .target import replace_domain

# The ranges that real materials have in mm, N and t, and in SI units.
_IN_MM = {"young": (0.0, 2e6), "density": (1e-12, 3e-8), "conductivity": (0.0, 3.0)}
_IN_SI = {"young": (1e6, 2e12), "density": (1.0, 3e4), "conductivity": (0.01, 3e3)}
_TO_SI = {"young": 1e6, "density": 1e12}
_GIANT = 3e4  # mm; a larger part is likelier drawn in mm by a program whose default is metres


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


def apply_units(problem: Problem, scale: float | None, has_inertia: bool) -> Units:
    """Bring the shape and the material to one system of units, if the file states its own.

    The conditions must be set already, since their points are in the shape's own coordinates.
    """
    shape = problem.domain
    if (length := millimetres(shape.units)) is None:
        return Units(None, None)
    if math.isclose(length, 1, rel_tol=1e-4):
        return Units("mm", "mm")
    is_metres = math.isclose(length, 1e3, rel_tol=1e-4)
    given = {name: vars(problem)[name] for name in _IN_MM if name in vars(problem)}
    defaults = [name for name in _TO_SI if name in problem.parameters() and name not in given]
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
    replace_domain(problem, shape.scale(length))
    return Units("mm", shape.units, length)


def _fits(constants: dict[str, Any], ranges: dict[str, tuple[float, float]]) -> bool:
    return all(
        ranges[name][0] <= value <= ranges[name][1]
        for name, value in constants.items()
        if isinstance(value, int | float)
    )
