"""Stokes and Navier–Stokes, against exact flows and published values."""

import pickle

import meshio
import numpy as np
import pytest
import ufl
from flows import (
    DRAG,
    DROP,
    LIFT,
    behind_a_grid,
    cavity,
    coefficients,
    errors,
    kovasznay,
    past_a_cylinder,
)
from manufactured import slope

from ddfem_app import (
    Adaptive,
    BndValue,
    DDFEMWarning,
    DiffuseDomain,
    InputError,
    Outflow,
    Piecewise,
    Problem,
    SolveError,
    Solver,
    TimeStepper,
)
from ddfem_app.geometry import Ball, Box, Cylinder, HalfSpace
from ddfem_app.problems import (
    Clamp,
    NavierStokes,
    NoSlip,
    Pressure,
    ReactionAdvection,
    Stokes,
    Symmetry,
    Traction,
    Velocity,
)
from ddfem_app.solvers.engines import saddle
from ddfem_app.timesteppers import Checkpoints, Forces

STRIP = Box((-1, 0.03), (3, 1.03), name="walls")
WINDOW = ((0, -1), (2, 2))
parabola = lambda x: (x[1] - 0.03) * (1.03 - x[1])
inflow = Velocity(lambda x: [parabola(x), 0])

CHANNELS = {
    "inflow": {"boundary": {1: inflow, 2: Outflow}},
    "pressures": {"boundary": {1: Pressure(2.0), 2: Pressure(0.0)}},
    "bare values": {"boundary": {1: lambda x: [parabola(x), 0], 2: Outflow, "walls": 0.0}},
    "symmetry": {"box": ((0, -1), (2, 0.53)), "boundary": {1: inflow, 2: Outflow, 4: Symmetry}},
    "walls of the box": {"box": ((0, 0.03), (2, 1.03)), "boundary": {1: inflow, 2: Outflow}},
}


@pytest.mark.parametrize("family", [Stokes, NavierStokes])
@pytest.mark.parametrize("name", CHANNELS)
def test_a_channel_is_exact(family, name):
    problem = family(**{"domain": STRIP, "box": WINDOW, "viscosity": 0.5, **CHANNELS[name]})
    flow = Solver(problem, h=0.17).solve()
    # u ⊗ u : ∇v is one degree beyond the quadrature.
    assert flow.error(lambda x: [parabola(x), 0, 2 - x[0]]) < (1e-9 if family is Stokes else 1e-7)
    share = 0.5 if name == "symmetry" else 1.0
    assert [flow.flux(1)[2], flow.flux(2)[2]] == pytest.approx([-share / 6, share / 6])
    assert flow.force("walls")[0] == pytest.approx(2.0 * share)


def test_a_slanted_channel_with_faces_as_keys(engine):
    channel = Box((0, 0), (2, 1)).rotate(0.5)
    along = np.array([np.cos(0.5), np.sin(0.5)])
    across = np.array([-along[1], along[0]])
    ends = channel.face(across / 2), channel.face(across / 2 + 2 * along)
    driven = NavierStokes(domain=channel, boundary={ends[0]: Pressure(4.0), ends[1]: Outflow})
    flow = Solver(driven, h=0.2, engine=engine).solve()
    middle = along + across / 2
    assert flow.velocity(middle) == pytest.approx(along / 4)
    assert flow.pressure(middle) == pytest.approx(2.0)
    assert flow.peak("speed").value == pytest.approx(0.25)


def test_a_periodic_channel_of_two_fluids():
    """The shear stress is linear in y, and the speed follows from it in each layer."""
    layers = Piecewise({HalfSpace((0, 0.53), (0, 1)): 3.0}, default=1.0)
    settings = {"domain": STRIP, "box": WINDOW, "periodic": 0, "body_force": (1, 0)}
    flow = Solver(Stokes(**settings, viscosity=layers), h=0.17).solve()
    assert flow((0.3, 0.53)) == pytest.approx([1 / 16, 0, 0], abs=1e-9)


