"""Shapes that move, against exact solutions and what they must conserve."""

import csv
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import ufl
from manufactured import slope

from ddfem_app import (
    Adaptive,
    BndFlux_v,
    InputError,
    Outflow,
    Piecewise,
    Regrid,
    SolveError,
    Solver,
    TimeStepper,
    TotalFlux,
)
from ddfem_app.geometry import Ball, Box, Ellipse, HalfSpace, Polygon
from ddfem_app.geometry.motion import Motion
from ddfem_app.geometry.summary import summarise
from ddfem_app.problems import CahnHilliard, Poisson, ReactionAdvection, Stokes, Symmetry
from ddfem_app.timesteppers import (
    Animation,
    Checkpoints,
    HistoryFiles,
    Probes,
    SteadyState,
    Tableau,
)


def wave(t, x):
    return 1 + ufl.sin(2 * x[0] + 6 * t) * ufl.cos(1.5 * x[1] - 4 * t)


def heated(kind, pace=1.0):
    """`wave` on an ellipse that moves, turns and is squeezed."""

    def shape(t):
        s = pace * t
        return Ellipse((0.5 + s / 2, 0.45 - s / 4), name="rim").rotate(s).translate((s, 0))

    def source(t, x):
        time = ufl.variable(ufl.as_ufl(t))
        return ufl.diff(wave(time, x), time) - 0.3 * ufl.div(ufl.grad(wave(t, x)))

    def relative(t, x, n):
        s, r = pace * t, x - ufl.as_vector([pace * t, 0])
        e, f = ufl.as_vector([ufl.cos(s), ufl.sin(s)]), ufl.as_vector([-ufl.sin(s), ufl.cos(s)])
        w = ufl.as_vector([1 - r[1], r[0]])
        w += ufl.dot(r, e) / (1 + s) * e - ufl.dot(r, f) / (1.8 - s) * f
        return ufl.dot(0.3 * ufl.grad(wave(t, x)) + pace * wave(t, x) * w, n)

    return Poisson(
        domain=shape,
        boundary={"rim": wave if kind == "value" else BndFlux_v(relative)},
        diffusivity=0.3,
        source=source,
        initial=lambda x: wave(0, x),
    )


def missed(problem, until, dt, scheme="ars222", **settings):
    last = TimeStepper(Solver(problem, **settings), dt, scheme).run(until)
    return last.error(lambda x: wave(until, x))


@pytest.mark.long
@pytest.mark.parametrize("kind", ["value", "flux"])
def test_the_slope_in_space(kind, engine):
    runs = [(0.2, 0.01), (0.1, 0.004)]
    found = [missed(heated(kind), 0.06, dt, h=h, order=2, engine=engine) for h, dt in runs]
    assert slope(np.array(found)) > 2.7 and found[1] < 1e-4


@pytest.mark.long
@pytest.mark.parametrize(
    ("kind", "scheme", "order"),
    [("value", "ars222", 2), ("flux", "crank-nicolson", 2), ("flux", "imex-euler", 1)],
)
def test_the_slope_in_time(kind, scheme, order):
    found = [missed(heated(kind, 0.2), 0.2, dt, scheme, h=0.15, order=3) for dt in (0.05, 0.025)]
    assert slope(np.array(found)) == pytest.approx(order, abs=0.2)


@pytest.mark.long
@pytest.mark.parametrize(("order", "bound"), [(4, 5e-6), (5, 3e-7), (6, 3e-8)])
def test_high_orders_stay_accurate_while_the_boundary_crosses_a_cell(order, bound):
    """U is linear in t, so the scheme is exact. Order 3 would leave an error of 5e-5."""
    exact = lambda t, x: (1 + t) * ufl.sin(2 * x[0] + 0.3) * ufl.cos(1.5 * x[1])
    problem = Poisson(
        domain=lambda t: Ball(0.45, (0.96 * t, 0.28 * t), name="disc"),
        boundary={"disc": exact},
        diffusivity=0.3,
        source=lambda t, x: exact(0, x) + 0.3 * 6.25 * exact(t, x),
        initial=lambda x: exact(0, x),
    )
    last = TimeStepper(Solver(problem, h=0.25, order=order), 0.3).run(0.3)
    assert last.error(lambda x: exact(0.3, x)) < bound


@pytest.mark.long
def test_nsddm_converges():
    found = [missed(heated("flux"), 0.016, h / 4.5, method="NSDDM", h=h) for h in (0.036, 0.018)]
    assert slope(np.array(found)) > 1.0 and found[1] < 0.02


