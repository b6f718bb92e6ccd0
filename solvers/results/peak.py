"""The largest value of a density in Ω, and whether the true one is infinite there."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...errors import SolveError
from ...geometry.arrays import search_tree
from ...geometry.lattice import grid_points
from ...symbolic import Expr
from ...units import LENGTH, Dimension, Units
from ..forms.density import Density
from ..forms.measure import Measure
from ..forms.surface import BoundaryQuadrature, CutBoundary
from ..grid import EmbeddedDiscretisation, FunctionSpace, lagrange
from ..grid.cuts.boundary_facets import BoundaryFacets
from .conditions import ConditionFluxes
from .recovery import GradientRecovery, SplineRecovery

_MOST_FACETS = 300  # on which a peak is sought closely
_STARTS = 3  # places, a few cells apart, from which the search climbs
_ROUNDS = 9  # each with steps half as long
_OVERSHOOT = 2.0  # cells around a jump in the Dirichlet values, in which no peak of U is sought


@dataclass(frozen=True)
class Peak:
    """The largest `value` of `what`, and the `point` that has it."""

    what: str
    value: float
    point: np.ndarray
    singularity: str | None = None
    """What makes the true value infinite there, if anything does."""
    units: Units = Units()
    dimension: Dimension | None = None

    @property
    def is_singular(self) -> bool:
        """Whether `value` grows without end as the grid is refined."""
        return self.singularity is not None

    def __float__(self) -> float:
        return self.value

    @property
    def place(self) -> str:
        """Where the peak is, in words."""
        return (
            f"at {self.units.text(self.point, LENGTH, 4)}"
            + f", singular at {self.singularity}" * self.is_singular
        )

    def __str__(self) -> str:
        return f"{self.what} = {self.units.text(self.value, self.dimension)} {self.place}"


class Maximum(NamedTuple):
    """The outcome of `maximum_of`."""

    value: float
    point: np.ndarray
    material: int
    cell_size: float
    reads_gradient: bool = False


def peak_name(what: str) -> str:
    """What messages and `Solution.estimates` call the peak of a quantity."""
    return f"peak of {what}"


def samples(embedding: EmbeddedDiscretisation) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
    """This rank's points all over Ω: the matrix that reads U there, positions and materials."""
    space, reader = embedding.space, embedding.readings()
    return reader, reader @ space.nodes, (reader @ (1.0 * space.material_ids)).round().astype(int)


def reader_of(
    compiled: Callable, space: FunctionSpace, values: np.ndarray, recovery: GradientRecovery | None
) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """A density as a function of points and their materials. Without a `recovery`, DU is raw."""

    def read(x: np.ndarray, materials: np.ndarray) -> np.ndarray:
        places = space.in_material(x, materials)
        U, DU = space.at_points(values, places)
        is_own = recovery is None or isinstance(recovery, SplineRecovery)
        return compiled(x, U, DU if is_own else recovery(places), material_ids=materials)  # type: ignore[misc]

    return read


def maximum_on(
    boundary: BoundaryQuadrature,
    chosen: np.ndarray,
    measure: Measure,
    values: np.ndarray,
    recovery: GradientRecovery,
    density: Callable[..., Expr],
) -> Maximum:
    """The largest density on the `chosen` facets: at their middles, then all over the best few."""
    space, facets, compiled = (
        measure.space,
        boundary.facets[chosen],
        measure.compiled(density, values.shape[1]),
    )
    materials = np.zeros(len(facets), dtype=int)
    if isinstance(boundary, CutBoundary):
        gathered = space.ranks.gather((facets, space.grid.material_ids[facets.cells]))
        facets, materials = (
            BoundaryFacets.joined([f for f, _ in gathered]),
            np.hstack([m for _, m in gathered]),
        )
    read = reader_of(compiled, space, values, recovery)
    for order in (1, 6):
        points = facets.at(lagrange(space.dim - 1, order).nodes)
        found = read(points.reshape(-1, space.dim), materials.repeat(points.shape[1]))
        found = np.nan_to_num(found, nan=-np.inf).reshape(points.shape[:2])
        best = np.argsort(-found.max(axis=1), kind="stable")[:_MOST_FACETS]
        facets, materials = facets[best], materials[best]
    point = points[best[0], found[best[0]].argmax()]
    size = float(measure.embedding.sizes_at(space.in_material(point[None], materials[:1]))[0])
    return Maximum(float(found.max()), point, int(materials[0]), size, _reads_gradient(compiled))


def _reads_gradient(compiled: Density) -> bool:
    return any(len(symbol.ufl_shape) == 2 for symbol in compiled.needs)


