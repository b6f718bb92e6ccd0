"""NAFEMS T4: a plate that is held at 100° below, insulated on the left and cooled elsewhere.

The published temperature at (0.6, 0.2) is 18.25.
"""

from ufl import And

from ddfem_app import BndFlux_v, BndValue, Solver
from ddfem_app.geometry import Box
from ddfem_app.problems import Poisson


class Plate(Poisson):
    domain = Box((0, 0), (0.6, 1), name="edge")
    names = ["temperature"]
    diffusivity = 52.0
    boundary = {
        "edge": [
            BndValue(100.0, where=lambda x: x[1] <= 0),
            BndFlux_v(lambda U: -750.0 * U, where=lambda x: And(x[0] > 0, x[1] > 0)),
        ]
    }


if __name__ == "__main__":
    Plate().plot("out/mixed_conditions.png")
    solution = Solver(Plate()).solve()
    print(f"T(0.6, 0.2) = {solution((0.6, 0.2))[0]:.2f}")
    solution.plot("out/mixed_temperature.png")
