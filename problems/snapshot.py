"""A Problem as it stood when it was traced. Everything that is solved comes from here."""

from __future__ import annotations

import contextlib
import copy
import functools
import inspect
import numbers
import weakref
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ..conditions import Equation, listed
from ..conditions.places import label_of
from ..errors import InputError, warn
from ..geometry import SDF
from ..geometry.motion import OfNumbers, SpeedLaw
from ..geometry.piecewise import Choice, choosing
from ..geometry.summary import GeometrySummary, summarise
from ..symbolic import Term, at_rest, mesh, state_term
from ..symbolic.complex_parts import IsComplex
from ..symbolic.traces import Trace, collecting, placeholders
from ..symbolic.views import View
from .coupling import check_places
from .free_boundary import FREE, warn_of_idle_speed
from .hyperelasticity import FLOOR
from .problem import SPACE, STRUCTURE, Problem
from .restating import restated
from .watch import ELSEWHERE, Reads, making, reading, refuse_applied_twice, states, warn_of_unread

_GRID = {"domain", "box", "stretch", "components", "axisymmetric", "periodic", "lower_order"}

_newest: weakref.WeakKeyDictionary[type, weakref.ref[ProblemSnapshot]] = weakref.WeakKeyDictionary()
"""For each class of Problem, the snapshot of the last Solver that a user made for one."""


