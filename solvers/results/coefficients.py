"""A Solution as a coefficient in another problem's terms."""

from __future__ import annotations

import functools

import numpy as np
import ufl

from ...errors import InputError, OutOfReach, show
from ...symbolic import REGION, Expr, Field, Pointwise
from ...symbolic.fields import Limited
from ..forms.form import WeakForm
from ..forms.measure import Measure
from .recovery import recovery_of

OVERHANG = 2.0
"""A solution may be read this many cells outside its shape, where another problem has its band."""

_NEAR = 0.02  # of a cell: another grid's curved facets miss the boundary by less


class AsCoefficient:
    """U and two of its derivatives as `Field`s, which every rank can read anywhere in Ω."""

    def __init__(self, measure: Measure, values: np.ndarray) -> None:
        embedding, values = measure.embedding, measure.presence.extended(values)
        self._embedding, self._values_on_rank = embedding, values
        # Another grid is split differently, so each rank gets all of this one.
        self._space, self._values = embedding.space.gathered(values)
        if self._space is not embedding.space:  # later, not every rank may ask
            self._gradients = embedding.space.gathered(self._gradients)[1]

    def at(self, x: Expr, order: int) -> Expr:
        """U (order 0) or DU (order 1) at a user's UFL point."""
        if x.ufl_shape != (dim := self._space.dim,):
            raise InputError(
                f"this solution is {dim}D, but is read at a point of shape {x.ufl_shape}"
            )
        return ufl.variable(self._field(x, order))  # UFL takes a bare Field's derivative for zero

    def _field(self, x: Expr, order: int) -> Field:
        m, dim = self._space.m, self._space.dim
        table = Limited(self._state if order < 2 else self._hessians, self._steps_into_reach)
        shape, slope = (m, *[dim] * order), functools.partial(self._field, order=order + 1)
        if order > 2:
            return Field(_too_high, x, shape, 0, estimate=True)
        return Field(table, x, shape, m * (order == 1), slope=slope, estimate=order > 1)

    def _is_far(self, points: np.ndarray) -> np.ndarray:
        spec = self._embedding.spec
        return spec.region.beyond(points) > OVERHANG * spec.h

    def _steps_into_reach(self, points: np.ndarray) -> np.ndarray:
        """For each point, the step to one at which the solution can be read."""
        steps, finite = np.zeros(points.shape), np.flatnonzero(np.isfinite(points).all(axis=1))
        far = finite[self._is_far(points[finite])]
        region = self._embedding.spec.region
        nearest = region.pulled_in(points[far], 0.0).clip(*region.bounds)
        nearest[self._is_far(nearest)] = self._inner_point
        steps[far] = nearest - points[far]
        return steps

    @functools.cached_property
    def _inner_point(self) -> np.ndarray:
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

    def _state(self, points: np.ndarray) -> np.ndarray:
        U, DU = self._read(self._values, points)
        return np.column_stack([U, DU.reshape(len(U), U.shape[1] * self._space.dim)])

    @functools.cached_property
    def _gradients(self) -> np.ndarray:
        return recovery_of(self._embedding, self._values_on_rank).at_nodes

    def _hessians(self, points: np.ndarray) -> np.ndarray:
        """The cells' own are zero or rough, so these are derivatives of the recovered gradient."""
        m, dim = self._space.m, self._space.dim
        second = self._read(self._gradients, points)[1].reshape(len(points), m, dim, dim)
        return (second + second.swapaxes(2, 3)).reshape(len(points), m * dim * dim) / 2


def _too_high(points: np.ndarray) -> np.ndarray:
    raise InputError(
        "a term takes the third derivative of a solution, which has only two; "
        "solve for its Laplacian as a further component"
    )


class FlowCoefficient(AsCoefficient):
    """A flow as the velocity in another problem's terms. It is the `Flow` of its Fields."""

    def __init__(self, measure: Measure, values: np.ndarray, form: WeakForm, time: float) -> None:
        super().__init__(measure, values)
        self._form, self._time, self.is_axisymmetric = form, time, form.is_axisymmetric

    def _field(self, x: Expr, order: int) -> Field:
        field = super()._field(x, order)
        field.flow = self
        return field

    def miss(self, points: np.ndarray) -> np.ndarray:
        """U less its weakly imposed Dirichlet value on the boundary, and zero elsewhere."""
        form, spec = self._form, self._embedding.spec
        region, misses = spec.region, np.zeros((len(points), form.m))
        near = np.flatnonzero(np.abs(beyond := region.beyond(points)) < _NEAR * spec.h)
        if not len(near):
            return misses
        x, (normal, jump, symbols) = points[near], self._programs
        normals, walls = normal({form.x: x, REGION: region}, len(x))[0], np.zeros(len(x), dtype=int)
        if region.box is not None:
            gaps = np.abs(x[:, :, None] - np.transpose(region.box)).reshape(len(x), -1)
            is_on_wall = gaps.min(axis=1) <= np.abs(beyond[near]) + 1e-9 * spec.h
            walls = is_on_wall * (1 + gaps.argmin(axis=1))
            outward = np.kron(np.eye(form.dim), [[-1.0], [1.0]])
            normals = np.where(is_on_wall[:, None], outward[walls - 1], normals)
        on_shape = (walls == 0) | (np.abs(region.summary.distance(x)[0]) < 1e-9 * spec.h)
        given = x, self._space.at_points(self._values, x)[0], normals, 1.0 * walls, 1.0 * on_shape
        is_real = ~np.isin(walls, list(form.model.BT.equation.inner_walls))
        state = dict(zip(symbols, given, strict=True)) | {REGION: region}
        misses[near[is_real]] = jump(state, len(x))[0][is_real]
        return misses

    @functools.cached_property
    def _programs(self) -> tuple[Pointwise, Pointwise, list[Expr]]:
        """The programs for the shape's normal and for the miss, and the latter's symbols."""
        form, BT = self._form, self._form.model.BT
        patch, limit = BT.exactly(form.x, form.m), BT.domain.limit(form.x)
        symbols = [form.x, form.U, patch.face.n, limit.wall, limit.is_own]
        jump = patch.jump(self._time, form.U)
        return Pointwise([patch.face.n], [form.x]), Pointwise([jump], symbols), symbols
