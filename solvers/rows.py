"""A large CSR matrix in bands of rows: threads take one each, and temporaries stay small."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse

from .. import threads

BAND = 500_000
"""Entries in a band."""


def _view(data: np.ndarray, columns: np.ndarray, starts: np.ndarray, width: int) -> Any:
    """SciPy's own constructor would copy a part of a larger array."""
    view = sparse.csr_array((len(starts) - 1, width), dtype=data.dtype)
    view.data, view.indices, view.indptr = data, columns, starts
    return view


def banded(matrix: Any, most: int) -> list[slice]:
    """Runs of a CSR matrix's rows, each with up to about `most` entries."""
    marks = [own.start for own in threads.slices(matrix.nnz, max(most, 1))][1:]
    ends = [0, *matrix.indptr.searchsorted(marks).tolist(), matrix.shape[0]]
    return list(itertools.starmap(slice, itertools.pairwise(ends)))


def _band(matrix: Any, rows: slice) -> Any:
    starts = matrix.indptr[rows.start : rows.stop + 1]
    own = slice(starts[0], starts[-1])
    return _view(matrix.data[own], matrix.indices[own], starts - starts[0], matrix.shape[1])


class Rows:
    """`rows @ x` is the matrix's product with a vector, or with several as columns."""

    def __init__(self, matrix: Any, most: int = BAND) -> None:
        self.matrix = matrix = matrix if matrix.format == "csr" else sparse.csr_array(matrix)
        self.bands = [(slice(0, matrix.shape[0]), matrix)]
        if matrix.nnz > most:
            self.bands = [(rows, _band(matrix, rows)) for rows in banded(matrix, most)]

    def each(self, function: Callable[[slice, Any], Any]) -> Iterator[Any]:
        """Of each band's rows and of its matrix, in turn."""
        return threads.streamed(lambda own: function(*own), self.bands, len(self.bands) > 1)

    def _stacked(self, function: Callable[[Any], np.ndarray]) -> np.ndarray:
        found = threads.each(lambda own: function(own[1]), self.bands)
        return np.concatenate(found) if found[1:] else found[0]

    def __matmul__(self, x: np.ndarray) -> np.ndarray:
        if len(self.bands) == 1:
            return self.matrix @ x
        x = np.ascontiguousarray(x)
        return self._stacked(lambda band: band @ x)

    def sizes(self, x: np.ndarray) -> np.ndarray:
        """The same with the sizes of the entries."""
        x = np.ascontiguousarray(x)
        return self._stacked(lambda b: _view(np.abs(b.data), b.indices, b.indptr, len(x)) @ x)

    def diagonal(self) -> np.ndarray:
        """That of a square matrix."""
        return np.concatenate(list(self.each(lambda rows, band: band.diagonal(rows.start))))

    def scaled(self, factors: np.ndarray, in_place: bool = False) -> Any:
        """With each row and column times its factor.

        If the matrix is in order the two share their indices, which SciPy then never sorts.
        """
        matrix, data = self.matrix, self.matrix.data if in_place else np.empty(self.matrix.nnz)

        def scale(rows: slice, band: Any) -> bool:
            own = data[matrix.indptr[rows.start] : matrix.indptr[rows.stop]]
            np.multiply(band.data, factors[rows].repeat(np.diff(band.indptr)), out=own)
            own *= factors.take(band.indices)
            return band.has_canonical_format

        is_shared = all(list(self.each(scale))) and len(self.bands) > 1
        columns, starts = (
            own if is_shared else own.copy() for own in (matrix.indices, matrix.indptr)
        )
        found = _view(data, columns, starts, len(factors))
        if not is_shared:
            found.eliminate_zeros()
        return found

    def between(self, up: Any) -> Any:
        """upᵀ A up."""
        down = Rows(up.T, BAND * up.shape[0] // max(self.matrix.nnz, 1))
        return sparse.vstack(list(down.each(lambda _, band: band @ self.matrix @ up)), "csr")

    def plus(self, other: Callable[[slice], Any], most: int) -> Any:
        """With `other(rows)` added to each band. That has up to `most` entries in all."""
        matrix = self.matrix
        if len(self.bands) == 1:
            return matrix + other(self.bands[0][0])
        kind = np.int32 if (most := most + matrix.nnz) < 2**31 else np.int64
        data, columns = np.empty(most), np.empty(most, dtype=kind)  # untouched pages cost nothing
        starts = np.zeros(matrix.shape[0] + 1, dtype=kind)

        def placed() -> Iterator[tuple[slice, Any]]:
            for rows, band in self.each(lambda rows, band: (rows, band + other(rows))):
                starts[rows.start : rows.stop + 1] = band.indptr.astype(kind) + starts[rows.start]
                yield slice(starts[rows.start], starts[rows.stop]), band

        def copy(own: tuple[slice, Any]) -> None:
            data[own[0]], columns[own[0]] = own[1].data, own[1].indices

        list(threads.streamed(copy, placed()))
        for array in (data, columns):
            array.resize(starts[-1], refcheck=False)
        return _view(data, columns, starts, matrix.shape[1])
