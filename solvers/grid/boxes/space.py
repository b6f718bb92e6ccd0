"""`SplineSpace`: truncated hierarchical B-splines (Giannelli, Jüttler and Speleers, 2012).

A node is one B-spline of one level, with a copy for each connected part of the shape in its
support, so that no spline bridges a slit. Every cell has the same (p + 1)^d nodes of its own level,
and the hierarchy is in the prolongation alone. A node that is not zero on a face of a coarser cell
follows from the level above by subdivision. The other nodes of the cells are the unknowns.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
from scipy import sparse

from ....geometry.arrays import sparse_rows
from ....geometry.lattice import corners
from ...kernels.splines import evaluated, shared_nodes, subdivided
from ...rows import view
from ..dofs import Components, SpaceField
from ..grid import Search
from ..quadrature import gauss
from ..space import FunctionSpace, Restricted
from .grid import BoxGrid
from .inner_points import inner_rules
from .mesh_spec import BoxMeshSpec
from .octree import BITS, STRIDES, Octree
from .splines import BSpline, kron, legendre_products, tensor, tensor_gauss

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
        self._unknowns, sources = _hierarchy(tree, element, nodes)
        in_cells = nodes[tree.is_leaf]
        is_used = np.bincount(in_cells.ravel(), minlength=len(sources)) > 0
        is_used[self._unknowns] = False
        used, numbers = np.append(self._unknowns, np.flatnonzero(is_used)), np.empty_like(sources)
        numbers[used] = np.arange(len(used))
        homes = np.empty_like(sources)
        homes[nodes.ravel()] = np.arange(nodes.size)
        piece, local = np.divmod(homes, element.size)
        steps = tree.lattice.spacing * 0.5 ** tree.pieces.levels[:, None]
        places = tree.pieces.places.take(piece, axis=0) + element.nodes.take(local, axis=0)
        self._points = tree.lattice.lower + places * steps.take(piece, axis=0)
        keys = tree.keys[piece] + (element.indices @ STRIDES[-tree.dim :])[local]
        ordered = np.sort(keys)
        is_split = np.isin(keys, ordered[1:][np.diff(ordered) == 0])[in_cells].any(axis=1)
        grid = BoxGrid(tree, is_split, spec.cutters, spec.materials)
        cells, ids = numbers[in_cells], keys[used] >> 3 * BITS + 4
        super().__init__(grid, element, components, self._points[used], cells, material_ids=ids)
        self.rule = tensor_gauss(self.dim, 2 * self.order)
        self.fine_rule = tensor_gauss(self.dim, 2 * self.order + 2)
        prolongation = self._prolongation(sources, used)
        self.splines = SpaceField(element, [*range(self.m)], numbers[self._unknowns], prolongation)
        """The one field."""
        self.fields = [self.splines]

    def __reduce__(self) -> tuple[type, tuple]:
        return SplineSpace, (self._tree, self._spec, self.components)

    def from_coarser(self, other: SplineSpace) -> sparse.csr_array:
        """The matrix from the unknowns of a space on larger boxes to these."""
        cells, along, duals = self._functionals()
        sources = self.grid.cells_in(other.grid, cells)
        weights = tensor(self._within(other, sources, cells, along, duals).swapaxes(0, 1)).round(9)
        (reader := sparse_rows(weights, other.cells[sources], len(other.nodes))).eliminate_zeros()
        return reader @ other.splines.prolongation

    def _within(
        self, other: SplineSpace, sources: np.ndarray, cells: np.ndarray, along: np.ndarray,
        duals: np.ndarray,
    ) -> np.ndarray:  # fmt: skip
        """`_functionals` as weights on the splines of the other space's cells that hold them."""
        local = other.grid.local(sources[:, None], self.grid.points(cells, along.mT))
        return np.einsum("caq,caqk->cak", duals, other.element.along_axis(local.mT))

    def _prolongation(self, sources: np.ndarray, wanted: np.ndarray) -> sparse.csr_array:
        """The matrix from the unknowns to the wanted nodes. `_hierarchy` gives the sources."""
        pieces, followers = self._tree.pieces, np.flatnonzero(sources >= 0)
        levels = pieces.levels.astype(np.uint8)[sources[followers] // self.element.size]
        octants = pieces.places % 2 @ 2 ** np.arange(self._tree.dim)[::-1]
        given = sources, self._of_pieces, pieces.parents, octants, _subdivision(self.element)
        starts, columns, values = subdivided(
            self._unknowns, followers[levels.argsort(kind="stable")], wanted, *given
        )
        return view(values, columns, starts.astype(np.int32), len(self._unknowns))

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
        if self.dim == 2:
            return super().in_cells(values, cells, local)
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
        U, DU = self.in_each_cell(values, cells, points[:, : self.dim])
        return np.concatenate([U[..., None], DU], axis=2), margin

    def interpolant(self, function: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> np.ndarray:
        """Beside a gap the function may jump, so there it is fitted at points within the piece."""
        grid, (cells, along, duals) = self.grid, self._functionals()
        cells, firsts, which = np.unique(cells, return_index=True, return_inverse=True)

        def read(cells: np.ndarray, local: np.ndarray) -> np.ndarray:
            points, ids = grid.points(cells, local), grid.material_ids[cells].repeat(local.shape[1])
            return function(points.reshape(-1, self.dim), ids).reshape(*local.shape[:2], -1)

        lattices = (along := along[firsts])[:, range(self.dim), self.element.indices]
        samples, is_home = read(cells, lattices), np.bincount(cells, minlength=len(self.cells)) > 0
        for beside, rule in inner_rules(grid, self.order, is_home & grid.is_split):
            first, last = along[rows := cells.searchsorted(beside), None][..., [0, -1]].transpose(
                3, 0, 1, 2
            )
            table = lambda x, a=first, b=last: legendre_products((x - a) / (b - a), self.order)
            roots = np.sqrt(np.abs(rule.weights))[..., None]
            fit = np.linalg.pinv(roots * table(rule.points), 1e-9) @ (
                roots * read(beside, rule.points)
            )
            samples[rows] = table(lattices[rows]) @ fit
        return self._spread(duals, samples[which])

    def taken_from(self, other: FunctionSpace, values: np.ndarray) -> np.ndarray:
        """A cell that lies within one of the other space's continues that one's polynomial."""
        assert isinstance(other, SplineSpace)
        grid, theirs, (cells, along, duals) = self.grid, other.grid, self._functionals()
        sources = grid.cells_in(theirs, cells)
        samples, is_within = (
            values[other.cells[sources]],
            theirs.sizes(sources) > 0.9 * grid.sizes(cells),
        )
        given = (table[is_within] for table in (sources, cells, along, duals))
        duals[is_within] = self._within(other, *given)
        lattices = along[~is_within][:, range(self.dim), self.element.indices]
        points = grid.points(cells[~is_within], lattices).reshape(-1, self.dim)
        holders = theirs.search.holders(
            points, grid.material_ids[cells[~is_within]].repeat(self.element.size)
        )
        read = other.in_each_cell(values, holders, points)[0]
        samples[~is_within] = read.reshape(-1, *samples.shape[1:])
        return self._spread(duals, samples)

    def _functionals(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """How each unknown is read from a polynomial: in its best cell, at a lattice of points.

        Returns those cells, and along each axis the points and their weights: cells × d × (p + 1).
        """
        grid, element = self.grid, self.element
        entries = np.flatnonzero(self.cells < len(self._unknowns))
        nodes = self.cells.ravel()[entries]
        merits = (grid.flat_shares[:, None] * element.values(grid.centroids)).ravel()[entries]
        highest, best = np.full(len(self._unknowns), -np.inf), np.empty_like(self._unknowns)
        np.maximum.at(highest, nodes, merits)
        is_best = merits == highest[nodes]
        best[nodes[is_best]] = entries[is_best]
        cells, local = np.divmod(best, element.size)
        middles, variances = grid.centroids[cells], np.einsum("caa->ca", grid.covariances)[cells]
        widths = np.sqrt(12 * variances.clip(_LEAST_WIDTH**2 / 12))
        along = middles[..., None] + widths[..., None] * (
            gauss(1, 2 * self.order).points[:, 0] - 0.5
        )
        return cells, along, element.duals(middles, widths, element.indices[local])

    def _spread(self, weights: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """The nodal values, where each unknown is a sum of its samples with these weights."""
        unknowns = np.einsum("cq,cqi->ci", tensor(weights.swapaxes(0, 1)), samples)
        return self.splines.prolongation @ unknowns


def _numbered(tree: Octree, element: BSpline) -> np.ndarray:
    """The nodes of the pieces of all levels. Pieces that meet share those that reach both."""
    (first, second, faces), count = tree.links, len(tree.pieces)
    ahead, behind = (
        np.array([np.flatnonzero(indices != end) for indices in element.indices.T])
        for end in (0, element.degree)
    )
    return shared_nodes(count, element.size, first, second, faces // 2, ahead, behind, tree.images)


def _hierarchy(tree: Octree, element: BSpline, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nodes that are unknowns, and the source of each node.

    That is its place in `nodes` at a piece whose parent it follows from, or −1. A node that
    reaches no leaf, and no coarser cell, is zero: finer ones have taken its place.
    """
    count, hanging, sides = nodes.max() + 1, tree.hanging, np.arange(2 * tree.dim)[:, None] % 2
    is_near = element.indices.T.repeat(2, axis=0) != element.degree * (1 - sides)
    sources, near = np.full(count, -1), np.nonzero(is_near)[1].reshape(len(sides), -1)
    places = (hanging.first[:, None] * element.size + near[hanging.faces]).ravel()
    sources[nodes.take(places)] = places
    is_reached = np.bincount(nodes[tree.is_leaf].ravel(), minlength=count) > 0
    return np.flatnonzero(is_reached & (sources < 0)), sources


@functools.cache
def _subdivision(element: BSpline) -> np.ndarray:
    """For each child of a box, the matrix from the box's coefficients to the child's."""
    halves = element.restrictions(corners(element.dim).T / 2, np.array(0.5))
    return np.ascontiguousarray(kron(list(halves)))
