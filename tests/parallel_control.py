"""Error-controlled solves on Dune, as JSON. The tests run it under mpirun."""

import json
import warnings

import ufl

from ddfem_app import Solver
from ddfem_app.geometry import Ball, Box
from ddfem_app.problems import Elasticity, Poisson, Pressure, Symmetry

warnings.filterwarnings("ignore", ".*is singular there")
SQUARE = Box((0, 0), (1, 1))
LEFT, RIGHT, BASE = (SQUARE.face(point) for point in ((0, 0.3), (1, 0.3), (0.3, 0)))
found = {}

k = lambda x: ufl.conditional((x[0] - 0.5) * (x[1] - 0.5) > 0, 9.0, 1.0)
board = Poisson(domain=SQUARE, diffusivity=k, boundary={LEFT: 1.0, RIGHT: 0.0})
solution = Solver(board, h=0.11, engine="dune").solve(0.02)
found["checkerboard"] = solution.flux(RIGHT)[0] / 3

solution = Solver(Poisson(domain=SQUARE, boundary={LEFT: 1.0, BASE: 0.0}), engine="dune").solve()
found["jump"] = 2 * solution((0.6, 0.6))[0]
found["peak at the jump"] = solution.peak("u").value
assert solution._flux_singularity(LEFT)

loads = {LEFT: Symmetry, BASE: Symmetry, RIGHT: Pressure(-1.0)}
plate = SQUARE - Ball(0.004, (0.71, 0.63))
rubber = Elasticity(domain=plate, young=1e4, poisson=0.4999, boundary=loads)
watched = {"peak of von_mises": lambda u: u.peak("von_mises")}
solution = Solver(rubber, h=0.11, engine="dune").solve(0.02, quantities=watched)
found["pinhole"] = solution.peak("von_mises").value / (3 * 0.75**0.5)
found["stress"] = solution.stress((0.2, 0.2))[0, 0]

if solution.grid.ranks.rank == 0:
    print(json.dumps({name: float(ratio) for name, ratio in found.items()}))
