"""Whether the gradient of U is infinite near a point, as the shape and its conditions tell."""

from __future__ import annotations

import numpy as np

from ....geometry.arrays import dot, search_tree
from ....geometry.cutting import Cut, Cutter, bending
from ....geometry.cutting import simplices as sx
from ....geometry.lattice import Lattice, grid_points
from ....symbolic import vector
from ...forms.form import WeakForm
from ...forms.surface import BoundaryQuadrature
from ...grid import MeshSpec
from ...grid.cuts.boundary_facets import BoundaryFacets, curved_facets

KINK = np.radians(20)
"""A smaller angle between two facets is taken to stand for a curve."""

LONE_KINK = np.radians(3)
"""Unless the cells are as small as those facets. Then a corner of this angle shows in the peak."""

_FEW = {2: 3, 3: 6}  # the most facets' planes around a point that are no curve at this scale

_RIGHT = 0.02  # the cosine of an angle that is still a right one


def _touching(skin: BoundaryFacets, cutter: Cutter) -> tuple[np.ndarray, ...]:
    """Pairs of facets that share a corner, their normals' cosine, and whether it is concave."""
    dim = skin.nodes.shape[2]
    corners, normals = skin.nodes[:, :dim].reshape(-1, dim), skin.normals.repeat(dim, axis=0)
    bent = np.flatnonzero(skin.is_bent.repeat(dim))
    middles = sx.centres(skin.nodes[:, :dim]).repeat(dim, axis=0)
    inward = corners + 1e-3 * (middles - corners)  # off the corner, where a patch has two normals
    normals[bent] = bending.signed_distances(cutter, skin.patches[bent // dim], inward[bent])[1]
    i, j = search_tree(corners).query_pairs(cutter.touch, output_type="ndarray").T
    is_concave = dot(middles[j] - middles[i], normals[i] - normals[j]) > 0
    return i // dim, j // dim, dot(normals[i], normals[j]), is_concave


def singularity(
    form: WeakForm, spec: MeshSpec, point: np.ndarray, reach: float, is_solid: bool
) -> str | None:
    """What makes it so within about `reach` of the point, if anything does."""
    counts = np.full(len(point), 3)
    lattice, cubes = (
        Lattice(point - 0.97 * reach, point + 1.03 * reach, counts),
        grid_points(counts),
    )
    rim = BoundaryQuadrature.within(form, spec.region, lattice, cubes)
    if len(rim.facets):
        i, j, cosines, is_concave = _touching(rim.facets, rim.cutter)
        is_real = rim.is_open[i] & rim.is_open[j]
        is_kink = is_real & is_concave & (cosines < np.cos(LONE_KINK))
        is_flat = is_kink & ~rim.facets.is_bent[i] & ~rim.facets.is_bent[j]
        planes = np.unique(rim.facets.normals[np.append(i[is_flat], j[is_flat])].round(4), axis=0)
        if (is_kink & (cosines < np.cos(KINK))).any() or 0 < len(planes) <= _FEW[len(point)]:
            return "a sharp inner corner"
        patch = rim.patch
        held, valued, values = rim.at_middles(
            [vector(patch.touched), vector(patch.omega), patch.value(0.0)]
        )
        changes = is_real & (np.abs(held[i] - held[j]) > 0.5).any(axis=1)
        # A right angle mirrors a free face in a value or a roller, but not in a solid's clamp.
        is_clamp = is_solid & ((valued[i] > 0.5).all(axis=1) | (valued[j] > 0.5).all(axis=1))
        if (changes & (cosines > np.where(is_clamp, -0.45, _RIGHT))).any():
            return "the edge of a support" if is_solid else "the edge of a given value"
        claims, both = rim.claims(), (valued[i] > 0.5) & (valued[j] > 0.5)
        jumps = np.abs(values[i] - values[j]) > 0.5 * np.ptp(values, axis=0) + 1e-9 * np.abs(
            values[i]
        )
        if (is_real & (claims[i] != claims[j]).any(axis=1) & (both & jumps).any(axis=1)).any():
            return "a jump in the given values"
        is_roller = (held.max(axis=1) > 0.5) & (valued.min(axis=1) < 0.5)
        is_solid = is_solid and not is_roller[rim.is_open].all()  # which mirror a joint
    return _of_materials(spec, lattice, cubes, is_solid)


def _of_materials(
    spec: MeshSpec, lattice: Lattice, cubes: np.ndarray, is_solid: bool
) -> str | None:
    """A material's corner counts if another lies ahead of one of its sides."""
    index, cells = lattice.simplices(cubes)
    materials, step = spec.materials, lattice.spacing.min()
    for own in materials.all if materials else ():
        cutter = Cutter(spec.region.summary, step, portion=own.portion)
        if not len(skin := curved_facets(Cut(cutter, lattice.position(index)[cells]), 2)[0]):
            continue
        (middles, normals), (i, j, cosines, _) = skin.middles(cutter), _touching(skin, cutter)
        ahead = middles + 2 * spec.cutter.touch * normals  # type: ignore[attr-defined]
        is_joint = np.zeros(len(skin), dtype=bool)
        for k, other in enumerate(materials.all):  # type: ignore[union-attr]
            is_joint |= other.choices != own.choices and materials.level(k, ahead) < 0  # type: ignore[union-attr]
        is_outer = ~is_joint & (spec.region.beyond(ahead) > 0)
        meets = (is_joint[i] & is_outer[j]) | (is_joint[j] & is_outer[i])
        meets &= is_solid | (np.abs(cosines) > _RIGHT)
        if ((meets | (is_joint[i] & is_joint[j])) & (cosines < np.cos(KINK))).any():
            return "a corner of a material"
    return None
