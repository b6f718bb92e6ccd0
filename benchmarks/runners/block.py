"""A model bent as a cantilever along x, to a tolerance: `block.py FILE TOLERANCE`.

Prints JSON, with each grid's unknowns and energy.
"""

import json
import sys
import time

import numpy as np

from ddfem_app import Solver
from ddfem_app.geometry import load
from ddfem_app.problems import Clamp, Elasticity, Force

started, part = time.perf_counter(), load(sys.argv[1])
ends = {part.face((-63.5, 0, 5)): Clamp, part.face((63.5, 25, 20)): Force((0, 0, -1000))}
bent = Solver(Elasticity(domain=part, young=210e3, boundary=ends)).solve(float(sys.argv[2]))
study = bent.study
rows = np.column_stack([study.dofs, study.values["energy"], study.errors["energy"]]).tolist()
print(json.dumps({"seconds": time.perf_counter() - started, "rows": rows}))
