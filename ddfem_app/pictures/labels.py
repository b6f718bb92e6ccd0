"""What points of the boundary are called: their pieces, their faces and their walls."""

from __future__ import annotations

import contextlib

import numpy as np

from ..errors import InputError
from ..geometry import SDF
from ..geometry.bounds import wall_names
from ..geometry.faces import faces_of, numbering
from ..geometry.pieces import BoundaryPartition
from ..geometry.region import Region
from ..symbolic import evaluate, vector


def wall_of(region: Region, points: np.ndarray) -> np.ndarray:
    """For points on the outline, the wall that each lies on, or 0."""
    if region.box is None:
        return np.zeros(len(points), dtype=int)
    gaps = np.stack([region.box[0] - points, points - region.box[1]], axis=2)
    gaps = gaps.reshape(len(points), 2 * region.dim)
    return np.where(gaps.max(axis=1) > region.distance(points), gaps.argmax(axis=1) + 1, 0)


def _or_walls(region: Region, points: np.ndarray, names: list[str]) -> list[str]:
    pairs = zip(names, wall_of(region, points).tolist(), strict=True)
    return [f"wall {wall_names([wall])}" if wall else name for name, wall in pairs]


def pieces_at(region: Region, points: np.ndarray) -> list[str]:
    """Return the most specific name of the boundary at each point, or "unnamed"."""
    pieces = BoundaryPartition(region.shape, names := SDF.names(region.shape))
    titles = [names[max(g, key=g.__getitem__)] if g else "unnamed" for g in pieces.groups]
    groups = np.zeros(len(points), dtype=int)
    if len(titles) > 1:
        anchors = region.face_table(points)[:, 1 + 2 * region.dim : 1 + 3 * region.dim]
        shares = lambda x: vector(pieces.shares(x, region.resolution, sharp=True))
        groups = evaluate(shares, anchors).argmax(axis=1)
    return _or_walls(region, points, [titles[group] for group in groups.tolist()])


def faces_at(region: Region, points: np.ndarray) -> list[str]:
    """Return the name that picks each point's face, or an empty text if that is not known."""
    numbers = np.zeros(len(points), dtype=int)
    if numbering(region.shape) is region.shape:
        with contextlib.suppress(InputError):  # its surface crosses itself, or libigl is missing
            numbers = faces_of(region.shape).at(points)
    return _or_walls(region, points, [f"face{k}" if k else "" for k in numbers.tolist()])
