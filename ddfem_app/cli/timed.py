"""A run in time or in load steps, from the command line."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from ..errors import positive, warn, whole
from ..solvers import Solution
from ..timesteppers import (
    Adaptive,
    Animation,
    Checkpoints,
    Forces,
    HistoryFiles,
    LoadStepper,
    Probes,
    Progress,
    VTKSeries,
)
from ..timesteppers.control import Schedule
from ..timesteppers.loop import Stepper
from .findings import wetted

FRAMES = 12
"""About this many frames cover a run, unless its `defaults` say otherwise."""


def run_in_steps(
    stepper: Stepper, until: float, dt: Any, options: argparse.Namespace, out: Path
) -> tuple[Solution, list[Path]]:
    """The last solution, and the files that cover the run."""
    # Frames count steps, so that they never shorten one. The problem's own end keeps them in
    # place when a run is resumed with a later one.
    every, defaults = 1 if isinstance(stepper, LoadStepper) else 10, stepper.solver.problem.defaults
    if dt is not None and not isinstance(dt, Adaptive):
        end, frames = (
            defaults.get("until", until),
            whole("frames", defaults.get("frames", FRAMES), 1),
        )
        every = max(round(Schedule(dt).count(positive("until", end)) / frames), 1)
    files = [out / name for name in ("history.csv", "history.png", "series.pvd", "animation.gif")]
    observers = [
        Checkpoints(out / "checkpoints", options.checkpoint_every, options.resume),
        HistoryFiles(files[0]),
        VTKSeries(files[2], every),
        Animation(files[3], every),
        *([Probes(options.probe)] if options.probe else []),
        *([Forces(*keys)] if (keys := wetted(stepper.solver.problem)) else []),
        Progress(),
    ]
    solution = stepper.run(until, observers)
    if stepper.halvings > 1:
        warn(f"{stepper.halvings} steps failed and were halved")
    return solution, files
