"""`Piecewise`: a coefficient that differs from one material to the next."""

from __future__ import annotations

import contextlib
import contextvars
from collections.abc import Iterator, Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
import ufl
from ufl import classes

from ..errors import InputError, show, unknown
from ..symbolic import Expr, Field, as_expression, call, evaluate, in_plane, inputs, walk
from ..symbolic.fields import excused
from .distance import Distance
from .faces import Face, is_face_name, placed
from .pieces import Key
from .shapes.booleans import Union
from .shapes.sdf import SDF

_stated: contextvars.ContextVar[tuple[SDF, list[Choice]] | None] = contextvars.ContextVar("stated")


@contextlib.contextmanager
def choosing(shape: SDF) -> Iterator[list[Choice]]:
    """Within the block, keys are parts of this shape. It gives the choices that were read."""
    choices: list[Choice] = []
    token = _stated.set((shape, choices))
    try:
        yield choices
    finally:
        _stated.reset(token)


class Choice:
    """Which of `keys` has a point of `shape`: the last that holds it, from 1, or else 0.

    As a Field it is a label, which a grid that knows the materials fills by cell instead.
    """

    def __init__(self, shape: SDF | None, keys: tuple[Key, ...], is_whole: bool) -> None:
        self.shape, self.keys, self.is_whole = shape, keys, is_whole
        """`is_whole` says that the keys must cover the shape, since there is no default."""
        self._distances: dict[int, list[Distance]] = {}

    def __eq__(self, other: object) -> bool:
        fields = lambda choice: (choice.shape, choice.keys, choice.is_whole)
        return isinstance(other, Choice) and fields(self) == fields(other)

    def __hash__(self) -> int:
        return 0

    @property
    def sameness(self) -> tuple:
        """What two traces of one formula have in common, if each makes its own Piecewise."""
        return *(key if isinstance(key, str) else id(key) for key in self.keys), self.is_whole

    def part(self, key: Key) -> SDF:
        """The shape that a key stands for."""
        if self.shape is None:
            if isinstance(key, str):
                raise InputError(
                    f"{key!r} is a part of a problem's shape, but no problem has read it"
                )
            return key
        if not (parts := list(placed(self.shape, key, as_solid=True))):
            raise unknown("part", key, SDF.names(self.shape))
        return parts[0] if len(parts) == 1 else Union(*parts)

    def levels(self, points: np.ndarray) -> np.ndarray:
        """Return about the signed distance of each point from each key."""
        if (dim := points.shape[1]) not in self._distances:
            self._distances[dim] = [Distance(self.part(key), dim) for key in self.keys]
        return np.column_stack([np.divide(*d.level(points)[:2]) for d in self._distances[dim]])

    def at(self, points: np.ndarray) -> np.ndarray:
        """Return the choice as a column. With no default, a point in no key takes the nearest."""
        levels = self.levels(points)
        least = levels.min(axis=1, keepdims=True).clip(min=0) if self.is_whole else 0.0
        holds = levels <= least + 1e-13 * np.abs(points).max(axis=1, keepdims=True)
        return (holds * np.arange(1.0, len(self.keys) + 1)).max(axis=1, keepdims=True)

    __call__ = at

    def others(self, points: np.ndarray) -> np.ndarray:
        """A column for each choice, with 1 at the points that have another."""
        return 1.0 * (self.at(points) != np.arange(len(self.keys) + 1))

    def uncovered(self, point: np.ndarray) -> InputError:
        """The error for a point of the shape that no key holds."""
        return InputError(
            f"a Piecewise has no value at {show(point)}, which none of its keys holds; "
            "give it a default"
        )


def labels_in(expressions: list[Expr]) -> list[Field]:
    """The Fields among these that say which material a point is of."""
    is_label = lambda node: isinstance(node, Field) and isinstance(node.compute, Choice)
    return list(filter(is_label, walk(expressions, inputs)))


class Piecewise:
    """A coefficient by material. A key is a shape or the name of a part, and the later wins.

    A value is anything that the coefficient itself could be, and `default` holds in the rest of
    the shape. In a term of your own, call it with x, and with `t=`, `U=` or `DU=` if its values
    take those.
    """

    def __init__(self, values: Mapping[Any, Any], default: Any = None) -> None:
        if not isinstance(values, Mapping) or not values:
            raise InputError(f"Piecewise takes a dict from parts to values, not {values!r:.60}")
        for key in values:
            if not isinstance(key, SDF | str) or isinstance(key, Face) or is_face_name(key):
                raise InputError(f"a key of Piecewise is a shape or a part's name, not {key!r}")
        self._values, self._default = dict(values), default
        self._choice = Choice(None, tuple(values), default is None)

    values = property(lambda self: MappingProxyType(self._values), doc="By key.")
    default = property(lambda self: self._default, doc="The value in the rest of the shape.")

    def __repr__(self) -> str:
        return f"Piecewise({self._values!r}, default={self._default!r})"

    def __call__(self, x: Any, **others: Any) -> Any:
        if not isinstance(x, classes.Expr):
            return evaluate(lambda y: self(y, **others), x)
        return self.of_arguments("a Piecewise", {"x": x} | others)

    def of_arguments(self, what: str, arguments: dict[str, Any]) -> Expr:
        """Return the UFL of a coefficient that is called `what` and may read `arguments`."""
        x, (shape, read) = in_plane(arguments["x"]), _stated.get(None) or (self._choice.shape, [])
        if shape is not self._choice.shape:
            self._choice = Choice(shape, self._choice.keys, self._choice.is_whole)
        for key in self._values:
            if (dim := self._choice.part(key).dimension) not in (None, len(x)):
                raise InputError(f"{what} has the {dim}D key {key!r}, but the shape is {len(x)}D")
        is_here = isinstance(x, classes.SpatialCoordinate)  # else a cell does not tell
        read += [self._choice] * is_here
        label = Field(self._choice if is_here else self._choice.at, x, ())
        given = [*self._values.values()]
        given.insert(0, given[0] if self._default is None else self._default)
        values = [as_expression(what, call(what, value, arguments)) for value in given]
        # A material's cells have nodes beyond it, which a Solution on that material need not reach.
        beyond = lambda k: Field(self._choice.others, x, (), max(k, self._default is None))
        selected, *later = _alike(what, [excused(v, beyond(k)) for k, v in enumerate(values)])
        for k, value in enumerate(later):
            selected = ufl.conditional(label > k + 0.5, value, selected)
        return selected


def _alike(what: str, values: list[Expr]) -> list[Expr]:
    """Beside a matrix, a scalar stands for that times the identity; beside a list, for each."""
    if len(shapes := {value.ufl_shape for value in values} - {()}) > 1:
        raise InputError(f"{what} has values of the shapes {sorted(shapes)}; make them alike")
    if not shapes:
        return values
    (shape,) = shapes
    unit = ufl.Identity(shape[0]) if len(shape) == 2 else ufl.as_tensor(np.ones(shape).tolist())
    return [value if value.ufl_shape else value * unit for value in values]
