"""Contact, friction, press fits and bolts, against closed forms."""

import numpy as np
import pytest

from ddfem_app import InputError, Piecewise, SolveError, Solver, TimeStepper
from ddfem_app.geometry import Ball, Box, HalfSpace
from ddfem_app.problems import (
    Clamp,
    Contact,
    Displacement,
    Elasticity,
    Force,
    Hyperelasticity,
    Poisson,
    Preload,
    Pressure,
    Roller,
    Traction,
)
from ddfem_app.timesteppers import LoadStepper

FLOOR = HalfSpace((0, 0), (0, 1))
BLOCK = Box((0, 0), (2, 1))
BASE, TOP = BLOCK.face((1, 0)), BLOCK.face((1, 1))


def check_hertz(solution, rim, radius, peak):
    r = np.linspace(0, 1.3 * radius, 521)
    pressures = solution.contact_pressure(rim(r))
    assert pressures[0] == pytest.approx(peak, rel=0.02) and pressures[-1] == 0
    assert pressures.max() == pytest.approx(peak, rel=0.02)
    # The square of the pressure falls linearly in r², to zero at the edge.
    inner = r < 0.85 * radius
    assert np.roots(np.polyfit(r[inner] ** 2, pressures[inner] ** 2, 1))[0] ** 0.5 == pytest.approx(
        radius, rel=0.02
    )
    assert r[pressures > 0].max() == pytest.approx(radius, rel=0.02)


def test_hertzs_sphere_on_a_rigid_plane(engine):
    half = Ball(8, (0, 8), name="ball") & HalfSpace((0, 8), (0, 1), name="cut")
    boundary = {"ball": Contact(FLOOR), "cut": Force((0, -60 * np.pi))}
    problem = Elasticity(domain=half, boundary=boundary, young=1000.0, axisymmetric=True)
    solution = Solver(problem, engine=engine).solve()
    check_hertz(solution, lambda r: np.column_stack([r, 8 - np.sqrt(64 - r**2)]), 1.010, 88.29)
    assert solution.reaction("ball")[1] == pytest.approx(60 * np.pi, rel=1e-5)


@pytest.mark.long
def test_two_spheres_across_a_gap():
    """Each is as on a rigid plane."""
    upper = (Ball(8, (0, 8.01)) & HalfSpace((0, 8), (0, 1), name="top")).translate((0, 0), name="a")
    lower = (Ball(8, (0, -8)) & HalfSpace((0, -8), (0, -1), name="base")).translate(
        (0, 0), name="b"
    )
    problem = Elasticity(domain=upper | lower, young=1000.0, axisymmetric=True)
    problem.boundary = {"top": Force((0, -60 * np.pi)), "base": Roller}
    problem.interfaces = {("a", "b"): Contact}
    solution = Solver(problem).solve()
    check_hertz(solution, lambda r: np.column_stack([r, np.sqrt(64 - r**2) - 8]), 1.010, 88.29)
    assert solution.reaction(("a", "b"))[1] == pytest.approx(60 * np.pi, rel=1e-5)


@pytest.mark.parametrize("hub", [200.0, 70.0, 900.0])
def test_a_shrink_fit_has_lames_pressure(engine, hub):
    """Nothing holds either ring."""
    inner = (Ball(2.002, (0, 0)) - Ball(1, (0, 0))).translate((0, 0), name="inner")
    outer = (Ball(3, (0, 0)) - Ball(2, (0, 0))).translate((0, 0), name="outer")
    young = Piecewise({"inner": 200.0, "outer": hub})
    problem = Elasticity(domain=inner | outer, young=young, plane="stress")
    problem.interfaces = {("inner", "outer"): Contact}
    pressure = 0.001 / ((13 / 5 + 0.3) / hub + (5 / 3 - 0.3) / 200)
    points = 2 * np.array([[np.cos(a), np.sin(a)] for a in np.arange(7)])
    solution = Solver(problem, engine=engine).solve()
    assert solution.contact_pressure(points) == pytest.approx(pressure, rel=0.01)


