"""`posttransformer`: add a method's parts up to a plain model on the box."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ..conditions import BndValue, Condition
from ..errors import InputError
from ..symbolic import Expr, rows, vector, zero
from ..symbolic.terms import as_expression, has
from .scales import stiffness

_HELPERS = ("phi", "weight", "kinks", "boundary_forces")
_CARRIED = ("BT", "domain", "epsilon", "original", "box", "components", "dimRange", "mass")


def posttransformer(Model: Any) -> Any:
    """The model with only those terms that the original has, and its sources added up:

        S_e = S_e_source [S_e] + S_e_convection [F_c] + outFactor_e · S_outside
        S_i = S_i_source [S_i] + S_i_diffusion [F_v]  + outFactor_i · S_outside

    With value conditions and neither factor, `outFactor_i` is the size of ∂F_v/∂∇U.
    """
    functions = {name: getattr(Model, name) for name in ("F_c", "F_v") if has(Model.original, name)}
    functions |= {n: getattr(Model, n) for n in _HELPERS if has(Model, n)}
    sources: dict[str, Any] = {}  # by the term that each belongs to, for schemes that split them
    for name, flux, part in (("S_e", "F_c", "S_e_convection"), ("S_i", "F_v", "S_i_diffusion")):
        parts, of_flux = [], []
        if has(Model.original, name):
            parts.append(_required(Model, f"{name}_source", name))
        if has(Model.original, flux) and (
            has(Model, part) or has(Model.BT, f"BndFlux_{flux[-1]}Ext")
        ):
            of_flux.append(_required(Model, part, f"conditions on {flux}"))
        if (outside := _outside(Model, name)) is not None:
            parts.append(outside)
        if parts or of_flux:
            functions[name] = _added(name, parts + of_flux)
        sources |= {name: _added(name, parts), flux: _added(name, of_flux)}
    members = {name: staticmethod(function) for name, function in functions.items()}
    members |= {name: getattr(Model, name) for name in _CARRIED if hasattr(Model, name)}
    boundary = {key: _weighted(given, Model.weight) for key, given in Model.boundary.items()}
    return type(Model.original.__name__, (), {**members, "boundary": boundary, "sources": sources})


def _required(Model: Any, part: str, reason: str) -> Callable[..., Expr]:
    if not has(Model, part):
        raise InputError(
            f"the model has {reason}, but the transformer defines no {part}(t, x, U, DU); add it"
        )
    return getattr(Model, part)


def _outside(Model: Any, name: str) -> Callable[..., Expr] | None:
    """The penalty's share in the source `name`."""
    if not has(Model, "S_outside") or not (Model.BT.BndValueExt or Model.BT.has_supports):
        return None
    factor = getattr(Model, f"outFactor_{name[-1]}", None)
    if factor is not None:
        factor = as_expression(f"outFactor_{name[-1]}", factor)
        return lambda t, x, U, DU: rows(factor, Model.S_outside(t, x, U, DU))
    if name == "S_e" or has(Model, "outFactor_e"):
        return None
    extended = next(base for base in reversed(Model.__mro__) if "original" in vars(base))
    scale = getattr(Model, "outFactor_length", 1.0)
    return lambda *state: rows(scale * vector(stiffness(extended, *state)), Model.S_outside(*state))


def _added(name: str, parts: list[Callable[..., Expr]]) -> Callable[..., Expr]:
    def source(t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
        return sum((as_expression(name, part(t, x, U, DU)) for part in parts), zero(len(U)))

    return source


def _weighted(given: Any, weight: Callable[[Expr, int], Expr]) -> Any:
    """A flux through a wall carries the same weight as the flux inside."""
    if isinstance(given, list | tuple):
        return [_weighted(condition, weight) for condition in given]
    if not isinstance(given, Condition) or isinstance(given, BndValue):
        return given
    return given.derived(lambda m, t, x, *state: rows(weight(x, m), given.data(m, t, x, *state)))
