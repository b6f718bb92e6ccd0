"""Solves by multigrid alone, and prints errors and iterations as JSON, for a run under mpirun."""

import json

import numpy as np
import ufl
from manufactured import Advected, Manufactured

from ddfem_app import Piecewise, Solver, TimeStepper
from ddfem_app.geometry import Ball, Box
from ddfem_app.problems import CahnHilliard, Elasticity, Poisson
from ddfem_app.solvers.engines.dune import linear

SQUARE = Box((0, 0), (1, 1))


def counted(solver, error):
    return {"error": error, "iterations": solver._setup.assembler.linear.iterations}


def steady(problem, exact, h, order):
    solver = Solver(problem, h=h, order=order, engine="dune")
    return counted(solver, solver.solve().error(exact))


def twisted():
    """A displacement that is harmonic and free of divergence needs no load."""
    exact = lambda x: ufl.as_vector([x[1] * x[2], -2 * x[0] * x[2], x[0] * x[1]])
    ball = Ball(1, (0, 0, 0))
    return Elasticity(domain=ball, young=1.0, boundary={ball: exact}), exact


def layers():
    """In a box that repeats, with a flux across the layers that is the same in both."""
    k = Piecewise({Box((0, 0.5), (1, 1)): 20.0}, 1.0)
    wave = lambda x: ufl.sin(2 * np.pi * x[1])
    exact = lambda x: ufl.conditional(x[1] > 0.5, 1 / 20, 1.0) * wave(x)
    source = lambda x: 4 * np.pi**2 * wave(x) + exact(x)
    problem = Poisson(
        domain=SQUARE, periodic=(0, 1), diffusivity=k, source=source, reaction=lambda U: -U
    )
    return problem, exact


def ripple():
    """With f = c²/2, a cosine of wave number k decays at the rate k² + λk⁴."""
    wave, dt = lambda x: ufl.cos(np.pi * x[0]), 1e-3
    problem = CahnHilliard(domain=SQUARE, potential=lambda c: c**2 / 2, concentration=wave)
    solver = Solver(problem, h=0.04, order=2, engine="dune")
    found = TimeStepper(solver, dt, "backward-euler").run(dt)((0.25, 0.4))[0]
    factor = 1 / (1 + dt * (np.pi**2 + problem.stiffness * np.pi**4))
    return counted(solver, abs(found / (factor * np.cos(np.pi / 4)) - 1))


def main():
    linear.DIRECT = linear.LAST_RESORT = {2: 0, 3: 0}
    linear.DIRECT_OFTEN = linear.DIRECT_BELOW = 0
    exact = Manufactured.exact
    found = {
        "order 1": steady(Manufactured(), exact, 0.01, 1),
        "order 3": steady(Manufactured(), exact, 0.03, 3),
        "advected": steady(Advected(), exact, 0.02, 2),
        "solid": steady(*twisted(), 0.3, 2),
        "layers": steady(*layers(), 0.03, 2),
        "ripple": ripple(),
    }
    print(json.dumps(found))


if __name__ == "__main__":
    main()
