"""Sparse matrices of full m × m blocks, stored as CSR: their pattern, their sums, and Pᵀ A P."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ... import threads
from ..rows import view
from .compiling import Floats, Ints, add_scaled, kernel
from .graph import shell_sort

_WAITING = 8  # runs of a product's rows that are put in place together
_NODES = 1024  # that one thread takes at a time


def _arrays(matrix: sparse.csr_array) -> tuple[Ints, Ints]:
    """The pattern, in the types that the kernels are compiled for."""
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False)


class Blocks(NamedTuple):
    """Node i is coupled to `links[starts[i]:starts[i + 1]]`. The `data` is in the order of CSR."""

    starts: Ints
    links: Ints
    data: Floats


class BlockPattern:
    """The pattern that couples all nodes of each cell, and those that the `extra` matrix does."""

    def __init__(self, cells: Ints, extra: sparse.csr_array, m: int) -> None:
        self._cells, self._m, count = cells.astype(np.int32), m, extra.shape[0]
        self._offsets = np.empty((cells.size, cells.shape[1]), dtype=np.uint16)
        ends = np.append(0, np.bincount(cells.ravel(), minlength=count).cumsum())
        given = self._cells, ends, cells.ravel().argsort(kind="stable"), *_arrays(extra)
        couple = lambda run: _coupled(*given, run.start, run.stop, self._offsets)
        counts, links = zip(*threads.each(couple, threads.slices(count, _NODES)), strict=True)
        self.starts, self.links = np.concatenate([[0], *counts]).cumsum(), np.concatenate(links)

    def zeros(self) -> Floats:
        """Zeros for the entries. Fresh memory is slow to touch, so all threads share that."""
        entries = np.empty(len(self.links) * self._m**2)
        threads.each(lambda part: entries[part].fill(0), threads.slices(len(entries), 2_000_000))
        return entries

    def add(self, entries: Floats, cells: Ints, factors: Floats, sums: Floats) -> None:
        """Add element matrices, each block of which is Σ `sums[k]` times the cell's `factors[k]`.

        The axes of one of the `sums` are the pair of splines along x, the cell, and the pair of
        their products along y and z. `factors` is cells × sums × m².
        """
        layout, m = (self.starts, self._offsets, self._cells, cells), self._m
        sizes = (0,) * m, (0,) * m**2, (0,) * round(sums.shape[1] ** 0.5)
        parts = threads.count()  # each thread has rows of its own, so sums keep their order
        add = lambda part: _add_elements(entries, *layout, factors, sums, part, parts, *sizes)
        threads.each(add, range(parts))


@kernel
def _coupled(
    cells: Ints, ends: Ints, members: Ints, extra_starts: Ints, extra: Ints,
    first: int, last: int, offsets: Ints,
) -> tuple[Ints, Ints]:  # fmt: skip
    """The links of some nodes. Each of their `members` gets its cell's places among those."""
    width, size = cells.shape[1], 0
    room = width * (ends[last] - ends[first]) + extra_starts[last] - extra_starts[first]
    links, counts = np.empty(room + 1, np.int32), np.empty(last - first, np.int64)
    seen, place = np.full(len(ends), -1, np.int32), np.empty(len(ends), np.int32)
    for node in range(first, last):
        before = size
        for k in range(ends[node] - 1, ends[node + 1]):
            near = (
                cells[members[k] // width]
                if k >= ends[node]
                else extra[extra_starts[node] : extra_starts[node + 1]]
            )
            for other in near:
                links[size] = other
                size += seen[np.uint32(other)] != node
                seen[np.uint32(other)] = node
        shell_sort(links[before:size])
        for e in range(before, size):
            place[np.uint32(links[e])] = e - before
        for member in members[ends[node] : ends[node + 1]]:
            near = cells[member // width]
            for k in range(width):
                offsets[member, k] = place[np.uint32(near[k])]
        counts[node - first] = size - before
    return counts, links[:size].copy()


@kernel
def _add_elements(
    entries: Floats, starts: Ints, offsets: Ints, nodes: Ints, cells: Ints,
    factors: Floats, sums: Floats, part: int, parts: int,
    unit: tuple, block: tuple, splines: tuple,
) -> None:  # fmt: skip
    m, n, count = len(unit), len(splines), len(sums)
    across = n * n
    row = np.empty(n * across * m * m)
    for c in range(len(cells)):
        own = c if sums.shape[2] > 1 else 0
        for x in range(n):
            for yz in range(across):
                node = np.int64(nodes[cells[c], x * across + yz])
                if (node >> 4) % parts != part:
                    continue
                row[:] = 0.0
                for k in range(count):
                    for other in range(n):
                        for e in range(across):
                            weight = sums[k, x * n + other, own, yz * across + e]
                            at, first = (other * across + e) * m * m, (c * count + k) * m * m
                            add_scaled(row, at, weight, factors, first, block)
                member = np.uint64((cells[c] * n + x) * across + yz)
                for i in range(m):
                    first = (starts[node] * (m - i) + starts[node + 1] * i) * m
                    for e in range(n * across):
                        at = first + m * np.int64(offsets[member, e])
                        add_scaled(entries, at, 1.0, row, (e * m + i) * m, unit)


def add_within(matrix: sparse.csr_array, block: sparse.csr_array, pairs: list) -> None:
    """Add a sorted matrix between nodes to these `pairs` of components. All entries must exist."""
    m = matrix.shape[0] // block.shape[0]
    _add_within(*_arrays(matrix), matrix.data, *_arrays(block), block.data, m, np.array(pairs))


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


def galerkin(
    matrix: Blocks, up: sparse.csr_array, m: int, size: int = 0, scale: Floats | None = None
) -> sparse.csr_array:
    """Pᵀ A P, where P applies `up` to each of m components, and then multiplies by any `scale`.

    Zeros fill it up to `size` nodes.
    """
    scale, down = np.empty(0) if scale is None else scale, sparse.csr_array(up.T)
    given = *_arrays(down), down.data, *matrix, *_arrays(up), up.data, scale
    product = lambda run: (run, *_product(*given, run.start, run.stop, (0,) * m, (0,) * m**2))
    starts = np.zeros(m * max(size, up.shape[1]) + 1, int)
    columns, data = np.empty(len(matrix.data), np.int32), np.empty(len(matrix.data))
    waiting: list[tuple] = []

    def spread() -> None:
        place = lambda part: _spread(*part[1:], columns[part[0] :], data[part[0] :], (0,) * m)
        threads.each(place, waiting)
        waiting.clear()

    runs = threads.slices(up.shape[1], _NODES // 4)
    for run, counts, links, blocks in threads.streamed(product, runs):
        rows = starts[m * run.start : m * run.stop + 1]
        rows[1:] = rows[0] + (m * counts).repeat(m).cumsum()
        if rows[-1] > len(data):  # until it is touched, memory costs nothing
            columns = np.append(columns[: rows[0]], np.empty(rows[-1], np.int32))
            data = np.append(data[: rows[0]], np.empty(rows[-1]))
        waiting.append((rows[0], counts, links, blocks))
        if len(waiting) == _WAITING or run is runs[-1]:
            spread()
    starts[m * up.shape[1] :] = count = starts[m * up.shape[1]]
    return view(
        data[:count],
        columns[:count],
        starts.astype(np.int32 if count < 2**31 else int),
        len(starts) - 1,
    )


@kernel
def _spread(
    counts: Ints, links: Ints, blocks: Floats, columns: Ints, data: Floats, unit: tuple
) -> None:
    m, first, at = len(unit), 0, 0
    for count in counts:
        for a in range(m):
            for e in range(np.uint64(first), np.uint64(first + count)):
                for b in range(m):
                    columns[np.uint64(at + b)], data[np.uint64(at + b)] = (
                        m * links[e] + b,
                        blocks[e, m * a + b],
                    )
                at += m
        first += count


@kernel
def _product(
    down_starts: Ints, down_nodes: Ints, down_values: Floats,
    starts: Ints, columns: Ints, data: Floats,
    up_starts: Ints, up_nodes: Ints, up_values: Floats, scale: Floats,
    first: int, last: int, unit: tuple, block: tuple,
) -> tuple[Ints, Ints, Floats]:  # fmt: skip
    """The links and blocks of some coarse nodes: first their rows of Pᵀ A, then those times P."""
    m, fine, coarse = len(unit), len(up_starts) - 1, len(down_starts) - 1
    size, counts, weights = 0, np.empty(last - first, np.int64), np.empty(m)
    # A row is gathered in a short list of blocks. A node's slot is its place there, from 1.
    half, whole = np.empty((fine + 1, m * m)), np.empty((coarse + 1, m * m))
    near, slots = np.empty(fine, np.uint32), np.zeros(fine, np.uint32)
    linked, places = np.empty(coarse, np.int32), np.zeros(coarse, np.uint32)
    links, blocks = np.empty(200 * len(counts), np.int32), np.empty((200 * len(counts), m * m))
    for node in range(first, last):
        reached = count = 0
        for e in range(down_starts[node], down_starts[node + 1]):
            start, end = starts[down_nodes[e]], starts[down_nodes[e] + 1]
            for a in range(m):
                weights[a] = down_values[e] * (scale[m * down_nodes[e] + a] if len(scale) else 1.0)
            for k in range(start, end):
                j = np.uint32(columns[np.uint64(k)])
                if not slots[j]:
                    near[reached], slots[j] = j, reached + 1
                    reached += 1
                    for b in range(m * m):
                        half[np.uint64(reached), b] = 0.0
                for a in range(m):
                    at = (np.int64(slots[j]) * m + a) * m
                    source = (start * (m - 1 - a) + end * a + k) * m
                    add_scaled(half, at, weights[a], data, source, unit)
        for slot in range(reached):
            j = near[slot]
            slots[j] = 0
            for b in range(m * m if len(scale) else 0):
                half[slot + 1, b] *= scale[m * j + b % m]
            for entry in range(np.uint64(up_starts[j]), np.uint64(up_starts[j + np.uint64(1)])):
                other = np.uint32(up_nodes[entry])
                if not places[other]:
                    linked[np.uint64(count)], places[other] = other, count + 1
                    count += 1
                    for b in range(m * m):
                        whole[np.uint64(count), b] = 0.0
                at = np.int64(places[other]) * m * m
                add_scaled(whole, at, up_values[entry], half, (slot + 1) * m * m, block)
        shell_sort(linked[:count])
        while size + count > len(links):
            links, blocks = np.concatenate((links, links)), np.concatenate((blocks, blocks))
        for e in range(count):
            links[size + e] = other = np.uint32(linked[e])
            for b in range(m * m):
                blocks[np.uint64(size + e), b] = whole[places[other], b]
            places[other] = 0
        size, counts[node - first] = size + count, count
    return counts, links[:size], blocks[:size]
