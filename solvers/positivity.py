"""Components that the maximum principle keeps at or above zero, such as a concentration.

An absorbing law such as −σT⁴ or −Kc² goes on absorbing below zero. So the discrete equations have
negative roots too, and where a thin layer undershoots they may have no root at all. For a component
that cannot be negative, the laws may read max(U, 0) instead. That leaves the true solution as it
is, and makes it the only one.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Iterable
from typing import NamedTuple

import numpy as np
import ufl

from ..conditions import BndFlux_v, Condition
from ..errors import OutOfReach
from ..symbolic import ARGUMENTS, Expr, Pointwise, Term, derivative, substitute, vector, zero
from .forms.form import WeakForm
from .forms.surface import boundary_quadrature
from .results.peak import samples
from .setup import Setup

_FLOOR = 1e-100  # stands for zero, where a root or a logarithm has no finite slope
_SLIGHT = 1e-30  # beside zero in any units, and its fourth power is still a number
_ANY_SLOPE = 0.37  # a gradient at which no flux vanishes by chance
_ROUNDING = 1e-12
_MOST_POINTS = 5000


class _Laws(NamedTuple):
    """The terms at one uniform state, with a row for each point and a column for each component."""

    gains: np.ndarray
    """The sources at points of the body, then the inflows at points of the boundary."""
    slopes: np.ndarray
    """The derivative of each gain by its own component."""
    values: np.ndarray
    """The Dirichlet values, and zero where there are none."""
    fluxes: np.ndarray
    """The size of F_v and F_c in the body."""
    diffusivities: np.ndarray


class Positivity:
    """Tests the signs of a steady problem's data, in the body and on the boundary. Collective."""

    def __init__(self, setup: Setup) -> None:
        self._setup, self._form, self._ranks = setup, setup.form, setup.measure.space.ranks

    def absorbed_below_zero(self, U: np.ndarray) -> bool:
        """Whether a component is negative where the slope of its absorbing law changes sign."""
        lowest, highest = self._setup.bodies.extremes(U)
        if (lowest >= 0).all() or self._has_affine_laws():
            return False
        try:
            low, high = (self._laws(state).slopes for state in (lowest, np.abs(highest)))
        except OutOfReach:  # a law reads a Solution at a point that U moves
            return False
        has_turned = ((low > 0) & (high < 0)).any(axis=0) & (lowest < 0)
        return self._ranks.any(has_turned)

    def _has_affine_laws(self) -> bool:
        """Whether the sources and the boundary fluxes have the same slopes in every state."""
        form, BT = self._form, self._form.model.BT
        state = {"t": 0.0, "x": form.x, "U": form.U, "DU": form.DU, "n": form.n}
        sources = (term for name, term in BT.equation.terms.items() if name[0] == "S")
        laws = [source(0.0, form.x, form.U, form.DU) for source in sources]
        fluxes = (c for _, c in (*BT.diffuse, *BT.on_walls) if c.term and not c.held)
        laws += [c.data(form.m, *map(state.get, c.arguments)) for c in fluxes]
        return Pointwise(laws, form.symbols).is_affine([form.U])

    def components(self, U: np.ndarray, clipped: Collection[int]) -> tuple[int, ...]:
        """The absorbed components that cannot be negative, if the others keep their range in U.

        Such a component diffuses, and starts and is held at no negative value. Where it is zero,
        nothing carries it and nothing takes it away. The `clipped` ones count as at least zero.
        """
        m, extremes = self._form.m, self._setup.bodies.extremes
        start, states = extremes(self._setup.initial_values()), extremes(U)
        states[:, list(clipped)] = states[:, list(clipped)].clip(min=_FLOOR)
        signs = lambda table: table >= -_ROUNDING * np.abs(table).max(initial=0)
        fails, is_absorbed = ~signs(start)[0], np.zeros(m, dtype=bool)
        for i, state in ((i, state) for i in range(m) for state in states):
            others = np.arange(m) != i
            try:
                empty = self._laws(state * others, _ANY_SLOPE * others)
                filled = self._laws(np.where(np.abs(state) > _FLOOR, state, 1.0), _ANY_SLOPE)
            except OutOfReach:
                return ()
            is_absorbed[i] |= (filled.slopes[:, i] < 0).any()
            fails[i] |= not (
                signs(empty.gains[:, i]).all()
                and signs(empty.values[:, i]).all()
                and not empty.fluxes[:, i].any()
                and (filled.diffusivities[:, i] > 0).all()
            )
        fails, is_absorbed = self._ranks.max(1.0 * np.array([fails, is_absorbed])) > 0
        return tuple(np.flatnonzero(is_absorbed & ~fails).tolist())

    def turning_at_walls(self) -> tuple[int, ...]:
        """The positive components whose boundary flux absorbs both above zero and below it."""
        m, DU = self._form.m, np.zeros((self._form.m, self._form.dim))
        with np.errstate(all="ignore"):
            below, above = (self._on_boundary(np.full(m, s * _SLIGHT), DU)[:, 1] for s in (-1, 1))
        turns = self._ranks.max(1.0 * (~(below <= 0) & (above < 0)).any(axis=0)) > 0
        if not turns.any():
            return ()
        return tuple(i for i in self.components(self._setup.initial_values(), range(m)) if turns[i])

    def clipped_form(self, components: tuple[int, ...], in_body: bool = True) -> WeakForm:
        """The steady form whose boundary fluxes, and perhaps sources, read these as max(U, 0)."""

        def clip(U: Expr) -> Expr:
            return vector(
                [ufl.max_value(u, _FLOOR) if i in components else u for i, u in enumerate(U)]
            )

        def source(term: Term) -> Term:
            read = lambda t, x, U, DU: term(t, x, clip(U), DU)
            return Term(term.what, read, ARGUMENTS["S_i"])

        def condition(given: Condition) -> Condition:
            if not isinstance(given, BndFlux_v) or given.held:
                return given
            return given.derived(lambda m, t, x, U, DU, n: given.data(m, t, x, clip(U), DU, n))

        def make() -> WeakForm:
            model, BT = self._setup.snapshot.model, self._form.model.BT
            boundary: dict[object, list[Condition]] = {}
            for key, given in (*BT.diffuse, *BT.on_walls):
                boundary.setdefault(key, []).append(condition(given))
            terms = {n: source(term) for n, term in BT.equation.terms.items() if n[0] == "S"}
            members = {"boundary": boundary, **(terms if in_body else {})}
            return self._setup.form_of(type(model.__name__, (model,), members))

        return self._form.kept(("clipped", components, in_body), make)

    def _laws(self, U: np.ndarray, slope: np.ndarray | float = 0.0) -> _Laws:
        """The terms at the uniform state U, with this `slope` of each component along all axes."""
        DU = np.outer(slope * np.ones(len(U)), np.ones(self._form.dim))
        in_body, on_boundary = self._in_body, self._on_boundary
        with self._ranks.together(), np.errstate(all="ignore"):
            body, boundary = in_body(U, DU), on_boundary(U, DU)
        gains, slopes = (np.vstack([body[:, k], boundary[:, k]]) for k in (0, 1))
        return _Laws(gains, slopes, boundary[:, 2], body[:, 2], body[:, 3])

    @functools.cached_property
    def _in_body(self) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        form, measure = self._form, self._setup.measure
        terms, x, U, DU = form.model.BT.equation.terms, form.x, form.U, form.DU
        sources = [terms[name] for name in ("S_i", "S_e") if name in terms]
        gains = _with_slopes(lambda V: sum((S(0.0, x, V, DU) for S in sources), zero(form.m)), U)
        fluxes = [terms[n](0.0, x, U, *[DU] * (n == "F_v")) for n in ("F_c", "F_v") if n in terms]
        sizes = [sum(abs(F[i, a]) for F in fluxes for a in range(form.dim)) for i in range(form.m)]
        spread = form.model.scales.normal_diffusivity(0.0, x, U, DU, ufl.unit_vector(0, form.dim))
        program = measure.program(ufl.as_matrix([*gains, sizes, spread]), [x, U, DU])
        _, points, ids = samples(measure.embedding)
        points, ids = (a[:: len(points) // _MOST_POINTS + 1] for a in (points, ids))
        spread_out = lambda state: np.broadcast_to(state, (len(points), *state.shape))
        return lambda U, DU: program(points, spread_out(U), spread_out(DU), material_ids=ids)

    @functools.cached_property
    def _on_boundary(self) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        form = self._form
        surface = boundary_quadrature(self._setup.measure.embedding, form)
        patch, U, DU = surface.patch, form.U, form.DU
        gains = _with_slopes(lambda V: patch.flux_v(0.0, V, DU) - patch.flux_c(0.0, V), U)
        table = ufl.as_matrix([*gains, list(patch.value(0.0))])

        def read(state: np.ndarray, slopes: np.ndarray) -> np.ndarray:
            fixed = {U: ufl.as_tensor(state.tolist()), DU: ufl.as_tensor(slopes.tolist())}
            return surface.at_middles([substitute(table, fixed)])[0][surface.is_open]

        return read


def stepped_form(setup: Setup, times: Iterable[float] = ()) -> WeakForm:
    """`setup.timed_form`, with a boundary law such as −Kc² or −σT⁴ clipped at zero. Collective.

    A front undershoots before it arrives, and so does a long step. Either could take the wall to
    its negative root for good.
    """
    form = setup.timed_form(times)

    def make() -> WeakForm:
        BT, state = form.model.BT, (form.time, form.x, form.U, form.DU, form.n)
        laws = [
            c for _, c in (*BT.diffuse, *BT.on_walls) if isinstance(c, BndFlux_v) and not c.held
        ]
        if BT.equation.motion or BT.equation.F_v_linear or not laws:
            return form
        fluxes = Pointwise([law.data(form.m, *state) for law in laws], form.symbols)
        if fluxes.is_affine([form.U]) or not (turning := Positivity(setup).turning_at_walls()):
            return form
        model = Positivity(setup).clipped_form(turning, in_body=False).model
        return WeakForm.of(model, form.m, form.dim, timed=True)

    return form.kept(("stepped",), make)


def _with_slopes(gain: Callable[[Expr], Expr], U: Expr) -> list[list[Expr]]:
    """Each row of a gain, and its derivative by its own component."""
    slopes = derivative(gain, U)
    return [list(gain(U)), [slopes[i, i] for i in range(len(U))]]
