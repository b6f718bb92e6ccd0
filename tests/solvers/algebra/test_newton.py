"""Nonlinear steady problems that plain Newton gets wrong, or does not get at all."""

import weakref

import numpy as np
import pytest
import ufl
from pytest import approx
from scipy.integrate import solve_bvp
from scipy.optimize import brentq

from ddfem_app import BndFlux_v, BndValue, DDFEMWarning, Problem, SolveError, Solver, TimeStepper
from ddfem_app.geometry import Ball, Box, Outline, Polygon
from ddfem_app.problems import Clamp, Hyperelasticity, Poisson, Traction
from ddfem_app.solvers.algebra.newton import Equations, Iterate, Strategy, newton

pytestmark = pytest.mark.usefixtures("each_default")

DISC = Ball(1, (0, 0))
STRIP = Box((0, 0), (1, 0.3), name="skin")
LEFT, RIGHT = (lambda x: x[0] <= 0), (lambda x: x[0] >= 1)


def uptake(rate, half):
    """u″ = rate · u / (half + |u|) with u(0) = 1 and u′(1) = 0, which has no pole."""
    slopes = lambda x, y: [y[1], rate * y[0] / (half + abs(y[0]))]
    x = np.linspace(0, 1, 400)
    found = solve_bvp(slopes, lambda a, b: [a[0] - 1, b[1]], x, [0 * x, 0 * x], max_nodes=1e5)
    assert found.success
    return lambda x: found.sol(x)[0]


@pytest.mark.parametrize(("rate", "half"), [(8, 0.05), (30, 0.1), (4, 0.01)])
def test_no_step_crosses_a_pole(engine, rate, half):
    tissue = Poisson(
        domain=STRIP,
        boundary={"skin": BndValue(1.0, where=LEFT)},
        reaction=lambda U: -rate * U[0] / (half + U[0]),
    )
    solver, exact = Solver(tissue, h=0.02, engine=engine), uptake(rate, half)
    points = [(0.1, 0.15), (0.25, 0.15), (0.9, 0.15)]
    assert solver.solve()(points)[:, 0] == approx(exact([0.1, 0.25, 0.9]), abs=4e-3)


@pytest.mark.filterwarnings("ignore:the step at t")
def test_no_time_step_crosses_a_pole():
    vessel = Poisson(domain=DISC, reaction=lambda U: -8 * U[0] / (0.05 + U[0]), initial=1.0)
    last = TimeStepper(Solver(vessel, h=0.3), 0.5, "backward-euler").run(0.5)((0, 0))[0]
    assert 0 <= last < 0.02


class Rubber(Problem):
    """The neo-Hookean law with λ = μ = 1, written out."""

    domain, components = STRIP, 2

    def F_v(self, t, x, U, DU):
        F = ufl.Identity(2) + DU
        J = ufl.det(F)
        return F + (J * (J - 1) - 1) * ufl.inv(F).T


@pytest.mark.long
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("load", [(0, -0.05), (2.0, 0)])
def test_a_finite_strain_law_on_a_bare_problem(order, load):
    ends = {"skin": [Clamp(where=LEFT), Traction(load, where=RIGHT)]}
    family = Hyperelasticity(domain=STRIP, boundary=ends, lame=(1.0, 1.0))
    tip = [
        Solver(p, h=0.05, order=order).solve()((1, 0.15)) for p in (Rubber(boundary=ends), family)
    ]
    assert np.linalg.norm(tip[1]) > 0.4
    assert tip[0] == approx(tip[1], abs=0.01)


def test_a_bare_solid_takes_a_large_displacement(engine):
    """Stretched 2.5 times, its width w follows from a free side."""
    pulled = [BndValue(0.0, components=[0], where=LEFT), BndValue(1.5, components=[0], where=RIGHT)]
    base = BndValue(0.0, components=[1], where=lambda x: x[1] <= 0)
    solution = Solver(Rubber(boundary={"skin": [*pulled, base]}), h=0.05, engine=engine).solve()
    w = brentq(lambda w: w + (2.5 * w * (2.5 * w - 1) - 1) / w, 0.1, 1)
    assert solution((0.5, 0.3)) == approx([0.75, 0.3 * (w - 1)], abs=1e-3)


@pytest.mark.long
@pytest.mark.parametrize(("p", "floor"), [(1.5, 1e-12), (3, 1e-12), (4, 0), (5, 1e-12)])
def test_the_p_laplacian_from_zero(p, floor):
    conductivity = lambda DU: (floor + ufl.inner(DU, DU)) ** (p / 2 - 1)
    body = Poisson(domain=DISC, boundary={DISC: 0.0}, diffusivity=conductivity, source=2.0)
    assert Solver(body, h=0.05).solve()((0, 0))[0] == approx((p - 1) / p, rel=0.01)


