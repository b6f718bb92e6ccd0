"""A flow cools the heated walls of its channel. The velocity lives in the fluid alone."""

import ufl

from ddfem_app import BndFlux_v, BndValue, Outflow, Piecewise, Solver
from ddfem_app.geometry import Box
from ddfem_app.problems import NavierStokes, Velocity

block, fluid = Box((0, -1.5), (12, 1.5)), Box((0, -1), (12, 1))
heat = ufl.unit_vector(3, 4)


class Channel(NavierStokes):
    domain, names, regions = block, ("ux", "uy", "p", "T"), {("ux", "uy", "p"): fluid}
    boundary = {
        block.face((0, 0)): [Velocity(lambda x: [1.5 * (1 - x[1] ** 2), 0]), BndValue(0, 3)],
        block.face((12, 0)): Outflow,
        (block.face((6, 1.5)), block.face((6, -1.5))): BndFlux_v(1.0, components=3),
    }

    def F_c(self, t, x, U):
        return super().F_c(t, x, U) + ufl.outer(heat, 10 * U[3] * ufl.as_vector([U[0], U[1]]))

    def F_v(self, t, x, U, DU):
        conductivity = Piecewise({fluid: 1.0}, default=0.4)
        return super().F_v(t, x, U, DU) + ufl.outer(heat, conductivity(x) * DU[3, :])


solution = Solver(Channel()).solve()
print("from the outer wall to the middle:", solution((8, 1.5))[3] - solution((8, 0))[3])
solution.plot("channel.png")
