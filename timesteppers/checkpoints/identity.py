"""The identity by which a checkpoint knows its run. The engine, the ranks and dt may differ."""

from __future__ import annotations

import numbers
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import ufl

from ...conditions import key_name, listed
from ...errors import InputError
from ...geometry.distance import Distance, measuring
from ...geometry.motion import SpeedLaw
from ...geometry.region import Region
from ...geometry.shapes.sdf import has_own_parts
from ...geometry.summary import summarise
from ...problems.flow import DevelopedTraction
from ...solvers.setup import Setup
from ...symbolic import ARGUMENTS, REGION, Expr, Pointwise, length, vector

_SPREAD = np.outer(np.arange(1, 25), [0.8191725134, 0.6710436067, 0.5497004779]) % 1
_TIME = 0.618  # at which formulas are sampled; many vanish at 0
_SUPPORT = ", as a support"


def identity(setup: Setup, scheme: str, levels: int) -> dict[str, Any]:
    """The run's identity: texts and lists of numbers, under the names that messages use."""
    problem, form, region = setup.snapshot.problem, setup.form, _as_written(setup.spec.region)
    facts: dict[str, Any] = {
        "problem": type(problem).__name__,
        "components": ", ".join(setup.snapshot.names),
    }
    for name in problem.parameters():
        value: Any = getattr(problem, name, None)
        entries = value if isinstance(value, list | tuple) else [value]
        if isinstance(value, str):
            facts[f"parameter {name}"] = value
        elif all(isinstance(entry, numbers.Real) for entry in entries):
            facts[f"parameter {name}"] = [float(entry) for entry in entries]
    # The shape and the formulas are code, so they are known by their values at a few points.
    lower, upper = region.bounds
    points = lower + _SPREAD[:, : form.dim] * (upper - lower)
    facts |= {
        "number of levels to regrid": [levels],
        "method": setup.method.name,
        **{name: [getattr(setup.spec, name)] for name in ("h", "refine", "order", "epsilon")},
        "shape": [*lower, *upper, *region.summary.distance.level(points)[0].tolist()],
        "mass": setup.snapshot.mass_diagonal(),
        "scheme": scheme,
        "axis of symmetry": "one" if setup.snapshot.equation.axisymmetric else "none",
        "list of periodic axes": ", ".join(map(str, setup.snapshot.equation.periodic)) or "none",
    }
    if lower_order := setup.snapshot.equation.lower_order:
        facts["list of components of lower order"] = list(lower_order)
    places = setup.snapshot.equation.places
    for name in ("regions", "surfaces", "scalars"):
        stated = (f"{i} on {key_name(key)}" for i, key in getattr(places, name).items())
        facts[f"list of {name}"] = ", ".join(stated) or "none"
    x = region.pulled_in(points, 0.0)
    U = np.tile(0.3 + 0.01 * np.arange(form.m), (len(x), 1))
    DU = U[:, :, None] / 10 + 0.02 * np.arange(form.dim)
    state = {form.x: x, form.U: U, form.DU: DU, form.n: region.nearest(x)[1]}
    formulas = dict(_formulas(setup))
    facts["list of terms and conditions"] = "; ".join(
        sorted(n.removesuffix(_SUPPORT) for n in formulas)
    )
    if capacity := setup.snapshot.equation.capacity:
        formulas["capacity"] = capacity(_TIME, form.x, form.U, form.DU)
    if density := setup.snapshot.equation.density:
        formulas["density"] = density(_TIME, form.x, form.U, form.DU)
    facts["damping"] = list(setup.snapshot.equation.damping)
    for name, expr in formulas.items():
        values = Pointwise([expr], list(state))(state | {REGION: setup.spec.region}, len(x))[0]
        facts[f"formula for {name}"] = np.nan_to_num(values, posinf=0, neginf=0).ravel().tolist()
    return facts


