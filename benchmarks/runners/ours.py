"""One of our runs: `ours.py PROBLEM|MODEL JSON`, with Solver's settings in the JSON. Prints JSON.

The clock runs from the shape to the answer, with the libraries loaded, as for the peers.
Only the compiled kernels are loaded on the clock, where a problem is large enough for them.
"""

import json
import sys
import time
from pathlib import Path

import basix  # noqa: F401
import pyamg  # noqa: F401
import scipy.sparse.csgraph
import scipy.spatial  # noqa: F401
import ufl

from ddfem_app import Solver
from ddfem_app.geometry import Ball, Box, load
from ddfem_app.problems import Clamp, Elasticity, Poisson
from ddfem_app.problems.cases import StreamFunction
from ddfem_app.solvers.engines.engine import load_engine

sys.path.append(str(Path(__file__).parents[2] / "examples"))
from thick_plate import ThickPlate  # noqa: E402


def exact(x):
    return ufl.sin(2 * ufl.pi * x[0] + 0.3) * ufl.cos(ufl.pi * x[1]) + x[0] * x[1]


def disc(dim=2):
    shape = Ball(0.4, [0] * dim)
    source = lambda x: exact(x) - ufl.div(ufl.grad(exact(x)))
    return Poisson(domain=shape, boundary={shape: exact}, source=source, reaction=lambda U: -U)


def poisson(radius=0.4):
    pair = Ball(0.3, (0.15, 0.15)) | Ball(0.3, (-0.15, -0.15))
    return StreamFunction(domain=pair.intersection(Ball(radius, (0, 0)), name="boundary"))


def solid():
    block = Box((-1, 0, 0), (2, 1, 1)) - Ball(0.3, (1, 0.5, 0.5))
    box = ((0, -1, -1), (3, 2, 2))
    return Elasticity(domain=block, box=box, boundary={1: Clamp}, young=1e4, body_force=(0, 0, -1))


def model(path):
    shape = load(path)
    return Poisson(domain=shape, boundary={shape: 0.0}, source=1.0)


PROBLEMS = {
    "disc": disc,
    "sphere": lambda: disc(3),
    "poisson": poisson,
    "other radius": lambda: poisson(0.39),
    "solid": solid,
    "LE10": ThickPlate,
}

if __name__ == "__main__":
    name, settings, error = sys.argv[1], json.loads(sys.argv[2]), None
    load_engine(settings.get("engine", "embedded")).start()
    tolerance, started = settings.pop("tolerance", None), time.perf_counter()
    problem = PROBLEMS[name]() if name in PROBLEMS else model(name)
    solver = Solver(problem, **settings)  # kept, so its grid is freed after the clock
    solution, total = solver.solve(tolerance), None
    if name == "LE10":
        error = abs(solution.stress((2, 0, 0.6))[1, 1] / -5.38 - 1)
    if name in ("poisson", "other radius") or name not in PROBLEMS:
        total = solution.integrate(lambda x, U, DU: U[0])
        error = abs(total / -0.00536136 - 1) if name == "poisson" else None
    seconds = time.perf_counter() - started
    if name in ("disc", "sphere"):
        error = solution.error(exact)
    print(json.dumps({"dofs": solution.dofs, "seconds": seconds, "error": error, "total": total}))
