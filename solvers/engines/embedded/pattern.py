"""Where the entries of the cells' own matrices lie in the whole one."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from .... import threads
from ...rows import banded

_PAIRS = 500_000  # of nodes within cells, that one thread takes at a time


class Pattern:
    """That of a CSR matrix which couples all m unknowns at all nodes of each cell."""

    def __init__(self, cells: np.ndarray, count: int, m: int) -> None:
        self._cells, self._m, width = cells, m, cells.shape[1]
        cells, starts = cells.astype(np.int32), np.arange(0, cells.size + 1, width, dtype=np.int32)
        entries = np.arange(1, cells.size + 1, dtype=np.int32), cells.ravel(), starts
        of_nodes = sparse.csr_array(entries, (len(cells), count)).T.tocsr()
        incidence = sparse.csr_array((entries[0] > 0, *entries[1:]), (len(cells), count))
        offsets = np.empty((cells.size, width), dtype=np.int32)

        def couple(rows: slice) -> tuple[np.ndarray, np.ndarray]:
            own = of_nodes[rows]
            (graph := own.astype(bool) @ incidence).sort_indices()
            lengths = np.diff(graph.indptr)
            graph.data = np.arange(graph.nnz, dtype=np.int32) - graph.indptr[:-1].repeat(lengths)
            asking = np.arange(len(lengths), dtype=np.int32).repeat(np.diff(own.indptr) * width)
            if len(asking):
                found = graph[asking, cells[own.indices].ravel()]
                offsets[own.data - 1] = m * found.reshape(-1, width)
            return lengths, graph.indices

        parts = threads.each(couple, banded(of_nodes, _PAIRS // width))
        lengths, self._links = map(np.concatenate, zip(*parts, strict=True))
        self._offsets = offsets.reshape(-1, width, width)
        self._starts = np.append(0, (m * lengths).repeat(m).cumsum())
        self.size = int(self._starts[-1])

    def zeros(self) -> np.ndarray:
        """For its entries. Fresh memory is slow at the first touch, so all threads make that."""
        entries = np.empty(self.size)
        threads.each(lambda own: entries[own].fill(0), threads.slices(self.size, 4 * _PAIRS))
        return entries

    def places(self, cells: np.ndarray, i: int) -> np.ndarray:
        """In these cells, those of row i and column 0. Column j lies j further on."""
        rows = self._starts[self._cells[cells] * self._m + i]
        return (rows[:, :, None] + self._offsets[cells]).ravel()

    def matrix(self, entries: np.ndarray) -> Any:
        """The one with these `size` entries."""
        m, kind = self._m, np.int32 if self.size < 2**31 else np.int64
        starts, columns = self._starts.astype(kind), np.empty(self.size, dtype=kind)
        firsts = starts[::m] // m

        def spread(nodes: slice) -> None:
            own = firsts[nodes.start : nodes.stop + 1]
            links = self._links[own[0] // m : own[-1] // m].astype(kind)
            if m > 1:
                links = np.column_stack([m * links + j for j in range(m)]).ravel()
                shape = len(own) - 1, len(starts) - 1
                once = sparse.csr_array((np.ones(len(links), bool), links, own - own[0]), shape)
                links = once[np.arange(shape[0]).repeat(m)].indices
            columns[own[0] * m : own[-1] * m] = links

        count = len(firsts) - 1
        threads.each(spread, threads.slices(count, 2 * _PAIRS * count // max(self.size, 1) + 1))
        return sparse.csr_array((entries, columns, starts), (len(starts) - 1,) * 2)
