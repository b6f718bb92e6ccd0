"""Errors at jumps and corners of the material, which a comparison of two orders hardly shows."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from ...geometry.arrays import dot, search_tree
from ..forms.density import Density
from ..forms.form import WeakForm
from ..forms.measure import Measure
from ..grid.cuts import CutDiscretisation
from ..results.singularities import KINK

CONTRAST = 1.2
"""A cell holds a jump if its largest conductivity is this many times its least."""

SLOW = 0.6
"""The α below which a corner counts. At a larger one, the difference of the orders will do."""

SAFETY = 2.0
"""Order p misses about p^(−4α) of the energy within one cell's size. This is a margin."""

RING = (2.0, 8.0)
"""The inner and outer radius, in cells, between which the solution is trusted."""

_ANGLES = 120
_RADIUS = 0.01  # of the circle on which the materials are sampled, in cells
_EXTREME = 1e6  # outside conducts so many times better at a given value, and worse at a flux


class Jumps:
    """The cells that a jump in the `conductivity`, the size of ∂F_v/∂∇U, passes through.

    Such a cell conducts like the mean of its materials at every order, while in truth they may
    lie in series. The difference in resistance bounds what is missed.
    """

    def __init__(self, measure: Measure, conductivity: Density) -> None:
        self._space, self._parts = measure.space, []
        for part in measure.quadratures():
            points = self._space.grid.points(part.cells, part.points)
            k, weights = _at(conductivity, measure, part.cells, points), part.weights.clip(min=0)
            low = np.where(weights > 0, k, np.inf).min(axis=1)
            high = (k * (weights > 0)).max(axis=1)
            if len(mixed := np.flatnonzero((high > CONTRAST * low) & (low > 0))):
                k, volumes = k[mixed].clip(min=low[mixed, None]), weights[mixed].sum(axis=1)
                shares = weights[mixed] / volumes[:, None]
                gaps = volumes * ((shares / k).sum(axis=1) - 1 / (shares * k).sum(axis=1))
                local = part.points[mixed] if part.points.ndim == 3 else part.points
                self._parts.append((part.cells[mixed], local, shares * k, gaps))

    def missed(self, values: np.ndarray, adjoint: np.ndarray) -> np.ndarray:
        """For each cell, its error in the quantity that has this adjoint."""
        errors = np.zeros(len(self._space.cells))
        for cells, local, weights, gaps in self._parts:
            flux, adjoint_flux = (
                np.einsum("cq,cqia->cia", weights, self._space.in_cells(field, cells, local)[1])
                for field in (values, adjoint)
            )
            errors[cells] += gaps * np.abs((flux * adjoint_flux).sum(axis=(1, 2)))
        return errors


