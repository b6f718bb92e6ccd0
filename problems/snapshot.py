"""A Problem as it stood when it was traced. What is solved and reported comes from here."""

from __future__ import annotations

import contextlib
import copy
import weakref
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ..conditions import Equation, listed
from ..errors import InputError, warn
from ..geometry.piecewise import Choice, choosing
from ..geometry.summary import GeometrySummary, summarise
from ..symbolic import Term, at_rest, mesh, state_term
from ..symbolic.traces import collecting, placeholders
from .hyperelasticity import FLOOR
from .moving import frozen, stating
from .problem import SPACE, SPECIAL, STRUCTURE, Problem
from .unread import warn_of_unread
from .watch import reading, states

_GRID = {"domain", "box", "stretch", "components", "axisymmetric", "periodic", "lower_order"}

_newest: weakref.WeakKeyDictionary[type, Any] = weakref.WeakKeyDictionary()
"""For each class of Problem, the statement of the last Solver that a user made for one."""


class ProblemSnapshot:
    """Every function of the problem is called now, so nothing that is set later reaches it.

    `solve` is for `prepare`. If the statement replaces an `earlier` one, it shares what it can.
    """

    def __init__(
        self,
        problem: Problem,
        solve: Callable[[Problem], Any],
        earlier: ProblemSnapshot | None = None,
    ) -> None:
        read: set[str] = set()
        with reading(problem, read), stating(problem):
            problem.prepare(solve)
            with choosing(shape := problem._first_shape()) as choices:
                with collecting() as self.traces:
                    self.model = problem.model()
                    self.equation = Equation.of(self.model)
                    motion = self.equation.motion
                    is_same = earlier and not motion and not _GRID & set(earlier.changes(problem))
                    self.summary: GeometrySummary = (
                        earlier.summary
                        if earlier and is_same
                        else summarise(shape, self.equation.box)
                    )
                    if motion:
                        self.summary = motion.posed(self.summary, 0.0)
                    self._trace_equation()
                self._divide(choices)
                self._trace_results(problem)
            self.mass = [1.0] * self.model.components
            """The diagonal of M; ones if it is not valid, since a steady solve hardly needs it."""
            with contextlib.suppress(InputError):
                self.mass = problem.mass_diagonal()
        self._watched = list(self.traces)
        self.replays = [trace.replay for trace in self.traces if trace.replay]
        """The terms that need t as a number."""
        read |= set(STRUCTURE)
        if earlier is None:
            warn_of_unread(problem, read, [*type(problem)._real_names(), *SPECIAL])
            _newest[type(problem)] = weakref.ref(self)
        self.problem = _snapshot(problem)
        if motion:
            motion.function = frozen(motion.function, problem, self.problem)
        self._of = id(problem)
        self._states = states(problem, (n for n in read - {"defaults"} if n[0] != "_"))

    def __getstate__(self) -> dict[str, Any]:
        """A copy has no live problem to watch."""
        return vars(self) | {"_watched": [], "_states": {}}

    def _trace_equation(self) -> None:
        dim, m = self.summary.dim, self.model.components
        symbols = placeholders(mesh(dim), dim, m)
        for term in self.equation.terms.values():
            term.trace(dim, m)
        for key, condition in listed(self.equation):
            condition.data(m, *(symbols[name] for name in condition.arguments))
            condition.reach(symbols["x"], m)
            if isinstance(key, Term):
                key.trace(dim, 1)
        for own in (self.equation.F_v_linear, self.equation.capacity, self.equation.density):
            if own:
                own.trace(dim, m)

    def _divide(self, read: list[Choice]) -> None:
        """Tell the survey of the materials that the equation reads, and of a box that repeats."""
        if read and self.equation.motion:
            raise InputError(
                "a shape that moves takes no Piecewise; write the coefficient as a function of t "
                "and x"
            )
        stated = {"choices": tuple(dict.fromkeys(read)), "periodic": self.equation.periodic}
        if any(getattr(self.summary, name) != value for name, value in stated.items()):
            self.summary = replace(self.summary, **stated)  # type: ignore[arg-type]

    def _trace_results(self, problem: Any) -> None:
        start = problem._start()
        self.initial = None if start is None else state_term("initial", start)
        self.family = problem._family()
        self.results: dict[str, Term] = problem._results()
        """Densities that a Solution reports, such as "energy"."""
        for term in filter(None, (self.initial, *self.results.values())):
            with contextlib.suppress(Exception):  # it is raised again if the term is ever used
                term.trace(self.summary.dim, self.model.components)

    def as_solid(self) -> Any:
        """The model, treated like our own solids, if it may be one and is not yet; else None."""
        terms, is_vector = self.equation.terms, self.model.components == self.summary.dim
        if not is_vector or "F_v" not in terms or self.equation.F_v_linear:
            return None
        members = {"F_v_linear": at_rest(terms["F_v"]), "compact_floor": FLOOR}
        return type(self.model.__name__, (self.model,), members)

    def changes(self, problem: Problem) -> list[str]:
        """The attributes that it depends on and that differ now."""
        now = states(problem, self._states)
        return sorted(name for name, state in self._states.items() if now[name] != state)

    def is_outdated(self, problem: Problem) -> bool:
        """Whether the problem has changed in a way that its solver must follow.

        Two kinds of change may just as well be meant for the next solver of a sweep. They are
        not followed, and the user is told.
        """
        title = type(problem).__name__
        if changed := self.changes(problem):
            later = _newest.get(type(problem), lambda: None)()
            is_shared = later and (later._of == id(problem) or changed[0] not in vars(problem))
            if later is self or not is_shared or later.changes(problem):
                return True
            warn(
                f"{title}.{changed[0]} was changed for a later Solver, and this one keeps the "
                "value that it was made with; give each Solver a problem of its own"
            )
        elif stale := next((trace for trace in self._watched if trace.is_outdated()), None):
            self._watched.remove(stale)
            warn(
                f"{stale.what} reads a variable that has changed since its Solver was made; "
                f"make a new Solver, or keep the value in an attribute of {title}, whose "
                "changes take effect"
            )
        return False


def _snapshot(problem: Problem) -> Problem:
    """A copy that also has the class's present data as its own."""
    other = copy.copy(problem)
    for name in (*problem.parameters(), *STRUCTURE, *SPACE):
        value = vars(problem).get(name, getattr(type(problem), name, None))
        if not hasattr(value, "__get__"):
            vars(other)[name] = copy.copy(value) if isinstance(value, dict | list) else value
    return other
