"""The graph of the nodes that a matrix couples, and its nested dissection (George, 1973)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ... import threads
from .compiling import Floats, Ints, kernel

_ROWS = 8192  # nodes that one thread takes at a time
_LEAST_SIDE = 0.2  # of a part's nodes, on either side of a plane
_PLANES = 255  # that are tried along each axis, at the most


class Tree(NamedTuple):
    """A separator tree, children first. Of two coupled parts, one is the other's ancestor."""

    nodes: np.ndarray
    """The nodes in the order of their parts. Part k begins at `starts[k]`."""
    starts: np.ndarray
    parents: np.ndarray
    depths: np.ndarray


class Graph:
    """The graph of a CSR matrix with m unknowns a point. Node i has `links[starts[i]:…]`."""

    def __init__(self, matrix: sparse.csr_array, points: np.ndarray) -> None:
        self.matrix, self.points = matrix, np.ascontiguousarray(points)
        self.m = m = matrix.shape[0] // len(points)
        self.unit = (0,) * m
        """A tuple of length m. A kernel that takes it is compiled for that m."""
        if m == 1:
            self.starts, self.links = matrix.indptr.astype(np.int64), matrix.indices
            return
        linked = lambda run: _links(matrix.indptr, matrix.indices, run.start, run.stop, self.unit)
        counts, links = zip(*threads.each(linked, threads.slices(len(points), _ROWS)), strict=True)
        self.starts, self.links = np.concatenate([[0], *counts]).cumsum(), np.concatenate(links)

    def unknowns(self, nodes: np.ndarray) -> np.ndarray:
        """The indices of these nodes' unknowns."""
        return (nodes[:, None] * self.m + np.arange(self.m)).ravel()

    def dissected(self, nodes: np.ndarray, most: int, levels: int = 0) -> Tree:
        """Dissect down to parts of `most` nodes. The top `levels` come last, the deepest first."""
        label = np.full(len(self.points), -1, dtype=np.int32)
        graph, reach = (self.starts, self.links, self.points), np.empty_like(self.points)
        tops: list[tuple[np.ndarray, int, int]] = []
        open_ = [(nodes.astype(np.int64), -1)]
        label[nodes] = nodes[:1]
        for depth in range(levels):
            halve = lambda part: _halved(*graph, part[0], label, reach, most)
            above, open_ = zip(open_, threads.each(halve, open_), strict=True), []
            for (_, parent), (separator, *sides) in above:
                open_ += [(side, len(tops)) for side in sides if len(side)]
                tops.append((separator, parent, depth))
        below = threads.each(lambda part: _tree(*graph, part[0], label, reach, most), open_)
        pieces: list[tuple] = [(top, [len(top)], [parent], [depth]) for top, parent, depth in tops]
        first = len(tops)
        for (_, parent), (members, sizes, parents, depths) in zip(open_, below, strict=True):
            parents = np.where(parents < 0, parent, parents + first)
            pieces.append((members, sizes, parents, depths + levels))
            first += len(sizes)
        order, sizes, parents, depths = (np.concatenate(a)[::-1] for a in zip(*pieces, strict=True))
        parents = np.where(parents < 0, -1, first - 1 - parents)
        return Tree(order.copy(), np.append(0, sizes.cumsum()), parents, depths)


@kernel
def shell_sort(values: Ints) -> None:
    """Shell sort in place. NumPy's sort takes Numba several seconds to compile."""
    for gap in (1750, 701, 301, 132, 57, 23, 10, 4, 1):
        for k in range(gap, len(values)):
            value, j = values[k], k
            while j >= gap and values[j - gap] > value:
                values[j] = values[j - gap]
                j -= gap
            values[j] = value


@kernel
def join(leaders: Ints, one: int, other: int) -> None:
    """Join two members' sets. A member's leader is an earlier one of its set, or itself."""
    while leaders[one] != one:
        leaders[one] = one = leaders[leaders[one]]
    while leaders[other] != other:
        leaders[other] = other = leaders[leaders[other]]
    leaders[max(one, other)] = min(one, other)


@kernel
def numbered(leaders: Ints) -> Ints:
    """Overwrite the leaders that `join` has left with the numbers of their sets, in order."""
    count = 0
    for member, leader in enumerate(leaders):
        leaders[member] = count if leader == member else leaders[leader]
        count += leader == member
    return leaders


