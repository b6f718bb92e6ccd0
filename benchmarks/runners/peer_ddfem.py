"""The case `poisson` with the `ddfem` package: `peer_ddfem.py CELLS [RADIUS]`. Prints JSON.

DDM1, ε = 3.5 h, cells dropped beyond 10 ε and UMFPACK are the settings of its paper.
"""

import json
import sys
import time

import ddfem
import ufl
from ddfem.boundary import BndValue
from ddfem.geometry import Ball
from dune.alugrid import aluConformGrid  # noqa: F401 (loaded before the clock starts)
from dune.fem import integrate
from dune.fem.scheme import galerkin
from dune.fem.space import lagrange
from dune.ufl import Constant

started = time.perf_counter()
cells, radius = int(sys.argv[1]), float([*sys.argv[2:], 0.4][0])
pair = Ball(0.3, [0.15, 0.15], name="a") | Ball(0.3, [-0.15, -0.15], name="b")
shape = pair & Ball(radius, [0, 0], name="c")
shape.name, shape.epsilon = "all", Constant(3.5 / cells, "epsilon")


class StreamFunction:
    dimRange, outFactor_i = 1, 1
    boundary = {"all": BndValue(lambda t, x: ufl.zero(1))}

    def F_v(t, x, U, DU):
        return DU

    def S_i(t, x, U, DU):
        return ufl.as_vector([-1])


box = [[-0.5 + 1e-6] * 2, [0.5 + 1e-6] * 2, [cells] * 2]  # no node at a ball's centre
grid = ddfem.GridView(box, shape, filterTolerance=10 * shape.epsilon.value)
space = lagrange(grid, order=1, dimRange=1)
equations = ddfem.model2ufl(ddfem.transformers.DDM1(StreamFunction, shape), space)
psi = space.function(name="psi")
galerkin(equations, solver=("suitesparse", "umfpack")).solve(target=psi)
total = integrate(shape.chi(ufl.SpatialCoordinate(space)) * psi[0], gridView=grid, order=4)
seconds = time.perf_counter() - started
print(json.dumps({"dofs": space.size, "seconds": seconds, "error": abs(total / -0.00536136 - 1)}))