@pytest.mark.long
@pytest.mark.parametrize("method", ["SharpDDM", "NSDDM"])
def test_a_closed_shape_keeps_its_mass(method):
    """It swells to 1.44 times its area."""
    bubble = lambda t: Ball(0.5 + t / 2, (t, 0))
    problem = Poisson(domain=bubble, capacity=2.0, initial=lambda x: 1 + x[0])
    stepper = TimeStepper(Solver(problem, method, h=0.06), 0.02)
    last = stepper.run(0.2)
    assert stepper.history["integral"][:, 0] == pytest.approx(stepper.history["integral"][0, 0])
    exact = method == "SharpDDM"
    assert last.integrate(lambda x, U, DU: U[0]) == pytest.approx(
        np.pi / 4, rel=1e-4 if exact else 0.1
    )


@pytest.mark.long
def test_what_moves_with_its_shape_stays_as_it_is():
    """However long the steps that are asked for: they are shortened."""
    settings = {"velocity": (1, 0.3), "diffusivity": 1e-4, "initial": lambda x: 1 + x[0] * x[1]}
    problem = ReactionAdvection(domain=lambda t: Ball(0.4, (t, 0.3 * t)), **settings)
    stepper = TimeStepper(Solver(problem, h=0.1, order=2), 1.0, "sdirk2")
    last = stepper.run(1.0)
    assert last.error(lambda x: 1 + (x[0] - 1) * (x[1] - 0.3)) < 1e-3
    assert stepper.history["dt"].max() < 0.04 and not stepper.halvings


@pytest.mark.long
def test_bodies_merge_and_part_and_a_third_stays_apart(engine):
    def drops(t):
        gap = 0.45 - 0.8 * t * (1 - t)
        return Ball(0.3, (-gap, 0)) | Ball(0.3, (gap, 0)) | Ball(0.2, (t / 3, 0.9))

    start = lambda x: ufl.conditional(x[1] > 0.5, 2.0, ufl.conditional(x[0] < 0, 1.0, 0.0))
    stepper = TimeStepper(Solver(Poisson(domain=drops, initial=start), h=0.07, engine=engine), 0.05)
    last = stepper.run(1.0)
    assert stepper.history["integral"][:, 0] == pytest.approx(0.17 * np.pi, rel=1e-4)
    assert last((1 / 3, 0.9))[0] == pytest.approx(2.0, rel=0.02)
    left, right = last([(-0.45, 0), (0.45, 0)])[:, 0]
    assert left + right == pytest.approx(1.0, abs=0.03) and 0.3 < right < left


def test_phases_keep_their_mass():
    ripple = lambda x: 0.5 + 0.1 * ufl.cos(8 * x[0])
    box = lambda t: Box((0, 0), (0.5 + 5000 * t, 0.3))
    stepper = TimeStepper(Solver(CahnHilliard(domain=box, concentration=ripple), h=0.03), 1e-6)
    stepper.run(1e-5)
    assert stepper.history["integral"][:, 0] == pytest.approx(stepper.history["integral"][0, 0])


@pytest.mark.long
def test_a_ball_in_3d_with_adaptive_steps():
    exact = lambda t, x: (1 + t) * (0.25 - (x[0] - t) ** 2 - x[1] ** 2 - x[2] ** 2)
    source = lambda t, x: exact(t, x) / (1 + t) + (1 + t) * (2 * (x[0] - t) + 6)
    ball = lambda t: Ball(0.5, (t, 0, 0), name="rim")
    problem = Poisson(
        domain=ball, boundary={"rim": 0}, source=source, initial=lambda x: exact(0, x)
    )
    last = TimeStepper(Solver(problem, h=0.25, order=2), Adaptive(first=0.05), "sdirk2").run(0.1)
    assert last.error(lambda x: exact(0.1, x)) < 3e-3


def test_fluid_sticks_to_a_wheel_and_pushes_back_on_a_piston(engine):
    """Couette's flow between two cylinders; and a plug of fluid that is accelerated."""
    ring = lambda t: Ball(1, (0, 0)) - Ball(0.5, (0, 0)).rotate(2 * t)
    wheel = Stokes(domain=ring, viscosity=100.0)
    flow = TimeStepper(Solver(wheel, h=0.12, engine=engine), 0.05).run(0.15)
    assert flow.velocity((0.75, 0)) == pytest.approx([0, 2 / 3 * (1 / 0.75 - 0.75)], abs=2e-3)

    plug = Stokes(domain=lambda t: Box((t * t, 0), (1 + t * t, 0.5), name="all"), density=3.0)
    stepper = TimeStepper(Solver(plug, h=0.13, engine=engine), 0.05)
    flow = stepper.run(0.3)
    assert flow.velocity((0.6, 0.2)) == pytest.approx([0.6, 0], abs=1e-4)
    assert flow.force("all") == pytest.approx([-3.0, 0], abs=1e-3)
    assert flow.flux("all")[2] == pytest.approx(0, abs=1e-6)


