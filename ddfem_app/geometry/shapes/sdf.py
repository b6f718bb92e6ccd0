"""The base classes of every shape and operator."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
import ufl
from numpy.typing import ArrayLike

from ... import doors
from ...errors import InputError, is_our_module, positive
from ...symbolic import (
    TINY,
    Expr,
    coordinate,
    derivative,
    evaluate,
    in_plane,
    indicator,
    length,
    linearised,
    vector,
)
from ...symbolic.expansion import deep_recursion
from ...symbolic.mistakes import formula
from ...writing import PathLike
from ..bounds import Bounds, find_bounds
from ..distance import Distance, is_measuring

Carry: TypeAlias = Callable[["SDF"], "SDF"]

MAX_NESTING = 200
"""Operators inside operators. A chain of unions, or of cuts, counts once however long it is."""
_SLOPES = (0.7, 1.3)  # between these, a user's level-set function serves as a distance


def phase_field(r: Expr, epsilon: float) -> Expr:
    """φ = ½ (1 − tanh(3r/ε)): 1 inside, 0 outside."""
    return 0.5 * (1 - ufl.tanh(3 * r / epsilon))


def unit(gradient: Expr) -> Expr:
    """`gradient` at length one. Where it is zero or NaN, as at a ball's centre, the first axis."""
    defined = ufl.gt(ufl.dot(gradient, gradient), TINY)
    size = length(gradient)
    return ufl.as_vector(
        [ufl.conditional(defined, g / size, float(i == 0)) for i, g in enumerate(gradient)]
    )


def also_numeric(method: Callable[..., Expr]) -> Callable[..., Any]:
    """Let a method of a UFL point take numbers too: one point, or one row a point."""

    @functools.wraps(method)
    def either(self: Any, x: Any, *args: Any, **options: Any) -> Any:
        if isinstance(x, list | tuple) and any(isinstance(v, ufl.classes.Expr) for v in x):
            x = vector(x)
        symbolic = isinstance(x, ufl.classes.Expr)
        given = (x.ufl_shape if symbolic else np.shape(x))[-1:]
        if given == (1,) and self._is_line:
            x, given = in_plane(x) if symbolic else np.insert(np.asarray(x, float), 1, 0, -1), (2,)
        if given not in ([(self.dimension,)] if self.dimension else [(2,), (3,)]):
            raise InputError(
                f"this shape takes points of {self.dimension or '2 or 3'} coordinates, "
                f"not {given[0] if given else 1}"
            )
        if symbolic:
            return method(self, x, *args, **options)
        return evaluate(lambda y: method(self, y, *args, **options), x)

    return either


