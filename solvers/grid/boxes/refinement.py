"""The boxes that must be halved with a marked one, for finer splines to fit there."""

from __future__ import annotations

import numpy as np

from ....geometry.lattice import corners, grid_points
from ..marks import Marks
from .octree import keys_of
from .space import SplineSpace


def with_halved(marks: Marks, space: SplineSpace, cells: np.ndarray, gains: np.ndarray) -> Marks:
    """These marks with a block of boxes around each of the cells, as wide as a finer spline.

    Of the blocks that hold a cell, it takes that with the most `gains`, which are from 0 to 1 for
    each cell. A box that is halved already, or is outside the shape, costs nothing and counts as 1.
    """
    grid, tree, width = space.grid, space.grid.tree, space.order // 2 + 1
    order, of_pieces = tree.keys.argsort(), np.ones(len(tree.keys))
    of_pieces[tree.is_leaf] = gains
    boxes, block = grid.boxes[cells], grid_points(np.full(space.dim, width))
    near = boxes.places[:, None] + grid_points(np.full(space.dim, 2 * width - 1)) - (width - 1)
    keys = keys_of(boxes.materials[:, None], boxes.levels[:, None], near)
    found = order[tree.keys[order].searchsorted(keys).clip(max=len(order) - 1)]
    worth = np.where(tree.keys[found] == keys, of_pieces[found], 1.0)
    blocks = (block[:, None] + block) @ (2 * width - 1) ** np.arange(space.dim)[::-1]
    best = blocks[worth[:, blocks].sum(axis=2).round(9).argmax(axis=1)]
    places, levels = np.take_along_axis(near, best[..., None], axis=1), boxes.levels[:, None, None]
    places = places.clip(0, (marks.lattice.counts << levels) - 1)
    return balanced(marks.plus(boxes.levels.repeat(len(block)), places.reshape(-1, space.dim)))


def balanced(marks: Marks) -> Marks:
    """These marks, with those that keep the levels of boxes that touch within one of each other."""
    dim = len(marks.lattice.counts)
    for level in reversed(range(1, len(marks.halved))):
        near = (marks.places(level)[:, None] + 2 * corners(dim) - 1).reshape(-1, dim)
        marks = marks.plus(level - 1, near.clip(0, (marks.lattice.counts << level) - 1) // 2)
    return marks
