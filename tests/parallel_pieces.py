"""Solves with gaps and layers on Dune, and prints what it found as JSON. It runs under mpirun."""

import json
import sys

import numpy as np
import ufl

from ddfem_app import BndFlux_v, Piecewise, Solver, TimeStepper
from ddfem_app.geometry import Ball, Box
from ddfem_app.problems import Poisson
from ddfem_app.timesteppers import Checkpoints, Regrid

GAP, COUNT = 1e-6, 24
COOLED = [2 - np.exp(-0.3)] * COUNT + [0] * COUNT
EXPECTED = {  # values, and how far they may be off
    "bore": ([1] * COUNT + [0] * COUNT, 1e-6),
    "as data": ([1, 0], 1e-4),
    "balls": ([1, 0], 1e-6),
    "layer": ([0.5] * 2, 1e-5),
    "periodic": ([1, 1, 0], 2e-4),
    "regridded": (COOLED, 1e-3),
    "resumed": (COOLED, 1e-3),
    "moving": ([1, 0], 1e-4),
}


def solver(problem, h=0.1, **settings):
    return Solver(problem, h=h, engine="dune", **settings)


def heated(warm, cold, **settings):
    baths = {warm: BndFlux_v(lambda U: 1 - U[0]), cold: BndFlux_v(lambda U: -U[0])}
    return solver(Poisson(domain=warm | cold, boundary=baths), **settings).solve()


def through_layer(place):
    wall = Box((0, 0), (1, 1))
    ends = {wall.face((0, 0.5)): 1.0, (cold := wall.face((1, 0.5))): 0.0}
    k = Piecewise({Box((place, 0), (place + GAP, 1)): GAP}, default=1.0)
    return solver(Poisson(domain=wall, diffusivity=k, boundary=ends)).solve().flux(cold)


def main(folder):
    around = np.column_stack([np.cos(np.arange(COUNT)), np.sin(np.arange(COUNT))])
    bore = heated(Ball(0.5, (0, 0)), Ball(0.9, (0, 0)) - Ball(0.5 + GAP, (0, 0)), order=3)
    balls = heated(Ball(0.6, (-0.6, 0, 0)), Ball(0.4, (0.4 + GAP, 0, 0)), h=0.25)
    again = Poisson(domain=bore.problem.domain, source=bore, reaction=lambda U: -U)
    found = {
        "bore": bore(np.vstack([0.5 * around, (0.5 + GAP) * around])),
        "as data": solver(again, order=3).solve()([(0, 0), (0.7, 0)]),
        "balls": balls([(0, 0, 0), (GAP, 0, 0)]),
        "layer": [through_layer(place) for place in (0.5, 0.53)],
    }
    blocks = Box((0, 0), (1, 0.53)) | Box((0, 0.53 + GAP), (1, 1))
    below = lambda x, value: ufl.conditional(x[1] < 0.53 + GAP / 2, value, 0.0)
    source = lambda x: below(x, 1 + ufl.sin(2 * np.pi * x[0]))
    strips = Poisson(domain=blocks, periodic=(0,), source=source, reaction=lambda U: -U)
    found["periodic"] = solver(strips).solve()([(0, 0.53), (1, 0.53), (0.25, 0.53 + GAP)])

    start = lambda x: below(x, 2 + ufl.cos(np.pi * x[1] / 0.53))
    cooling = Poisson(domain=blocks, initial=start, diffusivity=0.53**2 / np.pi**2)
    edges = [(x, y) for y in (0.53, 0.53 + GAP) for x in np.linspace(0, 1, COUNT)]
    regrid = Regrid(1, 2, lambda t, x: abs(x[0] - 0.3 - t) < 0.1)
    found["regridded"] = TimeStepper(solver(cooling), 0.05, regrid=regrid).run(0.3)(edges)
    TimeStepper(solver(cooling), 0.05).run(0.1, [Checkpoints(folder)])
    resumed = TimeStepper(solver(cooling), 0.05).run(0.3, [Checkpoints(folder, resume=True)])
    found["resumed"] = resumed(edges)

    travelling = lambda t: blocks.translate((t / 3, t))
    moving = Poisson(domain=travelling, initial=lambda x: below(x, 1.0), diffusivity=1e4)
    found["moving"] = TimeStepper(solver(moving), 0.03).run(0.09)([(0.5, 0.61), (0.5, 0.63)])
    print(json.dumps({name: np.ravel(values).tolist() for name, values in found.items()}))


if __name__ == "__main__":
    main(sys.argv[1])
