"""Materials, periods, modes and results on Dune, as JSON. The tests run it under mpirun."""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import ufl

from ddfem_app import Piecewise, Regrid, Solver, TimeStepper
from ddfem_app.geometry import Ball, Box
from ddfem_app.problems import Clamp, Elasticity, Force, Poisson
from ddfem_app.timesteppers import Checkpoints

warnings.filterwarnings("ignore", ".*is singular: it sits")
FOLDER, SQUARE = Path(sys.argv[1]), Box((0, 0), (1, 1))
LEFT, RIGHT = SQUARE.face((0, 0.5)), SQUARE.face((1, 0.5))
# One joint lies on the cells' sides, and one material is too small to be on every rank.
stiffness = Piecewise({Box((0, 0.5), (1, 1)): 20.0, Ball(0.13, (0.2, 0.2)): 0.1}, 1.0)
solver = lambda problem, order=2: Solver(problem, h=0.1, order=order, engine="dune")
found = {}

solid = Elasticity(
    domain=SQUARE, young=stiffness, density=1.0, boundary={LEFT: Clamp, RIGHT: Force((1, 2))}
)
for order in (2, 3):
    bent = solver(solid, order).solve()
    area = bent.integrate(lambda x, U, DU: U[1], over=RIGHT)
    peaks = [bent.peak(name).value for name in ("displacement", "von_mises")]
    found[f"solid {order}"] = [bent.dofs, bent.energy, *bent.reaction(LEFT), area, *peaks]
found["modes"] = [mode.eigenvalue for mode in solver(solid).modes(3)]
found["page"] = [
    bent.save(FOLDER / "bent.html").name == "bent.html",
    bent.save(FOLDER / "a.vtu").exists(),
]

wave = lambda x: ufl.sin(2 * np.pi * x[0]) + ufl.cos(2 * np.pi * (x[1] - x[0]))
cell = Poisson(
    domain=SQUARE, periodic=(0, 1), diffusivity=stiffness, source=wave, reaction=lambda U: -U
)
steady = solver(cell).solve(3e-3)
found["periodic"] = [steady.dofs, *steady.flux(1), *steady((0, 0.3)), *steady((1, 0.3))]

cell.initial = wave
run = lambda until, kept: TimeStepper(solver(cell, 1), 1e-3, "backward-euler", Regrid(1, 1)).run(
    until, [kept]
)
run(2e-3, Checkpoints(FOLDER / "kept"))
last = run(4e-3, Checkpoints(FOLDER / "kept", resume=True))
found["in time"] = [last.dofs, *last((0.3, 0.2))]
if last.grid.ranks.rank == 0:
    print(json.dumps({name: list(map(float, numbers)) for name, numbers in found.items()}))
