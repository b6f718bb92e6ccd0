"""NDDM and NSDDM: Nitsche's method, spread across a diffuse interface.

Both are from Benfield and Dedner, DDFEM (arXiv:2507.16964).
"""

from __future__ import annotations

from ..symbolic import Expr
from .base import transformer
from .model import Extended, weighted_by, with_crossing
from .profile import TANH

SEEPAGE = 1e-3
"""Outside the shape a pressure obeys Darcy's law, with so many ε² as the permeability. Else it
would grow like 1/φ there."""


@transformer(band=TANH)
def NDDM(Model: type[Extended]) -> type[Extended]:
    """Nitsche's method without its symmetric term."""
    return _nitsche(Model, alpha=0.0)


@transformer(band=TANH)
def NSDDM(Model: type[Extended]) -> type[Extended]:
    """Nitsche's method with its symmetric term: Flux = φ (F_v − F_c) − δ A[J⊗n]."""
    return _nitsche(Model, alpha=1.0)


def _nitsche(Model: type[Extended], alpha: float) -> type[Extended]:
    BT, phi, epsilon = Model.BT, Model.phi, Model.epsilon
    delta, normal = Model.domain.surface_delta, Model.domain.normal

    def of_jump(t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
        return Model.scales.response(t, x, U, DU, BT.jumpV(t, x, U), normal(x))

    class DDModel(with_crossing(weighted_by(Model, Model.weight), delta, BT.near)):  # type: ignore[misc]
        @staticmethod
        def F_v(t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
            flux = phi(x) * Model.F_v(t, x, U, DU) - alpha * delta(x) * of_jump(t, x, U, DU)
            if not BT.constraints:
                return flux
            permeability = SEEPAGE * (epsilon * (1 - phi(x))) ** 2
            return flux + permeability * Model.scales.seepage(t, x, U, DU)

        @staticmethod
        def S_i_diffusion(t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
            patch, n, outside = BT.near(x, len(U)), normal(x), 1 - phi(x)
            beta = 1.5 / epsilon * outside * (outside + (alpha + 1) ** 2)
            entering = patch.reaction(Model.F_v(t, x, U, DU) * n) + patch.flux_v(t, U, DU)
            entering -= Model.scales.constraint_response(t, x, U, DU, patch.jump(t, U), n)
            return delta(x) * (entering - beta * of_jump(t, x, U, DU) * n)

        @staticmethod
        def S_outside(t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
            return -(1 - phi(x)) / epsilon**2 * BT.jumpV(t, x, U)

    return DDModel
