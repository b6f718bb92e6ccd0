"""The dense fronts of a sparse factorisation: what each is coupled with, and its elimination."""

from typing import Any

import numpy as np

from .compiling import kernel, routine

_potrf, _trsm = routine("lapack", "dpotrf", 5), routine("blas", "dtrsm", 11)
_syrk = routine("blas", "dsyrk", 10)
_LETTERS = np.frombuffer(b"ULTN", np.uint8)
_FACTORS = np.array([1.0, -1.0, 2.0])
_WEAKEST = 1e-13  # of a pivot, in a matrix of unit diagonal


@kernel
def borders(starts: Any, links: Any, nodes: Any, place: Any, parts: Any, children: Any) -> Any:
    """For each front, the later places that it is coupled with once all below it are gone."""
    ends, seen = np.zeros(len(parts), np.int64), np.full(len(nodes), -1, np.int32)
    found, count = np.empty(4 * len(nodes), np.int32), 0
    for front in range(len(parts) - 1):
        last = parts[front + 1]
        if count + len(nodes) > len(found):
            found = np.concatenate((found, found))
        for k in range(parts[front], last):
            for e in range(starts[nodes[k]], starts[nodes[k] + 1]):
                j = place[np.uint32(links[e])]
                if j >= last and seen[j] != front:
                    seen[j], found[count] = front, j
                    count += 1
        for child in children[front]:
            for e in range(ends[max(child, 0)], ends[child + 1]):
                if found[e] >= last and seen[found[e]] != front:
                    seen[found[e]], found[count] = front, found[e]
                    count += 1
        _sort(found[ends[front] : count])
        ends[front + 1] = count
    return ends, found[:count]


@kernel
def _sort(values: Any) -> None:
    """Shell's method. NumPy's takes Numba several seconds to compile."""
    for gap in (1750, 701, 301, 132, 57, 23, 10, 4, 1):
        for k in range(gap, len(values)):
            value, j = values[k], k
            while j >= gap and values[j - gap] > value:
                values[j] = values[j - gap]
                j -= gap
            values[j] = value


@kernel
def fronts(
    rows: Any, columns: Any, data: Any, unknowns: Any, place: Any, signs: Any,
    parts: Any, ends: Any, beyond: Any, offsets: Any, factor: Any,
    children: Any, first: int, last: int, earlier: Any, later: Any,
) -> Any:  # fmt: skip
    """A run of fronts. The first one's children have left `earlier` and `later`."""
    stack, local, none = [earlier, later], np.empty(len(unknowns), np.uint32), np.empty((0, 0))
    for front in range(first, last):
        a, b = children[front, 0], children[front, 1]
        of_a = stack.pop() if a >= 0 else none
        of_b = stack.pop() if b >= 0 else none
        update, holds = _front(
            rows, columns, data, unknowns, place, signs, parts, ends, beyond, offsets, factor,
            local, front, a, of_a, b, of_b,
        )  # fmt: skip
        if not holds:
            return none, False
        stack.append(update)
    return stack.pop(), True


@kernel
def _front(
    rows: Any, columns: Any, data: Any, unknowns: Any, place: Any, signs: Any,
    parts: Any, ends: Any, beyond: Any, offsets: Any, factor: Any,
    local: Any, front: int, a: int, first: Any, b: int, second: Any,
) -> Any:  # fmt: skip
    """Store a front's rows of the factor. Gives the lower triangle of what it leaves."""
    start, k, border = parts[front], parts[front + 1] - parts[front], ends[front]
    r = ends[front + 1] - border
    panel, update = np.zeros((k + r, k)), np.zeros((r, r))
    for i in range(k + r):
        local[start + i if i < k else np.int64(beyond[border + i - k])] = i
    for i in range(k):
        for e in range(rows[unknowns[start + i]], rows[unknowns[start + i] + 1]):
            j = place[np.uint32(columns[e])]
            if j >= start + i:
                panel[local[j], i] += data[e]
    for child, given in ((a, first), (b, second)):
        there, split = np.empty(len(given), np.uint32), 0
        for i in range(len(given)):
            there[i] = local[beyond[ends[child] + i]]
            split += there[i] < k
        later = there - np.uint32(k)
        for i in range(len(given)):
            row, target = given[i], panel[there[i]]
            for j in range(min(i + 1, split)):
                target[there[j]] += row[j]
            if i >= split:
                target, rest, places = update[later[i]], row[split:], later[split:]
                for j in range(i + 1 - split):
                    target[places[j]] += rest[j]
    holds = _eliminated(panel, update, signs[start : start + k])
    at = offsets[front]
    for i in range(k + r):
        target, row = factor[at : at + min(i + 1, k)], panel[i]
        for j in range(len(target)):
            target[j] = row[j]
        at += len(target)
    return update, holds


@kernel
def _eliminated(panel: Any, update: Any, signs: Any) -> bool:
    """The first k columns become those of L. Fortran sees transposes, so its U is our L."""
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
