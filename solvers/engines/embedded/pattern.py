"""The sparsity pattern of the global matrix, and where each element matrix's entries lie in it."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from .... import threads
from ....geometry.arrays import sparse_rows
from ...rows import banded

_PAIRS = 500_000  # of nodes within cells, that one thread takes at a time


class Pattern:
    """The CSR pattern that couples all m unknowns at all nodes of each cell, for `count` nodes."""

    def __init__(self, cells: np.ndarray, count: int, m: int) -> None:
        self._cells, self._m, width = cells, m, cells.shape[1]
        cells, entries = cells.astype(np.int32), np.arange(1, cells.size + 1, dtype=np.int32)
        of_nodes = sparse_rows(entries, cells, count).T.tocsr()
        incidence = sparse_rows(entries > 0, cells, count)
        offsets = np.empty((cells.size, width), dtype=np.int32)

        def couple(rows: slice) -> tuple[np.ndarray, np.ndarray]:
            cells_of_rows = of_nodes[rows]
            (graph := cells_of_rows.astype(bool) @ incidence).sort_indices()
            lengths = np.diff(graph.indptr)
            graph.data = np.arange(graph.nnz, dtype=np.int32) - graph.indptr[:-1].repeat(lengths)
            asking = np.arange(len(lengths), dtype=np.int32).repeat(
                np.diff(cells_of_rows.indptr) * width
            )
            if len(asking):
                positions = graph[asking, cells[cells_of_rows.indices].ravel()]
                offsets[cells_of_rows.data - 1] = m * positions.reshape(-1, width)
            return lengths, graph.indices

        parts = threads.each(couple, banded(of_nodes, _PAIRS // width))
        lengths, self._links = map(np.concatenate, zip(*parts, strict=True))
        self._offsets = offsets.reshape(-1, width, width)
        self._starts = np.append(0, (m * lengths).repeat(m).cumsum())
        self.size = int(self._starts[-1])

    def zeros(self) -> np.ndarray:
        """Zeros for the entries. Fresh memory is slow to touch, so all threads share that."""
        entries = np.empty(self.size)
        threads.each(lambda part: entries[part].fill(0), threads.slices(self.size, 4 * _PAIRS))
        return entries

    def places(self, cells: np.ndarray, i: int) -> np.ndarray:
        """The indices of entry (i, 0) in these cells' node blocks. (i, j) lies j further on."""
        rows = self._starts[self._cells[cells] * self._m + i]
        return (rows[:, :, None] + self._offsets[cells]).ravel()

    def matrix(self, entries: np.ndarray) -> sparse.csr_array:
        """The CSR matrix with these `size` entries."""
        m, kind = self._m, np.int32 if self.size < 2**31 else np.int64
        starts, columns = self._starts.astype(kind), np.empty(self.size, dtype=kind)
        firsts = starts[::m] // m

        def spread(nodes: slice) -> None:
            bounds = firsts[nodes.start : nodes.stop + 1]
            links = self._links[bounds[0] // m : bounds[-1] // m].astype(kind)
            if m > 1:
                links = np.column_stack([m * links + j for j in range(m)]).ravel()
                shape = len(bounds) - 1, len(starts) - 1
                once = sparse.csr_array(
                    (np.ones(len(links), bool), links, bounds - bounds[0]), shape
                )
                links = once[np.arange(shape[0]).repeat(m)].indices
            columns[bounds[0] * m : bounds[-1] * m] = links

        count = len(firsts) - 1
        threads.each(spread, threads.slices(count, 2 * _PAIRS * count // max(self.size, 1) + 1))
        return sparse.csr_array((entries, columns, starts), (len(starts) - 1,) * 2)
