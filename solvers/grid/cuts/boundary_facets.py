"""The boundary as curved facets: flat ones whose Lagrange nodes are lifted onto the true shape."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ....geometry.arrays import dot, norm
from ....geometry.cutting import Cut, Cutter, bending
from ....geometry.cutting import simplices as sx
from ..element import Lagrange, lagrange, lagrange_of_size
from ..quadrature import Rule, gauss
from .quadrature import CutQuadrature

_MOST_LIFT = 0.6  # of half an edge. A quarter of a circle needs 0.41


@dataclass(frozen=True)
class BoundaryFacets(sx.CellTable):
    """Curved facets, each within one of `cells` and on one of the shape's smooth `patches`."""

    nodes: np.ndarray
    """The facets' Lagrange nodes, in the order that makes the normal point out: facets × n × d."""
    normals: np.ndarray
    """The outward unit normals of the flat facets."""
    cells: np.ndarray
    patches: np.ndarray
    is_bent: np.ndarray
    ahead: np.ndarray
    """The material on the other side of an interface, or −1 on the outer boundary."""
    neighbours: np.ndarray
    """If that material has the higher number, its copy of the facet's cell; else −1."""

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """The facets of all parts. A rank whose facets are all flat has fewer nodes on each."""
        nodes = max((part.element for part in parts), key=lambda element: element.size).nodes
        raised = lambda part: replace(part, nodes=part.at(nodes))
        return super().joined([p if p.nodes.shape[1] == len(nodes) else raised(p) for p in parts])

    @property
    def element(self) -> Lagrange:
        """The element that maps the reference facet to each of these."""
        return lagrange_of_size(self.nodes.shape[2] - 1, self.nodes.shape[1])

    @property
    def corners(self) -> np.ndarray:
        """The nodes that are vertices: facets × d × d."""
        return self.nodes[:, : self.nodes.shape[2]]

    def at(self, local: np.ndarray) -> np.ndarray:
        """The images of reference points on each facet: facets × points × d."""
        return self.element.values(local) @ self.nodes

    def centres(self) -> np.ndarray:
        """The image of the reference facet's centroid on each facet."""
        dim = self.nodes.shape[2]
        return self.at(np.full((1, dim - 1), 1 / dim))[:, 0]

    def parts(self, corners: np.ndarray, parents: np.ndarray) -> BoundaryFacets:
        """Parts of the facets `parents`, given by the reference coordinates of their corners."""
        chosen, is_mirrored = self[parents], np.linalg.det(corners[:, 1:] - corners[:, :1]) < 0
        corners = np.where(is_mirrored[:, None, None], corners[:, ::-1], corners)
        return replace(chosen, nodes=chosen.at(self.element.barycentric_nodes @ corners))

    def rule(self, order: int, degree: int | None = None) -> tuple[CutQuadrature, np.ndarray]:
        """The quadrature for elements of this order, facet by facet, and the normals at its points.

        It may be of another `degree` than the usual. A sliver may fold over as it is lifted.
        Its weights are then negative.
        """
        rule = gauss(self.element.dim, degree) if degree else _facet_rule(self.element, order)
        flat = self.normals[:, None]
        areas = _area_normals(self.element, self.nodes, rule.points)
        sizes = np.copysign(norm(areas), dot(areas, flat))[..., None]
        is_valid = self.is_bent[:, None, None] & (dot(areas, flat)[..., None] ** 2 > 0.1 * sizes**2)
        normals = np.where(is_valid, areas / np.where(is_valid, sizes, 1), flat)
        weights = dot(areas, normals) * rule.weights
        quadrature = CutQuadrature.of_rows(self.cells, self.at(rule.points), weights)
        return quadrature, normals.reshape(quadrature.points.shape)

    def middles(self, cutter: Cutter) -> tuple[np.ndarray, np.ndarray]:
        """The centre of each facet on its true patch, and the normal there."""
        points, normals = on_patches(cutter, self.patches, self.centres()), self.normals.copy()
        bent = self.is_bent
        normals[bent] = bending.signed_distances(cutter, self.patches[bent], points[bent])[1]
        return points, np.where(dot(normals, self.normals)[:, None] > 0.5, normals, self.normals)


