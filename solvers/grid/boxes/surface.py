"""`Surface`: a shape's whole boundary as curved triangles, which know nothing of the boxes."""

from __future__ import annotations

import functools
import weakref
from dataclasses import dataclass, field, replace

import numpy as np

from ....geometry.arrays import area_normals, dot, norm
from ....geometry.cutting import Cut, Cutter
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

    def lifts(self) -> tuple[np.ndarray, np.ndarray]:
        """The powers of the reference coordinates, and their factors in each facet's lift."""
        element = self.facets.element
        powers = grid_points(np.full(2, element.degree + 1))
        powers = powers[powers.sum(axis=1) <= element.degree]
        fit = np.linalg.inv((element.nodes[:, None] ** powers).prod(axis=2))
        return powers, fit @ (self.facets.nodes - self.flat)

    def flattened(self, limits: np.ndarray) -> Surface:
        """The same curved surface, in triangles that each bulge by less than their parent's limit.

        Edges are bisected, and their corners move to the surface. The triangles must conform.
        """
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
        corners = np.concatenate([part for _, part in done])
        normals = area_normals(corners)
        is_turned = facets.is_bent & (dot(normals, facets.normals) > norm(normals) / 2)
        facets.normals[is_turned] = normals[is_turned] / norm(normals[is_turned])[:, None]
        return Surface(facets, facets.element.barycentric_nodes @ corners, self.crack)


def _numbers(points: np.ndarray) -> np.ndarray:
    """The same number for points that are alike to rounding."""
    places = np.floor(points / (1e-9 * np.abs(points).max()) + 0.382).astype(int)
    return kinds(places.reshape(-1, 3))[1].reshape(points.shape[:-1])


def _joined(facets: BoundaryFacets, flat: np.ndarray) -> BoundaryFacets:
    """The facets, where both sides of an edge have lifted it alike."""
    numbers, lifts = _numbers(flat).ravel(), (facets.nodes - flat).reshape(-1, 3)
    sums = np.column_stack([np.bincount(numbers, column) for column in lifts.T])
    means = sums / np.bincount(numbers)[:, None]
    return replace(facets, nodes=flat + means[numbers].reshape(flat.shape))


def has_own_triangles(cutters: list[Cutter]) -> bool:
    """Whether each material is just the inside of a CAD model's triangles, or of a file's."""
    return all(c.solid.count == 1 and c.solid.patches[0].mesh is not None for c in cutters)


def surface_of(cutters: list[Cutter], order: int, step: float, halvings: int) -> Surface:
    """The boundary for elements of this order. Formulas are sampled on a lattice of this `step`."""
    summary = cutters[0].summary
    lower, upper = summary.bounds
    if are_whole := has_own_triangles(cutters):  # then one large simplex holds it all
        size = (upper - lower).max()
        cell = lower - size * np.array([0.31, 0.27, 0.41]) + 5 * size * np.eye(4, 3, -1)
        cuts = [Cut(cutter, cell[None]) for cutter in cutters]
    else:
        lattice = Lattice.around(lower, upper, step)
        cubes = lattice.cubes(lambda x: summary.distance(x)[0], -np.inf, 0)
        index, cells = lattice.simplices(cubes)
        cuts = cuts_of(cutters, lattice.position(index)[cells], lambda value: [value], halvings)
    parts = [curved_facets(cut, order, are_free=True) for cut in cuts]
    parts = [(_joined(facets, flat) if are_whole else facets, flat) for facets, flat in parts]
    element = max((facets.element for facets, _ in parts), key=lambda element: element.degree)
    tables, flats, first_patch = [], [], 0
    for material, (facets, flat) in enumerate(parts):
        columns = {"nodes": facets.at(element.nodes), "cells": np.full(len(facets), material)}
        columns |= {
            "patches": facets.patches + first_patch,
            "ahead": materials_ahead(cuts, material),
        }
        tables.append(replace(facets, **columns))
        flats.append(element.barycentric_nodes @ flat[:, :3])
        first_patch += len(cutters[material].solid.patches)
    crack = max(cutters[0].thinnest / 2, 3 * max(cut.misfits.max() for cut in cuts))
    return Surface(BoundaryFacets.joined(tables), np.concatenate(flats), crack)
