"""Cells that several materials cut. Each material has its own copy of the cells that it reaches."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ....errors import InputError, warn
from ....geometry.arrays import by_number, dot
from ....geometry.cutting import Cut, Facets
from ....geometry.cutting import simplices as sx
from ....geometry.cutting.pieces import SLANT, DividedCut, connected, least_of_each, nearest_facets
from ..pieces.vertices import PieceFacets, PieceRows, PieceTable
from ..ranks import Ranks
from .cut_cells import CutCells
from .mesh_spec import CutMeshSpec

_LEAST_INTERFACE = 1e-6  # of a cell's side: a smaller interface needs no cell on its other side

Borrowed = list[tuple[Facets, np.ndarray]]
"""Facets that empty cells take from another material, with their corners on the true interface."""


class MaterialCells(NamedTuple):
    """What one material, or a shape without materials, keeps of the cells."""

    cut: DividedCut
    kept: np.ndarray
    """Which of the cut's cells have unknowns. The members below are for these alone."""
    cut_cells: CutCells
    table: PieceTable
    boundary: Facets
    """The table's facets, with their corners on the true boundary."""


def material_cells(spec: CutMeshSpec, cuts: list[DividedCut], ranks: Ranks) -> list[MaterialCells]:
    """Choose the cells of each material, and pair them across interfaces. Collective.

    Where two materials meet on a cell's side, the later gets an empty copy of the earlier's cell.
    So every coupling lies within one cell, and on one rank.
    """
    dim, finest, numbers = spec.region.dim, spec.h / 2**spec.halvings, range(len(cuts))
    filled = [len(cut.cells) for cut in cuts]  # the empty copies are added behind these
    ahead = [materials_ahead([cut.uncopied for cut in cuts], k)[cuts[k].order] for k in numbers]
    neighbours = [_neighbours(cuts, k, ahead[k], filled) for k in numbers]
    cells = [CutCells.of(cut, spec.cut_order) for cut in cuts]
    _check_cover(spec, cuts, cells, ranks)
    kept = [cells[k].to_keep(cuts[k]) for k in numbers]
    borrowed: list[Borrowed] = [[] for _ in cuts]
    for k, cut in enumerate(cuts):
        interface = np.flatnonzero((neighbours[k] >= 0) & kept[k][cut.facets.cells])
        for other, rows in by_number(ahead[k][interface]):
            facets = replace(cut.facets[chosen := interface[rows]], cells=neighbours[k][chosen])
            sizes = sx.spans(facets.corners) / (dim - 1)
            areas = np.bincount(facets.cells, sizes, len(kept[other]))
            kept[other] |= areas > _LEAST_INTERFACE * finest ** (dim - 1)
            cells[other] = replace(cells[other], areas=np.maximum(cells[other].areas, areas))
            is_empty = facets.cells >= filled[other]
            reversed_facets = replace(facets, normals=-facets.normals)[is_empty]
            borrowed[other].append((reversed_facets, cells[k].facets.corners[chosen[is_empty]]))
    for k in numbers:
        for other in np.unique(ahead[k][ahead[k] > k]):
            renumbered = np.where(kept[other], kept[other].cumsum() - 1, -1)
            neighbours[k][ahead[k] == other] = renumbered[neighbours[k][ahead[k] == other]]
        paired = replace(cells[k].facets, ahead=ahead[k], neighbours=neighbours[k])
        cells[k] = replace(cells[k], facets=paired)
    return list(map(_kept_cells, cuts, kept, cells, filled, borrowed))


def materials_ahead(cuts: list[Cut], number: int) -> np.ndarray:
    """For each facet of one material, the material on its other side, or −1."""
    facets, cutter = cuts[number].facets, cuts[number].cutter
    ahead = np.full(len(facets), -1)
    if len(cuts) == 1:
        return ahead
    cells, misfits = facets.cells, np.max([other.misfits for other in cuts], axis=0)
    steps = np.maximum(0.9 * cutter.seams[facets.patches], 1.05 * misfits[cells])
    points = sx.centres(facets.corners) + steps[:, None] * facets.normals
    for other, cut in enumerate(cuts):
        if other != number:
            left = np.flatnonzero(ahead < 0)
            ahead[left[cut.holds(cells[left], points[left])]] = other
    return ahead


