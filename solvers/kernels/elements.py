"""The element matrices of boxes, condensed to the unknowns and added to a matrix of m × m blocks.

A cell's matrix K comes by sum factorisation (Orszag, 1980), one axis after another. With the rows C
of the prolongation at the cell's nodes, it adds Cᵀ K C. So the matrix between the nodes, which
would be twice as large, is never stored. The children of one box have most nodes in common, so K is
their sum. In 2D the first axis has one spline and one point.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable
from scipy import sparse

from ... import threads
from ..rows import view
from .compiling import Floats, Ints, add_scaled, combine, kernel
from .graph import shell_sort

_NODES = 1024  # that one thread takes at a time
_INTEGRAL = 0.08  # the time for one, over that for the rest of a cell
_WIDER = 2  # times the unknowns of a cell, which a family may have
_RUN = 32  # numbers that are summed in registers at once. Rows are padded to a multiple
_REGISTERS, _ONE = (0,) * _RUN, np.ones(1)


def pattern_of(matrix: sparse.csr_array) -> tuple[Ints, Ints]:
    """The pattern, in the types that the kernels are compiled for."""
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False)


class ElementSums(NamedTuple):
    """Some cells' matrices. Each pair of components has a sum of terms: a factor times an integral.

    An integral is Σ w D_b u Dₐv over a cell's Gauss points.
    """

    cells: Ints
    weights: Floats
    """Cells × sets of weights × points. All cells share them if there is only one row."""
    integrals: Ints
    """For each, its set of weights, and for three axes 2 × (v is derived) + (u is derived)."""
    ends: Ints
    """Pair k = m i + j has the terms from `ends[k]` to `ends[k + 1]`."""
    terms: Ints
    """The integral of each term."""
    factors: Floats
    """Cells × terms."""


class CondensedPattern:
    """It couples all unknowns that reach one cell, or that are in one row of the `extra` matrix.

    `products[k]` has the products of two splines of one axis at its Gauss points, with the
    derivatives k. `points` are those of the unknowns, and `families` number the cells' parents.
    """

    def __init__(
        self, cells: Ints, families: Ints, prolongation: sparse.csr_array,
        extra: sparse.csr_array, products: Floats, points: Floats, m: int,
    ) -> None:  # fmt: skip
        self._cells, self._points, self._m = (cells, families), points, m
        self._up = *pattern_of(prolongation), prolongation.data
        reach = lambda run: _reached(cells[run], *self._up[:2], len(points))
        counts, unknowns = zip(
            *threads.each(reach, threads.slices(len(cells), 4 * _NODES)), strict=True
        )
        self._most = int(max(map(np.max, counts)))
        ends = np.concatenate([[0], *counts, np.diff(extra.indptr)]).cumsum()
        members = np.concatenate([*unknowns, extra.indices], dtype=np.int32)
        groups = view(np.ones(len(members), bool), members, ends.astype(np.int32), len(points))
        given = *pattern_of(groups.tocsc()), ends, members
        couple = lambda run: _coupled(*given, run.start, run.stop)
        counts, links = zip(*threads.each(couple, threads.slices(len(points), _NODES)), strict=True)
        self._starts, self._links = np.concatenate([[0], *counts]).cumsum(), np.concatenate(links)
        first = products if points.shape[1] == 3 else np.ones((4, 1, 1))
        splines = round(products.shape[1] ** 0.5)
        shape = round(first.shape[1] ** 0.5), splines, splines
        i, j = (np.unravel_index(k.ravel(), shape) for k in np.indices([np.prod(shape)] * 2)[::-1])
        x, y, z = (a * splines + b for a, b in zip(i, j, strict=True))
        order = x * _padded(splines**4) + y * splines**2 + z
        self._room = (splines + 1) ** points.shape[1] + cells.shape[1]
        self._tables = first, products, products.mT.copy(), order, (0,) * splines**2

    def zeros(self, size: int) -> sparse.csr_array:
        """The matrix of zeros, with empty rows up to `size` nodes."""
        m, starts = self._m, self._starts
        data, columns = (np.empty(starts[-1] * m * m, kind) for kind in (float, np.int32))
        given, unit = (starts, self._links, columns, data), (0,) * m
        runs = threads.slices(len(starts) - 1, _NODES)
        threads.each(lambda run: _clear(*given, run.start, run.stop, unit), runs)
        counts = np.pad(m * np.diff(starts), (0, size + 1 - len(starts))).repeat(m)
        rows = np.append(0, counts.cumsum()).astype(np.int32 if len(data) < 2**31 else int)
        return view(data, columns, rows, m * size, is_sorted=True)

    def add(self, matrix: sparse.csr_array, batches: list[ElementSums], middles: Floats) -> None:
        """Add element matrices. Each thread has the rows in one slab, so sums keep their order."""
        places = middles[np.concatenate([batch.cells for batch in batches])]
        cost = lambda b: np.full(
            len(b.cells), 1 + _INTEGRAL * len(b.integrals) * (len(b.weights) > 1)
        )
        axis, parts = places.std(axis=0).argmax(), min(threads.count(), 1 + len(places) // 16)
        order = places[:, axis].argsort()
        costs = np.concatenate([*map(cost, batches)])[order].cumsum()
        planes = places[order[costs.searchsorted(costs[-1] * np.arange(1, parts) / parts)], axis]
        given = matrix.data, self._starts, self._links, *self._cells, *self._up, self._most
        sizes = (0,) * self._m, (0,) * self._m**2

        stride = _padded(max(self._room, _WIDER * self._most) * self._m**2) + 8

        def add_slab(slab: tuple[float, float]) -> None:
            scratch = [_aligned(self._room, stride) for _ in range(2)]
            scratch += [np.zeros(n, np.uint32) for n in (len(self._up[0]), len(self._points))]
            for batch in batches:
                _add_cells(
                    *given, *batch, *self._tables, self._points, axis, *slab, *sizes, *scratch
                )

        threads.each(add_slab, list(itertools.pairwise([-np.inf, *planes, np.inf])))


def add_within(matrix: sparse.csr_array, block: sparse.csr_array, pairs: list) -> None:
    """Add a sorted matrix between nodes to these `pairs` of components. All entries must exist."""
    m = matrix.shape[0] // block.shape[0]
    _add_within(
        *pattern_of(matrix), matrix.data, *pattern_of(block), block.data, m, np.array(pairs)
    )


@kernel
def _add_within(
    starts: Ints, columns: Ints, data: Floats, ends: Ints, links: Ints, values: Floats,
    m: int, pairs: Ints,
) -> None:  # fmt: skip
    for node in range(len(ends) - 1):
        at = starts[m * node]
        for e in range(ends[node], ends[node + 1]):
            while columns[at] < m * links[e]:
                at += m
            for i, j in pairs:
                data[at - starts[m * node] + starts[m * node + i] + j] += values[e]


@register_jitable
def _padded(length: int) -> int:
    return -(-length // _RUN) * _RUN


@register_jitable
def _aligned(rows: int, width: int) -> Floats:
    """Zeros that begin with a cache line. A register that straddles two is read half as fast."""
    room = np.zeros(rows * width + 8)
    return room[-(np.int64(room.ctypes.data) // 8) % 8 :][: rows * width].reshape(rows, width)


@kernel
def _reached(cells: Ints, starts: Ints, unknowns: Ints, count: int) -> tuple[Ints, Ints]:
    """How many unknowns reach each cell, and those in turn."""
    room = 1
    for node in cells.ravel():
        room += starts[node + 1] - starts[node]
    counts, found, size = np.empty(len(cells), np.int64), np.empty(room, np.int32), 0
    seen = np.full(count, -1, np.int32)
    for cell in range(len(cells)):
        before = size
        for node in cells[cell]:
            for e in range(np.uint64(starts[node]), np.uint64(starts[node + 1])):
                found[np.uint64(size)] = other = np.uint32(unknowns[e])
                size += seen[other] != cell
                seen[other] = cell
        counts[cell] = size - before
    return counts, found[:size].copy()


@kernel
def _coupled(
    starts: Ints, groups: Ints, ends: Ints, members: Ints, first: int, last: int
) -> tuple[Ints, Ints]:
    """For some unknowns, how many share a group with each, and those in ascending order."""
    room = len(starts)
    links, counts = (
        np.empty(room + 200 * (last - first), np.int32),
        np.empty(last - first, np.int64),
    )
    seen, size = np.full(room, -1, np.int32), 0
    for node in range(first, last):
        before = size
        if size + room > len(links):
            links = np.concatenate((links, links))
        for group in groups[starts[node] : starts[node + 1]]:
            for e in range(np.uint64(ends[group]), np.uint64(ends[group + 1])):
                other = np.uint32(members[e])
                if seen[other] != node:
                    links[np.uint64(size)], seen[other] = other, node
                    size += 1
        shell_sort(links[before:size])
        counts[node - first] = size - before
    return counts, links[:size].copy()


@kernel
def _clear(
    starts: Ints, links: Ints, columns: Ints, data: Floats, first: int, last: int, unit: tuple
) -> None:
    m = len(unit)
    for node in range(first, last):
        near = links[starts[node] : starts[node + 1]]
        for a in range(m):
            row = columns[(starts[node] * m + a * len(near)) * m :]
            for e in range(len(near)):
                for b in range(m):
                    row[e * m + b] = near[e] * m + b
    entries = data[starts[first] * m * m : starts[last] * m * m]
    for e in range(len(entries)):
        entries[e] = 0.0


@kernel
def _integrate(
    weights: Floats, integrals: Ints, first: Floats, products: Floats, by_points: Floats,
    lines: Floats, planes: Floats, sums: Floats, square: tuple,
) -> None:  # fmt: skip
    """One cell's `sums`: integrals × pairs of splines along x × those along y and z, padded."""
    pairs, count, (across, along), width = (
        len(square),
        products.shape[2],
        first.shape[1:],
        planes.shape[1],
    )
    for k in range(len(integrals)):
        row, x, y, z = integrals[k]
        for line in range(along * count):
            at = (row * along * count + line) * count
            combine(
                lines, line * pairs, weights, at, count, by_points, z * count * pairs, pairs, square
            )
        for q in range(along):
            for pair in range(pairs):
                at, start = (y * pairs + pair) * count, q * count * pairs
                combine(
                    planes,
                    q * width + pair * pairs,
                    products,
                    at,
                    count,
                    lines,
                    start,
                    pairs,
                    square,
                )
        for pair in range(across):
            for run in range(0, width, _RUN):
                to, at = (k * across + pair) * width + run, (x * across + pair) * along
                combine(sums, to, first, at, along, planes, run, width, _REGISTERS)


