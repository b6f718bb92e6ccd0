"""DDM1: weight the equation by φ, and pull U to its values outside the shape.

See Li, Lowengrub, Rätz and Voigt (2009), and Benfield and Dedner, DDFEM (arXiv:2507.16964).
"""

from __future__ import annotations

from ..symbolic import Expr
from .base import transformer
from .model import Extended, weighted_by
from .profile import TANH


@transformer(band=TANH)
def DDM1(Model: type[Extended]) -> type[Extended]:
    """Flux = φ (F_v − F_c); Source = φ S + δ G − κ (1 − φ) J / ε³."""
    BT, delta = Model.BT, Model.domain.surface_delta

    class DDModel(weighted_by(Model, Model.weight)):  # type: ignore[misc]
        outFactor_length = Model.domain.size  # with ε³, a κ that we choose needs a length

        @staticmethod
        def S_i_diffusion(t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
            return delta(x) * BT.near(x, len(U)).flux_v(t, U, DU)

        @staticmethod
        def S_e_convection(t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
            return -delta(x) * BT.near(x, len(U)).flux_c(t, U)

        @staticmethod
        def S_outside(t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
            return -(1 - Model.phi(x)) / Model.epsilon**3 * BT.jumpV(t, x, U)

    return DDModel
