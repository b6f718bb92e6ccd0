"""A run in time that keeps a tolerance."""

import numpy as np
import pytest
import ufl
from fronts import FRONT, slab
from scipy import special

from ddfem_app import Adaptive, InputError, Solver, TimeStepper
from ddfem_app.geometry import Ball, Box
from ddfem_app.problems import Poisson, ReactionAdvection

DISC, ROOT = Ball(1, (0, 0)), special.jn_zeros(0, 2)[1]
mode = lambda x: ufl.bessel_J(0, ROOT * ufl.sqrt(ufl.dot(x, x)))
cooling = Poisson(domain=DISC, boundary={DISC: 0}, initial=mode)
cooled = lambda x: np.exp(-0.1 * ROOT**2) * mode(x)


@pytest.mark.parametrize(
    ("dt", "scheme", "tolerance"),
    [
        (0.05, None, 1e-2),
        (0.05, None, 1e-3),
        (Adaptive(), None, 1e-3),
        (0.02, "backward-euler", 0.05),
    ],
)
def test_the_estimate_bounds_the_error_of_a_run(dt, scheme, tolerance, engine):
    stepper = TimeStepper(Solver(cooling, h=0.2, engine=engine), dt, scheme)
    last = stepper.run(0.1, tolerance=tolerance, probes=[(0, 0)])
    estimate = last.estimates["U in L2"]
    assert (
        estimate.error / 30
        < last.error(cooled)
        < estimate.error
        <= last.error_estimate
        <= tolerance
    )
    assert estimate.error == estimate.in_space + estimate.in_time
    assert abs(last((0, 0))[0] / np.exp(-0.1 * ROOT**2) - 1) < last.estimates["u at (0, 0)"].error


def test_observers_see_the_last_run_alone():
    times, stepper = [], TimeStepper(Solver(cooling, h=0.2), 0.05)
    last = stepper.run(0.1, [lambda solution: times.append(solution.time)], tolerance=0.01)
    assert times == stepper.history["t"].tolist() and stepper.dt < 0.05
    assert last.error(cooled) < last.error_estimate <= 0.01
    assert stepper.run(0.11).error_estimate is None
    with pytest.raises(InputError, match="from t = 0"):
        stepper.run(0.2, tolerance=0.01)


def test_a_pulse_that_the_first_grid_smears_is_carried_to_the_tolerance():
    pulse = lambda t, x: ufl.exp(-((x[0] - 0.3 - t) ** 2) / 0.03**2)
    problem = ReactionAdvection(domain=Box((0,), (1,)), velocity=(1,), diffusivity=0)
    problem.initial = lambda x: pulse(0, x)
    last = TimeStepper(Solver(problem, h=0.05), 0.02).run(0.4, tolerance=0.01)
    assert last.error(lambda x: pulse(0.4, x)) < last.error_estimate <= 0.01


@pytest.mark.long
def test_a_free_boundary_keeps_a_tolerance():
    last = TimeStepper(Solver(slab(), h=0.1), 0.05).run(0.25, tolerance=0.01)
    assert abs(last.measure / 0.3 / (FRONT * 0.5**0.5) - 1) < last.estimates["measure"].error < 0.01