def test_the_walls_of_the_box_stand_still():
    """A piston pushes a plug along a wall of symmetry, and another comes down towards it."""
    chamber = lambda t: HalfSpace((0.1 + t, 0), (-1, 0)) & HalfSpace((0, 0.53 - t / 2), (0, 1))
    problem = Stokes(domain=chamber, box=((0, 0), (1, 1)), boundary={2: Outflow, 3: Symmetry})
    flow = TimeStepper(Solver(problem, h=0.07), 0.02).run(0.04)
    assert flow.velocity((0.6, 0))[1] == pytest.approx(0, abs=1e-3)
    assert [flow.flux(2)[2], flow.flux(3)[2]] == pytest.approx([0.51 + 0.86 / 2, 0], abs=1e-6)


@pytest.mark.parametrize("power", [2, 3])
def test_a_start_from_rest_is_no_leak(power):
    shape = lambda t: Ball(0.3, (0, 0)) - Ball(0.1, (0.1 * t**power, 0))
    flow = TimeStepper(Solver(Stokes(domain=shape), h=0.03), 0.1, "sdirk2").run(0.2)
    speed = 0.1 * power * 0.2 ** (power - 1)
    assert flow.velocity((0.1 * 0.2**power, 0.1))[0] == pytest.approx(speed, rel=0.01)


def test_a_piston_far_thinner_than_a_cell_keeps_its_chambers_apart():
    """Each chamber keeps its amount, and diffusion spreads that evenly."""
    tube = Box((0, 0), (1, 0.3))
    shape = lambda t: tube - Box((0.41 + t, -1), (0.41001 + t, 1))
    gas = Poisson(
        domain=shape, diffusivity=1e4, initial=lambda x: ufl.conditional(x[0] < 0.410005, 1.0, 0.0)
    )
    last = TimeStepper(Solver(gas, h=0.1), 0.03).run(0.21)
    assert last([(0.6, 0.1), (0.63, 0.1)])[:, 0] == pytest.approx([0.41 / 0.62, 0], abs=1e-4)


def turned(t):
    return [(np.cos(t + k), np.sin(t + k)) for k in (0, 2, 4)]


@pytest.mark.parametrize(
    ("shape", "point", "velocity"),
    [
        (lambda t: Ball(1 + t, (t, 0)), (0.5, 1.5), (1, 1)),
        (lambda t: Box((0, 0), (1 + t, 1)), (0.75, 1), (0.5, 0)),
        (lambda t: Ball(1, (0, 0)).rotate(t).scale(2).translate((0, t)), (2, 0.5), (0, 3)),
        (lambda t: Polygon(turned(t - 0.5)), (1, 0), (0, 1)),
        (lambda t: Ball(3, (0, 0)) - Ball(1, (0, 0)).rotate(t), (3, 0), (0, 0)),
        (lambda t: Ball(1, (0, 0)).rotate(t).extrude(1 + t), (1, 0, 0.75), (0, 1, 0.5)),
    ],
)
def test_the_velocity_of_a_boundary(shape, point, velocity):
    pose = Motion(shape, shape(0)).posed(summarise(shape(0.5)), 0.5).pose
    assert pose.velocities(np.array([point], dtype=float))[0] == pytest.approx(velocity, abs=1e-6)


class Drifting(Poisson):
    speed, initial, source = 1.0, 0.0, 1.0
    boundary = {"rim": 0.0}

    def domain(self, t):
        return Ball(0.5, (self.speed * t, 0), name="rim")


@pytest.mark.long
def test_probes_frames_and_checkpoints_follow_the_shape(tmp_path):
    def run(until, folder, problem=None, **options):
        stepper = TimeStepper(Solver(problem or Drifting(), h=0.125), 0.05, "sdirk2")
        files = HistoryFiles(folder / "history.csv"), Animation(folder / "film.gif", 4)
        probes = Probes([(-0.33, 0), (0.67, 0)])
        return stepper, stepper.run(until, [Checkpoints(folder, **options), probes, *files])

    whole, last = run(0.4, tmp_path / "whole")
    is_missing = np.isnan(whole.history["probes"][..., 0])
    assert is_missing.T.tolist() == [[False] * 4 + [True] * 5, [True] * 4 + [False] * 5]
    with (tmp_path / "whole/history.csv").open() as file:
        assert [row["probe 1: u"] == "" for row in csv.DictReader(file)] == list(is_missing[:, 0])

    _, early = run(0.2, tmp_path / "parts")
    with pytest.raises(InputError, match="speed differs"):
        run(0.4, tmp_path / "parts", Drifting(speed=2.0), resume=True)
    resumed, _ = run(0.4, tmp_path / "parts", resume=True)
    assert np.array_equal(resumed.values, whole.values)
    # A result keeps its own shape, whatever was solved since.
    assert early.flux("rim") == pytest.approx(pickle.loads(pickle.dumps(early)).flux("rim"))
    with pytest.raises(InputError, match="outside the shape"):
        last((-0.33, 0))


