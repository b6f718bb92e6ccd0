"""Multifrontal Cholesky and LU factors (Duff and Reid, 1983), ordered by nested dissection."""

from __future__ import annotations

import itertools
import operator

import numpy as np
from scipy import sparse

from ... import threads
from ..rows import view
from .compiling import Floats, Ints, kernel, routine
from .graph import Graph, shell_sort

_LEAF = {2: 36, 3: 96}  # unknowns, by dimension. Smaller fronts are too short for registers
_LEVELS = 3  # of the tree, below which each branch is one thread's task
_SHARED = 400_000  # entries, from which a solve is worth threads

_potrf, _trsm = routine("lapack", "dpotrf", 5), routine("blas", "dtrsm", 11)
_syrk, _getrf = routine("blas", "dsyrk", 10), routine("lapack", "dgetrf", 6)
_gemm = routine("blas", "dgemm", 13)
_LETTERS = np.frombuffer(b"ULTN", np.uint8)
_FACTORS = np.array([1.0, -1.0, 2.0, 0.0])
_WEAKEST = 1e-13  # of a pivot, in a matrix of unit diagonal


class Cholesky:
    """The factor of a symmetric matrix's block at some `nodes`. Its `entries` are known at once.

    It is L S Lᵀ, where S has a sign for each pivot, since a curved sliver may make a few negative.
    L is `computed` in double precision and kept as `kind`. Rounding it, unlike the matrix, keeps
    those signs, and costs only the root of the condition number.
    """

    _sides = 1  # the triangles that are stored

    def __init__(self, graph: Graph, nodes: np.ndarray, kind: type = np.float32) -> None:
        m, tree = (
            graph.m,
            graph.dissected(nodes, max(_LEAF[graph.points.shape[1]] // graph.m, 1), _LEVELS),
        )
        self.nodes, self.unknowns = tree.nodes, graph.unknowns(tree.nodes)
        """The nodes and their unknowns in elimination order, which `solve` takes."""
        place = np.full(len(graph.points), -1, dtype=np.int32)
        place[tree.nodes] = np.arange(len(nodes))
        children, each = np.full((len(tree.parents) + 1, 2), -1), np.arange(len(tree.parents))
        np.maximum.at(children[:, 0], tree.parents, each)  # the later child, then any other
        is_other = children[tree.parents, 0] != each
        children[tree.parents[is_other], 1] = each[is_other]
        ends, beyond = borders(graph.starts, graph.links, tree.nodes, place, tree.starts, children)
        pivots, others = m * np.diff(tree.starts), m * np.diff(ends)
        offsets = np.append(0, (pivots * (pivots + 1) // 2 + pivots * others).cumsum())
        self._factor: tuple = (
            m * tree.starts, m * ends, graph.unknowns(beyond).astype(np.uint32), offsets,
            np.empty((self._sides, offsets[-1]), dtype=kind),
        )  # fmt: skip
        self._signs = np.ones(len(self.unknowns))
        self._swaps = np.zeros(len(self.unknowns) * (self._sides - 1), dtype=np.int32)
        self.entries = self._sides * int(offsets[-1])
        roots = [0, *(np.flatnonzero(tree.depths == _LEVELS) + 1).tolist()]
        self._branches, self._top = list(itertools.pairwise(roots)), (roots[-1], len(pivots))
        self._to_eliminate = [graph.matrix], children, tree.depths

    def computed(self) -> Cholesky:
        """Do the numerical factorisation, and return self. Raises `LinAlgError` at a zero pivot."""
        (matrices, children, depths), none = self._to_eliminate, np.empty((0, 0, 0))
        del self._to_eliminate  # the factor must not keep the matrix alive
        place = np.full(matrices[0].shape[0], -1, dtype=np.int32)
        place[self.unknowns] = np.arange(len(self.unknowns))
        arrays = tuple((side.indptr, side.indices, side.data) for side in matrices)
        given = arrays, self.unknowns, place, self._signs, self._swaps
        updates: dict[int, np.ndarray] = {}

        def eliminate(span: tuple[int, int]) -> None:
            below = [updates.pop(k) for k in sorted(children[span[0]].tolist()) if k >= 0]
            earlier = (none, none, *below)[-2:]
            updates[span[1] - 1], succeeded = fronts(
                *given, *self._factor, children, *span, *earlier
            )
            if not succeeded:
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
        """Overwrite a right-hand side, in the order of `unknowns`, with the solution."""
        (*layout, factors), pays = self._factor, self.entries > _SHARED
        lower, upper = (*layout, factors[-1], self._swaps), (*layout, factors[0])
        top = int(layout[0][self._top[0]])

        def forward(span: tuple[int, int]) -> np.ndarray:
            _forward(*lower, *span, x, top, spill := np.zeros(len(x) - top))
            return spill

        for spill in threads.each(forward, self._branches, pays):
            x[top:] += spill
        _forward(*lower, *self._top, x, top, x[top:])
        x *= self._signs
        _backward(*upper, *self._top, x)
        threads.each(lambda span: _backward(*upper, *span, x), self._branches, pays)

    def __call__(self, b: np.ndarray) -> np.ndarray:
        """Solve in the matrix's own order. The factor must be of all nodes."""
        self.solve(permuted := b[self.unknowns])
        x = np.empty_like(permuted)
        x[self.unknowns] = permuted
        return x


class LU(Cholesky):
    """The same for any matrix with nodes at `points`: Uᵀ and L. Rows swap within each front."""

    _sides = 2

    def __init__(
        self, matrix: sparse.csr_array, points: np.ndarray, kind: type = np.float64
    ) -> None:
        both = [matrix, sparse.csr_array(matrix.T)]
        links = operator.add(
            *(view(np.ones(a.nnz, bool), a.indices, a.indptr, a.shape[0]) for a in both)
        )
        super().__init__(Graph(links, points), np.arange(len(points)), kind)
        self._to_eliminate = both, *self._to_eliminate[1:]


@kernel
def _forward(
    parts: Ints, ends: Ints, beyond: Ints, offsets: Ints, factor: Floats, swaps: Ints,
    first: int, last: int, x: Floats, top: int, spill: Floats,
) -> None:  # fmt: skip
    """Forward substitution. Updates of the unknowns from `top` on are added to `spill`."""
    for front in range(first, last):
        block, at = x[parts[front] : parts[front + 1]], np.uint64(offsets[front])
        k = np.uint64(len(block))
        for row, other in enumerate(swaps[parts[front] : parts[front + 1]]):
            block[row], block[other - 1] = block[other - 1], block[row]
        for i in range(k):
            total = 0.0
            for j in range(i):
                total += factor[at + j] * block[j]
            block[i] = (block[i] - total) / factor[at + i]
            at += i + np.uint64(1)
        for e in range(ends[front], ends[front + 1]):
            total = 0.0
            for j in range(k):
                total += factor[at + j] * block[j]
            at += k
            if beyond[e] < top:
                x[beyond[e]] -= total
            else:
                spill[beyond[e] - top] -= total


@kernel
def _backward(
    parts: Ints, ends: Ints, beyond: Ints, offsets: Ints, factor: Floats,
    first: int, last: int, x: Floats,
) -> None:  # fmt: skip
    for front in range(last - 1, first - 1, -1):
        block, k = x[parts[front] : parts[front + 1]], np.uint64(parts[front + 1] - parts[front])
        triangle = np.uint64(offsets[front] + len(block) * (len(block) + 1) // 2)
        at, e = triangle, ends[front]
        while e + 4 <= ends[front + 1]:
            a, b, c, d = x[beyond[e]], x[beyond[e + 1]], x[beyond[e + 2]], x[beyond[e + 3]]
            second, third, fourth = at + k, at + k + k, at + k + k + k
            for j in range(k):
                block[j] -= (
                    factor[at + j] * a
                    + factor[second + j] * b
                    + factor[third + j] * c
                    + factor[fourth + j] * d
                )
            at, e = fourth + k, e + 4
        for rest in range(e, ends[front + 1]):
            a = x[beyond[rest]]
            for j in range(k):
                block[j] -= factor[at + j] * a
            at += k
        for i in range(len(block) - 1, -1, -1):
            triangle -= np.uint64(i + 1)
            block[i] = a = block[i] / factor[triangle + np.uint64(i)]
            for j in range(np.uint64(i)):
                block[j] -= factor[triangle + j] * a


@kernel
def borders(
    starts: Ints, links: Ints, nodes: Ints, place: Ints, parts: Ints, children: Ints
) -> tuple[Ints, Ints]:
    """The symbolic factorisation: for each front, the later nodes in its update matrix."""
    ends, seen = np.zeros(len(parts), np.int64), np.full(len(nodes), -1, np.int32)
    coupled, count = np.empty(4 * len(nodes), np.int32), 0
    for front in range(len(parts) - 1):
        last = parts[front + 1]
        if count + len(nodes) > len(coupled):
            coupled = np.concatenate((coupled, coupled))
        for k in range(parts[front], last):
            for e in range(starts[nodes[k]], starts[nodes[k] + 1]):
                j = place[np.uint32(links[e])]
                if j >= last and seen[j] != front:
                    seen[j], coupled[count] = front, j
                    count += 1
        for child in children[front]:
            for e in range(ends[max(child, 0)], ends[child + 1]):
                if coupled[e] >= last and seen[coupled[e]] != front:
                    seen[coupled[e]], coupled[count] = front, coupled[e]
                    count += 1
        shell_sort(coupled[ends[front] : count])
        ends[front + 1] = count
    return ends, coupled[:count]


@kernel
def fronts(
    matrices: tuple, unknowns: Ints, place: Ints, signs: Floats, swaps: Ints,
    parts: Ints, ends: Ints, beyond: Ints, offsets: Ints, factor: Floats,
    children: Ints, first: int, last: int, earlier: Floats, later: Floats,
) -> tuple[Floats, bool]:  # fmt: skip
    """Eliminate a range of fronts. `earlier` and `later` update the first, from its children."""
    stack, local, none = [earlier, later], np.empty(len(unknowns), np.uint32), np.empty((0, 0, 0))
    for front in range(first, last):
        a, b = children[front, 0], children[front, 1]
        of_a = stack.pop() if a >= 0 else none
        of_b = stack.pop() if b >= 0 else none
        update, succeeded = _front(
            matrices, unknowns, place, signs, swaps, parts, ends, beyond, offsets, factor,
            local, front, a, of_a, b, of_b,
        )  # fmt: skip
        if not succeeded:
            return none, False
        stack.append(update)
    return stack.pop(), True


@kernel
def _front(
    matrices: tuple, unknowns: Ints, place: Ints, signs: Floats, swaps: Ints,
    parts: Ints, ends: Ints, beyond: Ints, offsets: Ints, factor: Floats,
    local: Ints, front: int, a: int, first: Floats, b: int, second: Floats,
) -> tuple[Floats, bool]:  # fmt: skip
    """Assemble and eliminate one front. Returns its update, and success.

    The matrix, and for LU its transpose too, each has a panel and a lower triangle of the update.
    """
    start, k, border = parts[front], parts[front + 1] - parts[front], ends[front]
    r, sides = ends[front + 1] - border, len(matrices)
    panels, updates = np.zeros((sides, k + r, k)), np.zeros((sides, r, r))
    for i in range(k + r):
        local[start + i if i < k else np.int64(beyond[border + i - k])] = i
    for side in range(sides):
        (rows, columns, data), panel, update = matrices[side], panels[side], updates[side]
        for i in range(k):
            for e in range(rows[unknowns[start + i]], rows[unknowns[start + i] + 1]):
                j = place[np.uint32(columns[e])]
                if j >= start + i:
                    panel[local[j], i] += data[e]
        for child, given in ((a, first), (b, second)):
            there, split = np.empty(given.shape[1], np.uint32), 0
            for i in range(len(there)):
                there[i] = local[beyond[ends[child] + i]]
                split += there[i] < k
            later = there - np.uint32(k)
            for i in range(len(there)):
                row, target = given[side, i], panel[there[i]]
                for j in range(min(i + 1, split)):
                    target[there[j]] += row[j]
                if i >= split:
                    target, rest, places = update[later[i]], row[split:], later[split:]
                    for j in range(i + 1 - split):
                        target[places[j]] += rest[j]
    if sides == 1:
        succeeded = _eliminated(panels[0], updates[0], signs[start : start + k])
    else:
        succeeded = _pivoted(panels, updates, swaps[start : start + k])
    for side in range(sides):
        at = offsets[front]
        for i in range(k + r):
            target, row = factor[side, at : at + min(i + 1, k)], panels[side, i]
            for j in range(len(target)):
                target[j] = row[j]
            at += len(target)
    return updates, succeeded


@kernel
def _pivoted(panels: Floats, updates: Floats, swaps: Ints) -> bool:
    """Turn the panels into k columns of Uᵀ and of L. Fortran sees the first as the front's rows."""
    k, r, upper, lower = panels.shape[2], updates.shape[1], panels[0], panels[1]
    if not k:
        return True
    sizes, product = np.array((k, r, k + r, 0), np.int32), np.empty((r, r))
    U, L, T, N = _LETTERS.ctypes, _LETTERS[1:].ctypes, _LETTERS[2:].ctypes, _LETTERS[3:].ctypes
    K, R, one, zero = sizes.ctypes, sizes[1:].ctypes, _FACTORS.ctypes, _FACTORS[3:].ctypes
    for i in range(k):
        for j in range(i):
            upper[j, i] = lower[i, j]
    _getrf(K, sizes[2:].ctypes, upper.ctypes, K, swaps.ctypes, sizes[3:].ctypes)
    for i in range(k):
        if not abs(upper[i, i]) > _WEAKEST:
            return False
        for j in range(i + 1):
            lower[i, j] = upper[j, i] if j < i else 1.0
    if r:
        _trsm(L, U, T, N, K, R, one, upper.ctypes, K, lower[k:].ctypes, K)
        _gemm(T, N, R, R, K, one, upper[k:].ctypes, K, lower[k:].ctypes, K, zero, product.ctypes, R)
    for i in range(r):
        for j in range(i + 1):
            updates[0, i, j] -= product[j, i]
            updates[1, i, j] -= product[i, j]
    return sizes[0] == k  # reading it keeps it alive until the routines are done


@kernel
def _eliminated(panel: Floats, update: Floats, signs: Floats) -> bool:
    """Turn the panel into k columns of L. Fortran sees transposes, so its U is our L."""
    k, r = panel.shape[1], len(update)
    if not k:
        return True
    sizes, given = np.array((k, r, 0, 0), np.int32), panel[:k].copy()
    U, L, T, N = _LETTERS.ctypes, _LETTERS[1:].ctypes, _LETTERS[2:].ctypes, _LETTERS[3:].ctypes
    K, R, Q, lower = sizes.ctypes, sizes[1:].ctypes, sizes[3:].ctypes, panel[k:]
    one, less, twice = _FACTORS.ctypes, _FACTORS[1:].ctypes, _FACTORS[2:].ctypes
    _potrf(U, K, panel.ctypes, K, sizes[2:].ctypes)
    for i in range(k if sizes[2] else 0):
        row, signed = panel[i], given[i]
        for j in range(i + 1):
            total, other = 0.0, panel[j]
            for c in range(j):
                total += signed[c] * other[c]
            signed[j] -= total
            if j < i:
                signed[j] /= other[j]
                row[j] = signed[j] * signs[j]
        if not abs(signed[i]) > _WEAKEST:
            return False
        row[i], signs[i] = np.sqrt(abs(signed[i])), np.sign(signed[i])
        sizes[3] += signs[i] < 0
    if r:
        _trsm(L, U, T, N, K, R, one, panel.ctypes, K, lower.ctypes, K)
        _syrk(U, T, R, K, less, lower.ctypes, K, one, update.ctypes, R)
    if r and sizes[3]:
        negative, count = np.empty((r, sizes[3])), 0
        for j in range(k):
            for i in range(r if signs[j] < 0 else 0):
                negative[i, count] = lower[i, j] = -lower[i, j]
            count += signs[j] < 0
        _syrk(U, T, R, Q, twice, negative.ctypes, Q, one, update.ctypes, R)
    return sizes[0] == k  # reading it keeps it alive until the routines are done
