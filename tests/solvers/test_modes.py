"""Eigenvalues against Bessel's, the beam's and published ones."""

import numpy as np
import pytest
from scipy.special import jn_zeros, jnp_zeros

from ddfem_app import DDFEMWarning, InputError, Piecewise, SolveError, Solver
from ddfem_app.geometry import Ball, Box, Polygon
from ddfem_app.problems import (
    Clamp,
    Displacement,
    Elasticity,
    Hyperelasticity,
    Poisson,
    ReactionAdvection,
    Roller,
)

DISC = Ball(1, (0, 0))
DRUM = Poisson(domain=DISC, boundary={DISC: 0.0})
L = Polygon([(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)])


def values(problem, count, *method, **settings):
    return [mode.eigenvalue for mode in Solver(problem, *method, **settings).modes(count)]


def bessel(zeros, count):
    return sorted(z**2 for n in range(12) for z in zeros(n, 5) for _ in range(1 + (n > 0)))[:count]


@pytest.mark.parametrize(
    "method", ["SharpDDM", "CompactDDM", pytest.param("Fitted", marks=pytest.mark.fitted)]
)
def test_the_drum(method, engine):
    assert values(DRUM, 5, method, engine=engine) == pytest.approx(bessel(jn_zeros, 5), rel=0.003)


@pytest.mark.long
@pytest.mark.parametrize("tolerance", [None, 1e-6])
def test_the_l_keeps_its_tolerance(tolerance, engine):
    solver = Solver(Poisson(domain=L, boundary={L: 0.0}), h=tolerance and 0.25, engine=engine)
    (mode,) = solver.modes(1, tolerance)
    miss = abs(mode.frequency * 2 * np.pi / 9.6397238**0.5 - 1)
    assert miss <= mode.error_estimate <= (tolerance or 0.01)
    assert mode.integrate(lambda x, U, DU: U[0] ** 2) == pytest.approx(1) and mode((0.7, 0.7)) > 0


@pytest.mark.parametrize("order", [2, 3])
@pytest.mark.parametrize("sliver", [1e-3, 1e-7, 1e-11])
def test_small_cut_cells_give_no_false_mode(sliver, order):
    disc = Ball(1 + sliver, (0, 0))
    for boundary, zeros in (({disc: 0.0}, jn_zeros), ({}, jnp_zeros)):
        found = values(Poisson(domain=disc, boundary=boundary), 20, h=0.1, order=order)
        assert np.array(found) * (1 + sliver) ** 2 == pytest.approx(bessel(zeros, 20), rel=0.003)


def test_a_free_beam_has_no_rigid_modes_and_a_clamped_one_its_own(engine):
    beam = Box((0, 0), (100, 1))
    steel = {"domain": beam, "young": 12.0, "density": 1e-8, "plane": "stress"}
    free = Solver(Elasticity(**steel), h=0.5, order=2, engine=engine).modes(2)
    assert [mode.eigenvalue**0.5 for mode in free] == pytest.approx([22.373, 61.673], rel=0.002)
    assert free[0].energy == pytest.approx(free[0].eigenvalue / 2, rel=1e-4)
    hot = Elasticity(**steel, boundary={beam.face((0, 0.5)): Clamp}, expansion=1.0, temperature=1.0)
    (mode,) = Solver(hot, h=0.5, order=2, engine=engine).modes(1)
    assert mode.frequency == pytest.approx(3.516 / (2 * np.pi), rel=0.002)
    assert mode.energy == pytest.approx(mode.eigenvalue / 2, rel=0.01)


def test_a_free_ball_in_3d_and_about_its_axis(engine):
    """With λ = μ, Lamb's first twisting and oblate modes have ωR/c = 2.501 and 2.640."""
    solid = {"lame": (1.0, 1.0), "density": 1.0}
    found = values(
        Elasticity(domain=Ball(1, (0, 0, 0)), **solid), 6, h=0.35, order=2, engine=engine
    )
    assert np.sqrt(found) == pytest.approx([2.501] * 5 + [2.640], rel=0.003)
    found = values(Elasticity(domain=DISC, axisymmetric=True, **solid), 1, h=0.1, order=2)
    assert np.sqrt(found) == pytest.approx([2.640], rel=3e-4)


def test_materials_a_period_a_flow_and_a_growth():
    strip = Box((0, 0), (1, 0.1))
    ends = {strip.face((x, 0.05)): 0.0 for x in (0, 1)}
    heavy = Piecewise({Box((0, 0), (1 / 3, 1)): 4.0}, 1.0)  # tan 2k/3 = −2 tan 2k/3
    first = values(Poisson(domain=strip, capacity=heavy, boundary=ends), 1, h=0.05, order=3)
    assert first == pytest.approx([(0.75 * np.pi) ** 2], rel=1e-7)
    ring = values(Poisson(domain=strip, periodic=(0,)), 3, h=0.05, order=3)
    assert ring == pytest.approx(4 * np.pi**2 * np.array([1, 1, 4]), rel=1e-6)
    carried = ReactionAdvection(domain=strip, boundary=ends, velocity=(4, 0))
    assert values(carried, 2, h=0.05, order=3) == pytest.approx(4 + np.pi**2 * np.array([1, 4]))
    growing = Poisson(domain=strip, boundary=ends, reaction=lambda U: 100 * U)
    mode = Solver(growing, h=0.05, order=3).modes(1)[0]
    assert mode.eigenvalue == pytest.approx(np.pi**2 - 100)
    with pytest.raises(SolveError, match="it grows"):
        mode.frequency  # noqa: B018


def test_a_stretched_string_rings_by_its_tension():
    band = Box((0, 0), (1, 0.004))
    ends = {band.face((0, 0.002)): Clamp, band.face((1, 0.002)): Displacement((0.5, 0))}
    string = Hyperelasticity(domain=band, lame=(0.0, 1.0), density=1.0, boundary=ends)
    assert values(string, 1, h=0.01, order=2) == pytest.approx(
        [np.pi**2 * (1 - 1 / 2.25)], rel=0.01
    )


def test_what_modes_cannot_do_is_named():
    with pytest.raises(InputError, match="give density"):
        Solver(Elasticity(domain=DISC, young=1.0, boundary={DISC: Roller}), h=0.2, order=2).modes(1)
    with pytest.warns(DDFEMWarning, match="from mode .* only a few cells"):
        modes = Solver(DRUM, h=0.1, order=1).modes(20)
    with pytest.raises(InputError, match="a mode has none"):
        modes[0].flux(DISC)
    with pytest.raises(InputError, match="CompactDDM take no tolerance"):
        Solver(DRUM, "CompactDDM").modes(1, 0.01)
    turning = ReactionAdvection(domain=DISC, boundary={DISC: 0.0}, velocity=lambda x: [-x[1], x[0]])
    with pytest.raises(SolveError, match="complex"):
        Solver(turning, h=0.1, order=2).modes(3)
