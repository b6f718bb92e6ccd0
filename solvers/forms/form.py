"""A transformed model as the pointwise pieces of its weak form, which is all an engine sees."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
from ufl import classes

from ...conditions import Walls, key_name
from ...conditions.weights import is_number
from ...errors import SolveError, show
from ...geometry.region import Region
from ...symbolic import REGION, Expr, coordinate, expand, rows, space, vector, zero
from ...symbolic.pointwise import Pointwise, function_of_points
from ...symbolic.programs.paths import mean_along
from ...symbolic.terms import ARGUMENTS, Term
from ...transformers.model import Transformed
from ..grid.slabs import Owners
from .reuse import shelf_of
from .terms.contributions import Contributions
from .terms.pressure import PressureStress
from .terms.supg import Streamlines

T = TypeVar("T")


class WeakForm:
    """The residual ∫ flux : ∇v − source · v − ∫ wall_flux · v, in the symbols x, U, DU and n.

    Walls are numbered from 1; wall 0 is where the grid was cut. h is the spacing of a cell's nodes.
    If `timed`, t is a symbol, and so are t0, U0 and DU0: the state at the start of a step, which
    fixes the stabilisation for that step. LU is the Laplacian in that state, or else of U, and is
    not differentiated. A pressure enters through its gradient.
    """

    is_gain = False
    """Whether it is the mass term of a capacity that changes within a step."""

    def __init__(self, model: Transformed, m: int, dim: int, timed: bool = False) -> None:
        self.model, self.m, self.dim, self.timed = model, m, dim, timed
        self.x, self.is_axisymmetric = coordinate(dim), model.BT.equation.axisymmetric
        symbol = lambda *shape: classes.Coefficient(space(dim, shape))
        self.U, self.DU, self.h = symbol(m), symbol(m, dim), symbol()
        self.n = classes.Coefficient(space(dim, (dim,), degree=0))  # a facet is flat
        self.time, self.t0, self.U0, self.DU0 = symbol(), symbol(), symbol(m), symbol(m, dim)
        self.LU = symbol(m)
        self.t = self.time if timed else 0.0
        state = (self.t0, self.U0, self.DU0) if timed else (0.0, self.U, self.DU)
        self.pressure = PressureStress(model.BT, self.t, self.x, self.U, self.DU) or None
        self._contributions = Contributions(
            model,
            (self.t, self.x, self.U, self.DU),
            (self.x, self.h, self.LU, *state),
            self.pressure,
        )
        self.advection = self._contributions.advection or None
        constants = self.pressure and self.pressure.tables, *self._contributions.advection.carried
        self._shelf = shelf_of(model, m, dim, timed, self.symbols, constants)
        self.walls = Walls(model.walls, m, dim)
        self.kinks = model.kinks(self.x, m)
        """The values of r at which the form is not smooth."""
        self._take({name: [1.0] * m for name in ARGUMENTS})
        if self._shelf:  # a mistake shows when the Solver is made
            self._shelf.once(self._sides)
        else:
            self._sides()

    @property
    def streamlines(self) -> Streamlines:
        """The stabilisation."""
        return self._contributions.streamlines

    @property
    def flux(self) -> Expr:
        return self._sides()[0]

    @flux.setter
    def flux(self, flux: Expr) -> None:
        source = self.source
        self._write(None, lambda: (flux, source))

    @property
    def source(self) -> Expr:
        return self._sides()[1]

    @source.setter
    def source(self, source: Expr) -> None:
        flux = self.flux
        self._write(None, lambda: (flux, source))

    @property
    def symbols(self) -> list[Expr]:
        """All that the form is a function of, besides its Fields."""
        past = [self.t0, self.U0, self.DU0, self.LU]
        return [self.x, self.U, self.DU, self.n, self.h, self.time, *past]

    @property
    def is_by_parts(self) -> bool:
        """Whether a pressure or a flow's load enters through its gradient, on every facet too."""
        return bool(self.pressure or self.advection)

    @property
    def literal(self) -> WeakForm:
        """The same with every term as the method wrote it, for what passes the boundary."""

        def make() -> WeakForm:
            form = copy.copy(self)
            form.pressure = form.advection = None
            form._take(self.shares)
            return form

        return self.kept("literal", make) if self.is_by_parts else self

    def _take(self, shares: dict[str, list[float]]) -> None:
        self.shares = shares
        """For each term, the rows in which this form has it."""
        self._kept: dict[Any, Any] = {}
        own, shapes = self._contributions, [(self.m, self.dim), (self.m,)]
        is_literal = not self.is_by_parts

        def sides() -> Sequence[Expr]:
            pieces = (own.written if is_literal else own.by_parts) if shares else {}
            return [
                sum((rows(shares[name], pieces[name][side]) for name in shares), zero(*shape))
                for side, shape in enumerate(shapes)
            ]

        self._write((is_literal, *((name, *share) for name, share in shares.items())), sides)

    def _write(self, variant: Hashable, sides: Callable[[], Sequence[Expr]]) -> None:
        """`sides()` is the flux and the source. With the model, a `variant` determines them."""
        self._variant, self._sides = variant, functools.cache(sides)

    def kept(self, name: Any, make: Callable[[], T]) -> T:
        """What is made from this form alone, once for all grids; its programs, for all its like."""
        if name not in self._kept:
            if self._shelf and self._variant and isinstance(name, str):
                self._kept[name] = self._shelf.taken((self._variant, name), self, make)
            else:
                self._kept[name] = make()
        return self._kept[name]

    @property
    def terms(self) -> list[Expr]:
        """The source and the flux, `expanded`."""
        return self.kept("terms", lambda: self.expanded(self.source, self.flux))

    def part(self, shares: dict[str, list[float]]) -> WeakForm:
        """The form with only the named terms, each in the rows where its share is 1."""
        part = copy.copy(self)
        part._take(shares)
        return part

    def of_mass(
        self, mass: list[float], capacity: Term | None = None, is_gain: bool = False
    ) -> WeakForm:
        """The form ∫ M c U · v, with the capacity c, the method's weight and the stabilisation.

        c is read at the step's start. If it `is_gain`, the form is ∫ M c dU along the straight way
        from there.
        """
        part, equation = self.part({}), self.model.BT.equation
        kinds = [capacity is own for own in (None, equation.capacity, equation.density)]
        variant = ("mass", *mass, *kinds, is_gain) if any(kinds) else None
        part.is_gain = is_gain
        part._write(variant, lambda: self._mass(mass, capacity, is_gain))
        return part

    def _mass(self, mass: list[float], capacity: Term | None, is_gain: bool) -> tuple[Expr, Expr]:
        point = self.model.BT.domain.external_projection(self.x)
        factors, amount, slope = mass, self.U, self.DU
        if capacity and is_gain:
            starts = {self.time: self.t0, self.U: self.U0, self.DU: self.DU0}
            mean = mean_along(capacity(self.time, point, self.U, self.DU), starts, self.U)
            factors, amount, slope = rows(mass, mean), self.U - self.U0, self.DU - self.DU0
        elif capacity:
            factors = rows(mass, capacity(self.t0, point, self.U0, self.DU0))
        amount, slope = rows(factors, amount), rows(factors, slope)
        flux = self.streamlines.flux(amount) + self.streamlines.ghost(slope)
        return flux, -rows(self.model.weight(self.x, self.m), amount)

    def of_inertia(self, mass: list[float], reach: float) -> WeakForm:
        """∫ M U · v, with as much diffusion as smooths over the length `reach`."""
        part, weight = self.part({}), self.model.weight(self.x, self.m)
        part.flux = reach**2 * rows(weight, self.DU)
        part.source = -rows(weight, rows(mass, self.U))
        return part

    @staticmethod
    def expanded(source: Expr, flux: Expr | None) -> list[Expr]:
        """−source and perhaps the flux, with their derivatives carried out."""
        return [expand(piece) for piece in (-source, flux) if piece is not None]

    def wall_flux(self, wall: int) -> Expr:
        """(F_v − F_c)·n on a wall."""
        state = (wall, self.t, self.x, self.U, self.DU, self.n)
        parts = (
            rows(share, self.walls.flux(*state, [name])) for name, share in self.shares.items()
        )
        total = sum(parts, zero(self.m))
        if self.pressure and "F_v" in self.shares:
            pushing = self.model.weight(self.x, self.m) * self.pressure(self.U) * self.n
            total -= rows(self.shares["F_v"], pushing)
        if self.advection and "F_c" in self.shares:
            total += rows(self.shares["F_c"], self.advection.through_wall(self.walls, *state))
        return total

    def wall_values(self, wall: int, walls: Walls | None = None) -> list[tuple[Expr, Expr]]:
        """Each value condition on a wall: 1 in the rows where it holds, and its data."""
        return [
            (vector(weights), data)
            for _, weights, data in (walls or self.walls).values(wall, self.t, self.x)
            if not all(is_number(weight, 0) for weight in weights)
        ]

    @functools.cached_property
    def _shares(self) -> Callable[[np.ndarray, Region], np.ndarray]:
        patch = self.model.BT.on(self.model.BT.domain.faces(self.x)[0], self.m)
        weights = [*patch.touched, *(w for _, row in patch.claims for w in row)]
        return function_of_points(lambda x: vector(weights), self.dim)

    def owners(self, region: Region) -> Owners | None:
        """If there is flux data, a function that tells which conditions hold nearest to points."""
        BT = self.model.BT
        if not (BT.BndFlux_vExt or BT.BndFlux_cExt or BT.has_supports):
            return None
        return lambda points: self._shares(points, region)[:, self.m :] > 0.5

    def is_held(self, points: np.ndarray, region: Region) -> np.ndarray:
        """For each point, whether a value condition holds at the nearest boundary."""
        return self._shares(points, region)[:, : self.m].max(axis=1) > 0.5

    def blame(self, region: Region, there: dict[Expr, Any]) -> SolveError:
        """The error for a state in which the form is not finite, naming the user's term."""
        given = {symbol: there.get(symbol, np.zeros(symbol.ufl_shape)) for symbol in self.symbols}
        state = {symbol: np.asarray(value)[None] for symbol, value in given.items()}
        place = f"at x = {show(given[self.x])}, U = {show(given[self.U])}"

        def broken(expr: Expr, *by: Expr) -> bool:
            values = Pointwise([expr], list(state), by=by)(state | {REGION: region}, 1)
            return not all(np.isfinite(value).all() for value in values)

        suspects = list(self._suspects())
        for name, expr in suspects:
            if broken(expr):
                return SolveError(
                    f"{name} is NaN or infinite {place}; look for a root or logarithm of a "
                    "negative number or a division by zero, or give initial(x) nearer the answer"
                )
        name = next((name for name, e in suspects if broken(e, self.U, self.DU)), "the equation")
        return SolveError(
            f"the derivative of {name} is NaN or infinite {place}; "
            "smooth the term there, or give initial(x) away from that state"
        )

    def _suspects(self) -> Iterator[tuple[str, Expr]]:
        model, x = self.model, self.x
        known = {
            "t": self.t,
            "x": model.BT.domain.external_projection(x),
            "U": self.U,
            "DU": self.DU,
        }
        for name, term in model.BT.equation.terms.items():
            yield name, term(*list(known.values())[: 3 if name == "F_c" else 4])
        face = model.BT.domain.faces(x)[0]
        places = (model.BT.diffuse, face.point, face.n), (model.BT.on_walls, x, self.n)
        for entries, point, n in places:
            state = {**known, "x": point, "n": n}
            for key, condition in entries:
                arguments = (state[name] for name in condition.arguments)
                yield (
                    f"the data of {condition} on {key_name(key)}",
                    condition.data(self.m, *arguments),
                )
