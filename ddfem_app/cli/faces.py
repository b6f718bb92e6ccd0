"""Supports, loads, temperatures and materials, from flags."""

from __future__ import annotations

import argparse
import functools
import re
from collections.abc import Callable
from typing import Any, NamedTuple

from ..conditions import BndValue, Condition, Resistance, TotalFlux
from ..errors import InputError, unknown
from ..geometry import SDF
from ..geometry.faces import faces_of, is_face_name
from ..geometry.piecewise import Piecewise
from ..problems import (
    Bearing,
    Clamp,
    Contact,
    Convection,
    Displacement,
    Force,
    Moment,
    Pin,
    PointMass,
    Preload,
    Pressure,
    Problem,
    Radiation,
    Roller,
    Spring,
)
from ..problems.cases import JOBS
from .beyond_statics import CASES
from .places import numbers_in, place_of


class Flag(NamedTuple):
    """A flag that sets a condition. `values` names its numbers, and "X,Y[,Z]" is a vector."""

    cases: tuple[str, ...]
    values: str
    help: str
    condition: Callable[..., Condition]


def _contact(friction: Any, where: Any = None) -> Condition:
    return Contact(None, friction, where)


def _preload(force: Any, where: Any) -> Condition:
    if where is not None:
        raise InputError("--preload takes a whole part or face, not a patch")
    return Preload(force)


_OF_PARTS = (
    "young", "poisson", "density", "yield_stress", "expansion", "temperature", "conductivity",
    "source", "capacity",
)  # fmt: skip
_VECTOR, _AT = "X,Y[,Z]", "[@POINT]"
_SOLID, _THERMAL = ("stress", "modes"), ("heat", "stress")
FLAGS = {
    "clamp": Flag(_SOLID, "", "hold it fast", Clamp),
    "roller": Flag(_SOLID, "", "let it slide, as on a plane of symmetry", Roller),
    "pin": Flag(_SOLID, "", "let a bore only turn", Pin),
    "spring": Flag(_SOLID, "K", "bed it with this total stiffness, or one for each axis", Spring),
    "contact": Flag(_SOLID, "FRICTION", "rest it on a rigid seat, or PART on PART", _contact),
    "preload": Flag(_SOLID, "FORCE", "tighten a bolt: a part, or the face of its shank", _preload),
    "move": Flag(("stress",), _VECTOR, "displace it", Displacement),
    "force": Flag(("stress",), _VECTOR + _AT, "spread a total force over it", Force),
    "moment": Flag(("stress",), "X,Y,Z", "spread a torque over it; in 2D one number", Moment),
    "bearing": Flag(("stress",), _VECTOR, "push on a bore, as a pin does", Bearing),
    "pressure": Flag(("stress",), "P", "press on it", Pressure),
    "mass": Flag(_SOLID, "M" + _AT, "hang a mass on it", PointMass),
    "temperature": Flag(_THERMAL, "T", "keep it at a temperature", BndValue),
    "heat": Flag(_THERMAL, "POWER", "spread a total inflow of heat over it", TotalFlux),
    "cool": Flag(_THERMAL, "H,AMBIENT", "let a unit of area lose H (T − AMBIENT)", Convection),
    "radiate": Flag(_THERMAL, "EMISSIVITY,AMBIENT", "let it radiate, in °C", Radiation),
}  # fmt: skip
_SUPPORTS = {"clamp", "roller", "pin", "spring", "contact"}
_CASE = "load-case"

Conditions = dict[str, tuple[Any, Condition]]
"""By label, a key and its condition."""


class Given(NamedTuple):
    """The conditions that flags give. Each of the load `cases` has the `shared` ones too."""

    shared: Conditions
    cases: dict[str, Conditions]
    thermal: Conditions
    """Those of the temperature that a thermal stress comes from."""


def _named(flag: str, text: str) -> tuple[str, str]:
    return flag, text


def add_faces(parser: argparse.ArgumentParser) -> None:
    """Add the flags that set conditions and materials."""
    group = parser.add_argument_group(
        "the cases stress, heat and modes",
        "FACE is a number, a name, a point X,Y[,Z] near it, rest, several as in face2,face4, or a "
        "kind as in cylinder:diameter=6.6. A patch is FACE:x=5..20 or FACE:near=X,Y,Z,RADIUS. "
        "Numbers may have a unit, as in 0,0,-2kN. Each flag repeats.",
    )
    # One list keeps their order, which tells each one's load case.
    add = functools.partial(group.add_argument, dest="conditions", action="append", default=[])
    for name, flag in FLAGS.items():
        form = f"FACE={flag.values}".rstrip("=").replace("=FRICTION", "[=FRICTION]")
        add(f"--{name}", type=functools.partial(_named, name), metavar=form, help=flag.help)
    add(
        f"--{_CASE}",
        type=functools.partial(_named, _CASE),
        metavar="NAME",
        help="the flags that follow are this case's alone",
    )
    group.add_argument("--material", metavar="NAME", help="such as steel; --list names them")
    group.add_argument(
        "--units", metavar="UNIT", help="the unit of the shape's lengths, if its file has none"
    )
    group.add_argument(
        "--part", action="append", default=[], metavar="PART:NAME=VALUE",
        help="set the material or a constant in one solid of an assembly",
    )  # fmt: skip
    group.add_argument(
        "--resistance", action="append", default=[], metavar="PART,PART=R",
        help="put a thermal resistance between two solids, such as 2e-4m^2*K/W",
    )  # fmt: skip


