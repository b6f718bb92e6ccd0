"""`Preload`: a bolt whose shank is shortened until it carries a given force."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..conditions import BndFlux_v, Condition
from ..conditions.kinds import Converter, Piece, Spread
from ..errors import InputError, positive
from ..symbolic import Expr, Field

_ROUND = 0.01  # the share by which the points of a shank may differ in their radius
_ASKEW = 0.02  # the sine of the angle by which their normals may miss the axis


class Preload(BndFlux_v):
    """The tension with which a bolt is tightened, before any load acts. Then its length is fixed.

    Its key is the bolt as a part, or the face of its shank. That must have a free stretch.
    """

    is_normal = True

    def __init__(self, force: Any) -> None:
        super().__init__(0.0)
        self.force, self.is_axisymmetric = force, False

    def _prepare(self) -> None:
        super()._prepare()
        self.spread = Spread(self._shank)

    def _convert(self, units: Converter) -> None:
        self.force = positive("a Preload", units.number("a Preload", self.force, units.total))

    def described(self, units: Converter) -> str:
        return f"{self} {units.text(self.force, units.total)}"

    def of(self, model: type) -> Condition:
        if not getattr(model, "_stated", {}).get("preloads"):
            raise InputError("a Preload is for a bolt of Elasticity or Plasticity")
        return self

    def _axis(self, piece: Piece) -> np.ndarray:
        if self.is_axisymmetric:
            return np.array([0.0, 1.0])
        shares, axes = np.linalg.eigh(
            piece.integral(piece.normals[:, None] * piece.normals[..., None])
        )
        if shares[0] < _ASKEW**2 * shares[-1]:
            return axes[:, 0]
        if piece.dim == 3:  # about the axis, two shares are alike
            return axes[:, 0 if shares[1] - shares[0] > shares[2] - shares[1] else 2]
        x = piece.points - piece.integral(piece.points) / piece.integral(1.0)
        return np.linalg.eigh(piece.integral(x[:, None] * x[..., None]))[1][:, 1]

    def _shank(self, piece: Piece) -> np.ndarray:
        """The middle of the thinnest free cylinder, its axis, its radius and half its length."""
        axis, x, n = self._axis(piece), piece.points, piece.normals
        is_side, across = np.abs(n @ axis) < _ASKEW, np.eye(piece.dim) - np.outer(axis, axis)
        mean = lambda values, chosen: (
            piece.integral((values.T * chosen).T) / (piece.integral(1.0 * chosen) or 1.0)
        )
        centre = across @ mean(x, is_side) * (not self.is_axisymmetric)
        if piece.dim == 3:  # the point that the normals of the sides point away from
            along = across - n[:, None] * n[..., None]
            moments = mean((along @ x[..., None])[..., 0], is_side)
            centre = across @ np.linalg.pinv(mean(along, is_side), _ASKEW) @ moments
        offsets = (x - centre) @ across
        radii, heights = np.linalg.norm(offsets, axis=1), x @ axis
        is_side &= (offsets * n).sum(axis=1) > (1 - _ASKEW**2) * radii
        radius = -piece.largest((-radii[is_side]).max(initial=-np.inf))
        is_shank = is_side & (radii < (1 + _ROUND) * radius)
        middle = float(mean(heights, is_shank))
        half = (3 * float(mean((heights - middle) ** 2, is_shank))) ** 0.5
        furthest = piece.largest(np.abs(heights - middle)[is_shank].max(initial=0.0))
        if not 0 < 1e-3 * half < radius or not 0.7 < furthest / half < 1.1:
            raise InputError(
                "a Preload finds no free stretch of a round shank; leave a clearance around the "
                "bolt, give each bolt a key of its own, or pick the face of its shank"
            )
        return np.hstack([centre + middle * axis, axis, radius, half])

    def profile(self, x: Expr) -> Expr:
        """The d×d strain by which the shank becomes one unit shorter."""
        assert self.spread is not None
        return Field(_Profile(self.spread), x, (len(x), len(x)))


@dataclass(frozen=True)
class _Profile:
    """It is along the axis alone, and so causes no stress in a bolt that is free."""

    spread: Spread

    def __call__(self, points: np.ndarray) -> np.ndarray:
        count, dim = points.shape
        if (numbers := self.spread.known.get(None)) is None:
            return np.zeros((count, dim * dim))
        middle, axis, (radius, half) = np.split(numbers, [dim, 2 * dim])
        heights = (points - middle) @ axis
        is_within = ((points - middle) ** 2).sum(axis=1) - heights**2 < ((1 + _ROUND) * radius) ** 2
        bump = 15 / 16 / half * (1 - (heights / half) ** 2).clip(min=0) ** 2
        return np.outer(bump * is_within, np.outer(axis, axis))
