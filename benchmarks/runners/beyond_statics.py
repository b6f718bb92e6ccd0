"""Buckling, frequencies, contact and yield of `lbracket.step` in CORPUS, over a static solve."""

import json
import os
import timeit
from pathlib import Path

import numpy as np

from ddfem_app import Solver
from ddfem_app.geometry import load
from ddfem_app.problems import Clamp, Contact, Elasticity, Force, Plasticity, Spring


def solver(job="clamped", kind=Elasticity, **more):
    part = load(Path(os.environ["CORPUS"], "lbracket.step"))
    holes, foot = (
        tuple(part.face(p) for p in two)
        for two in [[(2, 10, 48.3), (2, 30, 48.3)], [(48.3, 10, 2), (48.3, 30, 2)]]
    )
    wall, pull = part.face((0, 20, 30)), {foot: Force((0, 0, -500))}
    boundary = {
        "clamped": {holes: Clamp} | pull,
        "bolted": {holes: Spring(4e5), wall: Contact} | pull,
        "pushed": {wall: Clamp, part.face((60, 20, 2.5)): Force((-500, 0, 0))},
    }[job]
    return Solver(kind(domain=part, material="steel", boundary=boundary, **more))


def buckled():
    assert len(solver("pushed").buckling(3)) == 3


seconds = lambda work, repeats=2: min(timeit.repeat(work, number=1, repeat=repeats))
static = seconds(lambda: solver().solve(), 3)
result = {
    "buckling": seconds(buckled),
    "harmonic": seconds(
        lambda: solver(damping=(100, 1e-6)).harmonic(np.linspace(10, 5000, 200)).amplitudes()
    ),
    "contact": seconds(lambda: solver("bolted").solve(), 1),
    "plastic": seconds(
        lambda: solver(kind=Plasticity, yield_stress=150.0, hardening=2e3).solve(), 1
    ),
}
print(json.dumps({"seconds": static} | {name: own / static for name, own in result.items()}))
