"""Default solves of a model take boxes, and their estimates hold."""

import functools
import itertools
import operator

import numpy as np
import pytest
import ufl
from known_answers import judged
from models import bricks

from ddfem_app import BndFlux_v, BndValue, Problem, SolveError, Solver, TotalFlux
from ddfem_app.geometry import Ball, Box, load
from ddfem_app.problems import Clamp, Elasticity, Force, Poisson, Pressure, Symmetry, Traction
from ddfem_app.solvers.grid import memory
from ddfem_app.solvers.grid.boxes import BoxMeshSpec

CUBE = bricks([(0, 0, 0), (1, 1, 1)])


def is_on_boxes(solution):
    return isinstance(solution.grid.plan, BoxMeshSpec)


def heated_cube(**settings):
    return Poisson(domain=CUBE, boundary={CUBE: 0.0}, source=1.0, **settings)


@pytest.mark.parametrize("tolerance", [None, pytest.param(2e-3, marks=pytest.mark.long)])
def test_a_heated_cube_is_within_its_estimates(tolerance):
    odd = np.array(list(itertools.product(range(1, 120, 2), repeat=3)), dtype=float)
    amplitudes = 64 / np.pi**5 / odd.prod(axis=1) / (odd**2).sum(axis=1)
    integral = amplitudes @ (8 / np.pi**3 / odd.prod(axis=1))
    solution = Solver(heated_cube()).solve(tolerance, probes=[(0.5, 0.5, 0.5)])
    assert is_on_boxes(solution) and solution.error_estimate <= (tolerance or 0.01)
    middle = next(estimate for name, estimate in solution.estimates.items() if " at " in name)
    assert middle.value == pytest.approx(0.0562128, rel=middle.error)
    total = solution.estimates["integral of u"]
    assert total.value == pytest.approx(integral, rel=total.error)


def test_a_cooling_fin_is_within_its_estimate():
    """Its Biot number is 1e-4, so U depends on x alone."""
    fin = bricks([(0, 0, 0), (50, 20, 1)])
    ends = {fin.face((0, 10, 0.5)): TotalFlux(1.0), fin.face((50, 10, 0.5)): BndFlux_v(0.0)}
    problem = Poisson(domain=fin, boundary={fin: BndFlux_v(lambda U: -2e-4 * U[0])} | ends)
    rate = np.sqrt(2e-4 * 42 / 20)
    exact = lambda x: ufl.cosh(rate * (50 - x[0])) / np.sinh(50 * rate) / (20 * rate)
    solution = Solver(problem).solve()
    assert is_on_boxes(solution)
    assert solution.error(exact) < solution.error_estimate + 5e-4


@pytest.mark.long
@pytest.mark.cad
@pytest.mark.parametrize(("share", "tolerance"), [(0.04, 0.03), (0.012, 0.01), (0.06, 0.01)])
def test_holes_that_the_first_boxes_miss_count_in_the_flux(share, tolerance, tmp_path):
    """Rayleigh's square array of bores, which have this share of the area.

    All have one place in their boxes, and the last are narrower than the splines around them.
    """
    import cad_parts as cad

    centres = itertools.product(np.arange(1, 16, 2) / 16, repeat=2)
    bores = [cad.cylinder(np.sqrt(share / np.pi) / 8, 0.125, (x, y, 0)) for x, y in centres]
    drilled = cad.cut(cad.box((0, 0, 0), (1, 1, 0.125)), *bores)
    cad.write_step(path := tmp_path / "slab.step", drilled)
    slab = load(path)
    cold, hot = (slab.face((x, 0.5, 0.06)) for x in (0, 1))
    solution = Solver(Poisson(domain=slab, boundary={cold: 0.0, hot: 1.0})).solve(tolerance)
    assert is_on_boxes(solution)
    flow = 0.125 * (1 - share) / (1 + share)
    assert solution.flux(cold)[0] == pytest.approx(flow, rel=solution.error_estimate)


def strip(thickness):
    shape = bricks([(0, 0, 0), (200, 20, thickness)])
    first, last = (shape.face((x, 10, thickness / 2)) for x in (0, 200))
    boundary = {first: Clamp, last: Force((0, 0, -1e-3 * thickness**3))}
    energy = (1e-3 * thickness**3) ** 2 * 200**3 / (6 * 210e3 * 20 * thickness**3 / 12)
    return Elasticity(domain=shape, boundary=boundary, young=210e3, poisson=0.0), energy


