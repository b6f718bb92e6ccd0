"""SBM, the smoothed boundary method: the equation times φ², whose values enter through ∇φ.

See Yu, Chen and Thornton (2012).
"""

from __future__ import annotations

from ..symbolic import Expr, rows
from .base import transformer
from .model import Extended, weighted_by
from .profile import TANH


@transformer(band=TANH)
def SBM(Model: type[Extended]) -> type[Extended]:
    """Flux = φ² (F_v − F_c); Source = φ² S + φ δ ((1 + ω) (F_v − F_c) n + G) − δ² A[J⊗n] n."""
    BT, phi = Model.BT, Model.phi
    delta, normal = Model.domain.surface_delta, Model.domain.normal

    class DDModel(weighted_by(Model, lambda x, m: phi(x) ** 2)):  # type: ignore[misc]
        @staticmethod
        def S_i_diffusion(t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
            patch, n = BT.near(x, len(U)), normal(x)
            flux = Model.F_v(t, x, U, DU) * n
            entering = flux + patch.reaction(flux) + patch.flux_v(t, U, DU)
            penalty = Model.scales.response(t, x, U, DU, patch.jump(t, U), n) * n
            return phi(x) * delta(x) * entering - delta(x) ** 2 * patch.reaction(penalty)

        @staticmethod
        def S_e_convection(t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
            patch, n = BT.near(x, len(U)), normal(x)
            given = rows(patch.omega, Model.F_c(t, x, U - patch.jump(t, U)) * n)
            return -phi(x) * delta(x) * (Model.F_c(t, x, U) * n + given + patch.flux_c(t, U))

    return DDModel
