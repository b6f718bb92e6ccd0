"""Flows whose answers are known."""

import numpy as np
import ufl

from ddfem_app import Outflow
from ddfem_app.geometry import Ball, Box
from ddfem_app.problems import NavierStokes, Velocity

DRAG, LIFT, DROP = 5.579535, 0.0106189, 0.117520  # Schäfer and Turek, 1996, refined by John, 2001


def past_a_cylinder(peak=0.3):
    profile = lambda x: [4 * peak * x[1] * (0.41 - x[1]) / 0.41**2, 0]
    return NavierStokes(
        domain=~Ball(0.05, (0.2, 0.2), name="cylinder"),
        box=((0, 0), (2.2, 0.41)),
        viscosity=1e-3,
        boundary={1: Velocity(profile), 2: Outflow},
    )


def coefficients(solution, peak=0.3):
    return 2 * solution.force("cylinder") / (0.1 * (2 * peak / 3) ** 2)


def kovasznay(x):
    """Behind a grid, with a viscosity of 1/20."""
    rate = 10 - (100 + 4 * np.pi**2) ** 0.5
    decay, angle = ufl.exp(rate * x[0]), 2 * np.pi * x[1]
    u = [1 - decay * ufl.cos(angle), rate / (2 * np.pi) * decay * ufl.sin(angle)]
    return ufl.as_vector([*u, -(decay**2) / 2])


def behind_a_grid():
    ring = Ball(0.5, (0.03, 0.02)) - Ball(0.17, (0.1, 0.05))
    given = Velocity(lambda x: [kovasznay(x)[0], kovasznay(x)[1]])
    return NavierStokes(domain=ring, viscosity=0.05, boundary={ring: given})


def cavity(reynolds):
    lid = Velocity((1, 0), where=lambda x: x[1] > 1 - 1e-9)
    square = Box((0, 0), (1, 1))
    return NavierStokes(domain=square, viscosity=1 / reynolds, boundary={square: lid})


def errors(solution, exact):
    """In L2 and relative: of the velocity, and of the pressure less its mean."""
    d = solution.grid.dim

    def parts(x, U, DU):
        own, miss = exact(x), U - exact(x)
        squares = lambda v: [sum(v[i] ** 2 for i in range(d)), v[d] ** 2, v[d]]
        return ufl.as_matrix([squares(miss), squares(own)])

    table = solution.integrate(parts)
    table[:, 1] -= table[:, 2] ** 2 / solution.measure
    return np.sqrt(np.abs(table[0, :2] / table[1, :2]))