def test_a_pipe_about_its_axis():
    pipe = Box((-1, -1), (0.53, 3), name="wall")
    ends = {3: Pressure(8.0), 4: Outflow}
    problem = NavierStokes(domain=pipe, box=((0, 0), (1, 2)), boundary=ends, axisymmetric=True)
    flow = Solver(problem, h=0.1).solve()
    assert flow.error(lambda x: [0, 0.53**2 - x[0] ** 2, 8 - 4 * x[1]]) < 1e-8
    assert flow.flux(4)[2] == pytest.approx(np.pi * 0.53**4 / 2)
    assert flow.force("wall") == pytest.approx([0, 8 * np.pi * 0.53**2])


def test_a_sphere_within_a_sphere_about_their_axis():
    """Haberman and Sayre's factor on Stokes' drag, for radii in the ratio 1/2."""
    shell = Ball(1, (0, 0)) - Ball(0.5, (0, 0), name="ball")
    problem = Stokes(domain=shell, boundary={"ball": Velocity((0, -1))}, axisymmetric=True)
    factor = (1 - 0.5**5) / (1 - 9 / 8 + 5 / 2 * 0.5**3 - 9 / 4 * 0.5**5 + 0.5**6)
    drag = Solver(problem, h=0.05).solve().force("ball")[1]
    assert drag == pytest.approx(6 * np.pi * 0.5 * factor, rel=1e-4)


RING = Ball(2, (0, 0), name="outer") - Ball(1, (0, 0), name="inner")
TURNING = Velocity(lambda x: [-x[1], x[0]])


@pytest.mark.parametrize("outer", [Symmetry, Traction((0, 0))], ids=["slip", "free"])
def test_a_fluid_with_no_shear_at_its_rim_turns_rigidly(outer, engine):
    problem = Stokes(domain=RING, viscosity=3.0, boundary={"inner": TURNING, "outer": outer})
    flow = Solver(problem, h=0.25, engine=engine).solve()
    assert flow((0, 2)) == pytest.approx([-2, 0, 0], abs=1e-3)


@pytest.mark.long
@pytest.mark.parametrize(("method", "h", "error"), [("SharpDDM", 0.25, 1e-3), ("NSDDM", 0.1, 0.02)])
def test_a_slip_wall_lets_the_fluid_spin_up(method, h, error):
    problem = NavierStokes(domain=RING, boundary={"inner": TURNING, "outer": Symmetry})
    flow = TimeStepper(Solver(problem, method, h=h), 8.0).run(48.0)
    assert flow.velocity((1.8, 0))[1] == pytest.approx(1.8, rel=error)


@pytest.mark.parametrize(
    ("viscosity", "compliance"),
    [
        (lambda x: ufl.dot(x, x), lambda r: (r**-4 - 2**-4) / 4),
        (
            Piecewise({Ball(1.4, (0, 0)): 1e3}, default=1.0),
            lambda r: (max(r, 1.4) ** -2 - 2**-2 + (r**-2 - max(r, 1.4) ** -2) / 1e3) / 2,
        ),
    ],
    ids=["smooth", "layers"],
)
def test_couette_flow_whose_viscosity_varies(viscosity, compliance):
    """The torque 2π μ r³ dω/dr is the same at each radius, so ω follows ∫ dr / (μ r³)."""
    flow = Solver(Stokes(domain=RING, viscosity=viscosity, boundary={"inner": TURNING}), h=0.12)
    spin = flow.solve().velocity((1.6, 0))[1] / 1.6
    assert spin == pytest.approx(compliance(1.6) / compliance(1.0), rel=2e-3)


def test_a_stretched_thread_has_troutons_viscosity():
    """A cylinder with a free side takes 3 μ times the rate of stretching."""
    thread = Box((-1, 0), (0.5, 1), name="side")
    ends = {thread.face((0.2, 0)): Symmetry, thread.face((0.2, 1)): Traction((0, 6.0))}
    boundary = {"side": Traction((0, 0))} | ends
    problem = Stokes(domain=thread, viscosity=2.0, axisymmetric=True, boundary=boundary)
    flow = Solver(problem, h=0.12).solve()
    assert flow.error(lambda x: [-x[0] / 2, x[1], -2]) < 1e-8
    assert flow.force(thread.face((0.2, 0))) == pytest.approx([0, 6 * np.pi / 4])


