"""SharpDDM: NSDDM in the limit ε → 0, where φ is the shape's indicator and δ its surface measure.

That is Nitsche's symmetric method on the cells that the boundary cuts.
"""

from __future__ import annotations

import functools

import ufl

from ..geometry.domain import FaceProjection
from ..symbolic import Expr, Lagged, rows, vector, zero
from ..symbolic.helpers import holds
from .base import transformer
from .crossing import Crossing
from .model import Extended, weighted_by
from .profile import SHARP

_LAG = 0.25  # with all of it, Newton's method would crawl where a Robin condition meets a value


@transformer(band=SHARP)
def SharpDDM(Model: type[Extended]) -> type[Extended]:
    """Flux = φ (F_v − F_c) − δ A[J⊗n]; Source = φ S + δ (G + ω F_v n − β A[J⊗n] n − ω F_c n)."""
    limit, scales = Model.domain.limit, Model.scales

    def response(t: Expr, x: Expr, U: Expr, DU: Expr, change: Expr) -> Expr:
        """A[change ⊗ n]. A may vanish in this state, so the one with the given value counts too."""
        patch = Model.BT.exactly(x, len(U))
        n, jump = patch.face.n, patch.jump(t, U)
        state = ufl.variable(U), ufl.variable(DU)
        own = scales.response(t, x, *state, change, n)
        if scales.F_v_linear or not holds(own, *state):
            return own
        given = U - jump, DU - ufl.outer(jump, n) / Model.domain.length
        return (own + scales.response(t, x, *given, change, n)) / 2

    @functools.cache
    def on_boundary(t: Expr, x: Expr, U: Expr, DU: Expr) -> tuple[Expr, Expr]:
        """The flux that enters, and what the symmetric term tests with ∇v."""
        patch, beta = Model.BT.exactly(x, len(U)), limit(x).penalty
        n, given = patch.face.n, patch.flux_v(t, U, DU)
        own = Model.F_v(t, x, U, DU) * n
        entering, tested = given, zero(*DU.ufl_shape)
        # A Robin condition that is stiffer than β would lock the cut cells, as a penalty does.
        if springs := patch.springs(t, U, DU):
            sizes = scales.normal_diffusivity(t, x, U, DU, n)
            eased = [_eased(k, beta * a) for k, a in zip(springs, sizes, strict=True)]
            shares, gives = (vector(column) for column in zip(*eased, strict=True))
            entering = rows(shares, given) + (own - rows(shares, own))
            tested = scales.response(t, x, U, DU, rows(gives, own - given), n)
        if patch.holds:
            missed = response(t, x, U, DU, patch.jump(t, U))
            tested += missed
            entering += patch.reaction(own - beta * missed * n)
            entering -= scales.hoop_response(t, x, patch.jump(t, U), n)
            entering -= scales.constraint_response(t, x, U, DU, patch.jump(t, U), n)
        return entering, tested

    @functools.cache
    def crossing_at(t: Expr, x: Expr, m: int) -> Crossing:
        return Crossing(Model.BT, scales, Model.BT.exactly(x, m), t, x)

    class DDModel(weighted_by(Model, lambda x, m: limit(x).phi)):  # type: ignore[misc]
        boundary: dict = {}
        phi, takes_constraints = staticmethod(Model.domain.chi), True
        rim = staticmethod(lambda x, m: limit(x).delta * Model.BT.exactly(x, m).face.n)
        crossing = staticmethod(crossing_at)

        @staticmethod
        def F_v(t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
            inside = limit(x).phi * Model.F_v(t, x, U, DU)
            return inside - limit(x).delta * on_boundary(t, x, U, DU)[1]

        @staticmethod
        def S_i_diffusion(t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
            return limit(x).delta * on_boundary(t, x, U, DU)[0]

        @staticmethod
        def S_e_convection(t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
            return -limit(x).delta * crossing_at(t, x, len(U)).carried(U)

        @staticmethod
        def S_i_motion(t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
            return -limit(x).delta * crossing_at(t, x, len(U)).gathered(U)

        @staticmethod
        def swept(t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
            return limit(x).delta * crossing_at(t, x, len(U)).swept(U)

        @staticmethod
        def boundary_forces(
            t: Expr, x: Expr, U: Expr, DU: Expr
        ) -> list[tuple[FaceProjection, Expr]]:
            terms = {"F_v": DDModel.S_i_diffusion, "F_c": DDModel.S_e_convection}
            own = [terms[name](t, x, U, DU) for name in terms if name in Model.BT.equation.terms]
            own.append(DDModel.S_i_motion(t, x, U, DU))
            return [(Model.domain.faces(x)[0], sum(own, zero(len(U))))]

    return DDModel


def _eased(stiffness: Expr, most: Expr) -> tuple[Expr, Expr]:
    """The share s of a Robin condition that has the stiffness `most`, and (1 − s)/stiffness.

    The eased condition is about g/g′, which for radiation is linear in U. From far above, a step
    of Newton's method would end at zero or beyond. It stops short if part of the stiffness lags.
    """
    stiffness = _LAG * Lagged(ufl.as_ufl(stiffness)) + (1 - _LAG) * ufl.variable(stiffness)
    is_stiff, share = ufl.And(stiffness > most, most > 0.0), most / stiffness
    give = (1 - share) / stiffness
    return ufl.conditional(is_stiff, share, 1.0), ufl.conditional(is_stiff, give, 0.0)
