"""MDDM1, MDDM2 and MDDM3: the penalty reads U − r ∂ₙU, which is U on the boundary to O(r²).

See Yu, Guo and Lowengrub (2020).
"""

from __future__ import annotations

from typing import cast

import ufl

from ..symbolic import Expr
from .base import transformer
from .ddm1 import DDM1
from .ddm2 import DDM2
from .ddm3 import DDM3
from .model import Extended, OfState
from .profile import TANH


@transformer(band=TANH)
def MDDM1(Model: type[Extended]) -> type[Extended]:
    """DDM1 with U − r ∂ₙU in J."""
    return _extrapolated(DDM1.rewrite(Model))


@transformer(band=TANH)
def MDDM2(Model: type[Extended]) -> type[Extended]:
    """DDM2 with U − r ∂ₙU in J."""
    return _extrapolated(DDM2.rewrite(Model))


@transformer(band=TANH)
def MDDM3(Model: type[Extended]) -> type[Extended]:
    """DDM3 with U − r ∂ₙU in J, inside the shape. Beyond it, δ r ∂ₙU would make U oscillate."""
    return _extrapolated(DDM3.rewrite(Model), reach=0.0)


def _extrapolated(Model: type[Extended], reach: float | None = None) -> type[Extended]:
    penalty, domain = cast(OfState, Model.S_outside), Model.domain

    class DDModel(Model):  # type: ignore[misc, valid-type]
        @staticmethod
        def S_outside(t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
            r = domain.sdf(x) if reach is None else ufl.min_value(domain.sdf(x), reach)
            return penalty(t, x, U - r * DU * domain.normal(x), DU)

    return DDModel
