"""Which attributes of a Problem are read, and whether they have changed since.

The reads never select an equation. They tell a Solver what to watch, and they give the warning
for a misspelt attribute and the refusal of one that would be applied twice.
"""

from __future__ import annotations

import abc
import contextlib
import contextvars
import difflib
import functools
import inspect
import numbers
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from ..conditions import Condition
from ..errors import InputError, is_our_module, warn
from ..geometry import SDF
from ..symbolic import ARGUMENTS

Reads: TypeAlias = dict[str, set[str]]
"""For each term or attribute, the attributes that were read to make it. "" has all other reads."""

ELSEWHERE = "another problem"
"""In `Reads`, the key of what was looked up on any other Problem meanwhile."""

_SYNONYMS = {
    "diffusivity": "conductivity thermal_conductivity permeability permittivity diffusion k kappa",
    "source": "rhs forcing source_term heat_source",
    "velocity": "advection wind",
    "young": "modulus youngs_modulus elastic_modulus",
    "poisson": "nu poisson_ratio poissons_ratio",
    "density": "rho",
    "viscosity": "mu nu dynamic_viscosity kinematic_viscosity",
    "capacity": "heat_capacity rho_c rho_cp",
    "yield_stress": "yield_strength sigma_y",
    "expansion": "cte thermal_expansion",
    "boundary": "bc bcs boundaries conditions boundary_conditions",
    "initial": "ic initial_condition initial_value",
    "components": "dimrange",
}
_NO_MISSPELLING = ("name", "period", "component", "default", "reactions")
_SIMILAR = 0.85  # difflib's ratio for one wrong letter in seven

_THERMAL_TERMS = {"F_v", "stress", "strain", "S_i", "body_force"}
_ACTS_ON = {
    "capacity": {"diffusivity", "F_v", "mass"},
    "expansion": _THERMAL_TERMS,
    "temperature": _THERMAL_TERMS,
    "axisymmetric": {*ARGUMENTS, "diffusivity"},
    "periodic": {*ARGUMENTS, "domain", "boundary", "diffusivity", "source"},
}
"""For these built-in attributes, the terms in which a user may have applied one already."""

_LARGE = 10_000  # entries of an array in a shape beyond which it is not looked into

_reading: contextvars.ContextVar[tuple[object, Reads, str]] = contextvars.ContextVar("reading")


def note_read(problem: object, name: str) -> None:
    """Record that an attribute was looked up, if the problem is being traced."""
    if current := _reading.get(None):
        current[1].setdefault(current[2] if current[0] is problem else ELSEWHERE, set()).add(name)


@contextlib.contextmanager
def reading(problem: object, reads: Reads, target: str = "") -> Iterator[None]:
    """Add to `reads[target]` what is looked up on the problem within the block."""
    token = _reading.set((problem, reads, target))
    try:
        yield
    finally:
        _reading.reset(token)


def making(target: str) -> contextlib.AbstractContextManager[None]:
    """Within `reading`, count the block's reads towards this term or attribute."""
    problem, reads, _ = _reading.get((None, {}, ""))
    return reading(problem, reads, target)


class _ClassBody(dict[str, Any]):
    """The namespace of a class statement. It keeps the `Reads` of its lines in `_body_reads`."""

    def __getitem__(self, name: str) -> Any:
        value = super().__getitem__(name)
        self.setdefault("_body_reads", {}).setdefault("", set()).add(name)
        return value

    def __setitem__(self, name: str, value: Any) -> None:
        if "" in (reads := self.get("_body_reads", {})):
            reads[name] = reads.get(name, set()) | reads.pop("")
        super().__setitem__(name, value)


class ProblemType(abc.ABCMeta):
    """The metaclass of Problem, through which a line such as `source = 2 * power` is a read."""

    @classmethod
    def __prepare__(cls, name: str, bases: tuple[type, ...], /, **options: Any) -> _ClassBody:
        return _ClassBody()


def _holders(problem: object) -> list[Mapping[str, Any]]:
    """The namespaces of the instance and of the user's classes, in the order of lookup."""
    classes = [base for base in type(problem).__mro__[:-1] if not is_our_module(base.__module__)]
    return [vars(holder) for holder in (problem, *classes)]


def is_given(problem: object, name: str) -> bool:
    """Whether the user has set an attribute, in the instance or in a class."""
    return any(name in holder for holder in _holders(problem))


