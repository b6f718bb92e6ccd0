"""What FACE means in a flag: faces by number, name, point or kind, and perhaps a patch of those."""

from __future__ import annotations

import functools
import math
import re
from typing import Any, NamedTuple

import numpy as np
import ufl

from ..conditions.keys import members
from ..conditions.kinds import Where
from ..errors import InputError, positive
from ..geometry import SDF
from ..geometry.face_forms import KINDS
from ..geometry.faces import faces_of, is_face_name
from ..symbolic import Expr
from ..units import LENGTH, Units

_ON_FACE = 1e-3  # of the shape's size; the facets of a curved face stray about so far
_QUALIFIER = re.compile(r"(.*):\s*(radius|diameter|normal|near|[xyz])\s*=([^:|]*)", re.I)


class Place(NamedTuple):
    """A key, the patch of it that is meant, and what results call them."""

    key: Any
    where: Where
    label: str


def words_of(text: str) -> list[str]:
    """Split a list such as "(1, 2)" or "1 2" into its entries."""
    return re.split(r"\s*,\s*|\s+", text.strip("()[] "))


def numbers_in(text: str) -> list[float] | None:
    """The finite numbers of a list, or None if it has anything else."""
    try:
        values = [float(part) for part in words_of(text)]
    except ValueError:
        return None
    return values if all(value - value == 0 for value in values) else None


def place_of(shape: SDF, text: str, factor: float) -> Place:
    """Read a FACE. The problem's lengths are `factor` times those of the shape."""
    qualifiers: dict[str, str] = {}
    while not shape.search(text.strip()) and (match := _QUALIFIER.fullmatch(text.strip())):
        text, qualifiers[match[2].lower()] = match[1], match[3].strip()
    choice: dict[str, str] = {
        name: qualifiers.pop(name)
        for name in ("radius", "diameter", "normal")
        if name in qualifiers
    }
    is_kind = text.strip().lower() in KINDS and not shape.search(text.strip())
    key = _selected(shape, text.strip(), choice) if choice or is_kind else _key(shape, text)
    label = ",".join("rest" if k is shape else getattr(k, "name", k) for k in members(key))
    label += "".join(f":{name}={given}" for name, given in qualifiers.items())
    tests = [_patch(name, given, shape.dimension or 2) for name, given in qualifiers.items()]
    where = lambda x: functools.reduce(ufl.And, [test(x / factor) for test in tests])
    return Place(key, where if tests else None, label)


def _selected(shape: SDF, kind: str, choice: dict[str, str]) -> tuple[SDF, ...]:
    size: Any = choice.get("radius", choice.get("diameter"))
    if size is not None:
        given = numbers_in(size)
        size = positive(
            "a size",
            given[0]
            if given and len(given) == 1
            else Units(shape.units).number("a size", size, LENGTH),
        )
        size /= 2 if "radius" not in choice else 1
    normal = choice.get("normal") and (numbers_in(choice["normal"]) or choice["normal"])
    return shape.select(kind or None, size, normal)


def _patch(name: str, text: str, dim: int) -> Any:
    """A function of x that is true on the patch."""
    if name == "near":
        if len(given := numbers_in(text) or []) != dim + 1 or given[-1] <= 0:
            raise InputError(f"near= takes a point and a radius, as in {'0,' * dim}5, not {text!r}")
        return lambda x: ufl.lt((x - ufl.as_vector(given[:-1])) ** 2, given[-1] ** 2)
    ends = [
        numbers_in(end) if end else [sign * math.inf]
        for sign, end in zip((-1, 1), text.split(".."), strict=False)
    ]
    axis = "xyz".index(name)
    if (
        text.count("..") != 1
        or text == ".."
        or axis >= dim
        or any(len(end or ()) != 1 for end in ends)
    ):
        raise InputError(
            f"{name}= takes a range of one of the shape's axes, as in x=5..20, not {text!r}"
        )
    (low,), (high,) = ends  # type: ignore[misc]

    def is_within(x: Expr) -> Expr:
        tests = [ufl.gt(x[axis], low)] if low > -math.inf else []
        return functools.reduce(
            ufl.And, tests + ([ufl.lt(x[axis], high)] if high < math.inf else [])
        )

    return is_within


def _key(shape: SDF, text: str) -> SDF | str | tuple:
    """One face or piece, or a tuple of several. A piece's own name comes before other readings."""
    if shape.search(text := text.strip()):
        return text
    if text.lower() == "rest":
        return shape
    words, point = words_of(text), numbers_in(text) or ()
    are_whole = all(word.isdecimal() for word in words)
    if "|" in text:
        return tuple(_key(shape, part) for part in text.split("|"))
    if len(point) > 1 and (len(point) == shape.dimension or not are_whole):
        if are_whole:
            _check_point(shape, text, [int(word) for word in words])
        return shape.face(point)
    if len(point) > 1 or "," in text:
        return tuple(_key(shape, part) for part in (words if point else text.split(",")))
    if text.isdigit() or is_face_name(text.lower()):
        return shape.face(text)
    others = ", ".join(["rest", *SDF.names(shape)[1:]])
    raise InputError(
        f"unknown face {text!r}; give a point, or one of {others}, or {faces_of(shape).listing()}"
    )


def _check_point(shape: SDF, text: str, point: list[int]) -> None:
    """Refuse whole numbers that lie on no face as a point, and may be meant as a list of faces."""
    faces = faces_of(shape)
    is_list = len(set(point)) == len(point) and all(1 <= k <= len(faces.all) for k in point)
    if is_list and faces.distance(np.array(point, dtype=float)) > _ON_FACE:
        raise InputError(
            f"{text} may be a point or a list of faces, and lies on no face; write "
            f"{','.join(f'face{k}' for k in point)} for those faces, or "
            f"{','.join(f'{k}.0' for k in point)} for the face nearest to that point"
        )
