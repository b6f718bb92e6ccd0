"""Problems made from an exact solution, for convergence tests."""

import numpy as np
import ufl

from ddfem_app import BndFlux_c, BndFlux_v, BndValue, Problem, Solver
from ddfem_app.geometry import Ball
from ddfem_app.problems import Poisson


def wave(x):
    u = ufl.sin(2 * np.pi * x[0] + 0.3) * ufl.cos(np.pi * x[1]) + x[0] * x[1]
    return ufl.as_vector([u if len(x) == 2 else u + x[2]])


class Manufactured(Problem):
    """∇·(F_c − F_v) + U = f, with f chosen so that `exact` solves it. The disc test by default."""

    domain = Ball(0.4, (0, 0), name="all")
    kinds = {"all": "value"}
    exact = staticmethod(wave)

    def __init__(self, **parameters):
        super().__init__(**parameters)
        self.boundary = {key: self.conditions(kind) for key, kind in self.kinds.items()}

    def F_v(self, t, x, U, DU):
        return DU

    def S_i(self, t, x, U, DU):
        u = self.exact(x)
        flux = self.F_v(t, x, u, ufl.grad(u))
        if hasattr(self, "F_c"):
            flux -= self.F_c(t, x, u)
        return -ufl.div(flux) + u - U

    def conditions(self, kind, **options):
        def rows(vector):
            return [vector[i] for i in options.get("components", range(len(vector)))]

        def viscous(t, x, U, DU, n):
            u = self.exact(x)
            return rows(self.F_v(t, x, u, ufl.grad(u)) * n + (kind == "robin") * (u - U))

        if kind == "value":
            return [BndValue(lambda t, x: rows(self.exact(x)), **options)]
        found = [BndFlux_v(viscous, **options)]
        if hasattr(self, "F_c"):
            found.append(BndFlux_c(lambda t, x, U, n: rows(self.F_c(t, x, U) * n), **options))
        return found


class Nonlinear(Manufactured):
    def F_v(self, t, x, U, DU):
        return (1 + U[0] ** 2) * DU


class Advected(Manufactured):
    velocity = lambda x: (3.0, 1.0)

    def F_v(self, t, x, U, DU):
        return 0.1 * DU

    def F_c(self, t, x, U):
        velocity = vars(self).get("velocity", type(self).velocity)
        return ufl.outer(U, ufl.as_vector(velocity(x)))


class Coupled(Manufactured):
    """Two components, nonlinear in every one of the four terms."""

    components = 2

    @staticmethod
    def exact(x):
        return ufl.as_vector([wave(x)[0], 1 + x[0] ** 2 - ufl.sin(2 * x[1])])

    def F_v(self, t, x, U, DU):
        return ufl.as_matrix([[1 + 0.5 * U[1] ** 2, 0.2], [0.1, 2]]) * DU

    def F_c(self, t, x, U):
        return ufl.as_matrix([[U[0] ** 2 / 2, U[1]], [U[0], U[0] * U[1]]])

    def S_e(self, t, x, U, DU):
        u = self.exact(x)
        return (
            ufl.as_vector([u[0] * u[1] - U[0] * U[1], DU[0, 1] ** 2 - ufl.grad(u)[0, 1] ** 2]) / 4
        )


def errors(problem, sizes, *method, **settings):
    """The relative L2 error for each h = 1/size."""
    solutions = (Solver(problem, *method, h=1 / size, **settings).solve() for size in sizes)
    return np.array([solution.error(problem.exact) for solution in solutions])


def slope(values):
    """The least order of convergence along errors whose h halves."""
    return np.log2(values[:-1] / values[1:]).min()


ODD_NAME = 'T <"&"> $x^$ °C'


def bowl(dim=2, h=0.05, order=1, refine=0, engine="embedded", **parameters):
    """u = 1 − |x|² on the unit ball."""
    ball = Ball(1, (0,) * dim, name="rim")
    problem = Poisson(
        **{"domain": ball, "boundary": {"rim": 0.0}, "source": 2.0 * dim, **parameters}
    )
    return Solver(problem, h=h, order=order, refine=refine, engine=engine).solve()
