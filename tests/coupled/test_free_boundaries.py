"""Boundaries that follow the solution."""

import pickle

import numpy as np
import pytest
import ufl
from fronts import FRONT, RADIUS, START, Sinking, frank, slab
from scipy import special

from ddfem_app import Adaptive, DDFEMWarning, InputError, Solver, TimeStepper
from ddfem_app.geometry import Ball, Box, HalfSpace, Polygon
from ddfem_app.problems import NavierStokes, Poisson, Velocity
from ddfem_app.problems.cases import Melting
from ddfem_app.timesteppers import Checkpoints, SteadyState

DISC = Ball(1, (0, 0))
outflow = lambda DU, n: -ufl.dot(DU[0, :], n)


def run(problem, until, dt, **settings):
    return TimeStepper(Solver(problem, **settings), dt).run(until)


@pytest.mark.parametrize("h", [0.1, pytest.param(None, marks=pytest.mark.long)])
def test_a_slab_melts_as_stefan_says(h, engine):
    last = run(slab(), 0.25, 0.05, h=h, engine=engine)
    assert last.measure / 0.3 == pytest.approx(FRONT * (START + 0.25) ** 0.5, rel=1e-3)


def test_a_front_in_one_dimension():
    melt = Box((0,), (FRONT * START**0.5,))
    hot, front = melt.face((0,)), melt.face((1,))
    problem = Poisson(domain=melt, boundary={hot: 1.0, front: 0.0}, free=front, speed=outflow)
    problem.initial = lambda x: 1 - ufl.erf(x[0] / (2 * START**0.5)) / special.erf(FRONT / 2)
    assert run(problem, 0.25, Adaptive(), h=0.05).measure == pytest.approx(
        FRONT * 0.5**0.5, rel=1e-3
    )


@pytest.mark.long
def test_franks_disc_grows_as_the_root_of_time():
    radius = (25 - run(frank(), 1, 0.1).measure / np.pi) ** 0.5
    assert radius == pytest.approx(RADIUS * 2**0.5, rel=5e-3)


def test_a_free_boundary_is_of_second_order_in_time():
    """−Δp = 4 pushes the rim out at the speed 2r."""
    problem = Poisson(domain=DISC, mass=0, source=4.0, boundary={DISC: 0}, speed=outflow)
    coarse, fine = (
        abs(run(problem, 0.16, dt, h=0.3).measure / np.pi / np.exp(0.64) - 1) for dt in (0.02, 0.01)
    )
    assert fine < 2e-4 and coarse / fine > 3.4


@pytest.mark.parametrize(
    ("shape", "more", "measure", "h"),
    [
        (DISC, {}, np.pi * 0.8, 0.1),
        (DISC, {"axisymmetric": True}, None, 0.1),
        pytest.param(Ball(1, (0, 0, 0)), {}, 4 / 3 * np.pi * 0.6**1.5, 0.2, marks=pytest.mark.long),
    ],
)
def test_curvature_shrinks_a_ball_with_long_steps(shape, more, measure, h):
    problem = Poisson(domain=shape, initial=1.0, speed=lambda n: -ufl.div(n), **more)
    last = run(problem, 0.1, 0.02, h=h)
    assert last.measure == pytest.approx(measure or 4 / 3 * np.pi * 0.8**1.5, rel=5e-3)
    whole = 4 / 3 * np.pi if more or len(shape.center) == 3 else np.pi
    assert last.integrate(lambda x, U, DU: U[0]) == pytest.approx(whole, rel=1e-3)


@pytest.mark.long
def test_curvature_wears_down_spikes_under_a_cell_wide():
    """Any closed curve loses its area at the rate 2π."""
    angles = np.linspace(0, 2 * np.pi, 60, endpoint=False)
    radii = 1 + 0.3 * np.cos(3 * angles) + np.random.default_rng(0).uniform(-0.12, 0.12, 60)
    rough = Polygon(radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)]))
    stepper = TimeStepper(Solver(Poisson(domain=rough, speed=lambda n: -ufl.div(n)), h=0.1), 0.01)
    first, last = (stepper.run(t).measure for t in (0.03, 0.13))
    assert first - last == pytest.approx(0.2 * np.pi, rel=0.01)


def test_two_drops_merge_and_keep_what_they_hold():
    drops = Ball(0.4, (-0.5, 0)) | Ball(0.4, (0.5, 0))
    problem = Poisson(domain=drops, initial=lambda x: 1 + x[0], speed=lambda n: 1.0)
    last = (stepper := TimeStepper(Solver(problem, h=0.1), 0.1)).run(0.3)
    lens = 0.49 * np.arccos(5 / 7) - 0.5 * 0.24**0.5
    assert last.measure == pytest.approx(2 * (0.49 * np.pi - lens), rel=5e-3)
    assert np.ptp(stepper.history["integral"]) < 1e-10 and stepper.bodies.count == 1
    assert stepper.history["dt"].max() < 0.045


def test_a_neck_parts():
    bell = Ball(0.5, (-0.7, 0)) | Ball(0.5, (0.7, 0)) | Box((-0.7, -0.1), (0.7, 0.1))
    stepper = TimeStepper(
        Solver(Poisson(domain=bell, initial=1.0, speed=lambda n: -1.0), h=0.1), 0.05
    )
    assert stepper.run(0.2).measure == pytest.approx(2 * np.pi * 0.09, rel=0.01)
    assert stepper.bodies.count == 2 and np.ptp(stepper.history["integral"]) < 1e-10


