"""The pressure of a contact at points, from the recovered stress and the gap that is left."""

from __future__ import annotations

from typing import Any

import numpy as np
import ufl

from ...errors import InputError, quietly
from ...geometry.arrays import dot
from ...symbolic import coordinate, space
from ..forms.contact import REACH, distances_of
from ..forms.interfaces import in_contact

_NEAR = 0.25  # of a cell: a point that is as near to a face lies on it


def _gaps_to_obstacles(
    solution: Any, x: np.ndarray, size: float
) -> list[tuple[np.ndarray, np.ndarray]]:
    form, region = solution._form, solution._embedding.spec.region
    BT, dim, found = form.model.BT, form.dim, []
    r, normals = region.nearest(x)[:2]
    is_on = np.abs(r) < _NEAR * solution._embedding.sizes_at(x)
    symbols = [coordinate(dim), *(ufl.Coefficient(space(dim, (dim,))) for _ in range(2))]
    claims = BT.on(BT.domain.faces(form.x)[0], dim).claims
    for contact, weights in claims + [(c, [1.0]) for _, c in BT.on_walls]:
        if contact.is_contact:
            formula = ufl.as_vector([contact.closing(*symbols, size)[0], weights[0]])
            depths, holds = solution._measure.program(formula, symbols)(
                x, solution._read(x), normals
            ).T
            found.append((np.where(is_on & (holds > 0.5), -depths, np.inf), normals))
    return found


def _gaps_between_parts(
    solution: Any, x: np.ndarray, size: float
) -> list[tuple[np.ndarray, np.ndarray]]:
    embedding, function_space, found = solution._embedding, solution._space, []
    for touching in in_contact(solution._form, embedding):
        (first, normals), (second, back) = (
            distance(x) for distance in distances_of(embedding, touching)
        )
        U = []
        for side, feet in zip(
            touching.sides, (x - first[:, None] * normals, x - second[:, None] * back), strict=True
        ):
            ids = np.flatnonzero(side)
            ids = ids[np.argmin([embedding.spec.materials.level(k, feet) for k in ids], axis=0)]
            U.append(
                function_space.at_points(solution._values, function_space.in_material(feet, ids))[0]
            )
        gaps = first + second - dot(U[0] - U[1], normals)
        is_facing = (dot(normals, back) < -0.5) & (np.abs(first) + np.abs(second) < REACH * size)
        is_on = np.minimum(np.abs(first), np.abs(second)) < _NEAR * embedding.sizes_at(x)
        found.append((np.where(is_facing & is_on, gaps, np.inf), normals))
    return found


def contact_pressures(solution: Any, x: np.ndarray) -> np.ndarray:
    """−n·σ n where a contact is closed. It fades as the gap outgrows the error of a cell."""
    if not solution._form.model.BT.equation.has_contact or solution.eigenvalue is not None:
        raise InputError("a contact pressure is that of a solve with a Contact; ask for the stress")
    size, dim = (
        float(np.linalg.norm(np.ptp(solution._embedding.spec.region.bounds, axis=0))),
        x.shape[1],
    )
    with quietly():
        stress, DU = solution.stress(x)[:, :dim, :dim], solution._gradients_at(x)
    strains = np.linalg.norm(DU + DU.mT, axis=(1, 2)) / 2
    slack, pressures = 0.05 * solution._embedding.sizes_at(x) * strains + 1e-290, np.zeros(len(x))
    for gaps, normals in _gaps_to_obstacles(solution, x, size) + _gaps_between_parts(
        solution, x, size
    ):
        if solution._form.model.BT.equation.finite_strain:
            normals = np.linalg.solve((np.eye(dim) + DU).mT, normals[..., None])[..., 0]
        pushing = -np.einsum("pa,pab,pb->p", normals, stress, normals) / dot(normals, normals)
        pressures = np.maximum(
            pressures,
            pushing * (2 - gaps.clip(max=1e10 * size) / slack.clip(min=1e-100)).clip(0, 1),
        )
    return pressures
