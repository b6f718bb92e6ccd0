"""What the command line reports, as data for `--json` and as lines for people."""

from __future__ import annotations

import inspect
import operator
from typing import Any

import numpy as np

from ..conditions import Condition
from ..conditions.keys import gathered, members
from ..errors import show
from ..geometry.faces import Face
from ..geometry.piecewise import Piecewise
from ..problems import NoSlip, Problem
from ..problems.cases import CASES, FLOWS, JOBS
from ..solvers import Solution
from ..solvers.results.peak import peak_name
from ..transformers.diffuse_domain import METHODS
from .target import Units, find_class

_CONSTANTS = {
    "stress": ("young", "poisson"), "modes": ("young", "poisson", "density"),
    "heat": ("conductivity",),
}  # fmt: skip
_PEAKS = {"stress": ("von_mises", "displacement"), "heat": ("temperature",)}


def summary(
    result: dict[str, Any], names: list[str], points: list[list[float]], tables: list[str]
) -> str:
    """A run's result in a few lines, then any tables."""

    def named(values: list[float] | None) -> str:
        if values is None:
            return "outside the shape"
        return ", ".join(f"{name} = {value:.6g}" for name, value in zip(names, values, strict=True))

    rows = []
    if result["dofs"] is not None:
        is_diffuse = result["epsilon"] and result["method"] != "SharpDDM"
        interface = f", epsilon = {result['epsilon']:.4g}" if is_diffuse else ""
        how = "{case} with {method} on the {engine} engine".format(**result)
        seconds = float(f"{result['seconds']:.2g}")
        rows += [
            ("solved", f"{how} in {seconds:g} s"),
            ("grid", "{dofs} unknowns, h = {h:.4g}".format(**result) + interface),
            ("measure", f"{result['measure']:.6g}"),
            *([] if "material" in result else [("integral", named(result["integral"]))]),
            *((f"at {show(x)}", named(U)) for x, U in zip(points, result["probes"], strict=True)),
        ]
    if result["time"] is not None:
        rows.append(("time", "{time:g} after {steps} steps".format(**result)))
    elif result["steps"] is not None:
        rows.append(("load steps", str(result["steps"])))
    if result["energy"] is not None and "frequencies" not in result:
        rows.append(("energy", f"{result['energy']:.6g}"))
    rows += [(f"force on {key}", show(force)) for key, force in result.get("forces", {}).items()]
    if "material" in result:
        rows += _finding_rows(result)
    kinds = {"png": "picture", "json": "settings", "csv": "history", "gif": "animation"}
    kinds["html"] = "page"
    rows += [(kinds.get(file.rpartition(".")[2], "VTK"), file) for file in result["files"]]
    width = max(len(label) for label, _ in rows)
    return "\n".join([*(f"{label:{width}}  {text}" for label, text in rows), *tables])


def listing(target: str | None) -> str:
    """The cases, or one target, with the parameters that `--set` takes."""
    lines = []
    for name, kind in [find_class(target)] if target else (CASES | FLOWS | JOBS).items():
        title = inspect.cleandoc(kind.__doc__ or "").partition("\n")[0]
        lines.append(f"{name}  {title}".rstrip())
        for parameter in kind.parameters():
            value = getattr(kind, parameter, None)
            lines.append(f"    --set {parameter}={'(a function)' if callable(value) else value}")
    return "\n".join([*lines, f"methods: {', '.join(METHODS)}"])


def watched(case: str, conditions: dict[str, Condition]) -> dict[str, Any]:
    """The peaks that a case prints. A tolerance holds the flows and the reactions by itself."""
    return {peak_name(name): operator.methodcaller("peak", name) for name in _PEAKS.get(case, ())}