@kernel
def _add_cells(
    data: Floats, starts: Ints, links: Ints, nodes: Ints, families: Ints,
    up_starts: Ints, up_nodes: Ints, up_values: Floats, most: int,
    cells: Ints, weights: Floats, integrals: Ints, ends: Ints, terms: Ints, factors: Floats,
    first: Floats, products: Floats, by_points: Floats, order: Ints, square: tuple,
    points: Floats, axis: int, low: float, high: float, unit: tuple, block: tuple,
    transposed: Floats, half: Floats, node_slots: Ints, slots: Ints,
) -> None:  # fmt: skip
    """Add to the rows of the unknowns that lie from `low` to `high` along an axis.

    The last four arrays are scratch. A slot is a place among a family's nodes or unknowns, from 1.
    """
    m, size, width = len(unit), nodes.shape[1], _padded(len(square) ** 2)
    lines = np.empty(first.shape[2] * by_points[0].size)
    planes, length = _aligned(first.shape[2], width), first.shape[1] * width
    sums, of_pairs = _aligned(len(integrals), length), _aligned(m * m, length)
    (room, stride), element, most_near = half.shape, np.empty((size * size, m * m)), _WIDER * most
    row, used, near = _aligned(1, stride), np.empty(room, np.int64), np.empty(most_near, np.uint32)
    # Column k of C is the unknown `near[k]`. It has `counts[k]` of the `shares`, in its `rows`.
    shares, rows = np.empty((most_near, room)), np.empty((most_near, room), np.int64)
    counts, places = np.empty(most_near, np.int64), np.zeros(most_near + 1, np.int64)
    sources, is_owned, known, last = terms * length, np.empty(most_near, np.bool_), -1, 0
    while last < len(cells):
        begin, height, count = last, 0, 0
        while last < len(cells) and families[cells[last]] == families[cells[begin]]:
            if height + size > room or count + most > most_near:
                break
            for node in nodes[cells[last]]:
                if node_slots[node]:
                    continue
                for e in range(np.uint64(up_starts[node]), np.uint64(up_starts[node + 1])):
                    unknown = np.uint32(up_nodes[e])
                    if not slots[unknown]:
                        near[count], counts[count], slots[unknown] = unknown, 0, count + 1
                        is_owned[count] = low <= points[unknown, axis] < high
                        count += 1
                    column = np.uint32(slots[unknown] - 1)
                    place = np.uint64(counts[column])
                    shares[column, place], rows[column, place] = up_values[e], height * stride
                    counts[column] += 1
                used[height], node_slots[node] = node, height + 1
                height += 1
            last += 1

        if is_owned[:count].any():
            for j in range(height):
                for run in range(0, height * m * m, _RUN):
                    combine(transposed, j * stride + run, row, 0, 0, row, 0, 0, _REGISTERS)
            for c in range(begin, last):
                is_new, own = known < 0 or len(weights) > 1, weights[min(c, len(weights) - 1)]
                if is_new:
                    _integrate(
                        own, integrals, first, products, by_points, lines, planes, sums, square
                    )
                for term in range(len(terms)):
                    is_new |= factors[c, term] != factors[known, term]
                if is_new:
                    known = c
                    _weigh(factors[c], ends, sources, sums, order, of_pairs, element, block)
                local = nodes[cells[c]]
                for j in range(size):
                    to = (np.int64(node_slots[local[j]]) - 1) * stride - m * m
                    for i in range(size):
                        at = to + np.int64(node_slots[np.uint64(local[i])]) * m * m
                        add_scaled(transposed, at, 1.0, element, (j * size + i) * m * m, block)
            _condense(
                data, starts, links, transposed, height, near[:count], is_owned, slots,
                counts, shares, rows, half, row, places, unit, block,
            )  # fmt: skip
        for k in range(count):
            slots[near[k]] = 0
        for k in range(height):
            node_slots[used[k]] = 0


