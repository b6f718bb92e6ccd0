"""The mean of a formula along the straight path between two states, however narrow its peaks.

A fixed rule would pass over a peak, such as that of latent heat. But a formula can only be narrow
where some part of it, such as U − T, changes sign. So the path is first cut at those places, and an
adaptive Gauss–Lobatto rule, which reads the ends of each piece, then finds the rest (Gander and
Gautschi, Adaptive quadrature – revisited, 2000).
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import ufl

from .data import Table
from .nodes import Expr, Field, inputs, walk
from .pointwise import Pointwise
from .tape import LOGICAL, TESTS, supplied

_NODES = (1 + np.array([-1, -((2 / 3) ** 0.5), -(5**-0.5), 0, 5**-0.5, (2 / 3) ** 0.5, 1])) / 2
_KRONROD = np.array([77, 432, 625, 672, 625, 432, 77]) / 2940
_LOBATTO = np.array([1, 0, 5, 0, 5, 0, 1]) / 12
_TOLERANCE = 1e-8  # of the Lobatto rule; Kronrod's, which is taken, is far better
_NARROWEST = 1e-12  # the share of a path that is not cut any further

Reader = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From some points and shares of their paths to values: rows × shares × points."""


def mean_along(formula: Expr, starts: Mapping[Expr, Expr], U: Expr) -> Expr:
    """The mean of a vector `formula` while each symbol in `starts` goes from there to its value.

    U is one of the symbols. The result's derivative is that which gives row i of the integral,
    mean · (U − its start), its slope by Uᵢ. The weaker slopes by the other symbols are left out.
    """
    path, m = _Path(formula, starts, U), len(formula)
    if not path.moving:
        return formula
    entries = [symbol[index] if index else symbol for symbol, index in path.moving + path.fixed]
    firsts = [starts[symbol][index] if index else starts[symbol] for symbol, index in path.moving]

    def slope(at: Expr) -> Expr:
        slopes, places = Field(path, at, (m,), offset=m), range(len(at))
        return ufl.as_matrix(
            [
                [slopes[i] if path.place_of_unknown(i) == k else 0.0 for k in places]
                for i in range(m)
            ]
        )

    return ufl.variable(Field(path, ufl.as_vector(entries + firsts), (m,), slope=slope))


class _Pieces(NamedTuple):
    """Parts of paths: each belongs to a point, and runs between two shares of its path."""

    points: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def chosen(self, mask: np.ndarray) -> _Pieces:
        return _Pieces(*(column[mask] for column in self))

    def at(self, shares: np.ndarray) -> np.ndarray:
        """The shares of the whole paths, for shares of the pieces; one column a piece."""
        return self.lower + shares * (self.upper - self.lower)

    def cut(self, shares: np.ndarray) -> _Pieces:
        """The parts between rising shares of each piece, which include 0 and 1."""
        ends = self.at(shares)
        return _Pieces(np.tile(self.points, len(ends) - 1), ends[:-1].ravel(), ends[1:].ravel())


