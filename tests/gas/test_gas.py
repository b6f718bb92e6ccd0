"""Compressible flow against exact solutions."""

import json
import pickle

import numpy as np
import pytest
import ufl
from gases import LINE, ramp, sod, step, stream, vortex
from scipy.optimize import brentq

from ddfem_app import BndValue, InputError, Outflow, Regrid, SolveError, Solver, TimeStepper, run
from ddfem_app.geometry import Ball, Box, HalfSpace, Polygon
from ddfem_app.problems import (
    CompressibleFlow,
    FarField,
    GasState,
    NavierStokes,
    NoSlip,
    ReactionAdvection,
    Roller,
    Velocity,
)
from ddfem_app.timesteppers import Checkpoints

PRESSURE, SPEED, LEFT, RIGHT, SHOCK = 0.303130, 0.927453, 0.426319, 0.265574, 1.752156
X = np.linspace(0, 1, 1001)


def check_sod(last, points, rel=0.01):
    density, pressure, u = last.density(points), last.pressure(points), last.velocity(points)[:, 0]
    plateaus = pressure[650], u[650], density[590], density[770]
    assert plateaus == pytest.approx((PRESSURE, SPEED, LEFT, RIGHT), rel=rel)
    assert (X[density > (RIGHT + 0.125) / 2][-1] - 0.5) / 0.2 == pytest.approx(SHOCK, rel=rel)
    highest = pressure[560:].max() / PRESSURE, u.max() / SPEED, density[770:].max() / RIGHT
    assert max(*highest, density.max(), 0.125 / density.min()) < 1 + 2 * rel


@pytest.mark.parametrize(
    "settings", [{"h": 0.005, "order": 1}, {"h": 0.01}, pytest.param({}, marks=pytest.mark.long)]
)
def test_sods_tube(engine, settings):
    stepper = TimeStepper(Solver(sod(), engine=engine, **settings), 0.05)
    check_sod(stepper.run(0.2), X[:, None])
    totals = stepper.history["integral"]
    assert np.ptp(totals[:, [0, 2]], axis=0).max() < 1e-10
    assert totals[-1, 1] == pytest.approx(0.9 * 0.2)  # what the two ends have pushed


@pytest.mark.long
def test_sods_tube_at_an_angle_on_a_grid_that_follows():
    tube, along = Box((0, 0), (1, 0.06)).rotate(0.3), np.array([np.cos(0.3), np.sin(0.3)])
    jump = lambda a, b: lambda x: step(a, b)([along[0] * x[0] + along[1] * x[1]])
    problem = CompressibleFlow(domain=tube, initial=GasState(jump(1, 0.125), 0, jump(1, 0.1)))
    stepper = TimeStepper(Solver(problem, h=0.02, order=1), 0.01, regrid=Regrid(2))
    last, points = stepper.run(0.2), X[:, None] * along + 0.03 * np.array([-along[1], along[0]])
    assert last.pressure(points[650]) == pytest.approx(PRESSURE, rel=0.01)
    density = last.density(points)
    assert (X[density > 0.195][-1] - 0.5) / 0.2 == pytest.approx(SHOCK, rel=0.01)
    assert ((density > 0.14) & (density < 0.25)).sum() < 25 and density[770:].max() < 1.02 * RIGHT
    assert np.ptp(stepper.history["integral"][:, 0]) < 1e-12


@pytest.mark.long
def test_a_tolerance_in_time_bounds_the_error_in_l1():
    last = TimeStepper(Solver(sod(), h=0.02), 0.05).run(0.2, tolerance=0.02)
    u = ((1.4**0.5 + (X - 0.5) / 0.2) / 1.2).clip(0, SPEED)
    fan = (1 - 0.2 * u / 1.4**0.5) ** 5
    exact = np.select([X < 0.5 + 0.2 * SPEED, X < 0.5 + 0.2 * SHOCK], [fan, RIGHT], 0.125)
    error = np.abs(last.density(X[:, None]) - exact).mean() / exact.mean()
    assert error < last.estimates["U in L1"].error < 0.02


