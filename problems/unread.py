"""Warn of an attribute or method of a Problem that nothing reads, such as a misspelt one."""

from __future__ import annotations

import difflib
import dis
import inspect
import sys
import traceback
import weakref
from collections.abc import Collection, Iterable, Iterator
from types import CodeType
from typing import Any

from ..errors import is_our_module, warn

_SYNONYMS = {
    "diffusivity": "conductivity thermal_conductivity permeability permittivity diffusion d k "
    "kappa alpha viscosity coefficient",
    "source": "f q rhs forcing heating heat load",
    "velocity": "advection wind flow b v",
    "young": "e modulus youngs_modulus elastic_modulus",
    "poisson": "nu ratio",
    "body_force": "f force load source",
    "density": "rho",
    "viscosity": "mu nu eta re reynolds dynamic_viscosity kinematic_viscosity",
    "capacity": "heat_capacity specific_heat rho_c rho_cp storage",
    "mass": "capacity heat_capacity density",
    "expansion": "alpha cte thermal_expansion",
    "temperature": "t dt delta_t",
    "boundary": "bc bcs conditions boundary_conditions dirichlet neumann",
    "initial": "u0 ic start initial_condition initial_value",
    "domain": "shape geometry omega",
    "components": "dimrange",
}
_PAIRED = {"expansion": "temperature", "temperature": "expansion"}
_SETTINGS = ("h", "dt", "order", "refine", "epsilon", "method", "engine", "until", "scheme")

SCOPES: weakref.WeakKeyDictionary[type, CodeType] = weakref.WeakKeyDictionary()
"""For each class of Problem, the code that its `class` statement is in."""


def warn_of_unread(problem: Any, read: Collection[str], real: Collection[str]) -> None:
    """`read` is what tracing looked up, and `real` the names that could have had an effect.

    A name also counts as read if the user's code loads it anywhere, as in a later line of the
    class, in a method for the results, or in the script.
    """
    own = [base for base in type(problem).__mro__[:-1] if not is_our_module(base.__module__)]
    family = next(base for base in type(problem).__mro__ if base not in own)
    given = {name for holder in (problem, *own) for name in vars(holder) if name[0] != "_"}
    for name in sorted(given - set(read)):
        value = inspect.getattr_static(problem, name)
        is_default = value is inspect.getattr_static(family, name, None)
        if value is None or is_default or _is_loaded(name, problem, own):
            continue
        if name in real and (other := _PAIRED.get(name)) in real:
            remedy = f"a thermal strain needs {other} too"
        elif name in real:
            remedy = "the terms and settings that the problem has do not use it"
        elif name in _SETTINGS:
            remedy = f"give {name} to Solver or TimeStepper, or put it in defaults"
        else:
            nearest = _nearest(name, real)
            remedy = f"the nearest real name is {nearest!r}, else use it in a term or remove it"
        warn(f"nothing reads {type(problem).__name__}.{name}, so it has no effect; {remedy}")


def is_taken(problem: Any, name: str, targets: Collection[str] | None = None) -> bool:
    """Whether the user's own code builds any of the `targets` from this attribute; it warns if so.

    The name then has the meaning that the user gave it, and ours would apply it twice.
    """
    own = [base for base in type(problem).__mro__[:-1] if not is_our_module(base.__module__)]
    members = [pair for holder in (problem, *own) for pair in vars(holder).items()]
    found = [
        key
        for key, member in members
        if any(_loads(code, name, on_self=True) for code in _within(_codes([member])))
    ]
    scopes = _within(SCOPES[base] for base in own if base in SCOPES)
    bodies = [code for code in scopes if code.co_name in {base.__name__ for base in own}]
    for code in [*bodies, *_codes(member for key, member in members if key == "__init__")]:
        is_loaded = False
        for step in dis.get_instructions(code):
            if step.opname in ("STORE_NAME", "STORE_ATTR", "STORE_FAST"):
                found, is_loaded = found + [step.argval] * is_loaded, False
            is_loaded |= step.argval == name and step.opname in (
                "LOAD_NAME",
                "LOAD_ATTR",
                "LOAD_FAST",
            )
    if not (found := [key for key in found if key != name and (not targets or key in targets)]):
        return False
    warn(
        f"{type(problem).__name__}.{found[0]} is made from {name}, so that counts as a constant "
        f"of your own and has no further effect; rename it, also to use the built-in {name}"
    )
    return True


def _nearest(name: str, real: Collection[str]) -> str:
    meant = (own for own, others in _SYNONYMS.items() if name.lower() in others.split())
    by_case = {own.lower(): own for own in real}
    spelt = by_case[difflib.get_close_matches(name.lower(), by_case, 1, 0.0)[0]]
    return next((own for own in meant if own in real), spelt)


def _is_loaded(name: str, problem: Any, own: list[type]) -> bool:
    members = [member for holder in (problem, *own) for member in vars(holder).values()]
    if any(_loads(code, name, on_self=True) for code in _within(_codes(members))):
        return True
    scopes = [SCOPES[base] for base in own if base in SCOPES]
    bodies = (code for code in _within(scopes) if code.co_name in {b.__name__ for b in own})
    if any(_loads(code, name, on_self=True, bare=True) for code in bodies):
        return True
    # Elsewhere, `self` is another object.
    modules, frame = {base.__module__ for base in own}, sys._getframe()
    while frame.f_back and is_our_module(frame.f_globals.get("__name__", "")):
        frame = frame.f_back
    modules.add(frame.f_globals.get("__name__", ""))
    for outer, _ in traceback.walk_stack(frame):
        if outer.f_globals.get("__name__") in modules:
            scopes.append(outer.f_code)
    for module in filter(None, map(sys.modules.get, modules)):
        scopes += _codes(m for m in vars(module).values() if inspect.getmodule(m) is module)
    return any(_loads(code, name, on_self=False) for code in _within(scopes))


def _codes(members: Iterable[Any]) -> Iterator[CodeType]:
    for member in members:
        inner = (
            getattr(member, part, None) for part in ("__func__", "fget", "func", "__wrapped__")
        )
        yield from (own.__code__ for own in (member, *inner) if inspect.isfunction(own))


def _within(codes: Iterable[CodeType]) -> Iterator[CodeType]:
    for code in codes:
        yield code
        yield from _within(inner for inner in code.co_consts if isinstance(inner, CodeType))


def _loads(code: CodeType, name: str, on_self: bool, bare: bool = False) -> bool:
    """Whether the code has `anything.name`, or if `bare` the name alone."""
    if name not in code.co_names:
        return False
    steps = list(dis.get_instructions(code))
    return any(
        step.argval == name
        and (
            (step.opname in ("LOAD_ATTR", "LOAD_METHOD") and (on_self or before.argval != "self"))
            or (bare and step.opname == "LOAD_NAME")
        )
        for before, step in zip(steps, steps[1:], strict=False)
    )
