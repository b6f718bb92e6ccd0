"""With no scheme named, a run is of second order, keeps waves and heat, and does not drift."""

import math

import numpy as np
import pytest
import ufl
from manufactured import slope
from pytest import approx
from scipy.optimize import brentq
from scipy.special import erf, j1, jn_zeros

from ddfem_app import Adaptive, BndValue, Piecewise, Problem, Solver, Table, TimeStepper
from ddfem_app.geometry import Ball, Box
from ddfem_app.problems import Poisson, ReactionAdvection
from ddfem_app.timesteppers import Checkpoints, Regrid

STRIP, DISC = Box((0, 0), (2, 0.25)), Ball(1, (0, 0))


def uniform(dt, until, kind=Poisson, engine="embedded", **given):
    """An insulated body with a uniform state obeys an ordinary differential equation."""
    stepper = TimeStepper(Solver(kind(domain=DISC, **given), h=0.7, engine=engine), dt)
    return stepper.run(until)((0, 0))


class String(Problem):
    """u = sin(πx/2) cos(πt/2), which has the period 4. Its velocity is an explicit term."""

    domain, components = STRIP, 2
    boundary = {STRIP.face((x, 0.1)): BndValue(0.0, components=[0]) for x in (0, 2)}

    def F_v(self, t, x, U, DU):
        return [[0, 0], [DU[0, 0], DU[0, 1]]]

    def S_e(self, t, x, U, DU):
        return [U[1], 0]

    def initial(self, x):
        return [ufl.sin(np.pi / 2 * x[0]), 0]


def test_it_is_of_second_order():
    growth = {"reaction": lambda U: U[0] * (1 - U[0]), "initial": 0.2}
    ends = [uniform(dt, 2, ReactionAdvection, **growth)[0] for dt in (0.2, 0.1, 0.05)]
    assert slope(np.abs(np.array(ends) - 1 / (1 + 4 / math.e**2))) == approx(2, abs=0.1)


@pytest.mark.parametrize(("rate", "is_mild"), [(0.5, True), (1e3, False)])
def test_a_reaction_is_implicit_but_a_mild_one_is_not_factorised(rate, is_mild, engine):
    """u' = −rate (u³ − v³) + v' has the solution v = 1 + t."""
    reaction = lambda t, U: 1 - rate * (U[0] ** 3 - (1 + t) ** 3)
    problem = ReactionAdvection(domain=DISC, reaction=reaction, initial=1.0)
    stepper = TimeStepper(Solver(problem, h=0.7, engine=engine), 0.05)
    assert stepper.run(0.25)((0, 0))[0] == approx(1.25, rel=1e-8)
    assert (stepper.factorisations == 1) == is_mild


def test_it_keeps_a_wave(engine):
    last = TimeStepper(Solver(String(), h=0.125, engine=engine), 0.1).run(40)
    assert last((1, 0.1))[0] == approx(1, abs=0.005)


def test_advection_sets_no_limit_to_the_step():
    """The Courant number is 2, and the wave is back after one period."""
    wave = ReactionAdvection(
        domain=STRIP,
        periodic=(0,),
        velocity=(1, 0),
        diffusivity=0.0,
        initial=lambda x: ufl.sin(np.pi * x[0]),
    )
    assert TimeStepper(Solver(wave, h=0.05), 0.05).run(2)((0.5, 0.1))[0] == approx(1, abs=0.005)


def test_a_sudden_quench_does_not_ring():
    """By t = 1/2 only the first mode is left, with the factor 2 / (k J₁(k))."""
    quenched, k = Poisson(domain=DISC, boundary={DISC: 0.0}, initial=1.0), jn_zeros(0, 1)[0]
    last = TimeStepper(Solver(quenched, h=0.15), 0.05).run(0.5)
    assert last((0, 0))[0] == approx(2 / (k * j1(k)) * math.exp(-(k**2) / 2), rel=0.02)
    assert last((0.999, 0))[0] == approx(0, abs=2e-4)


@pytest.mark.parametrize(
    ("source", "heat"),
    [
        (lambda t: ufl.conditional(t < 0.5, 1.0, 0.0), 0.5),
        (lambda t: 1.0 if t <= 0.6 else 0.0, 0.6),
        (lambda t: 100.0 if 0.31 < t < 0.32 else 0.0, 1.0),
    ],
)
def test_fixed_steps_deliver_the_heat_of_a_source_that_switches(source, heat):
    assert uniform(0.25, 1, source=source)[0] == approx(heat, rel=1e-9)


@pytest.mark.long
def test_adaptive_steps_keep_the_phase_of_a_wave():
    """After twelve and a quarter periods u passes through zero, where a lag shows most."""
    u, v = TimeStepper(Solver(String(), h=0.125), Adaptive()).run(49)((1, 0.1))
    assert (u, v) == approx((0, -np.pi / 2), abs=0.012)


