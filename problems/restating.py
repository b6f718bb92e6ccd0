"""A model that is complex or has one dimension, restated as a real one in the plane."""

from __future__ import annotations

from typing import Any

from ..conditions import Equation
from ..conditions.places import Places
from ..errors import InputError
from ..geometry.motion import OfNumbers, SpeedLaw
from ..symbolic import Term
from ..symbolic.views import View
from .problem import Family


def _key(key: Any, view: View) -> Any:
    return view.of_real(key) if isinstance(key, Term) else key


def _places(places: Places, view: View) -> Places:
    tables = places.regions, places.surfaces, places.scalars
    spread = ({k: key for i, key in table.items() for k in view.rows([i])} for table in tables)
    interfaces = tuple((a, b, condition.viewed(view)) for a, b, condition in places.interfaces)
    return Places(*spread, interfaces)  # type: ignore[arg-type, call-arg]


def restated(model: Any, view: View, family: Family) -> Any:
    """A Problem's model as the `view` has it."""
    if not view:
        return model
    if family.is_displacement or family.is_flow:
        what = "complex number" if view.is_complex else "shape of one dimension"
        raise InputError(f"a solid or a flow takes no {what}; write its equation as a Problem")
    equation, stated = Equation.of(model), dict(model._stated)
    stated |= {"places": _places(equation.places, view), "is_complex": view.is_complex}
    if equation.capacity:
        stated["capacity"] = view.of_mass(equation.capacity)
    stated["strip_width"] = view.width
    stated["mass"] = tuple(view.each(equation.mass))
    stated["positive"] = tuple((name, view.of_real(term)) for name, term in equation.positive)
    if motion := equation.motion:
        if isinstance(motion.law, SpeedLaw):
            motion.law = motion.law._replace(speed=view.of_real(motion.law.speed))
        elif isinstance(motion.law, OfNumbers) and view.is_complex:
            raise InputError("a shape that reads `scalars` takes no complex numbers")
    members: dict[str, Any] = {
        name: (view.of_flux if name[0] == "F" else view.of_state)(term)
        for name, term in equation.terms.items()
    }
    members["boundary"] = {
        _key(key, view): [condition.viewed(view) for condition in conditions]
        for key, conditions in model.boundary.items()
    }
    members |= {"components": view.parts * model.components, "_stated": stated}
    return type(model.__name__, (model,), members)