def test_a_resumed_run_repeats_every_digit(tmp_path):
    stepper = lambda: TimeStepper(Solver(sod(), h=0.04), 0.02)
    stepper().run(0.04, [Checkpoints(tmp_path)])
    last = stepper().run(0.08, [Checkpoints(tmp_path, resume=True)])
    assert last.values == pytest.approx(stepper().run(0.08).values, abs=1e-12)
    assert pickle.loads(pickle.dumps(last)).mach(0.55) == pytest.approx(last.mach(0.55))


def riemann(left, right, until):
    start = GasState(*map(step, left, right))
    problem = CompressibleFlow(domain=LINE, initial=start, boundary={LINE: FarField(start)})
    return TimeStepper(Solver(problem), until / 4).run(until)


@pytest.mark.long
@pytest.mark.parametrize("high", [100, 1000, 100_000])
def test_a_blast_stays_positive(high):
    def mismatch(p):
        """The gas's speed behind the shock, less that behind the fan."""
        fan = 5 * (1.4 * high) ** 0.5 * ((p / high) ** (1 / 7) - 1)
        return (p - 1) / (1.2 * p + 0.2) ** 0.5 + fan

    last = riemann((1, 0, high), (1, 0, 1), 0.3 / high**0.5)
    assert last.pressure(np.linspace(0, 1, 20001)[:, None]).min() > 0
    assert last.pressure(0.55) == pytest.approx(brentq(mismatch, 1, high), rel=0.01)
    assert last.integrate(lambda x, U, DU: U[0]) == pytest.approx(1, abs=1e-6)


@pytest.mark.long
def test_a_blast_in_a_round_vessel_conserves_and_stays_positive(engine):
    burst = GasState(
        1.0, 0, lambda x: ufl.conditional((x[0] - 0.6) ** 2 + x[1] ** 2 < 0.04, 1e3, 1)
    )
    problem = CompressibleFlow(domain=Ball(1, (0, 0)), initial=burst)
    last = (stepper := TimeStepper(Solver(problem, h=0.12, engine=engine), 0.005)).run(0.02)
    assert last.pressure(last._embedding.inner_samples(100_000)).min() > 0
    totals = stepper.history["integral"][:, [0, 3]]
    assert totals[-1] == pytest.approx(totals[0], rel=1e-10)


@pytest.mark.long
def test_a_near_vacuum_stays_positive():
    last = riemann((1, -2, 0.4), (1, 2, 0.4), 0.15)
    assert last.pressure(X[:, None]).min() > 0 < last.density(X[:, None]).min()
    in_fan = (0.56**0.5 - 0.4 - 0.25 / 0.15) / 1.2  # where u − c = x/t
    assert last.velocity(0.25)[0] == pytest.approx(in_fan, rel=0.03)


def test_a_state_that_is_not_positive_stops_the_run_and_says_where():
    problem = CompressibleFlow(domain=LINE, initial=GasState(1, 0, lambda x: 0.8 - x[0]))
    with pytest.raises(SolveError, match=r"pressure falls to -\S+ near \(0\.[789]"):
        TimeStepper(Solver(problem, h=0.05), 0.01).run(0.1)


def test_a_sliver_does_not_shorten_the_step():
    def longest(reach):
        problem = CompressibleFlow(
            domain=HalfSpace((0.5 + reach, 0), (1, 0)), box=((0, 0), (1, 1)), initial=stream(0, 0)
        )
        (stepper := TimeStepper(Solver(problem, h=0.1), 0.5)).run(0.5)
        assert stepper.solution.peak("mach").value < 1e-10
        return stepper._stages._limit(0.5, stepper.values)

    whole = longest(0.1 - 1e-6)
    assert min(longest(1e-6), longest(1e-3)) > 0.9 * whole
    assert (
        longest(0.03) > whole / 3
    )  # half of a cell is left, which is too much for a ghost penalty


