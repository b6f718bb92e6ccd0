"""Named parameters: derivatives of the residual are right or refused, and a solve is never hurt."""

import functools
import math
from dataclasses import replace

import numpy as np
import pytest
import ufl
from pytest import approx
from scipy.sparse.linalg import spsolve

from ddfem_app import BndFlux_v, BndValue, InputError, Piecewise, Solver, Table
from ddfem_app.geometry import SDF, Ball, Box
from ddfem_app.problems import Clamp, Elasticity, Force, NavierStokes, Poisson
from ddfem_app.solvers.algebra.system import System
from ddfem_app.solvers.forms.integrand import compiled
from ddfem_app.solvers.parameters import named_form, residual_derivative

DISC, BODY, HOLE = Ball(0.9, (0, 0)), Box((-1, -1), (1, 1)), Ball(0.35, (0.1, 0))


def solved(problem, method="SharpDDM"):
    solution = Solver(problem, method, h=0.2 if method == "SharpDDM" else 0.08).solve()
    return solution._setup, solution.values.ravel()


def residual(form, setup, U):
    system = System(form, setup.assembler)
    system.hold(0.0)
    return np.where(system.fixed, U - system.values, system.residual(U))


@pytest.mark.parametrize(
    ("name", "k", "f", "exact"),
    [
        ("diffusivity", 2.0, 3.0, -3 / 4),
        ("diffusivity", 1, 3.0, -3.0),
        ("source", 2.0, 0.0, 1 / 2),
    ],
)
def test_the_derivative_of_a_dome(name, k, f, exact):
    """u = g + f (R² − r²) / 4k is of degree 2. A value of 0 or 1 must not fold the term away."""
    setup, U = solved(Poisson(domain=DISC, boundary={DISC: 0.5}, diffusivity=k, source=f))
    form = named_form(setup, ["diffusivity", "source"], U)
    assert form.parameters == {"diffusivity": k, "source": f}
    jacobian = System(form, setup.assembler).linearise(U)[1]
    slopes = spsolve(jacobian.tocsc(), -residual_derivative(form, setup.assembler, U, name))
    squares = (setup.measure.space.nodes**2).sum(axis=1)
    inside = squares < 0.81
    assert slopes[inside] == approx(exact * (0.81 - squares[inside]) / 4, abs=1e-4)


class Radiator(Poisson):
    domain, c = BODY - HOLE, 0.7
    table = Table(np.linspace(-1, 9, 60), 1 + np.linspace(-1, 9, 60) ** 2)

    @property
    def boundary(self):
        return {HOLE: 2 * self.c, BODY: BndFlux_v(lambda U: -90 * self.c * U[0] ** 3)}

    def diffusivity(self, x, U):
        return ufl.exp(self.c * x[0]) + self.table(self.c * U[0])


class Walled(Poisson):
    domain, box, c, source = Ball(1.2, (0, 0)), ((-1, -2), (1, 2)), 0.7, 1.0

    @property
    def boundary(self):
        return {1: BndValue(lambda x: self.c**2 * x[1]), 2: BndFlux_v(self.c)}


class Layered(Poisson):
    domain, boundary, c, source = BODY - HOLE, {HOLE: 0.0}, 3.0, 2.0

    @functools.cached_property
    def diffusivity(self):
        return Piecewise({LAYER: self.c}, default=0.7)


LAYER = Ball(0.75, (0.1, 0))
SOLID = {"domain": BODY - HOLE, "boundary": {HOLE: Clamp, BODY: Force((2, 1))}, "young": 200.0}
FLOW = {"domain": BODY - HOLE, "boundary": {HOLE: lambda x: [-x[1], x[0] - 0.1]}, "viscosity": 0.02}


