"""With no settings, a solve is within 1 %, and says what has no limit."""

import json

import numpy as np
import pytest
import ufl
from processes import ROOT, output
from pytest import approx
from scipy.special import j0

from ddfem_app import DDFEMWarning, Piecewise, SolveError, Solver
from ddfem_app.geometry import Ball, Box, Ellipse, Polygon
from ddfem_app.problems import (
    Clamp,
    Elasticity,
    Force,
    Poisson,
    Pressure,
    Stokes,
    Symmetry,
    Velocity,
)
from ddfem_app.run import main
from ddfem_app.solvers.adaptivity.material_errors import exponent

DISC, SQUARE = Ball(1, (0, 0), name="rim"), Box((0, 0), (1, 1))
LEFT, RIGHT, BASE = (SQUARE.face(point) for point in ((0, 0.3), (1, 0.3), (0.3, 0)))


def test_an_easy_problem_takes_one_coarse_grid(engine):
    problem = Poisson(domain=DISC, source=lambda x: 16 * ufl.dot(x, x), boundary={"rim": 0.0})
    solution = (solver := Solver(problem, engine=engine)).solve()
    assert solution.study.dofs == [solution.dofs] and solution.dofs < len(solver.grid.nodes)
    assert solution.error(lambda x: 1 - ufl.dot(x, x) ** 2) < solution.error_estimate < 0.005
    assert solution.estimates["flux of u through 'rim'"].value == approx(8 * np.pi, rel=1e-6)


def test_the_watched_forces_are_those_that_a_solution_reports(engine):
    ends = {LEFT: Clamp, BASE: Symmetry, RIGHT: Force((1, -2))}
    solution = Solver(Elasticity(domain=SQUARE, young=1e4, boundary=ends), engine=engine).solve()
    for face in ends:
        watched = solution.estimates[f"force on {face.name!r}"]
        assert watched.value == approx(solution.reaction(face), abs=1e-9)


@pytest.mark.long
def test_a_thin_reaction_layer_has_its_flux(engine):
    problem = Poisson(domain=Box((0, 0), (1, 0.2)), reaction=lambda U: -4e6 * U[0])
    problem.boundary = {(inlet := problem.domain.face((0, 0.1))): 1.0}
    assert -Solver(problem, engine=engine).solve().flux(inlet)[0] == approx(400, rel=0.01)


@pytest.mark.long
def test_a_short_wave_has_its_amplitude():
    drum = Poisson(domain=DISC, reaction=lambda U: 32.0**2 * U[0], boundary={"rim": 1.0})
    assert Solver(drum).solve()((0, 0))[0] == approx(1 / j0(32.0), rel=0.01)


@pytest.mark.parametrize(
    "problem",
    [
        Poisson(domain=DISC, boundary={"rim": 300.0}),
        Elasticity(
            domain=DISC & SQUARE, young=1e3, expansion=1e-3, temperature=2.0, plane="stress",
            boundary={SQUARE: Symmetry},
        ),
        Stokes(domain=DISC, boundary={"rim": Velocity(lambda x: [-x[1], x[0]])}),
    ],
    ids=["no flux", "no stress", "no force"],
)  # fmt: skip
def test_what_is_zero_asks_for_no_finer_grid(problem):
    solution = Solver(problem).solve()
    assert len(solution.study.dofs) == 1 and solution.error_estimate < 1e-3


def test_a_flux_at_a_jump_is_singular_and_the_others_are_delivered(engine):
    problem = Poisson(domain=SQUARE, boundary={LEFT: 1.0, SQUARE: 0.0, RIGHT: 0.0})
    solution, n = Solver(problem, engine=engine).solve(), np.arange(1, 20, 2)
    assert solution.flux(RIGHT)[0] == approx((8 / (np.pi * n * np.sinh(np.pi * n))).sum(), 1e-3)
    assert solution((0.5, 0.5))[0] == approx(0.25, rel=1e-3) and solution.error_estimate <= 0.01
    with pytest.warns(DDFEMWarning, match=r"singular.*jump in the given values at \(0, [01]\)"):
        solution.flux(LEFT)


def test_the_exponent_of_a_checkerboard_is_kelloggs():
    sectors = np.tile(np.repeat([161.4476, 1.0], 30), 2)
    assert exponent(sectors) == approx(0.1, rel=1e-3)


