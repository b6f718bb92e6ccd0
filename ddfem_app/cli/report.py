"""What the command line reports, as data for `--json` and as lines for people."""

from __future__ import annotations

import inspect
from typing import Any

from ..conditions.keys import gathered, members
from ..conditions.kinds import Converter
from ..errors import show
from ..materials import MATERIALS
from ..problems import NoSlip, Problem, Roller
from ..problems.cases import CASES, COUPLED, FLOWS, JOBS
from ..transformers.diffuse_domain import METHODS
from ..units import LENGTH, STRESS, Dimension
from .target import find_class

Row = tuple[str, str]


def summary(
    result: dict[str, Any],
    names: list[str],
    points: list[list[float]],
    tables: list[str],
    units: Converter,
    found: list[Row],
) -> str:
    """A run's result in a few lines, with the rows that a job has `found`, and then any tables."""
    volume = Dimension(length=units.boundary_dimension + 1)

    def named(values: list[float] | None, dimension: Dimension | None = units.value) -> str:
        if values is None:
            return "outside the shape"
        return ", ".join(
            f"{name} = {units.text(value, dimension)}"
            for name, value in zip(names, values, strict=True)
        )

    rows = []
    if result["dofs"] is not None:
        is_diffuse = result["epsilon"] and result["method"] != "SharpDDM"
        interface = f", epsilon = {result['epsilon']:.4g}" if is_diffuse else ""
        how = "{case} with {method} on the {engine} engine".format(**result)
        seconds = float(f"{result['seconds']:.2g}")
        rows += [
            ("solved", f"{how} in {seconds:g} s"),
            (
                "grid",
                f"{result['dofs']} unknowns, h = {units.text(result['h'], LENGTH, 4)}{interface}",
            ),
            ("measure", units.text(result["measure"], volume)),
            *([] if "material" in result else [("integral", named(result["integral"], None))]),
            *((f"at {show(x)}", named(U)) for x, U in zip(points, result["probes"], strict=True)),
        ]
    if result["time"] is not None:
        rows.append(("time", "{time:g} after {steps} steps".format(**result)))
    elif result["steps"] is not None:
        rows.append(("load steps", str(result["steps"])))
    if result["energy"] is not None and not {"frequencies", "cases"} & set(result):
        work = STRESS.times_length(volume.length) if units.flux == STRESS else None
        rows.append(("energy", units.text(result["energy"], work)))
    rows += [(f"force on {key}", show(force)) for key, force in result.get("forces", {}).items()]
    rows += found
    kinds = {"png": "picture", "json": "settings", "csv": "history", "gif": "animation"}
    kinds["html"] = "page"
    rows += [(kinds.get(file.rpartition(".")[2], "VTK"), file) for file in result["files"]]
    width = max(len(label) for label, _ in rows)
    return "\n".join([*(f"{label:{width}}  {text}" for label, text in rows), *tables])


def listing(target: str | None) -> str:
    """The cases, or one target, with the parameters that `--set` takes."""
    lines = []
    for name, kind in [find_class(target)] if target else (CASES | FLOWS | COUPLED | JOBS).items():
        title = inspect.cleandoc(kind.__doc__ or "").partition("\n")[0]
        lines.append(f"{name}  {title}".rstrip())
        for parameter in kind.parameters():
            value = getattr(kind, parameter, None)
            lines.append(f"    --set {parameter}={'(a function)' if callable(value) else value}")
    return "\n".join(
        [*lines, f"methods: {', '.join(METHODS)}", f"materials: {', '.join(MATERIALS)}"]
    )


def wetted(problem: Problem) -> list[str]:
    """Return the named walls of a flow, whose forces are reported."""
    if not problem._family().has_wall_forces:
        return []
    is_wall = lambda given: all(isinstance(c, NoSlip | Roller) for c in given)
    walls = (key for key, conditions in gathered(problem.boundary) if is_wall(conditions))
    return [name for key in walls for name in members(key) if isinstance(name, str)]