@pytest.mark.parametrize("thickness", [2.0, 0.3])
def test_a_thin_strip_bends_as_a_beam_within_its_estimate(thickness):
    problem, energy = strip(thickness)
    solution = Solver(problem).solve()
    assert is_on_boxes(solution)
    assert solution.energy == pytest.approx(energy, rel=solution.estimates["energy"].error)


IN_2D = ["three balls", "an L, beside its corner", "a narrow source", "an inclusion"]
IN_2D += ["Bratu's problem", "NAFEMS T4", "a small bore"]


@pytest.mark.long
@pytest.mark.parametrize("tolerance", [1e-2, 1e-4])
@pytest.mark.parametrize("name", IN_2D)
def test_a_known_answer_in_2d_is_within_its_estimate(name, tolerance):
    solution, error, estimate = judged(name, tolerance, cells="boxes")
    assert is_on_boxes(solution) and error < estimate <= tolerance


def test_the_stress_in_a_revolved_sphere_is_within_its_estimate():
    half = (Ball(2, (0, 0)) - Ball(1, (0, 0), name="bore")) & Box((0, 0), (3, 3))
    boundary = {"bore": Pressure(7.0), half.face((1.5, 0)): Symmetry}
    problem = Elasticity(domain=half, axisymmetric=True, young=2e4, boundary=boundary)
    hoop = lambda u: u.stress((0.6, 0.8))[2, 2]
    solution = Solver(problem, cells="boxes").solve(quantities={"hoop": hoop})
    assert solution.estimates["hoop"].error <= 0.01
    assert hoop(solution) == pytest.approx(5.0, rel=solution.estimates["hoop"].error)


class Repeating(Problem):
    def F_v(self, t, x, U, DU):
        return DU + ufl.as_matrix([[1.0] + [0.0] * (len(x) - 1)])


@pytest.mark.parametrize("centre", [(0.5, 0.5), (0.0, 0.3), (0.02, 0.99)])
def test_a_periodic_cell_conducts_as_rayleighs_array_wherever_its_hole_is(centre):
    """The hole has 30 % of the area."""
    shifts = itertools.product((-1, 0, 1), repeat=2)
    holes = [Ball(np.sqrt(0.3 / np.pi), np.add(centre, shift)) for shift in shifts]
    cell = functools.reduce(operator.sub, holes, Box((0, 0), (1, 1)))
    solution = Solver(Repeating(domain=cell, periodic=(0, 1)), cells="boxes").solve(1e-3)
    conductivity = 1 - 0.6 / (1.3 - 0.305827 * 0.3**4 - 0.013362 * 0.3**8)
    assert solution.flux(1)[0] == pytest.approx(conductivity, rel=1e-3)
    assert solution.flux(2)[0] == pytest.approx(-conductivity, rel=1e-3)


@pytest.mark.long
def test_a_periodic_cell_conducts_as_a_cubic_array_of_spheres():
    cell = Box((0, 0, 0), (1, 1, 1)) - Ball((0.3 / 4 / np.pi) ** (1 / 3), (0.5, 0.45, 0.52))
    solution = Solver(Repeating(domain=cell, periodic=(0, 1, 2)), cells="boxes").solve()
    assert solution.flux(1)[0] == pytest.approx(1.8 / 2.1, rel=1e-3)


@pytest.mark.long
def test_a_probe_beside_a_singular_edge_is_within_its_estimate():
    _, error, estimate = judged("an edge in 3D", 0.01, cells="boxes")
    assert error < estimate <= 0.01


@pytest.mark.long
@pytest.mark.cad
@pytest.mark.parametrize("direction", [(1, 0, 0), (0.6, 0.8, 0), (0.48, 0.64, 0.6)])
def test_the_stress_in_a_thick_sphere_is_within_its_estimate(direction, tmp_path):
    import cad_parts as cad

    others = cad.box((-2, -2, -2), (2, 2, 2)), cad.box((0, 0, 0), (2, 2, 2))
    eighth = cad.cut(cad.sphere(1), cad.cut(*others), cad.sphere(0.15))
    cad.write_step(path := tmp_path / "shell.step", eighth)
    shell, point = load(path), 0.15 * np.array(direction)
    boundary = {shell.face(0.4 - 0.4 * axis): Symmetry for axis in np.eye(3)}
    boundary[shell.face([0.15 / 3**0.5] * 3)] = Pressure(1.0)
    hoop = lambda u: np.linalg.eigvalsh(u.stress(point))[1:].mean()
    problem = Elasticity(domain=shell, boundary=boundary, young=1e4)
    solution = Solver(problem).solve(quantities={"hoop": hoop})
    estimate = solution.estimates["hoop"]
    assert is_on_boxes(solution) and estimate.error <= 0.01
    assert estimate.value == pytest.approx((0.15**3 + 0.5) / (1 - 0.15**3), rel=estimate.error)


