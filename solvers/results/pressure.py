"""The mean stress in a nearly incompressible solid, without its oscillation within the cells.

That stress is λ div u, where λ is huge and div u is right only on average. So a polynomial is
fitted to it over the cells around each vertex, and the hat functions blend those fits. This is
patch recovery (Zienkiewicz and Zhu, 1992), with integrals over the shape in place of samples.
"""

from __future__ import annotations

import itertools

import numpy as np

from ..forms.density import Density
from ..forms.measure import Measure

_RIDGE = 1e-9  # keeps a fit flat across a patch that holds only a sliver of the shape


def _monomials(offsets: np.ndarray, degree: int) -> np.ndarray:
    """Those up to this degree along a new last axis, the constant first."""
    factors = np.concatenate([np.ones_like(offsets[..., :1]), offsets], axis=-1)
    choices = itertools.combinations_with_replacement(range(factors.shape[-1]), degree)
    return factors[..., np.array(list(choices))].prod(axis=-1)


def patch_recovery(measure: Measure, values: np.ndarray, density: Density) -> np.ndarray:
    """Two nodal fields, nodes × 2, whose quotient is the smoothed `density`. Collective.

    Each fit counts by the volume that it was made from, so a sliver's counts for little.
    """
    space, grid = measure.space, measure.space.grid
    degree, vertices = max(space.order - 1, 1), space.cells[:, : space.dim + 1]
    count = _monomials(np.zeros(space.dim), degree).size
    spacings = space.spacing(np.arange(len(vertices))).repeat(space.dim + 1)
    columns = [np.bincount(vertices.ravel(), w, len(space.nodes)) for w in (spacings, None)]
    tally = space.sharing.whole(np.column_stack(columns))
    radii = space.order * tally[:, :1] / tally[:, 1:].clip(min=1)

    def basis(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
        return _monomials((points - space.nodes[centres, None]) / radii[centres, None], degree)

    sums = np.zeros((len(space.nodes), count, count + 1))
    for part in measure.quadratures():
        x, U, DU = space.state(values, part.cells, part.points)
        material_ids = grid.material_ids[part.cells].repeat(x.shape[1])
        raw = density(*(a.reshape(-1, *a.shape[2:]) for a in (x, U, DU)), material_ids=material_ids)
        raw = np.nan_to_num(raw).reshape(*x.shape[:2], 1)
        for centres in vertices[part.cells].T:
            shapes = basis(x, centres)
            weighted = (shapes * part.weights[..., None]).swapaxes(1, 2)
            np.add.at(sums, centres, weighted @ np.concatenate([shapes, raw], axis=2))
    sums = space.sharing.whole(sums.reshape(len(sums), -1)).reshape(sums.shape)
    volumes = np.abs(sums[:, 0, 0]) + 1e-290
    ridge = np.diag([0.0] + [_RIDGE] * (count - 1)) + 1e-14 * np.eye(count)
    means = sums / volumes[:, None, None]
    fits = np.linalg.solve(means[..., :-1] + ridge, means[..., -1:])
    hats = space.element.barycentric_nodes
    blended = np.zeros((*space.cells.shape, 2))
    for centres, hat in zip(vertices.T, hats.T, strict=True):
        fitted = basis(space.nodes[space.cells], centres) @ fits[centres]
        weights = (volumes[centres, None] * hat)[..., None]
        blended += weights * np.concatenate([fitted, np.ones_like(fitted)], axis=2)
    nodal = np.zeros((len(space.nodes), 3))
    nodal[space.cells, :2], nodal[space.cells, 2] = blended, 1.0
    nodal = space.sharing.whole(nodal)
    return nodal[:, :2] / nodal[:, 2:].clip(min=1)
