"""The true error is within the tolerance asked, and at most twice the estimate."""

import json
import runpy

import numpy as np
import pytest
import ufl
from manufactured import Manufactured
from processes import ROOT
from scipy.special import j1
from solid_cases import Cook

from ddfem_app import InputError, SolveError, Solver
from ddfem_app.geometry import Ball, Box
from ddfem_app.problems import Poisson
from ddfem_app.problems.cases import Cantilever, StreamFunction
from ddfem_app.run import main
from ddfem_app.solvers.grid import memory

T4 = runpy.run_path(str(ROOT / "examples/mixed_conditions.py"))["Plate"]
WAVE = np.pi * 5**0.5
DISC = {
    "integral of u": np.sin(0.3) * 0.8 * np.pi * j1(0.4 * WAVE) / WAVE,
    "u at (0, 0)": np.sin(0.3),
}
CASES = {
    "disc": (Manufactured, {}, (0, 0), DISC),
    "poisson": (
        StreamFunction,
        {"refine": 2},
        (0, 0),
        {"integral of psi": -0.00536136, "psi at (0, 0)": -0.0265066},
    ),
    "cantilever": (Cantilever, {"h": 0.02, "refine": 2}, (1.3, 0), {"uy at (1.3, 0)": -0.75456}),
    "T4": (T4, {}, (0.6, 0.2), {"temperature at (0.6, 0.2)": 18.25}),
    "Cook": (Cook, {}, (48, 52), {"uy at (48, 52)": 23.9677}),
}
PUBLISHED = {"T4": 0.005 / 18.25, "Cook": 1e-4 / 23.96}
"""What their last digit leaves open. Cook's is the limit of fitted meshes of order 3."""


@pytest.mark.long
@pytest.mark.usefixtures("each_default")
@pytest.mark.parametrize("tolerance", [0.01, 0.002])
@pytest.mark.parametrize("case", CASES)
def test_the_estimate_holds(case, tolerance):
    problem, settings, probe, truth = CASES[case]
    solution = Solver(problem(), **settings).solve(tolerance, [probe])
    print(solution.study)
    assert solution.error_estimate <= tolerance
    for name, exact in truth.items():
        found = solution.estimates[name]
        error = abs(found.value / exact - 1)
        print(name, error)
        assert error <= tolerance and error <= 2 * found.error + PUBLISHED.get(case, 0)
    if case == "disc" and solution.grid.order < 3:  # order 3 is far better than its estimate
        assert 0.5 < solution.estimates["U in L2"].error / solution.error(problem.exact) < 3


def test_a_study_shows_the_order(engine, tmp_path):
    square = {"square": lambda solution: solution.integrate(lambda x, U, DU: U**2)}
    study = Solver(Manufactured(), h=0.0125, order=1, engine=engine).study(3, quantities=square)
    assert study.h == [0.05, 0.025, 0.0125]
    assert study.estimates["square"].order == pytest.approx(2, abs=0.15)
    assert f"{study.values['square'][0]:.6g}" in str(study)
    assert len(study.plot(tmp_path / "study.png").axes[0].lines) == len(study.estimates) + 1


def test_a_value_that_is_zero_does_not_hold_up_the_rest(each_default):
    disc = Ball(1, (0, 0))
    problem = Poisson(domain=disc, boundary={disc: lambda x: ufl.exp(x[1]) * ufl.sin(x[0])})
    solution = (solver := Solver(problem)).solve(0.01)
    assert solution.estimates["integral of u"].is_near_zero and solution.dofs < 2 * len(
        solver.grid.nodes
    )


def test_a_band_refuses_a_singular_quantity():
    ell = Box((-1, -1), (1, 1)) - Box((0, 0), (2, 2))
    corner = {"slope": lambda solution: solution.gradient((0, 0))[0, 0]}
    with pytest.raises(SolveError, match="slope.*no steady order.*singular"):
        Solver(Poisson(domain=ell, boundary={ell: 0}, source=1), "CompactDDM", h=0.04).solve(
            0.01, quantities=corner
        )


def test_a_tolerance_beyond_the_memory_is_refused_early(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 1e9)
    with pytest.raises(SolveError, match="not reached.*memory") as caught:
        Solver(Manufactured(), "CompactDDM", h=0.01).solve(1e-7)
    assert caught.value.solution.dofs < 10_000
    with pytest.raises(InputError, match="0.01 is 1 %"):
        Solver(Manufactured()).solve(5)


@pytest.mark.long
def test_on_the_command_line(tmp_path, capsys):
    assert main(["poisson", "--tolerance", "0.01", "--json", "--out", str(tmp_path)]) == 0
    result = json.loads(capsys.readouterr().out)
    assert abs(result["integral"][0] / -0.00536136 - 1) < result["error_estimate"] < 0.01
