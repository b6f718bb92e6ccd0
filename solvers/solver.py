"""`Solver`: from a Problem and a method to a grid, a form and a Solution."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeVar, cast

import numpy as np

from ..errors import InputError, SolveError, counted, finite, positive, recording, warn, whole
from ..geometry.cutting import Uncuttable
from ..problems import Problem
from ..problems.snapshot import ProblemSnapshot
from ..progress import stages
from ..transformers import NSDDM, CompactDDM
from ..transformers.diffuse_domain import METHODS, DiffuseDomain
from ..transformers.profile import Cells
from ..units import FREQUENCY, LENGTH, is_quantity
from .adaptivity.at_collapse import AtCollapse
from .adaptivity.at_shocks import AtShocks
from .adaptivity.graded import Graded
from .adaptivity.load_cases import InStep, problems_of, share
from .adaptivity.on_simplices import OnSimplices
from .adaptivity.spectrum import Spectrum
from .adaptivity.study import Study, Uniform
from .adaptivity.watched import Points, Watched
from .cells import cells_name, falling_back, on_boxes, takes_boxes
from .conditionals import divide_at_conditionals
from .engines.engine import engine_name, load_engine
from .engines.fitted.meshed import FittedMeshSpec
from .equilibrium import judged, solve_once
from .forms.checks import check_band, check_bending, check_conditions, check_materials
from .grid import MeshSpec
from .grid.boxes import BoxMeshSpec
from .grid.cuts import CutMeshSpec
from .grid.memory import check_size
from .grid.periodic import check_walls
from .grid.planning import make_spec
from .harmonic import frequencies_of, response_of
from .modes import Found, Sought, TooFew, check_sought, on_own_grid
from .results.harmonic_solution import Response
from .results.load_cases import LoadCases
from .results.solution import GridView, Quantities, Solution
from .setup import USUAL_ORDERS, Common, Options, Setup, share_for_bends

T = TypeVar("T")

ORDERS = range(1, 7)
MOST_REFINEMENTS = 24
DEFAULT_TOLERANCE = 0.01
_ON_A_LINE = 4.0  # widths of its strip: the default h for waves, whose steps shrink with the cells
_SPECS: dict[Cells, type[MeshSpec]] = {
    Cells.LATTICE: MeshSpec,
    Cells.CUTS: CutMeshSpec,
    Cells.MESH: FittedMeshSpec,
}

_SETTINGS = ("problem", "method", "h", "epsilon", "order", "refine", "engine")


class Solver:
    """Solves `problem` with a diffuse domain `method`: a DiffuseDomain, a name or a transformer.

    `h` is the edge of the background cells (default: from the shape's size), `refine` the number
    of times that they are halved near the boundary, and `engine` "embedded" or "dune". `order` is
    the degree, 1 to 3, or up to 6 with SharpDDM on the embedded engine (default: 2 for SharpDDM
    or a flow, 3 for rubber, else 1). `cells` is "boxes" or "simplices" (default: the sooner).
    These are fixed, but a change to the problem takes effect.
    """

    def __init__(
        self,
        problem: Problem,
        method: DiffuseDomain | str | Callable[..., type] | None = None,
        h: float | None = None,
        order: int | None = None,
        refine: int = 0,
        engine: str = "embedded",
        cells: str | None = None,
    ) -> None:
        if not isinstance(problem, Problem):
            is_class = isinstance(problem, type) and issubclass(problem, Problem)
            remedy = (
                f"write {problem.__name__}()" if is_class else "use Problem.from_model for a model"
            )
            raise InputError(f"Solver takes an instance of a Problem, not {problem!r}; {remedy}")
        self.problem, self.engine = problem, engine_name(engine)
        method = method if isinstance(method, DiffuseDomain) else DiffuseDomain(method)
        order = None if order is None else whole("order", order, 1)
        if order and order not in ORDERS:
            raise InputError(f"order must be from 1 to {ORDERS[-1]}, not {order}")
        if (refine := whole("refine", refine, 0)) > MOST_REFINEMENTS:
            raise InputError(f"refine = {refine} would not fit in memory; try 2 or 3")
        h = problem._system().number("h", h, LENGTH) if is_quantity(h) else h
        h = None if h is None else positive("h", h)
        self._options = Options(method, h, order, refine, self.engine, cells_name(cells))
        if order and order not in USUAL_ORDERS and self.engine != "embedded":
            raise InputError(f"Dune has no order {order}; use the embedded engine, or order = 3")
        self.ranks = load_engine(self.engine).start()
        """The processes of an MPI run; `ranks.rank` is this one's number."""
        self._build(None)

    def __setattr__(self, name: str, value: object) -> None:
        if name in _SETTINGS and hasattr(self, "_setup"):
            raise InputError(f"a Solver keeps its {name}; make a new Solver with the other one")
        super().__setattr__(name, value)

    @property
    def method(self) -> DiffuseDomain:
        """The method in use. A change to its `epsilon` takes effect."""
        return self._method

    @property
    def spec(self) -> MeshSpec:
        """The description of the solver's own grid."""
        return self._setup.spec

    @property
    def h(self) -> float:
        """The edge of the background cells."""
        return self.spec.h

    @property
    def epsilon(self) -> float:
        """The width of a diffuse boundary."""
        return self.spec.epsilon

    @property
    def order(self) -> int:
        """The degree of the elements."""
        return self.spec.order

    @property
    def refine(self) -> int:
        """How often the cells are halved near the boundary."""
        return self.spec.refine

    @property
    def grid(self) -> GridView:
        """The refined and filtered grid."""
        return GridView(self._setup.assembler.embedding)

    @stages("setting up the equations")
    def solve(
        self,
        tolerance: float | None = None,
        probes: Points = (),
        quantities: Quantities | None = None,
    ) -> Solution:
        """The steady solution. Raises `SolveError` rather than return one that did not converge.

        With a relative `tolerance`, the grid is refined until U, its integrals, the energy, the
        flux or force of each condition, U at the `probes` and each function of a Solution in
        `quantities` are within it. With SharpDDM and no `h`, it is 0.01 by default.
        """
        setup = self._standing()
        with recording() as doubts:
            solution = self._solved(setup, self._tolerance(tolerance), probes, quantities)
        solution._warnings = [*self._warnings, *doubts]
        return solution

    def _solved(
        self, setup: Setup, tolerance: float | None, probes: Points, quantities: Quantities | None
    ) -> Solution:
        if doubt := setup.saddle_doubt(is_steady=True):
            warn(doubt)
        if tolerance is None:
            if len(probes) or quantities:
                raise InputError("probes and quantities are what a tolerance watches; give one")
            return solve_once(setup)
        watched = lambda: Watched(setup.spec, probes, quantities)
        if setup.form.shocks.is_hyperbolic:
            row = AtShocks if isinstance(setup.spec, CutMeshSpec) else Uniform
            return row(setup, self._scaled, watched(), tolerance).run().solution
        if isinstance(setup.spec, CutMeshSpec):
            run = lambda kind: kind(setup, self._options, watched(), tolerance).run()
            try:
                return judged(self._on_cut_cells(setup, tolerance, run))
            except SolveError as error:
                if error.limit_load is None or isinstance(setup.spec, BoxMeshSpec):
                    raise
                last = error.solution
            raise AtCollapse(setup, self._options, tolerance, last).failure()
        strategy = Graded if setup.spec.has_band else Uniform
        return judged(strategy(setup, self._scaled, watched(), tolerance).run().solution)

    def _on_cut_cells(self, setup: Setup, tolerance: float, run: Callable[[type], T]) -> T:
        """What `run` gives for the class of strategy that suits."""
        if takes_boxes(setup, self._options, tolerance):
            from .adaptivity.on_boxes import OnBoxes  # it loads Numba

            with falling_back(self._options):
                return run(OnBoxes)
        return run(OnSimplices)

    @stages("setting up the equations")
    def solve_cases(
        self,
        cases: Mapping[str, Mapping],
        tolerance: float | None = None,
        probes: Points = (),
        quantities: Quantities | None = None,
    ) -> LoadCases:
        """Like `solve` for each `boundary` in `cases`, by name, on one grid that suits them all.

        A case that has only loads keeps the problem's supports. Cases with the same supports share
        a factorisation.
        """
        base, tolerance = self._standing(), self._tolerance(tolerance)
        if tolerance is not None and not isinstance(base.spec, CutMeshSpec):
            raise InputError(f"load cases of {self.method.name} take no tolerance; use SharpDDM")
        if tolerance is not None and base.form.shocks.is_hyperbolic:
            raise InputError(
                "load cases that may have shocks take no tolerance; solve each, or give h"
            )
        if tolerance is None and (len(probes) or quantities):
            raise InputError("probes and quantities are what a tolerance watches; give one")
        with recording() as doubts:
            problems = problems_of(self.problem, cases)
            setups = {
                name: _set_up(problem, self._options, base) for name, problem in problems.items()
            }

            def run(kind: type | None) -> dict[str, Solution]:
                common = share(setups.values())
                if kind is None:
                    return {name: solve_once(setup) for name, setup in setups.items()}
                watched = lambda: Watched(base.spec, probes, quantities)
                each = {n: kind(s, self._options, watched(), tolerance) for n, s in setups.items()}
                return {name: judged(found) for name, found in InStep(each, common).run().items()}

            solutions = run(None) if tolerance is None else self._on_cut_cells(base, tolerance, run)
        for solution in solutions.values():
            solution._warnings = [*self._warnings, *doubts]
            cast(Common, cast(Setup, solution._setup).common).clear()
        return LoadCases(solutions)

    @stages("setting up the equations")
    def modes(
        self, count: int, tolerance: float | None = None, near: Any = None, prestress: bool = False
    ) -> list[Solution]:
        """The lowest eigenpairs, as Solutions with an `eigenvalue` and a `frequency`.

        The problem is linearised at its steady state, and motions that cost nothing are left out.
        The grid is refined until the frequencies are within the `tolerance`. That is 0.01 by
        default, or none with `h` or if the method is not SharpDDM. With `near`, an eigenvalue or a
        frequency such as "2 kHz", they are the nearest to that. With `prestress`, a solid has the
        stiffness that its loads add.
        """
        count = whole("the number of modes", count, 1)
        sought = Sought(count, "prestress" if prestress else "modes")
        if near is None:
            return self._found(sought, tolerance).solutions(count)
        if is_quantity(near):
            near = (math.tau * self.problem._system().number("near", near, FREQUENCY)) ** 2
        sought = replace(sought, reach=finite("near", near))
        while True:  # until no mode that is left out can be nearer
            sought, found = self._enough(sought, tolerance)
            modes = found.solutions(sought.count)
            gaps = np.abs(found.pairs.values[: sought.count] - near)
            nearest = np.sort(gaps.argsort(kind="stable")[:count])
            if gaps[-1] >= gaps[nearest].max():  # the last is above `near`
                return [modes[k] for k in nearest]
            sought = replace(sought, count=sought.count + (count + 1) // 2)

    @stages("setting up the equations")
    def buckling(self, count: int = 1, tolerance: float | None = None) -> list[Solution]:
        """A solid's lowest buckling modes, as Solutions with a `factor` on all its loads.

        The `tolerance` is that of the factors, as for `modes`. There are fewer modes, with a
        warning, if the others would take strains that are no longer small.
        """
        count = whole("the number of modes", count, 1)
        found = self._found(Sought(count, "buckling"), tolerance)
        if len(modes := found.solutions(count)) < count:
            warn(
                f"{counted(len(modes), 'mode buckles', 'modes buckle')} while the strains are "
                f"small, which is up to {found.eigen.limit:.2g} times the loads"
            )
        return modes

    @stages("setting up the equations")
    def harmonic(self, frequencies: Any, tolerance: float | None = None) -> Response:
        """A solid's steady vibration if all its loads go as cos(2π f t): a Solution for each f.

        The `tolerance` holds the natural frequencies up to the highest f, and the static response.
        """
        given = frequencies_of(frequencies, self.problem._system())
        sought = Sought(2, "harmonic", (math.tau * given.max()) ** 2)
        return response_of(self._enough(sought, tolerance)[1], given)

    def _enough(self, sought: Sought, tolerance: float | None) -> tuple[Sought, Found]:
        """What must be sought to pass the reach, and those pairs."""
        while True:
            try:
                return sought, self._found(sought, tolerance)
            except TooFew as more:
                sought = more.args[0]

    def _found(self, sought: Sought, tolerance: float | None) -> Found:
        setup = self._standing()
        check_sought(setup, sought)
        if setup.snapshot.family.is_flow and tolerance is not None and not self._controls_error:
            raise InputError("with h, the modes of a flow, or with lower_order, take no tolerance")
        if (tolerance := self._tolerance(tolerance)) is None:
            return on_own_grid(setup, sought)
        if not isinstance(setup.spec, CutMeshSpec):
            raise InputError(f"the modes of {self.method.name} take no tolerance; use SharpDDM")
        if takes_boxes(setup, self._options, tolerance):
            from .adaptivity.spectrum_on_boxes import SpectrumOnBoxes  # it loads Numba

            with falling_back(self._options):
                return SpectrumOnBoxes(setup, self._options, sought, tolerance).run()
        return Spectrum(setup, self._options, sought, tolerance).run()

    def study(
        self, grids: int = 4, probes: Points = (), quantities: Quantities | None = None
    ) -> Study:
        """A convergence study of what `solve` watches, from two grids coarser than this one."""
        setup = self._standing()
        watched = Watched(setup.spec, probes, quantities)
        return Uniform(setup, self._scaled, watched, grids=whole("grids", grids, 3)).run()

    @property
    def _controls_error(self) -> bool:
        """Whether the grid is refined to a tolerance although the user gives none."""
        return self._options.h is None and isinstance(self.spec, CutMeshSpec)

    def _tolerance(self, given: float | None) -> float | None:
        """The tolerance to refine to, or None to solve on the solver's own grid."""
        if given is None:
            return DEFAULT_TOLERANCE if self._controls_error else None
        if not 1e-7 <= positive("tolerance", given) < 1:
            raise InputError(
                f"tolerance is relative, from 1e-7 to below 1, not {given:g}; 0.01 is 1 %"
            )
        return given

    def _build(self, earlier: Setup | None) -> None:
        with recording() as self._warnings:
            self._setup = _set_up(self.problem, self._options, earlier)
        asked, taken = self._options.method, self._setup.method
        self._method = asked if taken.transformer is asked.transformer else copy.copy(taken)

    def _current(self) -> Setup:
        """The setup of the problem as it is now. It is the same object until that changes."""
        setup = self._setup
        is_outdated = setup.snapshot.is_outdated(self.problem)
        if self._method.epsilon != setup.method.epsilon:
            self._options, is_outdated = replace(self._options, method=self._method), True
        if any(self.ranks.gather(is_outdated)):
            self._build(setup)
        return self._setup

    def _standing(self) -> Setup:
        """`_current` for a solve that has no time, which a moving shape cannot take."""
        if (setup := self._current()).snapshot.equation.motion:
            raise InputError(
                "a shape that moves has no steady state; step it with TimeStepper, or give the "
                "domain at one time"
            )
        return setup

    def _scaled_options(self, factor: float) -> Options:
        method = DiffuseDomain(self.method.transformer, self.epsilon * factor)
        return Options(
            method, self.h * factor, self.order, self.refine, self.engine, self._options.cells
        )

    def _scaled(self, factor: float) -> Setup:
        """The problem set up anew with `factor` times this h and ε, and graded in the same way."""
        problem = copy.copy(self._setup.snapshot.problem)
        return _set_up(problem, self._scaled_options(factor), graded_like=self.spec)

    def _with_cells(self, factor: float) -> Solver:
        """A Solver of the same problem, with `factor` times this h and ε."""
        other, options = copy.copy(self), self._scaled_options(factor)
        other._options, other._method = options, options.method
        other._setup = _set_up(self.problem, options, graded_like=self.spec)
        return other

    def _resume_with(self, method: str, order: int, follows_conditionals: bool = True) -> None:
        """Take a checkpoint's method and order where the user has named none, and its materials."""
        asked, named_order = self._options.method, self._options.order
        is_other = asked.named is None and method in METHODS and method != self.method.name
        self._options = replace(
            self._options,
            method=DiffuseDomain(method, asked.epsilon) if is_other else asked,
            order=named_order or (order if order in ORDERS else None),
            follows_conditionals=follows_conditionals,
        )
        has_other_materials = not follows_conditionals and self._setup.snapshot.summary.choices
        if is_other or self._options.order not in (None, self.order) or has_other_materials:
            self._build(None)


@stages("reading the shape")
def _set_up(
    problem: Problem,
    options: Options,
    earlier: Setup | None = None,
    graded_like: MeshSpec | None = None,
) -> Setup:
    """Read the problem, choose its method and grid, and check them. An `earlier` grid may stay."""
    asked, settings = copy.copy(options.method), (options.h, options.order, options.refine)
    solve = lambda other: Solver(other, asked, *settings, options.engine, options.cells).solve()
    snapshot = ProblemSnapshot(problem, solve, earlier.snapshot if earlier else None)
    is_diffuse = asked.named is None and (snapshot.summary.shape.epsilon or asked.epsilon)
    method = _diffuse(snapshot, asked.epsilon) if is_diffuse else asked
    follows = options.follows_conditionals and not snapshot.equation.places.surfaces
    if method.band.traits.cells is Cells.CUTS and follows:
        divide_at_conditionals(snapshot, with_sources=options.h is None)
    is_same = earlier and earlier.snapshot.summary is snapshot.summary
    if earlier and is_same and earlier.method.epsilon == asked.epsilon:
        method, spec = earlier.method, earlier.spec
    else:
        spec = _spec(snapshot, method, options)
    if isinstance(spec, CutMeshSpec) and isinstance(graded_like, CutMeshSpec):
        spec = replace(spec, spots=graded_like.spots)
    setup = Setup(snapshot, method, spec, options.engine, earlier)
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
    return setup


def _diffuse(snapshot: ProblemSnapshot, epsilon: float | None) -> DiffuseDomain:
    """The method with a band that suits the problem."""
    needs_nitsche = snapshot.family.is_flow or snapshot.summary.pose
    return DiffuseDomain(NSDDM if needs_nitsche else CompactDDM, epsilon)


def _spec(snapshot: ProblemSnapshot, method: DiffuseDomain, options: Options) -> MeshSpec:
    """The solver's own grid."""
    traits, summary, is_flow = method.band.traits, snapshot.summary, snapshot.family.is_flow
    order = options.order or (2 if is_flow else traits.order)
    if not options.order and traits.cells is Cells.CUTS and snapshot.family.advice(order):
        order = 3  # rubber would lock at order 2
    if is_flow and order == 1:
        raise InputError(
            "order = 1 leaves no lower degree for the pressure or lower_order; use 2 or 3"
        )
    if order not in USUAL_ORDERS and traits.cells is not Cells.CUTS:
        raise InputError(f"{method.name} has no order {order}; use SharpDDM, or order = 3")
    if summary.periodic and traits.cells is Cells.MESH:
        raise InputError(f"{method.name} has no periodic mesh; use SharpDDM")
    check = lambda size: check_size(size, snapshot.model.components, load_engine(options.engine))
    equation, h = snapshot.equation, options.h
    is_inviscid = "F_c" in equation.terms and "F_v" not in equation.terms
    if h is None and equation.strip_width and (is_inviscid or equation.positive):
        h = _ON_A_LINE * equation.strip_width
    settings = h, order, options.refine, snapshot.problem.stretch
    try:
        spec = make_spec(_SPECS[traits.cells], summary, method, check, *settings)
    except Uncuttable as reason:
        raise InputError(
            f"{method.name} cannot cut this shape, since {reason}; simplify it, or name "
            f"{_diffuse(snapshot, None).name} as the method"
        ) from None
    if options.cells == "boxes":
        return on_boxes(snapshot, spec, options)
    if not isinstance(spec, CutMeshSpec):
        return spec
    if options.leaves_grid_open and not summary.pose:
        spec = spec.graded_at_notches().graded_at_bends(share_for_bends(snapshot))
    return replace(spec, has_layers=is_flow)
