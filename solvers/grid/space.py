"""`FunctionSpace`: the fields on a grid, and how their nodal values are read at points."""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from ...geometry.cutting import Facets
from ...geometry.shapes.triangles.seams import kinds
from .dofs import Components, DofMap, SpaceField, lower_degree
from .element import lagrange
from .grid import Grid, Search
from .pieces.finder import ON_FACE, PieceFinder
from .quadrature import gauss
from .ranks import Sharing

_LARGE = {2: 200_000, 3: 10_000}  # the unknowns of all cells, each counted in all that have it


class FunctionSpace:
    """Lagrange nodes of one `order`, each with m unknowns. Vectors run node after node.

    Row c of `cells` lists the nodes of the grid's cell c, vertices first. Under MPI `sharing`
    ties them to the other ranks'.
    """

    def __init__(
        self,
        grid: Grid,
        order: int,
        m: int,
        nodes: np.ndarray,
        cells: np.ndarray,
        sharing: Sharing | None = None,
    ) -> None:
        self.grid, self.dim, self.order, self.m = grid, grid.dim, order, m
        self.nodes, self.cells, self.element = nodes, cells, lagrange(grid.dim, order)
        self.rule = gauss(self.dim, 2 * order)
        self.fine_rule = gauss(
            self.dim, max(8, 2 * order + 2) if self.dim == 2 else max(6, 2 * order)
        )
        self.sharing = sharing or Sharing(len(nodes))
        self.ranks = self.sharing.ranks
        self.halo = cells[:0]
        """Other ranks' cells beside this one's, whose nodes it has too."""
        self.layers = np.zeros(len(nodes), dtype=int)
        """Each node's material."""
        self.layers[cells] = grid.layers[:, None]
        self.identities = nodes
        """Each node's position, and further coordinates that tell its copies apart on all ranks."""
        self.lower: tuple[int, ...] = ()
        """The components that take one degree less."""
        self.constraints: tuple[int, ...] = ()
        """Those of them that do not diffuse, such as a pressure."""
        self.is_nearly_incompressible = False
        """Whether U is the displacement of such a solid, for which multigrid fails."""

    def __reduce__(self) -> tuple[Any, ...]:
        self.ranks.__reduce__()
        return FunctionSpace, (
            self.grid,
            self.order,
            self.m,
            self.nodes,
            self.cells,
            self.sharing,
        ), {"lower": self.lower, "constraints": self.constraints}  # fmt: skip

    @property
    def components(self) -> Components:
        return Components(self.m, self.lower, self.constraints, self.is_nearly_incompressible)

    @functools.cached_property
    def fields(self) -> list[SpaceField]:
        """The components of the full degree, and then any of a lower one."""
        full = [i for i in range(self.m) if i not in self.components.lower]
        firsts = self.sharing.firsts
        from_firsts = sparse.eye_array(len(firsts), format="csr")[firsts]
        fields = [(self.element, full, from_firsts)]
        if self.components.lower:
            lowering = lower_degree(self.element, self.nodes, np.vstack([self.cells, self.halo]))
            fields.append(
                (self.element.derivative, [*self.components.lower], lowering @ from_firsts)
            )
        return [
            SpaceField(element, components, used := np.unique(matrix.indices), matrix[:, used])
            for element, components, matrix in fields
        ]

    @functools.cached_property
    def dofs(self) -> DofMap:
        """The unknowns of all fields, in the order of the nodal values."""
        entries = np.arange(len(self.nodes) * self.m)
        if self.components.lower or self.sharing.images:
            entries = np.concatenate(
                [self.m * f.nodes + i for f in self.fields for i in f.components]
            )
        return DofMap(np.sort(entries, kind="stable"), self.components, self.sharing)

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

    def points_of(self, dofs: DofMap) -> np.ndarray:
        """The position of each block of these unknowns."""
        return self.nodes if dofs.is_nodal else self.nodes[dofs.nodes[:: dofs.block]]

    def interpolated(self, values: np.ndarray) -> np.ndarray:
        """The function of this space that has these nodal values at its unknowns."""
        if not self.components.lower:
            return values
        return (self.prolongation @ values.ravel()[self.dofs.entries]).reshape(values.shape)

    lowered = interpolated

    @functools.cached_property
    def is_constraint(self) -> np.ndarray:
        """For each entry of a vector."""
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
        return bool(self.grid.materials or (finder and self.ranks.max(1.0 * finder.is_split.any())))

    @property
    def places(self) -> np.ndarray:
        """The nodes as searches take them, so that another grid reads each in its own piece."""
        if (finder := self.grid.finder) is None:
            return self.nodes
        places = self.in_piece(self.nodes, self._anchor_cells[0])
        places[self.cells[finder.is_split], -1] = 1.0
        places[:, self.dim], halo = self.layers, ~self.has_cell
        places[halo, self.dim + 1 :] = np.pad(self.nodes[halo], ((0, 0), (0, self.dim + 1)))
        return places

    @functools.cached_property
    def _anchor_cells(self) -> tuple[np.ndarray, np.ndarray]:
        """For each node, that of its cells with the largest facet, and that facet's merit."""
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
        """The same for a point of each of these cut cells."""
        assert self.grid.finder is not None
        return np.column_stack(
            [points, self.grid.layers[cells], self.grid.finder.anchors(points, cells)]
        )

    def in_material(self, points: np.ndarray, layers: np.ndarray) -> np.ndarray:
        """Points that are to be read in these materials, wherever they lie."""
        return np.column_stack([points, layers]) if self.grid.materials else points

    def layers_at(self, points: np.ndarray) -> np.ndarray | None:
        """The material that each point is read in, if there are any. Collective."""
        if self.grid.materials is None:
            return None
        return self.at_points(1.0 * self.layers[:, None], points)[0][:, 0].round().astype(int)

    def like(self, nodes: np.ndarray, cells: np.ndarray, layers: np.ndarray) -> FunctionSpace:
        """A serial space of this kind on other nodes, which have these materials."""
        grid = Grid.among(nodes, cells, self.grid.stretch)
        grid.divide(self.grid.materials, layers[cells[:, 0]])
        return FunctionSpace(grid, self.order, self.m, nodes, cells)

    def zeros(self) -> np.ndarray:
        """Nodal values, nodes × m."""
        return np.zeros((len(self.nodes), self.m))

    def spacing(self, cells: np.ndarray) -> np.ndarray:
        """The distance between the nodes of each of these cells."""
        return np.abs(self.grid.determinant[cells]) ** (1 / self.dim) / self.order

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

    def laplacians(self, values: np.ndarray, cells: np.ndarray, local: np.ndarray) -> np.ndarray:
        """The same for ΔU, above order 1."""
        inverse, twice = self.grid.inverse[cells], self.element.hessian_table
        metric = (inverse @ inverse.swapaxes(1, 2)).reshape(len(cells), -1)
        weights = (metric @ twice.reshape(-1, metric.shape[1]).T).reshape(-1, *twice.shape[:2])
        return self.element.derivative.derivative.values(local) @ (
            weights @ values[self.cells[cells]]
        )

    def state(self, values: np.ndarray, cells: np.ndarray, local: np.ndarray) -> tuple[Any, ...]:
        """x, U and DU there."""
        return self.grid.points(cells, local), *self.in_cells(values, cells, local)

    def reader(self, cells: np.ndarray, points: np.ndarray) -> Any:
        """The matrix from nodal values to U at a point of each of these cells."""
        shapes = self.element.values(self.grid.local(cells, points))
        starts = np.arange(0, shapes.size + 1, shapes.shape[1])
        entries = shapes.ravel(), self.cells[cells].ravel(), starts
        return sparse.csr_array(entries, (len(cells), len(self.nodes)))

    def at_points(self, values: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """U and DU at any points, one row each. All ranks must ask for the same ones."""
        table = self._best(*self._read(values, points, self.grid.search))
        return table[..., 0], table[..., 1:]

    def squared_at(self, values: np.ndarray, points: np.ndarray, of_gradient: bool) -> np.ndarray:
        """The derivative of ½ Σ |U|² or ½ Σ |DU|² over the points by the nodal values."""
        cells, margin = self.grid.search(points)
        local, found = self.grid.local(cells, points[:, : self.dim]), np.zeros_like(values)
        shapes = (
            self.element.gradients(local) @ self.grid.inverse[cells]
            if of_gradient
            else self.element.values(local)[..., None]
        )
        shapes = shapes * (margin == self.ranks.max(margin))[:, None, None]
        nodes = self.cells[cells]
        np.add.at(found, nodes, shapes @ (shapes.swapaxes(1, 2) @ values[nodes]))
        return self.sharing.whole(found)

    def carried(self, values: np.ndarray, other: FunctionSpace) -> np.ndarray:
        """The values at the nodes of another space on the same shape."""
        found = self.at_own_points(values, other.places, self.grid.search)[0]
        return other.lowered(other.agreed(found))

    def at_own_points(
        self, values: np.ndarray, points: np.ndarray, search: Search
    ) -> tuple[np.ndarray, np.ndarray]:
        """The same, where each rank asks for points of its own, most of them in its part."""
        table = self._read_anywhere(values, points, search)[0]
        return table[..., 0], table[..., 1:]

    def near_own_points(
        self, values: np.ndarray, points: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """U there, and whether no cell of any rank holds the point."""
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
            own = slice(start, start + away.sum())
            table[away], margin[away] = (
                self._best(answers, margins)[own],
                self.ranks.max(margins)[own],
            )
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
        parts = self.ranks.gather((self.identities, self.cells, values, self.layers))
        identities, cells, values, layers = joined(parts)
        first, same = kinds(identities)
        whole = self.like(identities[first, : self.dim], same[cells], layers[first])
        if (finder := self.grid.finder) is not None:
            facets, splits = zip(*self.ranks.gather((finder.facets, finder.is_split)), strict=True)
            starts, grid = np.cumsum([0, *map(len, splits)]), whole.grid
            moved = [replace(f, cells=f.cells + k) for f, k in zip(facets, starts, strict=False)]
            columns = grid.vertices, grid.cells, grid.layers, np.concatenate(splits)
            grid.finder = PieceFinder(*columns, Facets.joined(moved), finder.cutters)
        return whole, values[first]


def joined(parts: list[tuple[np.ndarray, ...]]) -> list[np.ndarray]:
    """The nodes, cells and further nodal arrays of several ranks, one after another."""
    nodes, cells, *others = zip(*parts, strict=True)
    starts = np.cumsum([0, *map(len, nodes[:-1])])
    numbered = [own + start for own, start in zip(cells, starts, strict=True)]
    return [np.concatenate(own) for own in (nodes, numbered, *others)]
