"""The weak form of a transformed model, as formulas at a point. An engine sees nothing else."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias, TypeVar

import numpy as np
import ufl

from ...conditions import Walls, key_name
from ...conditions.weights import is_number
from ...errors import SolveError, show
from ...geometry.region import Region
from ...symbolic import REGION, Expr, Pointwise, expand, function_of_points, rows, vector, zero
from ...symbolic.nodes import coordinate, parameters_in, space, substitute
from ...symbolic.paths import mean_along
from ...symbolic.recipes import Signature
from ...symbolic.terms import ARGUMENTS, Term
from ...transformers.model import Transformed
from ..grid.slabs import Owners
from .terms.advection import Advection
from .terms.contributions import Contributions, PressureStress
from .terms.shocks import ShockCapturing
from .terms.supg import Streamlines

T = TypeVar("T")

Shares: TypeAlias = Mapping[str, list[float]]
"""For some of F_c, F_v, S_i and S_e, a 1 for each row in which a form has that term, or else 0."""


@dataclass(frozen=True, eq=False, repr=False)
class WeakForm:
    """The residual ∫ flux : ∇v − source · v − ∮ wall_flux · v, in the symbols x, U, DU and n.

    Walls are numbered from 1; wall 0 is where the grid was cut. h is the spacing of a cell's nodes.
    If `timed`, t is the symbol `time`, and t0, U0 and DU0 are the state at the start of a step,
    which fixes the stabilisation for that step. LU is the Laplacian in that state, or else of U,
    and is not differentiated. Z holds the `ShockData`. Make a form with `of`.
    """

    model: Transformed
    m: int
    dim: int
    timed: bool
    x: Expr
    U: Expr
    DU: Expr
    n: Expr
    h: Expr
    time: Expr
    t0: Expr
    U0: Expr
    DU0: Expr
    LU: Expr
    Z: Expr
    contributions: Contributions
    walls: Walls
    pressure: PressureStress | None
    advection: Advection | None
    """A pressure, and what a computed flow carries, if they enter through their gradients."""
    shares: Shares
    flux: Expr = None
    source: Expr = None
    on_walls: Callable[[int], Expr] | None = None
    """The flux through each wall, if it is not that of the `shares`."""
    amount: Expr = None
    """If it is a mass term, M U before any weight."""
    is_gain: bool = False
    """Whether it is the mass term of a capacity that changes within a step."""
    parameters: Mapping[str, float] = field(default_factory=dict)
    """The values of its `Parameter`s, by name. Forms that differ in these share their programs."""
    by: str | None = None
    """If given, what is compiled is the derivative of the terms by this parameter."""
    acts_on_all_facets: bool = False
    """Whether it may have terms where the boundary has no condition."""
    takes_full_rules: bool = False
    """Whether its quadrature must suit more than the polynomial degree of its own terms."""
    _kept: dict[Hashable, Any] = field(default_factory=dict, init=False)

    @staticmethod
    def of(model: Transformed, m: int, dim: int, timed: bool = False) -> WeakForm:
        """The form with all terms of a model of m components."""
        x, n = coordinate(dim), ufl.Coefficient(space(dim, (dim,), degree=0))  # a facet is flat
        shapes = (m,), (m, dim), (), (), (), (m,), (m, dim), (m,), (3 + m,)
        U, DU, h, time, t0, U0, DU0, LU, Z = (ufl.Coefficient(space(dim, s)) for s in shapes)
        state = time if timed else 0.0, x, U, DU
        start = (t0, U0, DU0) if timed else (0.0, U, DU)
        terms = Contributions(model, state, (x, h, LU, *start), Z)
        symbols = x, U, DU, n, h, time, t0, U0, DU0, LU, Z
        by_parts = terms.pressure or None, terms.advection or None
        walls = Walls(model.walls, m, dim)
        form = WeakForm(model, m, dim, timed, *symbols, terms, walls, *by_parts, shares={})
        return form.part({name: [1.0] * m for name in ARGUMENTS})

    @property
    def t(self) -> Expr:
        """The time in its formulas, which is 0 in a steady form."""
        return self.time if self.timed else 0.0

    @property
    def symbols(self) -> list[Expr]:
        """All that the form is a function of, besides its Fields and parameters."""
        past = [self.t0, self.U0, self.DU0, self.LU, self.Z]
        return [self.x, self.U, self.DU, self.n, self.h, self.time, *past]

    @property
    def is_axisymmetric(self) -> bool:
        return self.model.BT.equation.axisymmetric

    @property
    def streamlines(self) -> Streamlines:
        """The stabilisation of advection."""
        return self.contributions.streamlines

    @property
    def shocks(self) -> ShockCapturing:
        """The terms of shock capturing, which are false if it has none."""
        return self.contributions.shocks

    @property
    def kinks(self) -> list[float]:
        """The values of r at which the form is not smooth."""
        return self.model.kinks(self.x, self.m)

    @property
    def is_by_parts(self) -> bool:
        """Whether a pressure or a flow's load enters through its gradient, on every facet too."""
        return bool(self.pressure or self.advection)

    @property
    def literal(self) -> WeakForm:
        """The form with every term as the method wrote it, for what passes the boundary."""
        make = lambda: replace(self, pressure=None, advection=None).part(self.shares)
        return self.kept("literal", make) if self.is_by_parts else self

    @property
    def viscous(self) -> WeakForm:
        """The form with F_v alone."""
        return self.kept("viscous", lambda: self.part({"F_v": [1.0] * self.m}))

    def kept(self, name: Hashable, make: Callable[[], T]) -> T:
        """What `make()` gives from this form alone, made once for all grids."""
        if name not in self._kept:
            self._kept[name] = make()
        return self._kept[name]

    def part(self, shares: Shares) -> WeakForm:
        """The form with only the named terms, each in the rows where its share is 1."""
        terms = self.contributions.by_parts if self.is_by_parts else self.contributions.written
        flux, source = (
            sum((rows(shares[name], terms[name][side]) for name in shares), zero(*shape))
            for side, shape in enumerate([(self.m, self.dim), (self.m,)])
        )
        return replace(self, shares=shares, flux=flux, source=source)

    def with_terms(self, source: Expr, flux: Expr = None, **changes: Any) -> WeakForm:
        """A form in the same symbols, with this source and flux in place of the equation's."""
        flux = zero(self.m, self.dim) if flux is None else flux
        changes.setdefault("amount", None)
        return replace(self, shares={}, flux=flux, source=source, **changes)

    def of_mass(
        self, mass: list[float], capacity: Term | None = None, is_gain: bool = False
    ) -> WeakForm:
        """The form ∫ M c U · v, with the capacity c, the method's weight and the stabilisation.

        c is read at the step's start. If it `is_gain`, the form is ∫ M c dU along the straight way
        from there, for a matrix by Gauss's rule.
        """
        point = self.model.BT.domain.external_projection(self.x)
        factors, amount, slope = mass, self.U, self.DU
        if capacity and self.model.BT.equation.has_mass_matrix(self.dim):
            matrix = capacity(self.t0, point, self.U0, self.DU0)
            if is_gain:
                amount, slope, span = self.U - self.U0, self.DU - self.DU0, self.time - self.t0
                at = lambda s: capacity(self.t0 + s * span, point, self.U0 + s * amount, self.DU0)
                matrix = (4 * at(0.5) + 2.5 * (at(0.5 - 0.15**0.5) + at(0.5 + 0.15**0.5))) / 9
            amount, slope = matrix * amount, matrix * slope
        elif capacity and is_gain:
            starts = {self.time: self.t0, self.U: self.U0, self.DU: self.DU0}
            mean = mean_along(capacity(self.time, point, self.U, self.DU), starts, self.U)
            factors, amount, slope = rows(mass, mean), self.U - self.U0, self.DU - self.DU0
        elif capacity:
            factors = rows(mass, capacity(self.t0, point, self.U0, self.DU0))
        amount, slope = rows(factors, amount), rows(factors, slope)
        flux = self.streamlines.flux(amount) + self.streamlines.ghost(slope)
        flux += self.shocks.across_strip(slope)
        source = -rows(self.model.weight(self.x, self.m), amount)
        return self.with_terms(source, flux, is_gain=is_gain, amount=amount)

    def of_inertia(self, mass: list[float], reach: float) -> WeakForm:
        """∫ M U · v, with as much diffusion as smooths over the length `reach`."""
        weight, amount = self.model.weight(self.x, self.m), rows(mass, self.U)
        flux = reach**2 * rows(weight, self.DU) + self.shocks.across_strip(self.DU)
        return self.with_terms(-rows(weight, amount), flux, amount=amount)

    def derivative(self, name: str) -> WeakForm:
        """The form whose residual is the derivative of this one's by a parameter."""
        return self.kept(("derivative", name), lambda: replace(self, by=name))

    @property
    def terms(self) -> Signature:
        """The source and the flux, `expanded`."""
        return self.kept("terms", lambda: self.expanded(self.source, self.flux))

    def expanded(self, source: Expr, flux: Expr | None) -> Signature:
        """−source and perhaps the flux, ready to be compiled into an `Integrand`."""
        return Signature([self._expanded(term) for term in (-source, flux) if term is not None])

    def _expanded(self, term: Expr) -> Expr:
        term = expand(term)
        if self.by is None:
            return term
        named = (parameter for parameter in parameters_in([term]) if parameter.name == self.by)
        slopes = (expand(ufl.diff(ufl.variable(term), parameter)) for parameter in named)
        return sum(slopes, zero(*term.ufl_shape))

    def wall_flux(self, wall: int) -> Expr:
        """(F_v − F_c)·n on a wall."""
        if self.on_walls:
            return self.on_walls(wall)
        state = (wall, self.t, self.x, self.U, self.DU, self.n)
        parts = (
            rows(share, self.walls.flux(*state, [name])) for name, share in self.shares.items()
        )
        total = sum(parts, zero(self.m))
        if self.pressure and "F_v" in self.shares:
            pushing = rows(self.model.weight(self.x, self.m), self.pressure(self.U) * self.n)
            total -= rows(self.shares["F_v"], pushing)
        if self.advection and "F_c" in self.shares:
            total += rows(self.shares["F_c"], self.advection.through_wall(self.walls, *state))
        return total

    def wall_values(self, wall: int, walls: Walls | None = None) -> list[tuple[Expr, Expr]]:
        """Each value condition on a wall: 1 in the rows where it holds, and its data."""
        return [
            (vector(weights), self._valued(self._expanded(data)) if self.parameters else data)
            for _, weights, data in (walls or self.walls).values(wall, self.t, self.x)
            if not all(is_number(weight, 0) for weight in weights)
        ]

    def _valued(self, term: Expr) -> Expr:
        values = {p: ufl.as_ufl(self.parameters[p.name]) for p in parameters_in([term])}
        return substitute(term, values)

    @functools.cached_property
    def _claims(self) -> Callable[[np.ndarray, Region], np.ndarray]:
        patch = self.model.BT.on(self.model.BT.domain.faces(self.x)[0], self.m)
        weights = [*patch.touched, *(w for _, row in patch.claims for w in row)]
        return function_of_points(lambda x: vector(weights), self.dim)

    def owners(self, region: Region) -> Owners | None:
        """If there is flux data, a function that tells which conditions hold nearest to points."""
        BT = self.model.BT
        if not (BT.BndFlux_vExt or BT.BndFlux_cExt or BT.has_supports):
            return None
        return lambda points: self._claims(points, region)[:, self.m :] > 0.5

    def is_held(self, points: np.ndarray, region: Region) -> np.ndarray:
        """For each point, whether a value condition holds at the nearest boundary."""
        return self._claims(points, region)[:, : self.m].max(axis=1) > 0.5

    def blame(self, region: Region, there: Mapping[Expr, Any]) -> SolveError:
        """The error for a state in which the form is not finite, naming the user's term."""
        if len(self.U) > self.m:  # it has the components of both sides of an interface
            point = show(there[self.x])
            return SolveError(
                f"a flux is NaN or infinite where two materials meet, at x = {point}; "
                "each material's value must be defined on its own boundary too"
            )
        given = {symbol: there.get(symbol, np.zeros(symbol.ufl_shape)) for symbol in self.symbols}
        state = {symbol: np.asarray(value)[None] for symbol, value in given.items()}
        place = f"at x = {show(given[self.x])}, U = {show(given[self.U])}"

        def broken(expr: Expr, *by: Expr) -> bool:
            program = Pointwise([self._valued(expr)], list(state), by=by)
            values = program(state | {REGION: region}, 1)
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
        point = model.BT.domain.external_projection(x)
        known = {"t": self.t, "x": point, "U": self.U, "DU": self.DU}
        for name, term in model.BT.equation.terms.items():
            yield name, term(*(known[argument] for argument in ARGUMENTS[name]))
        face = model.BT.domain.faces(x)[0]
        places = (model.BT.diffuse, face.point, face.n), (model.BT.on_walls, x, self.n)
        for entries, point, n in places:
            state = {**known, "x": point, "n": n}
            for key, condition in entries:
                arguments = (state[name] for name in condition.arguments)
                data = condition.data(self.m, *arguments)
                yield f"the data of {condition} on {key_name(key)}", data
