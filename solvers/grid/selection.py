"""Which of an engine's cells are kept, and the overlay for the space that it builds on them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...geometry.cutting.pieces import DividedCut
from ...geometry.cutting.refitting import cuts_of
from .cuts import CutDiscretisation, CutMeshSpec
from .cuts.materials import MaterialCells, material_cells
from .cuts.parts import Parts
from .embedding import EmbeddedDiscretisation
from .mesh_spec import MeshSpec
from .ranks import Ranks
from .space import FunctionSpace


class Layer(NamedTuple):
    """The cells of one material."""

    origins: np.ndarray
    """For each of them, which of the kept cells it is a copy of."""
    cut: MaterialCells | None = None


class Selection(NamedTuple):
    """The space must be made from the `kept` cells, in their order, and from the `layers`."""

    kept: np.ndarray
    layers: list[Layer]
    embedding: Callable[[FunctionSpace], EmbeddedDiscretisation]


@functools.singledispatch
def select(spec: MeshSpec, corners: np.ndarray, ranks: Ranks) -> Selection:
    """Among this rank's cells, which are given by their corners. Collective."""
    kept = spec.to_keep(corners)
    return Selection(
        kept, [Layer(np.arange(kept.sum()))], functools.partial(EmbeddedDiscretisation, spec)
    )


@select.register
def _of_cuts(spec: CutMeshSpec, corners: np.ndarray, ranks: Ranks) -> Selection:
    own, selection = spec.shared("cuts", lambda: (corners, _cut(spec, corners, ranks)))
    if own is not corners and not all(ranks.gather(np.array_equal(own, corners))):
        selection = _cut(spec, corners, ranks)
    kept, layers, pairs, whole = selection
    return Selection(kept, layers, lambda space: CutDiscretisation(spec, space, pairs, whole))


def _cut(spec: CutMeshSpec, corners: np.ndarray, ranks: Ranks) -> tuple[Any, ...]:
    cuts = cuts_of(spec.cutters, corners, ranks.gather, spec.facet_halvings)
    found = material_cells(spec, [DividedCut(cut) for cut in cuts], ranks)
    origins = [material.cut.origins[material.kept] for material in found]
    kept = np.bincount(np.concatenate(origins), minlength=len(corners)) > 0
    numbers = kept.cumsum() - 1
    layers = [Layer(numbers[cells], cut) for cells, cut in zip(origins, found, strict=True)]
    patches = [len(cutter.solid.patches) for cutter in spec.cutters]
    whole = Parts.joined([material.parts for material in found], patches)
    return kept, layers, [(material.cut, material.kept) for material in found], whole
