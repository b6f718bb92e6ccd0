"""DDM2: φ multiplies the flux's divergence, and a penalty pulls U to its values outside the shape.

See Li, Lowengrub, Rätz and Voigt (2009).
"""

from __future__ import annotations

from ..symbolic import Expr, rows
from .base import transformer
from .model import Extended, weighted_by
from .profile import TANH


@transformer(band=TANH)
def DDM2(Model: type[Extended]) -> type[Extended]:
    """Flux = φ (F_v − F_c); Source = φ S + δ G + δ ω (F_v − F_c) n − κ (1 − φ) J / ε²."""
    BT, delta, normal = Model.BT, Model.domain.surface_delta, Model.domain.normal

    class DDModel(weighted_by(Model, Model.weight)):  # type: ignore[misc]
        @staticmethod
        def S_i_diffusion(t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
            patch = BT.near(x, len(U))
            entering = patch.reaction(Model.F_v(t, x, U, DU) * normal(x))
            return delta(x) * (entering + patch.flux_v(t, U, DU))

        @staticmethod
        def S_e_convection(t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
            patch = BT.near(x, len(U))
            leaving = rows(patch.omega, Model.F_c(t, x, U) * normal(x))
            return -delta(x) * (leaving + patch.flux_c(t, U))

        @staticmethod
        def S_outside(t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
            return -(1 - Model.phi(x)) / Model.epsilon**2 * BT.jumpV(t, x, U)

    return DDModel
