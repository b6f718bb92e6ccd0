"""Free boundaries whose motion is known."""

import numpy as np
import ufl
from scipy import special

from ddfem_app import BndValue, Floating, Sampled
from ddfem_app.geometry import Ball, Box
from ddfem_app.problems import NavierStokes, Poisson

FRONT, RADIUS, START = 1.240126, 1.562124, 0.25


def slab():
    """Melting at a Stefan number of 1, from the time `START` on. Its front is at FRONT √t."""
    melt = Box((0, 0), (FRONT * START**0.5, 0.3))
    hot, front = melt.face((0, 0.15)), melt.face((FRONT * START**0.5, 0.15))
    return Poisson(
        domain=melt,
        boundary={hot: 1.0, front: 0.0},
        initial=lambda x: 1 - ufl.erf(x[0] / (2 * START**0.5)) / special.erf(FRONT / 2),
        free=front,
        speed=lambda DU, n: -ufl.dot(DU[0, :], n),
    )


def frank():
    """Frank's disc freezes into a liquid at −0.5, from t = 1 on. Its radius is RADIUS √t."""
    s = np.linspace(1, 8, 1400)
    profile = -0.5 * (1 - special.exp1(s**2 / 4) / special.exp1(RADIUS**2 / 4))
    table = Sampled(np.column_stack([profile, profile]), ((1, 0), (8, 1)))
    exact = lambda t, x: table(ufl.as_vector([ufl.sqrt(ufl.dot(x, x) / (1 + t)), 0.5]))
    tank, ice = Ball(5, (0, 0)), Ball(RADIUS, (0, 0))
    return Poisson(
        domain=tank - ice,
        boundary={tank: BndValue(exact), ice: 0.0},
        initial=lambda x: exact(0, x),
        free=ice,
        speed=lambda DU, n: -ufl.dot(DU[0, :], n),
    )


class Sinking(NavierStokes):
    """A disc of the radius 0.25 and of twice the fluid's density falls along a closed channel."""

    names, scalars = ("ux", "uy", "p", "velocity", "height"), {("velocity", "height"): "disc"}
    box = ((-1, -2), (1, 2))
    boundary = {"disc": Floating(lambda U: [0, U[3]])}
    initial = (0, 0, 0, 0, 0.1)
    mass = (1, 1, 0, 0.25, 1)  # the disc's, on a unit of its rim
    weight = 1.0  # in the fluid

    def domain(self, height):
        return ~Ball(0.25, (0, height), name="disc")

    def S_i(self, t, x, U, DU):
        return super().S_i(t, x, U, DU) + ufl.as_vector([0, 0, 0, -self.weight / (np.pi / 2), U[3]])
