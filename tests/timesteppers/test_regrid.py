"""A grid that follows a run gives what the uniform finest grid gives, with fewer unknowns."""

import functools
import json
import pickle
from pathlib import Path

import meshio
import numpy as np
import pytest
import ufl

from ddfem_app import Adaptive, BndValue, DDFEMWarning, InputError, SolveError, Solver, TimeStepper
from ddfem_app.geometry import Ball, Box
from ddfem_app.problems import Poisson, ReactionAdvection
from ddfem_app.problems.cases import Spinodal
from ddfem_app.run import main
from ddfem_app.solvers.grid import memory
from ddfem_app.timesteppers import Checkpoints, Every, Regrid, SteadyState, VTKSeries

DISC = Ball(1, (0, 0), name="rim")


def blob(t, x, radius=0.5, width=0.05, D=2e-3):
    variance, centre = width**2 + 2 * D * t, (radius * np.cos(t), radius * np.sin(t), 0)
    gap = sum((y - c) ** 2 for y, c in zip(x, centre, strict=False))
    return (width**2 / variance) ** (len(x) / 2) * ufl.exp(-gap / (2 * variance))


def carousel(radius=0.5, domain=DISC, width=0.05):
    return ReactionAdvection(
        domain=domain,
        diffusivity=2e-3,
        velocity=lambda x: [-x[1], x[0], 0][: len(x)],
        initial=lambda x: blob(0, x, radius, width),
        implicit_advection=True,
    )


def run(problem, until, regrid, dt=0.02, observers=(), scheme="crank-nicolson", **settings):
    stepper = TimeStepper(Solver(problem, **{"h": 0.1} | settings), dt, scheme, regrid)
    stepper.run(until, observers)
    return stepper


def drift(stepper):
    amounts = stepper.history["integral"][:, 0]
    return np.ptp(amounts) / amounts[0]


@pytest.mark.long
@pytest.mark.parametrize("method", ["SharpDDM", "CompactDDM", "NSDDM"])
def test_a_moving_blob_is_as_good_as_on_the_finest_grid(method, engine):
    own = run(carousel(), 0.6, Regrid(3), method=method, order=1, engine=engine)
    uniform = run(carousel(), 0.6, None, method=method, order=1, h=0.0125)
    errors = [stepper.solution.error(lambda x: blob(0.6, x)) for stepper in (own, uniform)]
    assert errors[0] < 1.1 * errors[1] < 0.04
    share = {"SharpDDM": 0.2, "CompactDDM": 0.35, "NSDDM": 0.5}[method]
    assert own.history["dofs"].max() < share * uniform.solution.dofs
    assert drift(own) < 1e-11
    grid = own.solution.grid
    near = lambda point: (np.linalg.norm(grid.nodes - point, axis=1) < 0.08).sum()
    assert near((0.41, 0.28)) > 100 > 15 > near((0.5, -0.2))
    if method != "SharpDDM":
        assert (
            near((-0.97, 0)) > 60 and own.solution._embedding.spec.epsilon == uniform.solver.epsilon
        )


@functools.cache
def along_the_rim(order, h):
    return run(carousel(0.97), 0.6, None, scheme="ars222", order=order, h=h).solution


@pytest.mark.long
@pytest.mark.parametrize("order", [1, 2, 3])
def test_cut_cells_are_halved_and_joined(order, engine):
    own = run(carousel(0.97), 0.6, Regrid(2, every=3), scheme="ars222", order=order, engine=engine)
    uniform, truth = along_the_rim(order, 0.025), along_the_rim(3, 0.02)
    errors = [u.error(lambda x: truth(x)) for u in (own.solution, uniform)]
    assert errors[0] < 1.2 * errors[1] + 2e-4 and drift(own) < 1e-11
    first = run(carousel(0.97), 0.02, Regrid(2), order=order).solution
    behind = lambda u: (np.linalg.norm(u.grid.nodes - (0.95, -0.15), axis=1) < 0.1).sum()
    assert behind(own.solution) < 0.6 * behind(first)


@pytest.mark.long
def test_in_3d(engine):
    problem = carousel(0.4, Ball(0.9, (0, 0, 0)), width=0.12)
    own = run(problem, 0.3, Regrid(2, every=2), 0.05, h=0.3, engine=engine)
    uniform = run(problem, 0.3, None, 0.05, h=0.075).solution
    errors = [u.error(lambda x: blob(0.3, x, 0.4, 0.12)) for u in (own.solution, uniform)]
    assert errors[0] < 1.1 * errors[1]
    assert own.solution.dofs < 0.7 * uniform.dofs and drift(own) < 1e-9