def _entries(text: str) -> list[float | str]:
    """Numbers, and texts for those with a unit."""
    each = lambda part: found[0] if len(found := numbers_in(part) or []) == 1 else part.strip()
    return [*(numbers_in(text) or map(each, text.strip("()[] ").split(",")))]


def _vector(entries: list[float | str]) -> Any:
    """A unit after the last entry alone is that of all."""
    if isinstance(entries[-1], str) and not any(isinstance(entry, str) for entry in entries[:-1]):
        return ",".join(map(str, entries))
    return tuple(entries) if len(entries) > 1 else entries[0]


def _condition(shape: SDF, factor: float, name: str, text: str) -> tuple[str, Any, Condition]:
    """A flag's label, key and condition."""
    flag, dim = FLAGS[name], shape.dimension or 2
    face, _, given = text.rpartition("=") if flag.values else (text, "", "")
    (given, _, point), form = given.partition("@"), flag.values.removesuffix(_AT)
    entries, at = _entries(given) if given else [], _entries(point) if point else []
    form = {_VECTOR: "X,Y,Z"[: 2 * dim - 1], "X,Y,Z": "M" if dim == 2 else form}.get(form, form)
    counts = [len(form.split(",")) * bool(form), *[dim] * (name == "spring")]
    is_valid = all(re.match(r"[-+]?\.?\d", str(entry)) for entry in entries + at)
    if not (
        face and is_valid and len(entries) in counts and len(at) in (0, dim * (_AT in flag.values))
    ):
        raise InputError(f"--{name} takes FACE={form}{_AT * (_AT in flag.values)}, not {text!r}")
    key, where, label = place_of(shape, face, factor)
    arguments = entries if "AMBIENT" in form or not entries else [_vector(entries)]
    is_bare = not any(isinstance(entry, str) for entry in at)
    remote = {"at": tuple(factor * float(x) for x in at) if is_bare else _vector(at)} if at else {}
    return f"{name} {label}", key, flag.condition(*arguments, where=where, **remote)


def boundary_of(conditions: Conditions) -> dict[Any, list[Condition]]:
    """The conditions as a Problem takes them."""
    boundary: dict[Any, list[Condition]] = {}
    for key, condition in conditions.values():
        boundary.setdefault(key, []).append(condition)
    return boundary


def check_flags(case: str, problem: Problem, options: argparse.Namespace) -> None:
    """Refuse the flags that do not suit the case."""
    used = [(n, FLAGS[n].cases if n in FLAGS else ("stress",)) for n, _ in options.conditions]
    used += [(name, JOBS) for name in ("part", "material", "units") if getattr(options, name)]  # type: ignore[misc]
    used += [("resistance", _THERMAL)] * bool(options.resistance)
    used += [
        (name, cases)
        for name, cases in CASES.items()
        if getattr(options, name) not in (None, False)
    ]
    for name, cases in used:
        is_prestress = (
            case == "modes" and options.prestress and name in FLAGS and cases == ("stress",)
        )
        if case not in cases and not is_prestress:
            raise InputError(f"--{name} is for the case {' or '.join(cases)}")
    if case in JOBS and problem.domain is None:
        raise InputError(f"the case {case} has no shape of its own; give --geometry FILE")


