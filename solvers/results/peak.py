"""The largest value of a density in the shape."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...errors import SolveError, show
from ...geometry.lattice import grid_points
from ..forms.density import Density
from ..grid import EmbeddedDiscretisation
from ..grid.cuts import CutDiscretisation
from ..grid.cuts.features import turn_at
from ..grid.marks import MOST_LEVELS

_STARTS = 3  # places, a few cells apart, from which the search climbs
_ROUNDS = 9  # each with steps half as long
_MOST_HIDDEN = 2.0  # times the value beside it, by which an unresolved hole's peak may be higher
_TIGHT = 0.9  # radians within a cell, beyond which both orders may miss a bend's peak alike
_CELL_TO_SAGITTA = 16.0  # the least ratio at which cells are cut well
_SHARP = 0.3  # radians within the smallest cell that there can be

Read = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Of points and their materials."""


@dataclass(frozen=True)
class Peak:
    """The largest `value` of `what`, and the `point` that has it."""

    what: str
    value: float
    point: np.ndarray
    singularity: str | None = None
    """What makes the true value infinite there, if anything does."""

    @property
    def is_singular(self) -> bool:
        """If so, `value` grows without end as the grid is refined."""
        return self.singularity is not None

    def __float__(self) -> float:
        return self.value

    @property
    def place(self) -> str:
        """Where it is, in words."""
        return f"at {show(self.point)}" + f", singular at {self.singularity}" * self.is_singular

    def __str__(self) -> str:
        return f"{self.what} = {self.value:.6g} {self.place}"


def peak_name(what: str) -> str:
    """What messages and `Solution.estimates` call the peak of a quantity."""
    return f"peak of {what}"


def candidates(embedding: EmbeddedDiscretisation) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """This rank's points all over the shape and its boundary: their reader, places, materials."""
    space = embedding.space
    chosen = (embedding.distance < 0) | embedding.spec.band.traits.is_exact
    reader = embedding.readings(chosen)
    return reader, reader @ space.nodes, (reader @ (1.0 * space.material_ids)).round().astype(int)


