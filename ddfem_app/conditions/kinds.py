"""The kinds of boundary condition."""

from __future__ import annotations

import copy
import inspect
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np
import ufl
from ufl import classes

from ..errors import InputError, floats, whole
from ..geometry.region import Region
from ..symbolic import Expr, Field, OfRegion, Term, coordinate, mesh, nothing, predicate
from ..symbolic.traces import placeholders
from ..symbolic.views import View
from ..units import Dimension, Units
from .equation import Equation

Where: TypeAlias = Callable[[Expr], Expr] | None
"""A predicate on x that limits a condition to a part of its piece."""


@dataclass(frozen=True)
class Converter(Units):
    """A problem's units, with the dimensions of its U and of its flux, if those are known."""

    value: Dimension | None = None
    flux: Dimension | None = None
    boundary_dimension: int = 2
    """The power of length in the measure of a piece."""

    @property
    def total(self) -> Dimension | None:
        """The dimension of a flux over a whole piece: a force or a power."""
        return self.flux and self.flux.times_length(self.boundary_dimension)


class Piece(NamedTuple):
    """This rank's quadrature over the piece of a condition."""

    points: np.ndarray
    weights: np.ndarray
    normals: np.ndarray
    summed: Callable[[np.ndarray], np.ndarray]
    """The sum over all ranks."""
    largest: Callable[[Any], Any]
    """The largest on any rank."""

    @property
    def dim(self) -> int:
        return self.points.shape[1]

    def integral(self, values: np.ndarray | float) -> np.ndarray:
        """The integral of a number, or of values at the points. Collective."""
        values = values if np.ndim(values) else np.full(len(self.weights), values)
        return self.summed(np.tensordot(self.weights, values, axes=1))


class Spread:
    """What a condition must know of its piece, such as the area. The solver `measure`s it."""

    def __init__(self, measure: Callable[[Piece], np.ndarray]) -> None:
        self.measure, self.moves, self._count = measure, False, 1
        self.known: dict[float | None, np.ndarray] = {}
        """By the time of a shape that `moves`; a still shape's are under None."""

    def __call__(self, points: np.ndarray, region: Region | None = None) -> np.ndarray:
        numbers = self.known.get(region.summary.pose.time if region else None, np.ones(self._count))
        return np.tile(numbers, (len(points), 1))

    def numbers(self, dim: int, count: int) -> list[Expr]:
        """The first `count` of them. They hold everywhere, so no point need be projected."""
        self._count, compute = max(self._count, count), OfRegion(self) if self.moves else self
        return [Field(compute, coordinate(dim), (), offset) for offset in range(count)]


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
    """If the data depends on the whole piece, as a total does on its area, what is measured."""
    is_of_space: ClassVar[bool] = False
    """Whether it holds for the first d components, unless it names others."""
    is_normal = False
    """Whether it is a load with no shear, which may end without a singular stress."""
    is_contact = False
    """Whether it is a solid's `Contact`, whose traction the method finds."""
    is_open = False
    """Whether U passes freely, also where the boundary moves."""
    is_default = False
    """Whether a family has put it wherever no other holds, which may be nowhere."""
    is_derived = False
    """Whether `derived` has replaced its data, so that it belongs to one model."""
    usual_rows: list[int] | None = None
    """The rows that data is for if it has fewer entries than U, which then has other places."""
    reads_scalars = False
    """Whether it is a value that is a function of U's numbers."""
    may_list_all = False
    """Whether data may have an entry for every row, though it holds for fewer."""
    _is_copy, _view = False, View()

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
        self._term, self._is_broadcast = self._as_term(), False

    def _as_term(self) -> Term:
        return Term(self.kind, self.g, self.arguments, self._as_rows)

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

    def in_units(self, units: Converter) -> Self:
        """Replace the quantities in this copy by numbers."""
        given = self.g
        if not self.is_derived:
            self._convert(units)
        if self.g is not given:
            self._term = self._as_term()
        return self

    def viewed(self, view: View) -> Self:
        """A copy for the real problem in the plane that stands for the user's."""
        other = copy.copy(self)
        other._term, other._view = self._viewed_term(view), view
        other._where = self._where and view.of_real(self._where)
        other.components = self.components and view.rows(self.components)
        return other

    def _viewed_term(self, view: View) -> Term:
        return view.of_state(self._term)

    def _dimension(self, units: Converter) -> Dimension | None:
        """That of `g`."""
        return {None: units.value, "F_v": units.flux}.get(self.term)

    def _convert(self, units: Converter) -> None:
        self.g = units.number(self.kind, self.g, self._dimension(units))

    def described(self, units: Converter) -> str:
        """The kind and the data, for a report."""
        rows = f" in the components {self.components}" * bool(self._origin.components)
        if not self.takes_data or not floats(self.g).size:
            return self.kind + ", by a formula" * self.takes_data + rows
        return f"{self} {units.text(self.g, self._dimension(units))}{rows}"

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
        if expr.ufl_shape == (m,) and self.components and not self._origin.components:
            expr = ufl.as_vector([expr[i] for i in rows]) if self.may_list_all else expr
        elif expr.ufl_shape != (m,):
            rows = self.usual_rows or rows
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
    """U = g(t, x). It may also take U, and read those components that are numbers."""

    arguments = ("t", "x")

    def _as_term(self) -> Term:
        names = inspect.signature(self.g).parameters if inspect.isroutine(self.g) else ()
        self.reads_scalars = "U" in names
        return Term(self.kind, self.g, ("t", "x", "U")[: 2 + self.reads_scalars], self._as_rows)

    def data(self, m: int, *arguments: Expr) -> Expr:
        """Without U after t and x, its numbers count as zero."""
        return self._term(*(*arguments, nothing(m))[: 2 + self.reads_scalars], m=m)


class Floating(BndValue):
    """A value g(t, x, U) that follows U's numbers, whose rows take the flux that holds it.

    So a body that moves at an unknown velocity feels the fluid's force, and a conductor at an
    unknown potential gathers the current.
    """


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

    _lengths = 0  # by which the total is multiplied, as a moment's is

    def _prepare(self) -> None:
        super()._prepare()
        self._spread = Spread(self._measured)  # one for all the places of a key

    def _measured(self, piece: Piece) -> np.ndarray:
        """The area comes first."""
        return np.array([piece.integral(1.0) or 1.0])

    def _dimension(self, units: Converter) -> Dimension | None:
        return units.total and units.total.times_length(self._lengths)

    def of(self, model: type) -> Condition:
        def data(m: int, t: Expr, x: Expr, *state: Expr) -> Expr:
            area = self._spread.numbers(len(x), 1)[0] / self._view.depth
            return self.data(m, t, x, *state) / area

        return self._spread_as(model, data)

    def _spread_as(self, model: type, data: Callable[..., Expr]) -> Condition:
        self._spread.moves = bool(Equation.of(model).motion)
        condition = self.derived(data)
        condition.spread = self._spread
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
