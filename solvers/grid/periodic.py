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
    """Of these nodes, each in its material. Collective.

    A material's nodes are one with those of the material that it meets through the wall.
    """
    if not (axes := list(plan.region.survey.periodic)):
        return None
    lattice, near = plan.lattice, 1e-3 * 0.5**plan.halvings / plan.order
    places = (nodes - lattice.lower) / lattice.spacing
    gaps = np.minimum(places, lattice.counts - places)[:, axes]
    own = np.flatnonzero((np.abs(gaps) < near).any(axis=1))
    parts = ranks.gather(np.column_stack([places, layers])[own])
    rows, start = np.vstack(parts), sum(map(len, parts[: ranks.rank]))
    tree = search_tree(rows)
    links = [tree.query_pairs(near, output_type="ndarray")]
    for axis in axes:
        meetings = plan.materials.through_wall(axis) if plan.materials else {(0, 0): None}
        for (first, second), points in meetings.items():
            low = np.flatnonzero((np.abs(rows[:, axis]) < near) & (rows[:, -1] == first))
            if points is not None:
                spots = search_tree((points - lattice.lower) / lattice.spacing)
                low = low[spots.query(rows[low, :-1], p=np.inf)[0] < 2]
            opposite = rows[low]
            opposite[:, [axis, -1]] = lattice.counts[axis], second
            misses, high = tree.query(opposite)
            links.append(np.column_stack([low, high])[misses < near])
    kinds = linked(np.vstack(links), len(rows))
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