def motion_at(setup: Setup, t: float) -> dict[str, Any]:
    """The identity's entry for how far the shape has moved by the time t."""
    region, motion = setup.spec.region, setup.snapshot.equation.motion
    (lower, upper), distance = region.bounds, region.summary.distance
    points = lower + _SPREAD[:, : region.dim] * (upper - lower)
    moved = Distance(motion.shape(t), region.dim).level(points)[0] if motion else None
    return {
        "shape's motion": "none" if moved is None else (moved - distance.level(points)[0]).tolist()
    }


def _as_written(region: Region) -> Region:
    """Format 1 samples a user's own `sdf` as it stands, not the distance that is made from it."""
    if not has_own_parts(region.shape):
        return region
    with measuring(False):
        return Region(summarise(region.shape, region.box), region.resolution, region.reach)


def _formulas(setup: Setup) -> Iterator[tuple[str, Expr]]:
    form, equation = setup.form, setup.snapshot.equation
    known = {"t": _TIME, "x": form.x, "U": form.U, "DU": form.DU, "n": form.n}
    for name, term in equation.terms.items():
        yield name, term(*(known[a] for a in ARGUMENTS[name]))
    stated = (entry for entry in listed(equation) if not isinstance(entry[1], DevelopedTraction))
    for k, (key, condition) in enumerate(stated, 1):
        name = f"condition {k}, {condition} on {key_name(key)}"
        # A support's flux is how we hold it, which a later release may improve.
        if condition.target and condition.held:
            held = condition.held(form.n) * vector(np.arange(form.m) + 1.0)
            yield name + _SUPPORT, held + condition.target(form.m, _TIME, form.x)
        else:
            yield name, condition.data(form.m, *(known[a] for a in condition.arguments))
    known |= {"Ua": form.U, "Ub": 2 * form.U}
    for k, (a, b, condition) in enumerate(equation.places.interfaces, 1):
        name = f"interface {k}, {condition} from {key_name(a)} to {key_name(b)}"
        yield name, condition.data(form.m, *(known[a] for a in condition.arguments))
    contacts: list[Any] = [c for _, c in listed(equation)] + [
        c for *_, c in equation.places.interfaces
    ]
    for k, contact in enumerate((c for c in contacts if c.is_contact), 1):
        yield f"friction {k}", ufl.as_ufl(contact.friction)
        yield f"obstacle {k}", contact.closing(form.x, form.U, form.n, 1.0)[0]
    if equation.preloads:
        yield "Preload", vector(equation.preloads)
    if equation.update:  # at these strains it has yielded
        yield "update", equation.update(_TIME, form.x, form.U, form.DU)
    if equation.motion and isinstance(law := equation.motion.law, SpeedLaw):
        # The normal of a ball about a point that is none of the samples, since it may be curved.
        away = form.x - vector(setup.spec.region.bounds[0] - setup.spec.h)
        yield "speed", law.speed(_TIME, form.x, form.U, form.DU, away / length(away))
    if setup.snapshot.initial is not None:
        yield "initial", setup.snapshot.initial(form.x, m=form.m)


def check_identity(path: Path, stored: dict[str, Any], present: dict[str, Any]) -> None:
    """Refuse a checkpoint of another problem, naming the first difference."""
    for name in (name for name in present if name in stored):
        a, b = stored[name], present[name]
        if isinstance(a, str) or isinstance(b, str) or len(a) != len(b):
            same = a == b
        else:
            # A formula may hold a computed Solution, which another engine repeats only so far.
            slack = 1e-3 if name.startswith("formula") else 1e-9
            same = np.allclose(a, b, rtol=0, atol=slack * np.abs(b).max(initial=0))
        if not same:
            shown = [v if isinstance(v, str) else ", ".join(f"{e:g}" for e in v) for v in (a, b)]
            sampled = name.startswith(("formula", "shape"))
            values = "" if sampled else f" ({shown[0]} there, {shown[1]} here)"
            raise InputError(
                f"{path} belongs to another run: its {name} differs{values}; "
                "use the settings that it was written with, or start anew in another folder"
            )
