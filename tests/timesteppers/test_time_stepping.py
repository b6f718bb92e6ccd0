"""Schemes, step control and observers, against exact solutions."""

import csv
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest
import ufl
from manufactured import slope
from PIL import Image
from scipy.special import j0, jn_zeros

from ddfem_app import Adaptive, DDFEMWarning, InputError, Problem, SolveError, Solver, TimeStepper
from ddfem_app.geometry import Ball
from ddfem_app.problems import Poisson, ReactionAdvection
from ddfem_app.timesteppers import (
    Animation,
    Checkpoints,
    Every,
    HistoryFiles,
    Probes,
    SteadyState,
    Tableau,
    VTKSeries,
)

DISC = Ball(0.5, (0, 0), name="rim")
MIDPOINT = Tableau([[0.5, 0], [1, 0]], order=2)


def exact(t, x):
    """Linear in x, so that the error in space is far below that in time."""
    return ufl.as_vector([(1 + x[0] - 2 * x[1]) * ufl.sin(2 * t + 0.5)])


class Driven(Problem):
    """All four terms, with coefficients and boundary values that depend on t."""

    domain = DISC
    boundary = {"rim": exact}

    def F_v(self, t, x, U, DU):
        return 0.05 * (1 + t) * DU

    def F_c(self, t, x, U):
        return ufl.outer(U, ufl.as_vector([0.1 * ufl.cos(t), 0]))

    def S_i(self, t, x, U, DU):
        return [2 * (1 + x[0] - 2 * x[1]) * ufl.cos(2 * t + 0.5)]

    def S_e(self, t, x, U, DU):
        u = exact(t, x)
        return [u[0] ** 2 - U[0] ** 2 + ufl.div(self.F_c(t, x, u))[0]]

    def initial(self, x):
        return exact(0.0, x)


class Logistic(ReactionAdvection):
    domain = DISC
    reaction = lambda U: U[0] * (1 - U[0])

    def initial(self, x):
        return 0.1


def logistic(t):
    return 1 / (1 + 9 * np.exp(-t))


def stepper(problem, dt, scheme="imex-euler", method="CompactDDM", h=0.1, **settings):
    return TimeStepper(Solver(problem, method, h=h, **settings), dt, scheme)


@pytest.mark.parametrize(
    ("scheme", "order"),
    [("imex-euler", 1), ("backward-euler", 1), ("crank-nicolson", 2), ("ars222", 2)],
)
@pytest.mark.parametrize("walls", [False, True])
def test_order_in_time_with_moving_boundary_values(scheme, order, walls):
    cut = {"box": ((-0.3, -1), (1, 1)), "boundary": {"rim": exact, 1: exact}}
    solver = Solver(Driven(**cut if walls else {}), h=0.1)
    runs = (TimeStepper(solver, 1 / n, scheme).run(1) for n in (4, 8, 16))
    errors = np.array([end.error(lambda x: exact(1.0, x)) for end in runs])
    assert slope(errors) == pytest.approx(order, abs=0.15)


def test_a_scheme_of_ones_own(engine):
    ends = [stepper(Logistic(), dt, MIDPOINT, engine=engine).run(2) for dt in (0.4, 0.2)]
    errors = np.array([abs(end((0, 0))[0] - logistic(2)) for end in ends])
    assert slope(errors) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("method", ["CompactDDM", "DDM1", "Mix0DDM", "NDDM", "NSDDM"])
def test_a_disc_cools_at_the_rate_of_its_first_mode(method):
    problem = Poisson(domain=DISC, boundary={"rim": 0}, initial=lambda x: 1 - 4 * x**2)
    run = stepper(problem, 0.005, "ars222", method, h=0.025, refine=2)
    run.run(0.15, [Probes([(0, 0), (0.25, 0)])])
    centre, halfway = run.history["probes"][:, :, 0].T
    root, tolerance = jn_zeros(0, 1)[0], 0.005 if method == "CompactDDM" else 0.06
    assert np.log(centre[-2] / centre[-1]) / 0.005 == pytest.approx(4 * root**2, rel=tolerance)
    assert halfway[-1] / centre[-1] == pytest.approx(j0(root / 2), rel=tolerance)
    assert run.factorisations == 1
    integral = run.solution.integrate(lambda x, U, DU: U)
    assert run.history["integral"][-1] == pytest.approx(integral, rel=1e-12)


@pytest.mark.parametrize("scheme", ["crank-nicolson", "ars222"])
def test_a_row_without_mass_is_a_constraint_from_the_start(scheme):
    class Slaved(Problem):
        domain, components, mass = DISC, 2, (2.0, 0.0)

        def S_e(self, t, x, U, DU):
            return [-U[1], U[0] ** 2 - U[1]]

        def initial(self, x):
            return [1.0, 77.0]

    run = stepper(Slaved(), 0.05, scheme)
    run.run(1, [Probes((0, 0))])
    u, v = run.history["probes"][:, 0].T
    assert v == pytest.approx(u**2, rel=1e-8)
    assert u == pytest.approx(1 / (1 + run.history["t"] / 2), rel=2e-4)


def test_steps_land_on_the_schedule_on_output_times_and_on_the_end():
    run, seen = stepper(Logistic(), [(0.25, 0.1), (1, 0.3)]), []
    run.run(0.95, [Every(lambda solution: seen.append(solution.time), interval=0.4)])
    assert run.history["t"].tolist() == [0, 0.1, 0.2, 0.25, 0.4, 0.7, 0.8, 0.95]
    assert run.history["dt"][1:] == pytest.approx(np.diff(run.history["t"]))
    assert seen == [0, 0.4, 0.8]
    assert run.run(2, [lambda solution: solution.time > 1.5]).time == 1.6


