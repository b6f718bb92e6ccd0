"""CompactDDM's band along each face: what is held there, and the profile of each direction."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from ..conditions import BoundaryTerms
from ..conditions.weights import either
from ..geometry.domain import FaceProjection
from ..symbolic import Expr, vector
from .profile import compact_profile, missing_strip

SHALLOWEST = 1e-3
"""The least depth d, in units of ε. δ/d stays bounded as d → 0, but 0/0 must not be formed."""

Weight = Any
"""A list with a factor for each row, or a matrix where a roller mixes the rows."""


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
        self._strip = missing_strip(face.r, epsilon)
        self.phi, self.delta = (
            self._with_strip([profile[k] for profile in profiles], strip)
            for k, strip in enumerate(self._strip)
        )

    def bending(self, flux: Expr) -> Expr:
        """The source that the strip of a curved roller needs, since its free directions turn."""
        i, j, k = ufl.indices(3)
        turn = ufl.grad(self.patch.projection)
        return self._strip[0] * ufl.as_vector(turn[i, j, k] * flux[i, k], j)

    def _with_strip(self, own: list[Expr], strip: Expr) -> Weight:
        triples = zip(own, self.inner, self.patch.reacting, strict=True)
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
        return Layers([own + floor * (1 - own) for own in phi], faces)
    return Layers((1 - floor) * phi + floor * ufl.Identity(m), faces)


def _times(a: Weight, b: Weight) -> Weight:
    if isinstance(a, list):
        return [own * other for own, other in zip(a, b, strict=True)]
    return (a * b + b * a) / 2  # so that it does not matter which face is the nearer
