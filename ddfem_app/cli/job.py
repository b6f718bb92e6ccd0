"""One run of the command line: solve, measure, and write the files."""

from __future__ import annotations

import argparse
import functools
import json
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from ..errors import DDFEMError, InputError, SolveError, positive, warn, whole
from ..geometry.files.cad.process import NEEDED_NEXT
from ..problems.cases import JOBS
from ..solvers import Solution, Solver
from ..solvers.engines import mpi
from ..solvers.engines.engine import engine_name, load_engine
from ..solvers.results.load_cases import Envelope
from ..solvers.results.report import Context, picture_of, save_page
from ..timesteppers import (
    SCHEMES,
    Adaptive,
    Animation,
    Checkpoints,
    Forces,
    HistoryFiles,
    LoadStepper,
    Observer,
    Probes,
    Progress,
    TimeStepper,
    VTKSeries,
)
from ..timesteppers.control import Schedule
from ..timesteppers.loop import Stepper
from ..timesteppers.state import RunState
from ..transformers.diffuse_domain import METHODS
from ..transformers.profile import Cells
from ..workflows.comparison import compare
from ..workflows.settings import SETTINGS, settings_for, solver_for, stepper_for
from ..writing import replacing
from .arguments import reading_options
from .beyond_statics import CASES, Beyond, apply_orthotropy, hertz
from .faces import Given, apply_flags, boundary_of, check_flags
from .findings import Findings, watched
from .output import RECORD, RUN, OutputFolder
from .report import Row, summary, wetted
from .target import Units, apply_units, find_problem

TOLERANCE = 0.01
"""The default for the cases stress, heat and modes, unless h is given."""

_KEYS = (
    "case", "method", "engine", "dofs", "h", "epsilon", "seconds", "measure", "integral", "probes",
    "energy", "time", "steps", "error_estimate", "files",
)  # fmt: skip

FRAMES = 12
"""About this many frames cover a run, unless its `defaults` say otherwise."""


FILES = ("history.csv", "history.png", "series.pvd", "animation.gif")
"""The files that a run in steps writes as it goes."""


