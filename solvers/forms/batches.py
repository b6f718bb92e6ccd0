"""A weak form at the quadrature points of a batch of cells: what an engine integrates."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from ...errors import OutOfReach, SolveError
from ...geometry.arrays import sparse_rows
from ...symbolic import REGION, Expr, Pointwise
from ...symbolic.past import is_past
from ...symbolic.programs import Monomial, Partial, crosses_pole, polynomials
from ..grid import EmbeddedDiscretisation, Quadrature, barycentric, lagrange
from .history import History, Recall
from .integrand import Integrand

_MOST_ARRAYS = 60  # that a batch keeps between calls, each with a value a quadrature point


class NotFinite(SolveError):
    """The form is NaN or infinite in some state. `explain()` finds the user's term."""

    def __init__(self, explain: Callable[[], SolveError]) -> None:
        super().__init__("the equation is NaN or infinite")
        self.explain = explain


@dataclass(frozen=True)
class Coefficients:
    """With D₀ = 1 and Dₐ the derivative along axis a − 1, and values that broadcast to cells × q:

    the residual is Σ c Dₐvᵢ over `residual[i]`, which lists (a, c), and
    the Jacobian is Σ c D_b uⱼ Dₐvᵢ over `tangent[i, j]`, which lists (a, b, c).
    On an interface, the components from m on are those of the quadrature's neighbours.
    """

    quadrature: Quadrature
    residual: dict[int, list[tuple[int, Any]]]
    tangent: dict[tuple[int, int], list[tuple[int, int, Any]]]
    memo: dict[Any, Any]
    """Where an engine may keep what the next call on this batch needs again."""
    constant: Collection[int]
    """The ids of the values that the next call gives again."""


@dataclass(frozen=True)
class Moment:
    """The time `t`, within a step that began at `t0` with the nodal values `U0`."""

    t: float = 0.0
    t0: float = 0.0
    U0: np.ndarray | None = None
    inertia: tuple[float, ...] = ()
    """For each component, its mass over the length of the stage, where a constraint needs that."""
    Z: np.ndarray | None = None
    """The nodal values of the `ShockData`. None stands for zero."""
    past: History = field(default_factory=History)
    """A solid's earlier load steps."""


Summand = tuple[int, int, Monomial, Any]
"""(i, a, monomial, c) stands for the term c · monomial · Dₐvᵢ of a residual."""


