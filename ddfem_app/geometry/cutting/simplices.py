"""Segments, triangles and tetrahedra, as arrays of simplices × corners × coordinates."""

import functools
from collections.abc import Sequence
from typing import Self

import numpy as np

from ..arrays import cross, dot, norm
from ..lattice import Lattice, grid_points

# Marching simplices. With the corners sorted by a linear function, a key is the dimension and the
# number of negative corners. Its entry has the simplices of the zero set, or of the part below it.
# A pair is the point where the zero set crosses that edge.
_LEVEL = {
    (2, 1): [[(0, 1), (0, 2)]],
    (2, 2): [[(0, 2), (1, 2)]],
    (3, 1): [[(0, 1), (0, 2), (0, 3)]],
    (3, 2): [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    (3, 3): [[(0, 3), (1, 3), (2, 3)]],
}
_BELOW = {
    (1, 1): [[(0, 0), (0, 1)]],
    (2, 1): [[(0, 0), (0, 1), (0, 2)]],
    (2, 2): [[(0, 0), (1, 1), (1, 2)], [(0, 0), (1, 2), (0, 2)]],
    (3, 1): [[(0, 0), (0, 1), (0, 2), (0, 3)]],
    (3, 2): [
        [(0, 0), (0, 2), (0, 3), (1, 3)],
        [(0, 0), (0, 2), (1, 2), (1, 3)],
        [(0, 0), (1, 1), (1, 2), (1, 3)],
    ],
    (3, 3): [
        [(0, 0), (1, 1), (2, 2), (2, 3)],
        [(0, 0), (1, 1), (1, 3), (2, 3)],
        [(0, 0), (0, 3), (1, 3), (2, 3)],
    ],
}

Parts = tuple[np.ndarray, np.ndarray]
"""Simplices, and the number of the simplex that each comes from."""


class Table:
    """A dataclass of arrays with equally many rows, which are selected and joined together."""

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def __getitem__(self, chosen: np.ndarray | slice) -> Self:
        if isinstance(chosen, np.ndarray):  # `take` is several times quicker for rows
            places = np.flatnonzero(chosen) if chosen.dtype == bool else chosen
            return type(self)(*(column.take(places, axis=0) for column in vars(self).values()))
        return type(self)(*(column[chosen] for column in vars(self).values()))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """Return the rows of all parts, in order."""
        return cls(*map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True)))


class CellTable(Table):
    """A table whose column `cells` has the cell of each row."""

    cells: np.ndarray

    def _in_cells(self, cells: np.ndarray) -> Self:
        return type(self)(**vars(self) | {"cells": cells})

    def among(self, kept: np.ndarray) -> Self:
        """Return the rows of the `kept` cells, with those cells numbered anew."""
        table = self if (stays := kept[self.cells]).all() else self[stays]
        return table._in_cells((kept.cumsum() - 1)[table.cells])

    @classmethod
    def stacked(cls, parts: Sequence[Self], counts: Sequence[int]) -> Self:
        """Join tables that each have so many cells of their own, and number those in turn."""
        starts = np.cumsum([0, *counts[:-1]])
        return cls.joined([p._in_cells(p.cells + k) for p, k in zip(parts, starts, strict=True)])


def least(values: np.ndarray) -> np.ndarray:
    """Return the minimum along axis 1, as over a simplex's corners. NumPy's own is slow there."""
    return functools.reduce(np.minimum, values.swapaxes(0, 1))


def most(values: np.ndarray) -> np.ndarray:
    """Return the maximum along axis 1."""
    return functools.reduce(np.maximum, values.swapaxes(0, 1))


def centres(simplices: np.ndarray) -> np.ndarray:
    """Return the centroid of each simplex."""
    return functools.reduce(np.add, simplices.swapaxes(0, 1)) / simplices.shape[1]


