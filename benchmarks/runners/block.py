"""A model bent as a cantilever along x, to 1 %: each grid's unknowns and energy. Prints JSON."""

import json
import sys
import time

import numpy as np

from ddfem_app import Solver
from ddfem_app.geometry import load
from ddfem_app.problems import Clamp, Elasticity, Traction

END, AREA = 63.499, 539.1915  # of featuretype.STL in mm: its end faces, and the loaded one's area

is_in_inches = sys.argv[1].lower().endswith(".stl")
started, part = time.perf_counter(), load(sys.argv[1], scale=25.4 if is_in_inches else 1.0)
ends = [
    Clamp(where=lambda x: x[0] < -END),
    Traction((0, 0, -1000 / AREA), where=lambda x: x[0] > END),
]
bent = Solver(Elasticity(domain=part, young=210e3, boundary={part: ends})).solve(0.01)
study = bent.study
rows = np.column_stack([study.dofs, study.values["energy"], study.errors["energy"]]).tolist()
print(json.dumps({"seconds": time.perf_counter() - started, "rows": rows}))
