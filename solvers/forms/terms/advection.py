"""What a computed flow carries enters the form as u·∇c, though a user writes it as F_c = c u.

Both are the same if ∇·u = 0 and no fluid crosses a wall. A computed velocity meets that only on
average, and with little diffusion the flux form turns what it misses into sources of c. So the part
of F_c that has the velocity is integrated by parts, and the true ∇·u and u·n are put in. Then a
uniform c solves the equations exactly, on any grid and with any quadrature.
"""

from __future__ import annotations

from collections.abc import Sequence

import ufl

from ....conditions import BndFlux_c, Walls
from ....symbolic import Expr, Term, expand, rows, zero
from ....symbolic.fields import (
    reads_flow,
    solenoidal,
    with_given_velocities,
    with_solenoidal_flows,
    with_velocity,
    without_flows,
)
from ....transformers.model import Transformed

_STATE = ("t", "x", "U", "DU")


class Advection:
    """The rows of F_c that a computed flow carries: a flow's Solution, or the problem's own."""

    def __init__(self, model: Transformed, t: Expr, x: Expr, U: Expr) -> None:
        BT, m, dim = model.BT, len(U), len(x)
        self._model, self._is_axisymmetric = model, BT.equation.axisymmetric
        self._velocity_rows = dim if BT.constraints else 0  # those of U, in a flow
        self.carried = [0.0] * m
        """For each row, 1 if a flow carries it, and else 0."""
        if F_c := BT.equation.terms.get("F_c"):
            self._F_c = F_c
            has_flow = BT.constraints or reads_flow(F_c(t, x, U))
            if has_flow and model.has_rim:
                convects = BT.coupling(x, m).convects
                fields = BT.equation.places.in_volume(m)[self._velocity_rows :]
                for i in set(fields) - set(BT.constraints):
                    self.carried[i] = float(convects[i])
        self.others = [1 - share for share in self.carried]

    def __bool__(self) -> bool:
        return any(self.carried)

    def drift(self, t: Expr, x: Expr, U: Expr) -> Expr:
        """What is left of F_c where the fluid rests, such as settling. It stays a flux."""
        return without_flows(self._F_c(t, x, with_velocity(U, [0.0] * len(x), self._velocity_rows)))

    def flux(self, t: Expr, x: Expr, U: Expr) -> Expr:
        """F_c less the `drift`, in the carried rows."""
        return rows(self.carried, self._F_c(t, x, U) - self.drift(t, x, U))

    def divergence(self, t: Expr, x: Expr, U: Expr, DU: Expr, with_drift: bool) -> Expr:
        """∇·`flux`, or ∇·F_c in all rows, where no computed velocity has any divergence."""

        def plain(t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
            flux = self._F_c(t, x, U) if with_drift else self.flux(t, x, U)
            # A velocity from a Solution's gradient has the divergence that it has in each cell.
            flat = expand(ufl.div(flux), estimates=False)
            radius = ufl.max_value(x[0], 1e-100)
            return flat + flux[:, 0] / radius if self._is_axisymmetric else flat

        term = Term("F_c", plain, _STATE)
        if not self:
            return term(t, x, U, DU)
        slopes = solenoidal(x, U, DU, self._is_axisymmetric) if self._velocity_rows else DU
        carried = rows(self.carried, with_solenoidal_flows(term(t, x, U, slopes)))
        return carried + rows(self.others, term(t, x, U, DU))

    def through_rim(self, t: Expr, x: Expr, U: Expr) -> Expr:
        """δ `flux`·n, with the given velocity unless a condition prescribes F_c·n itself."""
        model = self._model
        if not (model.rim and model.crossing):
            return zero(len(U))
        crossing, point = model.crossing(t, x, len(U)), model.BT.domain.external_projection(x)
        mended = rows(
            self._unless(crossing.patch.share(BndFlux_c)),
            crossing.flux(U, U) - self._F_c(t, point, U),
        )
        return (self.flux(t, point, U) + mended) * model.rim(x, len(U))

    def through_wall(
        self, walls: Walls, wall: int, t: Expr, x: Expr, U: Expr, DU: Expr, n: Expr
    ) -> Expr:
        """`flux`·n on a wall that the grid ends at, where the problem's own velocity is exact."""
        m, point = len(U), self._model.BT.domain.external_projection(x)
        claims = zip(walls.entries, walls.weights(wall, x), strict=True)
        passing = [weights for (_, c), weights in claims if isinstance(c, BndFlux_c)]
        closed = self._unless([sum(weights[i] for weights in passing) for i in range(m)])
        mended = rows(closed, with_given_velocities(F_c := self._F_c(t, point, U)) - F_c)
        return self._model.weight(x, m) * (self.flux(t, point, U) + mended) * n

    def at_interface(
        self, sides: Sequence[tuple[Expr, Expr, Expr]]
    ) -> tuple[list[Expr], list[Expr]]:
        """F_c and `flux` on each side (t, x, U) of an interface, with one velocity for both."""
        mean, whole, carried = (sides[0][2] + sides[1][2]) / 2, [], []
        for t, x, U in sides:
            F_c = self._F_c(t, x, with_velocity(U, mean, self._velocity_rows))
            shared = rows(self.carried, with_given_velocities(F_c))
            whole.append(shared + rows(self.others, self._F_c(t, x, U)))
            carried.append(shared - rows(self.carried, self.drift(t, x, U)))
        return whole, carried

    def _unless(self, weights: Sequence[Expr]) -> list[Expr]:
        return [share * (1 - weight) for share, weight in zip(self.carried, weights, strict=True)]
