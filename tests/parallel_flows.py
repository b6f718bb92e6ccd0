"""Solves flows and moving shapes on Dune and prints the results as JSON, for a run under mpirun."""

import json
import sys

import numpy as np
from flows import behind_a_grid, coefficients, past_a_cylinder

from ddfem_app import Solver, TimeStepper
from ddfem_app.geometry import Ball
from ddfem_app.problems import Poisson, Stokes, Velocity
from ddfem_app.problems.cases import Stirrer
from ddfem_app.solvers.engines import saddle
from ddfem_app.timesteppers import Checkpoints


def solver(problem, h, order=2):
    return Solver(problem, h=h, order=order, engine="dune")


def drops(t):
    return Ball(0.3, (t - 0.4, 0)) | Ball(0.3, (0.4 - t, 0.05))


def main(folder):
    found = {}
    cylinder = solver(past_a_cylinder(), 0.05).solve()
    found["cylinder"] = [cylinder.dofs, *coefficients(cylinder), *cylinder.flux(2)]
    ring = solver(behind_a_grid(), 0.1, 3).solve()
    found["ring"] = [ring.dofs, *ring((-0.2, 0.1))]
    cell = Stokes(
        domain=~Ball((0.2 / np.pi) ** 0.5, (0.5, 0.5)), box=((0, 0), (1, 1)), periodic=(0, 1)
    )
    cell.body_force = 1, 0
    found["cell"] = solver(cell, 0.1).solve().flux(2)[2:]
    stirred = TimeStepper(solver(Stirrer(), 0.07), 0.01, "sdirk2")
    found["stirrer"] = stirred.run(0.01, [Checkpoints(folder)])((0.7, 0.1))
    stirred = TimeStepper(solver(Stirrer(), 0.07), 0.01, "sdirk2")
    last = stirred.run(0.02, [Checkpoints(folder, resume=True)])
    found["resumed"] = [*last((0.7, 0.1)), *stirred.history["integral"][:, 3]]
    merged = TimeStepper(solver(Poisson(domain=drops, initial=lambda x: x[0] + 1), 0.08), 0.025)
    found["drops"] = [*merged.run(0.15)((0.3, 0)), *merged.history["integral"][:, 0]]

    saddle.DIRECT_FLOW[3] = 0
    shell = Ball(1, (0, 0, 0)) - Ball(0.5, (0, 0, 0), name="ball")
    falling = solver(Stokes(domain=shell, boundary={"ball": Velocity((0, 0, -1))}), 0.24).solve()
    found["blocks"] = falling.force("ball")[2:]
    print(json.dumps({name: np.array(own).tolist() for name, own in found.items()}))


if __name__ == "__main__":
    main(sys.argv[1])
