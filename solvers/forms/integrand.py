"""A weak form compiled for NumPy: its terms with their tangents, and the data that they read.

A compiled form takes its numbers and its Fields as parameters, and is looked up by the structure of
the formulas that it was compiled from. So a sweep compiles once, whatever wrote those formulas.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from ufl.classes import RealValue

from ...geometry.piecewise import Choice
from ...symbolic import REGION, Expr, Field, Parameter, Pointwise, inputs, walk
from ...symbolic.past import is_past
from ...symbolic.programs import denominators
from ...symbolic.recipes import Signature
from ..grid import EmbeddedDiscretisation
from .form import WeakForm

MOST_PROGRAMS = 96
"""Those that were used longest ago are dropped. A steady solve takes 4, a run in time 11."""


class _Programs(NamedTuple):
    """`fill` computes the `fields`, which `tangent` takes as inputs."""

    tangent: Pointwise
    fill: Pointwise
    fields: list[Any]

    def rebound(self, instead: Mapping[Any, Any]) -> _Programs:
        fields = [instead[field] for field in self.fields]
        return _Programs(self.tangent.rebound(instead), self.fill.rebound(instead), fields)


@functools.lru_cache(MOST_PROGRAMS)
def compiled(key: Hashable) -> list[_Programs]:
    """A list for the programs of this structure, whose inputs are places among its leaves."""
    return []


class Integrand:
    """The `terms` of a form, as `WeakForm.expanded` gives them. With `deep`, far inside Ω.

    Fields that are `fixed` are constants here, and each batch brings those that are `given`.
    `residual` evaluates the terms, and `tangent` also their derivatives by U and DU.
    """

    def __init__(
        self,
        form: WeakForm,
        terms: Signature,
        deep: bool = False,
        fixed: Mapping[Expr, float] | None = None,
        given: Sequence[Expr] = (),
    ) -> None:
        fields = [leaf for leaf in terms.leaves if isinstance(leaf, Field)]
        deeps = {field: field.deep for field in fields if deep and field.deep is not None}
        self.fixed = deeps | dict(fixed or {})
        programs = _programs(form, terms, self.fixed, given)
        self.form, self.tangent, self.term_count = form, programs.tangent, len(terms.roots)
        self.residual = self.tangent.only(slice(self.term_count))
        self.is_linear = self.residual.is_affine([form.U, form.DU])
        self.matrix_needs = self.tangent.only(slice(self.term_count, None)).needs
        used = [k for k, field in enumerate(programs.fields) if field in self.tangent.needs]
        self.fields, self._fill = [programs.fields[k] for k in used], programs.fill.some(used)
        self.labels = [field for field in self.fields if isinstance(field.compute, Choice)]
        self.sides_of: dict[int, int] = {}
        """At an interface, which side each of its two points is on, by their ids."""
        self.whole: WeakForm | None = None
        """At an interface, the form of one side."""
        self.pasts = list(filter(is_past, self.fields))

    def side_of(self, field: Field) -> int:
        """The side of an interface on which a Field is read; else 0."""
        return self.sides_of.get(id(field.at), 0)

    @staticmethod
    def deep_in(form: WeakForm) -> Integrand:
        """The whole form far inside Ω, made once."""
        return form.kept("deep", lambda: Integrand(form, form.terms, True))

    def reads(self, *symbols: Expr) -> bool:
        """Whether the integrand depends on any of these symbols or Fields."""
        return not (self.tangent.needs | self._fill.needs).isdisjoint(symbols)

    def varies(self, places: Sequence[Expr]) -> bool:
        """Whether it changes with these symbols for the place, other than by material."""
        return self.reads(*places) and (
            len(self.labels) < len(self.fields) or not self.tangent.needs.isdisjoint(places)
        )

    def degree(self, embedding: EmbeddedDiscretisation) -> float:
        """The polynomial degree in x within a cell, with the test function's; or infinity."""
        form, p, none = self.form, embedding.space.order, np.zeros(0, dtype=int)
        given = dict.fromkeys([form.h, *self.fields], math.inf)
        given |= {
            label: 0 for label in self.labels if embedding.spec.labels(label, none) is not None
        }
        slope = embedding.space.element.derivative.degree
        given |= {form.x: 1, form.U: p, form.U0: p, form.DU: slope, form.DU0: slope}
        given |= {form.LU: p, form.Z: p}
        return max(map(operator.add, self.residual.degrees(given), (p, slope)))

    @functools.cached_property
    def denominators(self) -> Pointwise | None:
        """The program for the residual's denominators that depend on U."""
        return denominators(self.residual, [self.form.U, self.form.DU])

    def field_values(self, known: dict[Expr, np.ndarray]) -> dict[Expr, np.ndarray]:
        """The Fields that are not `known`, from x and those that are, as components × cells × q."""
        missing = [k for k, field in enumerate(self.fields) if field not in known]
        fill = self._fill if len(missing) == len(self.fields) else self._fill.some(missing)
        fields, points = [self.fields[k] for k in missing], known[self.form.x].shape[1:]
        values = {field: np.zeros(field.ufl_shape + points) for field in fields}
        for field, entries in zip(fields, fill.components(known), strict=True):
            for index, entry in entries.items():
                values[field][index] = entry
        return values


def _programs(
    form: WeakForm, terms: Signature, fixed: Mapping[Expr, float], given: Sequence[Expr]
) -> _Programs:
    """The programs of these terms with the form's values, compiled only if the structure is new."""
    leaves, values = [*terms.leaves, REGION], form.parameters
    literals = {k: leaf for k, leaf in enumerate(leaves) if isinstance(leaf, RealValue)}
    places = {leaf: k for k, leaf in enumerate(leaves) if k not in literals}
    bound = {k: float(leaf.value()) for k, leaf in literals.items()}
    bound |= {k: values[leaf.name] for leaf, k in places.items() if isinstance(leaf, Parameter)}
    roles = [tuple(map(places.get, group)) for group in (form.symbols, given, fixed)]
    kept = compiled((terms.steps, *roles, *fixed.values(), form.U.ufl_shape, form.dim))
    if not kept:
        supplied = [*given, *(leaf for leaf in places if isinstance(leaf, Parameter))]
        fields = [field for field in _static_fields(form, terms.roots) if field not in fixed]
        by, symbols = [form.U, form.DU], [*form.symbols, *fields, *supplied]
        tangent = Pointwise(terms.roots, symbols, fixed, by, literals)
        fields = [field for field in fields if field in tangent.needs and field not in given]
        fill = Pointwise(fields, [form.x, *supplied], fixed, literals=literals)
        kept.append(_Programs(tangent, fill, fields).rebound(places | {k: k for k in literals}))
    return kept[0].rebound(dict(enumerate(leaves)) | bound)


def _static_fields(form: WeakForm, roots: Sequence[Expr]) -> list[Field]:
    """The outermost Fields whose position stays the same during a solve."""
    outermost = [node for node in walk(roots) if isinstance(node, Field)]
    moving = {id(s) for s in (form.time, form.t0, form.U, form.DU, form.U0, form.DU0, form.n)}
    for node in walk(outermost, inputs):
        if not moving.isdisjoint(map(id, inputs(node))):
            moving.add(id(node))
    below = lambda node: inputs(node) if id(node) in moving else node.ufl_operands
    static = (node for node in walk(outermost, below) if id(node) not in moving)
    return [node for node in static if isinstance(node, Field)]
