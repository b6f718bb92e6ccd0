"""NDDM and NSDDM: Nitsche's method, spread across the interface."""

from __future__ import annotations

import ufl

from ..symbolic import Expr, rows
from .base import transformer
from .model import Extended, weighted_by
from .profile import TANH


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

    class DDModel(weighted_by(Model, Model.weight)):  # type: ignore[misc]
        @staticmethod
        def F_v(t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
            return phi(x) * Model.F_v(t, x, U, DU) - alpha * delta(x) * of_jump(t, x, U, DU)

        @staticmethod
        def S_i_diffusion(t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
            patch, n, outside = BT.near(x, len(U)), normal(x), 1 - phi(x)
            beta = 1.5 / epsilon * outside * (outside + (alpha + 1) ** 2)
            entering = patch.reaction(Model.F_v(t, x, U, DU) * n) + patch.flux_v(t, U, DU)
            return delta(x) * (entering - beta * of_jump(t, x, U, DU) * n)

        @staticmethod
        def S_e_convection(t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
            patch, n = BT.near(x, len(U)), normal(x)
            own, given = (Model.F_c(t, x, V) * n for V in (U, U - patch.jump(t, U)))
            speeds = Model.scales.normal_speed(t, x, U, n)
            upwind = [ufl.conditional(b < 0.0, given[i], own[i]) for i, b in enumerate(speeds)]
            return -delta(x) * (rows(patch.omega, ufl.as_vector(upwind)) + patch.flux_c(t, U))

        @staticmethod
        def S_outside(t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
            return -(1 - phi(x)) / epsilon**2 * BT.jumpV(t, x, U)

    return DDModel
