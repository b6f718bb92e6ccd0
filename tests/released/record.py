"""Record what a release promises: `PYTHONPATH=<its checkout> python record.py <a new folder>`.

That is what its manual shows, and some checkpoints. `--checkpoints` records those alone.
"""

import functools
import inspect
import json
import pkgutil
import re
import shutil
import sys
import tempfile
from pathlib import Path

import ddfem_app
from ddfem_app import Adaptive, BndFlux_v, Solver, TimeStepper
from ddfem_app.cli.arguments import _parser
from ddfem_app.geometry import SDF, Ball, Box
from ddfem_app.problems import Displacement, Hyperelasticity, Poisson, Roller
from ddfem_app.timesteppers import Checkpoints, LoadStepper, Probes

CHECKOUT = Path(ddfem_app.__file__).parent.parent
RESULTS = {
    "SolidSolution": "ddfem_app.solvers.results.solid_solution",
    "FlowSolution": "ddfem_app.solvers.results.flow_solution",
    "Peak": "ddfem_app.solvers.results.peak",
}


def heat(order, dt, scheme, method="CompactDDM"):
    problem = Poisson(
        domain=Box((-1, -1), (1, 1), name="edge") - Ball(0.4, (0, 0), name="pipe"),
        boundary={"pipe": lambda t: t, "edge": BndFlux_v(lambda U: -U)},
        source=lambda x: 1 + x[0],
    )
    solver = Solver(problem, ddfem_app.DiffuseDomain(method, 0.14), h=0.1 * order, order=order)
    return TimeStepper(solver, dt, scheme)


def rubber():
    problem = Hyperelasticity(
        domain=Box((-1, -1), (2, 1)),
        box=((0, 0), (1, 2)),
        boundary={(1, 3): Roller, 2: Displacement(0.5, components=[0])},
        lame=(1.0, 1.0),
    )
    return LoadStepper(Solver(problem, h=0.2))


class Steep(SDF):
    def sdf(self, x):
        return 3 * (x[0] ** 2 + x[1] ** 2 - 1)


def own_shape():
    shape = Steep() & Box((-0.5, -2), (2, 0.8))
    problem = Poisson(domain=shape, boundary={shape: lambda x: x[0]}, source=lambda x: x[1])
    return TimeStepper(Solver(problem, h=0.1, order=1), 0.1, "imex-euler")


RUNS = {
    "quadratic": lambda: heat(2, 0.1, "crank-nicolson"),
    "adaptive": lambda: heat(1, Adaptive(1e-2), "imex-euler", "NSDDM"),
    "load": rubber,
    "own": own_shape,
}
PROBES = [(0.7, 0.5)]


def signature(thing):
    """Its parameters with their defaults, or None if it is not called."""
    is_error = inspect.isclass(thing) and issubclass(thing, Exception)
    if not callable(thing) or is_error or isinstance(thing, property | functools.cached_property):
        return None
    plain = lambda value: value is None or isinstance(value, str | int | float | tuple)
    default = lambda p: "" if p.default is p.empty else repr(p.default) if plain(p.default) else "…"
    parameters = inspect.signature(thing).parameters.values()
    return [f"{p.name} {p.kind.name.lower()} {default(p)}".strip() for p in parameters]


def shown_names():
    """Each row of the API reference and each import in the manual, as "module:name.member"."""
    homes, names = dict(RESULTS), []
    for section in (CHECKOUT / "docs/api.md").read_text().split("\n## ")[1:]:
        title, rows = section.split("`")[1], re.findall(r"(?m)^\| `(\w+)", section)
        if section.startswith("Members"):
            names += [f"{homes[title]}:{title}.{row}" for row in rows]
        else:
            names += [f"{title}:{row}" for row in rows]
            homes |= dict.fromkeys(rows, title)
    for page in sorted([*CHECKOUT.glob("docs/*.md"), *CHECKOUT.glob("examples/**/*.py")]):
        for module, listed in re.findall(r"from (ddfem_app\S*) import ([\w, ]+)", page.read_text()):
            names += [f"{module}:{name.strip()}" for name in listed.split(",")]
    return list(dict.fromkeys(names))


def flags():
    return sorted(flag for action in _parser()._actions for flag in action.option_strings)


if __name__ == "__main__":
    (folder := Path(sys.argv[1])).mkdir()
    if "--checkpoints" not in sys.argv:
        shown = {name: signature(pkgutil.resolve_name(name)) for name in shown_names()}
        rows = ",\n".join(f"{json.dumps(name)}: {json.dumps(shown[name])}" for name in shown)
        (folder / "signatures.json").write_text(f"{{\n{rows}\n}}\n")
        (folder / "flags.txt").write_text("\n".join(flags()) + "\n")
    for name, stepper in RUNS.items():
        with tempfile.TemporaryDirectory() as kept:
            stepper().run(0.5, [Probes(PROBES), Checkpoints(kept)])
            shutil.copy(Path(kept, "checkpoint.npz"), folder / f"{name}.npz")