def apply_flags(
    case: str, problem: Any, shape: SDF, factor: float, options: argparse.Namespace
) -> Given:
    """Give a job its conditions and its parts' constants. Its domain is `factor` × `shape`."""
    given = Given({}, {}, {})
    current, touching = given.shared, {}
    for name, text in options.conditions:
        if name == _CASE:
            if not text.strip() or text in given.cases:
                raise InputError(f"each --{_CASE} needs a name of its own, not {text!r}")
            current = given.cases[text] = {}
            continue
        text += "=0" * (
            name == "contact" and not re.search(r"=[^:=]*$", re.sub(r":[^=]*=", "", text))
        )
        if name == "contact" and (parts := _two_parts(shape, text.rpartition("=")[0])):
            if given.cases or len(friction := _entries(text.rpartition("=")[2])) != 1:
                raise InputError(f"--contact takes PART,PART=FRICTION, before any --{_CASE}")
            touching[parts] = _contact(friction[0])
            continue
        label, key, condition = _condition(shape, factor, name, text)
        is_thermal = case == "stress" and FLAGS[name].cases == _THERMAL
        if is_thermal and given.cases:
            raise InputError(f"all load cases have one temperature; put --{name} before --{_CASE}")
        if label in given.shared | current | given.thermal:
            raise InputError(f"--{label} is given twice; add the two up")
        whole = lambda member: problem.domain if member is shape else member
        key = tuple(map(whole, key)) if isinstance(key, tuple) else whole(key)
        (given.thermal if is_thermal else current)[label] = key, condition
    if not options.conditions and case != "modes":
        flags = ", ".join(f"--{name}" for name, flag in FLAGS.items() if flag.cases[0] == case)
        raise InputError(f"give some faces a condition, with {flags}; {faces_of(shape).listing()}")
    problem.boundary = boundary_of(given.shared)
    if given.thermal:
        problem._thermal = boundary_of(given.thermal)
    _set_parts(problem, options.part)
    if touching:
        problem.interfaces = touching
    if joints := dict(_joint(shape, text) for text in options.resistance):
        if case == "stress" and not given.thermal:
            raise InputError("--resistance is thermal; give --temperature, --heat or --cool too")
        setattr(problem, "interfaces" if case == "heat" else "_joints", joints)
    for own in given.cases.values() or [{}]:
        flags = {label.partition(" ")[0] for label in given.shared | given.thermal | own}  # type: ignore[assignment]
        _check_posed(case, problem, set(flags), options.until is None)
    return given


def _check_posed(case: str, problem: Problem, flags: set[str], is_steady: bool) -> None:
    others = [
        getattr(problem, name, None) for name in ("gravity", "body_force", "temperature", "spin")
    ]
    others.append(getattr(problem, "interfaces", None))  # a press fit
    if case == "stress" and not (flags - _SUPPORTS - {"mass"} or any(others)):
        raise InputError(
            "nothing loads the part; give --force, --pressure, --move or --set gravity"
        )
    is_closed = {flag for flag in flags if FLAGS[flag].cases == _THERMAL} == {"heat"}
    if is_closed and (is_steady or case == "stress") and not getattr(problem, "reaction", 0):
        raise InputError("no heat can leave the part; give --cool or --temperature, or --until")


def _splits(text: str) -> list[tuple[str, str]]:
    """The ways to read text as two names. A part's name may hold a comma."""
    return [
        (text[:k].strip(), text[k + 1 :].strip()) for k, letter in enumerate(text) if letter == ","
    ]


def _two_parts(shape: SDF, text: str) -> tuple[str, str] | None:
    names = {name for name in SDF.names(shape) if not is_face_name(name)}
    return next((two for two in _splits(text) if {*two} <= names), None)


def _joint(shape: SDF, text: str) -> tuple[tuple[str, str], Resistance]:
    """The parts and the condition of a `--resistance`."""
    (pair, _, value), names = text.rpartition("="), SDF.names(shape)
    if not _splits(pair) or len(_entries(value)) != 1:
        raise InputError(f"--resistance takes PART,PART=R, such as chip,sink=200, not {text!r}")
    a, b = _two_parts(shape, pair) or _splits(pair)[0]
    for name in (name for name in (a, b) if name not in names):
        raise unknown("part", name, names)
    return (a, b), Resistance(_entries(value)[0])


def _set_parts(problem: Any, texts: list[str]) -> None:
    tables: dict[str, dict[str, Any]] = {"material": {}}
    known = [name for name in _OF_PARTS if name in problem.parameters()]
    for text in texts:
        parts = re.fullmatch(r"(.+):\s*(\w+)\s*=(.+)", text)
        if not parts or len(_entries(parts[3])) != 1:
            raise InputError(
                f"--part takes PART:NAME=VALUE, such as lid:{known[0]}=70e3, not {text!r}"
            )
        if parts[2] not in ("material", *known):
            raise unknown("parameter of a part", parts[2], ["material", *known])
        value = parts[3].strip() if parts[2] == "material" else _entries(parts[3])[0]
        tables.setdefault(parts[2], {})[parts[1]] = value
    for name, values in tables.items():
        default = getattr(problem, name) or ("steel" if name == "material" else 0.0)
        if name == "yield_stress" and not default:
            raise InputError(
                "the other parts need a yield_stress too; give --material, or --set it"
            )
        if values:
            setattr(problem, name, Piecewise(values, default=default))
