"""A disc sinks in a viscous fluid. Its velocity and its height are two unknown numbers."""

import numpy as np
import ufl

from ddfem_app import Floating, Solver, TimeStepper
from ddfem_app.geometry import Ball
from ddfem_app.problems import NavierStokes

RADIUS, DENSITY, GRAVITY = 0.25, 2.0, 5.0


class Sinking(NavierStokes):
    box = ((-1, -2), (1, 2))
    names = ("ux", "uy", "p", "velocity", "height")
    scalars = {("velocity", "height"): "disc"}  # their rows are for a unit of the disc's rim
    mass = (1, 1, 0, DENSITY * RADIUS / 2, 1)
    boundary = {"disc": Floating(lambda U: [0, U[3]])}  # so its row gets the fluid's force

    def domain(self, height):
        return ~Ball(RADIUS, (0, height), name="disc")

    def S_i(self, t, x, U, DU):
        weight = (DENSITY - 1) * GRAVITY * RADIUS / 2
        return super().S_i(t, x, U, DU) + ufl.as_vector([0, 0, 0, -weight, U[3]])


last = TimeStepper(Solver(Sinking(), h=0.12), dt=0.1).run(1.2)
print("velocity:", last((0.7, 0))[3])
print("drag over weight:", last.force("disc")[1] / (np.pi * RADIUS**2 * (DENSITY - 1) * GRAVITY))
last.plot("sinking.png")
