"""`FunctionSpace`: the fields on a grid, and how their nodal values are read at points."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from ...geometry.arrays import sparse_rows
from ...geometry.shapes.triangles.seams import kinds
from ...threads import by_rows
from .dofs import Components, DofMap, SpaceField, lower_degree
from .element import Lagrange, NodalElement
from .grid import Grid, Search
from .pieces.finder import ON_FACE, PieceBoundaries
from .quadrature import Quadrature, gauss
from .ranks import Sharing

Restricted = tuple[sparse.csr_array, Callable, Callable]
"""Pᵀ A P, and the functions that multiply by P and by Pᵀ."""

_LARGE = {2: 200_000, 3: 10_000}  # the unknowns of all cells, each counted in all that have it


class FunctionSpace:
    """The finite element space of U on a grid: a list of `fields`, and a nodal view of them all.

    Functions are stored as nodal values, nodes × m, in the `element` of the highest degree. Row c
    of `cells` lists the nodes of cell c, vertices first. A node is listed once for each material
    and each piece of the shape that it serves. Linear systems are solved for the `dofs`.

    Under MPI, `sharing` ties the nodes to the other ranks'. The `halo` has the cells of other ranks
    that a ghost penalty reaches, and the `identities` tell the copies of a node apart on all ranks.
    """

    def __init__(
        self,
        grid: Grid,
        element: NodalElement,
        components: Components,
        nodes: np.ndarray,
        cells: np.ndarray,
        sharing: Sharing | None = None,
        halo: np.ndarray | None = None,
        identities: np.ndarray | None = None,
        material_ids: np.ndarray | None = None,
    ) -> None:
        self.grid, self.dim, self.order = grid, grid.dim, element.degree
        self.components, self.m, self.constraints = components, components.m, components.constraints
        self.nodes, self.cells, self.element = nodes, cells, element
        self.rule = gauss(self.dim, 2 * self.order)
        """The rule in whole cells."""
        self.fine_rule = gauss(self.dim, 2 * max(self.order, 3) + 2 * (self.dim == 2))
        """The rule for what is no polynomial: a diffuse band, or an error norm."""
        self.sharing = sharing or Sharing(len(nodes))
        self.ranks = self.sharing.ranks
        self.halo = cells[:0] if halo is None else halo
        self.identities = nodes if identities is None else identities
        self.material_ids = (
            np.zeros(len(nodes), dtype=int) if material_ids is None else material_ids
        )
        """Each node's material."""

    def __reduce__(self) -> tuple[type, tuple]:
        self.ranks.__reduce__()
        basis = self.grid, self.element, self.components, self.nodes, self.cells
        return FunctionSpace, (*basis, self.sharing, None, None, self.material_ids)

    @functools.cached_property
    def fields(self) -> list[SpaceField]:
        """The components of the full degree, and then any of a lower one."""
        lower, firsts = self.components.lower, self.sharing.firsts
        same = sparse_rows(np.ones((len(firsts), 1)), firsts[:, None], len(firsts))
        fields = [SpaceField.of(self.element, [i for i in range(self.m) if i not in lower], same)]
        if lower:
            matrix = lower_degree(self.lagrange, self.nodes, np.vstack([self.cells, self.halo]))
            fields.append(SpaceField.of(self.element.derivative, [*lower], matrix @ same))
        return fields

    @functools.cached_property
    def is_mixed(self) -> bool:
        """Whether some field has another element than that of the nodal values."""
        return any(field.element != self.element for field in self.fields)

    @property
    def lagrange(self) -> Lagrange:
        """The element, for code that serves simplices alone."""
        assert isinstance(self.element, Lagrange)
        return self.element

    @functools.cached_property
    def dofs(self) -> DofMap:
        """The unknowns of all fields, in the order of the nodal values."""
        entries = [self.m * field.nodes + i for field in self.fields for i in field.components]
        return DofMap(
            np.sort(np.concatenate(entries), kind="stable"), self.components, self.sharing
        )

    @functools.cached_property
    def prolongation(self) -> sparse.csr_array:
        """The matrix from the `dofs` to the nodal values."""
        blocks = []
        for field in self.fields:
            matrix = field.prolongation.tocoo()
            for i in field.components:
                columns = self.dofs.entries.searchsorted(self.m * field.nodes + i)
                blocks.append((matrix.data, self.m * matrix.row + i, columns[matrix.col]))
        values, *indices = map(np.concatenate, zip(*blocks, strict=True))
        shape = len(self.nodes) * self.m, len(self.dofs.entries)
        return sparse.csr_array((values, tuple(a.astype(np.int32) for a in indices)), shape)

    def restricted(self, matrix: sparse.csr_array, is_fixed: np.ndarray) -> Restricted:
        """A matrix between the nodal values, for the `dofs`. Those that are fixed stay apart."""
        # A fixed unknown of a lower degree would else move the free nodes beside it.
        up = sparse.csr_array(self.prolongation @ sparse.diags_array(1.0 * ~is_fixed))
        down, diagonal = sparse.csr_array(up.T), is_fixed * matrix.diagonal()[self.dofs.entries]
        return down @ matrix @ up + sparse.diags_array(diagonal), up.dot, down.dot

    def points_of(self, dofs: DofMap) -> np.ndarray:
        """The position of each block of these unknowns."""
        return self.nodes if dofs.is_nodal else self.nodes[dofs.nodes[:: dofs.block]]

    def interpolated(self, values: np.ndarray) -> np.ndarray:
        """The function of this space that has these nodal values at its unknowns."""
        if not self.is_mixed:
            return values
        return (self.prolongation @ values.ravel()[self.dofs.entries]).reshape(values.shape)

    @functools.cached_property
    def is_constraint(self) -> np.ndarray:
        """For each entry of a nodal vector, whether it is a Lagrange multiplier's."""
        return np.tile(np.isin(np.arange(self.m), self.constraints), len(self.nodes))

    @property
    def is_large(self) -> bool:
        """Whether work on its cells is worth threads. Under MPI each rank has one core."""
        return self.ranks.size == 1 and self.cells.size * self.m > _LARGE[self.dim]

    def count(self) -> int:
        """The number of unknowns on all ranks. Collective."""
        return round(float(self.ranks.sum(self.dofs.shares.sum())))

    def has_copies(self) -> bool:
        """Whether some node is listed for several materials or pieces. Collective."""
        finder = self.grid.finder
        return bool(self.grid.materials or (finder and self.ranks.any(finder.is_split)))

    @property
    def places(self) -> np.ndarray:
        """The nodes as search points, by which another grid reads each in its own piece.

        On cut cells a row has the position, the material, and an anchor on the piece's boundary.
        """
        if (finder := self.grid.finder) is None:
            return self.nodes
        places = self.in_piece(self.nodes, self._anchor_cells[0])
        places[self.cells[finder.is_split], -1] = 1.0
        places[:, self.dim], halo = self.material_ids, ~self.has_cell
        places[halo, self.dim + 1 :] = np.pad(self.nodes[halo], ((0, 0), (0, self.dim + 1)))
        return places

    @functools.cached_property
    def _anchor_cells(self) -> tuple[np.ndarray, np.ndarray]:
        """For each node, the adjacent cell with the best anchor facet, and that facet's merit."""
        finder, cells = self.grid.finder, np.zeros(len(self.nodes), dtype=int)
        assert finder is not None
        merits = np.append(finder.merits, 0.0)[finder.anchor_facets]
        order = merits.argsort(kind="stable")
        np.maximum.at(
            cells, self.cells[order].ravel(), np.arange(len(order)).repeat(self.cells.shape[1])
        )
        return order[cells], merits[order[cells]] * self.has_cell

    @property
    def decides(self) -> np.ndarray:
        """For each node, whether this rank has its best row of `places`. Collective."""
        if self.grid.finder is None or self.ranks.size == 1:
            return self.has_cell
        return self.has_cell & self.sharing.is_largest(self._anchor_cells[1])

    @property
    def has_cell(self) -> np.ndarray:
        """For each node, whether it is in one of this rank's cells, and not only in the halo."""
        return np.bincount(self.cells.ravel(), minlength=len(self.nodes)) > 0

    def agreed(self, values: np.ndarray) -> np.ndarray:
        """Nodal values that the ranks have each read at `places`, made the same on all of them.

        A rank does not know the piece of a node in its halo, so that takes the others' value.
        """
        counts = self.has_cell[:, None]
        return self.sharing.whole(np.where(counts, values, 0.0)) / self.sharing.whole(1.0 * counts)

    def in_piece(self, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Rows like those of `places`, for one point in each of these cut cells."""
        assert self.grid.finder is not None
        return np.column_stack(
            [points, self.grid.material_ids[cells], self.grid.finder.anchors(points, cells)]
        )

    def in_material(self, points: np.ndarray, material_ids: np.ndarray) -> np.ndarray:
        """Points that are to be read in these materials, wherever they lie."""
        return np.column_stack([points, material_ids]) if self.grid.materials else points

    def material_ids_at(self, points: np.ndarray) -> np.ndarray | None:
        """The material that each point is read in, if there are any. Collective."""
        if self.grid.materials is None:
            return None
        return self.at_points(1.0 * self.material_ids[:, None], points)[0][:, 0].round().astype(int)

    def like(
        self,
        nodes: np.ndarray,
        cells: np.ndarray,
        material_ids: np.ndarray,
        pieces: PieceBoundaries | None = None,
    ) -> FunctionSpace:
        """A serial space with this element on other nodes, which are of these materials."""
        copies = self.grid.materials, material_ids[cells[:, 0]], pieces
        grid = Grid.among(nodes, cells, self.grid.stretch, *copies)
        return FunctionSpace(
            grid, self.element, self.components, nodes, cells, material_ids=material_ids
        )

    def summed_at_nodes(self, of_cells: np.ndarray, nodes: np.ndarray | None = None) -> np.ndarray:
        """Add a number for each cell to all its nodes, or to its row of `nodes`. Collective."""
        nodes = self.cells if nodes is None else nodes
        weights = np.repeat(1.0 * of_cells, nodes.shape[1])
        return self.sharing.whole(np.bincount(nodes.ravel(), weights, len(self.nodes)))

    def zeros(self) -> np.ndarray:
        """Nodal values that are all zero: nodes × m."""
        return np.zeros((len(self.nodes), self.m))

    def spacing(self, cells: np.ndarray) -> np.ndarray:
        """The distance between the nodes of each of these cells."""
        return self.grid.sizes(cells) / self.order

    def in_cells(
        self, values: np.ndarray, cells: np.ndarray, local: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """U and DU at a rule's reference points in each cell: cells × points × m (× d)."""
        nodal, inverse = values[self.cells[cells]], self.grid.inverse[cells]
        slopes = self.element.gradient_table
        DU = np.tensordot(nodal, slopes, (1, 1)).swapaxes(1, 2)
        count, m = len(slopes), nodal.shape[2]  # a rank may have no cells to tell them by
        DU = DU.reshape(len(cells), count * m, self.dim) @ inverse
        DU = DU.reshape(len(cells), count, m * self.dim)
        DU = DU if self.order == 1 else self.element.derivative.values(local) @ DU
        DU = DU.reshape(*DU.shape[:2], m, self.dim)
        U = self.element.values(local) @ nodal
        return U, np.broadcast_to(DU, (*U.shape, self.dim))

    def in_each_cell(
        self, values: np.ndarray, cells: np.ndarray, points: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """U and DU at one physical point for each of these cells, one row each."""
        U, DU = self.in_cells(values, cells, self.grid.local(cells, points)[:, None])
        return U[:, 0], DU[:, 0]

    def laplacians(self, values: np.ndarray, cells: np.ndarray, local: np.ndarray) -> np.ndarray:
        """ΔU at reference points in each cell, for an order above 1: cells × points × m."""
        inverse, twice = self.grid.inverse[cells], self.element.hessian_table
        metric = (inverse @ inverse.swapaxes(1, 2)).reshape(len(cells), -1)
        weights = (metric @ twice.reshape(-1, metric.shape[1]).T).reshape(-1, *twice.shape[:2])
        return self.element.derivative.derivative.values(local) @ (
            weights @ values[self.cells[cells]]
        )

    def state(self, values: np.ndarray, cells: np.ndarray, local: np.ndarray) -> list[np.ndarray]:
        """x, U and DU at reference points in each cell, with a leading axis for each of the two."""
        return [self.grid.points(cells, local), *self.in_cells(values, cells, local)]

    def at_quadrature(self, values: np.ndarray, quadrature: Quadrature) -> list[np.ndarray]:
        """x, U and DU at a quadrature's points, one row each."""
        state = self.state(values, quadrature.cells, quadrature.points)
        return [array.reshape(-1, *array.shape[2:]) for array in state]

    def reader(self, cells: np.ndarray, points: np.ndarray) -> sparse.csr_array:
        """The matrix from nodal values to U at a point of each of these cells."""
        shapes = by_rows(self.element.values, [self.grid.local(cells, points)], 5000)
        return sparse_rows(shapes, self.cells[cells], len(self.nodes))

    def at_points(self, values: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """U and DU at any points, one row each. All ranks must ask for the same ones."""
        table = self._best(*self._read(values, points, self.grid.search))
        return table[..., 0], table[..., 1:]

    def squared_at(self, values: np.ndarray, points: np.ndarray, of_gradient: bool) -> np.ndarray:
        """The derivative of ½ Σ |U|² or ½ Σ |DU|² over the points by the nodal values."""
        cells, margin = self.grid.search(points)
        local, load = self.grid.local(cells, points[:, : self.dim]), np.zeros_like(values)
        shapes = (
            self.element.gradients(local) @ self.grid.inverse[cells]
            if of_gradient
            else self.element.values(local)[..., None]
        )
        shapes = shapes * (margin == self.ranks.max(margin))[:, None, None]
        nodes = self.cells[cells]
        np.add.at(load, nodes, shapes @ (shapes.swapaxes(1, 2) @ values[nodes]))
        return self.sharing.whole(load)

    def carried(self, values: np.ndarray, other: FunctionSpace) -> np.ndarray:
        """The interpolant of these nodal values in another space on the same shape."""
        return other.taken_from(self, values)

    def taken_from(self, other: FunctionSpace, values: np.ndarray) -> np.ndarray:
        """The interpolant in this space of another's nodal values."""
        nodal = other.at_own_points(values, self.places, other.grid.search)[0]
        return self.interpolated(self.agreed(nodal))

    def interpolant(self, function: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> np.ndarray:
        """The nodal values for `function(points, material_ids)`, before any field's constraints."""
        return function(self.nodes, self.material_ids)

    def at_own_points(
        self, values: np.ndarray, points: np.ndarray, search: Search
    ) -> tuple[np.ndarray, np.ndarray]:
        """U and DU, where each rank asks for its own points, most of them in its part."""
        table = self._read_anywhere(values, points, search)[0]
        return table[..., 0], table[..., 1:]

    def near_own_points(
        self, values: np.ndarray, points: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """U at each rank's own points, and whether each lies outside the cells of all ranks."""
        table, margin = self._read_anywhere(values, points, self.grid.search)
        return table[..., 0], margin < -1e4 * ON_FACE

    def _read_anywhere(
        self, values: np.ndarray, points: np.ndarray, search: Search
    ) -> tuple[np.ndarray, np.ndarray]:
        table, margin = self._read(values, points, search)
        if self.ranks.size > 1:
            asked = self.ranks.gather(points[away := margin < -ON_FACE])
            answers, margins = self._read(values, np.concatenate(asked), search)
            start = sum(map(len, asked[: self.ranks.rank]))
            mine = slice(start, start + away.sum())
            table[away] = self._best(answers, margins)[mine]
            margin[away] = self.ranks.max(margins)[mine]
        return table, margin

    def _read(
        self, values: np.ndarray, points: np.ndarray, search: Search
    ) -> tuple[np.ndarray, np.ndarray]:
        """Points × m × (1 + d), the value and then the gradient; and the search's margin."""
        cells, margin = search(points)
        local = self.grid.local(cells, points[:, : self.dim])
        slopes = self.element.gradients(local) @ self.grid.inverse[cells]
        shapes = np.concatenate([self.element.values(local)[..., None], slopes], axis=2)
        return values[self.cells[cells]].transpose(0, 2, 1) @ shapes, margin

    def _best(self, table: np.ndarray, margin: np.ndarray) -> np.ndarray:
        """For each point, the row of the rank whose cell holds it best."""
        best = (margin == self.ranks.max(margin))[:, None, None]
        return self.ranks.sum(np.where(best, table, 0.0)) / self.ranks.sum(1.0 * best)

    def gathered(self, values: np.ndarray) -> tuple[FunctionSpace, np.ndarray]:
        """All ranks' parts as one serial space, with the nodal values on it."""
        if self.ranks.size == 1:
            return self, values
        parts = self.ranks.gather((self.identities, self.cells, values, self.material_ids))
        identities, cells, values, material_ids = joined(parts)
        first, same = kinds(identities)
        if pieces := self.grid.pieces:
            pieces = PieceBoundaries.joined(self.ranks.gather(pieces[:2]), pieces.cutters)
        whole = self.like(identities[first, : self.dim], same[cells], material_ids[first], pieces)
        return whole, values[first]


def joined(parts: Sequence[tuple[np.ndarray, ...]]) -> list[np.ndarray]:
    """The nodes, cells and further nodal arrays of several ranks, one after another."""
    nodes, cells, *others = zip(*parts, strict=True)
    starts = np.cumsum([0, *map(len, nodes[:-1])])
    numbered = [part + start for part, start in zip(cells, starts, strict=True)]
    return [np.concatenate(arrays) for arrays in (nodes, numbered, *others)]
