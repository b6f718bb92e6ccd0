"""A pollutant enters a channel, passes a pier and decays. The run ends at the steady state.

With plug flow the concentration would be exp(−decay · x / speed): 0.368 at the outlet.
"""

from ddfem_app import BndValue, Outflow, Solver, TimeStepper
from ddfem_app.geometry import Ball, Box
from ddfem_app.problems import Poisson, ReactionAdvection
from ddfem_app.timesteppers import Animation, Progress, SteadyState

CHANNEL = Box((-1, -0.25), (3, 0.25)) - Ball(0.05, (0.5, 0))
BOX = ((0, -1), (2, 1))  # its walls 1 and 2 cut the channel: the inlet and the outlet


class Pollutant(ReactionAdvection):
    domain, box = CHANNEL, BOX
    boundary = {1: BndValue(1.0), 2: Outflow}
    names = ["pollutant"]
    diffusivity = 1e-3
    decay = 0.5
    implicit_advection = True

    def prepare(self, solve):
        self.potential = solve(Poisson(domain=CHANNEL, box=BOX, boundary={1: 0.0, 2: 2.0}))

    def velocity(self, x):
        return self.potential.gradient(x)[0, :]

    def reaction(self, U):
        return -self.decay * U


if __name__ == "__main__":
    stepper = TimeStepper(Solver(Pollutant(), h=0.02), dt=0.05, scheme="ars222")
    film = Animation("out/pollutant.gif", interval=0.5, limits=[(0, 1)])
    end = stepper.run(20, [Progress(), film, SteadyState(1e-2)])
    print(f"steady at t = {end.time:g}, where the outlet has {end((2, 0.15))[0]:.3f}")
