"""Coupled problems in combination: each seeded draw is held to a manufactured solution."""

import os
import random

import numpy as np
import pytest
import ufl

from ddfem_app import (
    BndFlux_v,
    BndValue,
    InterfaceFlux,
    Partition,
    Piecewise,
    Problem,
    Resistance,
    Solver,
    TimeStepper,
)
from ddfem_app.geometry import Ball, Box

FEATURES = "interface", "region", "surface", "scalar", "mass", "complex"
R = 0.3


def draw(seed):
    pick = random.Random(4000 + seed).choice
    dim, is_free = (2, 2, 1, 2, 3, 2)[seed % 6], seed % 4 == 3
    features = {FEATURES[seed % 6 - seed // 6 % 6], pick(FEATURES), pick(FEATURES)}
    features -= (
        {"interface", "region", "surface"} if is_free else {"surface"} if dim == 1 else set()
    )
    runs = (
        ["steps"]
        + ["tolerance"] * (dim < 3 and not is_free)
        + ["steady", "default"] * (not is_free)
    )
    law = pick(["resistance", "partition", "law"])
    return dim, pick(runs), law, *sorted(features), *["free"] * is_free


def manufactured(dim, law, features, is_steady):
    """U = (u, w in the core, v on the rim, a number s). Components without a feature are plain."""
    has = features.__contains__
    ball = lambda r: Ball(r, (0,) * dim) if dim > 1 else Box((-r,), (r,))
    shape, core = ball(1.0), ball(0.53)
    shell, phase = shape - core, 1 + 0.5j * has("complex")
    outward = lambda x: x / ufl.sqrt(ufl.dot(x, x))
    growth = lambda t: 1.0 if is_steady else 1 + t + t * t
    rate = lambda t: 0.0 if is_steady else 1 + 2 * t
    wave = lambda x: 2 + ufl.sin(x[0] + 0.5 * x[dim - 1])
    slope = lambda x: (
        ufl.cos(x[0] + 0.5 * x[dim - 1])
        * ufl.as_vector((np.eye(dim)[0] + 0.5 * np.eye(dim)[-1]).tolist())
    )
    bend = lambda x: -(2.25 if dim == 1 else 1.25) * (wave(x) - 2)
    # In the core, u gains a paraboloid that has no slope at the joint and gives the jump there.
    inner = lambda x: 0.4 + (ufl.dot(x, x) - 0.53**2) ** 2
    inner_bend = lambda x: 8 * ufl.dot(x, x) + 4 * dim * (ufl.dot(x, x) - 0.53**2)
    within = (lambda x: Piecewise({core: 1.0}, 0.0)(x)) if has("interface") else lambda x: 0.0
    shapes = lambda x: ufl.as_vector([wave(x) + within(x) * inner(x), 1 + x[0] ** 2, 2 + x[0], 1.5])
    exact = lambda t, x: phase * growth(t) * shapes(x)
    mass = lambda x: 1 + x[0] ** 2 * has("mass")

    def S_i(t, x, U):
        on_rim = -(dim - 1) * x[0] if has("surface") else 0.0
        bends = ufl.as_vector([bend(x) + within(x) * inner_bend(x), 2.0, on_rim, 0.0])
        miss = U - exact(t, x)
        ties = ufl.as_vector([miss[3], miss[0], miss[0], miss[0]]) / 3
        return phase * (mass(x) * rate(t) * shapes(x) - growth(t) * bends) - miss + ties

    def entering(t, x, U, n):
        slopes = [ufl.dot(slope(x), n), 2 * x[0] * n[0], 0.0 if has("surface") else n[0], 0.0]
        return (
            phase * growth(t) * ufl.as_vector(slopes)
            + ufl.as_vector([U[2] - exact(t, x)[2], 0, 0, 0]) / 4
        )

    problem = Problem(domain=shape, components=4, names=("u", "w", "v", "s"))
    problem.F_v, problem.S_i, problem.boundary = lambda DU: DU, S_i, {shape: BndFlux_v(entering)}
    problem.initial = None if is_steady else lambda x: exact(0, x)
    problem.mass, problem.interfaces = mass if has("mass") else None, {}
    problem.surfaces, problem.scalars = (
        {"v": shape} if has("surface") else {},
        ["s"] * has("scalar"),
    )
    conditions = []
    if has("region"):
        problem.regions = {"w": core}
        conditions.append(BndValue(lambda t, x: exact(t, x)[1], components=1))
    if has("interface"):
        leaving = lambda x: -ufl.dot(slope(x), outward(x))
        jumps = lambda t, Ua, Ub: Ua[0] - Ub[0] - 0.4 * phase * growth(t)
        conditions.append(
            {
                "law": InterfaceFlux(
                    lambda t, x, Ua, Ub: phase * growth(t) * leaving(x) + jumps(t, Ua, Ub), 0
                ),
                "partition": Partition(lambda x: wave(x) / (wave(x) + 0.4), 0),
                "resistance": [
                    Partition(lambda x: wave(x) / (wave(x) + 0.4 - R * leaving(x)), 0),
                    Resistance(R, 0),
                ],
            }[law]
        )
    if conditions:
        problem.interfaces = {
            (core, shell): [
                c for own in conditions for c in (own if isinstance(own, list) else [own])
            ]
        }
    if has("free"):
        problem.speed = lambda t, x, U, n: abs(U[0] / exact(t, x)[0])
        problem.boundary = {shape: BndValue(lambda t, x: exact(t, x))}
    return problem, exact


def cases():
    for seed in range(int(os.environ.get("DRAWS", 60)) * 2 // 5):
        case = draw(seed)
        marks = [pytest.mark.long] * (case[0] == 3 or seed > 8)
        yield pytest.param(case, "embedded", id="-".join(map(str, case)), marks=marks)
        if seed % 5 == 1:
            yield pytest.param(
                case, "dune", id=f"{seed}-dune", marks=[pytest.mark.long, pytest.mark.dune]
            )


@pytest.mark.engines_differ
@pytest.mark.parametrize(("case", "engine"), list(cases()))
def test_a_coupled_draw_is_near_its_exact_solution(case, engine):
    dim, run, law, *features = case
    problem, exact = manufactured(dim, law, features, run in ("steady", "default"))
    solver = Solver(
        problem, h=None if run == "default" else {1: 0.1, 2: 0.15, 3: 0.3}[dim], engine=engine
    )
    if run in ("steady", "default"):
        solution = solver.solve()
    else:
        solution = TimeStepper(solver, 0.04).run(
            0.08, tolerance=0.003 if run == "tolerance" else None
        )
    error = solution.error(lambda x: exact(solution.time or 0.0, x))
    assert error < (solution.error_estimate or (3e-3 if dim == 3 else 3e-4))
    if "free" in features:
        assert solution.measure == pytest.approx(
            [2, np.pi, 4 / 3 * np.pi][dim - 1] * 1.08**dim, rel=1e-3
        )
