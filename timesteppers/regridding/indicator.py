"""The refinement indicator of a run in time: how often each cell should have been halved."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable

import numpy as np
from scipy import sparse
from ufl import classes

from ...errors import SolveError, show
from ...geometry.lattice import grid_points
from ...solvers.algebra.components import ConnectedComponents
from ...solvers.forms.density import Density
from ...solvers.grid import in_batches, lagrange
from ...symbolic import Expr, Term, indicator

SHARE = 0.25
"""A cell may have this share of the largest error that the finest cells would have."""

TOLERANCE = (5e-5, 2e-3)
"""The least and the most error that a cell may have, in units of a component's range."""

ACROSS = {2: 12, 3: 4}
"""The most samples of a user's indicator along a cell's edge."""

_FLAT = 1e-3  # a range counts as this share of a component's size at least
_TINY = 1e-10  # a component under this share of the largest is rounding, if it is rough all over


def density_of(given: Callable[..., Expr]) -> Callable[..., Expr]:
    """A user's indicator, which may be a condition, as a function of t, x, U and DU."""

    @functools.wraps(given)
    def as_number(*arguments: Expr, **named: Expr) -> Expr:
        value = given(*arguments, **named)
        return indicator(value) if isinstance(value, classes.Condition) else value

    if "t" in inspect.signature(given).parameters:
        return Term("the indicator", as_number, ("t", "x", "U", "DU"))
    term = Term("the indicator", as_number, ("x", "U", "DU"))
    return lambda t, x, U, DU: term(x, U, DU)


class RefinementIndicator:
    """Interpolation errors from gradient recovery (Zienkiewicz and Zhu, 1987). Collective.

    The state has the nodal `values`, on cells that have been halved `depths` times.
    Errors are in units of each component's range, or of `least` if that is larger. Rows with no
    mass have no say: they follow the others, and are rough where cells change size.
    """

    def __init__(
        self, bodies: ConnectedComponents, values: np.ndarray, depths: np.ndarray, least: np.ndarray
    ) -> None:
        self._bodies, self._values, self.depths = bodies, values, depths
        self._space = space = bodies.space
        self.ranks = space.ranks
        inside = bodies.readings @ values
        high, low = (
            k * space.ranks.max((k * inside).max(axis=0, initial=-np.inf)) for k in (1, -1)
        )
        sizes = np.maximum(np.abs(high), np.abs(low))
        ranges = np.maximum(high - low, _FLAT * sizes)
        self._is_tiny = sizes < _TINY * sizes.max()
        self.ranges = ranges = np.maximum(ranges, least)
        self._units = np.where((bodies.mass > 0) & (ranges > 1e-290), ranges, np.inf)

    @functools.cached_property
    def _slopes(self) -> np.ndarray:
        """The gradient in each cell at each vertex, per edge of a cube of the lattice."""
        space = self._space
        local = lagrange(space.dim, 1).nodes
        DU = space.in_cells(self._values / self._units, np.arange(len(space.cells)), local)[1]
        return DU * self._bodies.embedding.spec.lattice.spacing

    @functools.cached_property
    def errors(self) -> np.ndarray:
        """For each cell and component, about the error of interpolation, from kinks in U."""
        space, embedding, slopes = self._space, self._bodies.embedding, self._slopes
        corners, counts = space.cells[:, : space.dim + 1], embedding.shares * embedding.is_inner
        means = self._means(corners, slopes.reshape(*corners.shape, -1), counts)
        kinks = slopes - means[corners].reshape(slopes.shape)
        size = np.sqrt(np.einsum("cvia,cvia->ci", kinks, kinks) / corners.shape[1])
        errors = size * (counts**0.5 * 0.5**self.depths / (4 * space.order))[:, None]
        if self._is_tiny.any():  # it may have other units, or be the others' rounding
            volumes = np.abs(space.grid.determinant)
            rough = self.ranks.sum(volumes @ (errors > TOLERANCE[0]))
            errors[:, self._is_tiny & (rough > self.ranks.sum(volumes.sum()) / 2)] = 0.0
        return errors

    def _means(self, nodes: np.ndarray, rows: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """At each node, the mean of the rows that its cells have there."""
        space, weights = self._space, counts.repeat(nodes.shape[1])
        entries = weights, nodes.ravel(), np.arange(nodes.size + 1)
        add = sparse.csc_array(entries, (len(space.nodes), nodes.size))
        sums = np.column_stack([add @ np.ones(nodes.size), add @ rows.reshape(nodes.size, -1)])
        sums = space.sharing.whole(sums)
        return sums[:, 1:] / sums[:, :1].clip(min=1e-300)

    def at_nodes(self) -> np.ndarray:
        """The `errors` at the nodes, in the components' own units."""
        nodes, errors = self._space.cells, self.errors * np.nan_to_num(self._units, posinf=0)
        return self._means(nodes, errors[:, None].repeat(nodes.shape[1], 1), np.ones(len(nodes)))

    def wanted_depths(self, levels: int) -> np.ndarray:
        """The depths at which no cell would be much worse than the worst of the finest."""
        errors, rate = self.errors.max(axis=1), self._space.order + 1
        finest = errors * 0.5 ** (rate * (levels - self.depths))
        tolerance = np.clip(SHARE * self._space.ranks.max(finest.max()), *TOLERANCE)
        return self.depths + np.log2(errors.clip(min=1e-300) / tolerance) / rate

    def largest_of(self, density: Callable[..., Expr], levels: int) -> np.ndarray:
        """For each cell, the largest size of a density. Large cells take more samples."""
        space, largest = self._space, np.zeros(len(self.depths))
        program, most = self._bodies.measure.compiled(density, space.m), ACROSS[space.dim]
        counts = np.minimum(2 ** (levels - self.depths.astype(int)).clip(min=1), most)
        with self.ranks.together():
            for count in np.unique(counts):
                steps = grid_points(np.full(space.dim, count + 1))
                local = steps[steps.sum(axis=1) <= count] / count
                chosen = np.flatnonzero((counts == count) & self._bodies.embedding.is_inner)
                for cells in in_batches(chosen, len(local)):
                    largest[cells] = self._largest(program, cells, local)
        return largest

    def _largest(self, program: Density, cells: np.ndarray, local: np.ndarray) -> np.ndarray:
        embedding, state = self._bodies.embedding, self._space.state(self._values, cells, local)
        x, U, DU = (a.reshape(-1, *a.shape[2:]) for a in state)
        sizes = np.abs(program(x, U, DU)).reshape(len(x), -1).max(axis=1)
        is_cut = np.repeat(embedding.shares[cells] < 1, len(local))
        doubtful = np.flatnonzero(is_cut | ~np.isfinite(sizes))
        sizes[doubtful[embedding.spec.region.distance(x[doubtful]) >= 0]] = 0.0
        if (broken := ~np.isfinite(sizes)).any():
            raise SolveError(f"the indicator is NaN or infinite at {show(x[broken][0])}")
        return sizes.reshape(len(cells), -1).max(axis=1)

    def travel(self, before: np.ndarray) -> float:
        """How many edges of the lattice the rough parts of U have moved since `before`."""
        space, weights = self._space, self.errors**2
        step = self._values - before.reshape(self._values.shape)
        change = np.abs(step / self._units)[space.cells].mean(axis=1)
        slopes = np.linalg.norm(self._slopes, axis=3).mean(axis=1)
        moved, steep = space.ranks.sum(np.array([(weights * a).sum() for a in (change, slopes)]))
        return float(moved / steep) if steep else 0.0
