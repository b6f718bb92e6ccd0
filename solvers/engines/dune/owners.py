"""From vectors that are whole and matrices that are sums, to PETSc's: each row on one rank."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from ...grid import DofMap
from ..saddle import Unknowns
from .petsc import Matrix


class Owned(Unknowns):
    """The chosen unknowns, numbered rank after rank. All copies of one must be chosen alike.

    Every method is collective.
    """

    def __init__(self, dofs: DofMap, chosen: np.ndarray) -> None:
        super().__init__(dofs, chosen)
        self._ranks, self._dofs = dofs.ranks, dofs
        self.is_own = chosen & dofs.is_owned
        self._own = np.flatnonzero(self.is_own)
        self._starts = np.cumsum([0, *self._ranks.gather(len(self._own))])
        self.count = int(self._starts[-1])
        """On all ranks."""
        numbers = self.whole(self._starts[self._ranks.rank] + np.arange(len(self._own)))
        self._numbers = numbers[chosen].astype(np.int32 if self.count < 2**31 else np.int64)

    def vector(self, whole: np.ndarray) -> np.ndarray:
        return whole[self._own]

    def whole(self, own: np.ndarray) -> np.ndarray:
        parts = np.zeros(len(self.is_own))
        parts[self._own] = own
        return self._dofs.whole(parts)

    def matrix(self, own: Any, columns: Any, block: int = 1) -> Matrix:
        """Its blocks of this size are stored full, so that PETSc relaxes and coarsens by nodes."""
        own = super().matrix(own, columns)
        own = own.tobsr((block, block)).tocsr() if block > 1 else own
        if self._ranks.size > 1:
            own = self._at_owners(own, columns)
        return Matrix.of_rows(own, len(columns._own), block)

    def _at_owners(self, own: Any, columns: Owned) -> Any:
        """This rank's rows of the sum. Only the rows of shared nodes travel."""
        own = sparse.csr_array(
            (own.data, columns._numbers[own.indices], own.indptr), (own.shape[0], columns.count)
        )
        owners = self._starts.searchsorted(self._numbers, "right") - 1
        stays = self.is_own[self.chosen]
        parcels: list[Any] = [None] * self._ranks.size
        for rank in np.unique(owners[~stays]).tolist():
            rows = np.flatnonzero(~stays & (owners == rank))
            entries = own[rows].tocoo()
            places = self._numbers[rows] - self._starts[rank]
            parcels[rank] = entries.data, places[entries.row].astype(np.int32), entries.col
        (kept := own[stays]).sort_indices()
        if not (given := list(filter(None, self._ranks.exchange(parcels)))):
            return kept
        values, *places = map(np.concatenate, zip(*given, strict=True))
        return _with_zeros(kept, sparse.csr_array((values, places), kept.shape))


def _with_zeros(first: Any, second: Any) -> Any:
    """Their sum. SciPy's would drop the zeros that keep a block full."""
    rows = np.flatnonzero(np.diff(second.indptr))
    parts = [(own.data, own.row, own.col) for own in (first[rows].tocoo(), second[rows].tocoo())]
    values, *places = map(np.concatenate, zip(*parts, strict=True))
    sums = sparse.csr_array((values, places), (len(rows), first.shape[1]))
    order = np.arange(first.shape[0])
    order[rows] = len(order) + np.arange(len(rows))
    return sparse.vstack([first, sums], "csr")[order]
