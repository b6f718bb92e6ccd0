"""Grids that follow the solution: the bar holds, and unknowns go where the error is made."""

import pickle

import known_answers as known
import numpy as np
import pytest
import ufl
from known_answers import DISC, ELL, KNOWN, around_a_corner, held, judged

from ddfem_app import DDFEMWarning, SolveError, Solver, TimeStepper
from ddfem_app.geometry import Ball, Box
from ddfem_app.problems import Clamp, Elasticity, Force, Hyperelasticity, Poisson, Traction
from ddfem_app.solvers.adaptivity import two_orders
from ddfem_app.solvers.grid import memory


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "tolerance"),
    [
        ("an L, beside its corner", 1e-4),
        ("a change of condition", 1e-3),
        ("a narrow source", 1e-3),
        ("an inclusion", 0.03),
        ("a layer at an outflow", 0.01),
        ("Bratu's problem", 1e-4),
        ("a small bore", 1e-3),
    ],
)
def test_the_bar_holds(name, tolerance):
    _, error, estimate = judged(name, tolerance)
    assert error <= estimate <= tolerance


@pytest.mark.long
@pytest.mark.parametrize(
    "name", ["an L, beside its corner", "a layer at an outflow", "a small bore"]
)
def test_the_bar_of_a_named_order_is_tight(name):
    solution, error, estimate = judged(name, 1e-3, order=2)
    assert error <= estimate <= min(1e-3, 8 * error) and solution.grid.order == 2


@pytest.mark.long
@pytest.mark.parametrize(("name", "h"), [("a change of condition", 0.1), ("an edge in 3D", 0.25)])
def test_from_a_coarse_grid(name, h, engine):
    solution, error, estimate = judged(name, 0.01, h=h, engine=engine)
    assert error <= estimate <= 0.01 and solution.grid.order == 3


@pytest.mark.long
def test_a_corner_costs_no_order():
    """A uniform grid has the order 4/3 here in L2, and a smooth problem 3."""
    solver = Solver(held(ELL, around_a_corner), h=0.25, order=2)
    coarse, fine = (solver.solve(tolerance) for tolerance in (1e-4, 3e-6))
    gain = coarse.error(around_a_corner) / fine.error(around_a_corner)
    assert np.log(gain) / np.log(fine.dofs / coarse.dofs) * 2 > 2.7


@pytest.mark.long
def test_a_quantity_with_no_limit_is_named_and_the_others_are_delivered(tmp_path):
    quantities = {"slope": lambda u: u.gradient((0, 0))[0, 0], "near": known.at(-0.05, 0.05)}
    with pytest.warns(DDFEMWarning, match=r"slope has no limit.* at \(0, 0\)"):
        solution = Solver(held(ELL, around_a_corner), h=0.2).solve(1e-3, quantities=quantities)
    assert solution.estimates["slope"].error == np.inf and solution.error_estimate <= 1e-3
    assert solution((-0.05, 0.05))[0] == pytest.approx(0.005 ** (1 / 3), rel=1e-3)
    assert "no limit" in str(solution.study)
    assert len(solution.study.plot(tmp_path / "study.png").axes[0].lines) == len(solution.estimates)
    assert pickle.loads(pickle.dumps(solution)).dofs == solution.dofs


@pytest.mark.long
def test_a_solid_at_finite_strain_agrees_with_a_fine_grid():
    bar = Box((0, 0), (2, 0.5))
    ends = [Clamp(where=lambda x: x[0] <= 0), Traction((0, -0.01), where=lambda x: x[0] >= 2)]
    problem = Hyperelasticity(domain=bar, boundary={bar: ends}, lame=(1.0, 1.0))
    found = Solver(problem, h=0.2).solve(0.003, [(2, 0)])
    fine = Solver(problem, h=0.05, order=3, refine=1).solve()
    assert found((2, 0))[1] == pytest.approx(fine((2, 0))[1], rel=0.003)


