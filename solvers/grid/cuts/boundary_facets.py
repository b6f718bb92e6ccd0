"""The boundary as curved facets: flat ones whose Lagrange nodes are lifted onto the true shape."""

from __future__ import annotations

import functools
import itertools
from dataclasses import dataclass, replace

import numpy as np

from ....geometry.arrays import dot, norm
from ....geometry.cutting import Cut, Cutter, bending
from ....geometry.cutting import simplices as sx
from ..element import lagrange
from ..quadrature import gauss
from .quadrature import CutQuadrature


@dataclass(frozen=True)
class BoundaryFacets(sx.Table):
    """Each facet is the polynomial through its `nodes`, whose order makes its normal point out."""

    nodes: np.ndarray
    normals: np.ndarray
    """Of the flat facets."""

    cells: np.ndarray
    patches: np.ndarray
    is_bent: np.ndarray
    ahead: np.ndarray
    """The material on the other side, or −1."""
    partners: np.ndarray
    """If that material is a later one, its copy of the facet's cell; else −1."""

    @property
    def degree(self) -> int:
        _, count, dim = self.nodes.shape
        return next(k for k in itertools.count(1) if lagrange(dim - 1, k).size == count)

    def at(self, local: np.ndarray) -> np.ndarray:
        """Reference points on each facet: facets × points × d."""
        return lagrange(local.shape[-1], self.degree).values(local) @ self.nodes

    def bulges(self) -> np.ndarray:
        """How far the middle of each facet is from the plane through its corners."""
        dim = self.nodes.shape[2]
        middles = self.at(np.full((1, dim - 1), 1 / dim))[:, 0]
        return np.abs(dot(middles - sx.centres(self.nodes[:, :dim]), self.normals))

    def raised(self, degree: int) -> BoundaryFacets:
        """The same facets, through the nodes of a degree that is at least theirs."""
        return replace(self, nodes=self.at(lagrange(self.nodes.shape[2] - 1, degree).nodes))

    def parts(self, corners: np.ndarray, own: np.ndarray) -> BoundaryFacets:
        """Parts of the facets `own`, given by the reference coordinates of their corners."""
        chosen, rank = self[own], corners.shape[2]
        mirrored = np.linalg.det(corners[:, 1:] - corners[:, :1]) < 0
        corners = np.where(mirrored[:, None, None], corners[:, ::-1], corners)
        return replace(
            chosen, nodes=chosen.at(lagrange(rank, self.degree).barycentric_nodes @ corners)
        )

    def rule(self, order: int) -> tuple[CutQuadrature, np.ndarray]:
        """For elements of this order: points, as many on each facet, and the normals there.

        A sliver may fold over as it is lifted. Its weights are then negative.
        """
        rule = gauss(self.nodes.shape[2] - 1, _degree(order, self.degree, self.nodes.shape[2]))
        areas = sx.vector_product(_tangents(self.nodes, rule.points, self.degree))
        sizes = np.copysign(norm(areas), dot(areas, self.normals[:, None]))
        usable = self.is_bent[:, None] & (dot(areas, self.normals[:, None]) ** 2 > 0.1 * sizes**2)
        normals = np.where(
            usable[..., None], areas / np.where(usable, sizes, 1)[..., None], self.normals[:, None]
        )
        cloud = CutQuadrature.of_rows(
            self.cells, self.at(rule.points), dot(areas, normals) * rule.weights
        )
        return cloud, normals.reshape(cloud.points.shape)

    def middles(self, cutter: Cutter) -> tuple[np.ndarray, np.ndarray]:
        """The centre of each facet on its true patch, and the normal there."""
        dim = self.nodes.shape[2]
        points = self.at(np.full((1, dim - 1), 1 / dim))[:, 0]
        points, normals = on_patches(cutter, self.patches, points), self.normals.copy()
        normals[self.is_bent] = bending.signed_distances(
            cutter, self.patches[self.is_bent], points[self.is_bent]
        )[1]
        return points, np.where(dot(normals, self.normals)[:, None] > 0.5, normals, self.normals)


