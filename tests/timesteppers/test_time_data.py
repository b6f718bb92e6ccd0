"""Data that depends on time, however it is written, and what a run concludes from its course."""

import math

import numpy as np
import pytest
import ufl
from pytest import approx
from scipy.interpolate import CubicSpline, interp1d

from ddfem_app import Adaptive, BndFlux_v, BndValue, SolveError, Solver, TimeStepper
from ddfem_app.geometry import Ball, Box
from ddfem_app.problems import Displacement, Hyperelasticity, Poisson, ReactionAdvection, Roller
from ddfem_app.timesteppers import SteadyState

DISC = Ball(1, (0, 0))
SCHEMES = ["imex-euler", "ars222", "backward-euler", "crank-nicolson"]


def heated(source, until=1, dt=0.01, scheme="ars222", observers=(), **settings):
    """An insulated body rises by its source's integral in time."""
    solver = Solver(Poisson(domain=DISC, source=source), h=0.25, **settings)
    return TimeStepper(solver, dt, scheme).run(until, observers)((0, 0))[0]


def stepped(t):
    if t < 0.25:
        return 2.0
    if t < 0.75:
        return t
    return 0


@pytest.mark.parametrize(
    ("source", "integral"),
    [
        (lambda t: ufl.conditional(t < 0.5, 1.0, 0.0), 0.5),
        (lambda t: ufl.conditional(ufl.And(t > 0.2, t <= 0.5), 1.0, 0.0), 0.3),
        (lambda t: 1.0 if 0.2 < t < 0.5 else 0.0, 0.3),
        (lambda t: 3 * (t >= 0.5), 1.5),
        (lambda t: t < 0.3, 0.3),
        (lambda t, x: (t < 0.3) * (x[0] < 5) + 1, 1.3),
        (lambda t: 5.0 if t == 0 else 1.0, 1.0),
        (lambda t: 1.0 if t else 0.0, 1.0),
        (stepped, 0.75),
        (lambda t: math.cos(t), math.sin(1)),
        (lambda t: np.exp(-t), 1 - 1 / math.e),
        (lambda t: min(2 * t, 1), 0.75),
        (lambda t: t % 0.5, 0.25),
        (lambda t: [1, 2, 3, 4, 4][int(4 * t)], 2.5),
        (lambda t: np.where(t < 0.5, 1.0, 0.0), 0.5),
        (lambda t: np.heaviside(t - 0.5, 1), 0.5),
        (lambda t: np.interp(t, [0, 0.5, 1], [0, 2, 0]), 1.0),
        (lambda t: interp1d([0, 1], [1, 3])(t), 2.0),
        (lambda t: CubicSpline([0, 0.3, 0.6, 1], [0, 0.09, 0.36, 1])(t), 1 / 3),
        (lambda t, x: math.cos(t) * (1 + x[0]), math.sin(1)),
        (lambda t, x: ufl.sin(x[0]) + 1 if t < 0.5 else x[1], 0.5),
    ],
)
def test_functions_of_time(source, integral):
    assert heated(source) == approx(integral, abs=0.02)
    assert heated(source, dt=Adaptive(1e-4, atol=1e-4)) == approx(integral, abs=2e-3)


def test_plain_python_gives_what_ufl_gives(engine):
    def run(sin, ramp):
        body = ReactionAdvection(
            domain=Box((0, 0), (1, 0.5), name="skin"),
            boundary={
                "skin": [
                    BndValue(lambda t: sin(3 * t), where=lambda x: x[0] <= 0),
                    BndFlux_v(lambda t, U: -ramp(t) * U, where=lambda x: x[0] >= 1),
                ]
            },
            diffusivity=lambda t: 1 + sin(t),
            velocity=lambda t: (sin(t), 0),
            reaction=lambda t, U: -sin(t) * U[0] ** 2,
        )
        return TimeStepper(Solver(body, h=0.1, engine=engine), 0.05, "ars222").run(0.5).values

    plain = run(math.sin, lambda t: min(t, 0.3))
    assert plain == approx(run(ufl.sin, lambda t: ufl.min_value(t, 0.3)), abs=1e-8)


