"""Hot spots, singular places and the safety factor."""

import numpy as np
import pytest
from pytest import approx

from ddfem_app import InputError, Solver
from ddfem_app.geometry import Ball, Box, Ellipse, load
from ddfem_app.problems import Clamp, Elasticity, Force, Pressure, Symmetry, Traction


def plate(hole):
    """A quarter of a wide sheet about a hole, under a stress of 1 along x."""
    sheet = Box((0, 0), (100, 100)) - hole
    cuts = sheet.face((0, 50)), sheet.face((50, 0))
    boundary = {cuts: Symmetry, sheet.face((100, 50)): Traction((1, 0))}
    return Elasticity(domain=sheet, young=1e4, plane="stress", yield_stress=12.0, boundary=boundary)


def is_within(spot, true, rel=0.03):
    return abs(spot.value / true - 1) <= spot.error <= rel


@pytest.mark.parametrize(("hole", "peak"), [(Ball(1, (0, 0)), 3), (Ellipse((0.4, 1)), 6)])
def test_a_hole_raises_the_stress_as_kirsch_and_inglis_say(hole, peak, engine):
    solution = Solver(plate(hole), engine=engine).solve()
    spot = solution.hot_spots()[0]
    assert is_within(spot, peak) and spot.point == approx([0, 1], abs=0.05)
    assert solution.safety_factor == approx(12 / spot.value) and not solution.singular_places()


@pytest.mark.long
def test_a_tighter_tolerance_gives_a_tighter_bar():
    spot = Solver(plate(Ellipse((0.4, 1)))).solve(1e-3).hot_spots(1)[0]
    assert spot.error <= 3e-3 and spot.value == approx(6, rel=3e-3)


@pytest.mark.long
def test_a_small_cavity_in_a_cad_part_is_found(cad, tmp_path):
    """Southwell and Gough's stresses on its equator are 45/22 and 3/22, for a ratio of 0.3."""
    part = cad.cut(cad.box((-10, -10, -10), (10, 10, 10)), cad.sphere(0.6))
    cad.write_step(tmp_path / "a.step", [("block", part, (0, 0, 0))])
    block = load(tmp_path / "a.step")
    mirrors = tuple(block.face(point) for point in -10 * np.eye(3))
    boundary = {mirrors: Symmetry, block.face((0, 0, 10)): Pressure(-1.0)}
    spot = Solver(Elasticity(domain=block, young=1e3, boundary=boundary)).solve().hot_spots()[0]
    assert is_within(spot, (45**2 - 45 * 3 + 3**2) ** 0.5 / 22) and spot.face.kind == "sphere"


def test_the_stress_beside_a_clamp_counts_if_no_peak_is_near_it():
    beam = Box((0, 0), (40, 2))
    boundary = {beam.face(1): Clamp, beam.face(4): Force((0, -1))}
    problem = Elasticity(
        domain=beam, young=1e6, plane="stress", yield_stress=1.0, boundary=boundary
    )
    solution = Solver(problem).solve()
    spot = solution.hot_spots()[0]
    assert spot.beside.startswith("the edge of a support") and 0.9 < spot.point[0] < 1.5
    assert spot.value == approx(1.5 * (40 - spot.point[0]), rel=0.03)
    places = solution.singular_places()
    assert sorted(tuple(place.point) for place in places) == [(0, 0), (0, 2)]


@pytest.mark.long
def test_a_clamped_bore_ends_in_the_edge_of_a_support_and_a_step_in_a_corner(cad, tmp_path):
    part = cad.fused(cad.box((0, 0, 0), (30, 10, 4)), cad.box((0, 0, 0), (15, 10, 7)))
    cad.write_step(
        tmp_path / "a.step", [("lever", cad.cut(part, cad.cylinder(2, 9, (6, 5, -1))), (0, 0, 0))]
    )
    lever = load(tmp_path / "a.step")
    boundary = {lever.select("cylinder"): Clamp, lever.face((30, 5, 2)): Force((0, 0, -100))}
    solution = Solver(Elasticity(domain=lever, material="steel", boundary=boundary)).solve()
    for place in (places := solution.singular_places()):
        on_rim = np.hypot(*place.point[:2] - (6, 5)) == approx(2, rel=0.01)
        assert place.cause == ("the edge of a support" if on_rim else "a sharp inner corner")
        assert on_rim or place.point[::2] == approx([15, 4])
    assert len({place.cause for place in places}) == 2
    with pytest.warns(match="the edge of a support"):
        solution.peak("von_mises", over=lever.select("cylinder"))


def test_one_grid_gives_no_error_bar_and_a_mode_no_hot_spot():
    problem = plate(Ball(20, (0, 0)))
    assert Solver(problem, h=5).solve().hot_spots(1)[0].error is None
    problem.density = 1.0
    with pytest.raises(InputError, match="a mode has no size"):
        Solver(problem, h=10).modes(1)[0].hot_spots()


def test_a_peak_on_one_face_is_not_that_of_the_whole(engine):
    ring = (Ball(2, (0, 0), name="rim") - Ball(1, (0, 0), name="bore")) & Box(
        (0, 0), (3, 3), name="cuts"
    )
    problem = Elasticity(domain=ring, young=1e3, boundary={"bore": Pressure(3.0), "cuts": Symmetry})
    solution = Solver(problem, h=0.1, order=3, engine=engine).solve()
    assert solution.peak("principal").value == approx(5, rel=1e-3)
    assert solution.peak("principal", over="rim").value == approx(2, rel=1e-3)
