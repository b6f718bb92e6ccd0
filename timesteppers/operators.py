"""The mass, implicit and explicit operators of a step, without work that would be repeated."""

from __future__ import annotations

import collections
import functools
import math
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from ..solvers.algebra.system import System
from ..solvers.forms.batches import Batch, Moment, Summand
from ..solvers.forms.integrand import Integrand
from ..solvers.grid import FunctionSpace, Quadrature, barycentric, lagrange
from ..symbolic.programs import READINGS

FACTORS_KEPT = 3  # a step, its half, and one that lands on an output time

MOST_ENTRIES = 10_000_000
"""The most entries in all element tensors. While they are summed, each takes about 40 bytes."""


Factors = tuple[list[int], np.ndarray]  # the derivative on each factor, and the coefficient
Table = tuple[sparse.csr_array, dict[int, float]]  # a matrix, and its factor in each row


class Recent(dict):
    """A dictionary of large values, which keeps only the last `FACTORS_KEPT` keys."""

    def __setitem__(self, key: object, value: object) -> None:
        super().__setitem__(key, value)
        if len(self) > FACTORS_KEPT:
            del self[next(iter(self))]


class Operator:
    """One operator of the equation in time. Calling it gives its residual.

    A constant matrix is assembled once. Given a `space` of linear elements, quadratic terms are
    too.
    """

    def __init__(self, system: System, space: FunctionSpace | None = None) -> None:
        self.system, self._space = system, space
        self.is_constant = system.is_linear and not system.matrix_changes
        self._kept: dict[object, tuple[np.ndarray, sparse.csr_array]] = Recent()
        self._last: tuple = (None, None)  # the residual that came with the last matrix
        self._product: tuple = (None, None)

    def matrix(self, moment: Moment, U: np.ndarray) -> sparse.csr_array:
        """This rank's share of the Jacobian."""
        self.system.moment = moment
        if not self.is_constant:
            residual, matrix = self.system.linearise(U)
            self._last = moment, U, residual
            return matrix
        if moment.inertia not in self._kept:
            self._kept[moment.inertia] = self.system.linearise(np.zeros_like(U))
        return self._kept[moment.inertia][1]

    @functools.cached_property
    def _tabulated(self) -> Tabulated | None:
        return None if self._space is None else Tabulated(self.system, self._space)

    def __call__(self, moment: Moment, U: np.ndarray) -> np.ndarray:
        self.system.moment = moment
        if self._last[0] is moment and self._last[1] is U:
            return self._last[2]
        if not self.is_constant or self.system.load_changes:
            return self._tabulated(moment, U) if self._tabulated else self.system.residual(U)
        matrix = self.matrix(moment, U)
        # The state at the end of a step is read again at the start of the next.
        if self._product[0] is not matrix or not np.array_equal(self._product[1], U):
            self._product = matrix, U.copy(), matrix @ U
        return self.system.sharing.whole(self._product[2].copy()) + self._kept[moment.inertia][0]