class Job:
    """One run of the command line. `run` fills `result`, which is what `--json` prints."""

    def __init__(self, options: argparse.Namespace, context: Context) -> None:
        self._context = context
        self._started, self._options = time.perf_counter(), options
        NEEDED_NEXT.extend(["ddfem_app.pictures.page", "ddfem_app.pictures.graphs", "meshio"])
        case, self._problem = find_problem(
            options.case, options.set, options.geometry, reading_options(options), options.plastic
        )
        self._job = options.case.lower() if options.case.lower() in JOBS else ""
        check_flags(self._job, self._problem, options)
        self._units, self._conditions = Units(None, None), Given({}, {}, {})
        if self._job:
            shape, has_inertia = (
                self._problem.domain,
                self._job == "modes" or options.until is not None or bool(options.frequencies),
            )
            self._units = apply_units(self._problem, options, has_inertia)
            apply_orthotropy(self._problem, options)
            self._conditions = apply_flags(
                self._job, self._problem, shape, self._units.factor, options
            )
        self._probes_as_given = options.probe
        options.probe = [[self._units.factor * x for x in point] for point in options.probe]
        is_chosen = options.tolerance is not None or options.h or options.until or options.compare
        if self._job and not is_chosen:
            options.tolerance = TOLERANCE
        self._several: dict[str, Solution] = {}  # modes, or load cases
        self._envelope: Envelope | None = None
        self._rows: list[Row] = []
        self._names: list[str] = []
        self._given = {name: getattr(options, name) for name in SETTINGS}
        for name in ("h", "epsilon"):
            self._given[name] = self._given[name] and self._units.factor * self._given[name]
        self._methods = options.method.split(",") if options.compare and options.method else None
        if self._methods:
            self._given["method"] = self._methods[0]
        self._out = Path(options.out or Path("out", case))
        if options.resume and (earlier := Checkpoints(self._out / "checkpoints").written_with()):
            method, order, scheme = earlier
            self._given["scheme"] = options.scheme or (scheme if scheme in SCHEMES else None)
            self._given["method"] = options.method or METHODS.get(method)
            self._given["order"] = options.order or order
        self._settings = settings_for(self._problem, **self._given)
        engine = engine_name(self._settings["engine"])
        if mpi.launched() and engine != "dune":
            raise InputError(
                "only the dune engine runs under MPI; add --engine dune, or drop mpirun or srun"
            )
        ranks = load_engine(engine).start()
        self._output = OutputFolder(self._out, ranks, options.resume, options.replace)
        names = {"case": case, "method": self._settings["method"].name, "engine": engine}
        self.result: dict[str, Any] = dict.fromkeys(_KEYS) | names
        self._files: list[Path] = []
        self._beyond = Beyond(options, self._output.draft)
        self._tables: list[str] = []

    def summary(self) -> str:
        """The result for people."""
        names = self._names or self._problem.component_names()
        moved = [f"the earlier results were moved to {self._output.earlier}"]
        notes = [*self._tables, *moved * bool(self._output.earlier)]
        return summary(
            self.result, names, self._probes_as_given, notes, self._problem._units(), self._rows
        )

    def run(self) -> None:
        """Do what the options ask for."""
        try:
            self._run()
        except DDFEMError as error:
            if self._units.factor != 1:  # it may name a point, or advise an h
                error.args = (f"{error} ({self._units})",)
            raise

    def _run(self) -> None:
        if self._options.preview:
            self._problem.plot(picture := self._out / "conditions.png")
            self.result["files"] = [str(picture)]
            return
        if self._job == "modes" and (self._options.compare or self._settings["until"] is not None):
            raise InputError("the case modes takes neither --compare nor --until")
        if self._conditions.cases and (
            self._options.compare or self._settings["until"] is not None
        ):
            raise InputError("--load-case takes neither --compare nor --until")
        is_plain = not self._options.compare and self._settings["until"] is None
        if (self._options.buckling is not None and not is_plain) or (
            self._options.frequencies and (not is_plain or self._conditions.cases)
        ):
            raise InputError(
                "--buckling and --frequencies take no --compare or --until, "
                "and the second no --load-case"
            )
        with self._output.whole():
            if self._options.compare:
                self._conclude(self._compare())
            else:
                self._solve()
        if self._output.earlier:
            self.result["earlier"] = str(self._output.earlier)

    def _conclude(self, solution: Solution) -> None:
        self._measure(solution)
        self._write(solution)

    def _refuse_checkpoints(self, reason: str) -> None:
        if self._options.checkpoint_every is not None or self._options.resume:
            raise InputError(reason)

    def _solve(self) -> None:
        options, settings = self._options, self._settings
        solver = solver_for(self._problem, settings)
        self.result["method"] = solver.method.name
        for point in options.probe:
            solver.spec.watched(point)
        if self._job == "modes":
            self._refuse_checkpoints("checkpoints are for a run in time, which modes is not")
            self._conclude(self._find_modes(solver))
            return
        if self._conditions.cases:
            self._refuse_checkpoints("checkpoints are for a run in time, which load cases are not")
            self._conclude(self._solve_cases(solver))
            return
        at_once = options.tolerance is not None and settings["until"] is None  # a solid's load too
        if at_once or (steps := stepper_for(solver, settings)) is None:
            self._refuse_checkpoints("checkpoints are for a run in time; give --until")
            is_controlled = options.tolerance is not None or solver._controls_error
            self._conclude(self._refine(solver) if is_controlled else solver.solve())
            return
        stepper, until = steps
        if options.tolerance is not None and not isinstance(stepper, TimeStepper):
            raise InputError("load steps take no --tolerance; leave out --until")
        conclude = functools.partial(self._conclude_steps, stepper)
        _run_in_steps(stepper, until, settings["dt"], options, self._output, conclude)

    def _conclude_steps(self, stepper: Stepper) -> None:
        self._files = [self._output.draft / name for name in FILES]
        self.result["steps"] = stepper.steps
        if isinstance(stepper, TimeStepper):
            self.result["time"], self._settings["scheme"] = stepper.t, stepper.scheme_name
        self.result["error_estimate"] = (last := stepper.solution).error_estimate
        self._tables = [f"estimated error in {n}: {e}" for n, e in last.estimates.items()]
        self._conclude(last)

    def _find_modes(self, solver: Solver) -> Solution:
        options, count = self._options, self._problem.count  # type: ignore[attr-defined]
        near = options.near and (math.tau * hertz("near", options.near, self._problem)) ** 2
        modes = solver.modes(count, options.tolerance, near, options.prestress)
        return self._first_of({f"mode {k}": mode for k, mode in enumerate(modes, 1)})

    def _solve_cases(self, solver: Solver) -> Solution:
        options, (shared, own, _) = self._options, self._conditions
        boundaries = {name: boundary_of(shared | conditions) for name, conditions in own.items()}
        watching = (options.probe, watched(self._job)) if options.tolerance else ()
        cases = solver.solve_cases(boundaries, options.tolerance, *watching)
        self._envelope = cases._of_solid
        return self._first_of(cases)

    def _first_of(self, solutions: dict[str, Solution]) -> Solution:
        errors = (solution.error_estimate for solution in solutions.values())
        self._several, self.result["error_estimate"] = (
            solutions,
            max(filter(None, errors), default=None),
        )
        return next(iter(solutions.values()))

    def _refine(self, solver: Solver) -> Solution:
        quantities = watched(self._job)
        solution = solver.solve(self._options.tolerance, self._options.probe, quantities)
        solution.study.plot(picture := self._output.draft / "convergence.png")
        self._files, self._tables = [picture], ["", str(solution.study)]
        self.result["error_estimate"] = solution.error_estimate
        return solution

    def _compare(self) -> Solution:
        if self._options.tolerance is not None:
            raise InputError("--compare and --tolerance are two checks; run one at a time")
        self._refuse_checkpoints("--compare takes no checkpoints; run each method on its own")
        runs = compare(self._problem, self._methods, **self._given)
        first = next(iter(runs.values()))
        if first.solution is None:
            raise SolveError(f"{first.method} failed: {first.failure}")
        runs.plot(picture := self._output.draft / "comparison.png")
        self._files, self._tables = [picture], ["", str(runs)]
        self.result |= {"method": first.method, "comparison": [r.record() for r in runs.values()]}
        if first.history is not None:
            self.result["steps"] = len(first.history["t"]) - 1
            self.result["time"] = self._settings["until"] and first.solution.time
        return first.solution

    def _find(self, solution: Solution) -> None:
        findings, (shared, cases, thermal) = (
            Findings(solution, self._conditions, self._units),
            self._conditions,
        )
        if thermal:
            findings.entries["heat"] = findings.of_conditions(solution.problem._heat, thermal)  # type: ignore[attr-defined]
        if self._job == "modes":
            findings.add_modes(list(self._several.values()))
        elif self._envelope:
            each = {
                n: findings.of_conditions(case, shared | cases[n], n)
                for n, case in self._several.items()
            }
            findings.entries["cases"] = each
        else:
            findings.entries |= findings.of_conditions(
                solution, shared | next(iter(cases.values()), {})
            )
        if self._job == "stress":
            findings.add_hot_spots(self._envelope or solution, self._problem.hot_spots)  # type: ignore[attr-defined]
            findings.add_contact_and_yield(solution)
            self._go_beyond(solution)
        findings.rows += self._beyond.rows
        findings.entries |= self._beyond.entries
        findings.add_error(self.result["error_estimate"])
        self.result, self._rows = self.result | findings.entries, findings.rows

    def _go_beyond(self, solution: Solution) -> None:
        solver_of = lambda problem: solver_for(problem, self._settings)
        if self._settings["until"] is None and not self._options.compare:
            self._beyond.add_buckling(self._several or {"": solution}, solver_of)
        if self._options.sensitivity:
            if self._several:
                raise InputError("--sensitivity is of one load case; run each alone")
            self._beyond.add_sensitivity(solution)
        if self._options.frequencies:
            self._beyond.add_response(solver_of(self._problem))

    def _measure(self, solution: Solution) -> None:
        spec, self._names = solution._embedding.spec, solution._names
        if self._job:
            self._find(solution)
        if keys := wetted(self._problem):
            self.result["forces"] = {str(key): solution.force(key).tolist() for key in keys}  # type: ignore[attr-defined]
        self.result |= {
            "dofs": solution.dofs,
            "h": spec.h,
            "epsilon": None if spec.band.traits.cells is Cells.MESH else spec.epsilon,
            "measure": solution.measure,
            "integral": solution._totals()[0].tolist(),
            "probes": [
                None if np.isnan(U).any() else U.tolist()
                for point in self._options.probe
                for U in solution._where_present(point)
            ],
            "energy": solution.energy,
            "seconds": round(time.perf_counter() - self._started, 3),
        }

    def _write(self, solution: Solution) -> None:
        options, spec = self._options, solution._embedding.spec
        picture, kept = self._output.draft / "solution.png", self._output.draft / RECORD
        solutions, draft = self._several or {"": solution}, self._output.draft
        picture_of(solutions, self._envelope, picture)
        if self._job:
            heat, count = (
                getattr(solution.problem, "_heat", None),
                getattr(self._problem, "hot_spots", 5),
            )
            context = self._context._replace(
                picture=picture, before=heat, hot_spots=count, sections=self._beyond.sections
            )
            self._files.insert(
                0, save_page(draft / "solution.html", solutions, self._envelope, context)
            )
        if self._envelope:  # a case's name may be no file's
            grids = [
                case.save(draft / f"solution-{k}.vtu")
                for k, case in enumerate(solutions.values(), 1)
            ]
        else:
            grids = [solution._finest.save(draft / "solution.vtu")]
        files = (*grids, picture, *self._files, *self._beyond.files, kept)
        self.result["files"] = [str(self._output.final(file)) for file in files]
        record = {
            "version": __version__,
            RUN: self._output.run,
            "target": options.case,
            **{name: getattr(options, name) for name in ("geometry", "set", "tolerance")},
            "probe": self._probes_as_given,
            **reading_options(options),
            **{
                name: [text for flag, text in options.conditions if flag == name]
                for name, _ in options.conditions
            },
            **{
                name: given
                for name in ("part", "resistance", *CASES)
                if (given := getattr(options, name))
            },
            "command": self._context.command,
            "order": spec.order,
            "refine": spec.refine,
            **{name: self._settings[name] for name in ("until", "dt", "scheme", "regrid")},
            "ranks": solution._space.ranks.size,
            **self.result,
        }
        with self._output.ranks.together():
            if mpi.is_first():
                with replacing(kept) as draft:
                    draft.write_text(json.dumps(record, indent=2, default=_as_json) + "\n")