def maximum_of(
    measure: Measure,
    values: np.ndarray,
    recovery: GradientRecovery,
    conditions: Callable[[], ConditionFluxes | None],
    density: Callable[..., Expr],
) -> Maximum:
    """The largest `density(x, U, DU)` in Ω, with DU from the `recovery`. Collective.

    A polynomial overshoots where the Dirichlet values jump, however small its cell is. So a peak
    of U is sought away from the jumps, if `conditions()` can tell where they are.
    """
    embedding, space, m, dim = measure.embedding, measure.space, values.shape[1], measure.space.dim
    compiled, (reader, points, materials) = measure.compiled(density, m), samples(embedding)
    reads_gradient = _reads_gradient(compiled)
    DU = recovery.at_samples() if reads_gradient else np.zeros((len(points), m * dim))
    sampled = compiled(points, reader @ values, DU.reshape(-1, m, dim), material_ids=materials)

    read = reader_of(compiled, space, values, recovery if reads_gradient else None)
    best = _pattern_search(embedding, points, materials, sampled, read, reads_gradient)
    if reads_gradient or embedding.spec.region.distance(best.point[None])[0] < -best.cell_size:
        return best._replace(reads_gradient=reads_gradient)
    jumps = boundary.jump_points(boundary.groups)[0] if (boundary := conditions()) else points[:0]
    if not (np.linalg.norm(jumps - best.point, axis=1) < _OVERSHOOT * best.cell_size).any():
        return best
    tree, reach = search_tree(jumps), _OVERSHOOT * embedding.sizes_at(jumps)

    def away_from_jumps(x: np.ndarray, densities: np.ndarray) -> np.ndarray:
        distances, nearest = tree.query(x)
        return np.where(distances > reach[nearest], densities, np.nan)

    if not space.ranks.any(np.isfinite(sampled := away_from_jumps(points, sampled))):
        return best
    read_away = lambda x, materials: away_from_jumps(x, read(x, materials))
    return _pattern_search(embedding, points, materials, sampled, read_away)


def _pattern_search(
    embedding: EmbeddedDiscretisation,
    points: np.ndarray,
    materials: np.ndarray,
    values: np.ndarray,
    read: Callable[[np.ndarray, np.ndarray], np.ndarray],
    is_steep: bool = False,
) -> Maximum:
    """Climb `read(points, materials)` from the best few of all ranks' points and `values`."""
    space = embedding.space
    best = np.argsort(-np.nan_to_num(values, nan=-np.inf), kind="stable")[:500]
    rows = np.vstack(space.ranks.gather(np.column_stack([values, materials, points])[best]))
    if not len(rows := rows[np.isfinite(rows[:, 0])]):
        raise SolveError("the function is NaN or infinite all over the shape; check its formula")
    rows = rows[np.argsort(-rows[:, 0], kind="stable")]
    points, materials = rows[:, 2:], rows[:, 1].astype(int)
    sizes = embedding.sizes_at(space.in_material(points, materials))
    is_left, starts = np.ones(len(rows), dtype=bool), np.empty(0, dtype=int)
    while is_left.any() and len(starts) < _STARTS:
        starts = np.append(starts, k := is_left.argmax())
        is_far = np.linalg.norm(points - points[k], axis=1) > 2 * sizes[k]
        is_left &= is_far | (materials != materials[k])
    points, materials, sizes = points[starts], materials[starts], sizes[starts]
    values, points = climbed(embedding, points, materials, sizes, read, is_steep, _ROUNDS)
    k = values.argmax()
    return Maximum(float(values[k]), points[k], int(materials[k]), float(sizes[k]))


def climbed(
    embedding: EmbeddedDiscretisation,
    points: np.ndarray,
    materials: np.ndarray,
    sizes: np.ndarray,
    read: Callable[[np.ndarray, np.ndarray], np.ndarray],
    is_steep: bool,
    rounds: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The values and the points that a pattern search reaches, within a cell of each start.

    A model's flat face overhangs its curved edges by a chord's gap, which matters if it `is_steep`.
    """
    spec, dim = embedding.spec, embedding.space.dim
    offsets = grid_points(np.full(dim, 3))[np.roll(np.arange(3**dim), 3**dim // 2 + 1)] - 1.0
    within, each = materials.repeat(len(offsets)), np.arange(len(points))
    for step in 0.5 ** np.arange(1, rounds + 1):  # the first offset is zero, and wins a tie
        tried = (points[:, None] + step * sizes[:, None, None] * offsets).reshape(-1, dim)
        tried = spec.region.pulled_in(tried.clip(*spec.region.bounds), 0.0)
        values = np.nan_to_num(read(tried, within), nan=-np.inf, posinf=-np.inf)
        is_out = spec.region.beyond(tried) > 1e-3 * spec.finest
        if is_steep and dim == 3:
            r, normals = spec.region.nearest(tried)[:2]
            depths = np.minimum(sizes.repeat(len(offsets)), spec.region.summary.mean_thickness) / 4
            below = tried - depths[:, None] * normals
            is_out |= (r > -depths) & (spec.region.beyond(below) > 1e-2 * depths)
        if spec.materials:
            for k in np.unique(within):
                levels = spec.materials.level(k, tried[within == k])
                is_out[within == k] |= levels > 1e-6 * sizes.min()
        is_out[:: len(offsets)] = False
        values = np.where(is_out, -np.inf, values).reshape(len(points), -1)
        picks = values.argmax(axis=1)
        points, values = tried.reshape(len(points), -1, dim)[each, picks], values[each, picks]
    return values, points