@pytest.mark.parametrize(
    "settings",
    [
        {"h": 0.04, "order": 1},
        pytest.param({}, marks=pytest.mark.long),
        pytest.param({"h": 0.02, "method": "NSDDM"}, marks=pytest.mark.long),
    ],
)
def test_the_shock_of_a_wedge(engine, settings):
    solution, x = Solver(ramp(), engine=engine, **settings).solve(), 1.25 * X
    behind = [solution.pressure(np.column_stack([x, 0 * x + y])) > 1.597 for y in (0.35, 0.85)]
    angle = np.degrees(np.arctan(0.5 / np.diff(x[np.argmax(behind, axis=1)])[0]))
    assert (angle, solution.pressure((1, 0.5))) == pytest.approx((45.344, 2.19465), rel=0.01)
    if "method" not in settings:
        force = 2.19465 * np.array([np.tan(np.radians(15)), -1])
        assert solution.force("ramp") == pytest.approx(force, rel=solution.error_estimate or 0.01)


@pytest.mark.long
def test_the_nose_of_a_blunt_body():
    problem = CompressibleFlow(domain=~Ball(0.5, (0, 0)), box=((0, -1.1), (1.6, 0)))
    problem.boundary = {(2, 3, 4): FarField(stream(0, 3))}
    assert Solver(problem).solve(0.025).pressure((0, -0.5)) == pytest.approx(12.061, rel=0.01)


@pytest.mark.long
def test_the_nose_of_a_sphere_is_within_its_estimate():
    space = {"domain": ~Ball(0.5, (0, 0)), "box": ((0, -0.8), (1.2, 0)), "axisymmetric": True}
    problem = CompressibleFlow(boundary={(2, 3, 4): FarField(stream(0, 3))}, **space)
    nose = Solver(problem).solve(0.04, quantities={"p": lambda s: s.pressure((0, -0.5))})
    assert abs(nose.estimates["p"].value / 12.061 - 1) < nose.estimates["p"].error < 0.04


def test_a_cone_has_the_pressure_of_taylor_and_maccoll():
    """15° at Mach 2."""
    slope = np.tan(np.radians(15))
    cone = Polygon([(0, 0), (2 * slope, 2), (-2 * slope, 2)])
    problem = CompressibleFlow(domain=~cone, box=((0, -0.1), (0.8, 1)), axisymmetric=True)
    problem.boundary = {(2, 3, 4): FarField(stream(0, 2))}
    assert Solver(problem, h=0.05).solve().pressure((0.8 * slope, 0.8)) == pytest.approx(
        1.566, rel=0.01
    )


@pytest.mark.parametrize(
    ("order", "h"), [(1, 0.05), (2, 0.1), pytest.param(3, 0.1, marks=pytest.mark.long)]
)
def test_the_supersonic_vortex_keeps_the_order(order, h):
    problem, exact = vortex()
    coarse, fine = (
        Solver(problem, h=size, order=order).solve().error(exact) for size in (h, h / 2)
    )
    assert np.log2(coarse / fine) > order + 0.5


@pytest.mark.long
def test_a_slow_viscous_gas_has_the_drag_of_a_liquid():
    """A cylinder at Re = 20 between walls that it slips along, at Mach 0.1."""
    space = {"domain": ~Ball(0.5, (0, 0), name="rod"), "box": ((-12, 0), (16, 12))}
    liquid = NavierStokes(viscosity=0.05, **space)
    liquid.boundary = {1: Velocity((1, 0)), 2: Outflow, (3, 4): Roller}
    gas = CompressibleFlow(viscosity=0.05, **space)
    gas.boundary = {(1, 2): FarField(GasState(1, (1, 0), 100 / 1.4)), (3, 4): Roller}
    solutions = [Solver(problem, h=0.7, refine=3).solve() for problem in (liquid, gas)]
    drags = [solution.force("rod")[0] for solution in solutions]
    assert drags[1] == pytest.approx(drags[0], rel=0.02)


