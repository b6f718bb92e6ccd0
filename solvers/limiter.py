"""`PositivityLimiter`: keeps a gas's density and pressure positive at every point, and conserves.

In Bernstein's basis, U is a convex combination of its coefficients, and each has a positive mass.
The states with a positive density and pressure are a convex set. So it is enough that the
coefficients are such states, and mixing those of a cell takes none out of the set.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse, special

from ..symbolic import vector
from .grid import barycentric
from .setup import Setup

_FLOOR = 0.7  # of a soft minimum of the cells' means around it, which a coefficient must keep
_MIXED = 0.8  # the share by which a pass takes a cell's coefficients to their mean
_MOST_PASSES = 60


class PositivityLimiter:
    """For one grid, on which the nodes have these `weights` in a total. It is collective."""

    def __init__(self, setup: Setup, weights: np.ndarray, is_inner: np.ndarray) -> None:
        self._space = space = setup.measure.space
        self._equation, self._is_inner = setup.snapshot.equation, is_inner
        powers, points = space.lagrange.multi_indices, barycentric(space.lagrange.nodes)
        shapes = (points[:, None] ** powers / special.factorial(powers)).prod(axis=2)
        shapes /= shapes.sum(axis=1, keepdims=True)
        self._to_nodes, self._from_nodes = map(self._global, (shapes, np.linalg.inv(shapes)))
        own = space.has_cell / space.sharing.whole(1.0 * space.has_cell)
        masses = space.sharing.whole(self._to_nodes.T @ (own * weights))
        self._masses = masses.clip(min=1e-14 * space.ranks.max(masses.max(initial=0)))
        self._counts = space.summed_at_nodes(np.ones(len(space.cells)))
        shares = (self._masses / self._counts)[space.cells]
        self._shares = shares / shares.sum(axis=1, keepdims=True)
        quantities = lambda x, U, DU: vector([term(x, U) for _, term in self._equation.positive])
        self._program = setup.measure.compiled(quantities, space.m)
        self._spacing = setup.spec.h / 2**setup.spec.halvings / space.order

    def _global(self, local: np.ndarray) -> sparse.csr_array:
        """The matrix between all nodes, from that between the nodes of one cell."""
        cells, count = self._space.cells, len(self._space.nodes)
        rows, first = np.unique(cells, return_index=True)
        cell, place = np.divmod(first, len(local))
        indices = rows.repeat(len(local)), cells[cell].ravel()
        matrix = sparse.csr_array((local[place].round(14).ravel(), indices), (count, count))
        matrix.eliminate_zeros()
        return matrix

    def _quantities(self, x: np.ndarray, states: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            slopes = np.broadcast_to(0.0, (*states.shape, self._space.dim))
            return np.nan_to_num(self._program(x, states, slopes))

    def _is_low(self, coefficients: np.ndarray, means: np.ndarray) -> np.ndarray:
        """For each cell, whether a coefficient has far less of a quantity than the means nearby."""
        space, corners = self._space, self._space.cells[:, : self._space.dim + 1]
        lowest = self._quantities(space.nodes, coefficients)[space.cells].min(axis=1)
        is_low = (lowest <= 0).any(axis=1)
        usual = self._quantities(space.nodes[corners[:, 0]], means)
        for low, mean in zip(lowest.T, usual.T, strict=True):
            size = float(space.ranks.max(mean.max(initial=1e-290)))
            sums = space.summed_at_nodes((mean / size).clip(min=1e-30) ** -4, corners)
            is_low |= low < _FLOOR * size * sums[corners].max(axis=1) ** -0.25
        return is_low & self._is_inner

    def _along_line(self, coefficients: np.ndarray) -> np.ndarray:
        """On the strip that stands for a line, their means across it."""
        space, x = self._space, self._space.nodes[:, 0]
        places = ((x + space.ranks.max(-x.min(initial=np.inf))) / self._spacing * 8).round()
        known = np.unique(np.concatenate(space.ranks.gather(places)))
        table = np.column_stack([coefficients, np.ones(len(x))])
        sums = np.zeros((len(known), space.m + 1))
        weights = self._masses * space.sharing.share
        np.add.at(sums, rows := known.searchsorted(places), weights[:, None] * table)
        sums = space.ranks.sum(sums)[rows]
        return sums[:, :-1] / sums[:, -1:]

    def __call__(self, U: np.ndarray) -> np.ndarray:
        """U, mixed within the cells in which it would dip. If there are none, it is U itself."""
        space, has_changed = self._space, False
        first = coefficients = space.agreed(self._from_nodes @ U.reshape(-1, space.m))
        for _ in range(_MOST_PASSES):
            local = coefficients[space.cells]
            means = np.einsum("ck,cki->ci", self._shares, local)
            if not space.ranks.any(is_low := self._is_low(coefficients, means)):
                break
            changes, has_changed = np.zeros_like(first), True
            np.add.at(changes, space.cells[is_low], means[is_low, None] - local[is_low])
            changes = space.sharing.whole(changes) / self._counts[:, None]
            coefficients = coefficients + _MIXED * changes
            if self._equation.strip_width:
                coefficients = self._along_line(coefficients)
        if not has_changed:
            return U
        return U + space.agreed(self._to_nodes @ (coefficients - first)).ravel()
