"""The adaptive loop itself, Dörfler's marking, and the specs that the loop passes on."""

import dataclasses

import numpy as np
import pytest
from known_answers import ELL, around_a_corner, held, judged

from ddfem_app import SolveError, Solver
from ddfem_app.geometry import Ball, Box
from ddfem_app.solvers.adaptivity.loop import LargestError, Strategy, adapt, dorfler
from ddfem_app.solvers.equilibrium import solve_once
from ddfem_app.solvers.grid import memory, selection
from ddfem_app.solvers.grid.marks import Marks


class ByTrueError(Strategy):
    """A strategy with one solve a grid, whose indicator is the error against the exact solution."""

    def __init__(self, setup, tolerance):
        self.setup, self.tolerance, self.marks = setup, tolerance, Marks(setup.spec.lattice)

    def solve(self, spec):
        self.solution = solve_once(self.setup.on(spec))

    def estimate(self):
        self.error = self.solution.error(around_a_corner)
        return LargestError("U", self.error, "large", self.solution.dofs, self.solution)

    def mark(self):
        if self.error <= self.tolerance:
            return None
        space = self.solution._space
        x, y = (centres := space.grid.corners(slice(None)).mean(axis=1)).T
        exact = np.hypot(x, y) ** (2 / 3) * np.sin((np.arctan2(-x - y, y - x) + 0.75 * np.pi) / 1.5)
        errors = space.at_points(self.solution.values, centres)[0][:, 0] - exact
        squares = errors**2 * np.abs(space.grid.determinant) * (ELL(centres) < 0)
        return dorfler(self.marks, space, squares, self.error / self.tolerance)

    def refine(self, marks):
        self.marks = marks
        return self.setup.spec.with_marks(marks)


def test_another_strategy_takes_the_same_loop():
    setup = Solver(held(ELL, around_a_corner), h=0.25)._setup
    adapt(strategy := ByTrueError(setup, 1e-4), setup.spec, setup.check_memory)
    uniform = Solver(held(ELL, around_a_corner), h=0.05).solve()
    assert strategy.error < uniform.error(around_a_corner)
    assert strategy.solution.dofs < uniform.dofs / 3

    strategy = ByTrueError(setup, 1e-6)
    strategy.most_grids = 2
    with pytest.raises(SolveError, match="1e-06 was not reached.*U is large.*not settle") as caught:
        adapt(strategy, setup.spec, setup.check_memory)
    assert caught.value.solution.dofs > len(setup.measure.space.nodes)


def test_dorfler_marks_the_fewest_cubes_that_hold_its_share():
    setup = Solver(held(Box((0, 0), (1, 1))), h=0.25)._setup
    space, none = setup.measure.space, Marks(setup.spec.lattice)
    places = none.cubes_of(space.grid.corners(slice(None)))[1]
    cubes, which = np.unique(places, axis=0, return_inverse=True)
    indicators = 0.8 ** which.ravel()  # the first k of 16 cubes hold (1 − 0.8^k) / 0.972
    marks = dorfler(none, space, indicators, excess=2.0)  # θ = 0.6
    assert len(cubes) == 16 and np.array_equal(marks.places(0), cubes[:4])


def test_grading_and_refining_leave_a_spec_as_it_was():
    solver = Solver(held(ELL, around_a_corner), h=0.25)
    spec, before = solver.spec, dataclasses.replace(solver.spec)
    assert spec.graded_at_notches().halvings == 3 and solver.solve(1e-3).study.h[-1] < 0.1
    fields = [field.name for field in dataclasses.fields(spec)]
    assert all(getattr(spec, name) is getattr(before, name) for name in fields)
    assert spec.halvings == 0


def test_in_3d_two_orders_cut_their_cells_once(monkeypatch):
    cuts, cut = [], selection._cut
    monkeypatch.setattr(
        selection, "_cut", lambda spec, *rest: cuts.append(spec) or cut(spec, *rest)
    )
    problem = held(Ball(1, (0, 0, 0)), source=6.0)
    study = Solver(problem, h=0.9, order=1).solve(0.3).study
    assert sum(spec.marks is not None for spec in cuts) == len(study.dofs) > 1


def test_modes_stop_by_name_where_memory_ends(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 1e7)
    with pytest.raises(SolveError, match="not reached.*frequency of mode.*memory; give h"):
        Solver(held(ELL), h=0.25).modes(2, 1e-7)


@pytest.mark.parametrize("order", [4, 6])
def test_a_named_high_order_is_that_of_the_answer(order):
    solution, error, estimate = judged("an L, beside its corner", 1e-3, order=order, h=0.5)
    assert solution.grid.order == order and error <= estimate <= 1e-3