def test_short_of_memory_it_stops_with_the_best_so_far(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 2e7)
    with pytest.raises(SolveError, match="not reached.*memory") as caught:
        Solver(held(ELL, around_a_corner), h=0.2, order=2).solve(1e-7)
    best = caught.value.solution
    assert best.error(around_a_corner) < best.error_estimate < 1e-3


@pytest.mark.parametrize(
    ("name", "what"),
    [
        ("a narrow source", r"source near \(-?0.0"),
        ("a thin layer that insulates", r"material near \(0.5"),
    ],
)
def test_data_that_is_finer_than_a_given_grid_is_located(name, what):
    with pytest.warns(DDFEMWarning, match=f"{what}.*finer than the cells"):
        Solver(KNOWN[name]().problem, "CompactDDM").solve()


def test_so_is_a_start_that_is():
    spot = lambda x: ufl.exp(-((x[0] - 0.3) ** 2 + x[1] ** 2) / 0.005**2)
    with pytest.warns(DDFEMWarning, match=r"initial state near \(0.[23]"):
        TimeStepper(Solver(held(DISC, initial=spot), h=0.033), 0.01)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "tolerance", "method"),
    [
        ("an L, beside its corner", 2e-3, "CompactDDM"),
        ("a change of condition", 1e-2, "CompactDDM"),
        ("the disc test", 1e-2, "NSDDM"),
    ],
)
def test_a_band_is_halved_while_the_interior_is_spared(name, tolerance, method, engine):
    solution, error, estimate = judged(name, tolerance, method=method, engine=engine)
    assert error < min(2 * estimate, tolerance)
    assert solution.study.dofs[-1] < 2.2 * solution.study.dofs[-2]
    embedding = solution._embedding
    sizes, cut = np.abs(embedding.grid.determinant), (embedding.low < 0) & (embedding.high > 0)
    assert sizes[cut].max() < 1.01 * sizes.min() < sizes.max() / 3


@pytest.mark.long
def test_a_band_does_not_miss_a_narrow_source():
    assert judged("a narrow source", 0.03, method="CompactDDM")[1] < 0.03


def test_a_small_hole_has_its_flux_by_default():
    disc, hole = Ball(1, (0, 0)), Ball(0.005, (0, 0))
    u = Solver(Poisson(domain=disc - hole, boundary={disc: 0, hole: 1})).solve()
    assert u.gradient((0.005, 0))[0, 0] == pytest.approx(200 / np.log(0.005), rel=0.01)


@pytest.mark.long
def test_a_large_grid_in_3d_starts_coarse_and_ends_at_the_higher_order(monkeypatch):
    monkeypatch.setattr(two_orders, "LARGE", 30_000)
    edge = KNOWN["an edge in 3D"]()
    solver = Solver(edge.problem)
    solution = solver.solve(2e-4, quantities={"it": edge.quantity})
    at_order_2 = solution.study.dofs[0] * (2 / 3) ** 3  # the study counts those of order 3
    assert at_order_2 < len(solver.grid.nodes) / 5
    assert solution.grid.order == 3 and solution.study.dofs[-1] == solution.dofs
    error = abs(edge.quantity(solution) / edge.value - 1)
    assert error < solution.estimates["it"].error <= 2e-4


@pytest.mark.long
def test_the_higher_order_balances_its_load_exactly(monkeypatch):
    monkeypatch.setattr(two_orders, "LARGE", 60_000)
    bar = Box((0, 0, 0), (3, 1, 1))
    root, load = bar.face((0, 0.5, 0.5)), (0.0, 2.0, -5.0)
    ends = {root: Clamp, bar.face((3, 0.5, 0.5)): Force(load)}
    bent = Solver(Elasticity(domain=bar, boundary=ends, young=1e3)).solve(0.003)
    assert bent.grid.order == 3 and bent.dofs > 6000
    assert -bent.reaction(root) == pytest.approx(load, abs=1e-8)
