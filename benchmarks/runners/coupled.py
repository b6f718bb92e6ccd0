"""What a surface field adds to a solve, and a free boundary to a step. Prints JSON."""

import json
import time

import numpy as np
import ufl

from ddfem_app import BndFlux_v, Solver, TimeStepper
from ddfem_app.geometry import Ball
from ddfem_app.problems import Poisson


def seconds(work):
    def once():
        started = time.perf_counter()
        work()
        return time.perf_counter() - started

    return min(once() for _ in range(3))


def surface(dim, h):
    ball, feeding = Ball(1, (0,) * dim), {"source": lambda x: x[0], "reaction": lambda U: -U}
    plain = Poisson(domain=ball, boundary={ball: BndFlux_v(lambda U: -U)}, **feeding)
    exchange = BndFlux_v(lambda U: [U[1] - U[0], U[0] - U[1]])
    both = Poisson(
        domain=ball, boundary={ball: exchange}, components=2, surfaces={"u1": ball}, **feeding
    )
    times = [
        seconds(lambda problem=problem: Solver(problem, h=h).solve()) for problem in (plain, both)
    ]
    return times[1] / times[0]


def free(dim, h, steps):
    """A ball grows as exp(t) by its own pressure, or is told to. Both take the same steps."""
    ball = lambda t: Ball(np.exp(t), (0,) * dim, name="rim")
    common = {"boundary": {"rim": 0.0}, "source": dim, "initial": lambda x: (1 - ufl.dot(x, x)) / 2}
    following = Poisson(domain=ball(0), speed=lambda DU, n: -ufl.dot(DU[0, :], n), **common)
    times = []
    for problem in (Poisson(domain=ball, **common), following):
        (stepper := TimeStepper(Solver(problem, h=h), h / 4)).run(h / 2)
        before, started = stepper.steps, time.perf_counter()
        stepper.run(h / 2 + steps * h / 4)
        times.append((time.perf_counter() - started) / (stepper.steps - before))
    return times[1] / times[0]


if __name__ == "__main__":
    ratios = {"surface in 2D": surface(2, 0.01), "surface in 3D": surface(3, 0.1)}
    print(json.dumps(ratios | {"free in 2D": free(2, 0.04, 10), "free in 3D": free(3, 0.2, 2)}))
