"""A multifrontal Cholesky factorisation, with a dense front for each part of a dissection."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from .... import threads
from .compiling import kernel
from .fronts import borders, fronts
from .graph import Graph

_LEAF = 36  # unknowns. Smaller fronts save entries, but are too short for vector registers
_LEVELS = 3  # of the tree, below which each branch is one thread's task
_SHARED = 400_000  # entries, from which a solve is worth threads


class Cholesky:
    """Of a symmetric matrix's rows and columns at some `nodes`. It tells its `entries` at once.

    It is L S Lᵀ, where S has a sign for each pivot, since a curved sliver may make a few negative.
    L is `computed` in double precision and kept as `kind`. Rounding it, unlike the matrix, keeps
    those signs, and costs only the root of the condition number.
    """

    def __init__(self, graph: Graph, nodes: np.ndarray, kind: type = np.float32) -> None:
        m, tree = graph.m, graph.dissected(nodes, max(_LEAF // graph.m, 1), _LEVELS)
        self.nodes, self.unknowns = tree.nodes, graph.unknowns(tree.nodes)
        """In the order that `solve` takes."""
        place = np.full(len(graph.points), -1, dtype=np.int32)
        place[tree.nodes] = np.arange(len(nodes))
        children, each = np.full((len(tree.parents) + 1, 2), -1), np.arange(len(tree.parents))
        np.maximum.at(children[:, 0], tree.parents, each)  # the later child, then any other
        is_other = children[tree.parents, 0] != each
        children[tree.parents[is_other], 1] = each[is_other]
        ends, beyond = borders(graph.starts, graph.links, tree.nodes, place, tree.starts, children)
        own, others = m * np.diff(tree.starts), m * np.diff(ends)
        offsets = np.append(0, (own * (own + 1) // 2 + own * others).cumsum())
        self._factor: tuple = (
            m * tree.starts, m * ends, graph.unknowns(beyond).astype(np.uint32), offsets,
            np.empty(offsets[-1], dtype=kind),
        )  # fmt: skip
        self._signs = np.ones(len(self.unknowns))
        self.entries = int(offsets[-1])
        roots = [0, *(np.flatnonzero(tree.depths == _LEVELS) + 1).tolist()]
        self._branches, self._top = list(itertools.pairwise(roots)), (roots[-1], len(own))
        self._plan = graph.matrix, children, tree.depths

    def computed(self) -> Cholesky:
        """Itself, ready to solve. Raises `LinAlgError` at a pivot that is zero."""
        (matrix, children, depths), none = vars(self).pop("_plan"), np.empty((0, 0))
        place = np.full(matrix.shape[0], -1, dtype=np.int32)
        place[self.unknowns] = np.arange(len(self.unknowns))
        given = matrix.indptr, matrix.indices, matrix.data, self.unknowns, place, self._signs
        updates: dict[int, np.ndarray] = {}

        def eliminate(span: tuple[int, int]) -> None:
            below = [updates.pop(k) for k in sorted(children[span[0]].tolist()) if k >= 0]
            earlier = (none, none, *below)[-2:]
            updates[span[1] - 1], holds = fronts(*given, *self._factor, children, *span, *earlier)
            if not holds:
                raise np.linalg.LinAlgError("the matrix needs pivoting")

        threads.each(eliminate, self._branches)
        for depth in reversed(range(_LEVELS)):
            threads.each(eliminate, [(k, k + 1) for k in np.flatnonzero(depths == depth).tolist()])
        return self

    @property
    def negative_pivots(self) -> int:
        """By Sylvester's law of inertia, the number of the matrix's negative eigenvalues."""
        return int((self._signs < 0).sum())

    def solve(self, x: np.ndarray) -> None:
        """In place, in the order of `unknowns`."""
        factor, pays = self._factor, self.entries > _SHARED
        top = int(factor[0][self._top[0]])

        def forward(span: tuple[int, int]) -> np.ndarray:
            _forward(*factor, *span, x, top, spill := np.zeros(len(x) - top))
            return spill

        for spill in threads.each(forward, self._branches, pays):
            x[top:] += spill
        _forward(*factor, *self._top, x, top, x[top:])
        x *= self._signs
        _backward(*factor, *self._top, x)
        threads.each(lambda span: _backward(*factor, *span, x), self._branches, pays)

    def __call__(self, b: np.ndarray) -> np.ndarray:
        """In the matrix's own order, if it has all nodes."""
        self.solve(own := b[self.unknowns])
        x = np.empty_like(own)
        x[self.unknowns] = own
        return x


@kernel
def _forward(
    parts: Any, ends: Any, beyond: Any, offsets: Any, factor: Any,
    first: int, last: int, x: Any, top: int, spill: Any,
) -> None:  # fmt: skip
    """What goes to the unknowns from `top` on is added to `spill`."""
    for front in range(first, last):
        own, at = x[parts[front] : parts[front + 1]], np.uint64(offsets[front])
        k = np.uint64(len(own))
        for i in range(k):
            total = 0.0
            for j in range(i):
                total += factor[at + j] * own[j]
            own[i] = (own[i] - total) / factor[at + i]
            at += i + np.uint64(1)
        for e in range(ends[front], ends[front + 1]):
            total = 0.0
            for j in range(k):
                total += factor[at + j] * own[j]
            at += k
            if beyond[e] < top:
                x[beyond[e]] -= total
            else:
                spill[beyond[e] - top] -= total


@kernel
def _backward(
    parts: Any, ends: Any, beyond: Any, offsets: Any, factor: Any, first: int, last: int, x: Any
) -> None:
    for front in range(last - 1, first - 1, -1):
        own, k = x[parts[front] : parts[front + 1]], np.uint64(parts[front + 1] - parts[front])
        triangle = np.uint64(offsets[front] + len(own) * (len(own) + 1) // 2)
        at, e = triangle, ends[front]
        while e + 4 <= ends[front + 1]:
            a, b, c, d = x[beyond[e]], x[beyond[e + 1]], x[beyond[e + 2]], x[beyond[e + 3]]
            second, third, fourth = at + k, at + k + k, at + k + k + k
            for j in range(k):
                own[j] -= (
                    factor[at + j] * a
                    + factor[second + j] * b
                    + factor[third + j] * c
                    + factor[fourth + j] * d
                )
            at, e = fourth + k, e + 4
        for rest in range(e, ends[front + 1]):
            a = x[beyond[rest]]
            for j in range(k):
                own[j] -= factor[at + j] * a
            at += k
        for i in range(len(own) - 1, -1, -1):
            triangle -= np.uint64(i + 1)
            own[i] = a = own[i] / factor[triangle + np.uint64(i)]
            for j in range(np.uint64(i)):
                own[j] -= factor[triangle + j] * a
