"""A run in time or in load steps, from the command line."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from typing import Any

from ..errors import positive, warn, whole
from ..timesteppers import (
    Adaptive,
    Animation,
    Checkpoints,
    Forces,
    HistoryFiles,
    LoadStepper,
    Observer,
    Probes,
    Progress,
    VTKSeries,
)
from ..timesteppers.control import Schedule
from ..timesteppers.loop import Stepper
from ..timesteppers.state import RunState
from .findings import wetted
from .output import RUN, OutputFolder

FRAMES = 12
"""About this many frames cover a run, unless its `defaults` say otherwise."""


FILES = ("history.csv", "history.png", "series.pvd", "animation.gif")
"""Those that cover a run."""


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


def run_in_steps(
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
        end, frames = (
            defaults.get("until", until),
            whole("frames", defaults.get("frames", FRAMES), 1),
        )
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
    stepper.run(until, observers)
    if stepper.halvings > 1:
        warn(f"{stepper.halvings} steps failed and were halved")
