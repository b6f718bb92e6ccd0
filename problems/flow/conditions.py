"""Boundary conditions of flows, in an engineer's words."""

import copy
from collections.abc import Callable, Iterator
from typing import Any

from ...conditions import BndFlux_v, BndValue, Condition, Equation, Fallback, Outflow
from ...errors import InputError
from ...geometry import SDF
from ...symbolic import Expr, has, mesh, vector
from ...symbolic.traces import placeholders
from ..supports import Clamp, Displacement, Pressure, Roller, Where, padded


class Velocity(BndValue):
    """An inflow or a sliding wall: d numbers, or a function of t and x."""

    is_of_space = True


class NoSlip(Velocity):
    """The fluid sticks to the boundary, and so moves with it."""

    takes_data = False

    def __init__(self, where: Where = None) -> None:
        super().__init__(0.0, None, where)

    def of(self, model: Any) -> Condition:
        if (motion := Equation.of(model).motion) is None:
            return self
        return self.derived(lambda m, t, x: padded(motion.velocity(x), m))


class DevelopedTraction(BndFlux_v):
    """What the fluid beyond an opening exerts. A flow adds it to each `Outflow` and `Pressure`."""

    takes_data = False  # it is no load, so two do not add up where keys overlap


def flow_boundary(
    model: Any, shape: SDF, dim: int, developed_traction: Callable[..., Expr]
) -> dict[Any, list[Condition]]:
    """A flow's `boundary`: its conditions are for the velocity, and the fluid sticks elsewhere.

    `developed_traction(t, x, U, DU, n)` is added wherever the fluid goes on beyond the boundary.
    """
    sticking = NoSlip()
    sticking.components, sticking.is_default = list(range(dim)), True
    boundary: dict[Any, list[Condition]] = {shape: []}
    for key, given in model.boundary.items():
        boundary[key] = [new for old in given for new in _for_flow(old, dim, has(model, "F_c"))]
        for condition in given:
            _check_direction(condition, model.components, dim)
            if isinstance(condition, Outflow | Pressure):
                boundary[key] += _continued(condition, dim, developed_traction)
    free = set(range(dim)).difference(*(c.rows(dim + 99) for c in boundary[shape] if not c.where))
    if free:
        on_shape = copy.copy(sticking)
        on_shape.components = sorted(free)
        boundary[shape].insert(0, on_shape)
    if has(model, "box"):
        boundary[Fallback(lambda x: 1.0, level=-1)] = [sticking]
    return boundary


def _check_direction(condition: Condition, m: int, dim: int) -> None:
    symbols = placeholders(mesh(dim), dim, m)
    if not isinstance(condition, Outflow | Pressure | Roller):
        condition.data(m, *(symbols[name] for name in condition.arguments))
    if condition.is_spread and min(condition.rows(m)) < dim:
        raise InputError(
            f"{condition} is given one number, which has no direction; give a vector of {dim}"
        )


def _for_flow(condition: Condition, dim: int, convects: bool) -> Iterator[Condition]:
    """Where a force is given, the fluid passes with all that it carries."""
    if isinstance(condition, Clamp | Displacement):
        raise InputError(f"{condition} is for a solid; a flow takes NoSlip or Velocity")
    if isinstance(condition, Outflow):
        yield condition if convects else _like(condition, BndFlux_v(0.0, condition.components))
        return
    is_whole = condition.components is None
    condition.components = condition.components or list(range(dim))
    if dim in condition.components:
        raise InputError(
            f"{condition} names component {dim}, the pressure, which takes no condition of its "
            "own; use Pressure(p)"
        )
    if isinstance(condition, BndFlux_v) and min(condition.components) < dim:
        condition.is_open = not convects  # then no momentum is carried, by a moving wall either
        if convects and not isinstance(condition, Roller):
            yield _like(condition, Outflow(None if is_whole else condition.components))
    yield condition


def _continued(opening: Condition, dim: int, traction: Callable[..., Expr]) -> Iterator[Condition]:
    """The `traction` as a condition on those components of the velocity that pass an opening."""

    def data(t: Expr, x: Expr, U: Expr, DU: Expr, n: Expr) -> Expr:
        whole = traction(t, x, U, DU, n)
        return vector([whole[i] for i in axes])

    if axes := [i for i in opening.components or range(dim) if i < dim]:
        condition = _like(opening, DevelopedTraction(data, axes))
        condition.is_open = False  # the opening itself lets the fluid pass, and must count once
        yield condition


def _like(given: Condition, other: Condition) -> Condition:
    """`other` in the place of `given`, and known by its name."""
    other.where, other.kind, other._origin, other.is_open = (
        given.where, given.kind, given._origin, True
    )  # fmt: skip
    return other.renewed()