def balls(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the centroid of each simplex, and the radius of a ball about it that holds it."""
    middles = centres(corners)
    return middles, most(norm(corners - middles[:, None]))


def inverted(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return J⁻¹ and det J for each cell, where the columns of J are the rows of `edges`."""
    if edges.shape[1] == 2:
        cofactors = edges[:, ::-1, ::-1] * [[1.0, -1.0], [-1.0, 1.0]]
    else:
        cofactors = np.empty(edges.shape)
        for k in range(3):
            cofactors[:, k] = cross(edges[:, k - 2], edges[:, k - 1])
    determinant = dot(cofactors[:, 0], edges[:, 0])
    cofactors /= determinant[:, None, None]
    return cofactors, determinant


def vector_product(edges: np.ndarray) -> np.ndarray:
    """Return the normal to d − 1 edges (… × (d − 1) × d), as long as their parallelotope's area."""
    if edges.shape[-1] == 2:
        return edges[..., 0, ::-1] * [1, -1]
    return cross(edges[..., 0, :], edges[..., 1, :])


def spans(simplices: np.ndarray) -> np.ndarray:
    """Return |det J| for each cell or facet: its measure over that of the reference simplex."""
    edges = simplices[:, 1:] - simplices[:, :1]
    if edges.shape[1] < edges.shape[2]:
        return norm(vector_product(edges))
    return np.abs(dot(edges[:, 0], vector_product(edges[:, 1:])))


def barycentric(cells: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the barycentric coordinates of points in each cell, as cells × points × (d + 1)."""
    return barycentric_by_inverse(inverted(cells[:, 1:] - cells[:, :1])[0], points - cells[:, :1])


def barycentric_by_inverse(inverse: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Return `barycentric` from each cell's J⁻¹ and the points' offsets from its first corner."""
    local = offsets @ inverse.swapaxes(1, 2)
    weights = np.empty((*local.shape[:2], local.shape[2] + 1))
    weights[..., 0] = 1 - functools.reduce(np.add, local.transpose(2, 0, 1))
    weights[..., 1:] = local
    return weights


def barycentric_of_foot(facets: np.ndarray, point: np.ndarray) -> np.ndarray:
    """Return the barycentric coordinates of one point's projection on each facet's plane."""
    edges = facets[:, 1:] - facets[:, :1]
    local = (point - facets[:, :1]) @ np.linalg.pinv(edges)
    return np.concatenate([1 - local.sum(axis=2), local[:, 0]], axis=1)


def distances(facets: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the distance from each point to the triangle or segment in the same row."""
    corners, dim = facets - points[:, None], points.shape[1]
    starts = corners[:, : 1 if dim == 2 else 3]
    edges = np.roll(corners, -1, axis=1)[:, : starts.shape[1]] - starts
    shares = (-dot(starts, edges) / (dot(edges, edges) + 1e-300)).clip(0, 1)
    to_edges = least(norm(starts + shares[..., None] * edges))
    if dim == 2:
        return to_edges
    normals = vector_product(edges[:, :2])
    is_above = least(dot(np.cross(starts, edges), normals[:, None])) > 0
    heights = np.abs(dot(starts[:, 0], normals)) / (norm(normals) + 1e-300)
    return np.where(is_above, heights, to_edges)


def gradients(cells: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the gradient in each cell of the linear function with these values at its corners."""
    inverse = inverted(cells[:, 1:] - cells[:, :1])[0]
    return np.einsum("ck,cka->ca", values[:, 1:] - values[:, :1], inverse)


def snapped(values: np.ndarray, tolerance: float | np.ndarray) -> np.ndarray:
    """Return the values, with zero for those within `tolerance` of it."""
    return np.where(np.abs(values) <= tolerance, 0.0, values)


def _by_table(simplices: np.ndarray, values: np.ndarray, table: dict, corners: int) -> Parts:
    rank, order = simplices.shape[1] - 1, values.argsort(axis=1)
    values = np.take_along_axis(values, order, axis=1)
    counts = (values < 0).sum(axis=1)
    pieces, parents = [np.empty((0, corners, simplices.shape[2]))], [np.empty(0, dtype=int)]
    for count in range(1, rank + 1):
        if not len(chosen := np.flatnonzero(counts == count)):
            continue
        a, b = np.moveaxis(np.array(table[rank, count]), 2, 0)
        low, high = values[chosen][:, a], values[chosen][:, b]
        points = simplices[chosen[:, None], order[chosen]]
        shares = low / np.where(a == b, np.inf, low - high)
        parts = points[:, a] + shares[..., None] * (points[:, b] - points[:, a])
        # Where the level passes through a corner, two crossings are that corner.
        ends = np.where(high == 0, b * (rank + 2), a * (rank + 1) + b)
        real = np.diff(np.sort(ends, axis=2), axis=2).all(axis=2)
        pieces.append(parts[real])
        parents.append(chosen[np.nonzero(real)[0]])
    return np.concatenate(pieces), np.concatenate(parents)


def zero_level(cells: np.ndarray, values: np.ndarray) -> Parts:
    """Return the zero set of a linear function. A cell's side goes to the negative cell."""
    return _by_table(cells, values, _LEVEL, cells.shape[1] - 1)


def below(simplices: np.ndarray, values: np.ndarray) -> Parts:
    """Return the parts of the simplices where a linear function is not positive."""
    is_whole = most(values) <= 0
    whole, cut = np.flatnonzero(is_whole), np.flatnonzero(~is_whole & (least(values) < 0))
    parts, parents = _by_table(simplices[cut], values[cut], _BELOW, simplices.shape[1])
    return np.concatenate([simplices[whole], parts]), np.concatenate([whole, cut[parents]])


def split(simplices: np.ndarray, values: np.ndarray) -> Parts:
    """Return the parts of the simplices on both sides of the zero set of a linear function."""
    other = np.flatnonzero(most(values) > 0)
    first, parents = below(simplices, values)
    second, rest = below(simplices[other], -values[other])
    return np.concatenate([first, second]), np.concatenate([parents, other[rest]])


@functools.cache
def equal_parts(rank: int, count: int) -> np.ndarray:
    """Return the barycentric corners of a simplex's parts, if each edge is cut in `count`."""
    counts = np.full(rank, count)
    points, cells = Lattice(np.zeros(rank), np.ones(rank), counts).simplices(grid_points(counts))
    parts = _from_sums(points[cells] / count)
    return parts[(parts > -1e-12).all(axis=(1, 2))]


def _from_sums(sums: np.ndarray) -> np.ndarray:
    """Return barycentric weights from the sums of the last d, d − 1, … of them."""
    return -np.diff(sums, prepend=1.0, append=0.0, axis=-1)


def part_around(weights: np.ndarray, count: int) -> np.ndarray:
    """Return the simplex of `equal_parts` that holds each point with these barycentric weights."""
    inner = (weights.clip(min=0) + 1e-10) / (weights.clip(min=0) + 1e-10).sum(axis=1, keepdims=True)
    cube, rest = np.divmod(count * inner[:, :0:-1].cumsum(axis=1)[:, ::-1], 1)
    steps = np.eye(rest.shape[1])[(-rest).argsort(axis=1, kind="stable")]
    walk = np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
    return _from_sums((cube[:, None] + walk) / count)


def halved(simplices: np.ndarray) -> Parts:
    """Return the 2^d parts of each simplex, with every edge cut in two."""
    parts = equal_parts(simplices.shape[1] - 1, 2) @ simplices[:, None]
    return parts.reshape(-1, *simplices.shape[1:]), np.arange(len(parts)).repeat(parts.shape[1])


@functools.cache
def edges_of(rank: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the first and the second corner of each edge of a simplex of dimension `rank`."""
    return np.triu_indices(rank + 1, 1)


def matches(keys: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return all pairs i, j with keys[i] == others[j], in the order of i."""
    order = others.argsort(kind="stable")
    others = others[order]
    first, last = (others.searchsorted(keys, side) for side in ("left", "right"))  # type: ignore[call-overload]
    i = np.arange(len(keys)).repeat(last - first)
    return i, order[np.arange(len(i)) + (last - (last - first).cumsum())[i]]


def within(facets: np.ndarray, weights: np.ndarray, tolerance: float) -> Parts:
    """Clip facets to cells, given their corners' barycentric `weights`, to within `tolerance`."""
    dim, weights = facets.shape[2], snapped(weights, tolerance)
    parents = np.flatnonzero(least(most(weights)) >= 0)
    parts = np.concatenate([facets[parents], weights[parents]], axis=2)
    if dim == 3:
        parts, sources = _clipped_triangles(parts, tolerance)
        return parts, parents[sources]
    for side in range(dim + 1):
        parts, sources = below(parts, -snapped(parts[..., dim + side], tolerance))
        parents = parents[sources]
    return parts[..., :dim], parents


def _clipped_triangles(parts: np.ndarray, tolerance: float) -> Parts:
    """Clip triangles to a cell's four sides (Sutherland and Hodgman), and split them into fans."""
    corners, counts = parts.reshape(-1, parts.shape[2]), np.full(len(parts), 3)
    parents = np.arange(len(parts))
    for _ in range(4):
        if not len(parents):
            break
        values, starts = snapped(corners[:, -1], tolerance), counts.cumsum() - counts
        following = np.arange(1, len(corners) + 1)
        following[starts + counts - 1] = starts
        lowest, highest = np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)
        stays = (highest > 0) | (lowest == 0)
        is_kept, crosses = (values >= 0) & stays.repeat(counts), values * values[following] < 0
        born = is_kept.astype(int) + crosses
        ends, first = born.cumsum(), np.flatnonzero(crosses)
        # From the outer end, so that the facet beside this one finds the same point.
        is_outer = values[first] < 0
        outer = np.where(is_outer, first, following[first])
        inner = first + following[first] - outer
        shares = (values[outer] / (values[outer] - values[inner]))[:, None]
        there = corners[outer, :-1]
        there += shares * (corners[inner, :-1] - there)
        corners = corners[:, :-1].repeat(born, axis=0)
        corners[ends[first] - 1] = there
        counts, parents = np.add.reduceat(born, starts)[stays], parents[stays]
    fans = (counts - 2).clip(min=0)
    tips = (counts.cumsum() - counts).repeat(fans)
    steps = np.arange(len(tips)) - (fans.cumsum() - fans).repeat(fans)
    fan = np.column_stack([tips, tips + steps + 1, tips + steps + 2])
    return corners[:, :3].take(fan, axis=0), parents.repeat(fans)
