"""`Surface`: a shape's whole boundary as curved facets, which know nothing of the boxes."""

from __future__ import annotations

import functools
import weakref
from dataclasses import dataclass, field, replace

import numpy as np

from ....geometry.arrays import dot, norm, ragged_range
from ....geometry.cutting import Cut, Cutter
from ....geometry.cutting import simplices as sx
from ....geometry.cutting.refitting import cuts_of
from ....geometry.lattice import Lattice, grid_points
from ....geometry.shapes.triangles.seams import half_edges, kinds
from ..cuts.boundary_facets import BoundaryFacets, curved_facets
from ..cuts.materials import materials_ahead


@dataclass(frozen=True)
class Surface:
    """The curved `facets` of all materials, whose column `cells` has the material."""

    facets: BoundaryFacets
    flat: np.ndarray
    """Their nodes before they were lifted. These flat triangles close up around each material."""
    crack: float
    """How far apart the corners of connected triangles may be."""
    marked: weakref.WeakKeyDictionary = field(default_factory=weakref.WeakKeyDictionary, init=False)
    """For each set of boundary conditions, what it has found out about these facets."""

    def __reduce__(self) -> tuple[type, tuple]:
        return Surface, (self.facets, self.flat, self.crack)

    @functools.cached_property
    def bulges(self) -> np.ndarray:
        """How far each facet departs from its flat triangle."""
        return norm(self.facets.nodes - self.flat).max(axis=1)

    @functools.cached_property
    def polynomials(self) -> tuple[np.ndarray, np.ndarray]:
        """The powers of two reference coordinates, and their factors in each facet's map."""
        return self._fitted(self.facets.nodes)

    def lifts(self) -> tuple[np.ndarray, np.ndarray]:
        """The same for the lift from each flat facet."""
        return self._fitted(self.facets.nodes - self.flat)

    def _fitted(self, nodal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        element = self.facets.element
        powers = grid_points(np.full(element.dim, element.degree + 1))
        powers = powers[powers.sum(axis=1) <= element.degree]
        fit = np.linalg.inv((element.nodes[:, None] ** powers).prod(axis=2))
        factors = fit @ (nodal - nodal[:, :1])
        factors[:, 0] = nodal[:, 0]
        return np.pad(powers, ((0, 0), (0, 2 - element.dim))), factors

    def flattened(self, limits: np.ndarray) -> Surface:
        """The same curved surface, in facets that each bulge by less than their parent's limit."""
        facets, corners = (self._bisected if self.flat.shape[2] == 3 else self._divided)(limits)
        normals = sx.vector_product(corners[:, 1:] - corners[:, :1])
        is_turned = facets.is_bent & (dot(normals, facets.normals) > norm(normals) / 2)
        facets.normals[is_turned] = normals[is_turned] / norm(normals[is_turned])[:, None]
        return Surface(facets, facets.element.barycentric_nodes @ corners, self.crack)

    def _divided(self, limits: np.ndarray) -> tuple[BoundaryFacets, np.ndarray]:
        """Equal parts of each segment, and their ends."""
        counts = np.ceil(np.sqrt(self.bulges * self.facets.is_bent / limits)).astype(int).clip(1)
        parents, steps = ragged_range(counts)
        ends = (steps[:, None] + np.arange(2)) / counts[parents, None]
        return (facets := self.facets.parts(ends[..., None], parents)), facets.corners

    def _bisected(self, limits: np.ndarray) -> tuple[BoundaryFacets, np.ndarray]:
        """Parts of the triangles, and their corners. The triangles must conform."""
        facets, corners, done = self.facets, self.flat[:, :3], []
        vertices = _numbers(corners)
        edges = half_edges(vertices)[1].reshape(-1, 3)
        least = np.full(edges.max() + 1, np.inf)
        np.minimum.at(least, edges, limits[:, None])
        nearest = np.full(vertices.max() + 1, np.inf)
        np.minimum.at(nearest, vertices, limits[:, None])
        is_off = norm(facets.corners - corners) > nearest[vertices]
        corners = np.where(is_off[..., None], facets.corners, corners)
        of_edges, whole = least[edges], np.eye(3)[:, 1:]
        middles = (whole + np.roll(whole, -1, axis=0)) / 2
        while len(facets):
            tips, ends = facets.at(middles), facets.corners + np.roll(facets.corners, -1, axis=1)
            excess = norm(tips - ends / 2) / of_edges
            is_flat = excess.max(axis=1) <= 1
            done.append((facets[is_flat], corners[is_flat]))
            parents = np.flatnonzero(~is_flat).repeat(2)
            each, edge = np.arange(len(parents)), excess.argmax(axis=1)[parents]
            moved, local = (edge + each % 2) % 3, np.tile(whole, (len(each), 1, 1))
            corners, of_edges, limits = corners[parents], of_edges[parents], limits[parents]
            local[each, moved], corners[each, moved] = middles[edge], tips[parents, edge]
            of_edges[each, (edge + 2 - each % 2) % 3] = limits
            facets = facets.parts(local, parents)
        facets = BoundaryFacets.joined([part for part, _ in done])
        return facets, np.concatenate([part for _, part in done])


def _numbers(points: np.ndarray) -> np.ndarray:
    """The same number for points that are alike to rounding."""
    places = np.floor(points / (1e-9 * np.abs(points).max()) + 0.382).astype(int)
    return kinds(places.reshape(-1, points.shape[-1]))[1].reshape(points.shape[:-1])


def _joined(facets: BoundaryFacets, flat: np.ndarray) -> BoundaryFacets:
    """The facets, where both sides of an edge have lifted it alike."""
    numbers, lifts = _numbers(flat).ravel(), (facets.nodes - flat).reshape(-1, flat.shape[2])
    sums = np.column_stack([np.bincount(numbers, column) for column in lifts.T])
    means = sums / np.bincount(numbers)[:, None]
    return replace(facets, nodes=flat + means[numbers].reshape(flat.shape))


def has_own_triangles(cutters: list[Cutter]) -> bool:
    """Whether each material is just the inside of a CAD model's triangles, or of a file's."""
    return all(c.solid.count == 1 and c.solid.patches[0].mesh is not None for c in cutters)


def surface_of(cutters: list[Cutter], order: int, step: float, halvings: int) -> Surface:
    """The boundary for elements of this order. Formulas are sampled on a lattice of this `step`."""
    summary = cutters[0].summary
    (lower, upper), dim = summary.bounds, summary.dim
    if are_whole := has_own_triangles(cutters):  # then one large simplex holds it all
        size = (upper - lower).max()
        cell = (
            lower - size * np.array([0.31, 0.27, 0.41])[:dim] + 5 * size * np.eye(dim + 1, dim, -1)
        )
        cuts = [Cut(cutter, cell[None]) for cutter in cutters]
    else:
        lattice = Lattice.around(lower, upper, step)
        cubes = lattice.cubes(lambda x: summary.distance(x)[0], -np.inf, 0)
        index, cells = lattice.simplices(cubes)
        cuts = cuts_of(cutters, lattice.position(index)[cells], lambda value: [value], halvings)
    parts = [curved_facets(cut, order, are_free=True) for cut in cuts]
    if are_whole or dim == 2:
        parts = [(_joined(facets, flat), flat) for facets, flat in parts]
    element = max((facets.element for facets, _ in parts), key=lambda element: element.degree)
    tables, flats, first_patch = [], [], 0
    for material, (facets, flat) in enumerate(parts):
        columns = {"nodes": facets.at(element.nodes), "cells": np.full(len(facets), material)}
        columns |= {
            "patches": facets.patches + first_patch,
            "ahead": materials_ahead(cuts, material),
        }
        tables.append(replace(facets, **columns))
        flats.append(element.barycentric_nodes @ flat[:, :dim])
        first_patch += len(cutters[material].solid.patches)
    crack = max(cutters[0].thinnest / 2, 3 * max(cut.misfits.max() for cut in cuts))
    return Surface(BoundaryFacets.joined(tables), np.concatenate(flats), crack)
