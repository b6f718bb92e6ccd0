"""Sweeps over a parameter and over a shape: `sweep.py [heat|solid|flow]`. Prints JSON.

"first" is the seconds of the process's first solve, with the libraries loaded. The others are the
median of later ones: with a new Solver for each "parameter" or "shape", and with one Solver whose
problem has a changed "attribute", which also keeps its grid.
"""

import json
import statistics
import sys
import time

import pyamg  # noqa: F401
import scipy.spatial  # noqa: F401

from ddfem_app import Solver
from ddfem_app.geometry import Ball, Box
from ddfem_app.problems import Clamp, Hyperelasticity, NavierStokes, Poisson, Traction
from ddfem_app.solvers.engines.engine import load_engine

FACTORS = (1.1, 1.2, 1.3, 1.4, 1.5)


def heat(body, hole):
    boundary = {body: 20.0, hole: 100.0}
    return Poisson(domain=body - hole, boundary=boundary, diffusivity=52.0, source=900.0)


def solid(body, hole):
    boundary = {body: Traction((0.1, 0.05)), hole: Clamp}
    return Hyperelasticity(domain=body - hole, boundary=boundary, young=30.0, poisson=0.3)


def flow(body, hole):
    boundary = {body: (0.0, 0.0), hole: lambda x: [-x[1], x[0]]}
    return NavierStokes(domain=body - hole, boundary=boundary, viscosity=0.2)


PROBLEMS = {"heat": (heat, "diffusivity"), "solid": (solid, "young"), "flow": (flow, "viscosity")}


def seconds(solve, *arguments):
    started = time.perf_counter()
    solve(*arguments)
    return time.perf_counter() - started


def sweep(family, name):
    def solved(factor=1.0, radius=0.3):
        problem = family(Box((-1, -1), (1, 1)), Ball(radius, (0, 0)))
        setattr(problem, name, factor * getattr(problem, name))
        solver = Solver(problem, h=0.15, order=2)
        return solver, solver.solve()

    def changed(factor):
        setattr(solver.problem, name, factor * value)
        solver.solve()

    found = {"first": seconds(solved)}
    solver, solution = solved()
    value = getattr(solver.problem, name)
    later = {"parameter": solved, "shape": lambda f: solved(radius=0.3 * f), "attribute": changed}
    for kind, solve in later.items():
        found[kind] = statistics.median(seconds(solve, factor) for factor in FACTORS)
    return {"dofs": solution.dofs} | found


if __name__ == "__main__":
    load_engine("embedded").start()
    print(json.dumps(sweep(*PROBLEMS[sys.argv[1] if sys.argv[1:] else "heat"])))
