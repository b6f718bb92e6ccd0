"""Reads a Problem's `regions`, `surfaces`, `scalars` and `interfaces`, and checks them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from ufl.classes import Coefficient

from ..conditions import BndValue, Condition, Equation, listed
from ..conditions.interfaces import InterfaceCondition, InterfaceFlux
from ..conditions.keys import gathered
from ..conditions.kinds import Converter
from ..conditions.places import Places
from ..errors import InputError, unknown
from ..geometry import SDF
from ..geometry.faces import Face, is_face_name
from ..symbolic import ARGUMENTS, Expr, Pointwise, coordinate, space

PLACES = ("regions", "surfaces", "scalars", "interfaces")


def table_of(problem: Any, name: str) -> Mapping:
    """One of the `PLACES` as a dict. Of any other type, the attribute is the user's own."""
    given = getattr(problem, name, None)
    if name == "scalars" and isinstance(given, str):
        return {given: None}
    if name == "scalars" and isinstance(given, list | tuple):
        return dict.fromkeys(given) if all(isinstance(entry, str) for entry in given) else {}
    return given if isinstance(given, Mapping) else {}


def _material(what: str, key: Any) -> Any:
    if not isinstance(key, SDF | str) or isinstance(key, Face) or is_face_name(key):
        raise InputError(f"a material in `{what}` is a shape or a part's name, not {key!r}")
    return key


def places_of(problem: Any, names: list[str], units: Converter, bonded: Sequence[int]) -> Places:
    """The problem's `Places`. Between materials, the `bonded` rows take a law only by name."""
    tables: dict[str, dict[int, Any]] = {what: {} for what in PLACES[:3]}
    for what, table in tables.items():
        for given, key in table_of(problem, what).items():
            for name in given if isinstance(given, tuple) else [given]:
                if name not in names:
                    cause = unknown(f"component in `{what}`", name, names)
                    raise InputError(f"{cause}; if `{what}` is your own, call it _{what}")
                if any(names.index(name) in other for other in tables.values()):
                    raise InputError(f"{name} has two places; list it in one of {PLACES[:3]}")
                if key is None and what != "scalars":
                    raise InputError(f"`{what}` needs a key for {name}, such as the whole shape")
                table[names.index(name)] = _material(what, key) if what == "regions" else key
    plain = Places(*tables.values())  # type: ignore[arg-type]
    rows = [i for i in plain.in_volume(len(names)) if i not in bonded]
    interfaces = []
    for pair, given in table_of(problem, "interfaces").items():
        if not isinstance(pair, tuple) or len(pair) != 2 or pair[0] == pair[1]:
            raise InputError(f"a key of `interfaces` is two materials, as (a, b), not {pair!r}")
        a, b = (_material("interfaces", key) for key in pair)
        for condition in next(gathered({a: given}))[1]:
            is_value = isinstance(condition, BndValue) and not condition.where
            if condition.is_contact and (
                vars(condition)["obstacle"] or condition.where or not problem.is_displacement
            ):
                raise InputError("Contact between two parts of a solid takes no obstacle or where=")
            if not (is_value or condition.is_contact or isinstance(condition, InterfaceCondition)):
                raise InputError(
                    f"{condition} cannot hold between two materials; give a Resistance, a "
                    f"Partition, an {InterfaceFlux.__name__} or a value, with no where="
                )
            if condition.is_of_space and condition.components is None:
                condition.components = list(range(problem._dimension()))
            condition.may_list_all = condition.components is None
            condition.components = condition.components or rows
            interfaces.append((a, b, keep_to_volume(condition, plain, names).in_units(units)))
    return Places(plain.regions, plain.surfaces, plain.scalars, tuple(interfaces))


def keep_to_volume(condition: Condition, places: Places, names: list[str]) -> Condition:
    """Make this copy of a condition hold for the fields in the volume, unless it says otherwise."""
    if not places.lacking_volume:
        return condition
    fields = places.in_volume(len(names))
    if condition.term == "F_v" and condition.is_load and condition.components is None:
        condition.usual_rows = fields
        return condition
    if condition.is_load and not isinstance(condition, InterfaceCondition) and condition.components:
        return condition
    if not fields or set(condition.components or ()) - set(fields):
        name = next(names[i] for i in condition.components or range(len(names)) if i not in fields)
        raise InputError(
            f"{condition} cannot hold for {name}, which does not live in the volume; state what "
            "acts on it in its own row of S_i"
        )
    condition.may_list_all |= condition.components is None
    condition.components = condition.components or fields
    return condition


def check_places(equation: Equation, dim: int, names: list[str]) -> None:
    """Refuse terms and conditions that read a component where it has no value."""
    places, m = equation.places, len(names)
    values = [c for _, c in listed(equation) if c.reads_scalars] if equation.boundary else []
    if not (places or values):
        return
    t, x = 0.618, coordinate(dim)
    U, DU = (Coefficient(space(dim, shape)) for shape in ((m,), (m, dim)))

    def reads(formula: Expr) -> set[tuple[int, int]]:
        """The pairs of a row and a component that it reads."""
        rank, (_, *slopes) = (
            len(formula.ufl_shape),
            Pointwise([formula], [x, U, DU], by=[U, DU]).entries,
        )
        return {(index[0], index[rank]) for entries in slopes for index in entries}

    for name, term in equation.terms.items() if places.surfaces else ():
        for i, j in reads(term(*(t, x, U, DU)[: len(ARGUMENTS[name])])):
            if j in places.surfaces and i not in places.on_boundary:
                raise InputError(
                    f"the row of {names[i]} in {name} reads {names[j]}, which lives on the "
                    "boundary alone; couple them by a condition such as BndFlux_v"
                )
    for condition in values:
        if equation.F_v_linear or {j for _, j in reads(condition.data(m, t, x, U))} - {
            *places.scalars
        }:
            raise InputError(f"{condition} may read only what is in `scalars`, and not in a solid")
    if places.interfaces and "F_v" not in equation.terms:
        raise InputError("`interfaces` prescribe F_v·n, but the problem has no F_v; define it")
    if places.surfaces and equation.motion:
        raise InputError("a shape that moves takes no `surfaces`")
    if set(equation.lower_order) & set(places.lacking_volume):
        raise InputError("a pressure, or a component of lower_order, must live in a volume")