def _at(k: Density, measure: Measure, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The conductivity at points that are given as cells × q × d, each in its cell's material."""
    ids = measure.space.grid.material_ids[cells].repeat(points.shape[1])
    return k(points.reshape(-1, points.shape[2]), material_ids=ids).reshape(points.shape[:2])


def exponent(conductivities: np.ndarray) -> float:
    """The least α > 0 with −(k φ′)′ = α² k φ, for k in equal sectors of a circle."""
    count = len(conductivities)
    differences = np.roll(np.eye(count), 1, axis=1) - np.eye(count)
    stiffness = differences.T @ (conductivities[:, None] * differences)
    scale = ((conductivities + np.roll(conductivities, 1)) / 2) ** -0.5
    squares = linalg.eigvalsh(scale[:, None] * stiffness * scale, subset_by_index=(1, 1))
    return float(np.sqrt(squares[0].clip(min=1e-12)) * count / (2 * np.pi))


def _kinks(embedding: CutDiscretisation) -> tuple[np.ndarray, ...]:
    """Where an interface of two materials meets another facet at an angle. Collective.

    Returns the points, the normals of both facets, and the interface's cell, its size and rank.
    """
    facets, space, dim = embedding.cut_cells.facets, embedding.space, embedding.space.dim
    is_interface = facets.ahead >= 0
    is_beside = np.bincount(
        space.cells[facets.cells[is_interface], : dim + 1].ravel(), None, len(space.nodes)
    )
    chosen = is_beside[space.cells[facets.cells, : dim + 1]].any(axis=1)
    facets, is_interface = facets[chosen], is_interface[chosen]
    sizes, rank = space.order * space.spacing(facets.cells), np.full(len(facets), space.ranks.rank)
    of_facets = facets.normals, is_interface, facets.cells, sizes, rank
    columns = [column.repeat(dim, axis=0) for column in of_facets]
    gathered = space.ranks.gather((facets.corners.reshape(-1, dim), *columns))
    points, normals, is_interface, *of_cells = map(np.concatenate, zip(*gathered, strict=True))
    pairs = search_tree(points).query_pairs(embedding.cutter.rounding, output_type="ndarray")
    i, j = np.vstack([pairs, pairs[:, ::-1]]).T
    is_kink = is_interface[i] & (np.abs(dot(normals[i], normals[j])) < np.cos(KINK))
    i, first = np.unique(i[is_kink], return_index=True)
    return points[i], normals[i], normals[j[is_kink][first]], *(column[i] for column in of_cells)


class MaterialCorners:
    """The corners where materials meet and U is very singular, or such edges in 3D.

    There U varies as r^α, and α may be tiny: 0.13 in a checkerboard of contrast 100 (Kellogg,
    1974). Both orders then miss nearly the same energy, that within the corner's own cells. It
    follows from the energy in a ring around those cells, since that within r grows as r^2α.
    """

    def __init__(self, measure: Measure, form: WeakForm, conductivity: Density) -> None:
        embedding, self._space = measure.embedding, measure.space
        assert isinstance(embedding, CutDiscretisation)
        points, first, second, cells, sizes, ranks = _kinks(embedding)
        second = second - dot(first, second)[:, None] * first
        second /= np.linalg.norm(second, axis=1, keepdims=True)
        angles = (np.arange(_ANGLES) + 0.5)[:, None] * 2 * np.pi / _ANGLES
        circles = np.cos(angles) * first[:, None] + np.sin(angles) * second[:, None]
        circles = (points[:, None] + _RADIUS * sizes[:, None, None] * circles).reshape(-1, form.dim)
        exponents = np.empty(0)
        if len(points):
            exponents = _exponents(circles, embedding, form, conductivity)
        is_slow = exponents < SLOW
        self.points, self._exponents = points[is_slow], exponents[is_slow]
        self._cells, self._is_mine = cells[is_slow], ranks[is_slow] == self._space.ranks.rank
        self._sizes, self._rings = sizes[is_slow], []
        if len(self.points):
            self._tree = search_tree(self.points)
            near = self._tree.query_ball_point(self.points, 10 * embedding.cutter.rounding)
            self._sites = np.array([min(group) for group in near])
            np.maximum.at(self._sizes, self._sites, self._sizes.copy())
            self._sizes = self._sizes[self._sites]
            self._rings = list(self._samples_in_rings(measure, conductivity))

    def _samples_in_rings(
        self, measure: Measure, conductivity: Density
    ) -> Iterator[tuple[np.ndarray, ...]]:
        """Cells, their reference points, k times the weights in a ring, and that ring's corner."""
        grid = self._space.grid
        for part in measure.quadratures():
            points = grid.points(part.cells, part.points)
            distances, corners = self._tree.query(points)
            radii = distances / self._sizes[corners]
            weights = part.weights * ((radii > RING[0]) & (radii < RING[1]))
            if len(used := np.flatnonzero(weights.any(axis=1))):
                k = _at(conductivity, measure, part.cells[used], points[used])
                local = part.points[used] if part.points.ndim == 3 else part.points
                yield part.cells[used], local, weights[used] * k, corners[used]

    def missed(self, values: np.ndarray, adjoint: np.ndarray) -> np.ndarray:
        """For each cell, its error in the quantity that has this adjoint. Collective."""
        space, energies = self._space, np.zeros(len(self.points))
        for cells, local, weights, corners in self._rings:
            DU, DZ = (space.in_cells(field, cells, local)[1] for field in (values, adjoint))
            np.add.at(energies, corners, weights * (DU * DZ).sum(axis=(2, 3)))
        powers = 2 * self._exponents
        within = np.abs(space.ranks.sum(energies)) / (RING[1] ** powers - RING[0] ** powers)
        errors = SAFETY * space.order ** (-2 * powers) * within
        # Several cells share one corner, and each of them must be halved.
        sites = self._sites
        shares = np.bincount(sites, errors)[sites] / np.bincount(sites)[sites]
        return np.bincount(self._cells[self._is_mine], shares[self._is_mine], len(space.cells))


def _exponents(
    circles: np.ndarray, embedding: CutDiscretisation, form: WeakForm, conductivity: Density
) -> np.ndarray:
    """The exponent α for each circle of `_ANGLES` points. It is infinite with no contrast."""
    is_outside = embedding.spec.region.beyond(circles) > 0
    k: np.ndarray = np.full(len(circles), np.nan)
    k[~is_outside] = conductivity(circles[~is_outside])
    k = k.reshape(-1, _ANGLES)
    lowest, highest = np.fmin.reduce(k, axis=1)[:, None], np.fmax.reduce(k, axis=1)[:, None]
    is_held = np.zeros(len(circles), dtype=bool)
    is_held[is_outside] = form.is_held(circles[is_outside], embedding.spec.region)
    outside = np.where(is_held.reshape(k.shape), highest * _EXTREME, lowest / _EXTREME)
    k, alphas = np.where(np.isnan(k), outside, k), np.full(len(k), np.inf)
    if (has_contrast := ((highest > 2 * lowest) & (lowest > 0))[:, 0]).any():
        logarithms = np.log(k[has_contrast] / highest[has_contrast]).round(1)
        kinds, which = np.unique(logarithms, axis=0, return_inverse=True)
        alphas[has_contrast] = np.array([exponent(np.exp(kind)) for kind in kinds])[which.ravel()]
    return alphas