def on_patches(cutter: Cutter, patches: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Project points of curved facets onto their true patches."""
    return bending.projected(cutter, patches, points, np.full(len(points), cutter.finest / 4))


def _facet_rule(facet: Lagrange, order: int) -> Rule:
    degree = 2 * order + 2 if facet.dim == 1 else max(2 * order, 4 * (facet.degree > 1))
    return gauss(facet.dim, degree)


def _area_normals(facet: Lagrange, nodes: np.ndarray, local: np.ndarray) -> np.ndarray:
    """The normal times the surface Jacobian at reference points: facets × points × d."""
    slopes = facet.gradients(local).mT
    tangents = slopes.reshape(-1, facet.size) @ (nodes - nodes[:, :1])
    return sx.vector_product(tangents.reshape(len(nodes), *slopes.shape[:2], nodes.shape[2]))


def curved_facets(
    cut: Cut, order: int, rows: slice = slice(None), are_free: bool = False
) -> tuple[BoundaryFacets, np.ndarray]:
    """Lift some `rows` of a cut's flat facets, for elements of this order.

    Also returns their nodes as they were before. If they `are_free` of the cut's cells, they do
    not keep to the sides of those.
    """
    facets, dim = cut.facets[rows], cut.cells.shape[2]
    normals = sx.vector_product(facets.corners[:, 1:] - facets.corners[:, :1])
    is_mirrored = dot(normals, facets.normals) < 0
    corners = np.where(is_mirrored[:, None, None], facets.corners[:, ::-1], facets.corners)
    is_curved = np.array([not patch.is_flat for patch in cut.cutter.solid.patches])
    is_bent = is_curved[facets.patches]
    columns = facets.normals, facets.cells, facets.patches, is_bent, *np.full((2, len(facets)), -1)
    if not is_curved[cut.facets.patches].any():
        return BoundaryFacets(corners, *columns), corners
    element = lagrange(dim - 1, max(order, 2) + (dim == 2 and order == 2))
    flat = element.barycentric_nodes @ corners
    nodes, moved = flat.copy(), np.flatnonzero(is_bent | cut.is_shared(facets.cells))
    chosen = facets.cells[moved], facets.patches[moved], flat[moved]
    nodes[moved] = _lifted(cut, *chosen, element, are_free)
    return BoundaryFacets(nodes, *columns), flat


def _lifted(
    cut: Cut,
    cells: np.ndarray,
    patches: np.ndarray,
    flat: np.ndarray,
    element: Lagrange,
    are_free: bool,
) -> np.ndarray:
    """Lift the corners, then the edges' nodes, then the inner ones. Each follows those before."""
    dim, weights = flat.shape[2], element.barycentric_nodes
    unbent = bending.unflattened(cut.cutter, patches.repeat(element.size), flat.reshape(-1, dim))
    unbent = unbent.reshape(flat.shape)
    nodes, supports = unbent.copy(), (weights > 0).sum(axis=1)
    for support in np.unique(supports):  # the number of corners that a node lies between
        chosen, moves = np.flatnonzero(supports == support), nodes - unbent
        if support == 3:
            nodes[:, chosen] += _blending(element.degree) @ moves[:, supports < 3]
        elif support == 2:
            nodes[:, chosen] += weights[chosen] @ moves[:, :dim]
        middles = ((weights[chosen] > 0) / support @ flat[:, :dim]).reshape(-1, dim)
        starts = nodes[:, chosen].reshape(-1, dim)
        # The facets of a cell share their corners and edges, so each of those is lifted once.
        cell, patch = cells.repeat(len(chosen)), patches.repeat(len(chosen))
        keys = cell * (patch.max(initial=0) + 1) + patch
        first, same = _unique(keys, np.hstack([middles, starts]), cut.cutter.rounding / 100)
        # Faces that are nearly tangent may seem to meet far from their edge.
        arms = norm(flat[:, None, :dim] - middles.reshape(len(flat), len(chosen), 1, dim))
        most = _MOST_LIFT * (arms * (weights[chosen] > 0)).max(axis=2).ravel()[first]
        given = cell[first], patch[first], starts[first], middles[first], support
        if len(cut.cells) > 1:  # else they are a model's own, whose corners are right already
            most[:] = np.inf
        new = bending.lifted(cut, *given, most if are_free else None)
        nodes[:, chosen] = new[same].reshape(-1, len(chosen), dim)
    return nodes


@functools.cache
def _blending(degree: int) -> np.ndarray:
    """The matrix that extends values from a triangle's edges to its inner nodes.

    The extension has no bubbles in the hierarchical basis of Szabó and Babuška, so it is exact for
    quadratics, and its higher derivatives are as small as those along the edges.
    """
    weights = lagrange(2, degree).barycentric_nodes
    edges = itertools.combinations(weights.T, 2)
    modes = [a * b * (b - a) ** k for a, b in edges for k in range(degree - 1)]
    basis = np.column_stack([weights, *modes])
    return basis[3 * degree :] @ np.linalg.inv(basis[: 3 * degree])


def _unique(keys: np.ndarray, rows: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """The index and the inverse of `np.unique`, for rows with one key that nearly agree."""
    order = np.lexsort([rows @ np.sqrt([2.0, 3.0, 5.0, 7.0, 11.0, 13.0])[: rows.shape[1]], keys])
    gaps = np.abs(np.diff(rows.take(order, axis=0), axis=0, prepend=np.inf))
    is_new = (sx.most(gaps) > tolerance) | (np.diff(keys[order], prepend=-1) != 0)
    inverse = np.empty(len(order), dtype=int)
    inverse[order] = is_new.cumsum() - 1
    return order[is_new], inverse


def strips(facets: BoundaryFacets, flat: np.ndarray, order: int) -> CutQuadrature:
    """A quadrature between flat and curved facets. It is negative where the flat ones stick out."""
    if not facets.is_bent.any():
        return CutQuadrature(facets.cells[:0], flat[:0, 0], np.empty(0))
    curved, flat = facets[facets.is_bent], flat[facets.is_bent]
    element, lifts, levels = curved.element, curved.nodes - flat, []
    along = _facet_rule(element, order)
    across = gauss(1, max(2 * order - 3, 3 if element.dim == 1 else 1))
    shapes = element.values(along.points)
    for t, weight in zip(across.points[:, 0], across.weights, strict=True):
        nodes = flat + t * lifts
        weights = dot(_area_normals(element, nodes, along.points), shapes @ lifts) * along.weights
        levels.append(CutQuadrature.of_rows(curved.cells, shapes @ nodes, weights * weight))
    return CutQuadrature.joined(levels)
