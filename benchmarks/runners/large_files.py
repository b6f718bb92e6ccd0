"""Solve on a large outline or surface: `large_files.py DIMENSION COUNT`. Prints JSON."""

import json
import sys
import tempfile
import time

import numpy as np
import trimesh

from ddfem_app import Solver
from ddfem_app.geometry import load
from ddfem_app.problems import Poisson

dim, count = map(int, sys.argv[1:])
with tempfile.TemporaryDirectory() as folder:
    if dim == 2:
        angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
        np.savetxt(path := f"{folder}/disc.txt", np.column_stack([np.cos(angles), np.sin(angles)]))
    else:
        rings = round((count / 4) ** 0.5)
        trimesh.creation.uv_sphere(count=[rings, rings]).export(path := f"{folder}/ball.stl")
    started = time.perf_counter()
    shape = load(path)
solution = Solver(Poisson(domain=shape, boundary={shape: 0.0}, source=2.0 * dim)).solve()
error = solution.error(lambda x: 1 - x**2)
size = len(shape.points if dim == 2 else shape.triangles)
seconds = time.perf_counter() - started
print(json.dumps({"dofs": solution.dofs, "seconds": seconds, "error": error, "size": size}))