def climbed(
    embedding: EmbeddedDiscretisation,
    points: np.ndarray,
    material_ids: np.ndarray,
    values: np.ndarray,
    read: Read,
) -> tuple[float, np.ndarray, int, float]:
    """From the best of these, the largest that `read` gives: value, point, material, cell size."""
    space, region, dim = embedding.space, embedding.spec.region, embedding.space.dim
    best = np.argsort(-np.nan_to_num(values, nan=-np.inf), kind="stable")[:500]
    rows = np.vstack(space.ranks.gather(np.column_stack([values, material_ids, points])[best]))
    if not len(rows := rows[np.isfinite(rows[:, 0])]):
        raise SolveError("the function is NaN or infinite all over the shape; check its formula")
    rows = rows[np.argsort(-rows[:, 0], kind="stable")]
    starts: list[list[float]] = []
    sizes = embedding.sizes_at(space.in_material(rows[:, 2:], rows[:, 1]))
    while len(rows) and len(starts) < _STARTS:
        starts.append([sizes[0], *rows[0, 1:]])
        far = (np.linalg.norm(rows[:, 2:] - rows[0, 2:], axis=1) > 2 * sizes[0]) | (
            rows[:, 1] != rows[0, 1]
        )
        rows, sizes = rows[far], sizes[far]
    (sizes, material_ids), points = np.transpose(starts)[:2], np.array(starts)[:, 2:]
    offsets = grid_points(np.full(dim, 3))[np.roll(np.arange(3**dim), 3**dim // 2 + 1)] - 1.0
    own, each = material_ids.astype(int).repeat(len(offsets)), np.arange(len(points))
    for step in 0.5 ** np.arange(1, _ROUNDS + 1):  # the first offset is zero, and wins a tie
        tried = (points[:, None] + step * sizes[:, None, None] * offsets).reshape(-1, dim)
        tried = region.pulled_in(tried.clip(*region.bounds), 0.0)
        found = np.nan_to_num(read(tried, own), nan=-np.inf, posinf=-np.inf)
        is_out = region.beyond(tried) > 1e-3 * embedding.spec.finest
        if materials := embedding.spec.materials:
            for k in np.unique(own):
                is_out[own == k] |= materials.level(k, tried[own == k]) > 1e-6 * sizes.min()
        is_out[:: len(offsets)] = False
        found = np.where(is_out, -np.inf, found).reshape(len(points), -1)
        picks = found.argmax(axis=1)
        points, values = tried.reshape(len(points), -1, dim)[each, picks], found[each, picks]
    k = values.argmax()
    return float(values[k]), points[k], int(material_ids[k]), float(sizes[k])


def rivals(
    embedding: CutDiscretisation, values: np.ndarray, density: Density, peak: float
) -> np.ndarray:
    """This rank's cells on holes and fillets that may hide a value of `density` above `peak`.

    A hole that is small for its cell shows little of its stress, which is up to three times that
    around it. Sharp corners are left out, since no cells would resolve them.
    """
    space, spec, dim = embedding.space, embedding.spec, embedding.space.dim
    skin = embedding.cut_cells.facets[embedding.cut_cells.facets.ahead < 0]
    points, cells = skin.nodes[:, :dim].reshape(-1, dim), skin.cells.repeat(dim)
    local = space.grid.local(cells, points)[:, None]
    U, DU = (at_points[:, 0] for at_points in space.in_cells(values, cells, local))
    found = np.nan_to_num(density(points, U, DU, material_ids=space.grid.material_ids[cells]))
    order = np.argsort(-found, kind="stable")
    order = order[(1 + _MOST_HIDDEN) * found[order] > peak]
    best = order[np.unique(cells[order], return_index=True)[1]]
    turns = turn_at(
        spec.region, spec.cutter, points[best], space.order * space.spacing(cells[best])
    )
    may_exceed = found[best] * (1 + np.minimum(turns**2, _MOST_HIDDEN)) > peak
    tight = cells[best][(turns > _TIGHT) & may_exceed]
    tested = np.isin(cells, tight)
    least = np.full(tested.sum(), spec.h / 2 ** MOST_LEVELS[dim])
    is_sharp = turn_at(spec.region, spec.cutter, points[tested], least) > _SHARP
    at_corners = np.isin(space.cells[tight, : dim + 1], space.cells[cells[tested][is_sharp]])
    return tight[~at_corners.any(axis=1)]


def halvings_left(embedding: CutDiscretisation, point: np.ndarray) -> float:
    """How often the cell at a point can be halved and still be cut well. Collective.

    A CAD model is cut by its triangles, which are then bent onto the true faces. Where two
    curved faces meet, cells that are little larger than that bend make the stress noisy and the
    matrix ill conditioned.
    """
    size, skin = float(embedding.sizes_at(point[None])[0]), embedding.cut_cells.facets
    nodes = skin.nodes.reshape(-1, len(point))
    near = nodes[is_near := np.linalg.norm(nodes - point, axis=1) < 2 * size]
    curved = skin.patches[
        is_near.reshape(len(skin), skin.nodes.shape[1]).any(axis=1) & skin.is_bent
    ]
    if len(set().union(*embedding.space.ranks.gather(set(curved.tolist())))) < 2:
        return math.inf
    patches = embedding.cutter.solid.patches
    meshes = [s.mesh for s in patches if s.mesh and s.mesh.cad and not s.is_flat and len(near)]
    gaps = np.min([np.abs(mesh.level(near)[0]) for mesh in meshes], axis=0) if meshes else 0.0
    sagitta = embedding.space.ranks.max(float(np.max(gaps)))
    return math.log2(size / (_CELL_TO_SAGITTA * sagitta)) if sagitta else math.inf
