"""The embedded engine's assembly: threads integrate the batches, and one adds them up in turn."""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse

from .... import threads
from ....symbolic import balanced
from ...forms.batches import Coefficients
from ...grid import DofMap, EmbeddedDiscretisation, MeshSpec
from ..engine import Assembled, Solve
from .integrals import Integrals
from .mesh import build_embedding
from .pattern import Pattern
from .sparse_solvers import solvers


class EmbeddedAssembler:
    """The `engine.Assembler` that integrates with NumPy and adds into a fixed sparsity pattern."""

    def __init__(self, embedding: EmbeddedDiscretisation) -> None:
        self.embedding, self._space = embedding, embedding.space

    @functools.cached_property
    def _pattern(self) -> Pattern:
        return Pattern(self._space.cells, len(self._space.nodes), self._space.m)

    def assemble(self, batches: Iterable[Coefficients], tangent: bool) -> Assembled:
        space, m = self._space, self._space.m
        residual = np.zeros((m, len(space.nodes)))
        entries, pairs, interfaces = self._zeros() if tangent else None, set(), []
        for vectors, blocks, coupled, across in threads.streamed(
            self._local, batches, space.is_large
        ):
            for i, nodes, vector in vectors:
                np.add.at(residual[i], nodes, vector)
            for block in blocks:
                self._add(entries, block)
            pairs |= coupled
            interfaces += across
        if not tangent:
            return residual.T.ravel(), None
        coupling = balanced(operator.add, interfaces) if interfaces else None
        return residual.T.ravel(), self._matrix(entries, len(pairs) == m * m, coupling)

    def _zeros(self) -> Any:
        """What the element matrices are added to."""
        return self._pattern.zeros()

    def _matrix(
        self, entries: Any, is_full: bool, across: sparse.csr_array | None
    ) -> sparse.csr_array:
        """The matrix of the pattern's entries, and of what couples two materials."""
        matrix = self._pattern.matrix(entries)
        if not is_full:
            matrix.eliminate_zeros()
        return matrix if across is None else matrix + across

    def _local(self, batch: Coefficients) -> tuple[list, list, set, list]:
        """A batch's local vectors, its blocks and their components, or an interface's matrix."""
        memo, m, quadrature = batch.memo, self._space.m, batch.quadrature
        integrals = memo["integrals"] = memo.get("integrals") or Integrals(self._space, quadrature)
        sides = quadrature.cells, quadrature.neighbours
        nodes = [self._space.cells[cells] for cells in sides if cells is not None]
        vectors = [
            (i % m, nodes[i // m].ravel(), integrals.vector(terms).ravel())
            for i, terms in batch.residual.items()
            if any(np.size(entry) > 1 or entry != 0 for _, entry in terms)
        ]
        if quadrature.neighbours is not None:
            return vectors, [], set(), self._across(batch, integrals, nodes)
        return vectors, self._blocks(batch, integrals), set(batch.tangent), []

    def _blocks(self, batch: Coefficients, integrals: Integrals) -> list:
        """The element matrices of a batch, as `_add` takes them."""
        memo, cells, blocks = batch.memo, batch.quadrature.cells, []
        places = {i: self._pattern.places(cells, i) for i in {i for i, _ in batch.tangent}}
        for pair, products in batch.tangent.items():
            varying = [term for term in products if id(term[2]) not in batch.constant]
            if len(varying) < len(products) and pair not in memo:
                memo[pair] = integrals.block([t for t in products if id(t[2]) in batch.constant])
            block = integrals.block(varying) if varying else memo[pair]
            if varying and pair in memo:
                block += memo[pair]
            blocks.append((pair[1], places[pair[0]], block.ravel()))
        return blocks

    def _add(self, entries: Any, block: Any) -> None:
        component, places, values = block
        np.add.at(entries[component:], places, values)

    def _across(self, batch: Coefficients, integrals: Integrals, nodes: list[np.ndarray]) -> list:
        """A list with an interface's matrix, if it has one. That lies outside the pattern."""
        m, triplets = self._space.m, []
        for (i, j), products in batch.tangent.items():
            rows, columns = (nodes[k // m] * m + k % m for k in (i, j))
            block = integrals.block(products), rows[..., None], columns[:, None]
            triplets.append([array.ravel() for array in np.broadcast_arrays(*block)])
        if not triplets:
            return []
        entries, *places = map(np.concatenate, zip(*triplets, strict=True))
        return [sparse.csr_array((entries, places), (m * len(self._space.nodes),) * 2)]

    def moved(self, spec: MeshSpec, values: np.ndarray) -> tuple[EmbeddedAssembler, np.ndarray]:
        embedding = build_embedding(spec, self._space.components)
        return EmbeddedAssembler(embedding), np.full_like(embedding.space.zeros(), np.nan)

    def solvers(
        self,
        matrix: sparse.csr_array,
        modes: np.ndarray,
        tolerance: float,
        often: bool,
        dofs: DofMap,
    ) -> Iterable[Solve]:
        return solvers(matrix, modes, tolerance, often, self.embedding, dofs)
