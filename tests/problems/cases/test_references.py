"""Published and exact values, in any units."""

import numpy as np
import pytest
import ufl

from ddfem_app import BndFlux_v, BndValue, Solver
from ddfem_app.geometry import Ball, Box, Ellipse, Polygon
from ddfem_app.problems import Poisson
from ddfem_app.problems.cases import StreamFunction, five_balls


def nafems_t4(scale=1.0, box=False):
    plate = Box((0, 0), (0.6 * scale, scale))
    cooled = lambda x: ufl.And(x[0] > 0, x[1] > 0)
    conditions = [
        BndValue(100.0, where=lambda x: x[1] <= 0),
        BndFlux_v(lambda t, x, U, DU, n: -750 / scale * U, where=cooled),
    ]
    return Poisson(
        domain=plate, boundary={plate: conditions}, diffusivity=52.0, box=plate if box else None
    )


@pytest.mark.parametrize("box", [False, True], ids=["diffuse", "on the walls"])
def test_nafems_t4(engine, box):
    assert Solver(nafems_t4(box=box), engine=engine).solve()((0.6, 0.2))[0] == pytest.approx(
        18.25, rel=0.005
    )


@pytest.mark.parametrize("method", ["CompactDDM", "DDM1", "NSDDM"])
@pytest.mark.parametrize("scale", [1e-6, 1e3])
def test_units_of_length_do_not_matter(engine, method, scale):
    plain, scaled = (
        Solver(nafems_t4(s), method, h=0.02 * s, engine=engine).solve()((0.6 * s, 0.2 * s))
        for s in (1, scale)
    )
    assert scaled == pytest.approx(plain, rel=1e-6)


@pytest.mark.parametrize("size", [1e-14, 1e12])
def test_newton_is_relative(engine, size):
    """−∇·((1 + u²)∇u) = 4 on the unit disc has u + u³/3 = 1 − |x|²."""
    disc = Ball(1, (0, 0))
    problem = Poisson(
        domain=disc,
        boundary={disc: 0.0},
        diffusivity=lambda U: 1 + (U[0] / size) ** 2,
        source=4 * size,
    )
    u = Solver(problem, h=0.04, engine=engine).solve()((0, 0))[0] / size
    assert u + u**3 / 3 == pytest.approx(1, rel=2e-3)


def test_poisson_case(engine):
    solution = Solver(StreamFunction(), **StreamFunction.defaults, engine=engine).solve()
    assert solution.dofs < 20_000
    assert solution.integrate(lambda x, U, DU: U[0]) == pytest.approx(-0.00536136, rel=0.003)
    assert solution((0, 0))[0] == pytest.approx(-0.0265066, rel=0.003)
    assert solution.measure == pytest.approx(0.40655604, rel=1e-4)
    energy = solution.integrate(lambda x, U, DU: ufl.inner(DU, DU))
    assert energy == pytest.approx(0.00536136, rel=0.003)


def test_five_balls_have_their_area(engine):
    shape = five_balls()
    solution = Solver(Poisson(domain=shape, boundary={"Cutoff": 1.0}), engine=engine).solve()
    assert solution.measure == pytest.approx(2.8143757, rel=2e-4)
    assert solution((0, 0))[0] == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize(
    ("shape", "expected"),
    [
        (Box((0, 0), (1, 1)), 0.140577),
        (Polygon([(0, 0), (0.6, 0.8), (-0.2, 1.4), (-0.8, 0.6)]), 0.140577),
        (Box((0, 0), (0.5, 1)) | Box((0.5, 0), (1, 1)), 0.140577),
        (Box((0, 0), (1, 0.37)) | Box((0, 0.37), (0.6, 1)) | Box((0.6, 0.37), (1, 1)), 0.140577),
        (Ellipse((2, 1)), np.pi * 8 / 5),
        (Ellipse((2, 1), (1e4, -3e3)), np.pi * 8 / 5),
    ],
    ids=["square", "polygon", "one seam", "seams that meet", "ellipse", "far from the origin"],
)
def test_torsion(engine, shape, expected):
    solution = Solver(
        Poisson(domain=shape, boundary={shape: 0.0}, source=1.0), engine=engine
    ).solve()
    assert 4 * solution.integrate(lambda x, U, DU: U[0]) == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize(
    "shape",
    [
        Ball(1, (0, 0)) ^ Ball(1, (1, 0)),
        Box((0, 0), (2, 2)) - Box((1, 1), (2, 2)),
        (Box((0, 0), (3, 1)) | Box((1, 1), (2, 2))).rotate(0.3),
        (Box((-2, -2), (2, 2)) - Ball(1, (0, 0))) | Ball(1, (0, 0)),
        Polygon([(0, 0), (3, 0), (0, 0.3)]),
        Ball(1, (0, 0)).revolve(),
    ],
    ids=["xor", "flush cut", "turned seam", "plugged hole", "sharp wedge", "about its own axis"],
)
def test_robin_on_awkward_shapes(shape):
    exact = lambda x: 1 + x[0] ** 2 - x[0] * x[1]
    robin = BndFlux_v(lambda x, U, n: ufl.dot(ufl.grad(exact(x)), n) + exact(x) - U[0])
    assert (
        Solver(Poisson(domain=shape, boundary={shape: robin}, source=-2)).solve().error(exact)
        < 1e-3
    )


def test_robin(engine):
    disc = Ball(1, (0, 0))  # its centre, where ∇r is 0/0, is a node
    problem = Poisson(domain=disc, boundary={disc: BndFlux_v(lambda U: -U)}, source=4.0)
    solution = Solver(problem, h=0.025, engine=engine).solve()
    assert solution.error(lambda x: 3 - ufl.dot(x, x)) < 1e-4
    rim = np.array([[1, 0], [0.6, -0.8], [0.1, 0.2]])
    assert solution.gradient(rim)[:, 0] == pytest.approx(-2 * rim, abs=5e-3)


def test_radiation_starts_from_zero_where_it_has_no_slope(engine):
    disc, sigma = Ball(1, (0, 0)), 5.67e-8
    radiating = BndFlux_v(lambda U: sigma * (300.0**4 - U[0] ** 4))
    problem = Poisson(domain=disc, boundary={disc: radiating}, source=4e3, diffusivity=20.0)
    rim = (300.0**4 + 2e3 / sigma) ** 0.25
    assert (
        Solver(problem, h=0.04, engine=engine).solve().error(lambda x: rim + 50 * (1 - x**2)) < 1e-4
    )


def test_bratu_needs_damping_and_gets_it(engine):
    """−Δu = λ eᵘ on the unit disc has u(0) = ln(8b/λ), where λ = 8b/(1 + b)²."""
    disc = Ball(1, (0, 0))
    problem = Poisson(domain=disc, boundary={disc: 0.0}, reaction=lambda U: 16 / 9 * ufl.exp(U[0]))
    assert Solver(problem, h=0.025, engine=engine).solve()((0, 0))[0] == pytest.approx(
        np.log(9 / 4), rel=3e-3
    )


def test_stiff_reaction_converges_from_far_away(engine):
    disc = Ball(1, (0, 0))
    problem = Poisson(domain=disc, reaction=lambda U: 1 - ufl.atan(U[0]))
    problem.initial = lambda x: 50.0  # plain Newton overshoots ever further from here
    assert Solver(problem, h=0.1, engine=engine).solve()((0.2, 0))[0] == pytest.approx(
        np.tan(1), rel=1e-8
    )
