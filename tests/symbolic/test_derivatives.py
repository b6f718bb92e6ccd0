"""Derivatives of what is data to UFL, and of formulas that are too deep for it."""

import math

import numpy as np
import pytest
import ufl
from pytest import approx

from ddfem_app import BndFlux_v, InputError, Solver
from ddfem_app.geometry import Arc, Ball, Ellipse, Line, Outline
from ddfem_app.problems import Poisson

DISC = Ball(1, (0, 0))


def dome(**changes):
    problem = Poisson(**{"domain": DISC, "boundary": {DISC: 0.0}, "source": 4.0} | changes)
    return Solver(problem, h=0.05).solve()


@pytest.mark.parametrize(
    "method", ["CompactDDM", "NSDDM", pytest.param("Fitted", marks=pytest.mark.fitted)]
)
@pytest.mark.parametrize("shape", [Ball(0.7, (0, 0)), Ellipse((1, 0.6))], ids=["disc", "ellipse"])
def test_curvature_adds_up_to_a_whole_turn(method, shape):
    """With the decay −u, the integral of u is the inflow."""
    inflow = BndFlux_v(lambda n: ufl.div(n))
    body = Poisson(domain=shape, boundary={shape: inflow}, reaction=lambda U: -U)
    total = Solver(body, method, h=0.02).solve().integrate(lambda U: U[0])
    assert total == approx(2 * math.pi, rel=0.01)


def test_the_laplacian_of_a_distance():
    laplacian = lambda x: ufl.div(ufl.grad(Ellipse((1, 1)).sdf(x)))
    assert dome().integrate(lambda x: ufl.dot(x, x) * laplacian(x)) == approx(
        2 * math.pi / 3, rel=0.01
    )


def test_the_curvature_of_chords_is_refused():
    shape = Outline([(math.cos(a), math.sin(a)) for a in np.arange(60) * math.pi / 30])
    body = Poisson(domain=shape, boundary={shape: BndFlux_v(lambda n: ufl.div(n))})
    with pytest.raises(InputError, match="drawn as flat pieces"):
        Solver(body, h=0.1)
    with pytest.raises(InputError, match="drawn as flat pieces"):
        dome().integrate(lambda x: ufl.div(ufl.grad(shape.sdf(x))))


def test_the_curvature_of_an_outline_is_that_of_its_arcs():
    half = Outline([Line((-2, 0), (2, 0)), Arc((2, 0), (0, 2), (-2, 0))])
    inflow = BndFlux_v(lambda n: ufl.div(n))
    body = Poisson(domain=half, boundary={half: inflow}, reaction=lambda U: -U)
    assert Solver(body, h=0.2).solve().integrate(lambda U: U[0]) == approx(math.pi, rel=0.01)


def test_derivatives_of_a_solution():
    u = dome()
    laplacian = lambda x: ufl.div(ufl.grad(u(x)[0]))
    assert u.integrate(laplacian) == approx(-4 * math.pi, rel=0.02)
    with pytest.raises(InputError, match="derivative"):
        u.integrate(lambda x: laplacian(x).dx(0))


@pytest.mark.long
def test_a_series_of_a_thousand_terms():
    modes = lambda x: sum(ufl.cos(k * 1e-4 * x[0]) / 250 for k in range(1000))
    sink = lambda U: sum(-1e-9 * U[0] ** 2 / k for k in range(1, 600))
    assert dome(source=modes, reaction=sink)((0, 0))[0] == approx(1, rel=0.005)


def test_the_gradient_of_a_shape_at_the_limit_of_nesting():
    shape = DISC
    for level in range(95):
        shape = shape.scale(1.0) if level % 12 else shape & Ball(2, (0.1, 0))
        shape = shape.rotate(0.1)
    slope = lambda x: ufl.dot(ufl.grad(shape.sdf(x)), x)
    solution = dome(domain=shape, boundary={shape: 0.0})
    assert solution((0, 0))[0] == approx(1, rel=0.005)
    assert solution.integrate(slope) == approx(2 * math.pi / 3, rel=0.005)