@pytest.mark.parametrize(("push", "force"), [(0.004, 0.0), (0.015, 0.01)])
def test_a_gap_closes(push, force):
    boundary = {TOP: Displacement((0, -push)), BASE: Contact(HalfSpace((0, -0.01), (0, 1)))}
    solution = Solver(Elasticity(domain=BLOCK, boundary=boundary, young=1.0, poisson=0.0)).solve()
    assert solution.reaction(BASE)[1] == pytest.approx(force, abs=1e-7)
    assert solution.contact_pressure((1, 0)) == pytest.approx(force / 2, abs=1e-7)


def test_a_footing_lifts_off_beyond_its_middle_third():
    """A stiff block on a soft bed would have a triangle of pressure; this one has its resultant."""
    boundary = {BASE: Contact, TOP: Force((0, -1e-3), at=(1.7, 1))}
    solution = Solver(Elasticity(domain=BLOCK, boundary=boundary, young=1.0)).solve()
    assert solution.moment(BASE, about=(1.7, 0)) == pytest.approx(0, abs=1e-8)
    assert solution.contact_pressure((0.3, 0)) == 0 < solution((0.3, 0))[1]
    assert solution((1.8, 0))[1] == pytest.approx(0, abs=1e-6)


def sheared(move, **more):
    boundary = {
        BASE: Contact(friction=0.3),
        TOP: [Displacement(move, [0]), Pressure(lambda t: 1e-3 + 0 * t)],
    }
    return Elasticity(domain=BLOCK, boundary=boundary, young=1.0, **more)


def test_friction_holds_and_then_slides(engine):
    boundary = {BASE: Contact(friction=0.3), TOP: Traction((1e-4, -1e-3))}
    held = Solver(Elasticity(domain=BLOCK, boundary=boundary, young=1.0), engine=engine).solve()
    assert held.reaction(BASE) == pytest.approx([-2e-4, 2e-3], rel=1e-5)
    assert held((1, 0))[0] == pytest.approx(0, abs=1e-6)
    slid = Solver(sheared(0.02), engine=engine).solve()
    assert slid.reaction(BASE) == pytest.approx([-6e-4, 2e-3], rel=1e-4)


def test_friction_remembers_the_way():
    there_and_back = lambda t: 0.02 * (1 - abs(t - 0.6) / 0.6)
    last = Solver(sheared(there_and_back), h=0.2).solve()
    assert last.reaction(BASE) == pytest.approx([6e-4, 2e-3], rel=1e-4)


def test_friction_between_two_parts():
    upper, lower = Box((0.3, 1), (1.7, 1.4), name="upper"), Box((0, 0), (2, 1), name="lower")
    shape = upper | lower
    boundary = {
        shape.face((1, 0)): Clamp,
        shape.face((1, 1.4)): [Displacement(0.02, [0]), Pressure(1e-3)],
    }
    problem = Elasticity(
        domain=shape,
        boundary=boundary,
        young=1.0,
        interfaces={("upper", "lower"): Contact(friction=0.2)},
    )
    force = Solver(problem, h=0.1).solve().reaction(("lower", "upper"))
    assert force == pytest.approx([0.2 * 1.4e-3, -1.4e-3], rel=1e-4)


@pytest.mark.parametrize("load", [(0, 1e-3), (5e-4, -1e-3)])
def test_a_block_that_is_lifted_or_pushed_away_is_refused(load):
    boundary = {BASE: Contact(friction=0.3), TOP: Traction(load)}
    with pytest.raises(SolveError, match="lift it off or slide it away"):
        Solver(Elasticity(domain=BLOCK, boundary=boundary, young=1.0), h=0.3).solve()


def test_rubber_is_squeezed_against_a_rigid_floor():
    boundary = {BASE: Contact(HalfSpace((0, -0.1), (0, 1))), TOP: Displacement((0, -0.5))}
    solution = Solver(Hyperelasticity(domain=BLOCK, boundary=boundary, lame=(0.0, 1.0))).solve()
    assert solution.reaction(BASE)[1] == pytest.approx(2 * (1 / 0.6 - 0.6), rel=1e-4)
    assert solution.contact_pressure((1, 0)) == pytest.approx(1 / 0.6 - 0.6, rel=1e-3)