@kernel
def _links(rows: Ints, columns: Ints, first: int, last: int, unit: tuple) -> tuple[Ints, Ints]:
    m = len(unit)
    seen = np.full((len(rows) - 1) // m, -1, np.int32)
    counts, found = np.zeros(last - first, np.int64), 0
    links = np.empty(rows[last * m] - rows[first * m], np.int32)
    for i in range(first, last):
        before = found
        for e in range(rows[i * m], rows[i * m + m]):
            j = np.uint32(columns[e]) // np.uint32(m)
            if seen[j] != i:
                seen[j], links[found] = i, j
                found += 1
        counts[i - first] = found - before
    return counts, links[:found].copy()


@kernel
def _halved(
    starts: Ints, links: Ints, points: Floats, nodes: Ints, label: Ints, reach: Floats, most: int
) -> tuple[Ints, Ints, Ints]:
    """Split nodes by a plane into a separator and two sides. A part's `label` is its first node.

    A node is in the separator if it is not beyond the plane, but a neighbour is. On a lattice's own
    planes the separator is one node thick, and counting finds those.
    """
    count, dim, none = len(nodes), points.shape[1], np.empty(0, np.int64)
    if count <= most:
        return nodes, none, none
    part = label[nodes[0]]
    for i in nodes:
        for a in range(dim):
            reach[i, a] = points[i, a]
    for i in nodes:
        x, y, z = points[i, 0], points[i, 1], points[i, dim - 1]
        for e in range(starts[i], starts[i + 1]):
            j = np.uint32(links[e])
            if label[j] == part:
                x, y, z = max(x, points[j, 0]), max(y, points[j, 1]), max(z, points[j, dim - 1])
        reach[i, 0], reach[i, 1], reach[i, dim - 1] = x, y, z
    bins = min(count, _PLANES)
    best, axis, plane, origin, rate = np.inf, -1, 0, 0.0, 0.0
    for a in range(dim):
        low, high = np.inf, -np.inf
        for i in nodes:
            low, high = min(low, points[i, a]), max(high, points[i, a])
        scale = (bins - 0.382) / max(high - low, 1e-290)
        begun, ended = np.zeros(bins, np.int64), np.zeros(bins, np.int64)
        for i in nodes:
            begun[int((points[i, a] - low) * scale)] += 1
            ended[int((reach[i, a] - low) * scale)] += 1
        before = clear = 0
        for k in range(bins):
            before, clear = before + begun[k], clear + ended[k]
            lesser = min(clear, count - before)
            cost = (before - clear + 1.0) / max(clear * (count - before), 1)
            cost *= 1.0 if lesser > _LEAST_SIDE * (count - before + clear) else 10.0
            if lesser > 0 and cost < best:
                best, axis, plane, origin, rate = cost, a, k, low, scale
    if axis < 0:
        return nodes, none, none
    for i in nodes:  # an entry that is zero on one side of the diagonal may be missing there
        if int((points[i, axis] - origin) * rate) > plane:
            for e in range(starts[i], starts[i + 1]):
                j = np.uint32(links[e])
                if label[j] == part and reach[j, axis] < points[i, axis]:
                    reach[j, axis] = points[i, axis]
    parts, sizes = np.empty((3, count), np.int64), np.zeros(3, np.int64)
    for i in nodes:
        is_beyond = int((points[i, axis] - origin) * rate) > plane
        side = 2 if is_beyond else 0 if int((reach[i, axis] - origin) * rate) > plane else 1
        parts[side, sizes[side]] = i
        sizes[side] += 1
        label[i] = parts[side, 0] if side else -1
    return parts[0, : sizes[0]], parts[1, : sizes[1]], parts[2, : sizes[2]]


@kernel
def _tree(
    starts: Ints, links: Ints, points: Floats, nodes: Ints, label: Ints, reach: Floats, most: int
) -> tuple[Ints, ...]:
    """The nodes part after part, each part before those below it; their sizes, parents, depths."""
    order, table = np.empty(len(nodes), np.int64), np.empty((3, 2 * len(nodes) + 1), np.int64)
    stack, parts, done = [(nodes, -1, 0)], 0, 0
    while stack:
        members, parent, depth = stack.pop()
        separator, first, second = _halved(starts, links, points, members, label, reach, most)
        for i in separator:
            order[done] = i
            done += 1
        table[0, parts], table[1, parts], table[2, parts] = len(separator), parent, depth
        for side in (first, second):
            if len(side):
                stack.append((side, parts, depth + 1))
        parts += 1
    return order, table[0, :parts], table[1, :parts], table[2, :parts]
