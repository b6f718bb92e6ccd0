"""The kinds of boundary condition."""

from __future__ import annotations

import copy
import numbers
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np
import ufl
from ufl import classes

from ..errors import InputError, whole
from ..geometry.region import Region
from ..symbolic import Expr, Field, OfRegion, Term, coordinate, mesh, predicate
from ..symbolic.traces import placeholders
from .equation import Equation

Where: TypeAlias = Callable[[Expr], Expr] | None
"""A predicate on x that limits a condition to a part of its piece."""


class Spread:
    """The area of a condition's piece, which the solver measures once it has cut the boundary."""

    def __init__(self) -> None:
        self.areas: dict[float | None, float] = {}
        """By the time of a shape that moves; a still shape's is under None."""

    def __call__(self, points: np.ndarray, region: Region | None = None) -> np.ndarray:
        time = region.summary.pose.time if region else None
        return np.full((len(points), 1), self.areas.get(time) or 1.0)


class Condition:
    """Boundary data `g`: a number, a sequence with one entry a row, or a function.

    `components` limits it to those rows, and `where=lambda x: …` to a part of its piece.
    """

    arguments: ClassVar[tuple[str, ...]]
    """The names of the arguments of `g`."""
    term: ClassVar[str | None] = None
    """The flux that it prescribes, "F_c" or "F_v"; None for a value."""
    takes_data: ClassVar[bool] = True
    """If not, the bare class serves as a condition."""
    target: Callable[..., Expr] | None = None
    """For a roller or guide, the value to hold, of (m, t, x). On a wall or a mesh, `data` is then
    Nitsche's flux, which takes (U − target)/ε in the place of U, and U itself after n."""
    held: Callable[[Expr], Expr] | None = None
    """With a `target`: from the normal, the m×m projection on the directions that are held."""
    spread: Spread | None = None
    """If the data is a total, the area that it is divided by."""
    is_of_space: ClassVar[bool] = False
    """Whether it holds for the first d components, unless it names others."""
    is_open = False
    """Whether U passes freely, also where the boundary moves."""
    is_default = False
    """Whether a family has put it wherever no other holds, which may be nowhere."""
    is_derived = False
    """Whether `derived` has replaced its data, so that it belongs to one model."""
    _is_copy = False

    def __init__(
        self, g: Any, components: int | Sequence[int] | None = None, where: Where = None
    ) -> None:
        self.kind = kind = type(self).__name__
        if isinstance(components, numbers.Number):
            components = [components]  # type: ignore[list-item]
        self.components = None
        if components is not None:
            self.components = [whole("a component", i, 0) for i in components]  # type: ignore
            if not self.components or len(set(self.components)) < len(self.components):
                raise InputError(f"{kind} must list each of its components once, not {components}")
        if where is not None and not callable(where):
            raise InputError(f"where must be a function, as in lambda x: x[0] < 0, not {where!r}")
        self.g, self.where = g, where
        self._origin = self  # every copy keeps the user's own object
        self._prepare()

    def _prepare(self) -> None:
        self._where = None if self.where is None else predicate(f"where of {self}", self.where)
        self._term = Term(self.kind, self.g, self.arguments, self._as_rows)
        self._is_broadcast = False

    def renewed(self) -> Self:
        """A copy that will call the user's functions anew; itself, if it is such a copy."""
        if self._is_copy or self.is_derived:
            return self
        other = copy.copy(self)
        for name, member in vars(self).items():
            if isinstance(member, Term):
                setattr(other, name, member.renewed())
        other._is_copy = True
        other._prepare()
        return other

    def __repr__(self) -> str:
        return self.kind

    @property
    def is_load(self) -> bool:
        """Whether it is a given flux, which adds to other fluxes. A roller or an outflow is not."""
        return self.term is not None and self.takes_data and not self.held

    def rows(self, m: int) -> list[int]:
        """The rows, out of m, that it holds for."""
        if self.components and max(self.components) >= m:
            raise InputError(
                f"{self} names component {max(self.components)}, but the problem has {m}; "
                f"choose from 0 to {m - 1}"
            )
        return self.components or list(range(m))

    def reach(self, x: Expr, m: int) -> list[Expr]:
        """For each row, 1 where it applies at the boundary point `x`, and 0 elsewhere."""
        here = self._where(x) if self._where else 1.0
        return [here if i in self.rows(m) else 0.0 for i in range(m)]

    def data(self, m: int, *arguments: Expr) -> Expr:
        """`g` as a vector of length m, zero in the rows that it leaves alone."""
        return self._term(*arguments, m=m)

    def lacks_direction(self, m: int, dim: int) -> bool:
        """Whether one nonzero number was given for several rows, some of them along an axis."""
        if self.takes_data:
            symbols = placeholders(mesh(dim), dim, m)
            self.data(m, *(symbols[name] for name in self.arguments))
        return self._is_broadcast and min(self.rows(m)) < dim

    def length(self, *arguments: Expr) -> int:
        """The fewest components that a problem with this condition can have."""
        if self.components:
            return max(self.components) + 1
        return (*Term(self.kind, self.g, self.arguments)(*arguments).ufl_shape, 1)[0]

    def of(self, model: type) -> Condition:
        """The condition for this model, where its data comes from the model's terms."""
        return self

    def derived(self, data: Callable[..., Expr], reach: Callable[..., Any] | None = None) -> Self:
        """A copy with other `data`, and perhaps another `reach`."""
        other: Any = copy.copy(self)
        other.data, other.reach, other.is_derived = data, reach or self.reach, True
        return other

    def _as_rows(self, expr: Expr, m: int, dim: int) -> Expr:
        rows = self.rows(m)
        if not expr.ufl_shape and (len(rows) == 1 or isinstance(expr, classes.ConstantValue)):
            self._is_broadcast |= len(rows) > 1 and not isinstance(expr, classes.Zero)
            expr = ufl.as_vector([expr] * len(rows))
        if expr.ufl_shape != (len(rows),):
            raise InputError(
                f"the data of {self} has shape {expr.ufl_shape}, but must have shape "
                f"{(len(rows),)}; give one entry for each component that it holds for"
            )
        return ufl.as_vector([expr[rows.index(i)] if i in rows else 0.0 for i in range(m)])


