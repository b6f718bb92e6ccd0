"""A residual that is at most quadratic in U, integrated once for all steps.

With linear elements it is a sparse matrix times the products of neighbouring nodal values. That
costs a tenth of reading U and the terms at every quadrature point.
"""

from __future__ import annotations

import collections
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from ..solvers.algebra.system import System
from ..solvers.forms.batches import Batch, Moment, Summand
from ..solvers.forms.integrand import Integrand
from ..solvers.grid import FunctionSpace, Quadrature, barycentric, lagrange
from ..symbolic.programs import READINGS

MOST_ENTRIES = 10_000_000
"""Of the cells' tensors together. While they are added up, each takes about 40 bytes."""


class Tabulated:
    """Call it for the residual of `system`. Batches that are of another kind are assembled."""

    def __init__(self, system: System, space: FunctionSpace) -> None:
        self._system, self._space = system, space
        tensors: dict[Any, list] = collections.defaultdict(list)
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
        self._tables: dict[Any, list[tuple[Any, dict[int, float]]]] = collections.defaultdict(list)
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

    def _integrated(self, quadrature: Quadrature, terms: list[tuple[list[int], Any]]) -> np.ndarray:
        """Cells × test functions × the nodes of the unknowns. Each term lists its derivatives."""
        space, cells = self._space, quadrature.cells
        values = barycentric(quadrature.points)
        slopes = lagrange(space.dim, 1).gradient_table[0] @ space.grid.inverse[cells]
        total = np.zeros((len(cells), *[space.dim + 1] * len(terms[0][0])))
        for axes, factor in terms:
            own, letters = [factor * quadrature.weights], "ijk"[: len(axes)]
            plain = "".join(k for k, axis in zip(letters, axes, strict=True) if not axis)
            names = ["cq", *("cq"[3 - values.ndim :] + k for k in plain)]
            own += [values] * len(plain)
            part = np.einsum(f"{','.join(names)}->c{plain}", *own, optimize=True)
            part = np.expand_dims(part, [1 + k for k, axis in enumerate(axes) if axis])
            for k, axis in enumerate(axes):
                if axis:  # a slope is constant in a cell
                    others = [1 + j for j in range(len(axes)) if j != k]
                    part = part * np.expand_dims(slopes[:, :, axis - 1], others)
            total += part
        return total

    def _matrix(self, parts: list[tuple[np.ndarray, np.ndarray]]) -> Any:
        """From the products of nodal values to one row of the residual; with none, that row."""
        cells, tensor = map(np.concatenate, zip(*parts, strict=True))
        nodes, count = self._space.cells[cells], len(self._space.nodes)
        if tensor.ndim == 2:
            return np.bincount(nodes.ravel(), tensor.ravel(), count)
        columns, width = nodes, count
        if tensor.ndim == 4:
            columns, width = self._places[cells], len(self._pairs[0])
        places = np.broadcast_arrays(nodes[:, :, None], columns[:, None])
        indices = tuple(own.astype(np.int32).ravel() for own in places)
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
        factors: dict[Any, float] = {None: 1.0}
        for clock, program in self._clocks.items():
            form = clock[0].form
            (read,) = program.components({form.time: moment.t, form.t0: moment.t0})
            kinds = enumerate(kind for _, kind in clock[1])
            factors[clock] = math.prod(READINGS[kind](read[k,]) for k, kind in kinds)
        for (clock, components), tables in self._tables.items():
            own = [values[i] for i in components]
            if len(own) == 2:
                own = [own[0].take(self._pairs[0]) * own[1].take(self._pairs[1])]
            for matrix, rows in tables:
                product = matrix @ own[0] if own else matrix
                yield from ((i, factors[clock] * share * product) for i, share in rows.items())


def _grouped(batch: Batch, summands: list[Summand]) -> dict[Any, list[tuple[list[int], Any]]]:
    """By what they read of the time, their unknowns' components, and their row."""
    groups: dict[Any, list] = collections.defaultdict(list)
    for row, axis, monomial, factor in summands:
        clock: tuple[Integrand, Any] | None = (batch.integrand, monomial.clock)
        components = tuple(index[0] for index in monomial.unknowns)
        axes = [axis, *(1 + index[1] if index[1:] else 0 for index in monomial.unknowns)]
        groups[clock if monomial.clock else None, components, row].append((axes, factor))
    return groups


def _join(tables: list[tuple[Any, dict[int, float]]], matrix: Any, row: int) -> None:
    """Add a row's matrix. A reaction feeds its rows in fixed ratios, so one product serves all."""
    for other, rows in tables if sparse.issparse(matrix) else ():
        k = np.abs(other.data).argmax()
        ratio = matrix.data[k] / other.data[k] if other.nnz == matrix.nnz and other.data[k] else 0
        if ratio and not (matrix != ratio * other).nnz:
            rows[row] = ratio
            return
    tables.append((matrix, {row: 1.0}))
