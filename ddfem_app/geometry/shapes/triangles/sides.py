"""On which side of a surface a point is whose nearest place is an edge or a corner.

The mean of the normals there tells, if each counts by its triangle's angle (Bærentzen and Aanæs).
"""

from __future__ import annotations

import numpy as np

from ...arrays import cross, dot, norm
from .seams import half_edges

_ON_EDGE = 1e-7  # a barycentric weight
_SURE = 0.2  # the cosine with the mean normal; at a fold or a needle it is less


def on_edges(corners: np.ndarray, normals: np.ndarray, feet: np.ndarray) -> np.ndarray:
    """For a point of each triangle, whether it lies on the edge that starts at each corner."""
    offsets = corners - feet[:, None]
    areas = dot(cross(offsets, np.roll(offsets, -1, axis=1)), normals[:, None])
    return areas < _ON_EDGE * (areas @ np.ones(3))[:, None]


def turns_at_edges(triangles: np.ndarray, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The angle between the two normals at each edge, and the three edges of each triangle."""
    edge = half_edges(triangles)[1]
    sums = np.column_stack([np.bincount(edge, column) for column in normals.repeat(3, axis=0).T])
    return 2 * np.arccos((norm(sums) / 2).clip(max=1)), edge.reshape(-1, 3)


class Sides:
    """Of `triangles` with these unit `normals`, which are zero for those without an area."""

    def __init__(self, vertices: np.ndarray, triangles: np.ndarray, normals: np.ndarray) -> None:
        self._vertices, self._triangles, self._normals = vertices, triangles, normals
        edges, number = half_edges(triangles)
        ahead = np.roll(vertices[triangles], -1, axis=1) - vertices[triangles]
        behind = -np.roll(ahead, 1, axis=1)
        angles = np.arctan2(norm(cross(ahead, behind)), dot(ahead, behind)).ravel()
        each = normals.repeat(3, axis=0)
        turns = np.bincount(number, np.sign(edges[:, 0] - edges[:, 1]))
        is_odd = ((np.bincount(number) != 2) | (turns != 0))[number] | ~each.any(axis=1)
        of_edges, of_vertices = (
            np.column_stack([np.bincount(places, weights * column, count) for column in each.T])
            for places, weights, count in ((number, 0.5, 0), (edges[:, 0], angles, len(vertices)))
        )
        around = np.bincount(edges[:, 0], angles, len(vertices)).clip(min=1e-300)
        of_vertices = of_vertices / around[:, None]
        of_edges[number[is_odd]] = of_vertices[edges[is_odd].ravel()] = 0
        self._means = np.concatenate([of_edges, of_vertices])
        self._edges, self._first = number.reshape(-1, 3), len(of_edges)

    def __call__(self, own: np.ndarray, feet: np.ndarray, away: np.ndarray) -> np.ndarray:
        """From the nearest triangle, the foot and the direction: 1 outside, −1 inside, or 0."""
        is_on = on_edges(
            self._vertices.take(self._triangles[own], axis=0), self._normals[own], feet
        )
        count, each = is_on @ np.ones(3), np.arange(len(own))
        vertex = self._triangles[own, (is_on.argmin(axis=1) + 2) % 3]
        place = np.where(
            count == 1, self._edges[own][each, is_on.argmax(axis=1)], self._first + vertex
        )
        cosines = dot(self._means.take(place, axis=0), away)
        return np.sign(cosines) * ((np.abs(cosines) > _SURE) & (count > 0) & (count < 3))
