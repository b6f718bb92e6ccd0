"""A pressure enters the form through its gradient, though a user writes it in F_v.

Both are the same but for the quadrature's error, and that grows with the pressure itself. An
atmosphere or a column of water may be 1e9 times the differences that drive a slow flow.
"""

import numpy as np
import ufl
from ufl import classes

from ....conditions import BoundaryTerms
from ....symbolic import Expr, Pointwise, derivative, inputs, vector, walk


class PressureStress:
    """The part of F_v that is a constant times a pressure. It is false if there is none."""

    def __init__(self, BT: BoundaryTerms, t: Expr, x: Expr, U: Expr, DU: Expr) -> None:
        self._factors: dict[int, Expr] = {}
        self.tables: tuple[tuple[int, bytes], ...] = ()
        """Each pressure's row, and its factor as plain data."""
        self._is_axisymmetric = BT.equation.axisymmetric
        if not BT.constraints or (F_v := BT.equation.terms.get("F_v")) is None:
            return
        slopes = derivative(lambda V: F_v(t, x, V, DU), U)
        is_data = lambda node: isinstance(node, classes.FormArgument | classes.SpatialCoordinate)
        data = list(filter(is_data, walk([slopes], inputs)))
        for j in BT.constraints:
            program = Pointwise([slopes[:, :, j]], data)
            if not program.needs and np.any(table := program({}, 1)[0][0]):
                self._factors[j] = ufl.as_matrix(table.tolist())
                self.tables += ((j, table.tobytes()),)

    def __bool__(self) -> bool:
        return bool(self._factors)

    def __call__(self, U: Expr) -> Expr:
        return _total([factor * U[j] for j, factor in self._factors.items()])

    def divergence(self, x: Expr, U: Expr, DU: Expr) -> Expr:
        """That of the stress, about the axis if there is one."""
        flat = _total([factor * vector([*DU[j, :]]) for j, factor in self._factors.items()])
        return flat + self(U)[:, 0] / ufl.max_value(x[0], 1e-100) if self._is_axisymmetric else flat


def _total(parts: list[Expr]) -> Expr:
    return sum(parts[1:], parts[0])