@pytest.mark.parametrize("rtol", [1e-3, 1e-5])
def test_adaptive_steps_follow_their_tolerance(rtol):
    run = stepper(Logistic(), Adaptive(rtol), "ars222")
    run.run(12, [Probes((0, 0))])
    t, dt = run.history["t"], run.history["dt"]
    assert run.history["probes"][:, 0, 0] == pytest.approx(logistic(t), rel=25 * rtol)
    assert t[-1] == 12 and dt.max() > 10 * dt[1] and run.steps < 2.5 / rtol ** (1 / 3)


def test_adaptive_steps_from_rest_to_a_steady_state():
    problem = Poisson(domain=DISC, boundary={"rim": 1.0}, source=16.0)
    end = stepper(problem, Adaptive(), h=0.04).run(100, [steady := SteadyState(1e-5)])
    assert steady.reached and end.time < 10
    assert end((0, 0))[0] == pytest.approx(2, rel=0.005)


def test_a_failed_step_is_halved_and_the_run_says_so():
    """Backward Euler has no solution for u' = u² once dt > 1/4u."""
    run = stepper(Logistic(reaction=lambda U: U[0] ** 2), 3.0, "backward-euler")
    with pytest.warns(DDFEMWarning, match="halved"):
        end = run.run(3)
    half = lambda u: (1 - np.sqrt(1 - 6 * u)) / 3
    assert end((0, 0))[0] == pytest.approx(half(half(0.1)), rel=1e-6)


@pytest.mark.parametrize(
    ("reaction", "dt", "cause"),
    [
        (lambda U: -100 * U, 0.1, "dt is too long"),
        (lambda U: U[0] ** 2, 0.5, "blows up"),
        (lambda U: U[0] ** 2, Adaptive(0.01), "blows up"),
        (lambda t: ufl.sqrt(1.1 - t), 0.25, "S_e is NaN"),
    ],
)
def test_a_blow_up_names_its_time_and_cause_and_keeps_the_state(reaction, dt, cause, tmp_path):
    run = stepper(Logistic(reaction=reaction), dt)
    with pytest.raises(SolveError, match=f"stopped at t = .*{cause}.*checkpoint.npz"):
        run.run(50, [Checkpoints(tmp_path, every=None)])
    with np.load(tmp_path / "checkpoint.npz") as kept:
        assert kept["history_t"][-1] == run.t > 0
        assert np.isfinite(kept["values"]).all()


@pytest.mark.long
def test_observers_write_their_files(tmp_path):
    run = stepper(Logistic(names=["=a&b"]), 0.1, "ars222")
    files = [tmp_path / name for name in ("history.csv", "series.pvd", "film.gif")]
    observers = HistoryFiles(files[0]), VTKSeries(files[1], interval=0.4), Animation(files[2], 5)
    run.run(1, [*observers, Probes((0.1, 0))])
    header, *rows = csv.reader(files[0].read_text().splitlines())
    assert header == ["t", "dt", "energy", "integral of =a&b", "probe 1: =a&b"]
    t, _, energy, integral, probe = np.array(rows, dtype=float).T
    assert probe == pytest.approx(logistic(t), rel=1e-3)
    assert integral == pytest.approx(np.pi / 4 * probe, rel=3e-3)
    assert energy == pytest.approx(integral * probe / 2)
    frames = {float(e.get("timestep")): e for e in ElementTree.parse(files[1]).iter("DataSet")}
    assert list(frames) == [0, 0.4, 0.8, 1]
    stored = meshio.read(tmp_path / frames[0.8].get("file")).point_data["=a&b"]
    assert stored == pytest.approx(logistic(0.8), rel=1e-3)
    with Image.open(files[2]) as film:
        assert film.n_frames == 3
    assert (tmp_path / "history.png").exists()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: stepper(Logistic(), 0), "dt must be positive"),
        (lambda: stepper(Logistic(), [(2, 0.1), (1, 0.1)]), "must rise"),
        (lambda: stepper(Logistic(), [0.1, 0.2]), "pairs"),
        (lambda: stepper(Logistic(), 0.1, "rk4"), "choose from imex-euler"),
        (lambda: stepper(Logistic(mass=[0]), 0.1), "not all zero"),
        (lambda: stepper(Logistic(), 0.1).run(-1), "until must be positive"),
        (lambda: stepper(Logistic(), 0.1).run(1, ["csv"]), "an observer is"),
        (lambda: stepper(Logistic(), 0.1).run(1, [Probes((3, 0))]), "outside the shape"),
        (lambda: TimeStepper(Logistic(), 0.1), r"Solver\(problem\)"),
        (lambda: Tableau([[0.5, 0.5], [0.5, 0.5]]), "zero above"),
        (lambda: Tableau([[0.5]]), "add up to 1"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(InputError, match=message):
        build()


@pytest.mark.long
def test_adaptive_steps_do_not_depend_on_where_the_zero_is():
    def rise(start):
        source = lambda t, x: 10 * ufl.exp(-((x[0] + 0.5 - 2 * t) ** 2 + x[1] ** 2) / 0.02)
        problem = Poisson(domain=Ball(1, (0, 0)), diffusivity=0.01, source=source, initial=start)
        return TimeStepper(Solver(problem, h=0.05), Adaptive()).run(0.4)((0.2, 0))[0] - start

    assert rise(20.0) == pytest.approx(rise(0.0), rel=0.02)
