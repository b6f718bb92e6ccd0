"""Problems that are hard for a uniform grid, each with a quantity whose value is known."""

import runpy
from typing import NamedTuple

import numpy as np
import ufl
from manufactured import Manufactured
from processes import ROOT
from scipy.special import i0e, i1e
from solid_cases import Cook

from ddfem_app import BndFlux_v, BndValue, Solver
from ddfem_app.geometry import Ball, Box, Polygon
from ddfem_app.problems import Elasticity, Poisson, Pressure, ReactionAdvection, Symmetry
from ddfem_app.problems.cases import Cantilever, StreamFunction

DISC = Ball(1, (0, 0))
ELL = Polygon([(0, 0), (1, 0), (1, 1), (-1, 1), (-1, -1), (0, -1)])
STRIP = Box((0, 0), (1, 0.3))
ENDS = [BndValue(0.0, where=lambda x: x[0] <= 0), BndValue(1.0, where=lambda x: x[0] >= 1)]

at = lambda *point, i=0: lambda u: u(point)[i]
total = lambda u: u.integrate(lambda x, U, DU: U[0])


class Known(NamedTuple):
    problem: object
    quantity: object
    value: float
    open: float = 0.0
    """The share of the value that its last digit leaves open."""


def held(shape, data=0.0, **parameters):
    return Poisson(domain=shape, boundary={shape: data}, **parameters)


def around_a_corner(x):
    """r^(2/3) sin(2θ/3)."""
    angle = ufl.atan2(-x[0] - x[1], x[1] - x[0]) + 3 * ufl.pi / 4
    return (x[0] ** 2 + x[1] ** 2) ** (1 / 3) * ufl.sin(2 * angle / 3)


def change_of_condition():
    """√r cos(θ/2) is zero on the left of the base, and has no flux on its right."""
    shape = Box((-1, 0), (1, 1))
    exact = lambda x: ufl.sqrt(abs(ufl.sqrt(ufl.dot(x, x)) + x[0]) / 2)
    free = BndFlux_v(0.0, where=lambda x: ufl.And(x[1] <= 0, x[0] > 0))
    problem = Poisson(domain=shape, boundary={shape: [BndValue(exact), free]})
    return Known(problem, at(0.04, 0), 0.2)


def narrow_source():
    source = lambda x: ufl.exp(-ufl.dot(x, x) / 0.003**2) / (np.pi * 0.003**2)
    return Known(held(DISC, source=source), at(0.5, 0), np.log(2) / (2 * np.pi))


def thin_layer():
    k = lambda x: ufl.conditional(abs(x[0] - 0.503) < 0.005, 1e-3, 1.0)
    return Known(
        held(STRIP, ENDS, diffusivity=k), lambda u: u.gradient((0.2, 0.15))[0, 0], 1 / 10.99
    )


def inclusion():
    B, core = -99 / 101 * 0.4**2, Ball(0.4, (0, 0))
    problem = held(DISC, lambda x: (1 + B) * x[0], diffusivity=lambda x: 1 + 99 * core.chi(x))
    return Known(problem, at(0.5, 0), 0.5 + 2 * B)


def layer_of_reaction():
    problem = held(DISC, 1.0, diffusivity=0.005**2, reaction=lambda U: -U)
    return Known(problem, total, 2 * np.pi * 0.005 * i1e(200) / i0e(200))


def layer_at_an_outflow():
    problem = ReactionAdvection(
        domain=STRIP, boundary={STRIP: ENDS}, velocity=(1, 0), diffusivity=0.002
    )
    return Known(problem, at(0.998, 0.1), np.exp(-1))


def bratu():
    a = 0.7  # each a below 1 has its own rate
    rate = 8 * a / (1 + a) ** 2
    return Known(held(DISC, reaction=lambda U: [rate * ufl.exp(U[0])]), at(0, 0), 2 * np.log(1 + a))


def lame(dim, bore):
    """The hoop stress in a thick ring or sphere under inner pressure."""
    hole, cuts = Ball(bore, [0] * dim), Box([0] * dim, [2] * dim)
    problem = Elasticity(
        domain=(Ball(1, [0] * dim) - hole) & cuts,
        boundary={hole: Pressure(1.0), cuts: Symmetry},
        young=1.0,
    )
    hoop = lambda u: u.stress(bore * np.eye(dim)[0])[1, 1]
    return Known(problem, hoop, (bore**dim + 1 / (dim - 1)) / (1 - bore**dim))


def edge_in_3d():
    ends = BndFlux_v(0.0, where=lambda x: ufl.Or(x[2] <= 0, x[2] >= 0.5))
    problem = held(ELL.extrude(0.5), [BndValue(around_a_corner), ends])
    return Known(problem, at(-0.05, 0.05, 0.2), 0.005 ** (1 / 3))


def plate():
    return runpy.run_path(str(ROOT / "examples/mixed_conditions.py"))["Plate"]()


KNOWN = {
    "the disc test": lambda: Known(Manufactured(), at(0, 0), np.sin(0.3)),
    "three balls": lambda: Known(StreamFunction(), total, -0.00536136, 1e-6),
    "a square in torsion": lambda: Known(
        held(Box((0, 0), (1, 1)), source=4.0), total, 0.140577, 4e-6
    ),
    "an L, beside its corner": lambda: Known(
        held(ELL, around_a_corner), at(-0.05, 0.05), 0.005 ** (1 / 3)
    ),
    "a change of condition": change_of_condition,
    "a narrow source": narrow_source,
    "a thin layer that insulates": thin_layer,
    "an inclusion": inclusion,
    "a layer of reaction": layer_of_reaction,
    "a layer at an outflow": layer_at_an_outflow,
    "Bratu's problem": bratu,
    "NAFEMS T4": lambda: Known(plate(), at(0.6, 0.2), 18.25, 3e-4),
    "Cook's membrane": lambda: Known(Cook(), at(48, 52, i=1), 23.9677, 4e-6),
    "the cantilever": lambda: Known(Cantilever(), at(1.3, 0, i=1), -0.75456, 7e-6),
    "a small bore": lambda: lame(2, 0.02),
    "a small cavity in 3D": lambda: lame(3, 0.15),
    "an edge in 3D": edge_in_3d,
}


def judged(name, tolerance, **settings):
    """The Solution, the quantity's true error less what is open, and its estimate."""
    known = KNOWN[name]()
    solution = Solver(known.problem, **settings).solve(tolerance, quantities={"it": known.quantity})
    error = abs(known.quantity(solution) / known.value - 1)
    return solution, max(error - known.open, 0.0), solution.estimates["it"].error
