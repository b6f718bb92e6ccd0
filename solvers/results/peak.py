"""The largest value of a density in Ω, and whether the true one is infinite there."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...errors import SolveError, show
from ...geometry.arrays import dot, norm, search_tree
from ...geometry.cutting import Cut, Cutter, bending
from ...geometry.cutting.simplices import centres, spans
from ...geometry.lattice import Lattice, grid_points
from ...symbolic import Expr, vector
from ..forms.form import WeakForm
from ..forms.measure import Measure
from ..forms.surface import BoundaryQuadrature
from ..grid import EmbeddedDiscretisation, MeshSpec
from ..grid.cuts.boundary_facets import BoundaryFacets, curved_facets
from .conditions import AT_JUMP, ConditionFluxes
from .recovery import GradientRecovery

KINK = np.radians(20)
"""A smaller angle between two facets is taken to stand for a curve."""

LONE_KINK = np.radians(3)
"""Where the cells are as small as those facets, a corner of even this angle shows in the peak."""

_FEW_PLANES = {2: 3, 3: 6}  # the most facets' planes around a point that are no curve at this scale
_RIGHT = 0.02  # the cosine of an angle that is still a right one
_ACROSS = 0.3  # the least sine between an edge and the step from a facet to one across it
_CHIP = 1e-5  # of a cell's side: a smaller facet may be taken for the face beside it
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

    @property
    def is_singular(self) -> bool:
        """Whether `value` grows without end as the grid is refined."""
        return self.singularity is not None

    def __float__(self) -> float:
        return self.value

    @property
    def place(self) -> str:
        """Where the peak is, in words."""
        return f"at {show(self.point)}" + f", singular at {self.singularity}" * self.is_singular

    def __str__(self) -> str:
        return f"{self.what} = {self.value:.6g} {self.place}"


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
    reads_gradient = any(len(symbol.ufl_shape) == 2 for symbol in compiled.needs)
    DU = recovery.at_samples() if reads_gradient else np.zeros((len(points), m * dim))
    sampled = compiled(points, reader @ values, DU.reshape(-1, m, dim), material_ids=materials)

    def read(x: np.ndarray, materials: np.ndarray) -> np.ndarray:
        places = space.in_material(x, materials)
        DU = recovery(places) if reads_gradient else np.zeros((len(x), m, dim))
        return compiled(x, space.at_points(values, places)[0], DU, material_ids=materials)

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
    """Climb `read(points, materials)` from the best few of all ranks' points and `values`.

    A model's flat face overhangs its curved edges by a chord's gap, which matters if it `is_steep`.
    """
    space, spec, dim = embedding.space, embedding.spec, embedding.space.dim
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
    offsets = grid_points(np.full(dim, 3))[np.roll(np.arange(3**dim), 3**dim // 2 + 1)] - 1.0
    within, each = materials.repeat(len(offsets)), np.arange(len(points))
    for step in 0.5 ** np.arange(1, _ROUNDS + 1):  # the first offset is zero, and wins a tie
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
    k = values.argmax()
    return Maximum(float(values[k]), points[k], int(materials[k]), float(sizes[k]))


def singularity(
    form: WeakForm, spec: MeshSpec, point: np.ndarray, reach: float, is_solid: bool
) -> str | None:
    """What makes the gradient of U infinite within about `reach` of a point, if anything does.

    The answer comes from the shape and its conditions alone, and so holds for every method.
    """
    counts = np.full(len(point), 3)
    lattice = Lattice(point - 0.97 * reach, point + 1.03 * reach, counts)
    boundary = BoundaryQuadrature.within(form, spec.region, lattice, grid_points(counts))
    if len(facets := boundary.facets):
        i, j, cosines, is_concave = _touching(facets, boundary.cutter)
        counts_in = boundary.is_open & (spans(facets.corners) > _CHIP * reach ** (len(point) - 1))
        is_real = counts_in[i] & counts_in[j]
        is_kink = is_real & is_concave & (cosines < np.cos(LONE_KINK))
        is_flat = is_kink & ~facets.is_bent[i] & ~facets.is_bent[j]
        planes = len(np.unique(facets.normals[np.append(i[is_flat], j[is_flat])].round(4), axis=0))
        if (is_kink & (cosines < np.cos(KINK))).any() or 0 < planes <= _FEW_PLANES[len(point)]:
            return "a sharp inner corner"
        patch = boundary.patch
        formulas = [vector(patch.touched), vector(patch.omega), patch.value(0.0)]
        held, valued, values = boundary.at_middles(formulas)
        changes = is_real & (np.abs(held[i] - held[j]) > 0.5).any(axis=1)
        # A right angle mirrors a free face in a value or a roller, but not in a solid's clamp.
        is_clamp = is_solid & ((valued[i] > 0.5).all(axis=1) | (valued[j] > 0.5).all(axis=1))
        if (changes & (cosines > np.where(is_clamp, -0.45, _RIGHT))).any():
            return "the edge of a support" if is_solid else "the edge of a given value"
        claims, both = boundary.claims(), (valued[i] > 0.5) & (valued[j] > 0.5)
        least_jump = 0.5 * np.ptp(values, axis=0) + 1e-9 * np.abs(values[i])
        jumps = both & (np.abs(values[i] - values[j]) > least_jump)
        if (is_real & (claims[i] != claims[j]).any(axis=1) & jumps.any(axis=1)).any():
            return AT_JUMP
        is_roller = (held.max(axis=1) > 0.5) & (valued.min(axis=1) < 0.5)
        is_solid = is_solid and not is_roller[boundary.is_open].all()  # rollers mirror an interface
    return "a corner of a material" if _has_material_corner(spec, lattice, is_solid) else None


def _touching(facets: BoundaryFacets, cutter: Cutter) -> tuple[np.ndarray, ...]:
    """Pairs i, j of facets that share a corner, their normals' cosine, and if it is concave."""
    dim = cutter.summary.dim
    corners, normals = facets.corners.reshape(-1, dim), facets.normals.repeat(dim, axis=0)
    bent = np.flatnonzero(facets.is_bent.repeat(dim))
    middles = centres(facets.corners).repeat(dim, axis=0)
    inward = corners + 1e-3 * (middles - corners)  # off the corner, where a patch has two normals
    normals[bent] = bending.signed_distances(cutter, facets.patches[bent // dim], inward[bent])[1]
    i, j = search_tree(corners).query_pairs(cutter.touch, output_type="ndarray").T
    steps, turns = middles[j] - middles[i], normals[i] - normals[j]
    # Two slivers along a curved edge lie on either side of each other, by its bend.
    is_bent = facets.is_bent[i // dim] | facets.is_bent[j // dim]
    is_concave = dot(steps, turns) > _ACROSS * is_bent * norm(steps) * dot(turns, turns) / 2
    return i // dim, j // dim, dot(normals[i], normals[j]), is_concave


def _has_material_corner(spec: MeshSpec, lattice: Lattice, is_solid: bool) -> bool:
    """Whether a material has a corner in the lattice, with another material beyond one side."""
    if not (materials := spec.materials):
        return False
    index, cells = lattice.simplices(grid_points(lattice.counts))
    for material in materials.all:
        cutter = Cutter(spec.region.summary, lattice.spacing.min(), portion=material.portion)
        if not len(facets := curved_facets(Cut(cutter, lattice.position(index)[cells]), 2)[0]):
            continue
        (middles, normals), (i, j, cosines, _) = facets.middles(cutter), _touching(facets, cutter)
        ahead = middles + 2 * spec.cutter.touch * normals  # type: ignore[attr-defined]
        is_interface = np.zeros(len(facets), dtype=bool)
        for k, other in enumerate(materials.all):
            is_interface |= other.choices != material.choices and materials.level(k, ahead) < 0
        is_outer = ~is_interface & (spec.region.beyond(ahead) > 0)
        meets = (is_interface[i] & is_outer[j]) | (is_interface[j] & is_outer[i])
        meets &= is_solid | (np.abs(cosines) > _RIGHT)
        if ((meets | (is_interface[i] & is_interface[j])) & (cosines < np.cos(KINK))).any():
            return True
    return False
