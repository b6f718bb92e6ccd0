"""Eigenvalues against Bessel's, the beam's and published ones."""

import numpy as np
import pytest
import ufl
from scipy.optimize import brentq
from scipy.special import i0, i1, jn_zeros, jnp_zeros

from ddfem_app import BndFlux_v, DDFEMWarning, InputError, Piecewise, SolveError, Solver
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
from ddfem_app.solvers.algebra import eigen
from ddfem_app.solvers.modes import Linearised, Sought, eigen_of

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


@pytest.mark.long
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


def test_a_slab_guides_its_modes_far_below_zero(engine):
    """In a well of depth 25 and half-width 1, k tan k = κ or −k cot k = κ, with k² + κ² = 25."""
    wide = Box((-6, 0), (6, 0.2))
    depth = Piecewise({Box((-1, -1), (1, 1)): 1e4 + 25}, default=1e4)
    guide = Poisson(domain=wide, reaction=lambda x, U: depth(x) * U)
    phase = lambda k, n: k - n * np.pi / 2 - np.arccos(k / 5)
    right = [brentq(phase, 0, 5, (n,)) ** 2 for n in range(3)]
    assert np.add(values(guide, 3, engine=engine), 1e4 + 25) == pytest.approx(right, rel=0.005)


@pytest.mark.long
def test_the_levels_of_a_flat_atom():
    """In the plane they are −1 / (2n − 1)² for −Δ − 1/r, with 2n − 1 states each."""
    pull = lambda x, U: U / ufl.sqrt(ufl.dot(x, x))
    atom = Poisson(domain=Ball(40, (0, 0), name="far"), reaction=pull, boundary={"far": 0.0})
    assert values(atom, 4) == pytest.approx([-1, -1 / 9, -1 / 9, -1 / 9], rel=0.02)


@pytest.mark.parametrize("is_counted", [True, False])
def test_a_deep_state_and_shallow_ones(is_counted, monkeypatch):
    """Two strips that are apart: a well 1e5 deep that fills one of them, and none in the other."""
    if not is_counted:
        monkeypatch.setattr(eigen, "negative_eigenvalues", lambda matrix, space: None)
    speck, strip = Box((0, 0), (0.005, 0.005)), Box((0.2, 0), (1.2, 0.1))
    well = lambda x, U: ufl.conditional(x[0] < 0.1, 1e5, -1.0) * U
    found = values(Poisson(domain=speck | strip, reaction=well), 3, h=0.05, order=3)
    assert found == pytest.approx([-1e5, 1, 1 + np.pi**2], rel=1e-5)


def test_a_rim_that_feeds_has_the_lowest_mode():
    """No source tells of it. I₀(κr) has κ I₁(κ) / I₀(κ) = 8 at the rim."""
    fed = Poisson(domain=DISC, boundary={DISC: BndFlux_v(lambda U: 8 * U[0])})
    kappa = brentq(lambda k: k * i1(k) / i0(k) - 8, 1, 20)
    assert values(fed, 1, h=0.1, order=3) == pytest.approx([-(kappa**2)], rel=1e-4)


@pytest.mark.parametrize(
    "check", ["pivots", "noise", pytest.param("kernel", marks=pytest.mark.long)]
)
def test_a_mode_that_no_guess_holds_is_found(check, monkeypatch):
    """The guesses are exact modes, but for the second. So the iteration alone is content."""
    if check == "noise":
        monkeypatch.setattr(eigen, "negative_eigenvalues", lambda matrix, space: None)
    if check == "kernel":
        monkeypatch.setattr(eigen, "DIRECT_IN_2D", 0)
    plate = Box((0, 0), (1, 0.7))
    setup = Solver(Poisson(domain=plate, boundary={plate: 0.0}), h=0.1, order=3)._setup
    (first := eigen_of(Linearised(setup, Sought(6)))).start(6)
    second = eigen_of(Linearised(setup, Sought(3)))
    second.start(3, first.converged(1e-9).vectors[:, [0, 2, 3, 4]])
    right = sorted(np.pi**2 * (a**2 + (b / 0.7) ** 2) for a in range(1, 5) for b in range(1, 4))
    assert second.converged(1e-4).values[1] == pytest.approx(right[2], rel=1e-4)
    assert second.complete(1e-4).values[:3] == pytest.approx(right[:3], rel=1e-4)


@pytest.mark.long
def test_a_slender_bar_twists_at_saint_venants_frequency():
    """A square has the torsion constant 0.1406 a⁴. Four bending modes lie below."""
    bar = Box((0, 0, 0), (1, 1, 15))
    clamped = {bar.face((0.5, 0.5, 0)): Clamp}
    modes = Solver(Elasticity(domain=bar, lame=(0.0, 1.0), density=1.0, boundary=clamped)).modes(5)
    assert modes[4].frequency == pytest.approx((0.1406 * 6) ** 0.5 / 60, rel=0.01)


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
