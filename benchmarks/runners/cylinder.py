"""Schäfer and Turek's cylinder: `cylinder.py steady|unsteady JSON`, with Solver's settings.

The clock runs from the shape to the forces, with the libraries loaded, as for the peer.
"""

import json
import sys
import time

import basix  # noqa: F401
import numpy as np
import scipy.sparse.csgraph
import scipy.spatial  # noqa: F401

from ddfem_app import Solver, TimeStepper
from ddfem_app.problems.cases import Cylinder
from ddfem_app.solvers.engines.engine import load_engine
from ddfem_app.timesteppers import Forces


def steady(settings):
    flow = Solver(Cylinder(speed=0.3, initial=None), **settings).solve()
    drag, lift = 500 * flow.force("obstacle")
    drop = flow.pressure((0.15, 0.2)) - flow.pressure((0.25, 0.2))
    errors = np.abs([drag / 5.579535 - 1, lift / 0.0106189 - 1, drop / 0.117520 - 1])
    return {"dofs": flow.dofs} | dict(zip(("error", "lift", "drop"), errors, strict=True))


def peaks(t, values):
    """The times and the heights of a signal's peaks, by parabolas."""
    k = 1 + np.flatnonzero((values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:]))
    slope, bend = (values[k + 1] - values[k - 1]) / 2, values[k + 1] - 2 * values[k] + values[k - 1]
    return t[k] - slope / bend * (t[k] - t[k - 1]), values[k] - slope**2 / bend / 2


def unsteady(settings):
    stepper = TimeStepper(Solver(Cylinder(), **settings), [(4, 0.0125), (6, 0.005)], "sdirk2")
    flow = stepper.run(6.0, [Forces("obstacle")])
    late = stepper.history["t"] > 5.25
    t, (drag, lift) = stepper.history["t"][late], 20 * stepper.history["forces"][late, 0].T
    times, heights = peaks(t, lift)
    return {
        "dofs": flow.dofs,
        "strouhal": 0.1 / np.diff(times).mean(),
        "drag": peaks(t, drag)[1].max(),
        "lift": heights.max(),
        "steps": stepper.steps,
        "factorisations": stepper.factorisations,
    }


if __name__ == "__main__":
    load_engine("embedded")
    started = time.perf_counter()
    found = {"steady": steady, "unsteady": unsteady}[sys.argv[1]](json.loads(sys.argv[2]))
    print(json.dumps(found | {"seconds": time.perf_counter() - started}))
