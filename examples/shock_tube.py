"""Sod's shock tube: a membrane bursts between two gases at rest."""

import ufl

from ddfem_app import Solver, TimeStepper
from ddfem_app.geometry import Box
from ddfem_app.problems import CompressibleFlow, GasState


def either(left, right):
    return lambda x: ufl.conditional(x[0] < 0.5, left, right)


start = GasState(density=either(1, 0.125), velocity=0, pressure=either(1, 0.1))
tube = CompressibleFlow(domain=Box((0,), (1,)), initial=start)

if __name__ == "__main__":
    last = TimeStepper(Solver(tube, h=0.005), dt=0.05).run(0.2)
    print(f"pressure behind the shock: {last.pressure(0.75):.5f}")
    last.plot("out/shock_tube.png")
