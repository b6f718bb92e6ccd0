"""The time of derivatives over that of the solve. `featuretype.step` is read from CORPUS."""

import json
import os
import time
from pathlib import Path

import numpy as np

from ddfem_app import Sampled, Solver
from ddfem_app.geometry import Ball, Box, Polygon, load
from ddfem_app.problems import Clamp, Elasticity, Force, Poisson

ANGLES = np.linspace(0, 2 * np.pi, 100, endpoint=False)


class Star(Poisson):
    radii, source, boundary = 1 + 0.2 * np.cos(5 * ANGLES), 1.0, {"rim": 0.0}

    def domain(self):
        return Polygon(self.radii[:, None] * np.c_[np.cos(ANGLES), np.sin(ANGLES)], name="rim")


def field():
    square = Box((0, 0), (1, 1), name="edge")
    values = Sampled(1 + np.random.default_rng(0).random((10, 10)), square)
    holed = square - Ball(0.2, (0.4, 0.5))
    problem = Poisson(domain=holed, boundary={"edge": 0.0}, source=1.0, diffusivity=values)
    return Solver(problem, h=0.01).solve(), lambda s: s((0.8, 0.3))[0], ["diffusivity"]


def shape():
    return Solver(Star(), h=0.02).solve(), lambda s: s((0.1, 0.1))[0], ["radii"]


def faces():
    part = load(Path(os.environ["CORPUS"], "featuretype.step"))
    held, loaded = part.face((-63.5, 5.8, 4.2)), part.face((63.5, -3.4, 13.8))
    boundary = {held: Clamp, loaded: Force((0, 0, -1000))}
    solution = Solver(Elasticity(domain=part, young=210e3, boundary=boundary)).solve()
    return solution, "energy", [part.face(f"face{k}") for k in range(1, 80)]


def ratio(solved):
    start = time.perf_counter()
    solution, quantity, by = solved()
    middle = time.perf_counter()
    solution.sensitivity(quantity, by)
    return (time.perf_counter() - middle) / (middle - start)


print(json.dumps({job.__name__: [ratio(job), ratio(job)][1] for job in (field, shape, faces)}))