class Batch:
    """An integrand on a quadrature. `data` has the values of the Fields that it is given."""

    def __init__(
        self,
        integrand: Integrand,
        embedding: EmbeddedDiscretisation,
        quadrature: Quadrature,
        data: dict[Expr, np.ndarray] | None = None,
    ) -> None:
        form, grid = integrand.form, embedding.grid
        self.integrand, self._embedding, self._space = integrand, embedding, embedding.space
        self.quadrature = quadrature.revolved(grid) if form.is_axisymmetric else quadrature
        self._cells, self._points = quadrature.cells, quadrature.points
        self._sides = [side for side in (self._cells, quadrature.neighbours) if side is not None]
        if self._sides[1:] and (grid.corners(self._cells) != grid.corners(self._sides[1])).any():
            raise ValueError("a batch couples copies of one cell, not cells that are adjacent")
        normals = np.zeros((1, grid.dim)) if quadrature.normals is None else quadrature.normals
        self.data = {form.n: normals.T[..., None]} | (data or {})
        self._kept: dict[Expr, np.ndarray] | None = None
        self._programs: dict[bool, Pointwise | Partial] = {}
        self._memo: dict[Any, Any] = {}
        self._start: tuple[np.ndarray | None, dict[Expr, Any]] = None, {}
        self._laplacian: tuple[np.ndarray | None, np.ndarray | None] = None, None
        self._shock_data: tuple[np.ndarray | None, np.ndarray] = None, np.zeros((len(form.Z), 1, 1))

    def _program(self, tangent: bool) -> Pointwise | Partial:
        """The integrand's program, specialised to this batch's geometry from the second call on.

        A run in time specialises it from the first, so that a resumed run repeats every digit.
        """
        whole = self.integrand.tangent if tangent else self.integrand.residual
        if self._kept is None and self.integrand.form.timed:
            self._kept = self.geometry()
        if self._kept is None:
            return whole
        if tangent not in self._programs:
            partial = Partial(whole, self._kept)
            self._programs[tangent] = partial if partial.arrays <= _MOST_ARRAYS else whole
        return self._programs[tangent]

    def coefficients(self, values: np.ndarray, tangent: bool, moment: Moment) -> Coefficients:
        """The residual's, and perhaps the tangent's, at these nodal values. Raises `NotFinite`."""
        integrand, program = self.integrand, self._program(tangent)
        memo, constant = {} if self._kept is None else self._memo, getattr(program, "constant", ())
        try:
            results = program.components(state := self._state(values, moment, program.needs))
        except OutOfReach as error:  # of a Solution that is read where U takes it
            if not values.any():
                raise
            raise NotFinite(functools.partial(SolveError, str(error))) from None
        self._check(results, state)
        table = Coefficients(self.quadrature, {}, {}, memo, constant)
        for test, entries in enumerate(results[: integrand.term_count]):
            for index, entry in entries.items():
                table.residual.setdefault(index[0], []).append((test * (1 + index[-1]), entry))
        for which, entries in enumerate(results[integrand.term_count :]):
            test, trial = divmod(which, 2)
            for index, entry in entries.items():
                term = (test * (1 + index[1]), trial * (1 + index[-1]), entry)
                table.tangent.setdefault((index[0], index[1 + test]), []).append(term)
        return table

    def summands(self) -> list[Summand] | None:
        """The residual, if it is at most quadratic in U and DU, and has t in factors of its own."""
        form, program = self.integrand.form, self.integrand.residual
        if len(self._sides) > 1 or self.integrand.pasts:
            return None
        self._kept = self._kept or self.geometry()
        rows = polynomials(program, self._kept, {form.time, form.t0}, {form.U, form.DU})
        if rows is None:
            return None
        terms = [
            (index[0], test * (1 + index[-1]), *term)
            for test, entries in enumerate(rows)
            for index, polynomial in entries.items()
            for term in polynomial.items()
        ]
        return terms if all(np.isfinite(term[3]).all() for term in terms) else None

    def crosses_pole(self, ends: list[np.ndarray], moment: Moment) -> bool:
        """See `System.crosses_pole`. Cells outside the shape do not count."""
        terms, embedding = self.integrand.residual, self._embedding
        if (below := self.integrand.denominators) is None:
            return False
        states = [self._state(values, moment, terms.needs) for values in ends]
        inside = embedding.is_inner[self._cells, None]
        counts = np.broadcast_to(inside, states[0][self.integrand.form.x].shape[1:])
        return crosses_pole(terms, below, states, counts)

    def _state(self, values: np.ndarray, moment: Moment, needs: set[Expr]) -> dict[Expr, Any]:
        form, space, is_repeat = self.integrand.form, self._space, self._kept is not None
        state: dict[Expr, Any] = self._kept or self.geometry()
        if not self.integrand.is_linear:  # there will be another call
            self._kept = state
        state = state | {form.time: moment.t, form.t0: moment.t0}
        for (U, DU), given in (((form.U, form.DU), values), ((form.U0, form.DU0), moment.U0)):
            if given is None or not needs & {U, DU}:
                continue
            nodal = given.reshape(values.shape)
            if U is form.U0 and given is self._start[0]:
                state |= self._start[1]
                continue
            if not is_repeat and not nodal.any():
                state |= {symbol: np.zeros((*symbol.ufl_shape, 1, 1)) for symbol in (U, DU)}
            elif is_repeat and space.order == 1 and len(self._sides) == 1:
                for symbol in needs & {U, DU}:
                    reader = self._values if symbol is U else self._slopes
                    shape = (*symbol.ufl_shape, len(self._cells), -1)
                    columns = [reader @ column for column in nodal.T.copy()]
                    state[symbol] = np.array(columns).reshape(shape)
            else:
                sides = [space.in_cells(nodal, c, self._points) for c in self._sides]
                joined = lambda *both: np.concatenate(both, axis=2)
                levels, slopes = map(joined, *sides) if sides[1:] else sides[0]
                arrays = levels, slopes[:, :1] if space.order == 1 else slopes
                state |= zip((U, DU), map(_components_first, arrays), strict=True)
                if U is form.U0:  # it is the same all through a step
                    self._start = given, {U: state[U], DU: state[DU]}
        if form.LU in needs:
            given = moment.U0 if form.timed and moment.U0 is not None else values
            if given is not self._laplacian[0] or given is values:
                LU = space.laplacians(given.reshape(values.shape), self._cells, self._points)
                self._laplacian = given, _components_first(LU)
            state[form.LU] = self._laplacian[1]
        if form.Z in needs:
            if moment.Z is not self._shock_data[0]:
                Z = np.zeros((1, 1, len(form.Z)))
                if moment.Z is not None:
                    Z = space.element.values(self._points) @ moment.Z[space.cells[self._cells]]
                self._shock_data = moment.Z, _components_first(Z)
            state[form.Z] = self._shock_data[1]
        for past in self.integrand.pasts:
            recall = self._recalls[self.integrand.side_of(past)]
            table = recall(past.compute, moment.past, moment.t)  # type: ignore[arg-type]
            state[past] = table.T.reshape(
                table.shape[1], *(self.quadrature.weights.shape if len(table) > 1 else (1, 1))
            )
        return state

    @functools.cached_property
    def _recalls(self) -> list[Recall]:
        space, points, form = self._space, self._points, self.integrand.form
        x = space.grid.points(self._cells, points).reshape(-1, form.dim)
        form = self.integrand.whole or form

        def read(cells: np.ndarray, values: np.ndarray) -> Any:
            return [a.reshape(len(x), *a.shape[2:]) for a in space.in_cells(values, cells, points)]

        ids = lambda cells: space.grid.material_ids[cells].repeat(points.shape[-2])
        spec = self._embedding.spec
        return [Recall(form, spec, x, ids(c), functools.partial(read, c)) for c in self._sides]

    def _reader(self, shapes: np.ndarray, nodes: np.ndarray) -> sparse.csr_array:
        """The matrix with these entries in these columns, a row for all but the last axis."""
        shapes, nodes = np.broadcast_arrays(shapes, nodes.astype(np.int32))
        return sparse_rows(shapes, nodes.reshape(-1, nodes.shape[-1]), len(self._space.nodes))

    @functools.cached_property
    def _values(self) -> sparse.csr_array:
        """The matrix from P1 nodal values to those at the points."""
        shapes = barycentric(self._points)
        return self._reader(shapes, self._space.cells[self._cells, None])

    @functools.cached_property
    def _slopes(self) -> sparse.csr_array:
        """The matrix from P1 nodal values to the cells' gradients, axis after axis."""
        inverse = self._space.grid.inverse[self._cells]
        slopes = lagrange(self._space.dim, 1).gradient_table[0] @ inverse
        return self._reader(slopes.transpose(2, 0, 1), self._space.cells[self._cells])

    def changed(self, data: dict[Expr, np.ndarray]) -> Batch:
        """The batch with other values of x or of some Fields, and with the same weights."""
        other = copy.copy(self)
        other.data, other._kept, other._programs = self.data | data, None, {}
        return other

    def geometric_fields(self) -> tuple[list[Expr], Expr]:
        """The symbols that stand for the place of its points, and that of the normal there."""
        form, sides = self.integrand.form, self.integrand.sides_of
        if sides:
            places = [field for field in self.data if id(field) in sides]
            others = (field for field in self.data if field.ufl_shape and field is not form.n)
            return [form.x, *places], next(field for field in others if id(field) not in sides)
        BT = form.model.BT
        face, nearest = BT.exactly(form.x, form.m).face, BT.domain.nearest(form.x)
        return [form.x, *(f for f in (face.point, nearest.point) if f in self.data)], face.n

    def evaluated(self, expression: Expr) -> np.ndarray:
        """An expression in x and the batch's Fields, as components × cells × q."""
        x, shape = self.integrand.form.x, self.quadrature.weights.shape
        known = {x: self.places()} | self.data
        program = Pointwise([expression], list(known), self.integrand.fixed)
        table = np.zeros((*expression.ufl_shape, *shape))
        entries = program.components(known | {REGION: self._embedding.spec.region})[0]
        for index, entry in entries.items():
            table[index] = entry
        return table

    def places(self) -> np.ndarray:
        """The points, as d × cells × q."""
        return _components_first(self._space.grid.points(self._cells, self._points))

    def geometry(self) -> dict[Expr, np.ndarray]:
        """The values of x and of the Fields, which stay the same during a solve."""
        space, form = self._space, self.integrand.form
        x = np.broadcast_to(0.0, (form.dim, len(self._cells), self._points.shape[-2]))
        if self.integrand.reads(form.x) or self.integrand.fields:
            x = self.places()
        known: dict[Expr, Any] = {form.x: x} | self.data
        known[REGION] = self._embedding.spec.region
        if self.integrand.reads(form.h):
            known[form.h] = self._embedding.upwinding(self._cells, self._points)
        for label in self.integrand.labels:
            cells = self._sides[self.integrand.side_of(label)]
            values = self._embedding.spec.labels(label, space.grid.material_ids[cells])
            if values is not None:
                known[label] = values[:, None]
        known = self.integrand.field_values(known) | known
        return {key: value for key, value in known.items() if not is_past(key)}

    def _check(self, results: list[dict], state: dict[Expr, Any]) -> None:
        form = self.integrand.form
        shape = state[form.x].shape[1:]
        for entry in (entry for entries in results for entry in entries.values()):
            if not np.isfinite(entry).all():
                state = state | {form.x: self.places()}
                c, q = np.argwhere(~np.isfinite(np.broadcast_to(entry, shape)))[0]
                there = {
                    key: np.broadcast_to(state[key], key.ufl_shape + shape)[..., c, q]
                    for key in form.symbols
                    if key in state
                }
                raise NotFinite(functools.partial(form.blame, state[REGION], there))


def _components_first(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(np.moveaxis(array, (0, 1), (-2, -1)))
