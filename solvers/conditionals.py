"""Turns a `ufl.conditional` on x, at which a coefficient jumps, into materials as for Piecewise.

Within a cell no order resolves such a jump, and no sampling is sure to find a thin layer.
"""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Hashable, Iterator
from dataclasses import replace

import numpy as np
import ufl
from ufl import classes

from ..geometry import SDF, Ball, HalfSpace, Invert
from ..geometry.distance import Distance
from ..geometry.materials import _materials
from ..geometry.piecewise import Choice, labels_in
from ..geometry.shapes.level_sets import NoShape, Regions
from ..geometry.summary import GeometrySummary
from ..problems.snapshot import ProblemSnapshot
from ..symbolic import Expr, Field, Pointwise, coordinate, expand, indicator, inputs, walk
from ..symbolic.nodes import contains, rebuilt

MOST_MATERIALS = 64
"""Conditionals that would make more stay as they are, and the cells are halved along them."""


def _is_on_x(node: Expr) -> bool:
    """Whether the node is a condition on the position alone."""
    return (
        isinstance(node, classes.Condition)
        and contains(node, classes.SpatialCoordinate)
        and not contains(node, classes.FormArgument)
    )


def _conditions_in(condition: Expr) -> Iterator[Expr]:
    """The largest parts of a condition that depend on x alone, as in `And(t < 1, x[0] > 0)`."""
    if _is_on_x(condition):
        yield condition
    elif isinstance(condition, classes.AndCondition | classes.OrCondition | classes.NotCondition):
        yield from itertools.chain(*map(_conditions_in, condition.ufl_operands))


def _may_be_guarded(branch: Expr) -> bool:
    """Whether a branch may be undefined beyond its condition, where cut cells would evaluate it."""
    labels = set(map(id, labels_in([branch])))
    for node in walk([branch], inputs):
        if isinstance(node, Field) and id(node) not in labels:
            return True
        is_root = isinstance(node, classes.Power) and not (
            isinstance(power := node.ufl_operands[1], classes.RealValue)
            and power.value() in range(99)
        )
        if is_root or isinstance(node, classes.Sqrt | classes.Ln | classes.Acos | classes.Asin):
            argument = node.ufl_operands[0]
        elif isinstance(node, classes.Division):
            argument = node.ufl_operands[1]
        else:
            continue
        below = lambda n: () if isinstance(n, classes.Condition) else inputs(n)
        if any(isinstance(n, classes.SpatialCoordinate) for n in walk([argument], below)):
            return True
    return False


def _nesting(shape: SDF) -> tuple[Hashable, float, SDF, bool]:
    """Parallel half spaces and concentric balls lie within one another.

    Returns what those of one family share, a rank that falls inwards, the shape as that family
    has it, and whether that is the complement.
    """
    is_complement = isinstance(shape, Invert)
    shape = shape.child_sdf[0] if is_complement else shape
    if isinstance(shape, Ball):
        return ("ball", *(f"{c:.9g}" for c in shape.center)), shape.radius, shape, is_complement
    if isinstance(shape, HalfSpace):
        if shape.normal[np.abs(shape.normal).round(9).argmax()] < 0:
            shape, is_complement = HalfSpace(shape.point, -shape.normal), not is_complement
        family = ("plane", *(shape.normal.round(9) + 0.0))
        return family, float(shape.point @ shape.normal), shape, is_complement
    return id(shape), 0.0, shape, is_complement