def derived_from(problem: object) -> set[str]:
    """The attributes from which a class body computed others, or an `__init__` may have."""
    if sum("__init__" in vars(base) for base in type(problem).__mro__) > 2:  # Problem and object
        return set(dir(problem))
    bodies = (holder.get("_body_reads", {}) for holder in _holders(problem))
    return {name for body in bodies for names in body.values() for name in names}


def refuse_applied_twice(problem: object, reads: Reads, applied: Collection[str]) -> None:
    """Refuse a built-in attribute that is `applied` if the user's terms are also made from it."""
    made_from: Reads = {}
    for holder in reversed(_holders(problem)):
        made_from |= {name: holder.get("_body_reads", {}).get(name, set()) for name in holder}
    for name in (name for name in _ACTS_ON if name in applied):
        for target in sorted(_ACTS_ON[name]):
            if name in reads.get(target, set()) | made_from.get(target, set()):
                raise InputError(
                    f"{type(problem).__name__}.{target} is made from {name}, which is also built "
                    f"in and might be applied twice; rename your constant, as to _{name}, and set "
                    f"{name} only if you want the built-in one too"
                )


def warn_of_unread(problem: object, read: Collection[str], real: Collection[str]) -> None:
    """Warn of each attribute that was not `read`, if it has or resembles one of the `real` names.

    Any other name may well be a constant for the user's script.
    """
    given: dict[str, Any] = {}
    for holder in _holders(problem):
        given = dict(holder) | given
        read = {*read}.union(*holder.get("_body_reads", {}).values())
        for name in sorted(n for n in holder if n[0] != "_" and n not in read):
            read.add(name)
            if given[name] is None or given[name] is _default(problem, name):
                continue
            if name in real:
                remedy = "the terms and settings that the problem has do not use it"
                if name in ("expansion", "temperature"):
                    remedy = "a thermal strain needs both expansion and temperature"
            elif (meant := _resembled(name, real)) and meant not in given:
                remedy = f"the nearest real name is {meant!r}; if you mean another, call it _{name}"
            else:
                continue
            warn(f"nothing reads {type(problem).__name__}.{name}, so it has no effect; {remedy}")


def _default(problem: object, name: str) -> Any:
    family = next(base for base in type(problem).__mro__ if is_our_module(base.__module__))
    return inspect.getattr_static(family, name, None)


def _resembled(name: str, real: Collection[str]) -> str | None:
    """The real name of which `name` is a synonym or a misspelling."""
    meant = [word for word in real if name.lower() in _SYNONYMS.get(word, "").split()]
    if not meant and name not in _NO_MISSPELLING:
        by_case = {word.lower(): word for word in real}
        meant = [by_case[w] for w in difflib.get_close_matches(name.lower(), by_case, 1, _SIMILAR)]
    return next(iter(meant), None)


def states(problem: object, names: Iterable[str]) -> dict[str, Any]:
    """For each name, a value that compares equal as long as that attribute is unchanged."""
    members: dict[str, Any] = {}
    for holder in (*type(problem).__mro__[::-1], problem):
        members.update(vars(holder))
    return {name: _state(members.get(name), 4) for name in names}


@dataclass(frozen=True, eq=False)
class _ByIdentity:
    value: Any

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.value is self.value


def _state(value: Any, depth: int) -> Any:
    if value is None or isinstance(value, str | numbers.Number):
        return repr(value)
    if isinstance(value, np.ndarray) and value.dtype != object:
        return value.shape, hash(value.tobytes())
    if not depth:
        return _ByIdentity(value)
    if isinstance(value, Mapping):
        return [(_state(k, 0), _state(entry, depth - 1)) for k, entry in value.items()]
    if isinstance(value, list | tuple):
        return [_state(entry, depth - 1) for entry in value]
    if isinstance(value, SDF):
        return [(_ByIdentity(node), node.epsilon, _sizes(node)) for node in value.nodes()]
    is_ours = type(value).__module__.partition(".")[0] in ("ddfem_app", "ufl", "builtins")
    if isinstance(value, Condition) or (not is_ours and hasattr(value, "__dict__")):
        public = {name: entry for name, entry in vars(value).items() if name[0] != "_"}
        return _ByIdentity(value), _state(public, depth)
    return _ByIdentity(value)


def _sizes(shape: SDF) -> list[Any]:
    """A shape's public attributes, without its cached properties."""
    is_kept = lambda name: isinstance(getattr(type(shape), name, None), functools.cached_property)
    return [
        _ByIdentity(value) if getattr(value, "size", 0) > _LARGE else _state(value, 0)
        for name, value in vars(shape).items()
        if name[0] != "_" and not is_kept(name)
    ]
