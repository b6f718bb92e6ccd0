"""A result belongs to the problem as it was solved. A later change takes full effect, or none."""

import math
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
import ufl
from pytest import approx

from ddfem_app import Adaptive, BndValue, DDFEMWarning, InputError, Solver, TimeStepper
from ddfem_app.geometry import Ball, Box, Outline, Polyhedron, load
from ddfem_app.problems import Clamp, Elasticity, Hyperelasticity, Poisson, Roller, Traction

DISC = Ball(1, (0, 0))


def dome(**changes):
    """Its centre is at source / (4 · diffusivity), above the value on the rim."""
    return Poisson(**{"domain": DISC, "boundary": {DISC: 0.0}, "source": 4.0} | changes)


def centre(solution):
    return approx(solution((0, 0))[0], rel=0.01)


def bar(family=Elasticity, **changes):
    ends = [
        Roller(where=lambda x: ufl.Or(x[0] <= 0, x[1] <= 0)),
        Traction((1, 0), where=lambda x: x[0] >= 1),
    ]
    return family(domain=Box((0, 0), (1, 0.3), name="skin"), boundary={"skin": ends}, **changes)


def test_each_change_reaches_the_next_solve_alone(engine):
    body = dome()
    solver = Solver(body, h=0.1, engine=engine)
    solutions = [solver.solve()]
    body.source = 8.0
    solutions.append(solver.solve())
    body.diffusivity = lambda x: 0.5
    solutions.append(solver.solve())
    body.boundary[DISC] = 1.0
    solutions.append(solver.solve())
    body.domain = Ball(2, (0, 0), name="rim")
    body.boundary = {"rim": 0.0}
    solutions.append(solver.solve())
    assert [centre(solution) for solution in solutions] == [1, 2, 4, 5, 16]


def test_an_array_that_is_changed_in_place():
    body = dome(components=2, source=np.array([4.0, 8.0]))
    solver = Solver(body, h=0.1)
    body.source[1] = 12.0
    assert solver.solve()((0, 0)) == approx([1, 3], rel=0.01)


def test_a_change_to_the_class():
    class Dome(Poisson):
        domain, boundary, source = DISC, {DISC: 0.0}, 4.0

    solver = Solver(Dome(), h=0.1)
    first = solver.solve()
    Dome.source = 8.0
    assert [centre(first), centre(solver.solve())] == [1, 2]
    assert first.problem.source == 4


def test_solvers_that_share_a_problem_keep_their_own_values():
    body, solvers = dome(), []
    for body.source in (4.0, 8.0):
        solvers.append(Solver(body, h=0.1))
    with pytest.warns(DDFEMWarning, match="source was changed for a later Solver"):
        assert [centre(solver.solve()) for solver in solvers] == [1, 2]


def test_a_variable_outside_the_problem_is_kept_and_named():
    power = 4.0
    solver = Solver(dome(source=lambda x: power), h=0.1)
    power = 8.0
    with pytest.warns(DDFEMWarning, match="variable that has changed"):
        assert centre(solver.solve()) == 1


def test_a_change_between_runs_and_within_one():
    body = Poisson(domain=DISC, source=1.0)
    stepper = TimeStepper(Solver(body, h=0.2), 0.125)
    first = stepper.run(1)
    body.source, body.mass = 4.0, 2.0
    assert centre(stepper.run(2)) == 3

    def thermostat(solution):
        body.source = 4.0 if solution((0, 0))[0] < 3.4 else 0.0

    assert [centre(stepper.run(5, [thermostat])), centre(first)] == [3.5, 1]


def test_a_new_dt_or_scheme_takes_effect():
    decay = Poisson(domain=DISC, reaction=lambda U: -U, initial=1.0)
    stepper = TimeStepper(Solver(decay, h=0.3), 0.5, "backward-euler")
    stepper.run(1)
    stepper.dt = 1.0
    stepper.run(2)
    stepper.scheme = "crank-nicolson"
    assert stepper.run(3)((0, 0))[0] == approx(1 / 1.5**2 / 2 / 3)
    stepper.dt = Adaptive(1e-6)
    assert stepper.run(4)((0, 0))[0] == approx(1 / 1.5**2 / 2 / 3 / math.e, rel=1e-4)


@pytest.mark.parametrize("name", ["h", "order", "refine", "epsilon", "engine", "method", "problem"])
def test_a_solver_keeps_its_settings(name):
    with pytest.raises(InputError, match=f"keeps its {name}; make a new Solver"):
        setattr(Solver(dome(), h=0.2), name, 2)


