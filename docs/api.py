"""Write api.md from the signatures and docstrings: `python docs/api.py`."""

import functools
import importlib
import inspect
from pathlib import Path

HEAD = """# API reference

Every public name, with its summary; `help(name)` has the rest. Attributes are in
[Problems](problems.md#attributes) and [Solids](solids.md). `python docs/api.py` writes this page.
"""

MODULES = {
    "ddfem_app": None,
    "ddfem_app.geometry": None,
    "ddfem_app.problems": None,
    "ddfem_app.problems.cases": None,
    "ddfem_app.materials": None,
    "ddfem_app.timesteppers": None,
    "ddfem_app.transformers": None,
    "ddfem_app.model2ufl": ["model2ufl"],
    "ddfem_app.boundary": ["BoundaryTerms"],
}

MEMBERS = {
    "ddfem_app.Problem": "parameters from_model prepare model component_names plot",
    "ddfem_app.Solver": "solve solve_cases modes buckling harmonic study grid",
    "ddfem_app.Solution": (
        "__call__ gradient integrate flux peak error measure energy error_estimate "
        "frequency smooth_peak sensitivity shape_sensitivity save plot"
    ),
    "ddfem_app.solvers.sensitivity.boundary_field.ShapeSensitivity": "__call__ by_faces plot",
    "ddfem_app.solvers.results.solid_solution.SolidSolution": (
        "strain stress von_mises reaction moment hot_spots singular_places safety_factor plot "
        "effective_mass contact_pressure bolt_force"
    ),
    "ddfem_app.solvers.results.plastic_solution.PlasticSolution": "plastic_strain state",
    "ddfem_app.solvers.results.harmonic_solution.Response": "__call__ amplitudes plot",
    "ddfem_app.solvers.results.load_cases.LoadCases": "envelope plot save",
    "ddfem_app.solvers.results.load_cases.Envelope": (
        "von_mises hot_spots singular_places safety_factor"
    ),
    "ddfem_app.solvers.results.flow_solution.FlowSolution": "velocity pressure force flux plot",
    "ddfem_app.solvers.results.peak.Peak": "is_singular place",
    "ddfem_app.TimeStepper": "run solution history factorisations",
    "ddfem_app.timesteppers.Observer": "start observe finish abandon",
    "ddfem_app.geometry.SDF": (
        "sdf chi phi projection boundary_projection external_projection epsilon bounds extent "
        "search names face select plot union intersection subtraction xor invert rotate scale "
        "translate round extrude revolve"
    ),
    "ddfem_app.geometry.Domain": (
        "epsilon sdf normal chi phi surface_delta scaled_normal boundary_projection "
        "external_projection bndProjSDFs"
    ),
}


def arguments(thing):
    if isinstance(thing, property | functools.cached_property):
        return ""
    if inspect.isclass(thing) and issubclass(thing, Exception):
        return ""
    plain = lambda value: value is None or isinstance(value, str | int | float | tuple)
    shown = [
        p.replace(
            annotation=p.empty,
            default=p.default if p.default is p.empty or plain(p.default) else ...,
        )
        for p in inspect.signature(thing).parameters.values()
        if p.name != "self"
    ]
    return str(inspect.Signature(shown)).replace("Ellipsis", "…")


def table(title, things):
    lines = [f"## {title}", "", "| Name | Meaning |", "|---|---|"]
    for name, thing in things.items():
        if isinstance(thing, dict):
            cells = name, f"By name: {', '.join(f'`{key}`' for key in thing)}."
        elif not thing.__doc__:
            raise ValueError(f"{name} in {title} has no docstring")
        else:
            cells = name + arguments(thing), " ".join(thing.__doc__.split("\n\n")[0].split())
        lines.append("| `{}` | {} |".format(*(cell.replace("|", "\\|") for cell in cells)))
    return "\n".join([*lines, ""])


def page():
    parts, seen = [HEAD], set()
    for path, names in MODULES.items():
        module = importlib.import_module(path)
        names = [name for name in names or module.__all__ if name not in seen]
        seen.update(names)
        parts.append(table(f"`{path}`", {name: getattr(module, name) for name in sorted(names)}))
    for path, names in MEMBERS.items():
        home, _, name = path.rpartition(".")
        owner = getattr(importlib.import_module(home), name)
        parts.append(table(f"Members of `{name}`", {n: getattr(owner, n) for n in names.split()}))
    return "\n".join(parts)


if __name__ == "__main__":
    Path(__file__).with_suffix(".md").write_text(page(), encoding="utf-8")
