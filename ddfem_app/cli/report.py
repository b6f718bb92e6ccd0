"""What the command line prints for people."""

from __future__ import annotations

import inspect
from typing import Any

from ..errors import show
from ..problems.cases import CASES, FLOWS, JOBS
from ..transformers.diffuse_domain import METHODS
from .findings import lines
from .target import find_class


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
        rows += lines(result)
    kinds = {"png": "picture", "json": "settings", "csv": "history", "gif": "animation"}
    kinds["html"] = "page"
    rows += [(kinds.get(file.rpartition(".")[2], "VTK"), file) for file in result["files"]]
    width = max(len(label) for label, _ in rows)
    return "\n".join([*(f"{label:{width}}  {text}" for label, text in rows), *tables])


def listing(target: str | None) -> str:
    """The cases, or one target, with the parameters that `--set` takes."""
    lines = []
    for name, kind in [find_class(target)] if target else (CASES | FLOWS | JOBS).items():
        lines.append(
            f"{name}  {inspect.cleandoc(kind.__doc__ or '').partition(chr(10))[0]}".rstrip()
        )
        for parameter in kind.parameters():
            value = getattr(kind, parameter, None)
            lines.append(f"    --set {parameter}={'(a function)' if callable(value) else value}")
    return "\n".join([*lines, f"methods: {', '.join(METHODS)}"])