def test_a_disc_that_slips_all_round_is_free_to_turn():
    disc = Ball(1, (0, 0))
    stirred = Stokes(domain=disc, boundary={disc: Symmetry}, body_force=lambda x: [-x[1], x[0]])
    with pytest.raises(SolveError, match="nothing holds the shape.*turning"):
        Solver(stirred, h=0.2).solve()
    stirred.body_force = lambda x: [0, x[0] ** 2]  # it is even in x, and so is the flow
    with pytest.warns(DDFEMWarning, match="turning about z"):
        right, left = Solver(stirred, h=0.2).solve().velocity([(1, 0), (-1, 0)])[:, 1]
    assert right == pytest.approx(left, rel=2e-3) and right > 0.04


@pytest.mark.engines_differ
@pytest.mark.parametrize("order", [2, 3])
def test_the_slopes_in_a_ring(order, engine):
    solvers = [Solver(behind_a_grid(), h=h, order=order, engine=engine) for h in (0.08, 0.04)]
    flows = [solver.solve() for solver in solvers]
    table = np.array([errors(flow, kovasznay) for flow in flows])
    assert slope(table[:, 0]) > order + 0.8 and slope(table[:, 1]) > order - 0.15
    assert table[1, 0] < {2: 1.5e-4, 3: 4e-6}[order]
    assert flows[1].integrate(lambda x, U, DU: U[2]) == pytest.approx(0, abs=1e-12)


@pytest.mark.long
@pytest.mark.parametrize(
    ("method", "sizes", "least"),
    [
        ("NSDDM", (0.05, 0.025), 1.0),
        pytest.param("Fitted", (0.1, 0.05), 1.7, marks=pytest.mark.fitted),
    ],
)
def test_other_methods_converge(method, sizes, least):
    ring = behind_a_grid()
    ring.domain = Ball(0.7, (0.03, 0.02))
    ring.boundary = {ring.domain: next(iter(ring.boundary.values()))}
    table = np.array([errors(Solver(ring, method, h=h).solve(), kovasznay) for h in sizes])
    assert slope(table) > least and table[1].max() < 0.05


@pytest.mark.long
def test_schaefer_and_turek_steady():
    flow = Solver(past_a_cylinder(), order=3).solve()
    drag, lift = coefficients(flow)
    assert drag == pytest.approx(DRAG, rel=1e-3) and lift == pytest.approx(LIFT, rel=1e-2)
    assert flow.pressure((0.15, 0.2)) - flow.pressure((0.25, 0.2)) == pytest.approx(DROP, rel=1e-3)


@pytest.mark.long
def test_a_tolerance_holds_for_a_flow():
    flow = Solver(behind_a_grid(), h=0.1).solve(1e-3)
    assert errors(flow, kovasznay).max() < 1e-3


@pytest.mark.long
@pytest.mark.parametrize(("method", "h"), [("SharpDDM", 1e-3), ("NSDDM", 8e-4)])
def test_an_atmosphere_and_a_weight_change_only_the_pressure(method, h):
    """Water at 1 mm/s is driven by 1e-3 Pa."""

    def speeds(level, weight):
        ends = {1: Velocity((1e-3, 0)), 2: Pressure(lambda x: level - weight * x[1])}
        water = {"viscosity": 1e-3, "density": 1e3, "body_force": (0, -weight), "boundary": ends}
        channel = {"domain": ~Ball(4e-3, (0.01, 0.011)), "box": ((0, 0), (0.025, 0.022))}
        solver = Solver(NavierStokes(**water, **channel), method, h=h, refine=1)
        flows = solver.solve(), TimeStepper(solver, 0.1, "sdirk2").run(0.2)
        return np.array([flow.velocity((0.017, 0.014)) for flow in flows])

    assert speeds(101325.0, 9810.0) == pytest.approx(speeds(0.0, 0.0), abs=1e-8)


