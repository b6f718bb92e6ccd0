"""`Solver`: from a Problem and a method to a grid, a form and a Solution."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import doors
from ..errors import InputError, positive, warn, whole
from ..geometry.cutting import Uncuttable
from ..problems import Problem
from ..problems.snapshot import ProblemSnapshot
from ..progress import stages
from ..transformers import NSDDM, CompactDDM
from ..transformers.diffuse_domain import METHODS, DiffuseDomain
from ..transformers.profile import Cells
from .algebra.components import ConnectedComponents
from .algebra.load_steps import LoadSteps
from .conditionals import divide_at_conditionals
from .engines.engine import Assembler, engine_name, load_engine
from .engines.fitted.meshed import FittedMeshSpec
from .equilibrium import load_steps_of, loaded, steady_state
from .forms.checks import check_conditions, check_materials
from .forms.form import WeakForm
from .forms.measure import Measure
from .forms.resolution import check_band, check_bending
from .grid import MeshSpec
from .grid.cuts import CutMeshSpec
from .grid.memory import check_size
from .grid.periodic import check_walls
from .grid.planning import make_spec
from .modes import lowest_modes
from .results.outflow import thin_layer
from .results.solution import Quantities, Solution, solution_of
from .results.view import GridView
from .setup import Setup
from .stability import overstrained, unsteady

ORDERS = (1, 2, 3)
MOST_REFINEMENTS = 24
MOST_MODES = 500
DEFAULT_TOLERANCE = 0.01
_SPECS: dict[Cells, type[MeshSpec]] = {
    Cells.LATTICE: MeshSpec,
    Cells.CUTS: CutMeshSpec,
    Cells.MESH: FittedMeshSpec,
}

_SETTINGS = ("problem", "method", "h", "epsilon", "order", "refine", "engine")


def share_for_bends(snapshot: ProblemSnapshot) -> float:
    """Of the nodes that a default grid may spend on holes. A solid is judged by its peaks."""
    return 1.0 if snapshot.family.is_displacement else 0.5


def _diffuse(snapshot: ProblemSnapshot, epsilon: float | None) -> DiffuseDomain:
    """The method with a band that suits the problem."""
    needs_nitsche = snapshot.equation.lower_order or snapshot.summary.pose
    return DiffuseDomain(NSDDM if needs_nitsche else CompactDDM, epsilon)


def _suited(asked: DiffuseDomain, snapshot: ProblemSnapshot) -> DiffuseDomain:
    """An ε with no method named asks for a band."""
    has_epsilon = snapshot.summary.shape.epsilon or asked.epsilon
    return _diffuse(snapshot, asked.epsilon) if asked.named is None and has_epsilon else asked


def _default_order(snapshot: ProblemSnapshot, method: DiffuseDomain) -> int:
    """The method's own. On cut cells it is 3 where the family advises that, as for rubber."""
    order = 2 if snapshot.equation.lower_order else method.band.traits.order
    return 3 if method.band.traits.cells is Cells.CUTS and snapshot.family.advice(order) else order


