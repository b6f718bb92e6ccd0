"""From a Problem and its settings to a Solver, and to a stepper if the run has steps."""

from __future__ import annotations

import copy
from typing import Any

from ..errors import InputError, unknown
from ..problems import Problem
from ..solvers import Solver
from ..timesteppers import Adaptive, LoadStepper, Regrid, TimeStepper
from ..timesteppers.loop import Stepper
from ..timesteppers.solids import has_inertia
from ..transformers.diffuse_domain import DiffuseDomain

SETTINGS: dict[str, Any] = {
    "method": None, "engine": "embedded", "h": None, "order": None, "refine": 0,
    "epsilon": None, "until": None, "dt": None, "scheme": None, "regrid": None,
}  # fmt: skip
_IN_TIME = ("dt", "scheme", "regrid")


def settings_for(problem: Problem, **given: Any) -> dict[str, Any]:
    """Each setting as given, or else from the problem's `defaults`, or else from `SETTINGS`."""
    if not isinstance(problem, Problem):
        raise InputError(f"{problem!r} is not an instance of a Problem; call the class first")
    defaults = dict(problem.defaults)
    by_method, *_ = (defaults.pop(name, {}) for name in ("by_method", "compare", "frames"))
    given = {name: value for name, value in given.items() if value is not None}
    method, epsilon = ((SETTINGS | defaults | given)[name] for name in ("method", "epsilon"))
    method = method if isinstance(method, DiffuseDomain) else DiffuseDomain(method, epsilon)
    settings = SETTINGS | defaults | by_method.get(method.name, {}) | given
    for name in set(settings) - set(SETTINGS):
        raise unknown("setting" if name in given else "setting in defaults", name, SETTINGS)
    if settings["until"] is None and any(settings[name] is not None for name in _IN_TIME):
        raise InputError("a run in time needs an end; give --until")
    width = settings["method"].epsilon if isinstance(settings["method"], DiffuseDomain) else None
    return settings | {"method": DiffuseDomain(method.named, width or settings["epsilon"])}


def solver_for(problem: Problem, settings: dict[str, Any]) -> Solver:
    """A Solver on a copy of the problem, since `prepare` changes it."""
    names = ("method", "h", "order", "refine", "engine")
    return Solver(copy.copy(problem), *(settings[name] for name in names))


def stepper_for(solver: Solver, settings: dict[str, Any]) -> tuple[Stepper, float] | None:
    """The run's stepper and the time or load at which it ends, or None for a steady run."""
    until, dt = settings["until"], settings["dt"]
    snapshot, is_timed = solver._setup.snapshot, any(settings[n] is not None for n in _IN_TIME)
    if snapshot.family.load_steps and not (is_timed and has_inertia(snapshot)):
        if is_timed:
            raise InputError(
                "a solid takes load steps, with no dt, scheme or regrid; set load_steps, "
                "or give a tolerance, or a density for a run in time"
            )
        return LoadStepper(solver), 1.0 if until is None else until
    if until is None:
        return None
    dt = Adaptive() if dt is None else dt
    if not isinstance(regrid := settings["regrid"], Regrid):
        regrid = Regrid(regrid) if regrid else None
    return TimeStepper(solver, dt, settings["scheme"], regrid), until
