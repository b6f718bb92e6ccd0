"""SharpDDM is CutFEM: Nitsche's symmetric method on the cut cells, with a ghost penalty.

See Nitsche (1971), Burman, "Ghost penalty" (2010), and Burman, Claus, Hansbo, Larson and Massing,
"CutFEM" (2015). It is written as NSDDM in the limit ε → 0, where φ is the shape's indicator and δ
its surface measure. The solver adds the ghost penalty, which depends on the grid.
"""

from __future__ import annotations

import functools

import ufl

from ..symbolic import Expr, Lagged, rows, vector, zero
from ..symbolic.helpers import holds
from .base import transformer
from .model import Extended, FaceForces, weighted_by, with_crossing
from .profile import SHARP

_LAG = 0.25
"""The share of a Robin stiffness that Newton's method lags. With all of it, convergence would be
slow where a Robin condition meets a value."""


@transformer(band=SHARP)
def SharpDDM(Model: type[Extended]) -> type[Extended]:
    """Flux = φ (F_v − F_c) − δ A[J⊗n]; Source = φ S + δ (G + ω F_v n − β A[J⊗n] n − ω F_c n)."""
    limit, scales = Model.domain.limit, Model.scales

    def response(t: Expr, x: Expr, U: Expr, DU: Expr, change: Expr) -> Expr:
        """A[change ⊗ n]. A may vanish in this state, so the one with the given value counts too."""
        patch = Model.BT.exactly(x, len(U))
        n, jump = patch.face.n, patch.jump(t, U)
        state = ufl.variable(U), ufl.variable(DU)
        present = scales.response(t, x, *state, change, n)
        if scales.F_v_linear or not holds(present, *state):
            return present
        given = U - jump, DU - ufl.outer(jump, n) / Model.domain.size
        return (present + scales.response(t, x, *given, change, n)) / 2

    @functools.cache
    def on_boundary(t: Expr, x: Expr, U: Expr, DU: Expr) -> tuple[Expr, Expr]:
        """The flux that enters, and what the symmetric term tests with ∇v."""
        patch, beta = Model.BT.exactly(x, len(U)), limit(x).penalty
        n, given = patch.face.n, patch.flux_v(t, U, DU)
        flux = Model.F_v(t, x, U, DU) * n
        entering, tested = given, zero(*DU.ufl_shape)
        # A Robin condition that is stiffer than β would lock the cut cells, as a penalty does.
        if springs := patch.springs(t, U, DU):
            sizes = scales.normal_diffusivity(t, x, U, DU, n)
            eased = [_eased(k, beta * a) for k, a in zip(springs, sizes, strict=True)]
            shares, gives = (vector(column) for column in zip(*eased, strict=True))
            entering = rows(shares, given) + (flux - rows(shares, flux))
            tested = scales.response(t, x, U, DU, rows(gives, flux - given), n)
        if patch.holds:
            missed = response(t, x, U, DU, patch.jump(t, U))
            tested += missed
            left = flux - entering if patch.supports else flux  # a load may share their piece
            entering += patch.reaction(left - beta * missed * n)
            if not Model.BT.equation.update:
                entering -= scales.hoop_response(t, x, patch.jump(t, U), n)
            entering -= scales.constraint_response(t, x, U, DU, patch.jump(t, U), n)
            entering += patch.gathered(t, U, entering)
        for contact, weights in (claim for claim in patch.claims if claim[0].is_contact):
            stiffness, size = beta * scales.across(t, x, U, DU, n), Model.domain.size
            pushing = contact.traction(patch.face.point, U, n, flux - given, stiffness, size)  # type: ignore[attr-defined]
            entering += rows(weights, pushing)
            if not (Model.BT.equation.finite_strain or Model.BT.equation.update):
                miss = rows(weights, flux - given - pushing) / stiffness
                tested += scales.response(t, x, U, DU, miss, n)
                entering -= scales.hoop_response(t, x, miss, n)
        # A solid that has yielded would be too soft to bear the elastic symmetric term.
        return entering, zero(*DU.ufl_shape) if Model.BT.equation.update else tested

    def weight(x: Expr, m: int) -> Expr:
        """φ, or δ in a row that is integrated over a piece."""
        if not (pieces := Model.BT.equation.places.on_boundary):
            return limit(x).phi
        shares = enumerate(Model.BT.on_pieces(pieces, x, m))
        return [limit(x).delta * share if i in pieces else limit(x).phi for i, share in shares]

    weighted = weighted_by(Model, weight)

    class DDModel(with_crossing(weighted, lambda x: limit(x).delta, Model.BT.exactly)):  # type: ignore[misc]
        boundary: dict = {}
        takes_places = (
            "regions",
            "surfaces",
            "scalars",
            "interfaces",
            "value that reads U",
            "Contact",
            "Plasticity, friction or Preload",
        )
        phi = staticmethod(Model.domain.chi)

        @staticmethod
        def F_v(t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
            inside = rows(weight(x, len(U)), Model.F_v(t, x, U, DU))
            return inside - limit(x).delta * on_boundary(t, x, U, DU)[1]

        @staticmethod
        def S_i_diffusion(t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
            return limit(x).delta * on_boundary(t, x, U, DU)[0]

        @staticmethod
        def boundary_forces(t: Expr, x: Expr, U: Expr, DU: Expr) -> FaceForces:
            terms = {"F_v": DDModel.S_i_diffusion, "F_c": DDModel.S_e_convection}
            forces = [terms[name](t, x, U, DU) for name in terms if name in Model.BT.equation.terms]
            forces.append(DDModel.S_i_motion(t, x, U, DU))
            return [(Model.domain.faces(x)[0], sum(forces, zero(len(U))))]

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
