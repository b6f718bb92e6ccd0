"""A weak form at the quadrature points of a batch of cells: what an engine integrates."""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...errors import OutOfReach, SolveError
from ...symbolic import REGION, Expr, Pointwise
from ...symbolic.programs import poles
from ...symbolic.programs.partial import Partial
from ...symbolic.programs.polynomials import Monomial, polynomials
from ..grid import EmbeddedDiscretisation, Rule, barycentric, lagrange
from ..grid.quadrature import rings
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
    """

    cells: np.ndarray
    rule: Rule
    scale: np.ndarray
    """For each cell, what takes the rule's weights to its own size, or to its facet's."""
    residual: dict[int, list[tuple[int, Any]]]
    tangent: dict[tuple[int, int], list[tuple[int, int, Any]]]
    memo: dict[Any, Any]
    """Where an engine may keep what the next call on this batch needs again."""
    constant: Collection[int]
    """The ids of the values that the next call gives again."""
    others: np.ndarray | None = None
    """At a joint, the same cells in the second material. Components from m on are theirs."""


@dataclass(frozen=True)
class Moment:
    """The time `t`, within a step that began at `t0` with the nodal values `U0`."""

    t: float = 0.0
    t0: float = 0.0
    U0: np.ndarray | None = None
    inertia: tuple[float, ...] = ()
    """For each component, its mass over the length of the stage, where a constraint needs that."""


class Summands(NamedTuple):
    """A residual as Σ c · monomial · Dₐvᵢ over its `terms` (i, a, monomial, c), at some points."""

    cells: np.ndarray
    points: np.ndarray
    weights: np.ndarray
    terms: list[tuple[int, int, Monomial, Any]]


class Batch:
    """An integrand on some cells, or on facets in them. `data` has their normals and the like."""

    def __init__(
        self,
        integrand: Integrand,
        embedding: EmbeddedDiscretisation,
        cells: np.ndarray,
        rule: Rule,
        scale: np.ndarray,
        data: dict[Expr, np.ndarray] | None = None,
        others: np.ndarray | None = None,
    ) -> None:
        self.integrand, self._sides = integrand, [cells] if others is None else [cells, others]
        if integrand.form.is_axisymmetric:
            rule = Rule(
                rule.points, rule.weights * rings(embedding.grid.points(cells, rule.points))
            )
        self._embedding, self._space = embedding, embedding.space
        self._cells, self._rule, self._scale = cells, rule, scale
        self._data = {integrand.form.n: np.zeros((embedding.grid.dim, 1, 1))} | (data or {})
        self._kept: dict[Expr, np.ndarray] | None = None
        self._programs: dict[bool, Pointwise | Partial] = {}
        self._memo: dict[Any, Any] = {}
        self._start: tuple[Any, dict[Expr, Any]] = None, {}
        self._curved: tuple[Any, Any] = None, None

    def _program(self, tangent: bool) -> Pointwise | Partial:
        """From its second call on, a batch is worth a program of its own.

        In time it has one from the first, so that a resumed run repeats every digit.
        """
        whole = self.integrand.tangent if tangent else self.integrand.residual
        if self._kept is None and self.integrand.form.timed:
            self._kept = self._geometry()
        if self._kept is None:
            return whole
        if tangent not in self._programs:
            own = Partial(whole, self._kept)
            self._programs[tangent] = own if own.arrays <= _MOST_ARRAYS else whole
        return self._programs[tangent]

    def coefficients(self, values: np.ndarray, tangent: bool, moment: Moment) -> Coefficients:
        """The form for these nodal values. Raises `NotFinite`."""
        integrand, program = self.integrand, self._program(tangent)
        memo, constant = {} if self._kept is None else self._memo, getattr(program, "constant", ())
        try:
            results = program.components(state := self._state(values, moment, program.needs))
        except OutOfReach as error:  # of a Solution that is read where U takes it
            if not values.any():
                raise
            raise NotFinite(functools.partial(SolveError, str(error))) from None
        self._check(results, state)
        found = Coefficients(
            self._cells, self._rule, self._scale, {}, {}, memo, constant, *self._sides[1:]
        )
        for test, entries in enumerate(results[: integrand.sides]):
            for index, entry in entries.items():
                found.residual.setdefault(index[0], []).append((test * (1 + index[-1]), entry))
        for which, entries in enumerate(results[integrand.sides :]):
            test, trial = divmod(which, 2)
            for index, entry in entries.items():
                term = (test * (1 + index[1]), trial * (1 + index[-1]), entry)
                found.tangent.setdefault((index[0], index[1 + test]), []).append(term)
        return found

    def summands(self) -> Summands | None:
        """The residual, if it is at most quadratic in U and DU, and has t in factors of its own."""
        form, program = self.integrand.form, self.integrand.residual
        if len(self._sides) > 1:
            return None
        self._kept = self._kept or self._geometry()
        found = polynomials(program, self._kept, {form.time, form.t0}, {form.U, form.DU})
        if found is None:
            return None
        terms = [
            (index[0], test * (1 + index[-1]), *term)
            for test, entries in enumerate(found)
            for index, polynomial in entries.items()
            for term in polynomial.items()
        ]
        if not all(np.isfinite(term[3]).all() for term in terms):
            return None
        weights = self._scale[:, None] * self._rule.weights
        return Summands(self._cells, self._rule.points, weights, terms)

    def crosses_pole(self, ends: list[np.ndarray], moment: Moment) -> bool:
        """See `System.crosses_pole`. Cells outside the shape do not count."""
        terms, embedding = self.integrand.residual, self._embedding
        if (below := self.integrand.denominators) is None:
            return False
        states = [self._state(values, moment, terms.needs) for values in ends]
        inside = embedding.is_inner[self._cells, None]
        counts = np.broadcast_to(inside, states[0][self.integrand.form.x].shape[1:])
        return poles.crosses(terms, below, states, counts)

    def _state(self, values: np.ndarray, moment: Moment, needs: set[Expr]) -> dict[Expr, Any]:
        form, space, is_repeat = self.integrand.form, self._space, self._kept is not None
        state: dict[Expr, Any] = self._kept or self._geometry()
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
                sides = [space.in_cells(nodal, c, self._rule.points) for c in self._sides]
                levels, slopes = (
                    np.concatenate(own, axis=2) if own[1:] else own[0]
                    for own in zip(*sides, strict=True)
                )
                arrays = levels, slopes[:, :1] if space.order == 1 else slopes
                state |= zip((U, DU), map(_components_first, arrays), strict=True)
                if U is form.U0:  # it is the same all through a step
                    self._start = given, {U: state[U], DU: state[DU]}
        if form.LU in needs:
            given = moment.U0 if form.timed and moment.U0 is not None else values
            if given is not self._curved[0] or given is values:
                found = space.laplacians(
                    given.reshape(values.shape), self._cells, self._rule.points
                )
                self._curved = given, _components_first(found)
            state[form.LU] = self._curved[1]
        return state

    def _reader(self, shapes: np.ndarray, nodes: np.ndarray) -> Any:
        """The matrix with these entries in these columns, a row for all but the last axis."""
        shapes, nodes = np.broadcast_arrays(shapes, nodes.astype(np.int32))
        starts = np.arange(0, shapes.size + 1, shapes.shape[-1], dtype=np.int32)
        shape = len(starts) - 1, len(self._space.nodes)
        return sparse.csr_array((shapes.ravel(), nodes.ravel(), starts), shape)

    @functools.cached_property
    def _values(self) -> Any:
        """From P1 nodal values to those at the points."""
        shapes = barycentric(self._rule.points)
        return self._reader(shapes, self._space.cells[self._cells, None])

    @functools.cached_property
    def _slopes(self) -> Any:
        """From P1 nodal values to the cells' gradients, axis after axis."""
        inverse = self._space.grid.inverse[self._cells]
        slopes = lagrange(self._space.dim, 1).gradient_table[0] @ inverse
        return self._reader(slopes.transpose(2, 0, 1), self._space.cells[self._cells])

    def _geometry(self) -> dict[Expr, np.ndarray]:
        space, form = self._space, self.integrand.form
        x = _components_first(space.grid.points(self._cells, self._rule.points))
        known: dict[Expr, Any] = self._data | {form.x: x}
        known[REGION] = self._embedding.spec.region
        if self.integrand.reads(form.h):
            known[form.h] = self._embedding.upwinding(self._cells, self._rule.points)
        for label in self.integrand.labels:
            cells = self._sides[self.integrand.sides_of.get(id(label.at), 0)]
            if (values := self._embedding.labels(label, space.grid.layers[cells])) is not None:
                known[label] = values[:, None]
        return self.integrand.field_values(known) | known

    def _check(self, results: list[dict], state: dict[Expr, Any]) -> None:
        form = self.integrand.form
        shape = state[form.x].shape[1:]
        for entry in (entry for entries in results for entry in entries.values()):
            if not np.isfinite(entry).all():
                c, q = np.argwhere(~np.isfinite(np.broadcast_to(entry, shape)))[0]
                there = {
                    key: np.broadcast_to(state[key], key.ufl_shape + shape)[..., c, q]
                    for key in form.symbols
                    if key in state
                }
                raise NotFinite(functools.partial(form.blame, state[REGION], there))


def _components_first(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(np.moveaxis(array, (0, 1), (-2, -1)))
