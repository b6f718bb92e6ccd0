"""A coarse level across ranks. Without one, an error spreads by one rank an iteration."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ....geometry.lattice import Lattice, corners
from ...grid import Overlay, Space
from ..engine import Solve

MOST_UNKNOWNS = {2: 20_000, 3: 3_000}
"""Of the coarse level, which every rank factorises whole."""

_FINE_NODES = 36  # for each coarse one, at least
_SHIFT = 1e-8  # hats that barely reach the shape may depend on each other


def coarse_correction(
    overlay: Overlay, matrix: Any, modes: np.ndarray, shares: np.ndarray
) -> Solve:
    """From a residual to the error's part in the span of a lattice's hats. Collective."""
    space, ranks, m = overlay.space, overlay.space.ranks, overlay.space.m
    count = min(space.sharing.count() / _FINE_NODES, MOST_UNKNOWNS[space.dim] / m)
    edge = (overlay.plan.region.survey.measure / count) ** (1 / space.dim)
    hats = _hats(space, overlay.plan.lattice, edge, list(overlay.plan.region.survey.periodic))
    constants = sparse.diags_array(modes[:, :m].sum(axis=1))
    up = sparse.csr_array(constants @ sparse.kron(hats, sparse.eye_array(m)))
    coarse: Any = sum(ranks.gather(up.T @ (matrix @ up)))
    diagonal = np.abs(coarse.diagonal())
    coarse += sparse.diags_array(np.where(diagonal > 0, _SHIFT * diagonal, 1.0))
    factors = splu(sparse.csc_array(coarse), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
    down = sparse.csr_array(up.T @ sparse.diags_array(shares))
    return lambda residual: up @ factors.solve(ranks.sum(down @ residual))


def _hats(space: Space, lattice: Lattice, edge: float, periodic: list[int]) -> Any:
    """At this rank's nodes, the multilinear hats that any rank needs: nodes × hats."""
    ends = corners(space.dim)
    counts = (lattice.upper - lattice.lower) / edge
    counts[periodic] = np.ceil(counts[periodic])
    shape = counts.astype(int) + 3
    shape[periodic] = counts[periodic]  # so that a hat comes in again through the opposite wall
    # The shift keeps them off the fine lattice's planes.
    position = (space.nodes - lattice.lower) / (lattice.upper - lattice.lower) * counts + 0.382
    cubes, within = position.astype(int), position % 1
    values = np.column_stack([np.where(end, within, 1 - within).prod(axis=1) for end in ends])
    keys = np.column_stack([np.ravel_multi_index((cubes + end).T, shape, "wrap") for end in ends])
    used = np.unique(np.concatenate(space.ranks.gather(np.unique(keys))))
    starts = np.arange(0, keys.size + 1, len(ends))
    entries = values.ravel(), used.searchsorted(keys.ravel()), starts
    return sparse.csr_array(entries, (len(keys), len(used)))