def checkerboard(contrast):
    """By Keller's duality it conducts the root of the contrast."""
    corners = 0.0137 + np.array([0, 0.35, 0.7])[:, None] * [1, 1.0]
    board = Box(corners[0], corners[2])
    k = Piecewise({Box(*corners[:2]): contrast, Box(*corners[1:]): contrast}, default=1.0)
    cold = board.face((0.7137, 0.2))
    return Poisson(domain=board, diffusivity=k, boundary={board.face((0, 0.2)): 1, cold: 0}), cold


@pytest.mark.long
@pytest.mark.parametrize(("contrast", "tolerance"), [(9.0, 0.005), (64.0, 0.1), (64.0, 0.02)])
def test_the_estimate_holds_where_materials_meet_in_a_corner(contrast, tolerance, engine):
    problem, cold = checkerboard(contrast)
    solution = Solver(problem, h=0.08, engine=engine).solve(tolerance)
    error = abs(solution.flux(cold)[0] / contrast**0.5 - 1)
    assert error <= solution.error_estimate <= tolerance


@pytest.mark.long
def test_a_corner_that_no_cells_resolve_is_refused():
    with pytest.raises(SolveError, match=r"materials meet in a corner at \(0.3637, 0.3637\)"):
        Solver(checkerboard(1e5)[0], h=0.15).solve(0.05)


@pytest.mark.long
def test_a_hole_that_the_first_grid_hides_has_the_peak():
    """Kirsch's factor 3 at a pinhole is above the 2 or so at a large hole that is long and flat."""
    plate = Box((0, 0), (10, 10))
    shape = plate - Ellipse((0.4, 0.2), (3, 3)) - Ball(0.004, (7.13, 7.31))
    loads = {(0, 5): Symmetry, (5, 0): Symmetry, (10, 5): Pressure(-1.0)}
    boundary = {plate.face(point): condition for point, condition in loads.items()}
    problem = Elasticity(domain=shape, young=1e4, plane="stress", boundary=boundary)
    watched = {"peak of von_mises": lambda u: u.peak("von_mises")}
    peak = Solver(problem, h=0.5).solve(0.01, quantities=watched).peak("von_mises")
    assert peak.value == approx(3, rel=0.01) and not peak.is_singular


def test_the_corners_of_a_coarse_polygon_are_singular():
    angles = np.arange(36) * np.pi / 18
    hole = Polygon(0.5 + 0.3 * np.column_stack([np.cos(angles), np.sin(angles)]))
    solution = Solver(Poisson(domain=SQUARE - hole, boundary={LEFT: 1, RIGHT: 0}), h=0.025).solve()
    with pytest.warns(DDFEMWarning, match="sharp inner corner"):
        assert solution.peak(lambda x, U, DU: ufl.inner(DU, DU)).is_singular


@pytest.mark.long
def test_the_case_stress_has_its_peak_within_the_tolerance(tmp_path, capsys):
    """Inglis: 1 + 2 a/b at an elliptic hole."""
    import ezdxf

    drawing = ezdxf.new()
    drawing.modelspace().add_lwpolyline([(0, 0), (300, 0), (300, 300), (0, 300)], close=True)
    drawing.modelspace().add_ellipse((141.3, 163), (0, 3), 0.125)
    drawing.saveas(path := tmp_path / "plate.dxf")
    flags = "--roller 0,150 --roller 150,0 --pressure 300,150=-1 --set plane=stress --json"
    assert (
        main(["stress", "--geometry", str(path), "--out", str(tmp_path / "o"), *flags.split()]) == 0
    )
    peak = json.loads(capsys.readouterr().out)["peaks"]["von_mises"]
    assert peak["value"] == approx(17, rel=0.01) and peak["singularity"] is None


@pytest.mark.long
def test_the_case_heat_calls_a_flow_at_a_jump_singular(tmp_path, capsys):
    (path := tmp_path / "square.csv").write_text("0,0\n1,0\n1,1\n0,1\n")
    flags = "--temperature 0,0.5=1 --temperature 0.5,0=0 --json"
    assert (
        main(["heat", "--geometry", str(path), "--out", str(tmp_path / "o"), *flags.split()]) == 0
    )
    result = json.loads(capsys.readouterr().out)
    assert set(result["singular"]) == set(result["flows"])
    assert result["peaks"]["temperature"]["value"] == approx(1, rel=0.01)


@pytest.mark.long
@pytest.mark.dune
def test_on_three_ranks():
    """Each entry is a result over its exact value."""
    ratios = json.loads(output(ROOT / "tests/parallel_control.py", ranks=3))
    assert ratios == approx(dict.fromkeys(ratios, 1.0), rel=0.02) and len(ratios) == 5