def test_a_run_keeps_its_grid():
    body = Poisson(domain=DISC, source=1.0)
    stepper = TimeStepper(Solver(body, h=0.2), 0.5)
    stepper.run(1)
    body.domain = Ball(2, (0, 0))
    with pytest.raises(InputError, match="keeps its grid"):
        stepper.run(2)
    assert stepper.solution.measure == approx(math.pi, rel=0.01)


@pytest.mark.parametrize("family", [Elasticity, Hyperelasticity])
def test_an_earlier_solid_keeps_its_results(family):
    problem = bar(family, young=1e4, poisson=0.0)
    first = Solver(problem, h=0.05).solve()
    problem.young, problem.poisson, problem.boundary = 1.0, 0.4, {"skin": Clamp}
    assert first.stress((0.6, 0.15))[0, 0] == approx(1, rel=5e-3)
    assert first.von_mises((0.6, 0.15)) == approx(1, rel=5e-3)
    assert first.energy == approx(0.3 / 2e4, rel=0.01)


def test_results_follow_an_own_flux():
    class Stiffer(Elasticity):
        def F_v(self, t, x, U, DU):
            return 4 * super().F_v(t, x, U, DU)

    solution = Solver(bar(Stiffer, young=100.0, plane="stress"), h=0.05).solve()
    assert solution((1, 0))[0] == approx(1 / 400, rel=5e-3)
    assert solution.stress((0.6, 0.15)) == approx(np.diag([1, 0]), abs=5e-3)
    assert solution.von_mises((0.6, 0.15)) == approx(1, rel=5e-3)
    assert solution.energy == approx(0.3 / 800, rel=0.01)


def copied(solution):
    return pickle.loads(pickle.dumps(solution))


def solved(source):
    class Local(Poisson):
        domain = DISC
        boundary = {DISC: BndValue(lambda x: x[0])}

        def energy(self, x, U, DU):
            return source * U[0]

    return Solver(Local(source=lambda x: source), h=0.1).solve()


@pytest.mark.long
def test_a_sweep_in_a_process_pool(tmp_path):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        low, high = pool.map(solved, [4.0, 8.0])
    assert [centre(low), centre(high)] == [1, 2]
    assert high.energy == approx(8 * math.pi, rel=0.01)
    assert high.gradient((0.5, 0))[0] == approx([-1, 0], abs=0.02)
    assert high.save(tmp_path / "high.vtu").exists()
    assert centre(Solver(dome(source=lambda x: low(x)[0]), h=0.1).solve()) == 3 / 16


def test_a_pickled_solid_has_all_its_results(engine):
    solution = Solver(bar(young=100.0), h=0.05, order=2, engine=engine).solve()
    other = copied(solution)
    for read in (
        lambda s: s.stress((0.5, 0.1)),
        lambda s: s.reaction("skin"),
        lambda s: s.energy,
        lambda s: s.integrate(lambda U: U),
    ):
        assert read(other) == approx(read(solution), abs=1e-10)


@pytest.mark.filterwarnings("ignore:a part of the shape")
@pytest.mark.parametrize(
    "make",
    [
        lambda: Outline([(-1, -1), (1, -1), (1, 1), (-1, 1)]).rotate(0.3),
        lambda: load(np.hypot(*np.mgrid[-20:20, -20:20]) < 15, pixel=0.1).translate((-2, -2)),
        lambda: Polyhedron(
            np.eye(4)[:, 1:] * 4 - 0.8, [(0, 2, 1), (0, 1, 3), (0, 3, 2), (1, 2, 3)]
        ),
    ],
    ids=["outline", "image", "model"],
)
def test_shapes_that_are_data_are_pickled_too(make):
    shape = make()
    body = Poisson(domain=shape, source=lambda t: math.cos(t))
    last = copied(TimeStepper(Solver(body, h=0.2), 0.1, "ars222").run(1))
    assert last((0,) * shape.dimension)[0] == approx(math.sin(1), rel=1e-3)
    assert last.time == 1
    with pytest.raises(InputError, match="outside"):
        last((9,) * shape.dimension)


def test_a_solution_to_a_tolerance_keeps_its_study():
    solution = Solver(dome(), h=0.2).solve(tolerance=0.01, quantities={"top": lambda s: s((0, 0))})
    assert copied(solution).error_estimate == solution.error_estimate
