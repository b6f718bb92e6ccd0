"""Transfers a stored field to the grid of the run that resumes it, piece by piece."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...geometry.arrays import compacted, search_tree
from ...geometry.cutting.pieces import least_of_each, places_in_groups
from ...geometry.cutting.simplices import centres, matches
from ...geometry.shapes.triangles.seams import kinds
from ...solvers.grid import EmbeddedDiscretisation, FunctionSpace, MeshSpec, Ranks
from ...solvers.grid.numbering import space_of
from ...solvers.grid.selection import select

_SAME = 1e-6  # of the finest cell: positions that are closer are one


class Layout(NamedTuple):
    """Nodes, the cells that list them, and each node's material."""

    nodes: np.ndarray
    cells: np.ndarray
    materials: np.ndarray

    @property
    def middles(self) -> np.ndarray:
        """The centres of the cells."""
        return centres(self.nodes[self.cells[:, : self.nodes.shape[1] + 1]])

    @property
    def cell_materials(self) -> np.ndarray:
        """Each cell's material."""
        return self.materials[self.cells[:, 0]]


def values_on(embedding: EmbeddedDiscretisation, field: dict[str, np.ndarray]) -> np.ndarray:
    """Rank 0's field at each rank's nodes: copied where they coincide, else interpolated."""
    space, spec, has_copies = embedding.space, embedding.spec, embedding.space.has_copies()
    layout = Layout(space.nodes, space.cells, space.material_ids)
    parts = space.ranks.to_first((layout, space.places))
    of_ranks: list[np.ndarray] = []
    with space.ranks.together():
        if parts:
            stored = Layout(field["nodes"], field["cells"], field["materials"])
            read = _by_pieces if has_copies else _by_positions
            of_ranks = read(spec, space, stored, field["values"], parts)
    values = space.ranks.from_first(of_ranks)
    return space.agreed(values) if has_copies and space.ranks.size > 1 else values


Parts = list[tuple[Layout, np.ndarray]]
"""Each rank's layout, with its `FunctionSpace.places`."""


def _by_positions(
    spec: MeshSpec, space: FunctionSpace, stored: Layout, values: np.ndarray, parts: Parts
) -> list[np.ndarray]:
    tree, of_ranks = search_tree(stored.nodes), []
    for layout, _ in parts:
        gaps, nearest = tree.query(layout.nodes)
        of_ranks.append(values[nearest])
        if (moved := gaps > _SAME * spec.finest).any():
            of_ranks[-1][moved] = space.like(*stored).at_points(values, layout.nodes[moved])[0]
    return of_ranks


def _by_pieces(
    spec: MeshSpec, space: FunctionSpace, stored: Layout, values: np.ndarray, parts: Parts
) -> list[np.ndarray]:
    """The file does not say where its pieces lie. For another grid, its cells are cut anew."""
    sources = [_sources(spec, stored, stored.cell_materials, layout) for layout, _ in parts]
    used = np.sort(np.concatenate(sources))
    if np.array_equal(used, np.arange(len(stored.cells))):
        pairs = zip(parts, sources, strict=True)
        return [_copied(stored, values, layout, cells) for (layout, _), cells in pairs]
    anew = _cut_anew(spec, space, stored)
    layout = Layout(anew.nodes, anew.cells, anew.material_ids)
    cells = _sources(spec, stored, _renumbered(spec, stored, layout), layout)
    values = _copied(stored, values, layout, cells)
    return [anew.at_points(values, places)[0] for _, places in parts]


def _cut_anew(spec: MeshSpec, space: FunctionSpace, stored: Layout) -> FunctionSpace:
    """The serial space that the shape has on the stored cells."""
    first, same = kinds(stored.nodes)
    cells = same[stored.cells[kinds(stored.middles)[0]]]
    selection = select(spec, stored.nodes[first][cells[:, : space.dim + 1]], Ranks())
    nodes, cells = compacted(stored.nodes[first], cells[selection.kept])
    return space_of(spec, space.components, nodes, cells, selection.subdomains, Ranks())


