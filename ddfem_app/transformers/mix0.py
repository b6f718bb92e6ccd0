"""Mix0DDM: a mixed method whose gradient σ holds the jump to the boundary values.

It is from Benfield and Dedner, DDFEM (arXiv:2507.16964).
"""

from __future__ import annotations

import ufl

from ..errors import warn
from ..symbolic import Expr, rows
from .base import transformer
from .model import Extended, weighted_by
from .profile import TANH


def mixed_gradient(Model: type[Extended], t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
    """σ = ∇U + J ⊗ ∇φ/φ, which is ∇(φU + (1 − φ) ḡ)/φ but for the gradient of ḡ."""
    across = 6 / Model.epsilon * (1 - Model.phi(x)) * Model.BT.jumpV(t, x, U)
    return DU - ufl.outer(across, Model.domain.normal(x))


@transformer(band=TANH)
def Mix0DDM(Model: type[Extended]) -> type[Extended]:
    """Flux = φ² (F_v(σ) − F_c), with σ = ∇U + J ⊗ ∇φ/φ."""
    BT, phi, epsilon = Model.BT, Model.phi, Model.epsilon
    delta, normal = Model.domain.surface_delta, Model.domain.normal
    if BT.BndFlux_vExt or BT.BndFlux_cExt:
        warn("Mix0DDM is inaccurate with flux conditions; use CompactDDM, DDM1 or NSDDM for them")

    def flux(t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
        return Model.F_v(t, x, U, mixed_gradient(Model, t, x, U, DU))

    class DDModel(weighted_by(Model, lambda x, m: phi(x) ** 2)):  # type: ignore[misc]
        @staticmethod
        def F_v(t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
            return phi(x) ** 2 * flux(t, x, U, DU)

        @staticmethod
        def S_i_diffusion(t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
            patch, n = BT.near(x, len(U)), normal(x)
            entering = patch.reaction(flux(t, x, U, DU) * n) + patch.flux_v(t, U, DU)
            penalty = Model.scales.response(t, x, U, DU, patch.jump(t, U), n) * n
            return 2 * phi(x) * delta(x) * entering - delta(x) ** 2 / 4 * penalty

        @staticmethod
        def S_e_convection(t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
            patch = BT.near(x, len(U))
            # For a linear flux this is F_c(2U − J); as a sum it stays consistent for any other.
            both = Model.F_c(t, x, U) + Model.F_c(t, x, U - patch.jump(t, U))
            leaving = rows(patch.omega, both * normal(x)) + 2 * patch.flux_c(t, U)
            return -phi(x) * delta(x) * leaving

        @staticmethod
        def S_outside(t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
            return -((1 - phi(x)) ** 2) / epsilon**2 * BT.jumpV(t, x, U)

    return DDModel
