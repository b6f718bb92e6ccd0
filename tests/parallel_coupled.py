"""Coupled problems on Dune, as JSON. The tests run it under mpirun."""

import json
import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parent / "coupled"))
from fronts import Sinking, slab
from test_complex import BAR, plane_wave
from test_coupled_draws import manufactured

from ddfem_app import Solver, TimeStepper
from ddfem_app.geometry import Ball
from ddfem_app.problems import Clamp, Elasticity, Force
from ddfem_app.timesteppers import Checkpoints

FOLDER, found = Path(sys.argv[1]), {}
solver = lambda problem, h: Solver(problem, h=h, engine="dune")

features = "interface", "region", "surface", "scalar", "mass"
problem, exact = manufactured(2, "resistance", features, True)
steady = solver(problem, 0.2).solve(3e-3)
crossing = steady.flux(next(iter(problem.interfaces)))
found["steady"] = [steady.dofs, *steady((0.2, 0.1)), *crossing, steady.peak("v").value]
steady.plot(FOLDER / "steady.png")

problem, exact = manufactured(2, "law", ("surface", "scalar", "complex"), False)
last = TimeStepper(solver(problem, 0.25), 0.04).run(0.08, tolerance=0.01)
found["in time"] = [last.dofs, *np.abs(last((0.2, 0.1))), last.error_estimate < 0.01]
found["line"] = np.abs(solver(plane_wave(BAR, 10, (1.0,))[0], 0.02).solve()(0.3)).tolist()

run = lambda until, kept: TimeStepper(solver(slab(), 0.1), 0.03).run(until, [kept])
run(0.03, Checkpoints(FOLDER / "kept"))
found["front"] = [run(0.06, Checkpoints(FOLDER / "kept", resume=True)).measure]
found["body"] = TimeStepper(solver(Sinking(), 0.2), 0.1).run(0.05)((0.7, 0))[3:].tolist()

ring, bore = Ball(1, (0, 0)), Ball(0.4, (0.2, 0))
wheel = Elasticity(domain=ring - bore, young=1e3, boundary={bore: Clamp, ring: Force((0, 1))})
found["hot spot"] = [Solver(wheel, engine="dune").solve().hot_spots(1)[0].value]

if steady.grid.ranks.rank == 0:
    print(json.dumps(found))
