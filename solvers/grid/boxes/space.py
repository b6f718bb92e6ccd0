"""`SplineSpace`: truncated hierarchical B-splines (Giannelli, Jüttler and Speleers, 2012).

A node is one B-spline of one level, with a copy for each connected part of the shape in its
support, so that no spline bridges a slit. Every cell has the same (p + 1)³ nodes of its own level,
and the hierarchy is in the prolongation alone. A node that is not zero on a face of a coarser cell
follows from the level above by subdivision. The other nodes of the cells are the unknowns.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
from scipy import sparse

from ....geometry.arrays import linked
from ....geometry.lattice import corners
from ...kernels.splines import evaluated
from ...rows import view
from ..dofs import Components, SpaceField
from ..grid import Search
from ..marks import Marks
from ..quadrature import gauss
from ..space import FunctionSpace, Restricted
from .grid import BoxGrid
from .mesh_spec import BoxMeshSpec
from .octree import BITS, STRIDES, Octree
from .splines import BSpline, kron, tensor, tensor_gauss

_LEAST_WIDTH = 0.3  # of a box, over which a function is sampled. Rounding grows as its inverse^3p


class SplineSpace(FunctionSpace):
    """The nodal values are the B-splines' coefficients, and the nodes their Greville points.

    The unknowns come first. Matrices are condensed to those as they are assembled.
    """

    grid: BoxGrid
    element: BSpline

    def __init__(self, tree: Octree, spec: BoxMeshSpec, components: Components) -> None:
        self._tree, self._spec, element = tree, spec, spec.element
        self._of_pieces = nodes = _numbered(tree, element)
        self._unknowns, prolongation = _hierarchy(tree, element, nodes, tree.is_leaf)
        is_used = np.bincount(nodes[tree.is_leaf].ravel(), minlength=prolongation.shape[0]) > 0
        is_used[self._unknowns] = False
        used, numbers = (
            np.append(self._unknowns, np.flatnonzero(is_used)),
            np.empty(len(is_used), int),
        )
        numbers[used] = np.arange(len(used))
        self._points, keys = np.empty((len(numbers), 3)), np.empty(len(numbers), dtype=int)
        steps = tree.lattice.spacing * 0.5 ** tree.pieces.levels[:, None, None]
        self._points[nodes] = (
            tree.lattice.lower + (tree.pieces.places[:, None] + element.nodes) * steps
        )
        keys[nodes] = tree.keys[:, None] + element.indices @ STRIDES
        _, copies, counts = np.unique(keys, return_inverse=True, return_counts=True)
        is_split = (counts[copies] > 1)[nodes[tree.is_leaf]].any(axis=1)
        grid = BoxGrid(tree, is_split, spec.cutters, spec.materials)
        cells, ids = numbers[nodes[tree.is_leaf]], keys[used] >> 3 * BITS + 4
        super().__init__(grid, element, components, self._points[used], cells, material_ids=ids)
        self.rule = tensor_gauss(3, 2 * self.order)
        self.fine_rule = tensor_gauss(3, 2 * self.order + 2)
        self.splines = SpaceField(
            element, [*range(self.m)], numbers[self._unknowns], prolongation[used]
        )
        """The one field."""
        self.fields = [self.splines]

    def __reduce__(self) -> tuple[type, tuple]:
        return SplineSpace, (self._tree, self._spec, self.components)

    def coarse_level(self, marks: Marks) -> tuple[sparse.csr_array, np.ndarray]:
        """The matrix from the unknowns of a grid with fewer marks to these; and their points."""
        is_leaf = ~self._tree.halved_by(marks)
        unknowns, prolongation = _hierarchy(self._tree, self.element, self._of_pieces, is_leaf)
        return prolongation[self._unknowns], self._points[unknowns]

    def restricted(self, matrix: sparse.csr_array, is_fixed: np.ndarray) -> Restricted:
        """The matrix is condensed already, and no wall fixes a spline's coefficient."""
        up, count = self.splines.prolongation, len(is_fixed)
        arrays = matrix.data, matrix.indices, matrix.indptr[: count + 1]
        times = lambda P: lambda vector: (P @ vector.reshape(P.shape[1], -1)).ravel()
        return (
            view(*arrays, count, matrix.has_canonical_format),
            times(up),
            times(up.T),
        )

    def interpolated(self, values: np.ndarray) -> np.ndarray:
        by_nodes = values.reshape(len(self.nodes), -1)
        return (self.splines.prolongation @ by_nodes[self.splines.nodes]).reshape(values.shape)

    def in_cells(
        self, values: np.ndarray, cells: np.ndarray, local: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        if local.ndim == 2:  # then matrix products serve all cells
            nodal = values.T.take(self.cells[cells], axis=1)
            U, DU = (
                nodal @ self.element.values(local).T,
                nodal[:, None] @ self.element.gradients(local).T.copy(),
            )
            DU /= self.grid.edges[cells].T[..., None]
        else:
            arrays = map(np.ascontiguousarray, (values, self.cells, cells, local, self.grid.edges))
            U, DU = evaluated(*arrays, self.element.coefficients, (0,) * (self.order + 1))
        return U.transpose(1, 2, 0), DU.transpose(2, 3, 0, 1)  # each component is contiguous

    def _read(
        self, values: np.ndarray, points: np.ndarray, search: Search
    ) -> tuple[np.ndarray, np.ndarray]:
        cells, margin = search(points)
        U, DU = self.in_each_cell(values, cells, points[:, :3])
        return np.concatenate([U[..., None], DU], axis=2), margin

    def interpolant(self, function: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> np.ndarray:
        read = lambda points, cells: function(points, self.grid.material_ids[cells])
        return self._quasi_interpolant(read)

    def taken_from(self, other: FunctionSpace, values: np.ndarray) -> np.ndarray:
        """A cell that lies within one of the other space's continues that one's polynomial."""
        assert isinstance(other, SplineSpace)
        grid, theirs = self.grid, other.grid

        def read(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
            used, which = np.unique(cells, return_inverse=True)
            sources = theirs.search.holders(grid.anchors[used], grid.material_ids[used])[which]
            smaller = np.flatnonzero(theirs.sizes(sources) < 0.9 * grid.sizes(cells))
            ids = grid.material_ids[cells[smaller]]
            sources[smaller] = theirs.search.holders(points[smaller], ids)
            return other.in_each_cell(values, sources, points)[0]

        return self._quasi_interpolant(read)

    def _quasi_interpolant(
        self, read: Callable[[np.ndarray, np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """Each unknown comes from the polynomial through `read(points, cells)` in its best cell."""
        grid, element = self.grid, self.element
        merits = grid.flat_shares[:, None] * element.values(grid.centroids)
        highest, best = np.full(len(self.nodes), -np.inf), np.empty(len(self.nodes), dtype=int)
        np.maximum.at(highest, self.cells.ravel(), merits.ravel())
        entries = np.flatnonzero(merits == highest[self.cells])
        best[self.cells.ravel()[entries]] = entries
        cells, local = np.divmod(best[self.splines.nodes], element.size)
        homes, which = np.unique(cells, return_inverse=True)
        widths = np.sqrt(
            12 * np.einsum("caa->ca", grid.covariances[homes]).clip(_LEAST_WIDTH**2 / 12)
        )
        line = gauss(1, 2 * self.order).points[:, 0] - 0.5
        along = grid.centroids[homes, :, None] + widths[..., None] * line
        points = grid.points(homes, along[:, range(3), element.indices])
        samples = read(points.reshape(-1, 3), homes.repeat(element.size))
        duals = np.linalg.inv(element.along_axis(along))[
            which[:, None], range(3), element.indices[local]
        ]
        samples = samples.reshape(len(homes), element.size, -1)[which]
        return self.splines.prolongation @ (tensor(duals.swapaxes(0, 1))[:, None] @ samples)[:, 0]


def _numbered(tree: Octree, element: BSpline) -> np.ndarray:
    """The nodes of the pieces of all levels. Pieces that meet share those that reach both."""
    (first, second, faces), size = tree.links, element.size
    ahead, behind = (
        np.array([np.flatnonzero(indices != end) for indices in element.indices.T])[faces // 2]
        for end in (0, element.degree)
    )
    pairs = np.stack([size * first[:, None] + ahead, size * second[:, None] + behind], axis=2)
    return linked(pairs.reshape(-1, 2), size * len(tree.pieces)).reshape(-1, size)


def _hierarchy(
    tree: Octree, element: BSpline, nodes: np.ndarray, is_leaf: np.ndarray
) -> tuple[np.ndarray, sparse.csr_array]:
    """The nodes that are unknowns if these pieces are not halved, and the matrix to all nodes.

    A node that reaches no leaf, and no coarser cell, is zero: finer ones have taken its place.
    """
    count, pieces, hanging = nodes.max() + 1, tree.pieces, tree.hanging
    away = element.indices.T.repeat(2, axis=0) == element.degree * (1 - np.arange(6)[:, None] % 2)
    rows, local = np.nonzero(~away[hanging.faces])
    source, places = np.full(count, -1), np.arange(nodes.size).reshape(nodes.shape)
    source[nodes[hanging.first[rows], local]] = places[hanging.first[rows], local]
    is_within_leaf = np.append(is_leaf, False)[pieces.parents]
    source[nodes[is_within_leaf]] = places[is_within_leaf]
    followers = np.flatnonzero(source >= 0)
    piece, local = np.divmod(source[followers], element.size)
    is_unknown = (np.bincount(nodes[is_leaf].ravel(), minlength=count) > 0) & (source < 0)
    unknowns = np.flatnonzero(is_unknown)
    prolongation = sparse.eye_array(count, format="csr")[unknowns].T.tocsr()
    for level in np.unique(pieces.levels[piece]):
        chosen = np.flatnonzero(pieces.levels[piece] == level)
        weights = _subdivision(element)[pieces.places[piece[chosen]] % 2 @ [4, 2, 1], local[chosen]]
        row, column = np.nonzero(weights)
        entries = followers[chosen[row]], nodes[pieces.parents[piece[chosen[row]]], column]
        step = sparse.csr_array((weights[row, column], entries), (count, count))
        prolongation = prolongation + step @ prolongation
    return unknowns, prolongation


@functools.cache
def _subdivision(element: BSpline) -> np.ndarray:
    """For each child of a box, the matrix from the box's coefficients to the child's."""
    halves = element.restrictions(corners(3).T / 2, np.array(0.5))
    return kron(list(halves))