class SDF(ABC):
    """A shape, given by its signed distance r(x): negative inside, zero on the boundary.

    A subclass supplies `sdf(x)` in UFL. `epsilon` is the width of the phase field, and `name`
    lets a boundary condition refer to the shape.
    """

    name: str | None = None
    child_sdf: Sequence[SDF] = ()
    nesting = 0
    is_seamless = False
    """Whether the zero level is known to be all boundary, which spares the search for seams."""
    has_chords = False
    """Whether some of its straight edges or flat facets stand for a curve."""
    is_loaded = False
    """Whether `load` gave it."""
    units: str | None = None
    """The unit of length, such as "mm". A loaded shape has its file's, and any may be given one."""
    notes: Sequence[str] = ()
    """For a loaded shape, what was skipped or repaired."""
    _file = ""  # the name of a loaded shape's
    _epsilon: float | None = None
    _faces: Any = None  # `faces_of` keeps its result here
    _origin: SDF | None = None  # the part that it has been, before a free boundary moved
    _stand_in: Callable[[Any], SDF] | None = None  # likewise, what each face has become
    _compares = False  # whether it reads its one child through `levels.comparable`
    _rescales = False  # whether its lengths are not those of its children
    _names_children = True  # whether its name also covers the shapes in `child_sdf`

    def __init__(self, epsilon: float | None = None, name: str | None = None) -> None:
        if name is not None and not isinstance(name, str):
            raise InputError(f"a shape's name must be text, not {name!r}")
        self.name = name
        if epsilon is not None:
            self.epsilon = epsilon

    @abstractmethod
    def sdf(self, x: Expr) -> Expr:
        """The signed distance from the UFL point `x` to the boundary."""

    @also_numeric
    def __call__(self, x: Expr) -> Expr:
        """The signed distance. Like the methods below, it takes a UFL point or numbers."""
        return self.sdf(x)

    @also_numeric
    def chi(self, x: Expr) -> Expr:
        """1 inside and on the boundary, 0 outside."""
        return indicator(ufl.le(self.sdf(x), 0.0))

    @also_numeric
    def phi(self, x: Expr, epsilon: float | None = None) -> Expr:
        """The phase field ½ (1 − tanh(3r/ε))."""
        return phase_field(self.sdf(x), self.width(epsilon))

    @also_numeric
    def projection(self, x: Expr) -> Expr:
        """The step −r n from `x` to the nearest boundary point."""
        return -self.sdf(x) * unit(derivative(self.sdf, x))

    @also_numeric
    def boundary_projection(self, x: Expr) -> Expr:
        """The nearest boundary point."""
        return x + self.projection(x)

    @also_numeric
    def external_projection(self, x: Expr) -> Expr:
        """`x` itself inside the shape, and the nearest boundary point outside."""
        return x + (1 - self.chi(x)) * self.projection(x)

    @property
    def epsilon(self) -> float | None:
        """The width of the phase field. Setting it sets that of every shape inside this one."""
        return self._epsilon

    @epsilon.setter
    def epsilon(self, value: float | None) -> None:
        checked = None if value is None else positive("epsilon", value)
        for node in self.nodes():
            node._epsilon = checked

    def width(self, epsilon: float | None = None) -> float:
        """`epsilon` if given, else the shape's own, which must then be set."""
        if epsilon is None and self.epsilon is None:
            raise InputError("the shape has no epsilon; set shape.epsilon to the interface's width")
        return positive("epsilon", self.epsilon if epsilon is None else epsilon)

    def nodes(self) -> Iterator[SDF]:
        """This shape and every shape inside it, each once."""
        seen, stack = set(), [self]
        while stack:
            node = stack.pop()
            if id(node) not in seen:
                seen.add(id(node))
                yield node
                stack.extend(reversed(node.child_sdf))

    def search(self, name: str) -> SDF | None:
        """The first shape called `name` in this one, or None."""
        return next((node for node in self.nodes() if node.name == name), None)

    def names(self) -> list[str]:
        """The names in this shape."""
        return list(dict.fromkeys(node.name for node in self.nodes() if node.name is not None))

    def face(self, point: ArrayLike | str) -> SDF:
        """A key for the whole smooth face, in 2D the edge, that is nearest to `point`.

        A number or a name such as "face3" serves too. The key has `name`, `point` and `area`.
        """
        return doors.face_of(self, point)

    def select(
        self, kind: str | None = None, radius: Any = None, normal: ArrayLike | None = None
    ) -> tuple[SDF, ...]:
        """One key for all faces of this kind, this radius and this outward normal.

        `kind` is "plane", "cylinder", "cone", "sphere" or "torus". Only planes have a normal.
        """
        return doors.selected(self, kind, radius, normal)

    @property
    def _is_line(self) -> bool:
        """Whether it is made of intervals alone, and so has one dimension."""
        return bool(self.child_sdf) and all(n._is_line for n in self.nodes() if not n.child_sdf)

    def _length_unit(self) -> str | None:
        """Its `units`, or else those that its parts agree on. Scaling makes them unknown."""
        units, stack = set(), [self]
        while stack:
            if (node := stack.pop()).units:
                units.add(node.units)
            elif not node._rescales:
                stack += node.child_sdf
        return units.pop() if len(units) == 1 else None

    @functools.cached_property
    def dimension(self) -> int | None:
        """2 or 3, or None where `sdf` takes both."""
        accepted, failures = [], []
        for dim in (2, 3):
            try:
                with formula(f"the sdf of {self!r}"), deep_recursion():
                    shape = ufl.as_ufl(self.sdf(coordinate(dim))).ufl_shape
            except (IndexError, ValueError) as failure:
                failures.append(failure)
                continue
            if shape:
                raise InputError(f"{self!r}.sdf gives shape {shape}, but must give a scalar, ()")
            accepted.append(dim)
        if not accepted:
            raise failures[0]
        return accepted[0] if failures else None

    @functools.cached_property
    def bounds(self) -> Bounds:
        """The lower and upper corner of a box around the shape; infinite where it has no end."""
        return self._bounds_in(self.dimension or 2)

    def _bounds_in(self, dim: int) -> Bounds:
        return find_bounds(self, *self._limits(dim))

    def extent(self, dim: int) -> Bounds:
        """Bounds that are known without a search. A subclass may give them."""
        return np.full(dim, -np.inf), np.full(dim, np.inf)

    def faces(self) -> list[SDF]:
        """Shapes whose intersection is this one, each running straight on past its corners."""
        return [self]

    def _limits(self, dim: int) -> Bounds:
        """`extent` as arrays, however a subclass gives it."""
        given = self.extent(dim)
        try:
            lower, upper = np.array(given, dtype=float)
            return np.broadcast_to(lower, dim).copy(), np.broadcast_to(upper, dim).copy()
        except ValueError:
            raise InputError(
                f"{self!r}.extent gives {given!r}, but must give two corners of {dim} numbers"
            ) from None

    def parts(self) -> list[tuple[SDF, Carry | None]]:
        """The shapes that make up the boundary, each with what takes it to this one's frame."""
        return [(child, None) for child in self.child_sdf]

    def solid_parts(self) -> list[tuple[SDF, Carry | None]]:
        """Return `parts` for the shapes in this one that have an inside, which stays theirs."""
        return [(child, None) for child in self.child_sdf]

    def plot(self, path: PathLike | None = None, box: Any = None) -> Any:
        """Draw the shape with its named pieces in colours; returns the Matplotlib figure."""
        return doors.draw_pieces(self, box, path)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({'' if self.name is None else f'name={self.name!r}'})"

    def union(self, other: SDF, **options: Any) -> SDF:
        """What is in either shape: `a | b`. Every operator takes `name=` and `epsilon=`."""
        return doors.Union(self, other, **options)

    def intersection(self, other: SDF, **options: Any) -> SDF:
        """What is in both shapes: `a & b`."""
        return doors.Intersection(self, other, **options)

    def subtraction(self, other: SDF, **options: Any) -> SDF:
        """What is in this shape and not in the other: `a - b`."""
        return doors.Subtraction(self, other, **options)

    def xor(self, other: SDF, **options: Any) -> SDF:
        """What is in exactly one of the shapes: `a ^ b`."""
        return doors.Xor(self, other, **options)

    def invert(self, **options: Any) -> SDF:
        """What is outside the shape: `~a`."""
        return doors.Invert(self, **options)

    def rotate(self, angle: float, *args: Any, **options: Any) -> SDF:
        """The shape turned by `angle` radians; see `Rotate`."""
        return doors.Rotate(self, angle, *args, **options)

    def scale(self, factor: float, **options: Any) -> SDF:
        """The shape enlarged about the origin."""
        return doors.Scale(self, factor, **options)

    def translate(self, offset: Sequence[float], **options: Any) -> SDF:
        """The shape moved by `offset`."""
        return doors.Translate(self, offset, **options)

    def round(self, radius: float, **options: Any) -> SDF:
        """The shape grown by `radius`, which rounds its corners."""
        return doors.Round(self, radius, **options)

    def extrude(self, height: float, **options: Any) -> SDF:
        """The solid over this 2D shape for 0 ≤ z ≤ `height`."""
        return doors.Extrusion(self, height, **options)

    def revolve(self, offset: float = 0.0, **options: Any) -> SDF:
        """The solid that this 2D shape sweeps about the z axis; see `Revolution`."""
        return doors.Revolution(self, offset, **options)

    __or__ = union
    __and__ = intersect = intersection
    __sub__ = subtract = subtraction
    __xor__ = xor
    __invert__ = __neg__ = invert


