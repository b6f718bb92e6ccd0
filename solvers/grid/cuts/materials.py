"""Cells that several materials cut. Each material has its own copy of the cells that it reaches."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ....errors import InputError, warn
from ....geometry.arrays import by_number
from ....geometry.cutting import Facets
from ....geometry.cutting import simplices as sx
from ....geometry.cutting.pieces import SLANT, DividedCut, connected, least_of_each, nearest_facets
from ..pieces.adjacency import PieceFacets, PieceRows, PieceTable
from ..ranks import Ranks
from .mesh_spec import CutMeshSpec
from .parts import Parts

_LEAST_JOINT = 1e-6  # of a cell's side: a smaller joint needs no cell on its other side


class MaterialCells(NamedTuple):
    """What one material, or a shape that has none, keeps of the cells."""

    cut: DividedCut
    kept: np.ndarray
    """Which of the cut's cells have unknowns. The other members are for these alone."""
    parts: Parts
    table: PieceTable
    boundary: Facets
    """The table's facets, with their corners on the true boundary."""


def material_cells(spec: CutMeshSpec, cuts: list[DividedCut], ranks: Ranks) -> list[MaterialCells]:
    """For each cut. Collective.

    Where two materials meet on a cell's side, the later gets an empty copy of the earlier's cell.
    So every coupling lies within one cell, and on one rank.
    """
    finest, real = spec.h / 2**spec.halvings, [len(cut.cells) for cut in cuts]
    aheads = [_materials_ahead(cuts, number) for number in range(len(cuts))]
    partners = [_partners(cuts, number, ahead, real) for number, ahead in enumerate(aheads)]
    parts = [Parts.of(cut, spec.cut_order) for cut in cuts]
    if spec.materials:
        _check_cover(spec, cuts, parts, ranks)
    kept = [part.to_keep(cut) for part, cut in zip(parts, cuts, strict=True)]
    lent: list[list[tuple[Facets, np.ndarray]]] = [[] for _ in cuts]
    for number, (cut, ahead, partner) in enumerate(zip(cuts, aheads, partners, strict=True)):
        dim, joints = (
            cut.cells.shape[2],
            np.flatnonzero((partner >= 0) & kept[number][cut.facets.cells]),
        )
        for other, places in by_number(ahead[joints]):
            facets = replace(cut.facets[chosen := joints[places]], cells=partner[chosen])
            sizes = sx.spans(facets.corners) / (dim - 1)
            areas = np.bincount(facets.cells, sizes, len(kept[other]))
            kept[other] |= areas > _LEAST_JOINT * finest ** (dim - 1)
            parts[other] = replace(parts[other], areas=np.maximum(parts[other].areas, areas))
            is_empty = facets.cells >= real[other]
            turned = replace(facets, normals=-facets.normals)[is_empty]
            lent[other].append((turned, parts[number].skin.nodes[chosen[is_empty], :dim]))
    found = []
    for number, (cut, ahead, partner) in enumerate(zip(cuts, aheads, partners, strict=True)):
        for other in np.unique(ahead[ahead > number]):
            numbers = np.where(kept[other], kept[other].cumsum() - 1, -1)
            partner[ahead == other] = numbers[partner[ahead == other]]
        skin = parts[number].skin
        skin.ahead[:], skin.partners[:] = ahead, partner
        found.append(_kept_cells(cut, kept[number], parts[number], real[number], lent[number]))
    return found


def _materials_ahead(cuts: list[DividedCut], number: int) -> np.ndarray:
    """For each facet of one material, the material on its other side, or −1."""
    facets, cutter = cuts[number].facets, cuts[number].cutter
    ahead = np.full(len(facets), -1)
    if len(cuts) == 1:
        return ahead
    cells = cuts[number].origins[facets.cells]
    misfits = np.max([other.uncopied.misfits for other in cuts], axis=0)
    steps = np.maximum(0.9 * cutter.seams[facets.patches], 1.05 * misfits[cells])
    points = sx.centres(facets.corners) + steps[:, None] * facets.normals
    for other, cut in enumerate(cuts):
        if other != number:
            asked = np.flatnonzero(ahead < 0)
            ahead[asked[cut.uncopied.holds(cells[asked], points[asked])]] = other
    return ahead


