"""A box that repeats: the nodes that are one, and the cells that must be bisected for that."""

from __future__ import annotations

import numpy as np

from ...errors import InputError, show
from ...geometry.arrays import linked, search_tree
from ...geometry.cutting.simplices import edges_of
from ...geometry.lattice import Lattice, grid_points
from .plan import Plan
from .ranks import Images, Ranks

_MISFIT = 2e-3  # the share of two opposite walls that may differ, by rounding at the rims


def check_walls(plan: Plan) -> None:
    """Refuse a shape that does not go on from one wall through the opposite one."""
    survey = plan.region.survey
    for axis in survey.periodic:
        assert survey.box is not None
        (lower, upper), counts = survey.box, np.full(survey.dim, {2: 4000, 3: 150}[survey.dim])
        counts[axis], inside = 1, []
        points = lower + (grid_points(counts) + 0.382) / counts * (upper - lower)
        for end, inward in ((lower, 1e-6), (upper, -1e-6)):
            points[:, axis] = end[axis] + inward * plan.finest
            inside.append(survey.distance.level(points)[0] < 0)
        name = f"the box repeats along {'xyz'[axis]}"
        if (differs := inside[0] != inside[1]).mean() > _MISFIT:
            raise InputError(
                f"{name}, but the shape differs on those two walls, as at "
                f"{show(points[differs][differs.sum() // 2])}; repeat what crosses a wall"
            )
        if not inside[0].any():
            raise InputError(f"{name}, but the shape does not reach those walls; shrink the box")


def images_of(plan: Plan, nodes: np.ndarray, layers: np.ndarray, ranks: Ranks) -> Images | None:
    """Of these nodes, each in its material. Collective."""
    if not (axes := list(plan.region.survey.periodic)):
        return None
    lattice, near = plan.lattice, 1e-3 * 0.5**plan.halvings / plan.order
    places = (nodes - lattice.lower) / lattice.spacing
    is_last = np.abs(places[:, axes] - lattice.counts[axes]) < near
    places[:, axes] = np.where(is_last, 0.0, places[:, axes])
    own = np.flatnonzero((np.abs(places[:, axes]) < near).any(axis=1))
    parts = ranks.gather(np.column_stack([places, layers])[own])
    points, start = np.vstack(parts), sum(map(len, parts[: ranks.rank]))
    kinds = linked(search_tree(points).query_pairs(near, output_type="ndarray"), len(points))
    return Images(own, kinds[start : start + len(own)], int(kinds.max(initial=-1)) + 1)


def unmatched(corners: np.ndarray, lattice: Lattice, axes: list[int], ranks: Ranks) -> np.ndarray:
    """The cells, in the lattice's coordinates, with an edge that the opposite wall has bisected."""
    first, second = edges_of(corners.shape[2])
    middles, found = (corners[:, first] + corners[:, second]) / 2, np.zeros(len(corners), bool)
    for axis in axes:
        on_wall = lambda points, a=axis: np.isin(points[..., a], (0, lattice.counts[a]))
        images = np.vstack(ranks.gather(np.unique(corners[on_wall(corners)], axis=0)))
        images[:, axis] = lattice.counts[axis] - images[:, axis]
        cell, edge = np.nonzero(on_wall(middles))
        found[cell[search_tree(images).query(middles[cell, edge])[0] < 1e-9]] = True
    return found
