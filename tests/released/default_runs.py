"""Runs that name no method, order or scheme, so that they take the defaults of their release.

`PYTHONPATH=<its checkout> python default_runs.py <folder>` writes a checkpoint of each.
"""

import contextlib
import sys
import tempfile
from pathlib import Path

import numpy as np
import ufl

from ddfem_app import Adaptive, BndFlux_v, Piecewise, Solver, TimeStepper
from ddfem_app.geometry import Ball, Box
from ddfem_app.problems import (
    Clamp,
    Displacement,
    Elasticity,
    Hyperelasticity,
    NavierStokes,
    Outflow,
    Poisson,
    Pressure,
    ReactionAdvection,
    Stokes,
    Traction,
    Velocity,
)
from ddfem_app.run import main
from ddfem_app.timesteppers import Checkpoints, LoadStepper, Regrid

DISC, BAR = Ball(1, (0, 0), name="rim"), Box((0, 0), (2, 1))
LEFT, RIGHT = BAR.face((0, 0.5)), BAR.face((2, 0.5))
UNTIL = 0.2


def stepper(problem, h=0.25, dt=0.1, regrid=None):
    return TimeStepper(Solver(problem, h=h), dt, regrid=regrid)


def cooled(**given):
    return Poisson(
        **{"domain": DISC, "boundary": {"rim": BndFlux_v(lambda U: -U)}, "source": 1.0} | given
    )


def stirred():
    velocity, reaction = lambda x: [-x[1] / 4, x[0] / 4], lambda U: U[0] * (1 - U[0])
    initial = lambda x: ufl.exp(-20 * ((x[0] - 0.3) ** 2 + x[1] ** 2))
    given = {"velocity": velocity, "reaction": reaction, "initial": initial}
    return ReactionAdvection(domain=DISC, diffusivity=0.02, **given)


def wall(diffusivity):
    return Poisson(domain=BAR, diffusivity=diffusivity, boundary={LEFT: 1.0, RIGHT: 0.0})


def apart():
    blocks = Box((0, 0), (1, 1)) | Box((1.05, 0), (2, 1))
    return Poisson(domain=blocks, initial=lambda x: x[1] + ufl.tanh(1e3 * (1.025 - x[0])))


def coated():
    coat = Ball(0.51, (0, 0)) - Ball(0.5, (0, 0))
    return cooled(diffusivity=Piecewise({coat: 0.01}, default=1.0))


def channel():
    inflow = Velocity(lambda x: [4 * x[1] * (1 - x[1]), 0])
    return NavierStokes(domain=BAR, viscosity=0.5, boundary={LEFT: inflow, RIGHT: Outflow})


def pipe():
    ends = {3: Pressure(1.0), 4: Pressure(0.0)}
    return Stokes(
        domain=Box((-1, -1), (1, 3)), box=((0, 0), (2, 2)), axisymmetric=True, boundary=ends
    )


def solid(kind=Elasticity, load=None, **given):
    ends = {LEFT: Clamp, RIGHT: load or Traction((0.1, 0))}
    return kind(domain=BAR, boundary=ends, young=10.0, poisson=0.0, **given)


RUNS = {
    "given-h": lambda: stepper(stirred()),
    "default-grid": lambda: stepper(
        cooled(domain=Ball(1, (0, 0), name="rim") - Ball(0.2, (0.3, 0))), None
    ),
    "adaptive": lambda: stepper(cooled(capacity=lambda U: 1 + U[0]), dt=Adaptive()),
    "regridded": lambda: stepper(stirred(), regrid=Regrid(1, 1)),
    "materials": lambda: stepper(wall(Piecewise({Ball(0.4, (1, 0.5)): 5.0}, default=1.0))),
    "conditional": lambda: stepper(wall(lambda x: ufl.conditional(x[0] < 0.9, 5.0, 1.0))),
    "layer": lambda: stepper(wall(Piecewise({Box((0.3, -1), (0.31, 2)): 0.01}, default=1.0))),
    "ring": lambda: stepper(coated(), 0.1),
    "gap": lambda: stepper(apart(), 0.1),
    "flow": lambda: stepper(channel(), 0.34),
    "pipe": lambda: stepper(pipe(), 0.34),
    "moving": lambda: stepper(cooled(domain=lambda t: Ball(1, (t / 2, 0), name="rim"))),
    "solid": lambda: stepper(solid()),
    "heavy-solid": lambda: stepper(solid(density=1.0)),
    "load": lambda: LoadStepper(Solver(solid(Hyperelasticity, Displacement((1.0, 0))), h=0.25)),
    "ball": lambda: stepper(cooled(domain=Ball(1, (0, 0, 0), name="rim")), 0.7),
}

COMMANDS = {
    "heat": "heat --geometry plate.csv --temperature 1=1 --h 0.25 --dt 0.1",
    "chemistry": "chemistry --h 0.04 --refine 0",
}


def command(name, until, *flags):
    """Run it in the present folder."""
    Path("plate.csv").write_text("x,y\n0,0\n2,0\n2,1\n0,1\n")
    return main([*COMMANDS[name].split(), "--until", str(until), "--out", name, *flags])


def _compressed(source, target):
    with np.load(source) as arrays:
        np.savez_compressed(target, **arrays)


if __name__ == "__main__":
    (folder := Path(sys.argv[1]).resolve()).mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for name, make in RUNS.items():
            make().run(UNTIL, [Checkpoints(name)])
            _compressed(f"{name}/checkpoint.npz", folder / f"{name}.npz")
        for name in COMMANDS:
            command(name, UNTIL, "--checkpoint-every", "9")
            _compressed(f"{name}/checkpoints/checkpoint.npz", folder / f"{name}.npz")