@pytest.mark.long
def test_each_island_keeps_its_own_mass():
    islands = Ball(0.4, (-0.5, 0)) | Ball(0.3, (0.5, 0))
    spots = lambda x: blob(0, x, 0.7) + 3 * blob(0, x, -0.8)
    left = lambda x, U, DU: [ufl.conditional(k * x[0] > 0, U[0], 0.0) for k in (-1, 1)]
    seen = []
    problem = Poisson(domain=islands, initial=spots)
    watch = [lambda u: seen.append(u.integrate(left))]
    stepper = run(problem, 0.05, Regrid(3, every=1), 0.004, watch, "backward-euler")
    assert stepper.history["dofs"][-1] != stepper.history["dofs"][0]
    assert np.array(seen) / seen[0] == pytest.approx(1, abs=1e-11)


def test_a_step_that_outruns_the_grid_is_taken_again():
    """The wall is heated from t = 0, and the layer is a tenth of a cell thick."""
    strip = Box((0, 0), (1, 0.3), name="rim")
    hot = BndValue(1.0, where=lambda x: x[0] < 1e-9)
    problem = Poisson(domain=strip, boundary={"rim": hot})
    stepper = run(problem, 1e-4, Regrid(5, every=1000), 5e-6, scheme="backward-euler", order=2)
    assert stepper.history["integral"][-1, 0] == pytest.approx(
        0.3 * (4e-4 / np.pi) ** 0.5, rel=0.01
    )


@pytest.mark.long
def test_adaptive_steps_reach_a_steady_state_on_a_grid_that_is_coarse_again():
    problem = Poisson(domain=DISC, initial=lambda x: 1 + blob(0, x))
    steady = SteadyState(1e-4)
    stepper = run(problem, 100, Regrid(3, every=1), Adaptive(1e-3), [steady], "ars222", order=2)
    assert steady.reached and stepper.t < 50
    assert stepper.solution((0, 0))[0] == pytest.approx(1 + 2 * 0.05**2, rel=1e-4)
    assert stepper.solution.dofs == len(stepper.solver.grid.nodes)


@pytest.mark.long
def test_separated_phases_keep_their_energy_and_mass(engine):
    problem, settings = Spinodal(stiffness=0.004, drops=0.1), {"method": "CompactDDM"}
    steps = {"dt": [(2e-5, 2e-6), (1, 1e-5)], "scheme": "backward-euler"} | settings
    own = run(problem, 1e-4, Regrid(2, every=3), h=0.04, engine=engine, **steps)
    uniform = run(problem, 1e-4, None, h=0.01, **steps)
    assert own.history["energy"] == pytest.approx(uniform.history["energy"], rel=0.01)
    assert (np.diff(own.history["energy"]) < 0).all() and drift(own) < 1e-9


@pytest.mark.parametrize(
    "indicator",
    [lambda x: abs(x[0]) < 0.1, lambda x, U, DU: ufl.exp(-((x[0] / 0.06) ** 2))],
)
def test_an_own_indicator_replaces_the_built_in_one(indicator):
    nodes = run(carousel(), 0.04, Regrid(2, 1, indicator)).solution.grid.nodes
    near = lambda point: (np.linalg.norm(nodes - point, axis=1) < 0.11).sum()
    assert near((0, 0.5)) > 55 and near((0.6, 0)) < 25


@pytest.mark.engines_differ
@pytest.mark.long
@pytest.mark.parametrize("dt", [0.02, Adaptive(1e-2)])
@pytest.mark.parametrize("method", ["SharpDDM", "CompactDDM"])
def test_a_resumed_run_equals_an_unbroken_one(method, dt, engine, tmp_path):
    def go(until, *observers):
        watch = [Every(lambda u: None, interval=0.14), *observers]
        return run(carousel(0.9), until, Regrid(2, 3), dt, watch, method=method, engine=engine)

    whole = go(0.4)
    go(0.14, Checkpoints(tmp_path))
    resumed = go(0.4, Checkpoints(tmp_path, resume=True))
    for name, column in whole.history.items():
        close = 0 if engine == "embedded" else 1e-8
        assert resumed.history[name] == pytest.approx(column, rel=close, abs=0), name
    with pytest.raises(InputError, match=r"levels to regrid differs \(2 there, 0 here"):
        run(carousel(0.9), 1, None, dt, [Checkpoints(tmp_path, resume=True)], method=method)


def test_solutions_outlive_their_grid_and_the_solver_keeps_its_own(engine, tmp_path):
    kept, values = [], []
    watch = [
        kept.append,
        lambda u: values.append(u.gradient((0.5, 0.1))),
        VTKSeries(tmp_path / "u.pvd", 5),
    ]
    problem = carousel()
    problem.reaction, problem.source = (lambda U: -U), 1.0
    stepper = run(problem, 0.2, Regrid(2, 2), observers=watch, engine=engine)
    assert [u.dofs for u in kept] == list(stepper.history["dofs"])
    assert pickle.loads(pickle.dumps(kept[1])).gradient((0.5, 0.1)) == pytest.approx(values[1])
    assert len({len(meshio.read(file).points) for file in tmp_path.glob("*/*.vtu")}) == 3
    assert stepper.solver.solve()((0, 0)) == pytest.approx(1)
    problem.source = 0.0
    before = stepper.history["integral"][-1, 0]
    stepper.run(0.4)
    assert stepper.history["integral"][-1, 0] == pytest.approx(before * np.exp(-0.2), rel=1e-4)


