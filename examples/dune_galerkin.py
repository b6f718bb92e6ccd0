"""The DDFEM paper's way of working: a model, a transformer and `model2ufl`, handed to Dune.

No Problem or Solver takes part. The form holds the shape, so Dune compiles it anew for each one;
the first run takes about ten minutes. Activate the environment that `make dune` made.

−Δu = 4 on the unit disc, with u = x on the boundary, has u = 1 − |x|² + x.
"""

import numpy as np
from dune.ufl import DirichletBC

from ddfem_app import BndValue
from ddfem_app.geometry import Ball
from ddfem_app.model2ufl import model2ufl
from ddfem_app.transformers import NSDDM, CompactDDM

CELLS, WIDTH = 120, 2.4
METHODS = NSDDM, CompactDDM


class Model:
    boundary = {"rim": BndValue(lambda t, x: [x[0]])}

    def F_v(t, x, U, DU):
        return DU

    def S_i(t, x, U, DU):
        return [4.0]


def equations(method, space):
    disc = Ball(1, (0, 0), name="rim", epsilon=method.band.epsilon * WIDTH / CELLS)
    return model2ufl(method(Model, disc), space, DirichletBC)


if __name__ == "__main__":
    # Importing these compiles them.
    from dune.fem.scheme import galerkin
    from dune.fem.space import lagrange
    from dune.grid import structuredGrid

    grid = structuredGrid([-WIDTH / 2] * 2, [WIDTH / 2] * 2, [CELLS] * 2)
    space = lagrange(grid, order=1, dimRange=1)
    x, y = np.meshgrid(*[np.linspace(-WIDTH / 2, WIDTH / 2, CELLS + 1)] * 2)

    for method in METHODS:
        scheme = galerkin(equations(method, space), solver=("suitesparse", "umfpack"))
        scheme.setQuadratureOrders(8, 8)
        u = space.function(name="u")
        if not scheme.solve(target=u)["converged"]:
            raise SystemExit("Dune's solver did not converge")
        error = u.as_numpy.reshape(x.shape) - (1 - x**2 - y**2 + x)
        print(f"{method}: largest error in the disc {np.abs(error[x**2 + y**2 < 1]).max():.1e}")