@pytest.mark.parametrize(
    ("family", "name", "method"),
    [
        (Radiator, "c", "SharpDDM"),
        (Radiator, "c", "CompactDDM"),
        (Walled, "c", "CompactDDM"),
        (Layered, "c", "SharpDDM"),
        (functools.partial(Elasticity, **SOLID), "poisson", "SharpDDM"),
        (functools.partial(NavierStokes, **FLOW), "viscosity", "SharpDDM"),
    ],
)
def test_a_derivative_is_the_difference_of_new_problems(family, name, method):
    setup, U = solved(problem := family(), method)
    value, ends = getattr(problem, name), []
    for factor in (1 + 1e-6, 1 - 1e-6):
        other = Solver(family(**{name: factor * value}), method, h=setup.spec.h)._setup
        ends.append(residual(other.form, other, U))
    difference = (ends[0] - ends[1]) / (2e-6 * value)
    derivative = residual_derivative(named_form(setup, [name], U), setup.assembler, U, name)
    assert derivative == approx(difference, abs=1e-6 * np.abs(difference).max())


def test_another_value_is_set_without_compiling():
    setup, U = solved(Radiator())
    form = named_form(setup, ["c"], U)
    plain = Solver(Radiator(c=1.0), h=0.2)._setup
    expected, count = residual(plain.form, plain, U), compiled.cache_info().misses
    assert residual(replace(form, parameters={"c": 1.0}), setup, U) == approx(expected, abs=1e-10)
    assert compiled.cache_info().misses == count


class Dome(Poisson):
    """Each subclass comes to a source of 4 from k = 2, in its own way."""

    domain, boundary, k = DISC, {DISC: 0.0}, 2


def dome(**members):
    return type("Dome", (Dome,), members)()


def initialised(self):
    self.source = 2 * self.k


def closed_over():
    problem = Dome()
    problem.source = lambda x: 2 * problem.k
    return problem


def in_the_class_body():
    class Twice(Dome):
        k = 2.0
        source = 2 * k

    return Twice()


class Round(SDF):
    def __init__(self, radius):
        super().__init__()
        self.radius = radius

    bounds = (-np.ones(2), np.ones(2))

    def sdf(self, x):
        return ufl.sqrt(ufl.dot(x, x) + 1e-30) - self.radius


def sized(kind):
    domain = functools.cached_property(lambda self: kind(0.45 * self.k))
    return dome(domain=domain, boundary=property(lambda self: {self.domain: 0.0}), source=4.0)


def source(function):
    return lambda: dome(source=property(lambda self: function(self.k)))


HIDDEN = {
    "math": source(lambda k: math.exp(k - 2) * 4),
    "if": source(lambda k: 2 * k if k > 0 else 0),
    "truth": source(lambda k: 4.0 if k else 0),
    "range": source(lambda k: sum(2.0 for _ in range(k))),
    "numpy": source(lambda k: np.hypot(k, 0) * 2),
    "type": source(lambda k: 2 + k if isinstance(k, int | float) else 4.0),
    "jump": source(lambda k: lambda x: ufl.conditional(x[0] < k, 4.0, 0.0)),
    "shape": lambda: sized(lambda radius: Ball(radius, (0, 0))),
    "own shape": lambda: sized(Round),
    "__init__": lambda: dome(__init__=initialised),
    "prepare": lambda: dome(prepare=lambda self, solve: initialised(self)),
    "closure": closed_over,
    "class body": in_the_class_body,
}


@pytest.mark.filterwarnings("ignore:nothing reads")
@pytest.mark.parametrize("how", HIDDEN)
def test_plain_python_is_solved_and_its_derivative_refused(how):
    solution = Solver(HIDDEN[how](), h=0.2).solve()
    assert solution((0, 0))[0] == approx(0.81, rel=1e-3)
    with pytest.raises(InputError, match=r"no derivative can be taken by \w+\.k"):
        named_form(solution._setup, ["k"], solution.values.ravel())


def test_only_a_number_is_a_parameter():
    setup, U = solved(Radiator())
    with pytest.raises(InputError, match="unknown parameter"):
        named_form(setup, ["cc"], U)
    with pytest.raises(InputError, match="diffusivity must be"):
        named_form(setup, ["diffusivity"], U)