def test_honey_runs_down_a_pipe_with_no_pressure():
    honey = {"viscosity": 10.0, "density": 1400.0, "body_force": (0, -14e3), "axisymmetric": True}
    pipe = {"domain": Box((-1, -1), (0.01, 1)), "box": ((0, 0), (1, 0.1))}
    flow = Solver(NavierStokes(**honey, **pipe, boundary={(3, 4): Outflow}), h=0.003).solve()
    assert flow.flux(3)[2] == pytest.approx(np.pi * 1e-8 * 14e3 / 80, rel=1e-5)


@pytest.mark.long
def test_stabilisation_leaves_a_fast_channel_as_it_is():
    problem = NavierStokes(domain=STRIP, box=WINDOW, viscosity=5e-4, **CHANNELS["inflow"])
    flow = Solver(problem, h=0.17).solve()  # the cells' Péclet number is 21
    assert errors(flow, lambda x: ufl.as_vector([parabola(x), 0, 1e-3 * (2 - x[0])]))[0] < 1e-4


def test_the_slowest_decay_in_a_disc():
    """Its rate is the square of the first zero of Bessel's J₁."""
    solver = Solver(Stokes(domain=Ball(1, (0, 0))), h=0.15)
    assert solver.modes(1)[0].eigenvalue == pytest.approx(3.831706**2, rel=1e-3)
    with pytest.raises(InputError, match="take no tolerance"):
        solver.modes(1, 0.01)


@pytest.mark.long
def test_a_cavity_finds_its_way_up_to_its_reynolds_number():
    """Botella and Peyret, 1998, at Re = 1000."""
    flow = Solver(cavity(1000), h=1 / 32).solve()
    speeds = flow.velocity([(0.5, 0.1719), (0.5, 0.4531), (0.5, 0.8516)])[:, 0]
    assert speeds == pytest.approx([-0.3885691, -0.1081999, 0.3372212], abs=0.005)


@pytest.mark.long
def test_a_flow_that_would_shed_says_so():
    with pytest.warns(DDFEMWarning, match=r"seems to be unsteady.*period of 0\.3[4-9]"):
        Solver(past_a_cylinder(1.5), h=0.03).solve()
    Solver(past_a_cylinder(0.6), h=0.03).solve()  # Re = 40 does not


@pytest.mark.long
def test_no_steady_flow_is_an_error_that_says_so():
    with pytest.raises(SolveError, match="seems to be unsteady"):
        Solver(cavity(1e7), h=0.2).solve()


@pytest.mark.parametrize("is_steady", [True, False])
def test_a_flow_that_cannot_leave(is_steady):
    solver = Solver(NavierStokes(domain=STRIP, box=WINDOW, boundary={1: inflow}), h=0.2)
    with pytest.raises(InputError, match="the flow cannot leave the shape.*0.167"):
        solver.solve() if is_steady else TimeStepper(solver, 0.1).run(0.2)


def test_each_closed_pore_has_its_own_pressure():
    pores = STRIP | Ball(0.3, (1, 1.6))
    ends = {1: Pressure(2.0), 2: Outflow}
    flow = Solver(Stokes(domain=pores, box=WINDOW, boundary=ends, body_force=(0, 3)), h=0.1).solve()
    assert flow((1, 1.7)) == pytest.approx([0, 0, 0.3], abs=1e-6)


