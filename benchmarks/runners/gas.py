"""The time of an explicit stage of a gas, over that of one residual. Prints JSON."""

import json
import time
import timeit

import ufl

from ddfem_app import Solver, TimeStepper
from ddfem_app.geometry import Ball
from ddfem_app.problems import CompressibleFlow, GasState

burst = GasState(1.0, 0, lambda x: ufl.conditional(ufl.dot(x, x) < 0.1, 5.0, 1.0))
stepper = TimeStepper(Solver(CompressibleFlow(domain=Ball(1, (0, 0)), initial=burst), h=0.03), 2e-4)
stepper.run(1e-3)
started, steps = time.perf_counter(), 20
stepper.run(1e-3 + steps * stepper.dt)  # each is short enough to stay whole
stage = (time.perf_counter() - started) / steps / 2
system = stepper._stages._explicit.system
residual = min(timeit.repeat(lambda: system.residual(stepper.values), number=1, repeat=10))
print(json.dumps({"stage": stage / residual}))