class ProblemSnapshot:
    """A Problem's model, with every function traced now, so that later changes do not reach it.

    `solve` is for `prepare`. A snapshot that replaces an `earlier` one shares its geometry if
    that is unchanged.
    """

    def __init__(
        self,
        problem: Problem,
        solve: Callable[[Problem], Any],
        earlier: ProblemSnapshot | None = None,
    ) -> None:
        reads: Reads = {}
        with reading(problem, reads):
            problem.prepare(solve)
            self.read_by_prepare = set(reads[""])
            try:
                self._trace(problem, earlier, is_complex=False)
            except IsComplex:
                self._trace(problem, earlier, is_complex=True)
            motion = self.equation.motion
            self._mass: list[float] = []
            with contextlib.suppress(InputError), making("mass"):
                self._mass = self.view.each(problem.mass_diagonal())
            self.mass = self._mass or [1.0] * self.model.components
            """The diagonal of M; ones if it is not valid, since a steady solve hardly needs it."""
        self.read_elsewhere = reads.pop(ELSEWHERE, set())
        self._watched = list(self.traces)
        self.replays = [trace.replay for trace in self.traces if trace.replay]
        """The terms that need t as a number."""
        refuse_applied_twice(problem, reads, self._applied(problem, reads))
        read, real = set(STRUCTURE).union(*reads.values()), problem._real_names()
        if earlier is None:
            warn_of_unread(problem, read, real)
            warn_of_idle_speed(problem, read)
            _newest[type(problem)] = weakref.ref(self)
        self.problem = _copy_of(problem)
        if motion:
            motion.function = _unbound(motion.function, problem, self.problem)
        if motion and isinstance(motion.law, OfNumbers):
            motion.law = motion.law._replace(
                function=_unbound(motion.law.function, problem, self.problem)
            )
        self._of = id(problem)
        self._states = states(
            problem, (n for n in {*read, *real, *FREE} - {"defaults"} if n[0] != "_")
        )

    def _trace(self, problem: Problem, earlier: ProblemSnapshot | None, is_complex: bool) -> None:
        with problem._pinning_shape() as shape, choosing(shape) as choices:
            with collecting() as self.traces:
                model, self.family = problem.model(), problem._family()
                self.view = View(is_complex, float(model.box[1][1]) if shape._is_line else None)
                self.model = restated(model, self.view, self.family)
                self.names = self.view.names(problem.component_names())
                self.equation = Equation.of(self.model)
                motion = self.equation.motion
                is_same = earlier and earlier.view == self.view and not motion
                is_same = is_same and earlier and not _GRID & set(earlier.changes(problem))
                is_same = is_same and earlier and earlier.shape is shape
                self.shape: SDF = shape
                self.summary: GeometrySummary = (
                    earlier.summary if earlier and is_same else summarise(shape, self.equation.box)
                )
                if motion:
                    self.summary = motion.posed(self.summary, 0.0)
                self._trace_equation()
            read = self.equation.places.choices(shape, choices)
            self._trace_results(problem)
            # A Piecewise start that needs no further material takes its values by material too.
            is_known = lambda choice: all(label_of(key, read) for key in choice.keys)
            self._divide([*read, *filter(is_known, choices)])
            check_places(self.equation, self.summary.dim, self.names)

    def mass_diagonal(self) -> list[float]:
        """`mass`, which is refused here if it is not valid."""
        return self._mass or self.problem.mass_diagonal()

    def _applied(self, problem: Problem, reads: Reads) -> set[str]:
        """The built-in attributes that take effect. A list of periodic axes is never a flag."""
        space = {
            "axisymmetric": self.equation.axisymmetric,
            "periodic": isinstance(problem.periodic, numbers.Integral) and problem.periodic,
        }
        return {name for name in (*reads, *space) if space.get(name, True)}

    def __getstate__(self) -> dict[str, Any]:
        """A copy has no live problem to watch."""
        return vars(self) | {"_watched": [], "_states": {}}

    def _trace_equation(self) -> None:
        dim, m = self.summary.dim, self.model.components
        symbols = placeholders(mesh(dim), dim, m)
        for name, term in self.equation.terms.items():
            with making(name):
                term.trace(dim, m)
        for key, condition in listed(self.equation):
            condition.data(m, *(symbols[name] for name in condition.arguments))
            condition.reach(symbols["x"], m)
            if isinstance(key, Term):
                key.trace(dim, 1)
        symbols = symbols | {"Ua": symbols["U"], "Ub": symbols["U"]}
        for *_, condition in self.equation.places.interfaces:
            condition.data(m, *(symbols[name] for name in condition.arguments))
        for extra in (self.equation.F_v_linear, self.equation.capacity, self.equation.density):
            if extra:
                extra.trace(dim, m)
        for _, term in self.equation.positive:
            term.trace(dim, m)
        if self.equation.motion and isinstance(law := self.equation.motion.law, SpeedLaw):
            law.speed.trace(dim, m)
        if self.equation.motion and self.equation.has_mass_matrix(dim):
            raise InputError("a shape that moves takes no matrix as its mass; solve for M U")

    def _divide(self, read: list[Choice]) -> None:
        """Add the materials that the equation reads, and the periodic axes, to the `summary`."""
        if read and self.equation.motion:
            raise InputError(
                "a shape that moves takes no Piecewise, regions or interfaces; write the "
                "coefficient as a function of t and x"
            )
        stated = {"choices": tuple(dict.fromkeys(read)), "periodic": self.equation.periodic}
        if any(getattr(self.summary, name) != value for name, value in stated.items()):
            self.summary = replace(self.summary, **stated)  # type: ignore[arg-type]

    def _trace_results(self, problem: Problem) -> None:
        start = problem._start()
        self.initial = None if start is None else state_term("initial", start)
        self.results: dict[str, Term] = problem._results()
        """Densities that a Solution reports, such as "energy"."""
        if view := self.view:
            self.initial = self.initial and view.of_state(self.initial)
            self.results = {name: view.of_real(term) for name, term in self.results.items()}
        for term in filter(None, (self.initial, *self.results.values())):
            try:
                with making(term.what):
                    term.trace(self.summary.dim, self.model.components)
            except Exception as error:  # it is raised again if the term is ever used
                if isinstance(error, IsComplex) and term is self.initial:
                    raise

    def as_solid(self) -> type | None:
        """A user's model of d components with the safeguards of a solid; else None."""
        terms, is_vector = self.equation.terms, self.model.components == self.summary.dim
        if not is_vector or "F_v" not in terms or self.equation.F_v_linear:
            return None
        members = {"F_v_linear": at_rest(terms["F_v"]), "compact_floor": FLOOR}
        return type(self.model.__name__, (self.model,), members)

    def changes(self, problem: Problem) -> list[str]:
        """The attributes that the snapshot depends on and that differ in `problem` now."""
        now = states(problem, self._states)
        return sorted(name for name, state in self._states.items() if now[name] != state)

    def _outdated_trace(self) -> Trace | None:
        with choosing(self.summary.shape):
            return next((trace for trace in self._watched if trace.is_outdated()), None)

    def is_outdated(self, problem: Problem) -> bool:
        """Whether the problem has changed in a way that its solver must follow.

        Two kinds of change may just as well be meant for the next solver of a sweep. They are
        not followed, and the user is told.
        """
        title = type(problem).__name__
        if changed := self.changes(problem):
            later = _newest[type(problem)]() if type(problem) in _newest else None
            is_shared = later and (later._of == id(problem) or changed[0] not in vars(problem))
            if not later or later is self or not is_shared or later.changes(problem):
                return True
            warn(
                f"{title}.{changed[0]} was changed for a later Solver, and this one keeps the "
                "value that it was made with; give each Solver a problem of its own"
            )
        elif stale := self._outdated_trace():
            self._watched.remove(stale)
            warn(
                f"{stale.what} reads a variable that has changed since its Solver was made; "
                f"make a new Solver, or keep the value in an attribute of {title}, whose "
                "changes take effect"
            )
        return False


def _unbound(function: Callable, problem: Problem, frozen: Problem) -> Callable:
    """The function, which if it is a method of the live problem reads a frozen copy instead."""
    if inspect.ismethod(function) and function.__self__ is problem:
        return functools.partial(function.__func__, copy.copy(frozen))
    return function


def _copy_of(problem: Problem) -> Problem:
    """A copy that holds its class's present data itself, so that changes to the class miss it."""
    other = copy.copy(problem)
    for name in (*problem.parameters(), *STRUCTURE, *SPACE):
        value = vars(problem).get(name, getattr(type(problem), name, None))
        if not hasattr(value, "__get__") and not problem._is_from_material(name):
            vars(other)[name] = copy.copy(value) if isinstance(value, dict | list) else value
    return other
