"""Assembly by Dune-Fem's Galerkin operator, on a grid that can follow a run."""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse

from ....symbolic import balanced
from ...forms.batches import Coefficients
from ...grid import Components, DofMap, MeshSpec
from ...grid.selection import SharedCells
from ..engine import Assembled, Solve
from .linear import Solvers
from .mesh import build_forest, filtered, move_forest
from .module import load


class Dune:
    """The `engine.Assembler` on Dune. Each pair of components is a block on the scalar basis.

    The forest, the basis and the patterns are objects of the compiled module, and have no types.
    """

    def __init__(
        self, spec: MeshSpec, components: Components, shared: SharedCells | None, forest: Any = None
    ) -> None:
        self._module = module = load(spec.region.dim)
        forest, lattice = (forest, spec.lattice) if forest else build_forest(module, spec)
        self._forest, self._lattice = forest, lattice
        self._part, self.embedding = filtered(module, forest, lattice, spec, components, shared)
        self._space = space = self.embedding.space
        self._local_nodes = space.element.nodes
        self._basis = module.Basis(space.order, self._local_nodes)
        self.linear = Solvers(self.embedding, space.dofs)

    def moved(self, spec: MeshSpec, values: np.ndarray) -> tuple[Dune, np.ndarray]:
        """Dune-Fem carries the values, with `_ramp` as one more column.

        At order 3 it carries nothing. As cells are joined, Dune-Fem 2.12 adds edges without moving
        the unknowns that are stored behind theirs, and then reads memory that was never set.
        Nor does it know of materials or pieces, which have several values at a node.
        """
        forest, self._forest = self._forest, None  # if the move fails, the next one builds anew
        is_plain = not self._space.has_copies() and spec.order < 3
        if is_carried := forest is not None and is_plain:
            kept, cells, nodes = self._part
            columns = np.column_stack([values[: len(nodes)], self._ramp(nodes)])
            forest.load(kept, cells, self._local_nodes, self._space.order, columns)
        if forest is not None:
            move_forest(forest, spec)
        other = Dune(spec, self._space.components, None, forest)
        moved = np.full_like(other._space.zeros(), np.nan)
        if is_carried and not other._space.has_copies():
            kept, cells, nodes = other._part
            carried = forest.unload(kept, cells, self._local_nodes, len(nodes))
            known = np.flatnonzero(np.abs(carried[:, -1] - self._ramp(nodes)) < 1e-9)
            moved[known] = carried[known, :-1]
        return other, moved

    def _ramp(self, points: np.ndarray) -> np.ndarray:
        """A positive linear function, which survives a move only where the values do."""
        lower, upper = self._lattice.lower, self._lattice.upper
        return 1 + (points - lower) / (upper - lower) @ np.sqrt([2.0, 3.0, 5.0])[: len(lower)]

    @functools.cached_property
    def _pattern(self) -> Any:
        return self._module.Pattern(self._space.cells, len(self._space.nodes))

    def assemble(self, batches: Iterable[Coefficients], tangent: bool) -> Assembled:
        space, m, residual = self._space, self._space.m, self._space.zeros()
        empty = lambda pattern: (pattern, np.zeros((len(pattern) if tangent else 0, m, m)))
        matrices = [empty(self._pattern if tangent else None)]
        for batch in batches:
            nodes, matrix = space.cells[batch.quadrature.cells], matrices[0]
            # An interface couples nodes outside the cells' pattern, so it has its own matrix.
            if (neighbours := batch.quadrature.neighbours) is not None:
                nodes = np.hstack([nodes, space.cells[neighbours]])
                if tangent:
                    matrices.append(matrix := empty(self._module.Pattern(nodes, len(residual))))
            self._add(batch, nodes, residual, *matrix)
        if not tangent:
            return residual.ravel(), None
        return residual.ravel(), balanced(operator.add, [_as_csr(*part) for part in matrices])

    def _add(
        self,
        batch: Coefficients,
        nodes: np.ndarray,
        residual: np.ndarray,
        pattern: Any,
        entries: np.ndarray,
    ) -> None:
        grid, quadrature, points = self._space.grid, batch.quadrature, batch.quadrature.points
        spread = lambda values: np.broadcast_to(values, (len(nodes), points.shape[-2]))
        vectors = [
            (i, 0, [(a, 0, spread(c)) for a, c in terms]) for i, terms in batch.residual.items()
        ]
        blocks = [
            (i, j, [(a, b, spread(c)) for a, b, c in terms])
            for (i, j), terms in batch.tangent.items()
        ]
        cells = grid.vertices, grid.cells[quadrature.cells], nodes
        points = points if points.ndim == 3 else points[None]
        rule = points, spread(quadrature.rule.weights), quadrature.scale
        self._basis.integrate(*cells, *rule, vectors, blocks, pattern, residual, entries)

    def solvers(
        self,
        matrix: sparse.csr_array,
        modes: np.ndarray,
        tolerance: float,
        often: bool,
        dofs: DofMap,
    ) -> Iterable[Solve]:
        is_all = dofs is self.embedding.space.dofs
        return (self.linear if is_all else Solvers(self.embedding, dofs))(
            matrix, modes, tolerance, often
        )


def _as_csr(pattern: Any, entries: np.ndarray) -> sparse.csr_array:
    (columns, starts), m = pattern.arrays(), entries.shape[1]
    shape = ((len(starts) - 1) * m,) * 2
    if m == 1:
        return sparse.csr_array((entries.ravel(), columns, starts), shape)
    matrix = sparse.bsr_array((entries, columns, starts), shape).tocsr()
    matrix.eliminate_zeros()
    return matrix
