"""Flows of a gas with known answers."""

import numpy as np
import ufl

from ddfem_app.geometry import Ball, Box, Polygon
from ddfem_app.problems import CompressibleFlow, FarField, GasState

stream = lambda *velocity: GasState(1.4, velocity, 1.0)  # its speed of sound is 1
step = lambda left, right: lambda x: ufl.conditional(x[0] < 0.5, left, right)
LINE = Box((0,), (1,))


def sod(tube=LINE, **more):
    return CompressibleFlow(domain=tube, initial=GasState(step(1, 0.125), 0, step(1, 0.1)), **more)


def ramp():
    """15° at Mach 2, from x = 0.25 on."""
    corners = [(0.25, 0), (2.25, 2 * np.tan(np.radians(15))), (2.25, -1), (0.25, -1)]
    return CompressibleFlow(
        domain=~Polygon(corners, name="ramp"),
        box=((0, 0), (1.25, 1.1)),
        boundary={(1, 2, 4): FarField(stream(2, 0))},
    )


def vortex():
    """The supersonic vortex, and its exact U."""
    density = lambda x: (1 + 0.2 * 2.25**2 * (1 - 1 / ufl.dot(x, x))) ** 2.5
    velocity = lambda x: 2.25 * ufl.as_vector([-x[1], x[0]]) / ufl.dot(x, x)
    state = GasState(density, velocity, lambda x: density(x) ** 1.4 / 1.4)
    problem = CompressibleFlow(
        domain=Ball(1.384, (0, 0)) - Ball(1, (0, 0)),
        box=((0, 0), (1.5, 1.5)),
        boundary={(1, 3): FarField(state)},
    )
    return problem, lambda x: state.conserved(1.4, x)