@pytest.mark.long
def test_the_tips_of_a_molten_neck_stay_stable_in_any_direction():
    areas = []
    for angle in (0, 0.35):
        ice = Melting().free.rotate(angle)
        problem = Melting(domain=DISC - ice, free=ice, boundary={DISC: 1.0, ice: 0.0})
        areas.append(np.pi - (last := run(problem, 0.06, 0.003, h=0.07)).measure)
        assert 0 < last((0, 0))[0] < 1
    assert areas[1] == pytest.approx(areas[0], rel=0.03)


def test_ice_melts_away_and_the_bath_settles():
    ice = Ball(0.3, (0.1, 0))
    problem = Poisson(domain=DISC - ice, boundary={DISC: 1, ice: 0}, free=ice, speed=outflow)
    last = TimeStepper(Solver(problem, h=0.15), [(0.3, 0.03), (1, 0.5)]).run(
        50, [SteadyState(1e-3)]
    )
    assert last.time < 10 and (last.measure, *last((0.1, 0))) == pytest.approx((np.pi, 1), rel=2e-3)


def test_a_body_that_vanishes_ends_the_run():
    problem = Poisson(domain=Ball(0.3, (0, 0)), speed=lambda n: -1.0)
    with pytest.raises(InputError, match=r"vanished by t = 0\.[23]"):
        run(problem, 1, 0.1, h=0.1)


def test_a_resumed_run_goes_on_with_its_shape(engine, tmp_path):
    stepper = lambda: TimeStepper(Solver(slab(), h=0.1, engine=engine), 0.02)
    (whole := stepper()).run(0.04)
    stepper().run(0.04, [Checkpoints(tmp_path)])
    last = (resumed := stepper()).run(0.08, [Checkpoints(tmp_path, resume=True)])
    assert last.values == pytest.approx(whole.run(0.08).values, abs=1e-9)
    assert resumed.history["t"] == pytest.approx(whole.history["t"], abs=1e-12)
    assert pickle.loads(pickle.dumps(last)).measure == pytest.approx(last.measure)
    other = slab()
    other.speed = lambda DU, n: 2 * outflow(DU, n)
    with pytest.raises(InputError, match="formula for speed"):
        TimeStepper(Solver(other, h=0.1), 0.02).run(0.1, [Checkpoints(tmp_path, resume=True)])


def test_a_shape_follows_a_number_at_second_order(engine, tmp_path):
    """r′ = −r, and what the disc holds stays in it."""
    problem = Poisson(
        components=2, names=("u", "r"), scalars=["r"], initial=1.0, reaction=lambda U: [0, -U[1]]
    )
    problem.domain = lambda r: Ball(r, (0, 0))
    stepper = lambda dt: TimeStepper(Solver(problem, h=0.2, engine=engine), dt)
    stepper(0.05).run(0.2, [Checkpoints(tmp_path)])
    lasts = stepper(0.05).run(0.4, [Checkpoints(tmp_path, resume=True)]), stepper(0.025).run(0.4)
    coarse, fine = (abs(last.measure / np.pi * np.exp(0.8) - 1) for last in lasts)
    assert fine < 1e-4 and coarse / fine > 3.4
    assert lasts[1].integrate(lambda x, U, DU: U[0]) == pytest.approx(np.pi, rel=1e-4)


@pytest.mark.long
def test_a_disc_sinks_until_its_drag_is_its_weight(engine):
    velocity, height = run(Sinking(), 1.2, 0.1, h=0.12, engine=engine)((0.7, 0))[3:]
    disc = Ball(0.25, (0, height))
    dragged = NavierStokes(domain=~disc, box=Sinking.box, boundary={disc: Velocity((0, velocity))})
    assert Solver(dragged).solve().force(disc) == pytest.approx([0, 1], abs=0.01)


TRIANGLE, SQUARE = Polygon([(0, 0), (1, 0), (0, 1)]), Box((0, 0), (1, 1))
SLIT = Box((-0.7, 0.02), (0.7, 0.05))


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"domain": DISC, "speed": lambda n: ufl.div(n)}, "rises with the curvature"),
        ({"domain": DISC, "speed": lambda n: n}, "give a scalar"),
        ({"domain": DISC - SLIT, "free": SLIT}, "under a cell across"),
        ({"domain": lambda t: DISC}, "no function"),
        ({"domain": SQUARE, "periodic": (0,)}, "no periodic box"),
        ({"domain": DISC, "free": SQUARE}, "one part or one face"),
        ({"domain": DISC.translate((1, 0)), "free": DISC}, "give the name to the result"),
        ({"domain": TRIANGLE, "free": TRIANGLE.face((0.5, 0))}, "one surface with other faces"),
        ({"domain": SQUARE, "boundary": {SQUARE.face((0, 0.5)): 1.0}}, "only a part of the free"),
    ],
)
def test_what_cannot_be_free_is_refused(settings, words):
    with pytest.raises(InputError, match=words):
        run(Poisson(**{"speed": lambda n: 1.0} | settings), 0.1, 0.1, h=0.2)


def test_a_front_moves_in_a_channel_under_a_cell_wide():
    tube = Box((0, 0.03), (3, 0.08)) & HalfSpace((1, 0), (1, 0), name="front")
    problem = Poisson(domain=tube, free="front", speed=2.0, initial=1.0)
    assert run(problem, 0.2, 0.1, h=0.25).measure == pytest.approx(1.4 * 0.05, rel=1e-3)


def test_a_named_front_in_a_tube_and_a_speed_that_nothing_reads():
    tube = Box((0, 0), (3, 1)) & HalfSpace((1, 0), (1, 0), name="front")
    problem = Poisson(domain=tube, free="front", speed=2.0, initial=1.0)
    assert run(problem, 0.2, 0.1, h=0.25).measure == pytest.approx(1.4)
    with pytest.warns(DDFEMWarning, match="nothing reads speed"):
        Solver(Poisson(domain=DISC, speed=lambda U: U[0]))
