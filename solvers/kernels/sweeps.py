"""Block Gauss–Seidel on threads. A nested dissection tells which nodes may be relaxed at once."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ... import threads
from .compiling import Floats, Ints, kernel
from .graph import Graph

_LEVELS = 3  # so up to eight threads have work
_PART = 400_000  # entries, below which a part is not worth a thread
_FORWARD, _BACKWARD, _AHEAD, _BEHIND = range(4)


class GaussSeidel:
    """A smoother by nodes. The `weak` nodes are one last block, which `solve` inverts in place.

    Its vectors are in the order of `unknowns`. It keeps the matrix in single precision, since the
    time goes to reading that.
    """

    def __init__(self, graph: Graph, weak: np.ndarray, solve: Callable[[np.ndarray], None]) -> None:
        m, count, matrix = graph.m, len(graph.points), graph.matrix
        inner = np.flatnonzero(np.bincount(weak, minlength=count) == 0)
        most = max(_PART * count // max(matrix.nnz, 1), 1)
        tree = graph.dissected(inner, max(most, len(inner) >> _LEVELS) * 3 // 2)
        spans = np.column_stack([tree.starts[:-1], tree.starts[1:]])
        heights = np.zeros(len(spans) + 1, dtype=int)
        for part, parent in enumerate(tree.parents):
            heights[parent] = max(heights[parent], heights[part] + 1)
        self._rounds = [spans[heights[:-1] == k].tolist() for k in range(heights[-1])]
        cut = lambda a, b: [(a + s.start, a + s.stop) for s in threads.slices(b - a, 2 * most)]
        self._inner, self._weak = cut(0, len(inner)), cut(len(inner), count)
        self._first, self._solve = len(inner) * m, solve
        nodes, place = np.concatenate([tree.nodes, weak]), np.empty(count, dtype=np.uint32)
        self.unknowns, place[nodes] = graph.unknowns(nodes), np.arange(count)
        starts = np.append(0, np.diff(graph.starts)[nodes].cumsum())
        storage = (
            starts, np.empty(count, dtype=np.int64), np.empty(starts[-1], dtype=np.uint32),
            np.zeros(starts[-1] * m * m, dtype=np.float32),
        )  # fmt: skip
        given = matrix.indptr, matrix.indices, matrix.data, graph.starts, graph.links, nodes, place
        blocks = np.zeros((count, m, m))
        fill = lambda span: _fill(*given, *storage, blocks, *span, len(inner), graph.unit)
        threads.each(fill, self._inner + self._weak)
        blocks[len(inner) :] = np.eye(m)
        try:
            blocks = threads.by_rows(np.linalg.inv, [blocks], 8192)
        except np.linalg.LinAlgError:
            blocks = np.linalg.pinv(blocks)
        self._matrix = (*storage, blocks, graph.unit, int(np.diff(starts).max()))

    def _run(self, spans: list, kind: int, x: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
        threads.each(lambda span: _rows(*self._matrix, *span, kind, x, b, out), spans)

    def down(self, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Presmoothing: one forward sweep from zero. Returns x and its residual."""
        x, residual = np.empty_like(b), np.zeros_like(b)
        for spans in self._rounds:
            self._run(spans, _FORWARD, x, b, x)
        if self._first < len(b):
            self._run(self._weak, _BEHIND, x, b, x)
            self._solve(x[self._first :])
        self._run(self._inner, _AHEAD, x, b, residual)
        return x, residual

    def up(self, b: np.ndarray, x: np.ndarray) -> None:
        """Postsmoothing: one backward sweep on x, in place."""
        if self._first < len(b):
            self._run(self._weak, _BEHIND, x, b, x)
            self._solve(x[self._first :])
        for spans in reversed(self._rounds):
            self._run(spans, _BACKWARD, x, b, x)


@kernel
def _fill(
    rows: Ints, columns: Ints, data: Floats, linked: Ints, links: Ints, nodes: Ints, place: Ints,
    starts: Ints, middles: Ints, others: Ints, values: Floats, blocks: Floats,
    first: int, last: int, inner: int, unit: tuple,
) -> None:  # fmt: skip
    """Copy the matrix. A node's links to earlier nodes come first, and its m rows are adjacent."""
    m, slot = len(unit), np.empty(len(nodes), np.uint32)
    for k in range(first, last):
        i, low, high = nodes[k], starts[k], starts[k + 1] - 1
        for e in range(linked[i], linked[i + 1]):
            j = np.uint32(links[e])
            if place[j] < min(k, inner):
                at, low = low, low + 1
            else:
                at, high = high, high - 1
            others[at], slot[j] = place[j] * m, (at - starts[k]) * m
        middles[k], width = low, (starts[k + 1] - starts[k]) * m
        for a in range(m):
            row = values[starts[k] * m * m + a * width :]
            for e in range(rows[i * m + a], rows[i * m + a + 1]):
                j, b = divmod(np.uint32(columns[e]), np.uint32(m))
                if j == i:
                    blocks[k, a, b] += data[e]
                else:
                    row[slot[j] + b] += data[e]


@kernel
def _rows(
    starts: Ints, middles: Ints, others: Ints, values: Floats, inverses: Floats, unit: tuple,
    widest: int, first: int, last: int, kind: int, x: Floats, b: Floats, out: Floats,
) -> None:  # fmt: skip
    m = len(unit)
    near, rest = np.empty(widest * m), np.empty(m)
    for step in range(last - first):
        k = last - 1 - step if kind == _BACKWARD else first + step
        low = middles[k] if kind == _AHEAD else starts[k]
        high = middles[k] if kind == _FORWARD or kind == _BEHIND else starts[k + 1]  # noqa: SIM109
        neighbours = others[low:high]
        for e in range(len(neighbours)):
            for a in range(m):
                near[e * m + a] = x[np.uint64(neighbours[e]) + np.uint64(a)]
        for a in range(m):
            at = np.uint64((starts[k] * (m - 1) + low + a * (starts[k + 1] - starts[k])) * m)
            total = 0.0
            for j in range(np.uint64(len(neighbours) * m)):
                total += values[at + j] * near[j]
            rest[a] = -total if kind == _AHEAD else b[k * m + a] - total
        for a in range(m):
            total = rest[a]
            if kind <= _BACKWARD:
                total = 0.0
                for c in range(m):
                    total += inverses[k, a, c] * rest[c]
            out[k * m + a] = total