@pytest.mark.parametrize(
    ("parameters", "settings", "words"),
    [
        ({"viscosity": 0}, {}, "viscosity must be positive"),
        ({"viscosity": lambda x: x[0] - 1}, {}, "viscosity must be positive, but is -"),
        ({"density": -1}, {}, "density must be positive"),
        ({"boundary": {1: Clamp}}, {}, "Clamp is for a solid"),
        ({"boundary": {1: BndValue(0, components=[2])}}, {}, r"use Pressure\(p\)"),
        ({"boundary": {1: Velocity((1, 0, 0))}}, {}, r"must have shape \(2,\)"),
        ({"boundary": {1: Velocity(1.0), 2: Outflow}}, {}, "one number, which has no direction"),
        ({}, {"order": 1}, "no lower degree"),
        ({}, {"method": "CompactDDM"}, "CompactDDM cannot hold a pressure"),
        ({}, {"method": "Mix0DDM"}, "Mix0DDM cannot hold a pressure"),
        ({"lower_order": [5]}, {}, "lower_order lists some"),
    ],
)
def test_bad_input(parameters, settings, words):
    with pytest.raises(InputError, match=words):
        Solver(Stokes(domain=STRIP, box=WINDOW, **parameters), h=0.2, **settings)


def test_an_epsilon_picks_a_method_that_takes_flows():
    assert Solver(cavity(1), DiffuseDomain(epsilon=0.1), h=0.05).method.name == "NSDDM"


class ByHand(Problem):
    domain, box, components = STRIP, WINDOW, 3
    boundary = {key: BndValue(lambda x: [parabola(x), 0], [0, 1]) for key in (1, "walls")}
    sign = 1.0

    def F_v(self, t, x, U, DU):
        return ufl.as_matrix([[DU[0, 0] - U[2], DU[0, 1]], [DU[1, 0], DU[1, 1] - U[2]], [0, 0]])

    def S_i(self, t, x, U, DU):
        return [0, 0, self.sign * (DU[0, 0] + DU[1, 1])]


@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_a_flow_by_hand_takes_a_stable_pair(sign):
    flow = Solver(ByHand(lower_order=[2], sign=sign), h=0.17).solve()
    assert flow.error(lambda x: [parabola(x), 0, 4 - 2 * x[0]]) < 1e-9
    assert flow.dofs < 2.4 * len(flow.values)


def test_a_flow_by_hand_is_warned_of():
    with pytest.warns(DDFEMWarning, match=r"pair is unstable.*lower_order = \[2\]"):
        Solver(ByHand(), h=0.17).solve()
    with pytest.warns(DDFEMWarning, match="set its mass to 0"):
        TimeStepper(Solver(ByHand(lower_order=[2]), h=0.17), 0.1)


def test_a_flow_carries_a_species():
    """Along a streamline, age grows by one over the speed."""
    flow = Solver(Stokes(domain=STRIP, box=WINDOW, **CHANNELS["inflow"]), h=0.1).solve()
    flow = pickle.loads(pickle.dumps(flow))
    settings = {"domain": STRIP, "box": WINDOW, "boundary": {1: 0.0, 2: Outflow}}
    age = ReactionAdvection(**settings, velocity=flow.velocity, diffusivity=0.01, source=parabola)
    assert Solver(age, h=0.05, order=2).solve()((1.0, 0.53))[0] == pytest.approx(1.0, abs=0.01)


@pytest.mark.engines_differ
@pytest.mark.long
@pytest.mark.parametrize("is_closed", [False, True])
def test_blocks_solve_a_pipe_in_3d(is_closed, engine, monkeypatch):
    monkeypatch.setitem(saddle.DIRECT_FLOW, 3, 0)
    calls, gmres = [], saddle.gmres
    monkeypatch.setattr(saddle, "gmres", lambda *a: calls.append(a) or gmres(*a))
    exact = lambda x: [0.25 - x[1] ** 2 - x[2] ** 2, 0, 0, (2 if is_closed else 4) - 4 * x[0]]
    given = Velocity(lambda x: exact(x)[:3])
    pipe = Stokes(
        domain=Cylinder(0.5, (-1, 0, 0), (2, 0, 0)),
        box=((0, -1, -1), (1, 1, 1)),
        boundary={1: given, 2: given if is_closed else Outflow},
    )
    flow = Solver(pipe, h=0.25, engine=engine).solve()
    assert flow.error(exact) < 2e-3 and 1 < len(calls) < 9
    assert flow.flux(2)[3] == pytest.approx(np.pi / 32, rel=2e-3)


