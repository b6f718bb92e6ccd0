"""What crosses from one material to another."""

from __future__ import annotations

from collections.abc import Iterable
from typing import cast

import numpy as np

from ...geometry import SDF
from ...geometry.faces import Face, is_face_name
from ..algebra.system import System
from ..engines.engine import Assembler
from ..forms.batches import Batch, Moment
from ..forms.contact import PartContact
from ..forms.form import WeakForm
from ..forms.interfaces import in_contact, sides_of
from ..forms.presence import fields_by_material
from ..grid import EmbeddedDiscretisation
from ..grid.cuts import CutDiscretisation


def with_moments(arms: np.ndarray | None, dim: int, forces: np.ndarray) -> np.ndarray:
    """Nodal forces, with their moments in space beside them if there are lever arms."""
    if arms is None:
        return forces
    in_space = lambda rows: np.pad(rows[:, :dim], ((0, 0), (0, 3 - dim)))
    return np.hstack([forces, np.cross(in_space(arms), in_space(forces))])


def pairs_meant(
    key: object, form: WeakForm, embedding: EmbeddedDiscretisation
) -> set[tuple[int, int]]:
    """If a user's key is (a, b) for two materials that touch, their pairs. Collective."""
    boundary = form.model.BT.equation.boundary or {}
    is_part = lambda member: (
        isinstance(member, SDF | str) and not is_face_name(member) and not isinstance(member, Face)
    )
    if (
        not embedding.spec.materials
        or not isinstance(key, tuple)
        or len(key) != 2
        or not all(map(is_part, key))
    ):
        return set()
    is_stated = any({a, b} == {*key} for a, b, _ in form.model.BT.equation.places.interfaces)
    shared = {id(c._origin) for c in boundary.get(key[0], ())}
    has_condition = any(id(c._origin) in shared for c in boundary.get(key[1], ()))
    return sides_of(embedding, *key) if is_stated or not has_condition else set()


def through_contact(
    key: object,
    form: WeakForm,
    assembler: Assembler,
    values: np.ndarray,
    moment: Moment,
    arms: np.ndarray | None,
) -> np.ndarray | None:
    """If a user's key is (a, b) for two parts in contact, the force on a. See `inflow`."""
    embedding, space = assembler.embedding, assembler.embedding.space
    for touching in in_contact(form, embedding) if isinstance(key, tuple) else ():
        if key in (touching.keys, touching.keys[::-1]):
            forces = PartContact(form, cast(CutDiscretisation, embedding), touching).forces(
                values, moment
            )
            forces *= touching.sides[key != touching.keys][space.material_ids, None]
            return space.ranks.sum(with_moments(arms, form.dim, forces).sum(axis=0))
    return None


def crossing(
    form: WeakForm,
    assembler: Assembler,
    values: np.ndarray,
    moment: Moment,
    pairs: Iterable[tuple[int, int]],
    is_viscous: bool = False,
    arms: np.ndarray | None = None,
) -> np.ndarray:
    """What leaves the first material of each pair for the second. See `inflow`. Collective.

    It is the interface's own terms, tested with 1 on the first side. For a component that only the
    second side has, they are tested there.
    """
    system = System(form.viscous if is_viscous else form, assembler, has_ghost=False)
    system.moment, space = moment, assembler.embedding.space
    has, ids = fields_by_material(form, assembler.embedding.spec), space.grid.material_ids

    def joins(batch: Batch) -> set[int]:
        cells, across = batch.quadrature.cells, batch.quadrature.neighbours
        return set() if across is None else {ids[cells[0]], ids[across[0]]}

    forces = np.zeros(values.shape)
    for pair in sorted(pairs):
        if part := system.without([b for b in system.batches if joins(b) != {*pair}]):
            first, second = (space.material_ids[:, None] == k for k in pair)
            signs = np.where(has[pair[0]], 1.0 * first, -1.0 * second)
            forces += signs * part.own_residual(values.ravel()).reshape(values.shape)
    return space.ranks.sum(with_moments(arms, form.dim, forces).sum(axis=0))