def test_the_flux_is_relative_to_the_boundary():
    """In the end all that the source gives leaves through the rim."""
    solver, kept = Solver(Drifting(diffusivity=10.0), h=0.2, order=2), []
    stepper = TimeStepper(solver, 0.05, "backward-euler")
    stepper.run(0.2, [kept.append])
    assert kept[-2].flux("rim") == pytest.approx(np.pi / 4, rel=2e-3)


def test_solutions_of_two_times_are_read_side_by_side():
    growing = lambda t: Ball(0.5 + t, (0, 0), name="rim")
    problem = Poisson(domain=growing, box=((-1, -1), (1, 1)), boundary={"rim": TotalFlux(3.0)})
    stepper = TimeStepper(Solver(problem, h=0.1), 0.02)
    states = [stepper.run(until) for until in (0.04, 0.2)]

    def read(state):
        return state.flux("rim")[0], state.integrate(lambda x, U, DU, n: 1.0, over="rim")

    with ThreadPoolExecutor(2) as pool:
        for state, readings in zip(states * 3, pool.map(read, states * 3), strict=True):
            assert readings == pytest.approx((-3.0, 2 * np.pi * (0.5 + state.time)), rel=1e-4)


def test_a_change_to_the_problem_takes_effect():
    problem = Drifting(diffusivity=10.0)
    stepper = TimeStepper(Solver(problem, h=0.2, order=2), 0.05)
    before = stepper.run(0.2).peak("u").value
    problem.source = 2.0
    assert stepper.run(0.4).peak("u").value == pytest.approx(2 * before, rel=0.01)


def test_a_run_is_not_steady_while_its_shape_has_yet_to_move():
    waiting = lambda t: Ball(0.5 + 0.1 * np.clip(t - 1, 0, 1), (0, 0))
    stepper = TimeStepper(
        Solver(Poisson(domain=waiting, diffusivity=30.0, initial=1.0), h=0.2), 0.2
    )
    last = stepper.run(9.0, [SteadyState()])
    assert 2 < stepper.t < 4 and last((0, 0))[0] == pytest.approx(25 / 36, rel=1e-3)


def test_a_shape_that_jumps_stops_the_run():
    jumping = Poisson(domain=lambda t: Ball(0.5, (2.0 * (t > 0.12), 0)), initial=1.0)
    with pytest.raises(SolveError, match="stopped at t = 0.1.*the shape jumps by"):
        TimeStepper(Solver(jumping, h=0.2), 0.1).run(0.3)


def stepped(problem, scheme="sdirk2", regrid=None, method=None):
    return TimeStepper(Solver(problem, method, h=0.2), 0.05, scheme, regrid).run(0.1)


@pytest.mark.parametrize(
    ("job", "words"),
    [
        (lambda: Solver(Drifting(), h=0.2).solve(), "no steady state"),
        (lambda: stepped(Drifting(), method="CompactDDM"), "CompactDDM cannot follow"),
        (lambda: stepped(Drifting(), regrid=Regrid()), "takes no Regrid"),
        (lambda: stepped(Drifting(), Tableau([[0, 0], [0.3, 0.7]])), "an explicit stage"),
        (lambda: stepped(Drifting(source=Piecewise({"rim": 1}))), "takes no Piecewise"),
        (
            lambda: stepped(
                Poisson(
                    domain=lambda t: ~Ball(0.7, (1.25 + t, 1)), box=((0, 0), (2, 2)), periodic=0
                )
            ),
            "the shape differs on those two walls",
        ),
        (lambda: stepped(Drifting(domain=lambda t: None)), "is a `return` missing"),
        (lambda: stepped(Drifting(domain=lambda: Ball(1, (0, 0)))), "take t alone"),
        (
            lambda: stepped(Drifting(domain=lambda t: Ball(1, (t, 0), name="rim" * (t == 0)))),
            "which the shape at t = .* lacks",
        ),
    ],
)
def test_what_is_refused(job, words):
    with pytest.raises(InputError, match=words):
        job()
