"""Loads that are given as a total, and that their piece of the boundary shares out."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl

from ..conditions import Condition, Equation, TotalFlux
from ..conditions.kinds import Converter, Piece, Where
from ..errors import InputError, coordinates, floats, positive, show
from ..symbolic import Expr, Term, vector, zero
from ..units import LENGTH, MASS, is_quantity
from .supports import padded

_ALONG_BORE = 0.01  # the share of a Bearing's force that may be along its axis, as by rounding
_ROUNDS = 8  # that find which part of a bore bears the load


def _refuse_axis(condition: Condition, model: type) -> None:
    if Equation.of(model).axisymmetric:
        raise InputError(f"{condition} is not axisymmetric; solve in 3D")


def _check_vector(condition: Condition, given: Any) -> None:
    if not callable(given) and not is_quantity(given) and np.ndim(given) != 1:
        raise InputError(
            f"a {type(condition).__name__} is a vector, such as (0, 0, -1000), not {given!r}"
        )


def _cross(a: Expr, b: Expr) -> Expr:
    return ufl.cross(padded(a, 3), padded(b, 3))


class _Remote(TotalFlux):
    """A force and a moment, as the traction of least square that has both (NASTRAN's RBE3).

    That is force/area + α × r, where r is the way from the piece's centroid.
    """

    def _measured(self, piece: Piece) -> np.ndarray:
        """The area, the centroid, and the inverse of the tensor of inertia about that."""
        area, x = piece.integral(1.0) or 1.0, np.pad(piece.points, ((0, 0), (0, 3 - piece.dim)))
        r = x - (centroid := piece.integral(x) / area)
        second = piece.integral(r[:, None] * r[..., None])
        inverse = np.linalg.pinv(np.trace(second) * np.eye(3) - second)
        return np.hstack([area, centroid, inverse.ravel()])

    def _traction(self, x: Expr, force: Expr, at: Any, moment: Expr) -> Expr:
        area, *numbers = self._spread.numbers(len(x), 13)
        centroid, inverse = (
            vector(numbers[:3]),
            ufl.as_matrix([numbers[k : k + 3] for k in (3, 6, 9)]),
        )
        if at is not None:
            if len(coordinates(f"the point of {self}", at)) != len(x):
                raise InputError(f"the point of {self} has {len(x)} coordinates, not {at!r}")
            moment = moment + _cross(padded(list(at), 3) - centroid, list(force)[: len(x)])
        turning = _cross(inverse * moment, padded(x, 3) - centroid)
        return padded([force[a] / area + turning[a] for a in range(len(x))], len(force))


class Force(_Remote):
    """A total force, d numbers or a function of t, that is spread evenly over its piece.

    With a point that it acts `at`, the piece takes its moment too, and is not stiffened.
    In 2D it acts on a unit of depth, and if the problem is axisymmetric, on the whole ring.
    """

    def __init__(self, vector: Any, where: Where = None, at: Any = None) -> None:
        _check_vector(self, vector)
        super().__init__(vector, None, where)
        self.at = at

    def _convert(self, units: Converter) -> None:
        super()._convert(units)
        self.at = units.number(f"the point of {self}", self.at, LENGTH)

    def described(self, units: Converter) -> str:
        at = "" if self.at is None else f" at {units.text(self.at, LENGTH)}"
        return super().described(units) + at

    def of(self, model: type) -> Condition:
        if self.at is None:
            return super().of(model)
        _refuse_axis(self, model)
        data = lambda m, t, x, *state: self._traction(
            x, self.data(m, t, x, *state), self.at, zero(3)
        )
        return self._spread_as(model, data)


class Moment(_Remote):
    """A torque that is spread over its piece: a vector, or in 2D a number, or a function of t."""

    _lengths = 1

    def __init__(self, vector: Any, where: Where = None) -> None:
        super().__init__(vector, None, where)

    def of(self, model: type) -> Condition:
        def traction(m: int, t: Expr, x: Expr, *state: Expr) -> Expr:
            if (torque := given(t, x)).ufl_shape != (3,) * (len(x) == 3):
                raise InputError("a Moment is three numbers, such as (0, 0, 50), or in 2D one")
            moment = torque if len(x) == 3 else vector([0.0, 0.0, torque])
            return self._traction(x, zero(m), None, moment)

        _refuse_axis(self, model)
        given = Term(self.kind, self.g, ("t", "x"))
        return self._spread_as(model, traction)


class PointMass(_Remote):
    """A mass that hangs on its piece without stiffening it, for weight and for modes.

    It lies `at` a point, or else at the piece's centroid. In 2D it is that of a unit of depth.
    """

    acceleration: Callable[[Expr, Expr], Expr]
    """Of t and the mass's place. The solid sets it."""

    def __init__(self, mass: Any, at: Any = None, where: Where = None) -> None:
        super().__init__(0.0, None, where)
        self.mass, self.at = mass, at

    def _convert(self, units: Converter) -> None:
        dimension = MASS.times_length(units.boundary_dimension - 2)
        self.mass = positive("a PointMass", units.number("a PointMass", self.mass, dimension))
        self.at = units.number(f"the point of {self}", self.at, LENGTH)

    def described(self, units: Converter) -> str:
        at = "" if self.at is None else f" at {units.text(self.at, LENGTH)}"
        return (
            f"{self} {units.text(self.mass, MASS.times_length(units.boundary_dimension - 2))}{at}"
        )

    def pushed(self, x: Expr, force: Expr) -> Expr:
        """The traction of a force on the mass."""
        return self._traction(x, force, self.at, zero(3))

    def of(self, model: type) -> Condition:
        def weight(m: int, t: Expr, x: Expr, *state: Expr) -> Expr:
            area, *centroid = self._spread.numbers(len(x), 13)[: 1 + len(x)]
            place = vector(centroid if self.at is None else list(self.at))
            # A term that only vanishes in value keeps the piece among the loaded ones, for modes.
            nothing = vector([ufl.min_value(area, 0.0)] * len(x))
            return self.pushed(x, self.mass * self.acceleration(t, place) + nothing)

        if not hasattr(self, "acceleration"):
            raise InputError("a PointMass hangs on a solid; use Elasticity")
        _refuse_axis(self, model)
        return self._spread_as(model, weight)


class Bearing(_Remote):
    """A pin's push, d numbers, on the half of a bore that faces it. The pressure is a cosine."""

    is_normal = True

    def __init__(self, vector: Any, where: Where = None) -> None:
        if callable(vector):
            raise InputError("a Bearing has one direction, and so takes numbers, not a function")
        _check_vector(self, vector)
        super().__init__(vector, None, where)

    def _measured(self, piece: Piece) -> np.ndarray:
        """The vector g of the pressure max(−n·g, 0), and the even traction for what that lacks."""
        force, normals = floats(self.g), piece.normals
        if force.shape != (piece.dim,):
            raise InputError(f"a Bearing is {piece.dim} numbers, not {self.g!r}")
        pushing, outer = force, normals[:, None] * normals[..., None]
        for _ in range(_ROUNDS):
            bearing = piece.integral(outer * (normals @ pushing < 0)[:, None, None])
            pushing = np.linalg.pinv(bearing, 1e-3) @ force
        rest = force - piece.integral(normals * (normals @ pushing).clip(max=0)[:, None])
        if np.linalg.norm(rest) > _ALONG_BORE * np.linalg.norm(force):
            raise InputError(
                f"a Bearing only presses on its piece, which leaves {show(rest.round(9))} of it; "
                "pick the whole bore, and give what is along its axis as a Force"
            )
        return np.append(pushing, rest / piece.integral(1.0))

    def of(self, model: type) -> Condition:
        def traction(m: int, t: Expr, x: Expr, U: Expr, DU: Expr, n: Expr) -> Expr:
            numbers = self._spread.numbers(len(x), 2 * len(x))
            pushing, rest = vector(numbers[: len(x)]), vector(numbers[len(x) :])
            return padded(ufl.min_value(ufl.dot(n, pushing), 0.0) * n + rest, m)

        _refuse_axis(self, model)
        return self._spread_as(model, traction)
