"""Boundary conditions of solids, in an engineer's words."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl

from ..conditions import BndFlux_v, BndValue, Condition, Equation, TotalFlux
from ..conditions.kinds import Converter, Piece, Spread, Where
from ..errors import InputError, floats
from ..symbolic import Expr, at_rest, coordinate, scalar_term, vector, zero
from ..units import STRESS, is_quantity

PENALTY = 20.0
"""How hard a roller or a guide holds, in units of the normal stiffness over ε."""

_FLAT = 1e-3  # the share of ∮ n ⊗ n that counts as nothing


class Clamp(BndValue):
    """No displacement."""

    takes_data = False

    def __init__(self, components: Sequence[int] | None = None, where: Where = None) -> None:
        super().__init__(0.0, components, where)


class Displacement(BndValue):
    """The displacement g(t, x)."""


class Traction(BndFlux_v):
    """The force g on each unit of undeformed area."""


class Pressure(BndFlux_v):
    """A pressure p, a number or a function of t and x. At finite strain it follows the surface.

    A flow passes through it.
    """

    is_normal = True

    def __init__(self, p: Any, where: Where = None) -> None:
        super().__init__(0.0, None, where)
        self.p = scalar_term("a pressure", p, ("t", "x"))

    def _convert(self, units: Converter) -> None:
        if is_quantity(self.p.origin):
            self.p = scalar_term(
                "a pressure", units.number(self.kind, self.p.origin, STRESS), ("t", "x")
            )

    def described(self, units: Converter) -> str:
        is_data = floats(self.p.origin).size
        return f"{self} {units.text(self.p.origin, STRESS)}" if is_data else f"{self}, by a formula"

    def of(self, model: type) -> Condition:
        def data(m: int, t: Expr, x: Expr, U: Expr, DU: Expr, n: Expr) -> Expr:
            if equation.finite_strain:
                n = ufl.cofac(ufl.Identity(m) + DU) * n
                if equation.axisymmetric:
                    n *= 1 + U[0] / ufl.max_value(x[0], 1e-100)
            return padded(-self.p(t, x) * n, m)

        equation = Equation.of(model)
        return self.derived(data)


class Roller(BndFlux_v):
    """No displacement or flow along the normal, and no friction. It may be slanted or curved."""

    takes_data = False

    def __init__(self, where: Where = None) -> None:
        super().__init__(0.0, None, where)

    def of(self, model: type) -> Condition:
        equation = Equation.of(model)
        motion = equation.motion if equation.lower_order else None  # a fluid gives way to its wall
        target = lambda m, t, x: padded(motion.velocity(x), m) if motion else zero(m)
        along_normal = lambda n: ufl.outer(*[padded(n, equation.components or len(n))] * 2)
        return _nitsche(self, equation, target, along_normal)

    def on_wall(self, wall: int) -> Condition:
        """The roller as a value of the normal component, which a wall of the box holds exactly."""
        value = Displacement(0.0, [(wall - 1) // 2], self.where)
        value._origin = self._origin
        return value


class Symmetry(Roller):
    """A plane of symmetry, which is a roller."""


class Pin(Roller):
    """A bore that may only turn about its axis, without friction."""

    def _prepare(self) -> None:
        super()._prepare()
        self._spread = Spread(_axis_of)

    def of(self, model: type) -> Condition:
        def held(n: Expr) -> Expr:
            # A facet's normal is a little off, and would brake the bore's rigid rotation.
            is_one, *line = self._spread.numbers(dim := len(n), 7)
            radial = padded(coordinate(dim), 3) - vector(line[3:])
            radial = is_one * radial + (1 - is_one) * padded(n, 3)
            around = vector(list(ufl.cross(vector(line[:3]), radial))[:dim])
            return ufl.Identity(dim) - ufl.outer(around, around) / ufl.max_value(around**2, 1e-100)

        if (equation := Equation.of(model)).axisymmetric or not equation.F_v_linear:
            raise InputError("a Pin holds a solid that is not axisymmetric; use a Roller")
        self._spread.moves = bool(equation.motion)
        condition = _nitsche(self, equation, lambda m, t, x: zero(m), held)
        condition.spread = self._spread
        return condition

    def on_wall(self, wall: int) -> Condition:
        raise InputError("a Pin holds a bore, not a wall; use a Roller")


def _axis_of(piece: Piece) -> np.ndarray:
    """1 if the bores have one axis, or else 0; then that axis's direction, and a point on it."""
    x, normals = (
        np.pad(rows, ((0, 0), (0, 3 - piece.dim))) for rows in (piece.points, piece.normals)
    )
    outer = normals[:, None] * normals[..., None]
    shares, axes = np.linalg.eigh(piece.integral(outer))
    if shares[1] < _FLAT * shares[2] or shares[0] > _FLAT * shares[1]:
        raise InputError("a Pin holds one bore, or parallel ones, but its piece is no cylinder")
    tangents = np.cross(axes[:, 0], normals)
    along = tangents[:, None] * tangents[..., None]
    centre = np.linalg.pinv(piece.integral(along), _FLAT) @ piece.integral(
        (along @ x[..., None])[..., 0]
    )
    misses, radii = (
        piece.integral(((x - centre) * rows).sum(axis=1) ** 2) for rows in (tangents, normals)
    )
    return np.hstack([misses < _FLAT * radii, axes[:, 0], centre])