@kernel
def _weigh(
    factors: Floats, ends: Ints, sources: Ints, sums: Floats, order: Ints,
    of_pairs: Floats, element: Floats, block: tuple,
) -> None:  # fmt: skip
    """One cell's `element` matrix from its integrals, as blocks in the order of trial functions."""
    length = sums.shape[1]
    for pair in range(len(block)):
        first, count = ends[pair], ends[pair + 1] - ends[pair]
        for run in range(0, length, _RUN):
            to = pair * length + run
            combine(of_pairs, to, factors, first, count, sums, run, sources, _REGISTERS)
    for e in range(np.uint64(len(order))):
        for pair in range(len(block)):
            element[e, pair] = of_pairs[pair, np.uint64(order[e])]


@kernel
def _condense(
    data: Floats, starts: Ints, links: Ints, transposed: Floats, height: int,
    near: Ints, is_owned: Ints, slots: Ints, counts: Ints, shares: Floats, rows: Ints,
    half: Floats, row: Floats, places: Ints, unit: tuple, block: tuple,
) -> None:  # fmt: skip
    """Add the owned rows of Cᵀ K C, where K is `transposed` between so many nodes."""
    m, (room, stride) = len(unit), half.shape
    for k in range(len(near)):  # `half` is K C
        for run in range(0, height * m * m, _RUN):
            combine(row, run, shares, k * room, counts[k], transposed, run, rows, _REGISTERS)
        for i in range(height):
            combine(half, i * stride + k * m * m, _ONE, 0, 1, row, i * m * m, 0, block)
    for k in range(len(near)):
        if not is_owned[k]:
            continue
        for run in range(0, len(near) * m * m, _RUN):
            combine(row, run, shares, k * room, counts[k], half, run, rows, _REGISTERS)
        start, end = starts[near[k]], starts[near[k] + 1]
        for e in range(np.uint64(start), np.uint64(end)):
            places[slots[np.uint32(links[e])]] = np.int64(e) - start
        for other in range(len(near)):  # one that is not linked adds zeros to the first
            for a in range(m):
                at = (start * (m - a) + end * a + places[other + 1]) * m
                add_scaled(data, at, 1.0, row, (other * m + a) * m, unit)
            places[other + 1] = 0
