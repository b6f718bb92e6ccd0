"""Advection that dominates: D = 1e-3 and |b| = 3."""

import contextlib

import numpy as np
import pytest
import ufl
from manufactured import Advected, errors, slope

from ddfem_app import BndValue, DDFEMWarning, Outflow, Solver, TimeStepper
from ddfem_app.geometry import Ball, Box
from ddfem_app.problems import ReactionAdvection

pytestmark = pytest.mark.usefixtures("each_default")


class Swift(Advected):
    velocity = lambda x: (2.4, 1.8)

    def F_v(self, t, x, U, DU):
        return 1e-3 * DU


class Stream(ReactionAdvection):
    domain = Ball(0.4, (0, 0), name="rim")
    velocity, diffusivity, source = (3.0, 0.0), 1e-3, 3.0


def test_through_flow_converges(engine):
    found = errors(Swift(), (20, 40, 80), order=1, engine=engine)
    assert slope(found) > 1.9 and found[-1] < 2e-3


OPEN = [BndValue(0.0, where=lambda x: x[0] < 0), Outflow(where=lambda x: x[0] >= 0)]


@pytest.mark.parametrize("conditions", [0.0, OPEN], ids=["layer", "open"])
def test_the_outflow_does_not_pollute_the_interior(conditions):
    """Away from the outflow U is the distance travelled."""
    told = pytest.warns(DDFEMWarning, match=r"layer at the outflow near \(0.[34].*0.0003\d thick")
    with contextlib.nullcontext() if conditions else told:
        solution = Solver(Stream(boundary={"rim": conditions}), h=0.01).solve()
    points = np.random.default_rng(0).uniform(-0.35, 0.35, (400, 2))
    x, y = points[np.hypot(*points.T) < 0.34].T
    travelled = x + np.sqrt(0.16 - y**2)
    assert solution(np.column_stack([x, y]))[:, 0] == pytest.approx(travelled, abs=0.006)


def test_a_layer_at_a_wall_is_named_in_time_too_unless_the_cells_resolve_it():
    def run(diffusivity, end=0.0):
        problem = Stream(
            domain=Box((-1, 0), (2, 0.3)),
            box=((0, -1), (1, 1)),
            boundary={1: 0.0, 2: end},
            diffusivity=diffusivity,
            implicit_advection=True,
        )
        return TimeStepper(Solver(problem, h=0.02), 0.5, "backward-euler").run(5)

    with pytest.warns(DDFEMWarning, match=r"layer at the outflow near \(1, "):
        run(1e-3)
    assert run(0.1)((0.9, 0.1))[0] == pytest.approx(0.9 - np.exp(-3), abs=0.01)
    assert run(1e-3, end=1.0)((0.99, 0.1))[0] == pytest.approx(0.99, abs=0.01)


def test_outflow_is_one_word_on_a_wall_too():
    channel = Box((-1, 0), (2, 0.3))
    problem = Stream(domain=channel, box=((0, -1), (1, 1)), boundary={1: 0.0, 2: Outflow})
    assert Solver(problem, h=0.02).solve()((1, 0.1))[0] == pytest.approx(1, abs=0.002)


@pytest.mark.parametrize("scheme", ["crank-nicolson", "ars222"])
def test_a_bump_is_carried_round_without_losing_mass(scheme):
    bump = lambda x, centre: ufl.exp(-((x[0] - centre) ** 2 + x[1] ** 2) / 0.004)
    problem = Stream(
        velocity=lambda x: [-10 * x[1], 10 * x[0]],
        diffusivity=1e-6,
        source=0,
        initial=lambda x: bump(x, 0.2),
    )
    stepper = TimeStepper(Solver(problem, h=0.0125, order=1), np.pi / 4000, scheme)
    assert stepper.run(np.pi / 10).error(lambda x: bump(x, -0.2)) < 0.05
    assert stepper.history["integral"] == pytest.approx(
        stepper.history["integral"][0, 0], rel=1e-10
    )
    assert stepper.factorisations == 1


@pytest.mark.parametrize("scheme", ["crank-nicolson", "ars222"])
@pytest.mark.parametrize("order", [1, 2])
def test_a_pulse_passes_a_closed_inflow_and_walls_unchanged(scheme, order):
    pulse = lambda x, centre: ufl.exp(-(((x[0] - centre) / 0.12) ** 2))
    channel = Box((0, 0), (1.2, 0.2))
    problem = Stream(
        domain=channel,
        boundary={channel: Outflow(where=lambda x: x[0] >= 1.2)},
        diffusivity=1e-6,
        source=0,
        initial=lambda x: pulse(x, 0.4),
    )
    last = TimeStepper(Solver(problem, h=0.015 * order, order=order), 5e-4, scheme).run(0.15)
    assert last.error(lambda x: pulse(x, 0.85)) < 0.02
    assert np.abs(last([(0, 0), (0, 0.1), (0.1, 0.2)])).max() < 1e-3


@pytest.mark.filterwarnings("ignore:a layer at the outflow")
def test_a_step_too_long_for_explicit_advection_warns():
    solver = Solver(Stream(boundary={"rim": 0.0}), h=0.05, order=1)
    with pytest.warns(DDFEMWarning, match="use dt = 0.0042"):
        TimeStepper(solver, 0.02, "imex-euler").run(0.02)
    end = TimeStepper(solver, 0.004, "imex-euler").run(1.0)
    assert end((0, 0))[0] == pytest.approx(0.4, rel=0.02)
