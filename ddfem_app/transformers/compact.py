"""CompactDDM: the average of second-order problems on the level sets of a narrow band.

On the level set at depth d, a value condition becomes ∂ₙU = (ḡ − U)/d. docs/methods.md derives it.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import ufl

from ..conditions import BoundaryTerms
from ..conditions.weights import either
from ..errors import InputError
from ..geometry.domain import FaceProjection
from ..symbolic import Expr, rows, vector, zero
from .base import transformer
from .model import Extended, FaceForces, weighted_by
from .profile import COMPACT, compact_profile

SHALLOWEST = 1e-3
"""The least depth d, in units of ε. δ/d stays bounded as d → 0, but 0/0 must not be formed."""

Weight: TypeAlias = list[Expr] | Expr
"""A list with a factor for each row, or a matrix where a roller mixes the rows."""


@transformer(band=COMPACT)
def CompactDDM(Model: type[Extended]) -> type[Extended]:
    """Flux = φ (F_v − F_c); Source = φ S + δ × the flux that enters each level set."""
    band = functools.cache(functools.partial(layers, Model.BT))

    def weight(x: Expr, m: int) -> Weight:
        """φ, or δ in a row that is integrated over a piece."""
        phi, BT = band(x, m).phi, Model.BT
        if not (pieces := BT.equation.places.on_boundary):
            return phi
        if not isinstance(phi, list) or BT.equation.box is not None:
            raise InputError("with a Roller or a box, rows on the boundary need SharpDDM")
        faces = [(layer.patch.face, delta) for layer, delta in band(x, m).faces]
        on_piece = lambda i: sum(delta[i] * BT.on_piece(i, face) for face, delta in faces)
        return [on_piece(i) if i in pieces else phi[i] for i in range(m)]

    class DDModel(weighted_by(Model, weight)):  # type: ignore[misc]
        takes_places = ("surfaces", "scalars")

        @staticmethod
        def phi(x: Expr) -> Expr:
            return compact_profile(Model.domain.faces(x)[0].r, Model.epsilon)[0]

        @staticmethod
        def kinks(x: Expr, m: int) -> list[float]:
            shares = band(x, m).faces[0][0].inner
            possible = {w for s in shares for w in ([s] if isinstance(s, float) else [0.0, 1.0])}
            return sorted((end - w) * Model.epsilon for w in possible for end in (-1, 1))

        @staticmethod
        def boundary_forces(t: Expr, x: Expr, U: Expr, DU: Expr) -> FaceForces:
            has = Model.BT.equation.terms
            terms = {"F_v": DDModel.viscous, "F_c": DDModel.convective}
            forces = [pair for name in terms if name in has for pair in terms[name](t, x, U, DU)]
            # A value's band lies ε deep, so the sources above it leave through that piece too.
            for source in filter(None, (getattr(Model, name, None) for name in ("S_i", "S_e"))):
                for layer, delta in band(x, len(U)).faces:
                    strip = Model.epsilon * layer.patch.held(source(t, x, U, DU))
                    forces.append((layer.patch.face, -rows(delta, strip)))
            return forces

        @staticmethod
        def viscous(t: Expr, x: Expr, U: Expr, DU: Expr) -> FaceForces:
            forces: FaceForces = []
            for layer, delta in band(x, len(U)).faces:
                patch, n = layer.patch, layer.patch.face.n
                change = -patch.jump(t, U) / layer.depth - patch.held(DU * n)
                if Model.scales.F_v_linear:  # a large change would invert a solid
                    flux = Model.F_v(t, x, U, DU) + Model.scales.response(t, x, U, DU, change, n)
                else:
                    flux = Model.F_v(t, x, U, DU + ufl.outer(change, n))
                entering = patch.reaction(flux * n) + patch.flux_v(t, U, DU)
                force = rows(delta, entering)
                if not forces and patch.projection is not None:  # the nearest face alone
                    force += layer.bending(Model.F_v(t, x, U, DU))
                forces.append((patch.face, force))
            return forces

        @staticmethod
        def S_i_diffusion(t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
            return sum((force for _, force in DDModel.viscous(t, x, U, DU)), zero(len(U)))

        @staticmethod
        def S_e_convection(t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
            return sum((force for _, force in DDModel.convective(t, x, U, DU)), zero(len(U)))

        @staticmethod
        def convective(t: Expr, x: Expr, U: Expr, DU: Expr) -> FaceForces:
            forces = []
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
                forces.append((patch.face, -rows(delta, held + patch.flux_c(t, U))))
            return forces

    return DDModel


class Layer:
    """The band along one face.

    A held component ends at the boundary, so every row that needs its gradient must end there
    too. If such a row is free, it takes the inner profile with the missing strip added.
    """

    def __init__(self, BT: BoundaryTerms, face: FaceProjection, m: int) -> None:
        self.patch = patch = BT.on(face, m)
        epsilon = BT.domain.epsilon
        self.depth = ufl.max_value(-face.r, SHALLOWEST * epsilon)
        self.inner = patch.touched
        """For each row, 1 where its band lies inside the shape."""
        if any(share is not self.inner[0] for share in self.inner):
            groups = BT.coupling(face.anchor, m).groups
            self.inner = [either([patch.touched[j] for j in np.flatnonzero(g)]) for g in groups]
        profiles = [compact_profile(face.r, epsilon, inner) for inner in self.inner]
        self._strip = _missing_strip(face.r, epsilon)
        self.phi, self.delta = (
            self._with_strip([profile[k] for profile in profiles], strip)
            for k, strip in enumerate(self._strip)
        )

    def bending(self, flux: Expr) -> Expr:
        """The source that the strip of a curved roller needs, since its free directions turn."""
        i, j, k = ufl.indices(3)
        turn = ufl.grad(self.patch.projection)
        return self._strip[0] * ufl.as_vector(turn[i, j, k] * flux[i, k], j)

    def _with_strip(self, profiles: list[Expr], strip: Expr) -> Weight:
        triples = zip(profiles, self.inner, self.patch.reacting, strict=True)
        diagonal = [
            a if inner is held else a + (inner - held) * strip for a, inner, held in triples
        ]
        if self.patch.projection is None:
            return diagonal
        return ufl.diag(vector(diagonal)) - strip * self.patch.projection


@dataclass(frozen=True)
class Layers:
    """The weight φ, and each face's layer with its δ."""

    phi: Weight
    faces: list[tuple[Layer, Weight]]


