"""The checkpoint file: a `.npz` of plain arrays, as docs/checkpoints.md describes it."""

from __future__ import annotations

import json
import numbers
import os
import zipfile
import zlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError
from ..pointwise import Pointwise
from ..solvers.grid import Grid
from ..terms import ARGUMENTS, model_terms

if TYPE_CHECKING:
    from .stepper import TimeStepper

FORMAT = 1
_REQUIRED = {
    "nodes",
    "cells",
    "values",
    "history_t",
    "history_dt",
    "history_energy",
    "history_integral",
}


class Damaged(Exception):
    """The file is not a whole checkpoint."""


def identity(stepper: TimeStepper) -> dict[str, Any]:
    """What must agree for a run to go on. The engine, the ranks and dt may differ."""
    solver, problem, scheme = stepper.solver, stepper.solver.problem, stepper.scheme
    form, (lower, upper) = solver.form, solver.plan.region.bounds
    found = {"problem": type(problem).__name__, "components": ", ".join(problem.component_names())}
    for name in problem.parameters():
        value = getattr(problem, name, None)
        entries = value if isinstance(value, list | tuple) else [value]
        if isinstance(value, str) or all(isinstance(entry, numbers.Real) for entry in entries):
            found[f"parameter {name}"] = (
                value if isinstance(value, str) else [float(e) for e in entries]
            )  # type: ignore
    # The shape and the terms are code, so they are known by their values at a few points.
    spread = np.outer(np.arange(1, 13), [0.8191725134, 0.6710436067, 0.5497004779]) % 1
    points = lower + spread[:, : form.dim] * (upper - lower)
    distances = solver.plan.region.distance(points)
    inside = points[distances < 0]
    state = {form.x: inside, form.U: np.full((len(inside), form.m), 0.3) + 0.1 * np.arange(form.m)}
    state[form.DU] = state[form.U][:, :, None] + 0.2 * np.arange(form.dim)
    terms = {}
    for name, term in model_terms(form.model.original).items():
        expr = term(*(0.0, form.x, form.U, form.DU)[: len(ARGUMENTS[name])])
        terms[f"term {name}"] = (
            np.nan_to_num(Pointwise([expr], list(state))(state, len(inside))[0]).ravel().tolist()
        )
    return found | {
        "shape": distances.tolist(),
        "method": solver.method.name,
        **{name: [getattr(solver, name)] for name in ("h", "refine", "order", "epsilon")},
        "mass": problem.mass_diagonal(),
        "scheme": scheme.name,
        **terms,
    }


def write(
    stepper: TimeStepper, who: dict[str, Any], arrays: dict[str, np.ndarray], path: Path
) -> None:
    """Write the gathered `arrays` and the stepper's state, all the way to the disk."""
    state = {"time": stepper.t, "proposal": stepper.proposal, "halvings": stepper.halvings}
    header = np.array(json.dumps({"format": FORMAT, "identity": who, **state}))
    history = {f"history_{name}": column for name, column in stepper.history.items()}
    with path.open("wb") as file:
        np.savez(file, header=header, **arrays, **history)  # type: ignore[arg-type]
        file.flush()
        os.fsync(file.fileno())


def read(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays. Raises `Damaged`, or `InputError` for a newer format."""
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as file:
            header = json.loads(str(file["header"]))
            version = int(header["format"])
            arrays = {name: file[name] for name in file.files} if version <= FORMAT else {}
    except (
        OSError,
        EOFError,
        ValueError,
        KeyError,
        TypeError,
        RuntimeError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise Damaged from error
    if version > FORMAT:
        raise InputError(
            f"{path} has format {version}, and this version reads up to {FORMAT}; upgrade ddfem-app"
        )
    if not _REQUIRED.issubset(arrays) or not {"identity", "time", "proposal", "halvings"} <= set(
        header
    ):
        raise Damaged
    return header, arrays


def check_identity(path: Path, stored: dict[str, Any], own: dict[str, Any]) -> None:
    """Refuse a checkpoint of another problem, naming the first difference."""
    for name in (name for name in own if name in stored):
        a, b = stored[name], own[name]
        if isinstance(a, str) or isinstance(b, str) or len(a) != len(b):
            same = a == b
        else:
            # A term may hold a computed Solution, which another engine repeats only so far.
            slack = 1e-3 if name.startswith("term") else 1e-9
            same = np.allclose(a, b, rtol=0, atol=slack * np.abs(b).max(initial=0))
        if not same:
            shown = [v if isinstance(v, str) else ", ".join(f"{e:g}" for e in v) for v in (a, b)]
            values = "" if len(shown[0]) > 40 else f" ({shown[0]} there, {shown[1]} here)"
            raise InputError(
                f"{path} belongs to another run: its {name} differs{values}; "
                "use the settings that it was written with, or start anew in another folder"
            )


def values_on(grid: Grid, arrays: dict[str, np.ndarray]) -> np.ndarray:
    """The stored field at this grid's nodes: copied where they coincide, else interpolated."""
    from scipy.spatial import KDTree

    gaps, nearest = KDTree(arrays["nodes"]).query(grid.nodes)
    values, moved = arrays["values"][nearest], gaps > 1e-6 * grid.plan.finest
    if moved.any():
        stored = Grid(grid.plan, arrays["nodes"], arrays["cells"], grid.rules)
        values[moved] = stored.at_points(arrays["values"], grid.nodes[moved])[0]
    return values
