"""A method of one's own: impose values by a Robin condition with a large coefficient."""

from ufl import dot

from ddfem_app import Solver
from ddfem_app.geometry import Ball
from ddfem_app.problems import Poisson
from ddfem_app.transformers import transformer


@transformer
def Penalty(Model):
    BT, phi, delta = Model.BT, Model.phi, Model.domain.surface_delta

    class DDModel(Model):
        def F_v(t, x, U, DU):
            return phi(x) * Model.F_v(t, x, U, DU)

        def S_i_source(t, x, U, DU):
            return phi(x) * Model.S_i(t, x, U, DU)

        def S_i_diffusion(t, x, U, DU):
            return BT.BndFlux_vExt(t, x, U, DU) if BT.BndFlux_vExt else 0 * U

        def S_outside(t, x, U, DU):
            return -3 / Model.epsilon * delta(x) * BT.jumpV(t, x, U)

    return DDModel


class Bowl(Poisson):
    domain = Ball(1, (0, 0), name="rim")
    boundary = {"rim": 0.0}
    source = 4.0


if __name__ == "__main__":
    for refine in range(3):
        solution = Solver(Bowl(), Penalty, h=0.02, refine=refine).solve()
        print(f"refine {refine}: error {solution.error(lambda x: 1 - dot(x, x)):.2e}")