def test_a_viscous_gas_shears_and_heats_as_couette_says():
    """Between a still wall and one at the speed w, c_p T + Pr u²/2 is constant."""
    prandtl, w = 0.72, 0.8
    heat = lambda x: 2.5 - prandtl * (w * x[1]) ** 2 / 2
    state = GasState(lambda x: 3.5 / heat(x), lambda x: [w * x[1], 0], 1.0)
    exact = lambda x: state.conserved(1.4, x)
    problem = CompressibleFlow(domain=Box((0, 0), (0.5, 1)), periodic=(0,), viscosity=0.1)
    problem.initial, problem.boundary = state, {4: [BndValue(exact)]}
    last = TimeStepper(Solver(problem, h=0.125), 0.25).run(2)
    assert last.error(exact) < 2e-4
    assert last.force(3) == pytest.approx([0.5 * 0.1 * w, -0.5], rel=2e-3)


def test_a_gas_writes_its_page_and_its_vtk_file(tmp_path):
    problem = CompressibleFlow(domain=DISC, initial=GasState(1, 0, lambda x: 2 + x[0]))
    last = TimeStepper(Solver(problem, h=0.4), 0.1).run(0.1)
    assert "Mach number" in last.save(tmp_path / "gas.html").read_text()
    assert b"mach" in last.save(tmp_path / "gas.vtu").read_bytes()


def test_the_curves_of_a_tube_are_what_their_titles_say():
    problem = CompressibleFlow(domain=LINE, initial=GasState(2, 3, 5), periodic=(0,))
    figure = TimeStepper(Solver(problem, h=0.2), 0.01).run(0.01).plot()
    heights = [np.nanmean(panel.lines[0].get_ydata()) for panel in figure.axes]
    assert heights == pytest.approx([2, 3, 5])


def test_gas_at_rest_under_its_weight_stays():
    state = GasState(lambda x: ufl.exp(-x[1]), 0, lambda x: ufl.exp(-x[1]))
    problem = CompressibleFlow(
        domain=Ball(1, (0, 0)), initial=state, body_force=lambda U: [0, -U[0]]
    )
    assert TimeStepper(Solver(problem, h=0.2), 0.25).run(0.5).peak("mach").value < 2e-3


@pytest.mark.long
def test_the_case_wedge_has_the_drag_of_shock_and_expansion(tmp_path, capfd):
    assert run.main(["wedge", "--tolerance", "0.03", "--json", "--out", str(tmp_path)]) == 0
    drag, lift = json.loads(capfd.readouterr().out)["forces"]["body"]
    assert (drag, lift) == pytest.approx((0.4795, 0), abs=0.005)
    assert (tmp_path / "solution.png").exists()


DISC = Ball(1, (0, 0))


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"initial": None}, "needs a state to start from"),
        ({}, "closed vessel"),
        ({"gamma": 1.0}, "gamma must be above 1"),
        ({"viscosity": -1.0}, "cannot be negative"),
        ({"initial": GasState(1, 2.0, 1)}, "a velocity of 2 numbers"),
        ({"boundary": {DISC: NoSlip}}, "a gas takes no NoSlip"),
        ({"boundary": {DISC: Velocity((1, 0))}}, "a gas takes no Velocity"),
        ({"domain": lambda t: Ball(1 + t, (0, 0))}, "cannot serve a shape that moves"),
    ],
)
def test_what_a_gas_cannot_do_is_refused(settings, words):
    with pytest.raises(InputError, match=words):
        problem = CompressibleFlow(**{"domain": DISC, "initial": stream(0, 0)} | settings)
        TimeStepper(solver := Solver(problem, h=0.4), 0.1).run(0.01)
        solver.solve()


def test_other_refusals():
    with pytest.raises(InputError, match="pressure must be"):
        GasState(1, 0, -1)
    with pytest.raises(InputError, match="has no modes"):
        Solver(ramp(), h=0.3).modes(1)
    with pytest.raises(InputError, match="FarField is for a CompressibleFlow"):
        Solver(
            ReactionAdvection(domain=DISC, velocity=(1, 0), boundary={DISC: FarField(stream(0, 0))})
        )