def layers(BT: BoundaryTerms, x: Expr, m: int) -> Layers:
    """The band at x, for m components.

    Where a value piece meets a flux piece, their bands are offset by ε. φ is then the product of
    both faces' profiles, since one profile that switches would leave a notch at the corner.
    """
    first, *rest = (Layer(BT, face, m) for face in BT.domain.faces(x))
    if not rest or all(isinstance(inner, float) for inner in first.inner):
        phi, faces = first.phi, [(first, first.delta)]
    else:
        (second,) = rest
        phi = _times(first.phi, second.phi)
        faces = [
            (first, _times(first.delta, second.phi)),
            (second, _times(first.phi, second.delta)),
        ]
    floor = BT.domain.floor
    if isinstance(phi, list):
        return Layers([row + floor * (1 - row) for row in phi], faces)
    return Layers((1 - floor) * phi + floor * ufl.Identity(m), faces)


def _times(a: Weight, b: Weight) -> Weight:
    if isinstance(a, list):
        return [first * second for first, second in zip(a, b, strict=True)]
    return (a * b + b * a) / 2  # so that it does not matter which face is the nearer


def _missing_strip(r: Expr, epsilon: Expr) -> tuple[Expr, Expr]:
    """χ and −dχ/dr. Added to the profile for ω = 1, χ makes up the volume that it lacks."""
    z = ufl.min_value(ufl.max_value(-0.5 * r / epsilon, 0.0), 1.0)
    bump = z * (1.0 - z)
    return 15.0 * bump * bump, 15.0 * bump * (1.0 - 2.0 * z) / epsilon
