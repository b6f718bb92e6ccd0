"""Several load cases on one row of grids, which share each grid's factorisation."""

from __future__ import annotations

import copy
import functools
import operator
from collections.abc import Collection, Mapping

from ...conditions import Condition
from ...conditions.keys import gathered, members
from ...errors import InputError
from ...problems import Problem, Spring
from ...symbolic import inputs, walk
from ..grid import MeshSpec
from ..grid.marks import Marks
from ..results.solution import Solution
from ..setup import Common, Setup
from .goal_oriented import GoalOriented
from .loop import LargestError, Strategy, adapt

_NEAR = 2.5  # tolerances. Until the worst case is within those, the others wait


def _is_support(condition: Condition) -> bool:
    return not condition.is_load or isinstance(condition, Spring)


def problems_of(problem: Problem, cases: Mapping[str, Mapping]) -> dict[str, Problem]:
    """The problem with each case's `boundary`, and with its own supports if that has none."""
    if not isinstance(cases, Mapping) or not cases or not all(isinstance(n, str) for n in cases):
        raise InputError('load cases are a dict by name, such as {"lift": {end: Force((0, 0, 9))}}')
    problems, kind = {}, type(problem)
    made = getattr(kind, "boundary", None)
    for name, boundary in cases.items():
        problems[name] = own = copy.copy(problem)
        if isinstance(made, property):  # then its supports still follow the attributes
            merged = lambda self, case=boundary: _with_supports(made.__get__(self), case)
            body = {"boundary": property(merged), "__module__": kind.__module__}
            own.__class__ = type(kind.__name__, (kind,), body)
        else:
            own.boundary = _with_supports(problem.boundary, boundary)
    return problems


def _with_supports(usual: Mapping, case: Mapping) -> Mapping:
    """A case's boundary, and if that has only loads, the supports of the usual one."""
    entries = [(key, [c._origin for c in conditions]) for key, conditions in gathered(case)]
    if any(_is_support(condition) for _, given in entries for condition in given):
        return case
    boundary = {}
    for key, conditions in gathered(usual):
        if kept := [condition._origin for condition in conditions if _is_support(condition)]:
            boundary[key] = kept
    for key, given in entries:
        boundary[key] = boundary.get(key, []) + given
    return boundary


def share(setups: Collection[Setup]) -> Common:
    """Let these setups share their grids, and their matrices where those are the same."""
    common, known = Common(), list[tuple]()
    for setup in setups:
        setup.common, stiffness = common, _stiffness(setup)
        known += [stiffness] * (stiffness not in known)
        common.groups[setup.snapshot] = known.index(stiffness)
    return common


def _stiffness(setup: Setup) -> tuple:
    """What of a case's conditions enters the matrix. It equals another case's if they do alike."""
    form, entries = setup.form, []
    state = {"t": 0.0, "x": form.x, "U": form.U, "DU": form.DU, "n": form.n}
    for key, condition in form.model.BT.diffuse + form.model.BT.on_walls:
        data = condition.data(form.m, *(state[name] for name in condition.arguments))
        reads_state = any(node is form.U or node is form.DU for node in walk([data], inputs))
        if not condition.is_load or reads_state:
            law = condition._origin if condition.is_load else type(condition._origin)
            entries.append((members(key), law, condition.components, condition.where))
    return tuple(entries)


class InStep(Strategy):
    """Runs one strategy for each case, and refines wherever any of them asks.

    Most of the refinement is for the shape and its supports, so one case leads the way. Cases that
    have met the tolerance wait for the last grid.
    """

    def __init__(self, strategies: dict[str, GoalOriented], common: Common) -> None:
        self._all, self._common = strategies, common
        self._first = first = next(iter(strategies.values()))
        self.tolerance, self.most_grids = first.tolerance, first.most_grids
        self._leader: str | None = None
        self._leads = True
        self._errors: dict[str, LargestError] = {}  # on the present grid
        self._met: set[str] = set()

    def run(self) -> dict[str, Solution]:
        """The solutions on the first grid that meets the tolerance in all cases."""
        adapt(self, self._first.spec, self._first._given.check_memory)
        solutions = {name: strategy.concluded() for name, strategy in self._all.items()}
        self._common.clear()
        return solutions

    def solve(self, spec: MeshSpec) -> None:
        self._common.clear()
        self._errors = {}
        for name in sorted(self._all, key=lambda name: (name in self._met, name != self._leader)):
            worst = max((found.error for found in self._errors.values()), default=0.0)
            if name in self._met and worst > self.tolerance and self._leads:
                return
            self._all[name].solve(self._all[name].spec)
            self._errors[name] = found = self._all[name].estimate()
            if found.error <= self.tolerance:
                self._met.add(name)
            if name == self._leader and found.error > _NEAR * self.tolerance and self._leads:
                return

    def estimate(self) -> LargestError:
        name = max(self._errors, key=lambda name: self._errors[name].error)
        self._leader = self._leader or name
        return self._errors[name]._replace(quantity=f"{self._errors[name].quantity} of {name!r}")

    def mark(self) -> Marks | None:
        asked = [self._all[name].mark() for name in self._errors]
        wanted = [marks for marks in asked if marks is not None]
        if not wanted and len(self._errors) < len(self._all):  # the leader can do no better
            self._leads = False
            return self._first.marks
        return functools.reduce(operator.or_, wanted) if wanted else None

    def refine(self, marks: Marks) -> MeshSpec:
        return [strategy.refine(marks) for strategy in self._all.values()][0]