class Solver:
    """Solves `problem` with a diffuse domain `method`: a DiffuseDomain, a name or a transformer.

    `h` is the edge of the background cells (default: from the shape's size), `refine` the number
    of times that they are halved near the boundary, `order` the degree, 1 to 3 (default: 2 for
    SharpDDM or a flow, 3 for rubber, else 1), and `engine` "embedded" or "dune". These are fixed,
    but a later change to the problem takes effect.
    """

    def __init__(
        self,
        problem: Problem,
        method: DiffuseDomain | str | Callable[..., Any] | None = None,
        h: float | None = None,
        order: int | None = None,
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
        self._method = method if isinstance(method, DiffuseDomain) else DiffuseDomain(method)
        order = None if order is None else whole("order", order, 1)
        self.refine = whole("refine", refine, 0)
        if order and order not in ORDERS:
            raise InputError(f"order must be 1, 2 or 3, not {order}")
        if self.refine > MOST_REFINEMENTS:
            raise InputError(f"refine = {refine} would not fit in memory; try 2 or 3")
        self._asked = None if h is None else positive("h", h), order, self.refine
        self.ranks = load_engine(self.engine).start()
        """The processes of an MPI run; `ranks.rank` is this one's number."""
        self._build(None)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _SETTINGS and "_setup" in vars(self):
            raise InputError(f"a Solver keeps its {name}; make a new Solver with the other one")
        super().__setattr__(name, value)

    @stages("reading the shape")
    def _build(self, earlier: Setup | None) -> None:
        asked, (h, order, refine) = copy.copy(self._method), self._asked
        solve = lambda other: Solver(other, asked, h, order, refine, self.engine).solve()
        snapshot = ProblemSnapshot(self.problem, solve, earlier.snapshot if earlier else None)
        suited = _suited(asked, snapshot)
        if suited.band.traits.cells is Cells.CUTS and self._follows_conditionals:
            divide_at_conditionals(snapshot, with_sources=h is None)
        is_same = earlier and earlier.snapshot.summary is snapshot.summary
        if earlier and is_same and earlier.method.epsilon == asked.epsilon:
            method, spec = earlier.method, earlier.spec
        else:
            method, spec = suited, self._planned(snapshot, suited)
        setup = Setup(snapshot, method, spec, self.engine, earlier)
        check_walls(spec)
        check_conditions(setup.form, spec, lambda: setup.assembler.embedding)
        if earlier is None or spec is not earlier.spec:
            spec.check_resolution()
            check_band(setup.form, spec)
            check_materials(snapshot, spec, method.name)
            if snapshot.family.is_displacement:
                check_bending(spec)
        if advice := snapshot.family.advice(spec.order):
            warn(advice)
        shown = self._method if method.transformer is asked.transformer else copy.copy(method)
        vars(self).update(_setup=setup, method=shown, order=spec.order)
        vars(self).update(h=spec.h, epsilon=spec.epsilon, refine=spec.refine)

    def _planned(self, snapshot: ProblemSnapshot, method: DiffuseDomain) -> MeshSpec:
        (h, order, refine), traits, summary = self._asked, method.band.traits, snapshot.summary
        lower = snapshot.equation.lower_order
        if lower and order == 1:
            raise InputError(
                "order = 1 leaves no lower degree for the pressure or lower_order; use 2 or 3"
            )
        if summary.periodic and traits.cells is Cells.MESH:
            raise InputError(f"{method.name} has no periodic mesh; use SharpDDM")
        m, engine = snapshot.model.components, load_engine(self.engine)
        settings = h, order or _default_order(snapshot, method), refine, self.problem.stretch
        check = functools.partial(check_size, m=m, engine=engine)
        try:
            spec = make_spec(_SPECS[traits.cells], summary, method, *settings, check)
        except Uncuttable as reason:
            raise InputError(
                f"{method.name} cannot cut this shape, since {reason}; simplify it, or name "
                f"{_diffuse(snapshot, None).name} as the method"
            ) from None
        spec = spec.for_flow() if lower else spec
        if h is None and not refine and not summary.pose:
            spec = spec.graded_at_bends(share_for_bends(snapshot))
        return spec if self._pattern is None else spec.graded_like(self._pattern)

    def _resume_with(self, method: str, order: int, follows_conditionals: bool = True) -> None:
        """Take a checkpoint's method and order where the user has named none, and its materials."""
        (h, asked, refine), own = self._asked, self._method
        if own.named is None and method in METHODS and method != self.method.name:
            self._method = DiffuseDomain(method, own.epsilon)
        self._asked = h, asked or (order if order in ORDERS else None), refine
        self._follows_conditionals = follows_conditionals
        has_others = not follows_conditionals and self._setup.snapshot.summary.choices
        if self._method is not own or self._asked[1] not in (None, self.order) or has_others:
            self._build(None)

    method: DiffuseDomain
    order: int
    h: float
    epsilon: float
    _setup: Setup
    _pattern: MeshSpec | None = None
    _follows_conditionals = True

    def _current(self) -> Setup:
        """What the problem amounts to now. It is the same object until the problem changes."""
        setup = self._setup
        is_outdated = setup.snapshot.is_outdated(self.problem)
        if self.method.epsilon != setup.method.epsilon:
            self._method, is_outdated = self.method, True
        if any(self.ranks.gather(is_outdated)):
            self._build(setup)
        return self._setup

    @property
    def spec(self) -> MeshSpec:
        """The grid as it was chosen."""
        return self._setup.spec

    @property
    def form(self) -> WeakForm:
        """The steady weak form."""
        return self._setup.form

    @property
    def timed_form(self) -> WeakForm:
        """`form` with t as a symbol."""
        return self._setup.timed_form()

    @property
    def assembler(self) -> Assembler:
        """The engine's grid, with its assembly and its solvers."""
        return self._setup.assembler

    @property
    def grid(self) -> GridView:
        """The refined and filtered grid."""
        return GridView(self.assembler.embedding)

    @property
    def measure(self) -> Measure:
        """Quadrature over the shape."""
        return self._setup.measure

    def solution(self, U: np.ndarray, iterations: int = 0, time: float | None = None) -> Solution:
        """The Solution with these nodal values."""
        return solution_of(self._setup, U, iterations, time)

    def scaled(self, factor: float) -> Solver:
        """A Solver whose h and ε are `factor` times these."""
        problem = copy.copy(self._setup.snapshot.problem)
        method = DiffuseDomain(self.method.transformer, self.epsilon * factor)
        settings = self.h * factor, self.order, self.refine, self.engine
        other = object.__new__(Solver)
        other._pattern = self.spec
        Solver.__init__(other, problem, method, *settings)
        return other

    def fits(self, h: float) -> bool:
        """Whether there is memory for cells of this size."""
        try:
            check_size(self.spec.size(h / self.h), self.form.m, load_engine(self.engine))
        except InputError:
            return False
        return True

    def study(self, grids: int = 4, probes: Any = (), quantities: Quantities | None = None) -> Any:
        """A convergence study of what `solve` watches, from two grids coarser than this one."""
        return doors.run_study(self, grids, probes, quantities)

    @stages("setting up the equations")
    def solve(
        self, tolerance: float | None = None, probes: Any = (), quantities: Quantities | None = None
    ) -> Solution:
        """The steady solution. Raises `SolveError` rather than return one that did not converge.

        With a relative `tolerance`, the grid is refined until U, its integrals, the energy, the
        flux or force of each condition, U at the `probes` and each function of a Solution in
        `quantities` are within it. With SharpDDM and no `h`, it is 0.01 by default.
        """
        setup = self._standing()
        if doubt := setup.saddle_doubt(is_steady=True):
            warn(doubt)
        if tolerance is None and self._controls_error:
            tolerance = DEFAULT_TOLERANCE
        if tolerance is not None:
            return self._judged(doors.refine_until(self, tolerance, probes, quantities))
        if len(probes) or quantities:
            raise InputError("probes and quantities are what a tolerance watches; give one")
        return self._solve_once()

    def _solve_once(self) -> Solution:
        """On the solver's own grid, with no estimate of the error."""
        setup = self._standing()
        if setup.rough_data:
            warn(setup.rough_data)
        if setup.snapshot.family.load_steps:
            return self.solution(*loaded(setup), 1.0)
        U, steps = steady_state(setup, setup.bodies)
        if doubt := thin_layer(setup, U, None, setup.spec.finest):
            warn(doubt)
        return self._judged(self.solution(U, steps))

    @property
    def _controls_error(self) -> bool:
        """Whether the grid is refined to a tolerance although the user gives none."""
        return self._asked[0] is None and self._setup.spec.band.traits.cells is Cells.CUTS

    def _standing(self) -> Setup:
        """`_current`, for what has no time."""
        if (setup := self._current()).snapshot.equation.motion:
            raise InputError(
                "a shape that moves has no steady state; step it with TimeStepper, or give the "
                "domain at one time"
            )
        return setup

    def _judged(self, solution: Solution) -> Solution:
        assert solution._setup is not None
        for judge in (unsteady, overstrained):
            if doubt := judge(solution._setup, solution.values):
                warn(doubt)
        return solution

    @stages("setting up the equations")
    def modes(self, count: int, tolerance: float | None = None) -> list[Solution]:
        """The lowest eigenpairs, as Solutions with an `eigenvalue` and a `frequency`.

        The problem is linearised at its steady state, and motions that cost nothing are left out.
        The grid is refined until the frequencies are within the `tolerance`. That is 0.01 by
        default, or none with `h` or if the method is not SharpDDM.
        """
        setup, count = self._standing(), whole("the number of modes", count, 1)
        if count > MOST_MODES:
            raise InputError(f"{count} modes are more than {MOST_MODES}, the limit; ask for fewer")
        is_mixed = setup.snapshot.equation.lower_order
        if is_mixed and tolerance is not None and not self._controls_error:
            raise InputError("with h, the modes of a flow, or with lower_order, take no tolerance")
        if tolerance is None and self._controls_error:
            tolerance = DEFAULT_TOLERANCE
        if tolerance is None:
            return lowest_modes(setup, count)
        return doors.modes_until(self, count, tolerance)

    def loading(self, bodies: ConnectedComponents) -> LoadSteps:
        """What takes the load steps of a family that has them."""
        return load_steps_of(self._setup, bodies)

    def initial_values(self) -> np.ndarray:
        """`initial` at the nodes, or zero. Where it is undefined outside Ω, it is read inside."""
        return self._setup.initial_values()
