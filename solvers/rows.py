"""Operations on a large CSR matrix by bands of rows, on threads and with small temporaries."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np
from scipy import sparse

from .. import threads

T = TypeVar("T")

BAND = 500_000
"""The number of stored entries in one band of rows."""

_LONG = 150  # entries of a row, from which bisection is quicker than a search along it


def view(
    data: np.ndarray, columns: np.ndarray, starts: np.ndarray, width: int, is_sorted: bool = False
) -> sparse.csr_array:
    """A CSR matrix on these arrays. SciPy's constructor would copy a slice of a larger array.

    If it `is_sorted`, with no duplicates, SciPy need not find that out.
    """
    view = sparse.csr_array((len(starts) - 1, width), dtype=data.dtype)
    view.data, view.indices, view.indptr = data, columns, starts
    if is_sorted:
        view.has_canonical_format = True
    return view


def banded(matrix: sparse.csr_array, most: int) -> list[slice]:
    """Split a CSR matrix's rows into consecutive slices of up to about `most` entries each."""
    marks = [entries.start for entries in threads.slices(matrix.nnz, max(most, 1))][1:]
    ends = [0, *matrix.indptr.searchsorted(marks).tolist(), matrix.shape[0]]
    return list(itertools.starmap(slice, itertools.pairwise(ends)))


def _band(matrix: sparse.csr_array, rows: slice) -> sparse.csr_array:
    starts = matrix.indptr[rows.start : rows.stop + 1]
    entries = slice(starts[0], starts[-1])
    return view(matrix.data[entries], matrix.indices[entries], starts - starts[0], matrix.shape[1])


class RowBands:
    """A CSR matrix in bands of rows. `rows @ x` takes a vector, or several as columns."""

    def __init__(self, matrix: sparse.csr_array, most: int = BAND) -> None:
        self.matrix = matrix = matrix if matrix.format == "csr" else sparse.csr_array(matrix)
        self.bands = [(slice(0, matrix.shape[0]), matrix)]
        if matrix.nnz > most:
            self.bands = [(rows, _band(matrix, rows)) for rows in banded(matrix, most)]

    def each(self, function: Callable[[slice, sparse.csr_array], T]) -> Iterator[T]:
        """Yield `function(rows, band)` for each band in order, where `rows` is a slice."""
        return threads.streamed(lambda pair: function(*pair), self.bands, len(self.bands) > 1)

    def _stacked(self, function: Callable[[sparse.csr_array], np.ndarray]) -> np.ndarray:
        parts = threads.each(lambda pair: function(pair[1]), self.bands)
        return np.concatenate(parts) if parts[1:] else parts[0]

    def __matmul__(self, x: np.ndarray) -> np.ndarray:
        if len(self.bands) == 1:
            return self.matrix @ x
        x = np.ascontiguousarray(x)
        return self._stacked(lambda band: band @ x)

    def abs_times(self, x: np.ndarray) -> np.ndarray:
        """The product |A| x, with the absolute values of the matrix's entries."""
        x = np.ascontiguousarray(x)
        return self._stacked(lambda b: view(np.abs(b.data), b.indices, b.indptr, len(x)) @ x)

    def diagonal(self, k: int = 0) -> np.ndarray:
        """The diagonal of a square matrix, or the k-th above it. Long sorted rows are bisected."""
        matrix, rows = self.matrix, np.flatnonzero(counts := np.diff(self.matrix.indptr))
        if matrix.nnz < _LONG * len(rows) or not len(rows) or not matrix.has_canonical_format:
            parts = self.each(lambda rows, band: band.diagonal(rows.start + k))
            return np.concatenate(list(parts))
        found, last, columns = matrix.indptr[rows], matrix.indptr[rows + 1] - 1, rows + k
        for bit in reversed(range(int(counts.max()).bit_length())):
            tried = np.minimum(found + (1 << bit), last)
            found = np.where(matrix.indices.take(tried) <= columns, tried, found)
        entries = np.zeros(len(counts))
        entries[rows] = np.where(matrix.indices[found] == columns, matrix.data[found], 0.0)
        return entries[max(-k, 0) : len(counts) - max(k, 0)]

    def scaled(self, factors: np.ndarray, in_place: bool = False) -> sparse.csr_array:
        """The matrix D A D, where D = diag(factors).

        A large matrix in canonical format shares its indices with the result, since SciPy never
        sorts those in place.
        """
        matrix, data = self.matrix, self.matrix.data if in_place else np.empty(self.matrix.nnz)

        def scale(rows: slice, band: sparse.csr_array) -> None:
            entries = data[matrix.indptr[rows.start] : matrix.indptr[rows.stop]]
            np.multiply(band.data, factors[rows].repeat(np.diff(band.indptr)), out=entries)
            entries *= factors.take(band.indices)

        threads.each(lambda pair: scale(*pair), self.bands)
        is_shared = len(self.bands) > 1 and matrix.has_canonical_format
        columns, starts = (
            array if is_shared else array.copy() for array in (matrix.indices, matrix.indptr)
        )
        scaled = view(data, columns, starts, len(factors), is_shared)
        if not is_shared:
            scaled.eliminate_zeros()
        return scaled

    def galerkin(self, up: sparse.csr_array) -> sparse.csr_array:
        """The Galerkin product Pᵀ A P, for the prolongation P = `up`."""
        down = RowBands(up.T, BAND * up.shape[0] // max(self.matrix.nnz, 1))
        return sparse.vstack(list(down.each(lambda _, band: band @ self.matrix @ up)), "csr")

    def plus(self, other: Callable[[slice], sparse.csr_array], most: int) -> sparse.csr_array:
        """The matrix with `other(rows)` added to each band, which have `most` entries in all."""
        matrix = self.matrix
        if len(self.bands) == 1:
            return matrix + other(self.bands[0][0])
        kind = np.int32 if (most := most + matrix.nnz) < 2**31 else np.int64
        data, columns = np.empty(most), np.empty(most, dtype=kind)  # untouched pages cost nothing
        starts = np.zeros(matrix.shape[0] + 1, dtype=kind)

        def placed() -> Iterator[tuple[slice, sparse.csr_array]]:
            for rows, band in self.each(lambda rows, band: (rows, band + other(rows))):
                starts[rows.start : rows.stop + 1] = band.indptr.astype(kind) + starts[rows.start]
                yield slice(starts[rows.start], starts[rows.stop]), band

        def copy(pair: tuple[slice, sparse.csr_array]) -> None:
            entries, band = pair
            data[entries], columns[entries] = band.data, band.indices

        list(threads.streamed(copy, placed()))
        for array in (data, columns):
            array.resize(starts[-1], refcheck=False)
        return view(data, columns, starts, matrix.shape[1])