def test_without_memory_the_run_stops_with_its_last_state(monkeypatch, tmp_path):
    def starve(solution):
        if solution.time > 0.05:
            monkeypatch.setattr(memory, "available", lambda: 1e5)

    with pytest.raises(SolveError, match="memory.*fewer levels.*checkpoint.npz") as failure:
        run(carousel(), 1, Regrid(3), observers=[starve, Checkpoints(tmp_path, None)])
    last = failure.value.solution
    assert last.error(lambda x: blob(last.time, x)) < 0.03


def test_data_that_even_the_finest_cells_miss_gets_a_warning():
    with pytest.warns(DDFEMWarning, match="initial state near.*more levels"):
        run(carousel(width=0.004), 0.02, Regrid(1))
    assert run(carousel(width=0.004), 0.02, Regrid(6)).history["integral"][0] == pytest.approx(
        2 * np.pi * 0.004**2, rel=0.01
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Regrid(0), "levels"),
        (lambda: Regrid(every=0.5), "every"),
        (lambda: Regrid(indicator=0.1), "function of x, U and DU"),
        (lambda: run(carousel(), 1, 3), r"Regrid\(levels=3\)"),
        (lambda: run(carousel(), 1, Regrid(40)), "at most 12 levels"),
        (lambda: run(carousel(), 1, Regrid(2, 5, lambda U: U[3])), "the indicator"),
        pytest.param(
            lambda: run(carousel(), 1, Regrid(), method="Fitted"),
            "Fitted keeps its mesh",
            marks=pytest.mark.fitted,
        ),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(InputError, match=message):
        make()


@pytest.mark.long
def test_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    flags = "cahn-hilliard --set drops=0.1 --h 0.05 --regrid 2 --until 1e-5 --json"
    assert main(flags.split()) == 0
    dofs = json.loads(capsys.readouterr().out)["dofs"]
    rows = Path("out/cahn-hilliard/history.csv").read_text().splitlines()
    assert rows[0].endswith("unknowns") and float(rows[-1].split(",")[-1]) == dofs
    assert main(["poisson", "--regrid", "2"]) == 2
    assert "--until" in capsys.readouterr().err


def spot(x, radius):
    return (x[0] - 0.513) ** 2 + (x[1] - 0.217) ** 2 < radius**2


def test_a_narrow_source_that_starts_late_is_resolved_or_named():
    problem = Poisson(
        domain=DISC, diffusivity=0.01, source=lambda t, x: (t > 0.05) * 1e4 * spot(x, 0.008)
    )
    heat = run(problem, 0.1, Regrid(6), 0.01, scheme="backward-euler").history["integral"][-1, 0]
    assert heat == pytest.approx(500 * np.pi * 0.008**2, rel=0.03)
    with pytest.warns(DDFEMWarning, match=r"source near \(0.55, 0.25\) is finer"):
        run(problem, 0.1, None, 0.01)


def test_an_indicator_may_be_narrow_and_move_but_is_named_if_it_is_never_true():
    moving = lambda t, x: spot([x[0] + 10 * t, x[1]], 0.015)
    nodes = run(carousel(), 0.04, Regrid(4, 1, moving)).solution.grid.nodes
    assert (np.linalg.norm(nodes - (0.113, 0.217), axis=1) < 0.015).sum() > 12
    with pytest.warns(DDFEMWarning, match="indicator was zero"):
        run(carousel(), 0.02, Regrid(2, 1, lambda x: x[0] > 5))


@pytest.mark.parametrize("dt", [0.02, Adaptive(1e-3)])
def test_a_tracer_counts_beside_a_pressure_but_rounding_does_not(dt):
    def pair(second, leak=0.0):
        problem = carousel()
        problem.components, problem.initial = 2, lambda x: [1e5 + 0 * x[0], second * blob(0, x)]
        if leak:
            problem.reaction, problem.velocity = (lambda U: [0, leak * (U[0] - 1e5)]), (0, 0)
        return run(problem, 0.3, Regrid(3), dt, order=1)

    assert pair(1e-9).solution((0.478, 0.148))[1] / 1e-9 == pytest.approx(25 / 37, rel=0.02)
    idle = pair(0.0, leak=1.0)
    assert idle.history["dofs"].max() < 1000 and idle.steps < 20


@pytest.mark.long
def test_a_start_that_vanishes_at_the_coarse_nodes_is_seen():
    """The ripple's wavelength is twice h."""
    steps = {"dt": 5e-6, "method": "CompactDDM"}
    own = run(Spinodal(), 5e-5, Regrid(2), h=0.05, **steps)
    finest = run(Spinodal(), 5e-5, Regrid(2, indicator=lambda x: 1.0), h=0.05, **steps)
    assert own.history["energy"] == pytest.approx(finest.history["energy"], rel=0.005)
    assert own.history["energy"][-1] < 2.1  # an even mixture would stay at 2.54