def test_a_rod_bounces_off_a_wall():
    """It is released from a compression, and leaves when the wave has come down."""
    rod = Box((0, 0), (0.1, 1))
    problem = Elasticity(
        domain=rod, boundary={rod.face((0.05, 0)): Contact}, young=1.0, poisson=0.0, density=1.0
    )
    problem.initial = lambda x: [0.0, -1e-3 * x[1]]
    last = TimeStepper(Solver(problem, h=0.05), 0.02).run(3)
    assert last.integrate(lambda x, U, DU: U[1]) / 0.1 == pytest.approx(2e-3, rel=0.02)


def bolted(load, **more):
    """A bolt in a sleeve, about their axis. Both end on a plane of symmetry."""
    bolt = (Box((-1, 0), (1, 10)) | Box((-2, 10), (2, 12))).translate((0, 0), name="bolt")
    shape = bolt | Box((1.2, 0), (2, 10), name="sleeve")
    boundary = {"bolt": Preload(30.0), (shape.face((0.5, 0)), shape.face((1.5, 0))): Roller}
    boundary[shape.face((0.5, 12))] = Force((0, load))
    return Elasticity(
        domain=shape,
        boundary=boundary,
        young=2e3,
        axisymmetric=True,
        interfaces={("bolt", "sleeve"): Contact},
        **more,
    )


def test_a_bolt_takes_its_share_of_a_load_until_the_joint_opens(engine):
    stepper = LoadStepper(Solver(bolted(20.0), h=0.3, engine=engine))
    forces = []
    stepper.run(1, lambda s: forces.append(s.bolt_force("bolt")))
    assert forces[0] == pytest.approx(30, rel=1e-3)
    assert (forces[-1] - 30) / 20 == pytest.approx(1 / 3.56, rel=0.15)  # by their areas
    last = stepper.run(3)
    assert last.bolt_force("bolt") == pytest.approx(60, rel=1e-3)
    assert last.stress((0.5, 5))[1, 1] == pytest.approx(60 / np.pi, rel=2e-3)
    assert last.contact_pressure((1.6, 10)) == 0


def test_a_bolt_to_the_default_tolerance():
    solution = Solver(bolted(0.0)).solve()
    assert solution.stress((0.5, 3))[1, 1] == pytest.approx(30 / np.pi, rel=0.01)
    assert solution.reaction(("bolt", "sleeve"))[1] == pytest.approx(30, rel=0.01)


def test_bad_input():
    solve = lambda boundary, kind=Elasticity, method=None, **more: Solver(
        kind(domain=more.pop("domain", BLOCK), boundary=boundary, young=1.0, **more), method, h=0.2
    ).solve()
    with pytest.raises(InputError, match="friction cannot be negative"):
        Contact(friction=-0.1)
    with pytest.raises(InputError, match="a shape that stands still"):
        Contact(0.3)
    with pytest.raises(InputError, match="Contact is for a solid"):
        Solver(Poisson(domain=BLOCK, boundary={BASE: Contact}))
    with pytest.raises(InputError, match="CompactDDM takes no Contact"):
        solve({BASE: Contact}, method="CompactDDM")
    with pytest.raises(InputError, match="obstacle is 3D"):
        solve({BASE: Contact(Ball(1, (0, 0, 0)))})
    with pytest.raises(InputError, match="no free stretch of a round shank"):
        solve({TOP: Preload(1.0), BASE: Clamp})
    with pytest.raises(InputError, match="use LoadStepper"):
        TimeStepper(Solver(sheared(0.01), h=0.3), 0.1)
    for y, words in ((2.0, "do not face each other"), (0.5, "overlap too far")):
        parts = Box((0, 0), (2, 1), name="a") | Box((0.2, y), (1.8, 3), name="b")
        with pytest.raises(InputError, match=words):
            solve({}, domain=parts, interfaces={("a", "b"): Contact})
