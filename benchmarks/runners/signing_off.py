"""A job's plain solve, its hot spots and five load cases: `signing_off.py '[WARM_UP, JOB]'`."""

import json
import sys
import time

import numpy as np
from job import key

from ddfem_app import Solver
from ddfem_app.geometry import load
from ddfem_app.problems import Clamp, Elasticity, Force
from ddfem_app.solvers.adaptivity.loop import OutOfMemory


def timed(function):
    started = time.perf_counter()
    return function(), time.perf_counter() - started


def run(job):
    part, tolerance = load(job["file"]), job.get("tolerance")
    held, loaded = {key(part, job["clamp"]): Clamp}, key(part, job["load"])
    solver = lambda boundary: Solver(Elasticity(domain=part, material="steel", boundary=boundary))
    a, b, c = (np.roll(job["force"], k) for k in range(3))
    forces = a, b, c, a - b, a + c
    cases = {f"case {k}": {loaded: Force(force.tolist())} for k, force in enumerate(forces)}
    solution, plain = timed(lambda: solver(held | cases["case 0"]).solve(tolerance))
    (spot, *_), spots = timed(solution.hot_spots)
    result = {"seconds": plain, "dofs": solution.dofs, "spots": 1 + spots / plain}
    result |= {"value": spot.value, "bar": spot.error}
    try:
        solutions, five = timed(lambda: solver(held).solve_cases(cases, tolerance))
    except OutOfMemory:
        return result | {"five": np.nan, "shared": 0}
    alone = [timed(lambda c=c: solver(held | c).solve(tolerance))[1] for c in cases.values()]
    return result | {"five": five / np.mean(alone), "shared": solutions["case 0"].dofs}


if __name__ == "__main__":
    warm_up, job = json.loads(sys.argv[1])
    run(warm_up)
    print(json.dumps(run(job)))
