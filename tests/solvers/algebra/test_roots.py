"""Absorbing laws, which have a negative root too, and mixed forms with an empty diagonal block."""

import numpy as np
import pytest
import ufl
from pytest import approx
from scipy.optimize import brentq
from scipy.sparse import linalg

from ddfem_app import BndFlux_v, Problem, SolveError, Solver, TimeStepper
from ddfem_app.geometry import Ball, Box
from ddfem_app.problems import Poisson

SLAB, DISC = Box((0, 0), (1, 0.3)), Ball(1, (0, 0))
NEAR, FAR = SLAB.face((0, 0.15)), SLAB.face((1, 0.15))


@pytest.mark.parametrize(
    ("power", "rate", "unit"), [(2, 1e2, 1e23), (2, 1e6, 1e-15), (4, 1e2, 1.0), (6, 1e12, 1e3)]
)
def test_an_absorbing_wall_takes_the_positive_root(power, rate, unit, engine):
    """The profile is linear, so 1 − c = rate · c^power in that unit."""
    wall = BndFlux_v(lambda U: -rate * unit * (U[0] / unit) ** power)
    slab = Poisson(domain=SLAB, boundary={NEAR: unit, FAR: wall})
    found = Solver(slab, h=0.1, engine=engine).solve()((1, 0.15))[0] / unit
    assert found == approx(brentq(lambda c: 1 - c - rate * c**power, 0, 1), rel=1e-6)


def test_a_wall_that_radiates_in_degrees_celsius_and_in_time():
    wall = BndFlux_v(lambda U: -5.67e-8 * (U[0] + 273.15) ** 4)
    slab = Poisson(domain=SLAB, diffusivity=0.02, boundary={NEAR: 900.0, FAR: wall}, initial=900.0)
    right = brentq(lambda T: 0.02 * (900 - T) - 5.67e-8 * (T + 273.15) ** 4, -273, 900)
    solver = Solver(slab, h=0.1)
    assert solver.solve()((1, 0.15))[0] == approx(right)
    last = TimeStepper(solver, 1e4, "backward-euler").run(3e4)
    assert last((1, 0.15))[0] == approx(right, rel=1e-5)


@pytest.mark.filterwarnings("ignore:the step at t")
@pytest.mark.parametrize("dt", [0.03, 0.1])
def test_permeation_in_time_ends_at_the_positive_root(dt):
    """The front undershoots at the far wall before it arrives."""
    slab = Poisson(domain=SLAB, boundary={NEAR: 1.0, FAR: BndFlux_v(lambda U: -1e7 * U[0] ** 2)})
    last = TimeStepper(Solver(slab, h=0.05), dt).run(1.5)
    assert last((1, 0.15))[0] == approx(brentq(lambda c: 1 - c - 1e7 * c**2, 0, 1), rel=1e-4)


@pytest.mark.parametrize(("power", "unit"), [(4, 1e-20), (2, 1e23), (0.5, 1e9)])
def test_absorption_alone_holds_a_body(power, unit):
    """The disc's source of 2 leaves as a flux of 1 through its rim, or is taken up in place."""
    law = lambda U: -unit * (U[0] / unit) ** power
    at_rim = Poisson(domain=DISC, source=2 * unit, boundary={DISC: BndFlux_v(law)})
    assert Solver(at_rim, h=0.2).solve()((0, 0))[0] / unit == approx(1.5, rel=1e-4)
    within = Poisson(domain=DISC, source=unit, reaction=law)
    assert Solver(within, h=0.2).solve()((0, 0))[0] / unit == approx(1)


@pytest.mark.long
@pytest.mark.parametrize("power", [1.5, 2])
def test_a_layer_that_the_first_grid_does_not_resolve(power):
    """u″ = k u^p takes up √(2k / (p + 1)) on a unit of the wall."""
    slab = Poisson(domain=SLAB, reaction=lambda U: -1e5 * U[0] ** power, boundary={NEAR: 1.0})
    uptake = -Solver(slab).solve().flux(NEAR)[0] / 0.3
    assert uptake == approx((2e5 / (power + 1)) ** 0.5, rel=0.01)


def test_two_carriers_recombine_in_pairs():
    recombination = lambda U: [1e22 - 1e-14 * U[0] * U[1]] * 2
    slab = Poisson(domain=SLAB, components=2, reaction=recombination, boundary={NEAR: (0.0, 0.0)})
    assert Solver(slab, h=0.1).solve()((1, 0.15)) == approx([1e18, 1e18], rel=1e-3)


@pytest.mark.long
def test_data_that_make_u_negative_keep_the_law_as_written():
    source = lambda x: -4 + (x[0] ** 2 + x[1] ** 2 - 1) ** 2
    bowl = Poisson(domain=DISC, source=source, reaction=lambda U: -(U[0] ** 2), boundary={DISC: 0})
    assert Solver(bowl, h=0.2).solve()((0, 0))[0] == approx(-1, rel=1e-4)
    bowl.source = -100.0
    with pytest.raises(SolveError, match="did not converge"):
        Solver(bowl, h=0.3).solve()


class Biharmonic(Problem):
    """−Δu = w and −Δw = f, with each equation in the row of the other unknown."""

    components = 2

    def F_v(self, t, x, U, DU):
        return ufl.as_tensor([DU[1, :], DU[0, :]])

    def S_i(self, t, x, U, DU):
        return [4 * np.pi**4 * ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1]), U[1]]


@pytest.mark.parametrize("method", ["SharpDDM", "CompactDDM"])
def test_an_empty_diagonal_block_does_not_fill_the_factors(method, engine, monkeypatch):
    fills, splu = [], linalg.splu

    def counted(matrix, **options):
        factors = splu(matrix, **options)
        fills.append(factors.nnz / matrix.nnz)
        return factors

    monkeypatch.setattr(linalg, "splu", counted)
    square = {"domain": Box((-1, -1), (2, 2)), "box": ((0, 0), (1, 1))}
    problem = Biharmonic(**square, boundary={(1, 2, 3, 4): 0.0})
    solution = Solver(problem, method, h=0.05, order=2, engine=engine).solve()
    assert solution((0.5, 0.5)) == approx([1, 2 * np.pi**2], rel=1e-4)
    assert max(fills) < 10