class Conditionals:
    """The jumps in some formulas, as `choices` between materials.

    Call it with a formula for one in which each of those conditions reads the material instead.
    """

    def __init__(self, formulas: list[Expr], summary: GeometrySummary) -> None:
        self._regions, self._dim = Regions(summary.bounds), summary.dim
        families: dict[Hashable, list[tuple[float, SDF, bool, Hashable]]] = {}
        for key, shape in self._shapes(formulas).items():
            family, *member = _nesting(shape)
            families.setdefault(family, []).append((*member, key))  # type: ignore[arg-type]
        self.choices: list[Choice] = []
        self._tests: dict[Hashable, tuple[Choice, int, bool]] = {}
        close = 1e-12 * float(np.ptp(summary.bounds))
        for members in families.values():
            keys, places, last = [], [], np.inf
            for rank, shape, is_complement, key in sorted(members, key=lambda m: -m[0]):
                if last - rank > close:
                    keys.append(shape)
                places.append((key, len(keys), is_complement))
                last = rank
            self.choices.append(choice := Choice(summary.shape, tuple(keys), False))
            self._tests |= {key: (choice, *place) for key, *place in places}  # type: ignore[misc]
        divided = replace(summary, choices=(*summary.choices, *self.choices))
        if self.choices and any(itertools.islice(_materials(divided), MOST_MATERIALS, None)):
            self.choices, self._tests = [], {}

    def _key(self, condition: Expr) -> Hashable:
        """A key that is equal for equal conditions, however they are written."""
        operands = condition.ufl_operands
        if isinstance(operands[0], classes.Condition):
            return type(condition).__name__, *map(self._key, operands)
        level = self._regions.values(operands[0] - operands[1])
        return type(condition).__name__, *(f"{value:.11e}" for value in level[:8])

    def _shapes(self, formulas: list[Expr]) -> dict[Hashable, SDF]:
        """For each condition at which a formula jumps, the shape in which it holds."""
        shapes: dict[Hashable, SDF] = {}
        guards: set[Hashable] = set()
        below = lambda node: () if isinstance(node, classes.Condition) else inputs(node)
        for node in walk(formulas, below):
            if not isinstance(node, classes.Conditional):
                continue
            for condition in _conditions_in(node.ufl_operands[0]):
                key = self._key(condition)
                if any(map(_may_be_guarded, node.ufl_operands[1:])):
                    guards.add(key)
                elif key not in shapes:
                    with contextlib.suppress(NoShape):
                        shape = self._regions.where(condition)
                        if isinstance(shape, SDF) and self._is_edge(node, condition, shape):
                            shapes[key] = shape
        return {key: shape for key, shape in shapes.items() if key not in guards}

    def _is_edge(self, conditional: Expr, condition: Expr, shape: SDF) -> bool:
        """Whether the shape is truly the condition's, and the branches differ on its boundary.

        They do not in a Table of x, which only has a kink there.
        """
        points, x = self._regions.points, coordinate(self._dim)
        r, n = Distance(shape, self._dim)(points)
        if ((r < 0) != (self._regions.values(indicator(condition)) > 0.5)).any():
            return False
        branches = conditional.ufl_operands[1:]
        if branches[0].ufl_free_indices:
            return True
        symbols = [
            node
            for node in walk(branches, lambda n: () if isinstance(n, classes.Grad) else inputs(n))
            if isinstance(node, classes.Grad | classes.FormArgument) and not isinstance(node, Field)
        ]
        random = np.random.default_rng(0)
        state = {s: random.uniform(0.1, 0.9, (len(points), *s.ufl_shape)) for s in symbols}
        state[x] = points - r[:, None] * n
        with np.errstate(all="ignore"):
            a, b = Pointwise(branches, list(state))(state, len(points))
            return not (np.abs(a - b) <= 1e-9 * np.abs([a, b]).max()).all()

    def __call__(self, formula: Expr) -> Expr:
        x = coordinate(self._dim)
        labels: dict[Hashable, Expr] = {}
        tests = {
            id(node): self._tests.get(self._key(node))
            for conditional in walk([formula], inputs)
            if isinstance(conditional, classes.Conditional)
            for node in _conditions_in(conditional.ufl_operands[0])
        }

        def rule(node: Expr, operands: list[Expr]) -> Expr | None:
            if not (test := tests.get(id(node))):
                return None
            choice, place, is_complement = test
            label = labels.setdefault(id(choice), Field(choice, x, ()))
            return (ufl.lt if is_complement else ufl.gt)(label, place - 0.5)

        return rebuilt(formula, rule)


def divide_at_conditionals(snapshot: ProblemSnapshot, with_sources: bool) -> None:
    """Give a new snapshot a material on each side of every jump in its fluxes and capacities."""
    equation, sizes = snapshot.equation, (snapshot.summary.dim, snapshot.model.components)
    others = [equation.F_v_linear, equation.capacity, equation.density]
    terms = [t for name, t in equation.terms.items() if with_sources or name.startswith("F")]
    traces = [term.trace(*sizes) for term in (*terms, *others) if term]
    formulas = [trace.expression() for trace in traces if not trace.replay]
    if equation.motion or not any(map(_is_on_x, walk(formulas, inputs))):
        return
    conditionals = Conditionals(list(map(expand, formulas)), snapshot.summary)
    if conditionals.choices:
        choices = (*snapshot.summary.choices, *conditionals.choices)
        snapshot.summary = replace(snapshot.summary, choices=choices)
        for term in filter(None, (*equation.terms.values(), *others, *snapshot.results.values())):
            term.rewrite_with(conditionals)
