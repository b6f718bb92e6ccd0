"""The family of small-strain elasticity."""

from __future__ import annotations

import ufl

from ..symbolic import Expr
from .solid import Solid, in_plane


class Elasticity(Solid):
    """An isotropic solid at small strain, in 2D or 3D. Its `energy` is the stored one."""

    def F_v(self, t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
        return in_plane(self.stress(x, U, DU), len(x))

    def S_i(self, t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
        return self._force(t, x)

    def energy(self, x: Expr, U: Expr, DU: Expr) -> Expr:
        return ufl.inner(self.stress(x, U, DU), self.strain(x, U, DU)) / 2
