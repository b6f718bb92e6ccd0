"""A formula of the state that is read at points, each in its own material."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable

import numpy as np
from ufl import classes

from ...geometry.piecewise import labels_in
from ...symbolic import REGION, Expr, Field, Pointwise, expand, inputs, walk
from ...symbolic.past import Past, pasts_in
from ..grid import MeshSpec


class Density:
    """A formula as a NumPy function of its `symbols`, one row a point. The first symbol is x.

    A call may give each point's `material_ids`. Without them, a Piecewise goes by position.
    It may give the values of each `Past` too.
    """

    def __init__(self, formula: Expr, symbols: list[Expr], spec: MeshSpec) -> None:
        self._formula, self._symbols, self._spec = expand(formula), symbols, spec
        is_known = lambda label: spec.labels(label, np.zeros(0, dtype=int)) is not None
        self._labels = list(filter(is_known, labels_in([self._formula])))
        formulas, self._pasts = [self._formula], pasts_in([self._formula])
        self._program = functools.cache(lambda *labels: Pointwise(formulas, [*symbols, *labels]))

    def on(self, spec: MeshSpec) -> Density:
        """The same programs for another grid with the same materials."""
        other = copy.copy(self)
        other._spec = spec
        return other

    def __call__(
        self,
        *state: np.ndarray,
        material_ids: np.ndarray | None = None,
        past: Callable[[Past], np.ndarray] | None = None,
    ) -> np.ndarray:
        labels = () if material_ids is None else self._labels
        known: dict[Expr, object] = {REGION: self._spec.region}
        known |= {label: self._spec.labels(label, material_ids) for label in labels}
        known |= zip(self._symbols, state, strict=True)
        for field in (pasts := self._pasts if past else []):
            known[field] = np.broadcast_to(past(field.compute), (len(state[0]), *field.ufl_shape))  # type: ignore[misc, arg-type]
        return self._program(*labels, *pasts)(known, len(state[0]))[0]

    @property
    def needs(self) -> set[Expr]:
        """The symbols that the formula depends on."""
        return self._program().needs

    def degree(self, *degrees: int) -> float:
        """The formula's polynomial degree within one material, given those of the symbols."""
        given = dict(zip(self._symbols, degrees, strict=True))
        return self._program(*self._labels).degrees(given)[0]

    @functools.cached_property
    def may_jump(self) -> bool:
        """Whether the formula switches by position or reads data, other than by material."""
        labels = set(map(id, self._labels))
        below = lambda node: () if id(node) in labels else inputs(node)
        has_x = lambda node: any(leaf is self._symbols[0] for leaf in walk([node], below))
        nodes = walk([self._formula], below)
        return any(has_x(node) for node in nodes if isinstance(node, classes.Condition | Field))