def _neighbours(
    cuts: list[DividedCut], number: int, ahead: np.ndarray, filled: list[int]
) -> np.ndarray:
    """For each facet that has a later material ahead, that material's copy of its cell; or −1.

    The first `filled` cells of each cut hold its pieces. Empty ones are added where needed.
    """
    cut, neighbours = cuts[number], np.full(len(ahead), -1)
    for other in np.unique(ahead[ahead > number]):
        later, chosen = cuts[other], np.flatnonzero(ahead == other)
        cells, origins = cut.origins[cut.facets.cells[chosen]], later.origins[: filled[other]]
        middles, copies = sx.centres(cut.facets.corners[chosen]), origins.searchsorted(cells)
        facets = replace(later.facets, cells=origins[later.facets.cells])
        is_divided = origins.searchsorted(cells, "right") - copies > 1
        nearest = nearest_facets(facets, cells[is_divided], middles[is_divided])[0]
        copies[is_divided] = later.facets.cells[nearest]
        if len(bare := np.flatnonzero((cut.walls[chosen] < 0) | ~np.isin(cells, facets.cells))):
            corners = cut.uncopied.cells[cells[bare]]
            sides = sx.barycentric(corners, middles[bare, None])[:, 0].argmin(axis=1)
            groups = connected(cut.corner_numbers[chosen[bare]], cells[bare] * 4 + sides)
            heights = middles[bare] @ SLANT[: middles.shape[1]]
            first = least_of_each(groups, heights)
            order = heights[first].argsort()  # the same on either engine, for checkpoints
            copies[bare] = later.add_empty(cells[bare[first[order]]])[order.argsort()[groups]]
        neighbours[chosen] = copies
    return neighbours


def _kept_cells(
    cut: DividedCut, kept: np.ndarray, cells: CutCells, filled: int, borrowed: Borrowed
) -> MaterialCells:
    """Tabulate the pieces of one material, and drop the cells that are not kept."""
    facets, curved = Facets.joined([cut.facets, *(flat for flat, _ in borrowed)]), cells.facets
    dim, more = cut.cells.shape[2], len(facets) - len(cut.facets)
    walls = np.pad(cut.walls, (0, more), constant_values=-1)
    numbers = np.pad(cut.corner_numbers, ((0, more), (0, 0)))
    bulges, normals = np.zeros(len(kept)), facets.normals.T * sx.spans(facets.corners) / (dim - 1)
    heights = dot(curved.centres() - sx.centres(curved.corners), curved.normals)
    np.maximum.at(bulges, curved.cells, np.abs(heights))
    rows = PieceRows(
        corners=cut.cells,
        is_whole=cut.is_whole,
        is_empty=np.arange(len(kept)) >= filled,
        has_seam=cut.has_seam[cut.origins],
        cracks=cut.cracks[cut.origins],
        volumes=cells.shares * sx.spans(cut.cells) / math.factorial(dim),
        areas=cells.areas,
        normals=np.column_stack([np.bincount(facets.cells, n, len(kept)) for n in normals]),
        bulges=bulges,
    )
    table = PieceTable(rows, PieceFacets(**vars(facets), walls=walls, corner_numbers=numbers))
    corners = np.concatenate([curved.corners, *(lifted for _, lifted in borrowed)])
    boundary = replace(facets, corners=corners).among(kept)
    return MaterialCells(cut, kept, cells.among(kept), table.among(kept), boundary)


def _check_cover(
    spec: CutMeshSpec, cuts: list[DividedCut], cells: list[CutCells], ranks: Ranks
) -> None:
    """Refuse a place that no key of a Piecewise holds, or a lost layer. Warn of an unused key."""
    if not spec.materials:
        return
    numbers = np.arange(len(cuts))
    volumes = ranks.sum(np.array([cells[k].shares @ sx.spans(cuts[k].cells) for k in numbers]))
    misfits = ranks.max(np.array([cut.uncopied.misfits.max(initial=0) for cut in cuts]))
    for choice in spec.region.summary.choices:
        labels = spec.materials.labels(choice, numbers)
        assert labels is not None
        for k in np.flatnonzero(choice.is_whole & (volumes > 1e-7 * volumes.sum()) & (labels == 0)):
            inner = sx.centres(cuts[k].cells[cells[k].is_whole][:1]), cells[k].quadrature.points[:1]
            raise choice.uncovered(np.vstack(ranks.gather(np.vstack(inner)))[0])
        for label, key in enumerate(choice.keys if spec.marks is None else (), 1):
            if label in labels[volumes > 1e-12 * volumes.sum()]:
                continue
            width = misfits[labels == label].max(initial=0)
            if width > 1e-14 * np.abs(spec.region.bounds).max():
                raise InputError(
                    f"the key {key!r} of a Piecewise is only {width:.2g} thick within the shape, "
                    "which cannot be told from rounding; make the layer thicker, and scale its "
                    "coefficient to keep its resistance"
                )
            warn(
                f"the key {key!r} of a Piecewise has no part of the shape; it is outside, or "
                "hidden by a later key"
            )