def _as_json(value: object) -> object:
    return value.tolist() if hasattr(value, "tolist") else vars(value)


class _Recall(Observer):
    """Fetches a resumed run's frames, once its checkpoint has been accepted."""

    def __init__(self, output: OutputFolder) -> None:
        super().__init__()
        self._output = output

    def start(self, stepper: RunState, until: float) -> None:
        if stepper.rows:
            self._output.recall_frames()


class _Conclusion(Observer):
    """Writes the last files within the run, so that a failure there leaves a checkpoint too."""

    def __init__(self, conclude: Callable[[], None]) -> None:
        super().__init__()
        self._conclude = conclude

    def finish(self, stepper: RunState) -> None:
        self._conclude()

    def abandon(self, stepper: RunState) -> None:
        return None


def _run_in_steps(
    stepper: Stepper,
    until: float,
    dt: Any,
    options: argparse.Namespace,
    output: OutputFolder,
    conclude: Callable[[], None],
) -> None:
    """Write the `FILES` into the output's draft, and then call `conclude`."""
    # Frames count steps, so that they never shorten one. The problem's own end keeps them in
    # place when a run is resumed with a later one.
    every, defaults = 1 if isinstance(stepper, LoadStepper) else 10, stepper.solver.problem.defaults
    if dt is not None and not isinstance(dt, Adaptive):
        end = defaults.get("until", until)
        frames = whole("frames", defaults.get("frames", FRAMES), 1)
        every = max(round(Schedule(dt).count(positive("until", end)) / frames), 1)
    history, _, series, animation = (output.draft / name for name in FILES)
    checkpoints = Checkpoints(output.checkpoints, options.checkpoint_every, options.resume)
    checkpoints.refuses_other_runs, stepper.memory[RUN] = not output.replaces, output.run
    observers = [  # they start and finish from the last to the first
        _Conclusion(conclude),
        HistoryFiles(history),
        VTKSeries(series, every),
        Animation(animation, every),
        *([Probes(options.probe)] if options.probe else []),
        *([Forces(*keys)] if (keys := wetted(stepper.solver.problem)) else []),
        Progress(),
        _Recall(output),
        checkpoints,
    ]
    if isinstance(stepper, TimeStepper) and options.tolerance is not None:
        stepper.run(until, observers, options.tolerance, options.probe)
    else:
        stepper.run(until, observers)
    if stepper.halvings > 1:
        warn(f"{stepper.halvings} steps failed and were halved")