class BaseOperator(SDF):
    """A shape made of others, its `child_sdf`. It takes their largest ε unless given one."""

    def __init__(
        self, children: Sequence[SDF], epsilon: float | None = None, name: str | None = None
    ) -> None:
        kind = type(self).__name__
        for child in children:
            if not isinstance(child, SDF):
                raise InputError(f"{kind} works on shapes, not on {child!r}")
        if not children:
            raise InputError(f"{kind} needs at least one shape")
        if len({child.dimension for child in children} - {None}) > 1:
            listing = ", ".join(f"{child!r} is {child.dimension}D" for child in children)
            raise InputError(
                f"{kind} of shapes of different dimensions: {listing}; "
                "extrude or revolve the 2D one, or give every point as many coordinates"
            )
        self.child_sdf = list(children)
        self.nesting = max(child.nesting + self._levels(k) for k, child in enumerate(children))
        if self.nesting > MAX_NESTING:
            raise InputError(
                f"operators are nested more than {MAX_NESTING} deep; "
                "join the parts first, then cut, move or turn them together"
            )
        self._epsilon = max((c.epsilon for c in children if c.epsilon is not None), default=None)
        super().__init__(epsilon, name)

    def _levels(self, child: int) -> int:
        """How much deeper the expression gets by way of this child."""
        return 1


def shared_dimension(shapes: Sequence[SDF]) -> int | None:
    """The dimension of shapes that are known to agree."""
    return next((shape.dimension for shape in shapes if shape.dimension), None)


def comparable(shape: SDF, x: Expr) -> Expr:
    """Return the `sdf`, or the true distance, since a steep function would lose to a far face."""
    if is_measuring() and _is_loose(shape, len(x)):
        return linearised(Distance(shape, len(x)), x)
    return shape.sdf(x)


def has_own_parts(shape: SDF) -> bool:
    """Return whether any `sdf` in the shape is a user's."""
    return not all(is_our_module(type(node).sdf.__module__) for node in shape.nodes())


def _is_loose(shape: SDF, dim: int) -> bool:
    while is_our_module(type(shape).sdf.__module__):
        if len(shape.child_sdf) != 1 or shape._compares:
            return False  # a primitive, or an operator that has seen to its parts
        shape = shape.child_sdf[0]
    known = vars(shape).setdefault("_is_loose", {})
    if dim not in known:
        directions = np.random.default_rng(0).normal(size=(60, dim))
        slopes = Distance(shape, dim).level(directions * np.geomspace(1e-4, 1e4, 60)[:, None])[1]
        known[dim] = bool(((slopes < _SLOPES[0]) | (slopes > _SLOPES[1])).any())
    return known[dim]
