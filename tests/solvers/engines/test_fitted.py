"""`Fitted` against exact and published values, and `compare`."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
import ufl
from manufactured import Advected, Manufactured, errors, slope
from processes import output
from solid_cases import WEIGHT, Cook

from ddfem_app import InputError, Solver, compare
from ddfem_app.geometry import SDF, Ball, Box, Cylinder, Ellipse, HalfSpace, Polygon, Torus
from ddfem_app.problems import Poisson
from ddfem_app.problems.cases import Cantilever, StreamFunction, five_balls
from ddfem_app.run import main
from ddfem_app.workflows.settings import settings_for, solver_for

fitted = pytest.mark.fitted
PLATE = Box((-0.43, -0.31), (0.41, 0.37), name="edge") - Ball(0.1, (0.05, 0.15), name="hole")
SQUARE, CUBE = Box((0, 0), (1, 1)), Box((0, 0, 0), (1, 1, 1))


class Diamond(SDF):
    def sdf(self, x):
        return (abs(x[0]) + abs(x[1]) - 1) / ufl.sqrt(2)


def with_defaults(problem, **settings):
    return solver_for(problem, settings_for(problem, method="Fitted", **settings)).solve()


def test_without_gmsh_one_line_names_the_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "gmsh", None)
    with pytest.raises(InputError, match="^[^\n]*`make fitted`[^\n]*$"):
        Solver(Manufactured(), "Fitted")


@fitted
def test_poisson(engine):
    psi = with_defaults(StreamFunction(), engine=engine)
    assert psi.integrate(lambda x, U, DU: U[0]) == pytest.approx(-0.00536136, rel=0.003)
    assert psi((0, 0))[0] == pytest.approx(-0.0265066, rel=0.003)


@pytest.mark.long
@fitted
def test_solids():
    beam = with_defaults(Cantilever())
    assert beam([(1.3, 0), (0, 0)])[:, 1] == pytest.approx([-0.75456, -0.27137], rel=0.003)
    assert beam.reaction("Cutoff")[1] == pytest.approx(WEIGHT, rel=1e-3)
    membrane = with_defaults(Cook(), order=2, h=1.0)
    assert membrane((48, 52))[1] == pytest.approx(23.96, rel=0.002)


@pytest.mark.long
@fitted
@pytest.mark.parametrize("family", [Manufactured, Advected])
def test_pieces_and_walls_keep_their_conditions(family, engine):
    kinds = {"edge": "robin", "hole": "value", 1: "value", 4: "flux"}
    problem = family(domain=PLATE, box=((-0.3, -1), (1, 0.3)), kinds=kinds)
    found = errors(problem, (80, 160), "Fitted", engine=engine)
    assert slope(found) > 1.8 and found[-1] < 4e-4


@fitted
@pytest.mark.parametrize(
    ("shape", "measure"),
    [
        (five_balls().scale(1e-6), 2.8143757e-12),
        (Ellipse((0.5, 1)).rotate(0.3).translate((70, 0)) & HalfSpace((70, 0), (1, 2)), np.pi / 4),
        (SQUARE | SQUARE.translate((1, 0.5)) | Ball(0.5, (4, 0)), 2 + np.pi / 4),
        (SQUARE ^ Polygon([(0.5, 0.5), (2, 0.5), (2, 0.8), (0.5, 0.8)]), 1.15),
        (Diamond() - Diamond().scale(0.5), 1.5),
        (SQUARE.round(0.25), 2 + np.pi / 16),
        (CUBE - Cylinder(0.2, (0.5, -1, 0.5), (0.5, 2, 0.5)), 1 - 0.04 * np.pi),
        (Torus(1, 0.4, axis=(1, 0, 0)) & HalfSpace((0, 0, 0), (0, 1, 1)), 0.16 * np.pi**2),
        (Ellipse((1, 0.7, 0.8)) - Ball(0.3, (0, 0, 0)), 4 / 3 * np.pi * 0.533),
        (Diamond().extrude(0.5), 1.0),
        (SQUARE.extrude(0.5).rotate(1, (1, 1, 0)), 0.5),
    ],
)
def test_shapes_have_their_measure_and_hold_a_linear_solution(shape, measure):
    plane, dim = lambda x: x[0] - 2 * x[1], shape.dimension or 2
    solver = Solver(
        Poisson(domain=shape, boundary={shape: plane}),
        "Fitted",
        h=measure ** (1 / dim) / {2: 40, 3: 10}[dim],
    )
    solution = solver.solve()
    assert solution.measure == pytest.approx(measure, rel={2: 1e-3, 3: 0.02}[dim])
    assert solution.error(plane) < 1e-8


@fitted
def test_what_it_cannot_mesh_is_refused():
    with pytest.raises(InputError, match="cannot mesh Round.*in 3D"):
        Solver(Poisson(domain=CUBE.round(0.1), reaction=lambda U: -U), "Fitted").solve()


@fitted
def test_the_grids_agree_inside():
    solvers = [Solver(StreamFunction(), m, h=0.02) for m in ("Fitted", "CompactDDM", "DDM1")]
    overlays = [solver._setup.assembler.embedding for solver in solvers]
    centres = [o.grid.corners(o.high < -0.04).mean(axis=1).round(9) for o in overlays]
    assert len(centres[0]) > 500
    assert all(set(map(tuple, c)) == set(map(tuple, centres[0])) for c in centres)


@pytest.mark.long
@fitted
@pytest.mark.dune
def test_on_two_ranks_and_in_3d(tmp_path):
    command = f"-m ddfem_app.run cantilever --method Fitted --refine 1 --json --out {tmp_path}"
    one, two = (
        json.loads(output(*command.split(), "--engine", e, ranks=n))
        for e, n in (("embedded", 1), ("dune", 2))
    )
    assert two["integral"][1] == pytest.approx(one["integral"][1], rel=1e-7)
    ball = Manufactured(domain=Ball(0.4, (0, 0, 0), name="all"))
    ours, theirs = (
        Solver(ball, "Fitted", 1 / 12, 2, engine=e).solve() for e in ("embedded", "dune")
    )
    assert theirs.error(ours) < 0.05 * ours.error(ball.exact) < 1e-4


@fitted
def test_compare_measures_the_difference():
    problem = Manufactured()
    runs = compare(problem, ["CompactDDM", "nddm"], h=0.02, order=2)
    assert list(runs) == ["CompactDDM", "NDDM", "Fitted"]
    for run in list(runs.values())[:2]:
        assert run.difference == pytest.approx(run.solution.error(problem.exact), rel=0.1)
        assert f"{run.difference:.2e}" in str(runs)


@pytest.mark.long
@fitted
@pytest.mark.parametrize(
    ("flags", "bound"),
    [
        ("poisson --h 0.02", 0.005),
        ("chemistry --h 0.02 --until 0.5 --method compactddm,DDM1", 0.1),
        ("cahn-hilliard --h 0.025 --until 1e-5 --method CompactDDM", 0.05),
        ("cantilever --h 0.05 --method CompactDDM", 0.02),
        (
            "twisted-beam --h 0.1 --order 1 --set angle=0.1 --set load_steps=1 --method CompactDDM",
            0.05,
        ),
    ],
)
def test_compare_on_the_command_line(flags, bound, tmp_path, capsys):
    assert main([*flags.split(), "--compare", "--json", "--out", str(tmp_path)]) == 0
    result = json.loads(capsys.readouterr().out)
    rows = result["comparison"]
    assert rows[0]["dofs"] == result["dofs"] and rows[-1]["method"] == "Fitted"
    assert 0 < rows[0]["difference"] < bound and not any(row["failure"] for row in rows)
    assert all(Path(file).exists() for file in result["files"])
