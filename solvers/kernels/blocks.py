"""Sparse matrices of full m × m blocks, stored as CSR: their sums, and Pᵀ A P."""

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


def pattern_of(matrix: sparse.csr_array) -> tuple[Ints, Ints]:
    """The pattern, in the types that the kernels are compiled for."""
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False)


class Blocks(NamedTuple):
    """Node i is coupled to `links[starts[i]:starts[i + 1]]`. The `data` is in the order of CSR."""

    starts: Ints
    links: Ints
    data: Floats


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


def galerkin(matrix: Blocks, up: sparse.csr_array, m: int, scale: Floats) -> sparse.csr_array:
    """Pᵀ A P, where P applies `up` to each of m components, and then multiplies by `scale`."""
    down = sparse.csr_array(up.T)
    given = *pattern_of(down), down.data, *matrix, *pattern_of(up), up.data, scale
    product = lambda run: (run, *_product(*given, run.start, run.stop, (0,) * m, (0,) * m**2))
    starts = np.zeros(m * up.shape[1] + 1, int)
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
    count = starts[-1]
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
                weights[a] = down_values[e] * scale[m * down_nodes[e] + a]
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
            for b in range(m * m):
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
