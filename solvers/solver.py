"""`Solver`: from a Problem and a method to a grid, a form and a Solution."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ..diffuse_domain import DiffuseDomain
from ..errors import InputError, SolveError, positive, show, whole
from ..geometry import FieldDomain
from ..geometry.survey import survey
from ..pointwise import evaluate
from ..problems import Hyperelasticity, Problem
from ..problems.solid import Solid
from ..terms import has, state_term
from .bodies import Bodies
from .checks import check_conditions, mean_value
from .convergence import Quantities, Study, refine_until
from .engine import Discretisation, engine_name, load_engine
from .form import WeakForm
from .grid import Grid
from .loading import Loading
from .measure import Measure
from .memory import check_size
from .newton import newton
from .plan import check_resolution, make_plan
from .solid_solution import SolidSolution
from .solution import Solution
from .system import System

MOST_REFINEMENTS = 24


class Solver:
    """Solves `problem` with a diffuse domain `method`: a DiffuseDomain, a name or a transformer.

    `h` is the edge of the background cells (default: from the shape's size), `refine` the number
    of times that they are halved near the boundary, `order` the degree, 1 or 2, and
    `engine` "embedded" or "dune".
    """

    def __init__(
        self,
        problem: Problem,
        method: DiffuseDomain | str | Callable[..., Any] = "CompactDDM",
        h: float | None = None,
        order: int = 1,
        refine: int = 0,
        engine: str = "embedded",
    ) -> None:
        if not isinstance(problem, Problem):
            is_class = isinstance(problem, type) and issubclass(problem, Problem)
            remedy = (
                f"write {problem.__name__}()" if is_class else "use Problem.from_model for a model"
            )
            raise InputError(f"Solver takes an instance of a Problem, not {problem!r}; {remedy}")
        self.problem, self.engine = problem, engine_name(engine)
        self.method = method if isinstance(method, DiffuseDomain) else DiffuseDomain(method)
        self.order, self.refine = whole("order", order, 1), whole("refine", refine, 0)
        if self.order > 2:
            raise InputError(f"order must be 1 or 2, not {order}")
        if self.refine > MOST_REFINEMENTS:
            raise InputError(f"refine = {refine} would not fit in memory; try 2 or 3")
        h = None if h is None else positive("h", h)
        self._engine = load_engine(self.engine)
        self.ranks = self._engine.start()
        """The processes of an MPI run; `ranks.rank` is this one's number."""
        problem.prepare(lambda other: Solver(other, self.method, h, order, refine, engine).solve())
        model = problem.model()
        measured = survey(problem.domain, problem.box)
        self.plan = make_plan(
            measured,
            self.method,
            h,
            self.order,
            self.refine,
            model.components,
            self._engine,
            problem.stretch,
        )
        self.h, self.epsilon, self.refine = self.plan.h, self.plan.epsilon, self.plan.refine
        transformed = self.method.transformer(model, FieldDomain(self.plan.region, self.epsilon))
        if not has(transformed, "BT"):
            raise InputError(
                f"the method {self.method.name} is no transformer; put @transformer on it"
            )
        self.form = WeakForm(transformed, model.components, measured.dim)
        check_conditions(self.form, self.plan)
        check_resolution(self.plan)

    @functools.cached_property
    def discretisation(self) -> Discretisation:
        """The engine's grid, with its assembly and its solvers."""
        return self._engine.discretise(self.plan, self.form.m)

    @property
    def grid(self) -> Grid:
        """The refined and filtered grid."""
        return self.discretisation.grid

    @functools.cached_property
    def measure(self) -> Measure:
        """Quadrature over the shape."""
        return Measure(self.grid, self.form)

    @functools.cached_property
    def timed_form(self) -> WeakForm:
        """`form` with t as a symbol."""
        return WeakForm(self.form.model, self.form.m, self.form.dim, timed=True)

    def solution(self, U: np.ndarray, iterations: int = 0, time: float | None = None) -> Solution:
        """The Solution with these nodal values."""
        given = self.problem, self.measure, U.reshape(-1, self.form.m), iterations, time
        if not isinstance(self.problem, Solid):
            return Solution(*given)
        solution = SolidSolution(*given)
        solution.forces = lambda: (self.timed_form, self.discretisation)
        return solution

    def scaled(self, factor: float) -> Solver:
        """A Solver whose h and ε are `factor` times these."""
        method = DiffuseDomain(self.method.transformer, self.epsilon * factor)
        settings = self.h * factor, self.order, self.refine, self.engine
        return Solver(copy.copy(self.problem), method, *settings)

    def fits(self, h: float) -> bool:
        """Whether there is memory for cells of this size."""
        plan = self.plan
        sizes = h, self.refine, self.epsilon * h / self.h, self.order, self.form.m
        try:
            check_size(plan.region.survey, plan.band, *sizes, self._engine, plan.stretch.prod())
        except InputError:
            return False
        return True

    def study(
        self, grids: int = 4, probes: Any = (), quantities: Quantities | None = None
    ) -> Study:
        """A convergence study of what `solve` watches, from two grids coarser than this one."""
        study = Study(self, probes, quantities)
        while len(study.h) < whole("grids", grids, 3):
            study.add_grid()
        return study

    def solve(
        self, tolerance: float | None = None, probes: Any = (), quantities: Quantities | None = None
    ) -> Solution:
        """The steady solution. Raises `SolveError` rather than return one that did not converge.

        With a relative `tolerance`, the grid is refined until U, its integrals, the energy, U at
        the `probes` and each function of a Solution in `quantities` are within it.
        """
        if tolerance is not None:
            return refine_until(Study(self, probes, quantities), tolerance)
        if len(probes) or quantities:
            raise InputError("probes and quantities are what a tolerance watches; give one")
        bodies = Bodies(self.measure, self.problem.component_names())
        if isinstance(self.problem, Hyperelasticity):
            return self._load(self.loading(bodies))
        system = System(self.form, self.discretisation)
        with self.ranks.together():
            guess = start = self.initial_values()
        if not has(self.problem, "initial") and not system.is_linear:
            guess = start + mean_value(self.form, self.plan, system)
        return self.solution(*newton(system, bodies, start, guess))

    def loading(self, bodies: Bodies) -> Loading:
        """What takes the load steps of a `Hyperelasticity`."""
        system = System(self.timed_form, self.discretisation)
        return Loading(system, bodies, 1 / self.problem.load_steps)  # type: ignore[attr-defined]

    def _load(self, loading: Loading) -> Solution:
        load, U, proposal = 0.0, np.zeros(self.grid.nodes.size), 0.0
        while load < 1:
            try:
                load, U, proposal, _ = loading.advance(load, U, proposal, 1.0)
            except SolveError as error:
                raise SolveError(
                    f"stopped at load = {load:g}: {error}; its `solution` is the last good state",
                    self.solution(U, loading.iterations, load),
                ) from None
        return self.solution(U, loading.iterations, load)

    def initial_values(self) -> np.ndarray:
        """`initial` at the nodes, or zero. Where it is undefined outside Ω, it is read inside."""
        nodes, m = self.grid.nodes, self.form.m
        if not has(self.problem, "initial"):
            return np.zeros((len(nodes), m))
        term = state_term("initial", self.problem.initial)  # type: ignore[attr-defined]
        read = lambda points: evaluate(lambda x: term(x, m=m), points)
        near = self.plan.region.pulled_in(nodes, 0.0, beyond=self.plan.finest)
        values = read(near)
        undefined = ~np.isfinite(values).all(axis=1)
        values[undefined] = read(
            self.plan.region.pulled_in(nodes[undefined], self.plan.finest / 50)
        )
        if not np.isfinite(values).all():
            point = nodes[~np.isfinite(values).all(axis=1)][0]
            raise SolveError(
                f"initial is NaN or infinite at {show(point)}; define it on all the shape"
            )
        return values
