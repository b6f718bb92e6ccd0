"""How warm a quenched bar still is, with an error bar in space and in time."""

from ddfem_app import Solver, TimeStepper
from ddfem_app.geometry import Box
from ddfem_app.problems import Poisson

bar = Box((-1, -1), (1, 1))
problem = Poisson(domain=bar, boundary={bar: 0.0}, initial=1.0)
stepper = TimeStepper(Solver(problem), dt=0.1)
last = stepper.run(0.4, tolerance=0.003, probes=[(0, 0)])

estimate = last.estimates["u at (0, 0)"]
print("temperature in the middle:", estimate.value)
print("relative error in space:", estimate.in_space)
print("relative error in time:", estimate.in_time)
print("the step that it took:", stepper.dt)
