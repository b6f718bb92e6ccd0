"""Solves problems on Dune and prints what it found as JSON. The tests run it under mpirun."""

import json
import warnings

import numpy as np
import ufl
from manufactured import Advected, Coupled, Manufactured

from ddfem_app import BndFlux_v, SolveError, Solver
from ddfem_app.geometry import Ball, Box
from ddfem_app.problems import Poisson
from ddfem_app.problems.cases import StreamFunction
from ddfem_app.solvers.engines.dune import mesh

DISC = Ball(0.4, (0, 0), name="all")
PLATE = Box((-0.43, -0.31), (0.41, 0.37), name="edge") - Ball(0.1, (0.05, 0.15), name="hole")
ISLANDS = DISC | Ball(0.2, (0.8, 0)) | Ball(0.2, (-0.8, 0.1))


def solve(problem, *method, h=0.025, **settings):
    return Solver(problem, *method, h=h, engine="dune", **settings).solve()


def report(solution):
    points = np.array([(0, 0, 0), (0.21, -0.13, 0.1), (-0.25, -0.2, 0)])[:, : solution.grid.dim]
    integrals = solution.integrate(lambda x, U, DU: [U[0], U**2, DU**2])
    found = [
        solution.dofs,
        solution.measure,
        integrals,
        solution(points),
        solution.gradient(points),
    ]
    return np.concatenate([np.ravel(part) for part in found]).tolist()


def failure(problem):
    try:
        solve(problem)
    except SolveError as error:
        return str(error)[:40]


def main():
    warnings.filterwarnings("ignore", "the problem is singular")
    psi = solve(StreamFunction(), refine=2)
    walls = {"edge": "robin", "hole": "value", 1: "value", 4: "flux"}
    radiating = {"all": BndFlux_v(lambda U: -(U[0] ** 4))}
    solutions = {
        "refined": psi,
        "advected P2": solve(Advected(), order=2, refine=1, h=0.05),
        "system": solve(Coupled()),
        "walls": solve(Manufactured(domain=PLATE, box=((-0.3, -1), (1, 0.3)), kinds=walls)),
        "band": solve(
            Manufactured(domain=PLATE, kinds={"edge": "robin", "hole": "value"}),
            "CompactDDM",
            refine=1,
        ),
        "band, advected P2": solve(Advected(), "CompactDDM", order=2, h=0.05),
        "P3": solve(
            Manufactured(domain=PLATE, kinds={"edge": "flux", "hole": "value"}), order=3, h=0.06
        ),
        "adapted": Solver(
            Manufactured(domain=PLATE, kinds={"edge": "flux", "hole": "value"}),
            h=0.06,
            order=2,
            engine="dune",
        ).solve(3e-4),
        "paper's method": solve(Manufactured(), "NSDDM", refine=1),
        "islands": solve(
            Poisson(
                domain=ISLANDS,
                boundary={"all": 1.0},
                source=lambda x: ufl.conditional(x[0] > 0, x[1], 0.0),
            )
        ),
        "radiation": solve(Poisson(domain=DISC, boundary=radiating, source=1.0)),
        "coefficient": solve(StreamFunction(source=lambda x: 100 * psi(x)[0]), h=0.02),
        "3D": solve(Manufactured(domain=Ball(0.4, (0, 0, 0), name="all")), h=0.1, refine=1),
    }
    mesh.MOST_MACRO_CUBES[2] = 100
    solutions["coarse macro grid"] = solve(Manufactured(), h=0.02, refine=1)
    failures = [
        failure(Poisson(domain=DISC, source=1.0)),
        failure(
            Poisson(domain=DISC, boundary={"all": 0}, source=lambda x: ufl.sqrt(0.54 - x[0] - x[1]))
        ),
    ]
    cells = psi.grid.ranks.gather(len(psi.grid.cells))
    found = {name: report(solution) for name, solution in solutions.items()}
    print(json.dumps({"numbers": found, "failures": failures, "cells": cells}))


if __name__ == "__main__":
    main()