def test_a_steep_conductivity():
    """Kirchhoff's transform makes exp(3u) linear along the strip."""
    ends = [BndValue(0.0, where=LEFT), BndValue(1.0, where=RIGHT)]
    body = Poisson(domain=STRIP, boundary={"skin": ends}, diffusivity=lambda U: ufl.exp(3 * U[0]))
    exact = np.log((1 + np.exp(3)) / 2) / 3
    assert Solver(body, h=0.02).solve()((0.5, 0.15))[0] == approx(exact, rel=5e-3)


def drifted(field):
    """A tiny disc at the origin moves by U = (a, 0), where a is the field at the point (a, 0)."""

    class Drift(Problem):
        domain, components = Ball(0.01, (0, 0)), 2

        def F_v(self, t, x, U, DU):
            return DU

        def S_i(self, t, x, U, DU):
            return [field(x + U) - U[0], -U[1]]

    return Solver(Drift(), h=0.002).solve()


def test_a_solution_is_read_where_u_points():
    bowl = Solver(Poisson(domain=DISC, boundary={DISC: 0.0}, source=4.0), h=0.03).solve()
    found = drifted(lambda y: bowl(y)[0])
    assert found((0, 0))[0] == approx((5**0.5 - 1) / 2, abs=1e-3)
    assert found.iterations <= 8


@pytest.mark.parametrize("kind", [Polygon, Outline])
def test_a_polygon_is_read_where_u_points(kind):
    wall = kind([(0.6, -1), (2, -1), (2, 1), (0.6, 1)])
    found = drifted(lambda y: 3 * wall.sdf(y))
    assert found((0, 0))[0] == approx(0.45, abs=1e-4)
    assert found.iterations <= 4


@pytest.mark.long
def test_a_solution_that_u_leaves_says_so():
    bowl = Solver(Poisson(domain=DISC, boundary={DISC: 0.0}, source=4.0), h=0.1).solve()
    with pytest.raises(SolveError, match="outside"):
        drifted(lambda y: 3 + bowl(y)[0])


@pytest.mark.parametrize("method", ["CompactDDM", "NSDDM"])
@pytest.mark.parametrize(
    ("rates", "mass", "start", "end"),
    [
        (lambda a, b: [b - 2 * a, 2 * a - b], None, (3, 0), (1, 2)),
        (lambda a, b: [b - 2 * a, 2 * a - b], (4, 1), (3, 0), (2, 4)),
        (lambda a, b: [2 * (b - a**2), a**2 - b], None, (3, 0), (1, 1)),
        (lambda a, b, c: [c - a * b, c - a * b, a * b - c], None, (3, 4, 0), (1, 2, 2)),
    ],
    ids=["exchange", "capacities", "dimer", "binding"],
)
def test_a_closed_reaction_keeps_what_it_conserves(engine, method, rates, mass, start, end):
    vessel = Poisson(
        domain=DISC,
        components=len(start),
        mass=mass,
        reaction=lambda U: rates(*U),
        initial=lambda x: [amount * (1 + x[0] / 2) for amount in start],
    )
    assert Solver(vessel, method, h=0.1, engine=engine).solve()((0.3, 0)) == approx(end, rel=2e-3)


def test_each_island_keeps_its_own_amount():
    vessels = Poisson(
        domain=Ball(1, (-2, 0)) | Ball(0.7, (2, 0)),
        components=2,
        reaction=lambda U: [U[1] - 2 * U[0], 2 * U[0] - U[1]],
        initial=lambda x: [ufl.conditional(x[0] < 0, 3, 6), 0],
    )
    found = Solver(vessels, h=0.1).solve()([(-2, 0), (2, 0)])
    assert found == approx(np.array([[1, 2], [2, 4]]), rel=1e-4)


@pytest.mark.parametrize(("excess", "share"), [(0.005, "0.5"), (0.03, r"3\.[01]")])
def test_fluxes_that_nearly_balance_say_by_how_much(excess, share):
    body = Poisson(domain=DISC, source=2 * (1 + excess), boundary={DISC: BndFlux_v(-1.0)})
    with pytest.warns(DDFEMWarning, match=f"{share}% out of balance"):
        Solver(body, h=0.02, order=1).solve()


def test_a_jacobian_is_freed_before_the_next_is_made():
    """Its factors are most of a run's memory."""
    made = []

    class Whole(Strategy):
        most_steps = 10
        change = staticmethod(lambda U, delta: abs(delta[0]))
        advance = staticmethod(lambda U, delta, change, correct: Iterate(U + delta))

    def linearised(U):
        assert not any(earlier() for earlier in made)
        correct = lambda at, residual: -residual / (2 * U)
        made.append(weakref.ref(correct))
        return U**2 - 2, correct

    root, steps = newton(Equations(False, lambda U: U**2 - 2, linearised), np.ones(1), Whole())
    assert (root[0], steps) == (pytest.approx(2**0.5, rel=1e-15), 5)
