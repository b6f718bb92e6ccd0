"""Quadrature that follows the level sets on which a compact profile has a kink.

A fixed rule misses the integral of δ by about a per cent however small the cells are, because the
band shrinks with them; fluxes would then stop converging. So each cell is cut into slabs between
level sets of the interpolated distance, and each slab takes a Gauss rule of its own.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import numpy as np

from ...geometry.arrays import dot
from ...geometry.cutting.simplices import equal_parts
from ...geometry.lattice import corners, grid_points
from .element import barycentric
from .grid import Grid
from .mesh_spec import MeshSpec
from .quadrature import Quadrature, Rule, in_batches
from .space import FunctionSpace

# With the vertices sorted by r, the edges that a level set crosses above vertex 0, 1, …. They
# span a segment or a quadrilateral; a triangle repeats one.
_CROSSED = {
    2: np.array([[(0, 1), (0, 2)], [(1, 2), (0, 2)]]),
    3: np.array(
        [
            [(0, 1), (0, 1), (0, 2), (0, 3)],
            [(1, 2), (1, 3), (0, 2), (0, 3)],
            [(2, 3), (1, 3), (2, 3), (0, 3)],
        ]
    ),
}
_SMOOTH = 0.9  # the cosine of the largest turn of the normal within a cell that is no corner
_THINNEST = 1e-7  # of a slab that counts, in units of the finest cell

Owners: TypeAlias = Callable[[np.ndarray], np.ndarray]
"""For each point, which conditions hold at the nearest boundary: a row of booleans."""


def slab_quadratures(
    space: FunctionSpace,
    spec: MeshSpec,
    distance: np.ndarray,
    cells: np.ndarray,
    levels: Sequence[float],
    owners: Owners | None,
) -> Iterator[Quadrature]:
    """Quadratures over these cells that are exact on both sides of r = each level.

    `distance` is r at the vertices. `owners` is given for flux data, which jumps between them.
    """
    grid = space.grid
    if len(cells) and owners:
        rough = _rough(grid, spec, cells, levels, owners)
        yield from Quadrature.in_batches(grid, cells[rough], _subdivided(space), is_inside=False)
        cells = cells[~rough]
    r = distance[grid.cells[cells]]
    thin = _THINNEST * spec.finest
    low, high = r.min(axis=1, keepdims=True), r.max(axis=1, keepdims=True)
    plain = ~((low + 100 * thin < levels) & (high - 100 * thin > levels)).any(axis=1)
    cut, r = cells[~plain], r[~plain]
    order = r.argsort(axis=1)
    r = np.take_along_axis(r, order, axis=1) + 1e-3 * thin * np.arange(space.dim + 1)
    breaks = np.sort(np.hstack([r, np.clip(levels, r[:, :1], r[:, -1:])]), axis=1)
    thick = np.diff(breaks, axis=1) > thin
    counts, gauss = thick.sum(axis=1), _gauss_points(space.dim, space.order)
    for count in np.unique(counts):
        for part in in_batches(np.flatnonzero(counts == count), count * np.prod(gauss)):
            ends = np.dstack([breaks[part, :-1], breaks[part, 1:]])[thick[part]]
            rule = _slab_rule(r[part], order[part], ends.reshape(-1, count, 2), gauss)
            yield Quadrature.in_cells(grid, cut[part], rule, is_inside=False)
    yield from Quadrature.in_batches(grid, cells[plain], space.fine_rule, is_inside=False)


def _gauss_points(dim: int, order: int) -> tuple[int, ...]:
    """How many Gauss points a slab has across the band, and then along each of its other axes."""
    return (order + 2, order + 1) if dim == 2 else (order + 2, *[max(order, 2)] * 2)


def _rough(
    grid: Grid, spec: MeshSpec, cells: np.ndarray, levels: Sequence[float], owners_at: Owners
) -> np.ndarray:
    """Which cells hold a corner or a change of condition. Flux data jumps there, across slabs."""
    dim, region = grid.dim, spec.region
    vertices, numbers = np.unique(grid.cells[cells], return_inverse=True)
    numbers = numbers.reshape(len(cells), dim + 1)
    points = grid.vertices[vertices]
    table, owners = region.face_table(points), owners_at(points)
    normals, second = table[:, 1 : 1 + dim][numbers], table[:, 1 + 3 * dim][numbers]
    turns = dot(normals, normals[:, :1]).min(axis=1) < _SMOOTH
    meets = (second.max(axis=1) > levels[0]) & (len(levels) > 2)  # two offset bands: a product
    changes = (owners[numbers] != owners[numbers[:, :1]]).any(axis=(1, 2))
    r, slack = table[numbers, 0], spec.finest / 4
    in_band = (r.max(axis=1) > levels[0] - slack) & (r.min(axis=1) < levels[-1] + 2 * slack)
    return (turns | meets | changes) & in_band


def _subdivided(space: FunctionSpace) -> Rule:
    """The space's rule on each of many equal parts of the reference simplex."""
    dim, base = space.dim, space.rule
    parts = equal_parts(dim, 48 // (space.order + 1) if dim == 2 else max(5 - space.order, 3))
    local = barycentric(base.points) @ parts[..., 1:]
    return Rule(local.reshape(-1, dim), np.tile(base.weights / len(parts), len(parts)))


def _slab_rule(r: np.ndarray, order: np.ndarray, ends: np.ndarray, gauss: tuple[int, ...]) -> Rule:
    """A Gauss rule on each slab, which is the multilinear image of a cube.

    `r` has each cell's vertex values, sorted by `order`, and `ends` (cells × slabs × 2) the levels.
    """
    count, dim = len(r), r.shape[1] - 1
    stage = (ends.mean(axis=2)[:, :, None] > r[:, None, 1:-1]).sum(axis=2)
    a, b = np.moveaxis(_CROSSED[dim][stage][:, :, None], -1, 0)
    each = np.arange(count)[:, None, None, None]
    fraction = ((ends[..., None] - r[each, a]) / (r[each, b] - r[each, a]))[..., None]
    vertices = np.eye(dim + 1)[:, 1:][order]
    hull = (1 - fraction) * vertices[each, a] + fraction * vertices[each, b]
    hull = np.moveaxis(hull.reshape(-1, 2**dim, dim), 2, 0)
    shapes, slopes, weights = _cube_rule(gauss)
    J = [hull @ slope for slope in slopes]
    if dim == 2:
        volume = J[0][0] * J[1][1] - J[0][1] * J[1][0]
    else:
        volume = sum(
            J[0][i] * (J[1][i - 2] * J[2][i - 1] - J[1][i - 1] * J[2][i - 2]) for i in range(3)
        )
    points = np.moveaxis((hull @ shapes).reshape(dim, count, -1), 0, 2)
    return Rule(points, (np.abs(volume) * weights).reshape(count, -1))


def _cube_rule(counts: tuple[int, ...]) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
    """At a cube's Gauss points: the corners' shape functions, their derivatives, the weights."""
    lines = [np.polynomial.legendre.leggauss(count) for count in counts]
    index = grid_points(np.array(counts)).T
    points = np.column_stack([(x[i] + 1) / 2 for (x, _), i in zip(lines, index, strict=True)])
    weights = np.prod([w[i] / 2 for (_, w), i in zip(lines, index, strict=True)], axis=0)
    ends = corners(len(counts))[:, None]
    factors = np.where(ends, points, 1 - points)
    slopes = [
        np.delete(factors, k, axis=2).prod(axis=2) * (2 * ends[..., k] - 1)
        for k in range(len(counts))
    ]
    return factors.prod(axis=2), slopes, weights