class _Path:
    """A Field's `compute`. A row of its argument has the `moving` inputs' last values, the `fixed`
    inputs, and the moving ones' first values. A row of its result has the means and their slopes.
    """

    def __init__(self, formula: Expr, starts: Mapping[Expr, Expr], U: Expr) -> None:
        self._U, self._m = U, len(formula)
        self._program = Pointwise([formula], [*starts, *_data_in(formula, starts)])
        tape, read = self._program.tape, []
        follows: dict[int, set[tuple]] = {}
        signs: set[int] = set()
        self._tables: list[tuple[int, np.ndarray]] = []
        for number, function, operands, extra, _ in self._program.steps:
            follows[number] = set().union(*(follows.get(k, ()) for k in operands))
            if function is supplied:
                read.append((extra[0], extra[1:]))
                follows[number] = {read[-1]} if extra[0] in starts else set()
            if not follows[number]:
                continue
            if function is supplied or function is np.add:
                signs.add(number)
            elif function in TESTS - LOGICAL or function in (np.minimum, np.maximum):
                signs.add(tape.do(np.add, operands[0], tape.do(np.multiply, -1.0, operands[1])))
            elif extra and isinstance(table := getattr(extra[0], "__self__", None), Table):
                self._tables.append((operands[0], table.xs))
        self.moving = [key for key in read if key[0] in starts]
        self.fixed = [key for key in read if key[0] not in starts]
        self._rows = self._program.entries[0]
        self._is_nonlinear = [
            (U, (i,)) in follows.get(self._rows.get((i,), 0), ()) for i in range(self._m)
        ]
        self._signs = self._program.giving([*sorted(signs), *(k for k, _ in self._tables)])

    def place_of_unknown(self, row: int) -> int | None:
        """The place of a row's own unknown among the inputs, if that row reads it."""
        return self.moving.index((self._U, (row,))) if self._is_nonlinear[row] else None

    def __call__(self, arguments: np.ndarray) -> np.ndarray:
        count, k = len(arguments), len(self.moving)
        ends, firsts = arguments.T[:-k], arguments.T[-k:]
        changes = ends[:k] - firsts

        def read(program: Pointwise, points: np.ndarray, shares: np.ndarray) -> np.ndarray:
            moving = firsts[:, None, points] + shares * changes[:, None, points]
            return self._values(program, [*moving, *ends[k:, points]], moving.shape[1:])

        whole = _Pieces(np.arange(count), np.zeros(count), np.ones(count))
        with np.errstate(all="ignore"):
            means = _integrated(
                lambda points, shares: read(self._program, points, shares),
                self._cut(lambda points, shares: read(self._signs, points, shares), whole),
                count,
            )
            slopes = np.zeros_like(means)
            for row in range(self._m):
                if (place := self.place_of_unknown(row)) is not None:
                    shares = np.where(np.arange(k) == place, 1.0, 0.5)[:, None, None]
                    last, change = read(self._program, whole.points, shares)[row, 0], changes[place]
                    np.divide(last - means[row], change, out=slopes[row], where=change != 0)
        return np.vstack([means, slopes]).T

    def _values(self, program: Pointwise, columns: list, shape: tuple[int, ...]) -> np.ndarray:
        """The entries of a program's vector, for a column of values of each input."""
        given = {symbol: np.zeros(symbol.ufl_shape + shape) for symbol in program.needs}
        for (symbol, index), column in zip(self.moving + self.fixed, columns, strict=True):
            if symbol in given:
                given[symbol][index] = column
        values = np.zeros(program.shapes[0] + shape)
        for index, entry in program.components(given)[0].items():
            values[index] = entry
        return values

    def _cut(self, read: Reader, pieces: _Pieces) -> _Pieces:
        """The pieces, cut until no part of the formula changes sign or meets a table's row."""
        done = []
        while len(pieces.points):
            parts = read(pieces.points, np.array([pieces.lower, pieces.upper]))
            for part, (_, xs) in zip(parts[::-1], self._tables[::-1], strict=False):
                low, high = np.sort(part, axis=0)
                middle = (xs.searchsorted(low, "right") + xs.searchsorted(high) - 1) // 2
                part -= xs[middle.clip(0, len(xs) - 1)]
            first, last = parts.swapaxes(0, 1)
            flips, widths = first * last < 0, pieces.upper - pieces.lower
            is_open = flips.any(axis=0) & (widths > 4 * _NARROWEST)
            done.append(pieces.chosen(~is_open))
            which = flips.argmax(axis=0)[is_open], np.flatnonzero(is_open)
            # The secant finds the root of a linear part at once, and the half that of any other.
            root = np.nan_to_num(first[which] / (first[which] - last[which]), nan=0.5)
            gap = _NARROWEST / widths[is_open]
            shares = np.array([0 * root, root - gap, root + gap, 0 * root + 0.5, 0 * root + 1])
            pieces = pieces.chosen(is_open).cut(np.sort(shares.clip(0, 1), axis=0))
        return _Pieces(*map(np.concatenate, zip(*done, strict=True)))


def _integrated(read: Reader, pieces: _Pieces, count: int) -> np.ndarray:
    """Rows × points: the sum of the integrals over each point's pieces."""
    floor = _TOLERANCE * np.abs(read(np.arange(count), np.array([[0.0], [1.0]]))).min(axis=1)
    total = np.zeros_like(floor)
    while len(pieces.points):
        values = read(pieces.points, pieces.at(_NODES[:, None]))
        widths = pieces.upper - pieces.lower
        fine, rough = (widths * (weights @ values) for weights in (_KRONROD, _LOBATTO))
        allowed = np.maximum(_TOLERANCE * np.abs(fine), floor[:, pieces.points])
        is_open = (np.abs(fine - rough) > allowed).any(axis=0) & (widths > 4 * _NARROWEST)
        total += [np.bincount(pieces.points, row * ~is_open, count) for row in fine]
        pieces = pieces.chosen(is_open).cut(_NODES[:, None])
    return total


def _data_in(formula: Expr, starts: Mapping[Expr, Expr]) -> list[Expr]:
    """The position, and the Fields that stay as they are along the path."""
    moving, data = set(map(id, starts)), []
    for node in walk([formula], inputs):
        if not moving.isdisjoint(map(id, inputs(node))):
            moving.add(id(node))
        elif isinstance(node, Field | ufl.SpatialCoordinate):
            data.append(node)
    return data