class BndValue(Condition):
    """U = g(t, x)."""

    arguments = ("t", "x")


class BndFlux_c(Condition):
    """F_c·n = g(t, x, U, n), with n pointing out."""

    arguments = ("t", "x", "U", "n")
    term = "F_c"


class BndFlux_v(Condition):
    """F_v·n = g(t, x, U, DU, n), with n pointing out. Robin conditions depend on U."""

    arguments = ("t", "x", "U", "DU", "n")
    term = "F_v"


class TotalFlux(BndFlux_v):
    """∮ F_v·n = g(t), such as a power that enters, spread evenly over its piece."""

    def _prepare(self) -> None:
        super()._prepare()
        self._area = Spread()  # one for all the places of a key

    def of(self, model: type) -> Condition:
        def data(m: int, t: Expr, x: Expr, *state: Expr) -> Expr:
            # The area is the same everywhere, so no point need be projected for it.
            return self.data(m, t, x, *state) / Field(area, coordinate(len(x)), ())

        condition = self.derived(data)
        condition.spread = self._area
        area = OfRegion(self._area) if Equation.of(model).motion else self._area
        return condition


class Outflow(BndFlux_c):
    """An open boundary: F_c carries U through it, and nothing diffuses."""

    takes_data, is_open = False, True

    def __init__(self, components: Sequence[int] | None = None, where: Where = None) -> None:
        super().__init__(0.0, components, where)

    def of(self, model: type) -> Condition:
        def data(m: int, t: Expr, x: Expr, U: Expr, n: Expr) -> Expr:
            return F_c(t, x, U) * n

        F_c = Equation.of(model).terms["F_c"]
        return self.derived(data)