def _same_cells(spec: MeshSpec, stored: Layout, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """A number for each stored cell's position, and for each of the layout's; or −1."""
    first, numbers = kinds(stored.middles)
    gaps, nearest = search_tree(stored.middles[first]).query(layout.middles)
    return numbers, np.where(gaps < _SAME * spec.finest, nearest, -1)


def _renumbered(spec: MeshSpec, stored: Layout, layout: Layout) -> np.ndarray:
    """Each stored cell's material in the layout's numbers: the smallest that covers its cells.

    Format 3 may hold a material as several, one for each side of a thin layer.
    """
    theirs, ours = _same_cells(spec, stored, layout)
    present = np.unique(layout.cell_materials)
    covers = [np.unique(ours[layout.cell_materials == k]) for k in present]
    sizes, labels = np.array([len(cells) for cells in covers]), stored.cell_materials.copy()
    is_taken = np.zeros(len(present), dtype=bool)
    for material in np.unique(labels)[::-1]:  # layers that share all their cells keep their order
        chosen = stored.cell_materials == material
        shared = np.array([np.isin(theirs[chosen], cells).sum() for cells in covers])
        fits = shared >= 0.9 * shared.max()
        fits &= sizes <= 1.3 * sizes[fits].min()
        best = np.flatnonzero(fits & ~is_taken if (fits & ~is_taken).any() else fits)[-1]
        labels[chosen], is_taken[best] = present[best], True
    return labels


def _sources(spec: MeshSpec, stored: Layout, materials: np.ndarray, layout: Layout) -> np.ndarray:
    """For each of the layout's cells, the stored one with its piece, or −1.

    The copies of a cell are stored in the order of their pieces. Where they are of several stored
    materials, a piece takes that of its neighbours.
    """
    (theirs, ours), count = _same_cells(spec, stored, layout), layout.materials.max() + 1
    count = max(count, materials.max() + 1)
    theirs, ours = theirs * count + materials, ours * count + layout.cell_materials
    turns = [places_in_groups(keys, np.arange(len(keys))) for keys in (theirs, ours)]
    cell, option = matches(ours, theirs)
    misses, labels = np.abs(turns[1][cell] - turns[0][option]), stored.cell_materials[option]
    sources, best = np.full(len(ours), -1), least_of_each(cell, misses)
    sources[cell[best]] = option[best]
    is_open = np.bincount(cell, labels != stored.cell_materials[sources[cell]], len(ours)) > 0
    of_nodes, done = np.full(len(layout.nodes), -1), np.flatnonzero(~is_open & (sources >= 0))
    while len(done) and is_open.any():
        of_nodes[layout.cells[done]] = stored.cell_materials[sources[done], None]
        asked = np.flatnonzero(is_open[cell])
        votes = (of_nodes[layout.cells[cell[asked]]] == labels[asked, None]).sum(axis=1)
        best = least_of_each(cell[asked], -votes)
        best = asked[best[votes[best] > 0]]
        sources[done := cell[best]], is_open[cell[best]] = option[best], False
    return sources


def _copied(stored: Layout, values: np.ndarray, layout: Layout, sources: np.ndarray) -> np.ndarray:
    """Nodal values from each cell's source. A node with none takes the nearest stored node's."""
    copied = values[search_tree(stored.nodes).query(layout.nodes)[1]]
    ours, theirs = layout.cells[sources >= 0], stored.cells[sources[sources >= 0]]
    for nodes in ours.T:  # the engines number a cell's nodes in different orders
        gaps = np.abs(stored.nodes[theirs] - layout.nodes[nodes, None]).sum(axis=2)
        copied[nodes] = values[theirs[np.arange(len(theirs)), gaps.argmin(axis=1)]]
    return copied