class Tabulated:
    """The residual of `system`, with its terms up to quadratic in U integrated once for all steps.

    With linear elements these are a sparse matrix times products of neighbouring nodal values,
    which costs a tenth of quadrature. Batches of any other kind are assembled as usual.
    """

    def __init__(self, system: System, space: FunctionSpace) -> None:
        self._system, self._space = system, space
        tensors: dict[tuple, list] = collections.defaultdict(list)
        taken, room = [], MOST_ENTRIES
        for batch in system.batches:
            if (summands := batch.summands()) is None:
                continue
            groups = _grouped(batch, summands)
            size = len(batch.quadrature.cells) * sum(
                (space.dim + 1) ** (1 + len(k[1])) for k in groups
            )
            if size <= room:
                room -= size
                taken.append(batch)
                for key, terms in groups.items():
                    tensors[key].append(
                        (batch.quadrature.cells, self._integrated(batch.quadrature, terms))
                    )
        self._rest = system.without(taken)
        if any(len(components) == 2 for _, components, _ in tensors):
            self._pair_up()
        self._tables: dict[tuple, list[Table]] = collections.defaultdict(list)
        for (clock, components, row), parts in tensors.items():
            _join(self._tables[clock, components], self._matrix(parts), row)
        self._clocks = {
            clock: clock[0].residual.giving([number for number, _ in clock[1]])
            for clock, _ in self._tables
            if clock
        }

    def _pair_up(self) -> None:
        """Number the pairs of nodes that share a cell."""
        cells, count = self._space.cells.astype(np.int64), len(self._space.nodes)
        pairs, places = np.unique(cells[:, :, None] * count + cells[:, None], return_inverse=True)
        self._pairs, self._places = np.divmod(pairs, count), places.reshape(len(cells), -1)

    def _integrated(self, quadrature: Quadrature, terms: list[Factors]) -> np.ndarray:
        """The element tensors, cells × test functions × the nodes of each factor of U."""
        space, cells = self._space, quadrature.cells
        values = barycentric(quadrature.points)
        slopes = lagrange(space.dim, 1).gradient_table[0] @ space.grid.inverse[cells]
        total = np.zeros((len(cells), *[space.dim + 1] * len(terms[0][0])))
        for axes, factor in terms:
            operands, letters = [factor * quadrature.weights], "ijk"[: len(axes)]
            plain = "".join(k for k, axis in zip(letters, axes, strict=True) if not axis)
            names = ["cq", *("cq"[3 - values.ndim :] + k for k in plain)]
            operands += [values] * len(plain)
            part = np.einsum(f"{','.join(names)}->c{plain}", *operands, optimize=True)
            part = np.expand_dims(part, [1 + k for k, axis in enumerate(axes) if axis])
            for k, axis in enumerate(axes):
                if axis:  # a slope is constant in a cell
                    others = [1 + j for j in range(len(axes)) if j != k]
                    part = part * np.expand_dims(slopes[:, :, axis - 1], others)
            total += part
        return total

    def _matrix(self, parts: list[tuple[np.ndarray, np.ndarray]]) -> sparse.csr_array:
        """The matrix from products of nodal values to a residual's row; a vector if U is absent."""
        cells, tensor = map(np.concatenate, zip(*parts, strict=True))
        nodes, count = self._space.cells[cells], len(self._space.nodes)
        if tensor.ndim == 2:
            return np.bincount(nodes.ravel(), tensor.ravel(), count)
        columns, width = nodes, count
        if tensor.ndim == 4:
            columns, width = self._places[cells], len(self._pairs[0])
        places = np.broadcast_arrays(nodes[:, :, None], columns[:, None])
        indices = tuple(index.astype(np.int32).ravel() for index in places)
        return sparse.csr_array((tensor.ravel(), indices), (count, width))

    def __call__(self, moment: Moment, U: np.ndarray) -> np.ndarray:
        sharing, values = self._system.sharing, U.reshape(-1, self._space.m).T.copy()
        total = np.zeros_like(values)
        with np.errstate(all="ignore"):
            for row, part in self._parts(moment, values):
                total[row] += part
        residual = total.T.ravel()
        if any(sharing.ranks.gather(not np.isfinite(residual).all())):
            return self._system.residual(U)  # which names the term, or knows it to be unused
        if self._rest:
            self._rest.moment = moment
            residual += self._rest.own_residual(U)
        return sharing.whole(residual)

    def _parts(self, moment: Moment, values: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        factors: dict[tuple | None, float] = {None: 1.0}
        for clock, program in self._clocks.items():
            form = clock[0].form
            (read,) = program.components({form.time: moment.t, form.t0: moment.t0})
            kinds = enumerate(kind for _, kind in clock[1])
            factors[clock] = math.prod(READINGS[kind](read[k,]) for k, kind in kinds)
        for (clock, components), tables in self._tables.items():
            nodal = [values[i] for i in components]
            if len(nodal) == 2:
                nodal = [nodal[0].take(self._pairs[0]) * nodal[1].take(self._pairs[1])]
            for matrix, rows in tables:
                product = matrix @ nodal[0] if nodal else matrix
                yield from ((i, factors[clock] * share * product) for i, share in rows.items())


def _grouped(batch: Batch, summands: list[Summand]) -> dict[tuple, list[Factors]]:
    """The summands by their factor in time, the components of U in them, and their row."""
    groups: dict[tuple, list[Factors]] = collections.defaultdict(list)
    for row, axis, monomial, factor in summands:
        clock: tuple[Integrand, tuple] | None = (batch.integrand, monomial.clock)
        components = tuple(index[0] for index in monomial.unknowns)
        axes = [axis, *(1 + index[1] if index[1:] else 0 for index in monomial.unknowns)]
        groups[clock if monomial.clock else None, components, row].append((axes, factor))
    return groups


def _join(tables: list[Table], matrix: sparse.csr_array, row: int) -> None:
    """Add a row's matrix. A reaction feeds its rows in fixed ratios, so one product serves all."""
    for other, rows in tables if sparse.issparse(matrix) else ():
        k = np.abs(other.data).argmax()
        ratio = matrix.data[k] / other.data[k] if other.nnz == matrix.nnz and other.data[k] else 0
        if ratio and not (matrix != ratio * other).nnz:
            rows[row] = ratio
            return
    tables.append((matrix, {row: 1.0}))