@pytest.mark.long
@pytest.mark.cad
def test_the_peak_at_a_cavity_is_within_its_estimate(tmp_path):
    """The stress at the equator of a small sphere in tension is (27 − 15ν) / (14 − 10ν) times."""
    import cad_parts as cad

    eighth = cad.cut(cad.box((0, 0, 0), (10, 10, 10)), cad.sphere(0.7))
    cad.write_step(path := tmp_path / "block.step", eighth)
    block = load(path)
    boundary = {block.face(5 - 5 * axis): Symmetry for axis in np.eye(3)}
    boundary[block.face((5, 5, 10))] = Traction((0, 0, 1))
    peak = {"peak of von_mises": operator.methodcaller("peak", "von_mises")}
    solution = Solver(Elasticity(domain=block, boundary=boundary, young=1e4)).solve(quantities=peak)
    estimate = solution.estimates["peak of von_mises"]
    assert is_on_boxes(solution)
    along, around = 22.5 / 11, 1.5 / 11
    exact = np.sqrt(along**2 - along * around + around**2)
    assert estimate.value == pytest.approx(exact, rel=estimate.error) and estimate.error <= 0.01


def test_the_modes_of_a_cube_are_within_their_estimates():
    modes = Solver(Poisson(domain=CUBE, boundary={CUBE: 0.0})).modes(7, 0.002)
    for mode, squares in zip(modes, (3, 6, 6, 6, 9, 9, 9), strict=True):
        assert is_on_boxes(mode) and mode.error_estimate <= 0.002
        assert mode.frequency == pytest.approx(np.sqrt(squares) / 2, rel=mode.error_estimate)


@pytest.mark.parametrize(("length", "height"), [(400, 2.0), (500, 2.5)])
def test_the_modes_of_a_slender_bar_are_those_of_a_beam(length, height):
    bar = bricks([(0, 0, 0), (length, 3, height)])
    steel = {"young": 210e3, "poisson": 0.0, "density": 7.85e-9}
    modes = Solver(Elasticity(domain=bar, boundary={bar.face((0, 1, 1)): Clamp}, **steel)).modes(3)
    unit = np.sqrt(210e3 / 7.85e-9 / 12) / (2 * np.pi * length**2)
    for mode, factor in zip(modes, (height * 3.51602, 3 * 3.51602, height * 22.0345), strict=True):
        assert is_on_boxes(mode)
        assert mode.frequency == pytest.approx(factor * unit, rel=mode.error_estimate)


@pytest.mark.parametrize(
    ("settings", "tolerance"),
    [({"cells": "simplices"}, None), ({"order": 2}, None), ({"h": 0.3}, 0.05), ({}, 1e-3)],
)
def test_other_settings_keep_simplices(settings, tolerance):
    problem = Poisson(domain=CUBE, boundary={CUBE: BndValue(lambda x: x[0])})
    assert not is_on_boxes(Solver(problem, **settings).solve(tolerance))


def test_a_foil_that_is_too_thin_for_boxes_takes_simplices():
    foil = bricks([(0, 0, 0), (1, 1, 2e-5)])
    ends = [BndValue(float(k), where=lambda x, k=k: abs(x[0] - k) < 1e-9) for k in (0, 1)]
    solution = Solver(Poisson(domain=foil, boundary={foil: ends})).solve()
    assert not is_on_boxes(solution) and solution.error(lambda x: x[0]) < 1e-6


def test_too_little_memory_ends_with_the_finest_boxes(monkeypatch):
    solver = Solver(heated_cube())
    first = solver.solve(0.5).grid.plan
    monkeypatch.setattr(memory, "available", lambda: 1.001 * memory.needed(first.size(), 1))
    with pytest.raises(SolveError, match="would not fit in memory") as caught:
        solver.solve(0.002)
    assert is_on_boxes(caught.value.solution)
