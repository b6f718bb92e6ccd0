"""Two phases in a ring relax to flat interfaces, each with the energy √(λ · depth / 18) a length.

The ring is 0.2 wide and has two interfaces, so the energy tends to 0.0943.
"""

import ufl

from ddfem_app import Adaptive, Solver, TimeStepper
from ddfem_app.geometry import Ball
from ddfem_app.problems import CahnHilliard
from ddfem_app.timesteppers import HistoryFiles, Progress


class Ring(CahnHilliard):
    domain = Ball(0.3, (0, 0)) - Ball(0.1, (0, 0))
    stiffness = 0.02
    depth = 50.0

    def potential(self, c):
        return self.depth * c**2 * (1 - c) ** 2

    def concentration(self, x):
        return 0.5 + 0.5 * ufl.tanh(20 * x[0] + 2 * ufl.sin(15 * x[1]))


if __name__ == "__main__":
    stepper = TimeStepper(Solver(Ring(), h=0.02), Adaptive(0.05), "backward-euler")
    end = stepper.run(0.01, [Progress(), HistoryFiles("out/ring.csv")])
    end.plot("out/ring.png")
    print(f"after {stepper.steps} steps the energy is {end.energy:.4f}")