def vortices(t, x):
    """Taylor and Green's, with a viscosity of 1/10, carried along by a stream."""
    a, b, decay = 2 * (x[0] - t), 2 * x[1], ufl.exp(-0.8 * t)
    u = [1 + decay * ufl.sin(a) * ufl.cos(b), -decay * ufl.cos(a) * ufl.sin(b)]
    return ufl.as_vector([*u, decay**2 * (ufl.cos(2 * a) + ufl.cos(2 * b)) / 4])


def swirling():
    disc, velocity = Ball(0.6, (0.02, 0.01), name="rim"), lambda t, x: [*vortices(t, x)][:2]
    return NavierStokes(
        domain=disc,
        viscosity=0.1,
        boundary={"rim": Velocity(velocity)},
        initial=lambda x: velocity(0, x),
    )


@pytest.mark.long
@pytest.mark.parametrize("scheme", ["ars222", "crank-nicolson"])
def test_second_order_in_time_with_few_factorisations(scheme, engine):
    solver, found = Solver(swirling(), h=0.1, order=3, engine=engine), []
    for count in (4, 8):
        stepper = TimeStepper(solver, 0.4 / count, scheme)
        found.append(errors(stepper.run(0.4), lambda x: vortices(0.4, x))[0])
    assert slope(np.array(found)) > 1.8
    assert stepper.factorisations <= 3  # one of them for the start


def test_the_pressure_follows_a_pulsing_inflow():
    """A plug of length 1 takes its acceleration as the pressure. A period has 20 steps."""
    ends = {1: Velocity(lambda t: [ufl.sin(np.pi * t), 0]), 2: Outflow, (3, 4): Symmetry}
    plug = Stokes(domain=Box((-1, -1), (2, 2)), box=((0, 0), (1, 0.4)), boundary=ends)
    flow = TimeStepper(Solver(plug, h=0.2), 0.1).run(0.7)
    assert flow.pressure((0, 0.2)) == pytest.approx(np.pi * np.cos(0.7 * np.pi), rel=0.01)


@pytest.mark.long
def test_a_start_from_rest_is_made_to_fit_the_inflow(tmp_path):
    """At once it is a plug with the inflow's volume; in the end, a parabola."""
    problem = NavierStokes(domain=STRIP, box=WINDOW, viscosity=0.5, **CHANNELS["inflow"])
    run = lambda until, **k: (
        stepper := TimeStepper(Solver(problem, h=0.17), Adaptive(), "sdirk2"),
        stepper.run(until, [Forces("walls"), Checkpoints(tmp_path, **k)]),
    )
    first, _ = run(0.05)
    assert first.history["integral"][0, 0] == pytest.approx(2 / 6, rel=0.01)
    stepper, flow = run(2.0, resume=True)
    assert flow.error(lambda x: [parabola(x), 0, 2 - x[0]]) < 1e-4 and stepper.steps < 60
    assert stepper.history["forces"][-1, 0] == pytest.approx([2, 0], abs=1e-3)


@pytest.mark.long
def test_files_have_the_velocity_as_a_vector(tmp_path):
    problem = Stokes(domain=STRIP, box=WINDOW, boundary={1: inflow, 2: Outflow, "walls": NoSlip})
    flow = Solver(problem, h=0.2).solve()
    mesh = meshio.read(flow.save(tmp_path / "flow.vtu"))
    assert mesh.point_data["velocity"][:, 0] == pytest.approx(parabola(mesh.points.T), abs=1e-9)
    speed, pressure = flow.plot(tmp_path / "flow.png").axes[:2]
    assert (speed.get_title(), pressure.get_title()) == ("speed", "pressure")
    assert speed.collections and not pressure.collections  # the streamlines
    assert "speed" in flow.save(tmp_path / "flow.html").read_text()
    problem.plot(tmp_path / "conditions.png")