def findings(case: str, solution: Solution, conditions: dict[str, Condition]) -> dict[str, Any]:
    """The entries that `--json` gains."""
    if case == "heat":
        totals = {"flows": {name: float(solution.flux(c)[0]) for name, c in conditions.items()}}
    else:
        forces = {name: (0.0 - solution.flux(c)).tolist() for name, c in conditions.items()}
        totals = {"reactions": forces}
    peaks = {name: solution.peak(name) for name in _PEAKS[case]}
    described = {
        name: {"value": peak.value, "point": peak.point.tolist(), "singularity": peak.singularity}
        for name, peak in peaks.items()
    }
    causes = {name: solution._flux_singularity(c) for name, c in conditions.items()}
    causes["energy"] = getattr(solution.estimates.get("energy"), "singularity", None)
    singular = {name: cause for name, cause in causes.items() if cause}
    return totals | {"peaks": described, "singular": singular}


def wetted(problem: Problem) -> list[str]:
    """Return the named walls of a flow, whose forces are reported."""
    if not problem._family().has_wall_forces:
        return []
    is_wall = lambda given: all(isinstance(c, NoSlip) for c in given)
    walls = (key for key, conditions in gathered(problem.boundary) if is_wall(conditions))
    return [name for key in walls for name in members(key) if isinstance(name, str)]


def faces_in(problem: Problem, factor: float) -> dict[str, dict[str, Any]]:
    """Describe the faces that have a condition, with their lengths times `factor`."""
    faces = [m for key in problem.boundary for m in members(key) if isinstance(m, Face)]
    return {
        str(face.name): {
            "area": float(face.area) * factor ** (len(face.point) - 1),
            "point": (factor * face.point).tolist(),
        }
        for face in faces
    }


def material_of(case: str, problem: Problem, time: float | None) -> dict[str, str]:
    """The constants that were used, as text."""

    def text(value: object) -> str:
        if not isinstance(value, Piecewise):
            return f"{value:g}" if isinstance(value, int | float) else str(value)
        parts = [f"{text(entry)} in {name}" for name, entry in value.values.items()]
        return f"{text(value.default)} ({', '.join(parts)})"

    names = [*_CONSTANTS[case], *["capacity", "initial"] * (case == "heat" and time is not None)]
    names += ["expansion", "temperature"] * (getattr(problem, "expansion", None) is not None)
    return {name: text(getattr(problem, name)) for name in names}


def _finding_rows(result: dict[str, Any]) -> list[tuple[str, str]]:
    """Return the labels and texts for what the cases stress, heat and modes find."""
    rows = [("material", ", ".join(f"{n} = {v}" for n, v in result["material"].items()))]
    rows.append(("units", str(Units(**result["units"]))))
    for name, face in result["faces"].items():
        size = ("length", "area")[len(face["point"]) - 2]
        rows.append((name, f"{size} {face['area']:.4g}, around {show(face['point'])}"))
    largest = np.abs(list(result.get("reactions", {}).values()) or [0]).max()
    for name, force in result.get("reactions", {}).items():
        shown = np.where(np.abs(force) < 1e-7 * largest, 0.0, force)
        rows.append((name, f"force on the part ({', '.join(f'{part:.6g}' for part in shown)})"))
    for name, flow in result.get("flows", {}).items():
        rows.append((name, f"heat flow {abs(flow):.6g} {'out' if flow > 0 else 'in'}"))
    rows += [(name, f"singular at {cause}") for name, cause in result.get("singular", {}).items()]
    for name, peak in result.get("peaks", {}).items():
        note = f", singular at {peak['singularity']}" if peak["singularity"] else ""
        rows.append((f"peak {name}", f"{peak['value']:.6g} at {show(peak['point'])}{note}"))
    for k, frequency in enumerate(result.get("frequencies", ()), 1):
        rows.append((f"mode {k}", f"frequency {frequency:.6g}"))
    if (error := result["error_estimate"]) is None:
        return [*rows, ("error", "not estimated; give --tolerance")]
    what = "the frequencies" if "frequencies" in result else "all that is not singular"
    return [*rows, ("error", f"{100 * error:.2g} % at most, as estimated for {what}")]
