"""Where the gradient of U is infinite. The shape and its conditions tell, whatever the method."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...geometry.arrays import dot, linked, norm, ragged_range, search_tree
from ...geometry.cutting import Cut, Cutter, bending
from ...geometry.cutting.simplices import centres, spans
from ...geometry.lattice import Lattice, grid_points
from ...symbolic import vector
from ..forms.form import WeakForm
from ..forms.surface import BoundaryQuadrature, boundary_quadrature
from ..grid import EmbeddedDiscretisation, MeshSpec
from ..grid.cuts import CutDiscretisation
from ..grid.cuts.boundary_facets import BoundaryFacets, curved_facets
from .conditions import AT_JUMP

KINK = np.radians(20)
"""A smaller angle between two facets is taken to stand for a curve."""

LONE_KINK = np.radians(3)
"""Where the cells are as small as those facets, a corner of even this angle shows in the peak."""

_FEW_PLANES = {2: 3, 3: 6}  # the most facets' planes around a point that are no curve at this scale
_RIGHT = 0.02  # the cosine of an angle that is still a right one
_CHIP = 1e-5  # of a cell's side: a smaller facet may be taken for the face beside it
_PROBE = 0.02  # of an edge's length, at which the shape is asked whether it is concave
_MOST_POINTS = 200_000  # along all singular edges

SUPPORT, CORNER = "the edge of a support", "a sharp inner corner"
MATERIAL, SHEAR = "a corner of a material", "the edge of a load"


class _Joints(NamedTuple):
    """Pairs of facets i and j that share an edge, or in 2D an end."""

    i: np.ndarray
    j: np.ndarray
    cosines: np.ndarray
    """Between their true normals."""
    is_concave: np.ndarray
    ends: np.ndarray
    """The two ends of the edge: pairs × 2 × d."""


def _touching(facets: BoundaryFacets, cutter: Cutter) -> _Joints:
    dim = cutter.summary.dim
    corners, normals = facets.corners.reshape(-1, dim), facets.normals.repeat(dim, axis=0)
    middles = centres(facets.corners).repeat(dim, axis=0)
    following = np.roll(facets.corners, -1, axis=1).reshape(-1, dim) if dim == 3 else corners
    places = (corners + following) / 2
    i, j = search_tree(places).query_pairs(cutter.touch, output_type="ndarray").T
    is_edge = (norm(following[i] - corners[i]) > 4 * cutter.touch) | (dim == 2)
    i, j = i[is_edge], j[is_edge]
    bent = np.unique(np.append(i, j))
    bent = bent[facets.is_bent[bent // dim]]
    inward = places[bent] + 1e-3 * (middles - places)[bent]  # on the edge, a patch has two normals
    normals[bent] = bending.signed_distances(cutter, facets.patches[bent // dim], inward)[1]
    if dim == 3:  # a facet's corners run anticlockwise about its normal
        is_concave = dot(np.cross(normals[i], normals[j]), following[i] - corners[i]) < 0
        # A sliver along a curved edge may be folded over, so the solid itself must agree.
        is_kink = is_concave & (dot(normals[i], normals[j]) < np.cos(LONE_KINK))
        rows = np.flatnonzero(is_kink & (facets.is_bent[i // dim] | facets.is_bent[j // dim]))
        a, b = i[rows], j[rows]
        on_edges = facets[a // dim].at((np.eye(3) + np.roll(np.eye(3), 1, axis=1))[:, 1:] / 2)
        across = normals[a] - normals[b]
        across *= (_PROBE * norm(following[a] - corners[a]) / norm(across))[:, None]
        is_concave[rows] = cutter.solid.level(on_edges[np.arange(len(a)), a % dim] + across) < 0
    else:
        is_concave = dot(corners[i] - middles[i], normals[j]) < 0
    ends = np.stack([corners[i], following[i]], axis=1)
    return _Joints(i // dim, j // dim, dot(normals[i], normals[j]), is_concave, ends)


class _Edges:
    """The joints of some facets, and for each cause those at which it makes U singular."""

    def __init__(self, boundary: BoundaryQuadrature, is_solid: bool, least_span: float) -> None:
        facets, patch = boundary.facets, boundary.patch
        self.joints = i, j, cosines, is_concave, _ = _touching(facets, boundary.cutter)
        counts_in = boundary.is_open & (spans(facets.corners) > least_span)
        is_real, claims = counts_in[i] & counts_in[j], boundary.claims()
        is_kink = is_real & is_concave & (cosines < np.cos(LONE_KINK))
        self.is_flat_kink = is_kink & ~facets.is_bent[i] & ~facets.is_bent[j]
        formulas = [vector(patch.touched), vector(patch.omega), patch.value(0.0)]
        held, valued, values = boundary.at_middles(formulas)
        self.is_roller = (held.max(axis=1) > 0.5) & (valued.min(axis=1) < 0.5)
        changes = is_real & (np.abs(held[i] - held[j]) > 0.5).any(axis=1)
        # A right angle mirrors a free face in a value or a roller, but not in a solid's clamp.
        is_clamp = is_solid & ((valued[i] > 0.5).all(axis=1) | (valued[j] > 0.5).all(axis=1))
        both = (valued[i] > 0.5) & (valued[j] > 0.5)
        least_jump = 0.5 * np.ptp(values, axis=0) + 1e-9 * np.abs(values[i])
        jumps = (both & (np.abs(values[i] - values[j]) > least_jump)).any(axis=1)
        differs = is_real[:, None] & (claims[i] != claims[j])
        shears = [is_solid and c.is_load and not c.is_normal for c, _ in patch.claims]
        ending = changes & (cosines > np.where(is_clamp, -0.45, _RIGHT))
        corner = is_kink & (cosines < np.cos(KINK))
        self.causes = {SUPPORT: ending, CORNER: corner}
        """The likelier cause comes first."""
        if not is_solid:
            self.causes = {CORNER: corner, "the edge of a given value": ending}
        self.causes[AT_JUMP] = differs.any(axis=1) & jumps
        self.causes[SHEAR] = differs[:, shears].any(axis=1) & (cosines > np.cos(KINK))


def singularity(
    form: WeakForm, spec: MeshSpec, point: np.ndarray, reach: float, is_solid: bool
) -> str | None:
    """What makes the gradient of U infinite within about `reach` of a point, if anything does."""
    counts, dim = np.full(len(point), 3), len(point)
    lattice = Lattice(point - 0.97 * reach, point + 1.03 * reach, counts)
    boundary = BoundaryQuadrature.within(form, spec.region, lattice, grid_points(counts))
    if len(facets := boundary.facets):
        edges = _Edges(boundary, is_solid, _CHIP * reach ** (dim - 1))
        kinked = np.append(*(side[edges.is_flat_kink] for side in edges.joints[:2]))
        if len(np.unique(facets.normals[kinked].round(4), axis=0)) <= _FEW_PLANES[dim]:
            edges.causes[CORNER] |= edges.is_flat_kink
        for cause in (cause for cause, holds in edges.causes.items() if holds.any()):
            return cause
        # Rollers mirror an interface.
        is_solid = is_solid and not edges.is_roller[boundary.is_open].all()
    return MATERIAL if _has_material_corner(spec, lattice, is_solid) else None


def _all_facets(
    form: WeakForm, embedding: EmbeddedDiscretisation
) -> tuple[BoundaryQuadrature, BoundaryFacets]:
    """The whole boundary, and the facets of that and of the interfaces. Collective."""
    if not isinstance(embedding, CutDiscretisation):
        return (boundary := boundary_quadrature(embedding, form)), boundary.facets
    facets = embedding.parts_of[0] if embedding.parts_of else embedding.cut_cells.facets
    facets, region = (
        BoundaryFacets.joined(embedding.space.ranks.gather(facets)),
        embedding.spec.region,
    )
    return BoundaryQuadrature(form, region, embedding.cutter, facets[facets.ahead < 0]), facets


def _singular_segments(
    boundary: BoundaryQuadrature, facets: BoundaryFacets
) -> dict[str, np.ndarray]:
    """For each cause, the ends of its segments all over a solid."""
    shape, dim = boundary.cutter.summary.shape, facets.nodes.shape[2]
    edges = _Edges(boundary, True, 0.0)
    if not any(node.has_chords for node in shape.nodes()):
        edges.causes[CORNER] |= edges.is_flat_kink
    found, is_left = {}, np.ones(len(edges.is_flat_kink), dtype=bool)
    for cause, holds in edges.causes.items():
        found[cause], is_left = edges.joints.ends[holds & is_left], is_left & ~holds
    if (is_interface := facets.ahead >= 0).any():
        i, j, cosines, _, ends = _touching(facets, boundary.cutter)
        is_corner = (is_interface[i] | is_interface[j]) & (np.abs(cosines) < np.cos(KINK))
        if len(mirrors := boundary.facets.corners[edges.is_roller].reshape(-1, dim)):
            is_corner &= (search_tree(mirrors).query(ends)[0] > boundary.cutter.touch).any(axis=1)
        found[MATERIAL] = ends[is_corner]
    return found


class SingularEdges:
    """All the edges, or in 2D the points, at which a solid's stress has no limit. Collective."""

    def __init__(self, forms: list[WeakForm], embedding: EmbeddedDiscretisation) -> None:
        region, dim = embedding.spec.region, embedding.space.dim
        wholes = [_all_facets(form, embedding) for form in forms]
        each, boundary = [_singular_segments(*whole) for whole in wholes], wholes[0][0]
        area = spans(boundary.facets.corners).sum() / (dim - 1)
        self.thickness = 2 * region.summary.measure / float(area)
        """That of a slab with the shape's volume and surface."""
        found = {cause: np.concatenate([own[cause] for own in each]) for cause in each[0]}
        self.causes = np.array(list(found)).repeat([len(ends) for ends in found.values()])
        """Each segment's."""
        self._ends = ends = np.concatenate(list(found.values()))
        lengths = norm(ends[:, 1] - ends[:, 0])
        step = max(self.thickness / 50, lengths.sum() / _MOST_POINTS)
        counts = np.ceil(lengths / step).astype(int).clip(min=1)
        self._segments, steps = ragged_range(counts)
        shares = ((steps + 0.5) / counts[self._segments])[:, None]
        self._tree = search_tree(
            (1 - shares) * ends[self._segments, 0] + shares * ends[self._segments, 1]
        )
        meeting = (
            search_tree(ends.reshape(-1, dim)).query_pairs(step / 10, output_type="ndarray") // 2
        )
        self.chains = linked(meeting[np.equal(*self.causes[meeting.T])], len(ends))
        """The same number for segments that hang together and have one cause."""

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each point's distance from the edges, its nearest segment, and its foot on that."""
        if not len(self._ends):
            return np.full(len(points), np.inf), np.zeros(len(points), dtype=int), points
        segments = self._segments[self._tree.query(points, eps=0.01)[1]]
        starts, along = self._ends[segments, 0], np.diff(self._ends[segments], axis=1)[:, 0]
        shares = (dot(points - starts, along) / (dot(along, along) + 1e-300)).clip(0, 1)
        feet = starts + shares[:, None] * along
        return norm(points - feet), segments, feet


def _has_material_corner(spec: MeshSpec, lattice: Lattice, is_solid: bool) -> bool:
    """Whether a material has a corner in the lattice, with another material beyond one side."""
    if not (materials := spec.materials):
        return False
    index, cells = lattice.simplices(grid_points(lattice.counts))
    for material in materials.all:
        cutter = Cutter(spec.region.summary, lattice.spacing.min(), portion=material.portion)
        if not len(facets := curved_facets(Cut(cutter, lattice.position(index)[cells]), 2)[0]):
            continue
        (middles, normals), (i, j, cosines, *_) = facets.middles(cutter), _touching(facets, cutter)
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
