"""Which rows of a model's fluxes depend on which components."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import ufl
from ufl import classes

from ..symbolic import Expr, Field, Pointwise, coordinate, inputs, is_ours, mesh_of, space, walk
from .equation import Equation


@dataclass(frozen=True)
class Coupling:
    """Row i of `viscous` lists the components whose gradients are in row i of F_v."""

    viscous: np.ndarray
    convects: np.ndarray
    """For each row, whether it has an F_c."""

    @property
    def groups(self) -> np.ndarray:
        """Whether two components are tied by F_v, directly or through others."""
        tied = self.viscous | self.viscous.T | np.eye(len(self.viscous), dtype=bool)
        return np.linalg.matrix_power(tied, len(tied))

    def holder(self, i: int) -> int | None:
        """The row through whose flux a value for component i acts.

        That is its own, unless it has no flux and only drives another, as in the wave equation.
        """
        if self.viscous[i, i] or self.convects[i]:
            return i
        others = np.flatnonzero(self.viscous[:, i])
        if self.viscous[i].any() or len(others) != 1 or self.viscous[:, others[0]].any():
            return None
        return int(others[0])


def coupling(equation: Equation, x: Expr, m: int) -> Coupling:
    """That of a user's equation, for points like `x`."""
    dim, terms, on = len(x), equation.terms, mesh_of(x)
    x = coordinate(dim) if on is None else ufl.SpatialCoordinate(on)
    symbol = lambda *shape: classes.Coefficient(space(dim, shape, on=on))
    t, U, slopes = symbol() if is_ours(x) else 0.618, symbol(m), [symbol(dim) for _ in range(m)]

    def needs(name: str, *state: Expr) -> list[set[Expr]]:
        if name not in terms:
            return [set()] * m
        flux = terms[name](t, x, U, *state)
        is_data = lambda node: node._ufl_is_terminal_ or isinstance(node, classes.Grad)
        fixed = classes.ConstantValue | classes.MultiIndex | classes.Label | Field
        given = [n for n in walk([flux], inputs) if is_data(n) and not isinstance(n, fixed)]
        program = Pointwise([flux[i, :] for i in range(m)], given)
        return [program.only(slice(i, i + 1)).needs for i in range(m)]

    viscous = [[slope in row for slope in slopes] for row in needs("F_v", ufl.as_tensor(slopes))]
    return Coupling(np.array(viscous), np.array([U in row for row in needs("F_c")]))
