"""Derivatives of a run by its coefficients and its start."""

import numpy as np
import pytest
import ufl
from pytest import approx

from ddfem_app import Adaptive, InputError, Problem, Sampled, Solver, TimeStepper
from ddfem_app.geometry import Ball, Box
from ddfem_app.problems import Heat

SQUARE = Box((0, 0), (1, 1), name="edge")
middle = lambda s: s((0.5, 0.5))[0]


class Cooling(Heat):
    domain, boundary, conductivity, capacity, height = SQUARE, {"edge": 0.0}, 0.3, 2.0, 1.5

    def initial(self, x):
        return self.height * ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1])


@pytest.mark.parametrize("dt", [0.02, Adaptive(1e-4)])
def test_a_sine_decays(engine, dt):
    last = TimeStepper(Solver(Cooling(), h=0.1, engine=engine), dt).run(0.4)
    exponent = 2 * np.pi**2 * 0.3 / 2 * 0.4
    expected = 1.5 * np.exp(-exponent) * np.array([-exponent / 0.3, exponent / 2, 1 / 1.5])
    assert last.sensitivity(middle, ["conductivity", "capacity", "height"]) == approx(
        expected, 2e-3
    )


class Reacting(Problem):
    domain, components, rate, start, mass = Ball(1, (0.4, 0.5), name="rim"), 2, 2.0, 0.7, [1, 1]

    @property
    def boundary(self):
        return {"rim": lambda t: [self.rate * t, 0.0]}

    def initial(self, x):
        return [self.start * (1 - (x[0] - 0.4) ** 2 - (x[1] - 0.5) ** 2), 0.0]

    def F_v(self, t, x, U, DU):
        return 0.2 * (1 + U[0] ** 2) * DU

    def S_e(self, t, x, U, DU):
        return [-self.rate * U[0] * U[1], ufl.conditional(t < 0.07, 3.0, 1.0) * U[0]]


@pytest.mark.parametrize(
    ("scheme", "mass"),
    [("sdirk2", [1, 1]), ("ars222", [1, 2]), ("crank-nicolson", [1, 1]), ("sdirk2", [1, 0])],
)
def test_they_are_those_of_the_steps_taken(scheme, mass):
    def last(**changed):
        return TimeStepper(Solver(Reacting(mass=mass, **changed), h=0.3), 0.03, scheme).run(0.15)

    quantity = lambda s: s.integrate(lambda x, U, DU: U[0] * U[1]) + s.flux("rim")[1]
    for name, slope in zip(by := ["rate", "start"], last().sensitivity(quantity, by), strict=True):
        ends = [quantity(last(**{name: getattr(Reacting, name) + step})) for step in (1e-3, -1e-3)]
        assert slope == approx((ends[0] - ends[1]) / 2e-3, rel=1e-5)


@pytest.mark.parametrize("name", ["initial", "conductivity"])
def test_a_sampled_field(name):
    def last(array):
        problem = Cooling(**{name: Sampled(array, SQUARE)})
        return TimeStepper(Solver(problem, h=0.125), 0.02).run(0.1)

    start, direction = np.random.default_rng(0).uniform(0.5, 1, (2, 3, 3))
    above, below = (middle(last(start + step * direction)) for step in (1e-3, -1e-3))
    slopes = last(start).sensitivity(middle, name)
    assert (slopes * direction).sum() == approx((above - below) / 2e-3, rel=1e-5)


def test_what_is_refused():
    stepper = TimeStepper(Solver(problem := Cooling(), h=0.2), 0.1)
    with pytest.raises(InputError, match="no derivative by the shape"):
        stepper.run(0.2).sensitivity(middle, "edge")
    problem.conductivity = 1.0
    with pytest.raises(InputError, match="changed on the way"):
        stepper.run(0.4).sensitivity(middle, "height")
    latent = Cooling(capacity=lambda U: 1 + U[0] ** 2)
    with pytest.raises(InputError, match="a mass that varies"):
        TimeStepper(Solver(latent, h=0.2), 0.1).run(0.1).sensitivity(middle, "height")


def test_a_linear_run_with_advection_is_in_proportion_to_its_start():
    class Carried(Cooling):
        def F_c(self, t, x, U):
            return ufl.as_matrix([[20 * U[0], 0]])

    carried = TimeStepper(Solver(Carried(), h=0.2), 0.02).run(0.06)
    assert carried.sensitivity(middle, "height") == approx(middle(carried) / 1.5, rel=1e-6)