@pytest.mark.parametrize("rate", [-1.0, 2.0])
def test_adaptive_steps_keep_an_exponential(rate):
    found = uniform(Adaptive(), 7, reaction=lambda U: rate * U, initial=1.0)
    assert found[0] == approx(math.exp(7 * rate), rel=0.02)


def test_errors_that_die_away_cost_no_steps():
    """The body follows its surroundings, and forgets its past within a period."""
    follower = Poisson(domain=DISC, reaction=lambda t, U: 3 * (2 + ufl.sin(t) - U[0]), initial=1.7)
    stepper = TimeStepper(Solver(follower, h=0.7), Adaptive())
    assert stepper.run(10 * np.pi)((0, 0))[0] == approx(1.7, abs=0.005)
    assert stepper.steps < 15 * 5


def melting(kind, width, at=300.0):
    """A capacity of 1, and a latent heat of 2 within about `width` of the temperature `at`."""
    xs = np.union1d(at + np.linspace(-3, 3, 61) * (kind == "long table"), [at - width, at + width])
    table = Table(xs, 1 + 2 * (xs == at) / width)
    return {
        "box": lambda U: 1 + ufl.conditional(abs(U[0] - at) < width, 1 / width, 0),
        "bell": lambda U: 1 + 2 * ufl.exp(-(((U[0] - at) / width) ** 2)) / (width * np.pi**0.5),
        "tanh": lambda U: 1 + (1 - ufl.tanh((U[0] - at) / width) ** 2) / width,
    }.get(kind, lambda U: table(U[0]))


@pytest.mark.parametrize("kind", ["table", "long table", "box", "bell", "tanh"])
@pytest.mark.parametrize("dt", [5.0, Adaptive()], ids=["one step", "adaptive"])
def test_no_step_passes_over_latent_heat(kind, dt):
    """Of the heat 5, freezing gives 2."""
    found = uniform(dt, 5, source=-1.0, capacity=melting(kind, 1e-3), initial=301.234)
    assert found[0] == approx(301.234 - 3, abs=1e-5)


def test_latent_heat_of_one_material_and_one_component(engine):
    wax = Piecewise({Ball(0.5, (0, 0)): melting("box", 1e-3, at=1.0)}, default=1.0)
    capacity = lambda x, U: [wax(x, U=U), 1.0]
    body = Poisson(domain=DISC, components=2, source=1.0, capacity=capacity, diffusivity=1e6)
    last = TimeStepper(Solver(body, h=0.3, engine=engine), 1.5).run(3)
    assert last((0, 0)) == approx([3 - 2 / 4, 3], rel=1e-3)


@pytest.mark.long
@pytest.mark.parametrize(("h", "regrid"), [(0.05, None), (0.1, Regrid(1, 1))])
def test_a_melting_front_follows_neumanns_solution(h, regrid):
    """With a Stefan number of 1/2, the front is at 2 λ √t."""
    root = brentq(lambda k: k * math.exp(k**2) * erf(k) - 0.5 / np.pi**0.5, 0.1, 1)
    slab = Box((0, 0), (1, 0.1))
    ice = Poisson(
        domain=slab,
        boundary={slab.face((0, 0.05)): 301.0},
        capacity=melting("box", 0.005),
        initial=299.994,
    )
    last = TimeStepper(Solver(ice, h=h), 0.05, regrid=regrid).run(0.4)
    exact = 301 - erf(0.3 / (2 * 0.4**0.5)) / erf(root)
    assert last((0.3, 0.05))[0] == approx(exact, abs=0.005)


def spot(x, width=0.004):
    """Its integral is 1."""
    return ufl.exp(-((x[0] - 0.217) ** 2 + (x[1] + 0.33) ** 2) / width**2) / (np.pi * width**2)


@pytest.mark.long
@pytest.mark.parametrize(
    "data",
    [{"initial": spot}, {"source": lambda t, x: ufl.conditional(t > 0.001, 1e3, 0) * spot(x)}],
    ids=["start", "late source"],
)
def test_the_default_grid_follows_narrow_data(data, tmp_path):
    def run(until, resume):
        stepper = TimeStepper(Solver(Poisson(domain=DISC, **data)), 0.0005)
        return stepper.run(until, [Checkpoints(tmp_path, resume=resume)])

    run(0.0015, False)
    assert run(0.002, True).integrate(lambda x, U, DU: U[0]) == approx(1, rel=0.01)


def test_a_shape_that_shrinks_keeps_its_latent_heat():
    """The heat 2 + 2 of a unit of area is squeezed into 0.9 of it."""
    drop = Poisson(
        domain=lambda t: Ball((1 - t) ** 0.5, (0, 0)),
        capacity=melting("table", 1e-3, at=1.0),
        diffusivity=1e4,
        initial=2.0,
    )
    last = TimeStepper(Solver(drop, h=0.4), 0.05).run(0.1)
    assert last((0, 0))[0] == approx(4 / 0.9 - 2, rel=1e-3)
