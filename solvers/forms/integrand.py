"""A weak form as programs for NumPy: its terms with their tangents, and the data that they read."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...geometry.piecewise import Choice
from ...symbolic import Expr, Field, Pointwise, inputs, walk
from ...symbolic.nodes import Number
from ...symbolic.programs import poles
from ..grid import EmbeddedDiscretisation
from .form import WeakForm


class _Programs(NamedTuple):
    """`fill` computes the `fields`, which `tangent` takes as given. It has so many `sides`."""

    tangent: Pointwise
    fill: Pointwise
    fields: list[Any]
    sides: int

    def rebound(self, instead: Callable[[Any], Any]) -> _Programs:
        instead = functools.cache(instead)
        programs = self.tangent.rebound(instead), self.fill.rebound(instead)
        return _Programs(*programs, list(map(instead, self.fields)), self.sides)


class _Blank(NamedTuple):
    """In place of a Field that only passes from one program to the other."""

    number: int
    compute: int
    shape: tuple[int, ...]


def _valued(part: Any) -> Any:
    return part.value if isinstance(part, Number) else part


class Integrand:
    """What `WeakForm.expanded` gives, for NumPy. With `deep`, far inside Ω.

    Fields that are `fixed` are constants here, and each batch brings those that are `given`.
    """

    def __init__(
        self,
        form: WeakForm,
        pieces: list[Expr],
        deep: bool = False,
        fixed: Mapping[Expr, float] | None = None,
        given: Sequence[Expr] = (),
    ) -> None:
        numbers, known, fields = _leaves(form, pieces)
        deeps = {field: field.deep for field in known if deep and field.deep is not None}
        fixed = deeps | dict(fixed or {})
        fields = [field for field in fields if field not in fixed]
        symbols = [*form.symbols, *fields, *given, *numbers]
        tangent = Pointwise(pieces, symbols, fixed, by=[form.U, form.DU])
        computed = tangent.needs - set(given)
        fields = [field for field in fields if field in computed]
        fill = Pointwise(fields, [form.x, *given, *numbers], fixed)
        self._general = _Programs(tangent, fill, fields, len(pieces))
        self._take(form, self._general.rebound(_valued) if numbers else self._general)

    def _take(self, form: WeakForm, programs: _Programs) -> None:
        self.form, self.tangent, self.sides = form, programs.tangent, programs.sides
        self.residual = self.tangent.only(slice(self.sides))
        self.is_linear = self.residual.is_affine([form.U, form.DU])
        self.matrix_needs = self.tangent.only(slice(self.sides, None)).needs
        used = [k for k, field in enumerate(programs.fields) if field in self.tangent.needs]
        self._fields, self._fill = [programs.fields[k] for k in used], programs.fill.some(used)
        self.labels = [field for field in self._fields if isinstance(field.compute, Choice)]
        self.sides_of: dict[int, int] = {}
        """At a joint, which side each of its two points is on, by their ids."""

    def blank(self, parts: Sequence[Any]) -> Callable[[WeakForm, Sequence[Any]], Integrand] | None:
        """See `reuse.Reusable`."""
        places = {part: k for k, part in enumerate(parts)}
        passing = {field: k for k, field in enumerate(self._general.fields) if field not in places}

        def instead(part: Any) -> int | _Blank:
            if part in passing:
                return _Blank(passing[part], places[part.compute], part.ufl_shape)
            return places[part]

        try:
            return functools.partial(Integrand._filled, self._general.rebound(instead))
        except KeyError:
            return None

    @staticmethod
    def _filled(programs: _Programs, form: WeakForm, parts: Sequence[Any]) -> Integrand:
        def instead(blank: int | _Blank) -> Any:
            if isinstance(blank, _Blank):
                return Field(parts[blank.compute], form.x, blank.shape)
            return _valued(parts[blank])

        integrand = object.__new__(Integrand)
        integrand._take(form, programs.rebound(instead))
        return integrand

    @staticmethod
    def deep_in(form: WeakForm) -> Integrand:
        """The whole form far inside Ω, made once."""
        return form.kept("deep", lambda: Integrand(form, form.terms, True))

    def reads(self, *symbols: Expr) -> bool:
        """Whether it depends on any of them."""
        return any(own in self.tangent.needs or own in self._fill.needs for own in symbols)

    def degree(self, embedding: EmbeddedDiscretisation) -> float:
        """In the position within a cell, with the test function; infinite for no polynomial."""
        form, p, none = self.form, embedding.space.order, np.zeros(0, dtype=int)
        given = dict.fromkeys([form.h, *self._fields], math.inf)
        given |= {label: 0 for label in self.labels if embedding.labels(label, none) is not None}
        given |= {form.x: 1, form.U: p, form.U0: p, form.DU: p - 1, form.DU0: p - 1, form.LU: p}
        return max(own + p - k for k, own in enumerate(self.residual.degrees(given)))

    @functools.cached_property
    def denominators(self) -> Pointwise | None:
        """Those of the residual that follow U."""
        return poles.denominators(self.residual, [self.form.U, self.form.DU])

    def field_values(self, known: dict[Expr, np.ndarray]) -> dict[Expr, np.ndarray]:
        """The geometry and other data from x and what is given, as components × cells × q."""
        fields, fill, x = self._fields, self._fill, known[self.form.x]
        if len(own := [k for k, field in enumerate(fields) if field not in known]) < len(fields):
            fields, fill = [fields[k] for k in own], fill.some(own)
        values = {field: np.zeros(field.ufl_shape + x.shape[1:]) for field in fields}
        for field, entries in zip(fields, fill.components(known), strict=True):
            for index, entry in entries.items():
                values[field][index] = entry
        return values


def _leaves(form: WeakForm, pieces: list[Expr]) -> tuple[list[Number], list[Field], list[Field]]:
    """The Numbers, all Fields, and those outermost ones whose position stays during a solve."""
    kinds = Field, Number
    outermost = [node for node in walk(pieces) if isinstance(node, kinds)]
    moving = {id(s) for s in (form.time, form.t0, form.U, form.DU, form.U0, form.DU0, form.n)}
    numbers, fields = [], []
    for node in walk(outermost, inputs):
        if not moving.isdisjoint(map(id, inputs(node))):
            moving.add(id(node))
        if isinstance(node, Number):
            numbers.append(node)
        elif isinstance(node, Field):
            fields.append(node)
    below = lambda node: inputs(node) if id(node) in moving else node.ufl_operands
    staying = (node for node in walk(outermost, below) if id(node) not in moving)
    return numbers, fields, [node for node in staying if isinstance(node, Field)]
