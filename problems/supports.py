"""Boundary conditions of solids, in an engineer's words."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl

from ..conditions import BndFlux_v, BndValue, Condition, Equation, TotalFlux
from ..conditions.kinds import Where
from ..errors import InputError
from ..symbolic import Expr, at_rest, scalar_term, vector, zero

PENALTY = 20.0
"""How hard a roller or a guide holds, in units of the normal stiffness over ε."""


class Clamp(BndValue):
    """No displacement."""

    takes_data = False

    def __init__(self, components: Sequence[int] | None = None, where: Where = None) -> None:
        super().__init__(0.0, components, where)


class Displacement(BndValue):
    """The displacement g(t, x)."""


class Traction(BndFlux_v):
    """The force g on each unit of undeformed area."""


class Force(TotalFlux):
    """A total force, d numbers or a function of t, that is spread evenly over its piece.

    In 2D it acts on a unit of depth, and if the problem is axisymmetric, on the whole ring.
    """

    def __init__(self, vector: Any, where: Where = None) -> None:
        if not callable(vector) and np.ndim(vector) != 1:
            raise InputError(f"a Force is a vector, such as (0, 0, -1000), not {vector!r}")
        super().__init__(vector, None, where)


class Pressure(BndFlux_v):
    """A pressure p, a number or a function of t and x. At finite strain it follows the surface.

    A flow passes through it.
    """

    def __init__(self, p: Any, where: Where = None) -> None:
        super().__init__(0.0, None, where)
        self.p = scalar_term("a pressure", p, ("t", "x"))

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
