"""Remote forces, moments, bearings, pins, springs, point masses and spin, against closed forms."""

import numpy as np
import pytest
from models import bricks
from pytest import approx

from ddfem_app import InputError, Solver, TimeStepper
from ddfem_app.geometry import Ball, Box
from ddfem_app.problems import (
    Bearing,
    Clamp,
    Elasticity,
    Force,
    Hyperelasticity,
    Moment,
    Pin,
    PointMass,
    Roller,
    Spring,
    Symmetry,
)


def beam(load, **others):
    """A plane cantilever of 20 × 1, with no lateral contraction."""
    shape = Box((0, -0.5), (20, 0.5))
    boundary = {shape.face((0, 0)): Clamp, shape.face((20, 0)): load}
    return Elasticity(domain=shape, boundary=boundary, young=1.2e6, poisson=0.0, **others)


@pytest.mark.long
def test_a_torque_twists_a_round_shaft_as_saint_venant_says(engine):
    shaft = Ball(1, (0, 0)).extrude(4)
    root, end = shaft.face((0, 0, 0)), shaft.face((0, 0, 4))
    boundary = {root: Clamp, end: Moment((0, 0, 3))}
    problem = Elasticity(domain=shaft, young=2600.0, boundary=boundary)
    twisted = Solver(problem, h=0.5, engine=engine).solve()
    polar = np.pi / 2
    assert twisted((1, 0, 4))[1] == approx(3 * 4 / (1000 * polar), rel=1e-3)
    assert twisted.peak("principal", over=shaft.face((1, 0, 2))).value == approx(
        3 / polar, rel=0.01
    )
    assert twisted.moment(root) == approx([0, 0, -3], abs=1e-6)


def test_a_remote_force_brings_its_moment(engine):
    problem = beam(Force((0, -2), at=(30, 7)))
    bent, root = Solver(problem, h=0.25, engine=engine).solve(), next(iter(problem.boundary))
    assert bent.reaction(root) == approx([0, 2], abs=1e-6)
    assert bent.moment(root) == approx(60) and bent.moment(root, about=(30, 0)) == approx(
        0, abs=1e-4
    )
    shear = 2 * 20 / (5 / 6 * 6e5)
    assert -bent((20, 0))[1] == approx((2 * 20**3 / 3 + 20 * 20**2 / 2) / 1e5 + shear, rel=1e-4)


@pytest.mark.parametrize("cells", ["simplices", "boxes"])
def test_a_moment_bends_a_beam_into_an_arc(cells):
    bent = Solver(beam(Moment(5.0)), h=0.5, cells=cells).solve()
    assert bent((20, 0))[1] == approx(5 * 20**2 / 2e5, rel=1e-7)
    assert bent.stress((20, -0.5))[0, 0] == approx(30, rel=1e-6)


@pytest.mark.long
def test_at_finite_strain_a_moment_is_that_of_the_deformed_solid():
    shape = Box((0, -0.5), (10, 0.5))
    root, end = shape.face((0, 0)), shape.face((10, 0))
    problem = Hyperelasticity(domain=shape, young=1e3, boundary={root: Clamp, end: Force((0, -1))})
    bent = Solver(problem, h=0.25).solve()
    arm = 10 + bent.integrate(lambda x, U, DU: U[0], over=end)
    assert arm < 9.5 and bent.moment(root) == approx(arm, rel=1e-3)


def test_a_pin_in_a_lug_presses_as_a_cosine(engine):
    lug = Box((-6, -3), (3, 3)) - Ball(1, (0, 0), name="bore")
    boundary = {lug.face((-6, 0)): Clamp, "bore": Bearing((3, 4))}
    pulled = Solver(Elasticity(domain=lug, young=1e4, boundary=boundary), engine=engine).solve(1e-3)
    assert pulled.reaction("bore") == approx([3, 4], rel=1e-4)
    for turn, cosine in ((0, 1), (np.pi / 3, 0.5), (np.pi, 0)):
        radial = np.array([np.cos(angle := np.arctan2(4, 3) + turn), np.sin(angle)])
        assert radial @ pulled.stress(radial) @ radial == approx(-10 / np.pi * cosine, abs=0.03)


@pytest.mark.long
def test_a_pinned_lever_balances_as_statics_says(engine):
    lever = (Box((-2, -2), (10, 2)) - Ball(1, (0, 0))).extrude(2)
    bore, rest, top = lever.face((1, 0, 1)), lever.face((10, 0, 1)), lever.face((4, 2, 1))
    boundary = {bore: Pin, rest: Spring((0, 50, 0)), top: Force((0, -5, 1))}
    problem = Elasticity(domain=lever, young=1e6, boundary=boundary)
    held = Solver(problem, h=0.6, engine=engine).solve()
    assert held.reaction(rest) == approx([0, 2, 0], abs=0.01)
    assert held.reaction(bore) == approx([0, 3, -1], abs=0.01)
    assert held((10, 0, 1))[1] == approx(-2 / 50, rel=0.01)


def test_a_spinning_disc_has_the_stress_of_the_textbook(engine):
    quarter = Ball(2, (0, 0)) & Box((0, 0), (3, 3), name="cuts")
    constants = {"young": 1e5, "density": 3.0, "plane": "stress", "boundary": {"cuts": Symmetry}}
    disc = Solver(Elasticity(domain=quarter, spin=5.0, **constants), engine=engine).solve()
    assert disc.stress((0, 0))[0, 0] == approx(3.3 / 8 * 3 * 25 * 4, rel=1e-3)
    assert disc.stress((2, 0))[1, 1] == approx(0.7 / 4 * 3 * 25 * 4, rel=2e-3)


