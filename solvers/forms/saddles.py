"""Warnings of a user's own problem with a constraint, such as a flow that is written by hand."""

import contextlib
import itertools

import numpy as np

from ...conditions import BndFlux_c
from ...errors import SolveError
from ...problems.snapshot import ProblemSnapshot
from ..grid import EmbeddedDiscretisation, Quadrature, Rule
from .batches import Batch, Integrand, Moment
from .form import WeakForm


def _orders(form: WeakForm, embedding: EmbeddedDiscretisation) -> dict[tuple[int, int], set[int]]:
    """For each row and component, the orders of the derivatives that it has of that one."""
    cells = np.flatnonzero(embedding.is_inner)[:1]
    middle = Rule(np.full((1, form.dim), 1 / (form.dim + 1)), np.ones(1))
    integrand = Integrand.deep_in(form)
    with contextlib.suppress(SolveError):
        batch = Batch(integrand, embedding, Quadrature.in_cells(embedding.grid, cells, middle))
        tangent = batch.coefficients(embedding.space.zeros() + 0.3, True, Moment()).tangent
        return {pair: {(a > 0) + (b > 0) for a, b, _ in own} for pair, own in tangent.items()}
    return {}


def saddle_doubt(
    snapshot: ProblemSnapshot, form: WeakForm, embedding: EmbeddedDiscretisation, is_steady: bool
) -> str | None:
    """A warning of a component that nothing but a first derivative of the others determines."""
    BT, names, orders = form.model.BT, snapshot.problem.component_names(), _orders(form, embedding)
    for j in BT.constraints:
        has_flux = any(isinstance(c, BndFlux_c) and c.g for _, c in BT.diffuse + BT.on_walls)
        if BT.coupling(form.x, form.m).convects[j] and not has_flux:
            return (
                f"the constraint in row {j} is written as F_c, which no value lets through the "
                "boundary; write it as a source, such as DU[0, 0] + DU[1, 1]"
            )
        if not is_steady and snapshot.problem.mass is None and snapshot.mass[j]:
            return f"{names[j]} has a mass of 1, so its row is no constraint; set its mass to 0"
    for j, i in itertools.permutations(range(form.m), 2):
        own, is_tied = orders.get((j, j), set()), orders.get((i, j)) == orders.get((j, i)) == {1}
        is_bare = not own or (own == {0} and 2 in orders.get((i, i), ()))
        is_held = j in embedding.space.components.lower or (snapshot.mass[j] and not is_steady)
        if is_tied and is_bare and orders.get((i, i)) and not is_held:
            return (
                f"{names[j]} acts like a pressure, and with the same degree as {names[i]} that "
                f"pair is unstable, so the answer may be noise; set lower_order = [{j}]"
            )
    return None