def test_a_load_in_plain_python():
    """With λ = 0 and μ = 1, a stretch of 2 takes the force 2 − 1/2."""
    pull = Displacement(lambda t: math.sin(math.pi / 2 * t), components=[0])
    rubber = Hyperelasticity(
        domain=Box((-1, -1), (2, 1)),
        box=((0, 0), (1, 2)),
        boundary={(1, 3): Roller, 2: pull},
        lame=(0.0, 1.0),
    )
    assert Solver(rubber, h=0.1).solve().reaction(2)[0] == approx(1.5, rel=2e-3)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("root", [ufl.sqrt, math.sqrt, lambda t: t**0.5])
def test_data_that_is_infinite_at_the_start(scheme, root):
    errors = [abs(heated(lambda t: 1 / root(t), 1, dt, scheme) - 2) for dt in (0.04, 0.01)]
    assert errors[1] < min(0.6 * errors[0], 0.16)


def test_a_table_that_ends_too_soon_is_named():
    with pytest.raises(SolveError, match=r"fails at t = 0\.5.*all times of the run"):
        heated(lambda t: interp1d([0, 0.5], [1, 3])(t))


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    ("pulse", "integral"),
    [
        (lambda t: ufl.conditional(ufl.And(t > 3, t < 4), 1.0, 0.0), 1),
        (lambda t: ufl.conditional(abs(t - 7.3) < 1e-4, 5e3, 0.0), 1),
        (lambda t: 1e3 if 6.123 < t < 6.124 else 0, 1),
        (lambda t: 1.0 if t % 2 < 0.2 else 0.0, 1),
        (lambda t: ufl.exp(-(((t - 6.1) / 0.05) ** 2)), 0.05 * math.sqrt(math.pi)),
        (lambda t: np.interp(t, [5, 5.1, 5.2], [0, 10, 0]), 1),
    ],
)
def test_adaptive_steps_find_every_pulse(scheme, pulse, integral):
    steps = Adaptive(1e-3, atol=1e-4 * integral)
    assert heated(pulse, 10, steps, scheme) == approx(integral, rel=0.02)


def test_adaptive_steps_land_on_a_switch_in_a_condition():
    inflow = BndFlux_v(lambda t: 0.5 if t < 0.37 else 0.0)
    stepper = TimeStepper(
        Solver(Poisson(domain=DISC, boundary={DISC: inflow}), h=0.1), Adaptive(1e-2)
    )
    stepper.run(1)
    assert 0.37 in stepper.history["t"]
    assert stepper.history["integral"][-1, 0] == approx(0.37 * math.pi, rel=5e-3)


def test_steady_state_has_no_unit_of_time():
    found = []
    for unit in (1e-9, 1.0, 1e9):
        body = Poisson(domain=DISC, boundary={DISC: 0.0}, diffusivity=1 / unit, source=4 / unit)
        stepper = TimeStepper(Solver(body, h=0.1), 0.05 * unit)
        assert stepper.run(100 * unit, [SteadyState()])((0, 0))[0] == approx(1, abs=0.01)
        found.append(stepper.steps)
    assert len(set(found)) == 1 and found[0] < 200


def test_steady_state_waits_for_a_switch():
    late = Poisson(domain=DISC, boundary={DISC: 0.0}, source=lambda t: 4.0 if t < 10 else 8.0)
    last = TimeStepper(Solver(late, h=0.1), 0.1).run(100, [SteadyState()])
    assert last((0, 0))[0] == approx(2, abs=0.02) and last.time < 30


def test_a_steady_rise_is_no_steady_state():
    assert heated(1e-9, until=50, dt=1, observers=[SteadyState()]) == approx(5e-8)


@pytest.mark.parametrize(("scheme", "factor"), [("crank-nicolson", 5 / 3), ("backward-euler", 2)])
def test_growth_is_no_blow_up(scheme, factor):
    culture = Poisson(domain=DISC, reaction=lambda U: U, initial=1.0)
    grown = TimeStepper(Solver(culture, h=0.3), 0.5, scheme).run(20)
    assert grown((0, 0))[0] == approx(factor**40, rel=1e-6)
