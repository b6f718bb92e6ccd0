"""The convective flux across a boundary, which may move with the outward speed w.

The equation holds at fixed x, and ∂ₜ(φ M U) = φ M ∂ₜU + δ w M U. Fluxes through the boundary are
relative to it, so that F_c·n gives way to F_c·n − w M U.
"""

import ufl

from ..conditions import BoundaryTerms, Patch
from ..symbolic import Expr, Term, mesh, rows, substitute, vector, zero
from ..symbolic.fields import reads_flow, with_given_velocities, with_velocity, without_flows
from ..symbolic.paths import mean_along
from ..symbolic.traces import placeholders
from .scales import Scales

_WITH_BODY = 0.05
"""A flow within this share of a body's unknown speed moves with it. Else the choice of the upwind
side would swing between Newton's steps."""


def _mean_from_zero(capacity: Term, t: Expr, x: Expr, U: Expr) -> Expr:
    """The capacity's mean between 0 and U."""
    dim, m = len(x), len(U)
    time, place, state = map(placeholders(mesh(dim), dim, m).get, ("t", "x", "U"))
    formula = capacity(time if isinstance(t, ufl.classes.Expr) else t, place, state, zero(m, dim))
    mean = mean_along(formula, {time: time, state: zero(m)}, state)
    return substitute(mean, {time: ufl.as_ufl(t), place: x, state: U})


class Crossing:
    """The convective flux through the boundary of a patch, which may move."""

    def __init__(self, BT: BoundaryTerms, scales: Scales, patch: Patch, t: Expr, x: Expr) -> None:
        self._BT, self._scales, self.patch, self._t, self._x = BT, scales, patch, t, x
        self._speed = BT.equation.motion and BT.equation.motion.speed(patch.face.point)

    def _amount(self, U: Expr) -> Expr:
        """M U, or with a capacity ∫ M c dU. A row with no flux has nothing that could cross."""
        equation, point = self._BT.equation, self.patch.face.point
        coupling = self._BT.coupling(self._x, len(U))
        has_flux = coupling.viscous.any(axis=1) | coupling.convects
        amount = rows((has_flux * equation.mass).tolist(), U)
        if capacity := equation.capacity:
            amount = rows(_mean_from_zero(capacity, self._t, point, U), amount)
        return amount

    def swept(self, U: Expr) -> Expr:
        """w M U, the amount that the boundary sweeps up in a unit of time."""
        return zero(len(U)) if self._speed is None else self._speed * self._amount(U)

    def _speeds(self, U: Expr) -> list[Expr]:
        """The outward speed of each row.

        A flow takes the given velocity, since Newton's method would stall where the computed one
        changes sign. The derivative of u ⊗ u counts that speed d + 1 times in its d rows.
        """
        t, x, n = self._t, self._x, self.patch.face.n
        if not self._BT.constraints:
            return self._scales.normal_speed(t, x, U, n)
        speeds = self._scales.normal_speed(t, x, U - self.patch.jump(t, U), n)
        return [sum(speeds[: len(x)]) / (len(x) + 1)] * len(x) + speeds[len(x) :]

    def _upwind(self, U: Expr, inner: Expr, given: Expr) -> Expr:
        """In the rows that have a value: `given` where the flow enters, and else `inner`."""
        speeds = self._speeds(U)
        if self._speed is not None:
            lead = self._speed * self._amount(vector([1.0] * len(U)))
            speeds = [b - lead[i] for i, b in enumerate(speeds)]
            if any(condition.reads_scalars for condition, _ in self.patch.claims):
                speeds = [b - _WITH_BODY * abs(lead[i]) for i, b in enumerate(speeds)]
        chosen = [ufl.conditional(ufl.lt(b, 0.0), given[i], inner[i]) for i, b in enumerate(speeds)]
        return rows(self.patch.omega, vector(chosen))

    def carried(self, U: Expr) -> Expr:
        """F_c·n where a value holds, upwinded; and elsewhere what the conditions give."""
        t, patch = self._t, self.patch
        inner, given = (self.flux(V, U) * patch.face.n for V in (U, U - patch.jump(t, U)))
        return self._upwind(U, inner, given) + patch.flux_c(t, U)

    def flux(self, state: Expr, U: Expr) -> Expr:
        """F_c in this `state`. What a flow carries moves with the velocity that it was given.

        The computed one, U's own or another Solution's, lets a little pass through a wall.
        """
        t, x, point, F_c = self._t, self._x, self.patch.face.point, self._scales.F_c
        assert F_c is not None
        flux, m, dim = F_c(t, x, state), len(U), len(x)
        if self._BT.constraints and m > dim + 1:
            state = with_velocity(state, U - self.patch.jump(t, U), dim)
            given = F_c(t, x, state)
            flux = ufl.as_tensor([(flux if i < dim else given)[i, :] for i in range(m)])
        if reads_flow(flux):
            on_boundary = self._BT.equation.terms["F_c"](t, point, state)
            carried = with_given_velocities(on_boundary) - without_flows(on_boundary)
            flux = without_flows(flux) + carried
        return flux

    def gathered(self, U: Expr) -> Expr:
        """What the motion adds to `carried`: all that is `swept`, unless U passes freely."""
        if self._speed is None:
            return zero(len(U))
        patch, swept = self.patch, self.swept(U)
        closed = [1 - a - b for a, b in zip(patch.reacting, patch.openness, strict=True)]
        missed = swept - self.swept(U - patch.jump(self._t, U))
        return rows(closed, swept) + self._upwind(U, zero(len(U)), missed)