class Spring(TotalFlux):
    """An elastic bed with this total stiffness: one number for all axes, or one for each."""

    _lengths = -1

    def __init__(self, stiffness: Any, where: Where = None) -> None:
        super().__init__(stiffness, None, where)

    def of(self, model: type) -> Condition:
        def data(m: int, t: Expr, x: Expr, U: Expr, *others: Expr) -> Expr:
            if rates.shape not in ((), (len(x),)) or not (rates >= 0).all() or not rates.any():
                raise InputError(
                    f"a Spring takes a positive stiffness, or {len(x)} of them, not {self.g!r}"
                )
            forces = [-rate * U[a] for a, rate in enumerate((rates * np.ones(len(x))).tolist())]
            return padded(forces, m) / self._spread.numbers(len(x), 1)[0]

        rates = floats(self.g)
        return self._spread_as(model, data)


def padded(values: Expr, m: int) -> Expr:
    """A vector or matrix, or a list of its rows, filled up with zeros to m rows."""
    given = list(map(ufl.as_ufl, values))
    return ufl.as_tensor(given + [zero(*given[0].ufl_shape)] * (m - len(given)))


def guided(condition: Condition, equation: Equation) -> Condition:
    """A guide: a value for only some components, imposed weakly like a roller."""
    flux = BndFlux_v(0.0, condition.components, condition.where)
    flux.kind, flux._origin = condition.kind, condition._origin
    held = lambda n: ufl.diag(vector([float(i in condition.rows(len(n))) for i in range(len(n))]))
    return _nitsche(flux, equation, condition.data, held)


def _nitsche(
    flux: Condition, equation: Equation, target: Callable[..., Expr], held: Callable[[Expr], Expr]
) -> Condition:
    """Nitsche's flux, F_v n less a penalty on U − `target`, in the directions of `held(n)`."""
    F_v = equation.terms["F_v"]
    linear = equation.F_v_linear or at_rest(F_v)

    def data(m: int, t: Expr, x: Expr, miss: Expr, DU: Expr, n: Expr, U: Expr = None) -> Expr:
        stiffness = ufl.dot(linear(t, x, zero(m), ufl.outer(padded(n, m), n)) * n, padded(n, m))
        return held(n) * (
            F_v(t, x, zero(m) if U is None else U, DU) * n - PENALTY * stiffness * miss
        )

    condition = flux.derived(data)
    condition.target, condition.held = target, held
    return condition
