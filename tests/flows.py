"""Flows whose answers are known."""

import numpy as np
import ufl

from ddfem_app import Outflow
from ddfem_app.geometry import Ball, Box
from ddfem_app.problems import NavierStokes, Stokes, Symmetry, Traction, Velocity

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


def manufactured_flow(case, domain, keys, radius):
    """For a draw of `test_combinations`: the problem, and its solution as a function of t and x."""
    d, is_turned, repeats = case.dim, "axis" in case.extras, "periodic" in case.extras

    def profile(x):
        first = x[0] ** 2 if is_turned else ufl.sin(np.pi * x[0]) / 3 if repeats else x[0]
        psi = ufl.sin(1.3 * first + 0.4) * ufl.cos(x[1] - x[d - 1] / 2) + x[1] / 2
        slope = ufl.grad(psi * (ufl.dot(x, x) - radius**2 if case.bore == "roller" else 1))
        u = [-x[0] * slope[1], 2 * psi + x[0] * slope[0]] if is_turned else [slope[1], -slope[0]]
        return ufl.as_vector([*u, *[ufl.cos(first + x[1])] * (d - 2), ufl.cos(first + x[d - 1])])

    is_steady = case.scheme == "steady"
    bend = int(case.method == "SharpDDM")  # else short steps would all be exact
    exact = lambda t, x: profile(x) * (1 if is_steady else 1 + ufl.sin(t) + bend * t**2)
    family = {"stokes": Stokes, "navier": NavierStokes}[case.family]
    settings = {"domain": domain, "density": 2.0, "viscosity": lambda x: 1 + x[1] ** 2 / 2}
    settings |= {"axisymmetric": is_turned, "periodic": (0,) * repeats}
    (bare := family(**settings)).model()
    viscous = lambda t, x: bare.F_v(t, x, exact(t, x), ufl.grad(exact(t, x)))
    own = lambda vector: ufl.as_vector([vector[i] for i in range(d)])

    def force(t, x):
        U = exact(t, x)
        flux = viscous(t, x) - bare.F_c(t, x, U) if family is NavierStokes else viscous(t, x)
        spread = ufl.div(flux) + (flux[:, 0] / x[0] if is_turned else 0 * U)
        rate = 0 * U if is_steady else 2.0 * (ufl.cos(t) + 2 * bend * t) * profile(x)
        return own(rate - spread - bare.S_i(t, x, U, ufl.grad(U)))

    traction = lambda t, x, n: own(viscous(t, x) * n)
    along = lambda t, x, n: (ufl.Identity(d) - ufl.outer(n, n)) * traction(t, x, n)
    value = lambda t, x: own(exact(t, x))
    conditions = {
        "value": lambda: Velocity(value),
        "flux": lambda: Traction(traction),
        "part": lambda: [Traction(traction), Velocity(value, where=lambda x: x[0] < 0.13)],
        "roller": lambda: [Symmetry(), Traction(along)],
    }
    boundary = {keys[0]: conditions[case.skin](), keys[1]: conditions[case.bore]()}
    start = {} if is_steady else {"initial": lambda x: own(profile(x))}
    return family(**settings, **start, boundary=boundary, body_force=force), exact