def test_a_thin_disc_spins_alike_about_its_axis():
    half = Box((0, 0), (2, 0.02))
    constants = {"young": 1e5, "density": 3.0, "boundary": {half.face((1, 0)): Symmetry}}
    disc = Solver(Elasticity(domain=half, axisymmetric=True, spin=5.0, **constants), h=0.05).solve()
    assert disc.stress((1, 0.01))[0, 0] == approx(3.3 / 8 * 3 * 25 * 3, rel=1e-3)


def test_a_mass_on_a_spring_sags_and_swings(engine):
    block = Box((0, 0), (1, 1))
    sides = block.face((0, 0.5)), block.face((1, 0.5))
    boundary = {block.face((0.5, 0)): Spring(50.0), block.face((0.5, 1)): PointMass(1.5)}
    constants = {"young": 1e7, "density": 0.5, "gravity": (0, -10)}
    solver = Solver(
        Elasticity(domain=block, boundary=boundary | {sides: Roller}, **constants), engine=engine
    )
    assert solver.solve()((0.5, 0.5))[1] == approx(-2 * 10 / 50, rel=1e-4)
    assert solver.modes(1)[0].eigenvalue == approx(50 / 2, rel=1e-4)


def test_a_mass_beyond_a_light_beam_has_the_stiffness_of_that_place():
    flexibility = (20**3 / 3 + 10 * 20**2 + 10**2 * 20) / 1e5 + 20 / 5e5
    (mode,) = Solver(beam(PointMass(2.0, at=(30, 0)), density=1e-7)).modes(1)
    assert mode.eigenvalue == approx(1 / (2 * flexibility), rel=1e-3)


@pytest.mark.long
def test_on_boxes_the_estimate_knows_the_inertia_of_a_mass():
    bar = bricks([(0, -0.5, -0.5), (12, 0.5, 0.5)])
    boundary = {bar.face((0, 0, 0)): Clamp, bar.face((12, 0, 0)): PointMass(2.0, at=(15, 0, 0))}
    problem = Elasticity(domain=bar, boundary=boundary, young=1.2e6, poisson=0.0, density=1e-6)
    mode = Solver(problem).modes(2)[0]
    flexibility = (12**3 / 3 + 3 * 12**2 + 3**2 * 12) / 1e5 + 12 / 5e5
    assert mode.eigenvalue**0.5 == approx((2 * flexibility) ** -0.5, rel=mode.error_estimate)
    assert mode.dofs < 20_000


SQUARE = Box((0, 0), (1, 1))
CUBE = Box((0, 0, 0), (1, 1, 1))


def loaded(load, shape=SQUARE, **others):
    boundary = {shape.face(1): Clamp, shape.face(2): load}
    return Solver(Elasticity(domain=shape, young=1e3, boundary=boundary, **others), h=0.5)


REFUSED = {
    "a Moment is three numbers": lambda: loaded(Moment((0, 1))),
    "has 2 coordinates": lambda: loaded(Force((0, 1), at=(1, 2, 3))),
    "only presses on its piece": lambda: loaded(Bearing((1, 0))).solve(),
    "its piece is no cylinder": lambda: loaded(Pin, CUBE, body_force=(1, 0, 0)).solve(),
    "positive stiffness": lambda: loaded(Spring(-1.0)),
    "not axisymmetric": lambda: loaded(Moment(1.0), SQUARE.translate((1, 0)), axisymmetric=True),
    "a spin needs a density": lambda: loaded(Roller, spin=1.0),
    "a spin stiffens the modes": lambda: loaded(Roller, spin=1.0, density=1.0).modes(1),
    "takes no PointMass": lambda: TimeStepper(loaded(PointMass(1.0), density=1.0), 0.1).run(1),
}


@pytest.mark.parametrize("said", REFUSED)
def test_what_cannot_work_is_refused_by_name(said):
    with pytest.raises(InputError, match=said):
        REFUSED[said]()


def test_conditions_on_one_face_each_report_their_own_share(engine):
    problem = beam([Force((0, -3)), Moment(7.0), Spring((0, 50))])
    solution = Solver(problem, h=0.25, engine=engine).solve()
    found = {own.condition.kind: own for own in solution._acting}
    # The beam alone has the stiffness 3 EI / L³ = 37.5, and the moment lifts its tip by 0.014.
    tip = (-3 / 37.5 + 0.014) / (1 + 50 / 37.5)
    assert found["Force"].inflow == approx([0, -3], abs=1e-8)
    assert found["Moment"].inflow == approx([0, 0], abs=1e-8)
    assert found["Moment"].moment[2] == approx(7.0)
    assert found["Spring"].inflow[1] == approx(-50 * tip, rel=0.005)
    assert sum(own.inflow for own in found.values()) == approx([0, 0], abs=1e-6)


def test_a_load_on_a_roller_is_no_part_of_its_reaction():
    solution = Solver(beam([Force((2, -3)), Roller]), h=0.25).solve()
    found = {own.condition.kind: own.inflow for own in solution._acting}
    assert found["Force"] == approx([2, -3])
    assert found["Roller"] == approx([-2, 0], abs=1e-6)
