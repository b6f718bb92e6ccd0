"""Light meets glass with and without a coating: complex numbers in one dimension."""

import numpy as np

from ddfem_app import BndFlux_v, Piecewise, Solver
from ddfem_app.geometry import Box
from ddfem_app.problems import Poisson

K, GLASS = 2 * np.pi / 0.55, 1.52  # lengths are in µm
line = Box((-1,), (1,))


def reflectance(coating):
    layer, glass = Box((-0.55 / 4 / coating,), (0,)), Box((0,), (1,))
    index = Piecewise({layer: coating, glass: GLASS}, default=1.0)
    problem = Poisson(
        domain=line,
        reaction=lambda x, U: (K * index(x)) ** 2 * U,
        boundary={
            line.face((-1,)): BndFlux_v(lambda U: 1j * K * (U[0] - 2)),  # a wave of height 1 enters
            line.face((1,)): BndFlux_v(lambda U: 1j * K * GLASS * U),
        },
    )
    (solution := Solver(problem).solve(1e-4)).plot("wave.png")
    return abs(solution(-1)[0] - 1) ** 2


print("bare glass:", reflectance(1.0))
print("with magnesium fluoride:", reflectance(1.38))
