"""A Solution as data in another problem's terms."""

from __future__ import annotations

import functools

import numpy as np

from ...errors import InputError, OutOfReach, show
from ...symbolic import Expr, Field
from ...symbolic.fields import Limited, Table
from ..grid import EmbeddedDiscretisation
from .recovery import recovery_of

OVERHANG = 2.0
"""It may be read this many cells outside its shape, since its user samples its own band."""


class AsData:
    """Nodal values on a whole grid, with two derivatives."""

    def __init__(self, embedding: EmbeddedDiscretisation, values: np.ndarray) -> None:
        # Another grid is split differently, so each rank gets it all.
        self._space, self._values = embedding.space.gathered(values)
        self._embedding, self._own = embedding, values
        if self._space is not embedding.space:  # later, not every rank may ask
            self._gradients = embedding.space.gathered(self._recovered())[1]

    def field(self, x: Expr, order: int) -> Field:
        """U, DU or the second derivatives at `x`."""
        m, dim = self._values.shape[1], self._space.dim
        table: Table = Limited(self._table if order < 2 else self._second, self._way_in)
        slope = functools.partial(self.field, order=order + 1)
        if order > 2:
            table, slope = _too_high, None  # type: ignore[assignment]
        shape = (m, *[dim] * order)
        return Field(table, x, shape, m * (order == 1), slope=slope, estimate=order > 1)

    def _is_far(self, points: np.ndarray) -> np.ndarray:
        spec = self._embedding.spec
        return spec.region.beyond(points) > OVERHANG * spec.h

    def _way_in(self, points: np.ndarray) -> np.ndarray:
        steps, finite = np.zeros(points.shape), np.flatnonzero(np.isfinite(points).all(axis=1))
        far = finite[self._is_far(points[finite])]
        region = self._embedding.spec.region
        nearest = region.pulled_in(points[far], 0.0).clip(*region.bounds)
        nearest[self._is_far(nearest)] = self._near_point
        steps[far] = nearest - points[far]
        return steps

    @functools.cached_property
    def _near_point(self) -> np.ndarray:
        """Any at which the solution can be read."""
        nodes = self._space.nodes[:: len(self._space.nodes) // 1000 + 1]
        return nodes[self._embedding.spec.region.beyond(nodes).argmin()]

    def _read(self, values: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not np.isfinite(points).all():
            raise OutOfReach("a solution is read at a point that is NaN; check the point's formula")
        if (far := self._is_far(points)).any():
            raise OutOfReach(
                f"a solution is used as a coefficient at {show(points[far][0])}, outside its "
                "own shape; solve it on a shape that covers this one"
            )
        return self._space.at_points(values, points)

    def _table(self, points: np.ndarray) -> np.ndarray:
        U, DU = self._read(self._values, points)
        return np.column_stack([U, DU.reshape(len(U), U.shape[1] * self._space.dim)])

    def _recovered(self) -> np.ndarray:
        return recovery_of(self._embedding, self._own).at_nodes.reshape(len(self._own), -1)

    @functools.cached_property
    def _gradients(self) -> np.ndarray:
        return self._recovered()

    def _second(self, points: np.ndarray) -> np.ndarray:
        """The cells' own are zero or rough, so these are of the recovered gradient."""
        m, dim = self._values.shape[1], self._space.dim
        second = self._read(self._gradients, points)[1].reshape(len(points), m, dim, dim)
        return (second + second.swapaxes(2, 3)).reshape(len(points), m * dim * dim) / 2


def _too_high(points: np.ndarray) -> np.ndarray:
    raise InputError(
        "a term takes the third derivative of a solution, which has only two; "
        "solve for its Laplacian as a further component"
    )
