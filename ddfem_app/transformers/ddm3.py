"""DDM3: as DDM1, but the penalty acts on the diffuse boundary alone.

See Li, Lowengrub, Rätz and Voigt (2009).
"""

from __future__ import annotations

from ..symbolic import Expr
from .base import transformer
from .ddm1 import DDM1
from .model import Extended
from .profile import TANH


@transformer(band=TANH)
def DDM3(Model: type[Extended]) -> type[Extended]:
    """Flux = φ (F_v − F_c); Source = φ S + δ G − κ δ J / ε²."""

    class DDModel(DDM1.rewrite(Model)):  # type: ignore[misc]
        @staticmethod
        def S_outside(t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
            return -Model.domain.surface_delta(x) / Model.epsilon**2 * Model.BT.jumpV(t, x, U)

    return DDModel
