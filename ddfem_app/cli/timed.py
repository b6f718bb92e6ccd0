"""A run in time from the command line."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from ..errors import InputError, warn
from ..solvers import Solution, Solver
from ..timesteppers import (
    Adaptive,
    Animation,
    Checkpoints,
    HistoryFiles,
    Probes,
    Progress,
    TimeStepper,
    VTKSeries,
)
from ..timesteppers.control import Schedule

FRAMES = 12
"""About this many frames cover a run."""


def wants_time(settings: dict[str, Any], options: argparse.Namespace) -> bool:
    """Whether the run is in time."""
    asked = (settings["dt"], settings["scheme"], options.checkpoint_every, options.resume or None)
    if settings["until"] is None and any(value is not None for value in asked):
        raise InputError("a run in time needs an end; give --until")
    return settings["until"] is not None


def run_in_time(
    solver: Solver, settings: dict[str, Any], options: argparse.Namespace, out: Path
) -> tuple[Solution, int, list[Path]]:
    """The last solution, the number of steps, and the files that cover the run."""
    until, dt = settings["until"], Adaptive() if settings["dt"] is None else settings["dt"]
    stepper = TimeStepper(solver, dt, settings["scheme"] or "imex-euler")
    # Frames count steps, so that they never shorten one. The problem's own end keeps them in
    # place when a run is resumed with a later one.
    every = 10
    if not isinstance(dt, Adaptive):
        every = max(
            round(Schedule(dt).count(solver.problem.defaults.get("until", until)) / FRAMES), 1
        )
    files = [out / name for name in ("history.csv", "history.png", "series.pvd", "animation.gif")]
    observers = [
        Checkpoints(out / "checkpoints", options.checkpoint_every, options.resume),
        HistoryFiles(files[0]),
        VTKSeries(files[2], every),
        Animation(files[3], every),
        *([Probes(options.probe)] if options.probe else []),
        Progress(),
    ]
    solution = stepper.run(until, observers)
    if stepper.halvings > 1:
        warn(f"{stepper.halvings} steps failed and were halved")
    return solution, stepper.steps, files
