"""A Solution's history as Fields, which its results read at any point of the shape."""

from __future__ import annotations

import functools

import numpy as np

from ...symbolic import Expr, Field
from ...symbolic.nodes import rebuilt
from ...symbolic.past import Past, is_past
from ..forms.batches import Moment
from ..forms.form import WeakForm
from ..forms.history import History, Recall, Step
from ..grid import EmbeddedDiscretisation, Lagrange
from .recovery import recovery_of

_POINTS = 20_000  # that are replayed at once


class Replayed:
    """Replays the cells' own gradients if it `is_raw`, and else the recovered ones. Collective.

    A result must take the present gradient in the same way, or their difference would be a stress.
    """

    def __init__(
        self, form: WeakForm, embedding: EmbeddedDiscretisation, moment: Moment, is_raw: bool
    ) -> None:
        self._form, self._spec, self._load, self._space = (
            form,
            embedding.spec,
            moment.t,
            embedding.space,
        )
        self._is_raw = is_raw or not isinstance(embedding.space.element, Lagrange)
        steps = []
        for load, values in moment.past.steps if form.model.BT.equation.update else ():
            if not self._is_raw:
                values = np.hstack([values, recovery_of(embedding, values).at_nodes])
            self._space, values = embedding.space.gathered(values)
            steps.append(Step(load, values))
        self._history = History(tuple(steps), moment.past.shortenings)

    def _table(self, past: Past, points: np.ndarray) -> np.ndarray:
        if past.what != "state" or not self._history.steps or not len(points):
            recall = Recall(self._form, self._spec, points, np.empty(0), np.asarray)  # type: ignore[arg-type]
            alone = History((), self._history.shortenings)
            return np.broadcast_to(recall(past, alone, self._load), (len(points), past.size))
        parts = np.array_split(points, len(points) // _POINTS + 1)
        return np.vstack([self._recall(part)(past, self._history, self._load) for part in parts])

    def _recall(self, x: np.ndarray) -> Recall:
        space, dim = self._space, self._space.dim
        cells = space.grid.search(x)[0]
        reader = None if self._is_raw else space.reader(cells, x)

        def read(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            if reader is None:
                return space.in_each_cell(values, cells, x)
            U, DU = np.hsplit(reader @ values, [dim])
            return U, DU.reshape(len(x), dim, dim)

        return Recall(self._form, self._spec, x, space.grid.material_ids[cells], read)

    def within(self, formula: Expr) -> Expr:
        """The formula with this history in the place of each `Past`."""

        def rule(node: Expr, operands: list[Expr]) -> Expr | None:
            if not is_past(node):
                return None
            return Field(functools.partial(self._table, node.compute), operands[0], node.ufl_shape)

        return rebuilt(formula, rule)