def _partners(
    cuts: list[DividedCut], number: int, ahead: np.ndarray, real: list[int]
) -> np.ndarray:
    """For each facet that has a later material ahead, that material's copy of its cell; or −1.

    The first `real` cells of each cut are its pieces. Empty ones are added where they are needed.
    """
    cut, found = cuts[number], np.full(len(ahead), -1)
    for other in np.unique(ahead[ahead > number]):
        later, chosen = cuts[other], np.flatnonzero(ahead == other)
        cells, middles = (
            cut.origins[cut.facets.cells[chosen]],
            sx.centres(cut.facets.corners[chosen]),
        )
        origins = later.origins[: real[other]]
        copies, facets = origins.searchsorted(cells), later.facets
        facets = replace(facets, cells=origins[facets.cells])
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
        found[chosen] = copies
    return found


def _kept_cells(
    cut: DividedCut,
    kept: np.ndarray,
    parts: Parts,
    real: int,
    lent: list[tuple[Facets, np.ndarray]],
) -> MaterialCells:
    """`lent` are the facets of the empty cells, each with its corners on the true joint."""
    facets = Facets.joined([cut.facets, *(flat for flat, _ in lent)])
    dim, more = cut.cells.shape[2], len(facets) - len(cut.facets)
    walls = np.pad(cut.walls, (0, more), constant_values=-1)
    corner_numbers = np.pad(cut.corner_numbers, ((0, more), (0, 0)))
    bulges, normals = np.zeros(len(kept)), facets.normals.T * sx.spans(facets.corners) / (dim - 1)
    np.maximum.at(bulges, parts.skin.cells, parts.skin.bulges())
    rows = PieceRows(
        cut.cells,
        cut.is_whole,
        np.arange(len(kept)) >= real,
        cut.has_seam[cut.origins],
        cut.cracks[cut.origins],
        parts.shares * sx.spans(cut.cells) / (2, 6)[dim - 2],
        parts.areas,
        np.column_stack([np.bincount(facets.cells, n, len(kept)) for n in normals]),
        bulges,
    )
    columns = PieceFacets(**vars(facets), walls=walls, corner_numbers=corner_numbers)
    table = PieceTable(rows, columns).among(kept)
    corners = np.concatenate([parts.skin.nodes[:, :dim], *(lifted for _, lifted in lent)])
    flat = table.facets
    boundary = Facets(corners[kept[facets.cells]], flat.normals, flat.cells, flat.patches)
    return MaterialCells(cut, kept, parts.among(kept), table, boundary)


def _check_cover(
    spec: CutMeshSpec, cuts: list[DividedCut], found: list[Parts], ranks: Ranks
) -> None:
    """Refuse a place that no key holds and a layer that is lost. Warn of a key that is idle."""
    assert spec.materials is not None
    pairs = zip(cuts, found, strict=True)
    volumes = ranks.sum(np.array([parts.shares @ sx.spans(cut.cells) for cut, parts in pairs]))
    misfits = ranks.max(np.array([cut.uncopied.misfits.max(initial=0) for cut in cuts]))
    is_real = volumes > 1e-12 * volumes.sum()
    for choice in spec.region.summary.choices:
        labels = spec.materials.labels(choice, np.arange(len(cuts)))
        assert labels is not None
        for k in (
            np.flatnonzero((volumes > 1e-7 * volumes.sum()) & (labels == 0))
            if choice.is_whole
            else ()
        ):
            own = found[k].cloud.points[:1], sx.centres(cuts[k].cells[found[k].is_whole][:1])
            raise choice.uncovered(np.vstack(ranks.gather(np.vstack(own[::-1])))[0])
        for label, key in enumerate(choice.keys if spec.marks is None else (), 1):
            if label in labels[is_real]:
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
