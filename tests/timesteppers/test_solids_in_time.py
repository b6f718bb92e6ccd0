"""A solid with a density has inertia, and one without is in equilibrium at each time."""

import math

import numpy as np
import pytest
import ufl
from manufactured import slope
from pytest import approx

from ddfem_app import Adaptive, InputError, Piecewise, SolveError, Solver, TimeStepper
from ddfem_app.geometry import Ball, Box
from ddfem_app.problems import Clamp, Displacement, Elasticity, Hyperelasticity, Traction
from ddfem_app.timesteppers import Probes, Regrid

BAR = Box((0, 0), (2, 0.5))
ROOT, TIP = BAR.face((0, 0.25)), BAR.face((2, 0.25))
END = (2, 0.25)


def bar(kind=Elasticity, **given):
    """With this density, sound has the speed 2, and the first mode the period 4."""
    usual = {
        "domain": BAR,
        "boundary": {ROOT: Clamp},
        "young": 12.0,
        "poisson": 0.0,
        "density": 3.0,
    }
    return kind(**usual | given)


def plucked(kind=Elasticity, **given):
    return bar(kind, initial=lambda x: [1e-4 * ufl.sin(np.pi / 4 * x[0]), 0], **given)


def stepper(problem, dt, scheme=None, regrid=None, **settings):
    return TimeStepper(Solver(problem, **{"h": 0.25} | settings), dt, scheme, regrid)


@pytest.mark.parametrize("scheme", [None, "crank-nicolson", "ars222"])
def test_a_bar_swings_to_second_order(scheme):
    """After five quarters of a period, its end passes through zero."""
    errors = [stepper(plucked(), dt, scheme).run(5)(END)[0] for dt in (0.2, 0.1, 0.05)]
    assert slope(np.abs(errors)) == approx(2, abs=0.1)


@pytest.mark.parametrize(
    "kind", [Elasticity, pytest.param(Hyperelasticity, marks=pytest.mark.long)]
)
def test_a_bar_keeps_its_swing(kind, engine):
    run = stepper(plucked(kind), 0.1, engine=engine)
    run.run(8, [Probes([END])])
    exact = 1e-4 * np.cos(np.pi / 2 * run.history["t"])
    assert run.history["probes"][:, 0, 0] == approx(exact, abs=1.5e-6)


def test_adaptive_steps_keep_the_swing():
    assert stepper(plucked(), Adaptive()).run(13)(END)[0] == approx(0, abs=1.5e-6)


@pytest.mark.parametrize("kind", [Elasticity, Hyperelasticity])
def test_a_free_body_falls(kind):
    """Its weight acts in full from the start, also in a family that takes load steps."""
    density = Piecewise({Box((1.1, 0), (2, 0.5)): 7.0}, default=1.0)
    falling = bar(kind, boundary={}, density=density, gravity=(0, -10.0))
    assert stepper(falling, 0.5).run(2)(END) == approx([0, -20], abs=1e-6)


def test_a_ball_in_3d_is_pushed():
    ball = Elasticity(domain=Ball(1, (0, 0, 0)), young=1.0, density=2.0, body_force=(0, 0, 4.0))
    assert stepper(ball, 1.0, h=1.0, order=1).run(2)((0, 0, 0)) == approx([0, 0, 4], abs=1e-6)


def test_a_support_that_moves_sends_a_wave():
    """At the free end it arrives after a time of 1, and is doubled."""
    push = Displacement(lambda t: [ufl.sin(t) ** 3, 0])
    last = stepper(bar(boundary={ROOT: push}), 0.025).run(2)
    assert last(END)[0] == approx(2 * np.sin(1) ** 3, rel=0.003)


@pytest.mark.parametrize("dt", [0.5, Adaptive()])
def test_without_a_density_it_is_in_equilibrium(dt, engine):
    pull = Traction(lambda t: [6 * ufl.cos(t), 0])
    run = stepper(bar(density=None, boundary={ROOT: Clamp, TIP: pull}), dt, engine=engine)
    run.run(2, [Probes([END])])
    assert run.history["probes"][:, 0, 0] == approx(np.cos(run.history["t"]), abs=1e-7)
    assert run.factorisations == 1


def test_rubber_without_a_density_follows_its_load():
    """With λ = 0 and μ = 6, a stretch of 2 takes the traction 6 (2 − 1/2)."""
    rubber = bar(Hyperelasticity, density=None, boundary={ROOT: Clamp, TIP: Traction((9.0, 0))})
    assert stepper(rubber, 0.25).run(1)(END)[0] == approx(2, rel=1e-3)


def test_a_shape_that_grows_is_in_equilibrium():
    """Under its weight f, a bar of length L stretches by f L² / 2E."""
    growing = bar(
        domain=lambda t: Box((-1, 0), (2 + t, 0.5)),
        box=((0, -1), (4, 1)),
        boundary={1: Clamp},
        density=None,
        body_force=(12.0, 0),
    )
    assert stepper(growing, 0.1).run(0.2)((2.2, 0.25))[0] == approx(2.2**2 / 2, rel=1e-4)


@pytest.mark.filterwarnings("ignore::ddfem_app.DDFEMWarning")
def test_a_load_on_a_free_body_with_no_density_has_no_equilibrium():
    with pytest.raises(SolveError, match="out of balance"):
        stepper(bar(density=None, boundary={}, body_force=lambda t: [t, 0]), 0.5).run(1)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: stepper(bar(), 0.1, regrid=Regrid(1)), "takes no Regrid"),
        (lambda: stepper(bar(mass=(1, 1)), 0.1), "takes no `mass`"),
        (
            lambda: stepper(bar(domain=lambda t: Ball(1 + t, (0, 0)), boundary={}), 0.1),
            "that moves",
        ),
        (lambda: stepper(bar(density=-1.0), 0.1), "negative"),
    ],
)
def test_what_inertia_does_not_take(build, message):
    with pytest.raises(InputError, match=message):
        build()


@pytest.mark.parametrize("dt", [0.1, Adaptive()])
def test_a_load_in_plain_python_gives_what_ufl_gives(dt):
    def end(cos):
        return stepper(plucked(body_force=lambda t: [1e-3 * cos(t), 0]), dt).run(1)(END)[0]

    assert end(math.cos) == approx(end(ufl.cos), rel=1e-6)