def on_patches(cutter: Cutter, patches: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Points of facets, moved the little that is left to their true patches."""
    return bending.projected(cutter, patches, points, np.full(len(points), cutter.finest / 4))


def _degree(order: int, of_facets: int, dim: int) -> int:
    return 2 * order + 2 if dim == 2 else max(2 * order, 4 * (of_facets > 1))


def _tangents(nodes: np.ndarray, local: np.ndarray, degree: int) -> np.ndarray:
    """Facets × points × (d − 1) × d."""
    slopes = lagrange(local.shape[-1], degree).gradients(local).swapaxes(1, 2)
    offsets = nodes - nodes[:, :1]
    return (slopes.reshape(-1, slopes.shape[2]) @ offsets).reshape(
        len(nodes), *slopes.shape[:2], nodes.shape[2]
    )


def skin_of(
    cut: Cut, order: int, part: slice = slice(None)
) -> tuple[BoundaryFacets, CutQuadrature]:
    """The skin for elements of this order, and a rule for what lies between it and the flat one.

    It may be for a `part` of the facets.
    """
    facets, dim = cut.facets[part], cut.cells.shape[2]
    mirrored = (
        dot(sx.vector_product(facets.corners[:, 1:] - facets.corners[:, :1]), facets.normals) < 0
    )
    corners = np.where(mirrored[:, None, None], facets.corners[:, ::-1], facets.corners)
    is_curved = np.array([not patch.is_flat for patch in cut.cutter.solid.patches])
    is_bent = is_curved[facets.patches]
    columns = facets.normals, facets.cells, facets.patches, is_bent, *np.full((2, len(facets)), -1)
    if not is_curved[cut.facets.patches].any():
        none = CutQuadrature(facets.cells[:0], corners[:0, 0], np.empty(0))
        return BoundaryFacets(corners, *columns), none
    degree = max(order, 2) + (dim == 2 and order == 2)
    flat = lagrange(dim - 1, degree).barycentric_nodes @ corners
    nodes, moves = flat.copy(), np.flatnonzero(is_bent | cut.is_shared(facets.cells))
    nodes[moves] = _lifted(cut, facets.cells[moves], facets.patches[moves], flat[moves], degree)
    skin = BoundaryFacets(nodes, *columns)
    return skin, _strips(skin[is_bent], flat[is_bent], order)


def _lifted(
    cut: Cut, cells: np.ndarray, patches: np.ndarray, flat: np.ndarray, degree: int
) -> np.ndarray:
    """Corners first, then edges, then the middle. Each follows the moves of those before."""
    dim, weights = flat.shape[2], lagrange(flat.shape[2] - 1, degree).barycentric_nodes
    each = lambda own, count: own.repeat(count, axis=0)
    base = bending.unflattened(
        cut.cutter, each(patches, len(weights)), flat.reshape(-1, dim)
    ).reshape(flat.shape)
    nodes, kinds = base.copy(), (weights > 0).sum(axis=1)
    for kind in np.unique(kinds):
        own, moves = np.flatnonzero(kinds == kind), nodes - base
        if kind == 3:
            nodes[:, own] += _blending(degree) @ moves[:, kinds < 3]
        elif kind == 2:
            nodes[:, own] += weights[own] @ moves[:, :dim]
        like = ((weights[own] > 0) / kind @ flat[:, :dim]).reshape(-1, dim)
        starts = nodes[:, own].reshape(-1, dim)
        # The facets of a cell share their corners and edges, so each of those is lifted once.
        there, on = each(cells, len(own)), each(patches, len(own))
        first, same = _alike(
            there * (on.max(initial=0) + 1) + on, like, starts, cut.cutter.rounding
        )
        found = bending.lifted(cut, there[first], on[first], starts[first], like[first], kind)[same]
        nodes[:, own] = found.reshape(-1, len(own), dim)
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


def _alike(
    numbers: np.ndarray, a: np.ndarray, b: np.ndarray, width: float
) -> tuple[np.ndarray, ...]:
    """Of rows that agree in their number and both points: each kind's first, each row's kind."""
    places = np.hstack([a, b])
    blend = np.sqrt([2.0, 3.0, 5.0, 7.0, 11.0, 13.0])[: places.shape[1]]
    order = np.lexsort([places @ blend, numbers])
    gaps = np.abs(np.diff(places.take(order, axis=0), axis=0, prepend=np.inf))
    is_new = (sx.most(gaps) > width / 100) | (np.diff(numbers[order], prepend=-1) != 0)
    same = np.empty(len(order), dtype=int)
    same[order] = is_new.cumsum() - 1
    return order[is_new], same


def _strips(skin: BoundaryFacets, flat: np.ndarray, order: int) -> CutQuadrature:
    """Weights are negative where the true boundary lies behind the flat one."""
    dim, degree = flat.shape[2], skin.degree
    along, up = (
        gauss(dim - 1, _degree(order, degree, dim)),
        gauss(1, max(2 * order - 3, 3 if dim == 2 else 1)),
    )
    shapes, found = lagrange(dim - 1, degree).values(along.points), []
    for t, weight in zip(up.points[:, 0], up.weights, strict=True):
        between = flat + t * (skin.nodes - flat)
        sizes = dot(
            sx.vector_product(_tangents(between, along.points, degree)),
            shapes @ (skin.nodes - flat),
        )
        found.append(
            CutQuadrature.of_rows(skin.cells, shapes @ between, sizes * along.weights * weight)
        )
    return CutQuadrature.joined(found)
