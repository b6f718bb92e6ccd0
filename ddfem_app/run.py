"""`python -m ddfem_app.run`: solve a ready-made case, or a Problem in a script."""

from __future__ import annotations

import argparse
import contextlib
import json
import sys
import time
import traceback
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from . import __version__
from .cli.arguments import parse
from .cli.report import listing, summary
from .cli.streams import close_output, only_json
from .cli.target import find_problem, raised_by_user
from .cli.timed import run_in_time, wants_time
from .diffuse_domain import DiffuseDomain
from .errors import DDFEMError, DDFEMWarning, InputError, unknown
from .files import replacing
from .solvers import Solver, mpi
from .solvers.engine import load_engine
from .solvers.solution import ON_BOUNDARY
from .timesteppers.interrupts import Interrupted

SETTINGS = {
    "method": "CompactDDM",
    "engine": "embedded",
    "h": None,
    "order": 1,
    "refine": 0,
    "epsilon": None,
    "until": None,
    "dt": None,
    "scheme": None,
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line. The status is 0, 1 for a failed solve, 2 for bad input, or 130."""
    try:
        if mpi.launched():
            load_engine("dune").start()
        options = parse(sys.argv[1:] if arguments is None else arguments)
        if options.list:
            print(listing(options.case))
            return 0
        with only_json() if options.json else contextlib.nullcontext(), warnings.catch_warnings():
            warnings.simplefilter("default", DDFEMWarning)
            warnings.showwarning = _show_warning
            result, names = _run(options)
        if mpi.is_first():
            print(json.dumps(result) if options.json else summary(result, names, options.probe))
        return 0
    except Interrupted:  # the stepper has said where
        return 130
    except KeyboardInterrupt:
        report, status = "interrupted", 130
    except DDFEMError as error:
        report, status = _line("error", error), 2 if isinstance(error, InputError) else 1
    except MemoryError:
        report, status = "error: out of memory; use a larger h or less refinement", 1
    except Exception as error:
        if (frames := raised_by_user(error)) is None:
            raise
        report, status = "".join(traceback.format_exception(type(error), error, frames)).rstrip(), 2
    mpi.fail(lambda: print(report, file=sys.stderr), status)
    return status


def _line(kind: str, message: object) -> str:
    return f"{kind}: {' '.join(str(message).splitlines())}"


def _show_warning(message: object, *args: Any, **options: Any) -> None:
    if mpi.is_first():
        print(_line("warning", message), file=sys.stderr)


def _run(options: argparse.Namespace) -> tuple[dict[str, Any], list[str]]:
    started = time.perf_counter()
    case, problem = find_problem(options.case, options.set, options.geometry)
    for name in set(problem.defaults) - set(SETTINGS):
        raise unknown("setting in defaults", name, SETTINGS)
    given = {name: value for name in SETTINGS if (value := getattr(options, name)) is not None}
    settings: dict[str, Any] = {**SETTINGS, **problem.defaults, **given}
    method = DiffuseDomain(settings["method"], settings["epsilon"])
    if mpi.launched() and str(settings["engine"]).lower() != "dune":
        raise InputError("only the dune engine runs under MPI; add --engine dune, or drop mpirun")
    out = Path(options.out or Path("out", case))
    result = dict.fromkeys(_KEYS) | {
        "case": case,
        "method": method.name,
        "engine": settings["engine"],
    }
    if options.preview:
        problem.plot(picture := out / "conditions.png")
        return result | {"files": [str(picture)]}, []
    solver = Solver(
        problem, method, settings["h"], settings["order"], settings["refine"], settings["engine"]
    )
    for point in options.probe:
        solver.plan.region.points_inside(point, ON_BOUNDARY * solver.plan.finest)
    _check_writable(out)
    if timed := wants_time(settings, options):
        solution, steps, series = run_in_time(solver, settings, options, out)
    else:
        solution, steps, series = solver.solve(), None, []
    result |= {
        "engine": solver.engine,
        "dofs": solution.dofs,
        "h": solver.h,
        "epsilon": solver.epsilon,
        "measure": solution.measure,
        "integral": np.asarray(solution.integrate(lambda x, U, DU: U)).tolist(),
        "probes": [solution(point).tolist() for point in options.probe],
        "energy": solution.energy,
        "time": solution.time,
        "steps": steps,
        "seconds": round(time.perf_counter() - started, 3),
    }
    picture, kept = out / "solution.png", out / "settings.json"
    solution.plot(picture)
    result["files"] = [
        str(file) for file in (solution.save(out / "solution.vtu"), picture, *series, kept)
    ]
    record = {
        "version": __version__,
        "target": options.case,
        "geometry": options.geometry,
        "set": options.set,
        "order": solver.order,
        "refine": solver.refine,
        **{name: settings[name] for name in ("until", "dt", "scheme") if timed},
        "ranks": solver.ranks.size,
        "probe": options.probe,
        **result,
    }
    if mpi.is_first():
        with replacing(kept) as draft:
            draft.write_text(json.dumps(record, indent=2, default=vars) + "\n")
    return result, solution.names


_KEYS = (
    "case", "method", "engine", "dofs", "h", "epsilon", "seconds", "measure", "integral", "probes",
    "energy", "time", "steps", "files",
)  # fmt: skip


def _check_writable(folder: Path) -> None:
    """Find out before the solve, not after it."""
    with replacing(probe := folder / ".writable") as draft:
        draft.touch()
    probe.unlink(missing_ok=True)


if __name__ == "__main__":
    status = main()
    close_output()
    sys.exit(status)
