"""CompactDDM: the average of second-order problems on the level sets of a narrow band.

On the level set at depth d, a value condition becomes ∂ₙU = (ḡ − U)/d. docs/methods.md derives it.
"""

from __future__ import annotations

import functools

import ufl

from ..geometry.domain import FaceProjection
from ..symbolic import Expr, rows, zero
from .base import transformer
from .layers import layers
from .model import Extended, weighted_by
from .profile import COMPACT, compact_profile


@transformer(band=COMPACT)
def CompactDDM(Model: type[Extended]) -> type[Extended]:
    """Flux = φ (F_v − F_c); Source = φ S + δ × the flux that enters each level set."""
    band = functools.cache(functools.partial(layers, Model.BT))

    class DDModel(weighted_by(Model, lambda x, m: band(x, m).phi)):  # type: ignore[misc]
        @staticmethod
        def phi(x: Expr) -> Expr:
            return compact_profile(Model.domain.faces(x)[0].r, Model.epsilon)[0]

        @staticmethod
        def kinks(x: Expr, m: int) -> list[float]:
            shares = band(x, m).faces[0][0].inner
            possible = {w for s in shares for w in ([s] if isinstance(s, float) else [0.0, 1.0])}
            return sorted((end - w) * Model.epsilon for w in possible for end in (-1, 1))

        @staticmethod
        def boundary_forces(
            t: Expr, x: Expr, U: Expr, DU: Expr
        ) -> list[tuple[FaceProjection, Expr]]:
            terms, has = (
                {"F_v": DDModel.viscous, "F_c": DDModel.convective},
                Model.BT.equation.terms,
            )
            found = [pair for name in terms if name in has for pair in terms[name](t, x, U, DU)]
            # A value's band lies ε deep, so the sources above it leave through that piece too.
            for source in filter(None, (getattr(Model, name, None) for name in ("S_i", "S_e"))):
                for layer, delta in band(x, len(U)).faces:
                    strip = Model.epsilon * layer.patch.held(source(t, x, U, DU))
                    found.append((layer.patch.face, -rows(delta, strip)))
            return found

        @staticmethod
        def viscous(t: Expr, x: Expr, U: Expr, DU: Expr) -> list[tuple[FaceProjection, Expr]]:
            found: list[tuple[FaceProjection, Expr]] = []
            for layer, delta in band(x, len(U)).faces:
                patch, n = layer.patch, layer.patch.face.n
                change = -patch.jump(t, U) / layer.depth - patch.held(DU * n)
                if Model.scales.F_v_linear:  # a large change would invert a solid
                    flux = Model.F_v(t, x, U, DU) + Model.scales.response(t, x, U, DU, change, n)
                else:
                    flux = Model.F_v(t, x, U, DU + ufl.outer(change, n))
                entering = patch.reaction(flux * n) + patch.flux_v(t, U, DU)
                force = rows(delta, entering)
                if not found and patch.projection is not None:  # the nearest face alone
                    force += layer.bending(Model.F_v(t, x, U, DU))
                found.append((patch.face, force))
            return found

        @staticmethod
        def S_i_diffusion(t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
            return sum((force for _, force in DDModel.viscous(t, x, U, DU)), zero(len(U)))

        @staticmethod
        def S_e_convection(t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
            return sum((force for _, force in DDModel.convective(t, x, U, DU)), zero(len(U)))

        @staticmethod
        def convective(t: Expr, x: Expr, U: Expr, DU: Expr) -> list[tuple[FaceProjection, Expr]]:
            found = []
            for layer, delta in band(x, len(U)).faces:
                patch, n = layer.patch, layer.patch.face.n
                speeds = Model.scales.normal_speed(t, x, U, n)
                diffusivities = Model.scales.normal_diffusivity(t, x, U, DU, n)
                # Only the inflow that diffusion to the value does not outweigh is upwinded.
                excess = [
                    ufl.max_value(-b - 2.0 * k / layer.depth, 0.0)
                    for b, k in zip(speeds, diffusivities, strict=True)
                ]
                miss = patch.jump(t, U) + layer.depth * rows(patch.omega, DU * n)
                held = rows(patch.omega, Model.F_c(t, x, U) * n) + rows(excess, miss)
                found.append((patch.face, -rows(delta, held + patch.flux_c(t, U))))
            return found

    return DDModel
