"""The cost of a step of `chemistry`, and of a Newton step of `cahn-hilliard`. Prints JSON."""

import json
import time

import numpy as np

from ddfem_app import Solver, TimeStepper
from ddfem_app.problems.cases import Chemistry, Spinodal
from ddfem_app.solvers.algebra import inverse, system
from ddfem_app.solvers.engines.embedded import assembly


def clocked(owner, name, log):
    """Note the seconds of each call."""
    usual = getattr(owner, name)

    def timed(*arguments, **options):
        started = time.perf_counter()
        result = usual(*arguments, **options)
        log.append(time.perf_counter() - started)
        return result

    setattr(owner, name, timed)


def chemistry():
    ways, usual = [], assembly.solvers
    assembly.solvers = lambda *given: (ways.append(way) or way for way in usual(*given))
    stepper = TimeStepper(Solver(Chemistry(), "CompactDDM", h=0.01, refine=1), 0.05, "imex-euler")
    stepper.run(1)
    b, steps, solves = np.ones(stepper.values.size), [], []
    for end in range(2, 7):
        started = time.perf_counter()
        stepper.run(end)
        steps.append((time.perf_counter() - started) / 20)
        started = time.perf_counter()
        for _ in range(20):
            ways[-1](b)
        solves.append((time.perf_counter() - started) / 20)
    return {"step": min(steps), "bare solve": min(solves)}


def cahn_hilliard():
    stepper = TimeStepper(Solver(Spinodal(), "CompactDDM", h=0.0125), 5e-6, "crank-nicolson")
    stepper.run(1e-5)
    assemblies, iterations = [], []
    clocked(system.System, "_assemble", assemblies)
    clocked(inverse.Inverse, "__call__", iterations)
    started = time.perf_counter()
    stepper.run(1e-4)
    each = lambda seconds: seconds / len(iterations)
    return {"Newton step": each(time.perf_counter() - started), "assembly": each(sum(assemblies))}


if __name__ == "__main__":
    print(json.dumps(chemistry() | cahn_hilliard()))
