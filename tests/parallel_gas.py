"""A gas on Dune, as JSON. The tests run it under mpirun."""

import json
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent / "gas"))
import ufl
from gases import ramp, sod

from ddfem_app import Regrid, Solver, TimeStepper
from ddfem_app.geometry import Ball
from ddfem_app.problems import CompressibleFlow, GasState

steady = Solver(ramp(), h=0.06, engine="dune").solve(0.04)
steady.plot(Path(sys.argv[1]) / "steady.png")
found = {"steady": [steady.dofs, steady.pressure((1, 0.4)), *steady.force("ramp")]}
for name, method, regrid in ("regrid", None, Regrid(1)), ("band", "NSDDM", None):
    solver = Solver(sod(Ball(0.5, (0.5, 0))), method, h=0.05, order=1, engine="dune")
    last = TimeStepper(solver, 0.01, regrid=regrid).run(0.04)
    found[name] = [last.dofs, *last((0.52, 0.1))]
burst = GasState(1.0, 0, lambda x: ufl.conditional(x[0] < 0.5, 1e3, 1.0))
solver = Solver(CompressibleFlow(domain=Ball(0.5, (0.5, 0)), initial=burst), h=0.1, engine="dune")
found["limited"] = [*TimeStepper(solver, 0.001).run(0.002)((0.52, 0.1))]
if steady.grid.ranks.rank == 0:
    print(json.dumps(found))
