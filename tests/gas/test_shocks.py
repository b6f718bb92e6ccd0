"""Shock capturing for a user's own F_c, and for a gas in drawn combinations."""

import os
import random

import numpy as np
import pytest
import ufl
from gases import LINE, step

from ddfem_app import BndValue, Outflow, Problem, Regrid, Solver, TimeStepper
from ddfem_app.geometry import Ball, Box, Ellipse
from ddfem_app.problems import CompressibleFlow, FarField, GasState
from ddfem_app.solvers.results.solution import solution_of

X = np.linspace(0, 1, 1001)


class Burgers(Problem):
    domain = LINE

    def F_c(self, U):
        return [[U[0] ** 2 / 2]]


@pytest.mark.parametrize(("scheme", "order"), [("sdirk2", 2), ("ars222", 2), ("sdirk2", 1)])
def test_a_shock_of_burgers_has_its_speed_and_no_overshoot(engine, scheme, order):
    problem = Burgers(initial=step(1.0, 0.0), boundary={LINE: BndValue(step(1.0, 0.0))})
    solver = Solver(problem, h=0.01 * order, order=order, engine=engine)
    u = TimeStepper(solver, 0.1, scheme).run(0.5)(X[:, None])[:, 0]
    assert X[u > 0.5][-1] == pytest.approx(0.75, abs=0.004)
    assert u.min() > -0.02 and u.max() < 1.02


def test_a_shock_that_forms_within_a_long_step():
    problem = Burgers(initial=lambda x: ufl.sin(2 * np.pi * x[0]), periodic=(0,))
    u = TimeStepper(Solver(problem, h=0.02), 0.4).run(0.4)(X[:, None])[:, 0]
    feet = np.linspace(0, 0.3, 3000)
    exact = np.interp(0.4, feet + 0.4 * np.sin(2 * np.pi * feet), np.sin(2 * np.pi * feet))
    assert u[400] == pytest.approx(exact, rel=0.01) and u.max() < 0.87


def test_an_expansion_opens_into_a_fan():
    problem = Burgers(initial=step(-1.0, 1.0), boundary={LINE: Outflow})
    u = TimeStepper(Solver(problem, h=0.01), 0.05).run(0.3)(X[:, None])[:, 0]
    assert np.abs(u - ((X - 0.5) / 0.3).clip(-1, 1)).mean() < 0.02


def test_a_steady_shock_in_the_plane_to_a_tolerance():
    """With y as the time, a shock runs from (0.3, 0) at the speed 1/2."""
    square, start = Box((0, 0), (1, 1)), lambda x: ufl.conditional(x[0] < 0.3 + x[1] / 2, 1.0, 0.0)

    class Plane(Problem):
        domain, boundary = square, {square: BndValue(start)}
        F_c = lambda U: [[U[0] ** 2 / 2, U[0]]]

    solution = Solver(Plane(), h=0.05).solve(0.03)
    error = solution.integrate(lambda x, U, DU: abs(U[0] - start(x))) / 0.55
    assert error < solution.estimates["U in L1"].error < 0.03
    assert solution.peak("u").value < 1.1


def test_a_dam_breaks_as_stoker_says():
    class ShallowWater(Problem):
        domain, components = LINE, 2
        initial = lambda x: [step(2.0, 1.0)(x), 0.0]
        boundary = {LINE: Outflow}

        def F_c(self, U):
            return [[U[1]], [U[1] ** 2 / U[0] + U[0] ** 2 / 2]]

    depth = TimeStepper(Solver(ShallowWater(), h=0.02), 0.05).run(0.25)(X[:, None])[:, 0]
    assert depth[550] == pytest.approx(1.45384, rel=3e-3)
    assert depth.min() > 0.99 and depth[450:].max() < 1.47


def test_a_linear_flux_is_captured_only_on_request():
    class Carried(Problem):
        domain, initial, boundary = LINE, step(1.0, 0.0), {LINE: BndValue(step(1.0, 0.0))}
        F_c = lambda U: [[U[0]]]

    def largest_undershoot(**own):
        lows = []
        TimeStepper(Solver(Carried(**own), h=0.02), 0.002).run(
            0.1, lambda s: lows.append(s(X[:, None]).min())
        )
        return -min(lows)

    assert largest_undershoot(shock_capturing=True) < largest_undershoot() / 2


@pytest.mark.long
@pytest.mark.parametrize("seed", range(int(os.environ.get("DRAWS", "10"))))
def test_a_drawn_gas_carries_a_wave_of_density(seed):
    """At one velocity and one pressure, any density moves with the gas."""
    pick, dim = random.Random(seed).choice, 3 if seed % 5 == 4 else 2
    method, order = ("NSDDM", 1) if seed % 5 == 3 else ("SharpDDM", pick([1, 2, 2, 3][: 6 - dim]))
    is_steady, axisymmetric = pick([False, True]), dim == 2 and pick([False, False, True])
    velocity = [0.0 if axisymmetric else 0.3, pick([0.5, 1.6]), 0.2][:dim]
    shape = pick([Ball(1, (0,) * dim), Box((-1,) * dim, (0.9,) * dim)])
    shape = (
        pick([shape, Ellipse((1.1, 0.8)).rotate(0.4)]) if dim == 2 and not axisymmetric else shape
    )

    def density(t, x):
        across = velocity[1] * x[0] - velocity[0] * x[1]
        return 1 + 0.2 * ufl.cos(across if is_steady else 1.5 * (x[1] - velocity[1] * t))

    state = GasState(density, velocity, 1.0)
    problem = CompressibleFlow(
        domain=shape, boundary={shape: FarField(state)}, axisymmetric=axisymmetric
    )
    problem.gamma = gamma = pick([1.4, 5 / 3])
    solver = Solver(problem, method, h=(0.08 if dim == 2 else 0.25) * order**0.8, order=order)
    if is_steady:
        last = solver.solve()
    else:
        regrid = pick([None, Regrid(1)]) if dim == 2 else None
        last = TimeStepper(solver, 0.05, pick([None, "sdirk2"]), regrid).run(0.2)
    exact = lambda t: lambda x: state.conserved(gamma, x, t=t)
    interpolated = solution_of(solver._setup, solver._setup.initial_values()).error(exact(0.0))
    bound = (3 if dim == 2 else 10) * interpolated + 1e-4 * (not is_steady)
    bound = solver.h / 20 if method == "NSDDM" else bound  # it is of first order
    assert last.error(exact(last.time or 0.0)) < bound
