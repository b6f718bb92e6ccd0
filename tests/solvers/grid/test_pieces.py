"""Gaps, slits and layers that are far thinner than a cell keep their two sides apart."""

import json
import pickle

import meshio
import numpy as np
import pytest
import ufl
from parallel_pieces import EXPECTED
from processes import ROOT, output
from pytest import approx

from ddfem_app import Adaptive, BndFlux_v, BndValue, InputError, Piecewise, Solver, TimeStepper
from ddfem_app.geometry import SDF, Arc, Ball, Box, Outline, Polygon, Polyhedron
from ddfem_app.problems import Clamp, Elasticity, Force, Poisson, Stokes
from ddfem_app.timesteppers import Checkpoints, Regrid


def disc(radius, phase=None):
    """A formula, or else two arcs that start at this angle."""
    if phase is None:
        return Ball(radius, (0, 0))
    point = lambda angle: (radius * np.cos(phase + angle), radius * np.sin(phase + angle))
    return Outline([Arc(*(point(start + k) for k in (0, 1.5, np.pi))) for start in (0, np.pi)])


def heated(warm, cold, **settings):
    """One body is bathed at 1 and the other at 0, so those are their temperatures."""
    baths = {warm: BndFlux_v(lambda U: 1 - U[0]), cold: BndFlux_v(lambda U: -U[0])}
    return Solver(Poisson(domain=warm | cold, boundary=baths), **settings).solve()


ZIGZAG = [(0, -0.5), (0.2, -0.2), (0, 0), (0.1, 0.5)]
PAIRS = {  # for a gap g, two bodies that have the points (0, 0) and (g, 0)
    "on the lattice": lambda g: (Box((-1, -0.5), (0, 0.5)), Box((g, -0.5), (1, 0.5))),
    "a foil beside a block": lambda g: (Box((-0.01, -0.5), (0, 0.5)), Box((g, -0.2), (1, 0.3))),
    "discs": lambda g: (Ball(0.6, (-0.6, 0)), Ball(0.4, (0.4 + g, 0))),
    "zigzag": lambda g: (
        Polygon([(-1, -0.5), *ZIGZAG, (-1, 0.5)]),
        Polygon([(1, -0.5), (1, 0.5), *[(x + g, y) for x, y in ZIGZAG[::-1]]]),
    ),
}


@pytest.mark.parametrize("name", PAIRS)
@pytest.mark.parametrize(("gap", "order"), [(0.03, 1), (1e-3, 3), (1e-6, 2)])
def test_bodies_exchange_nothing(name, gap, order, engine):
    solution = heated(*PAIRS[name](gap), h=0.125, order=order, engine=engine)
    assert solution([(0, 0), (gap, 0)])[:, 0] == approx([1, 0], abs=1e-7)
    assert solution.integrate(lambda x, U, DU: U[0] * (1 - U[0])) == approx(0, abs=1e-7)


@pytest.mark.parametrize(
    ("radius", "gap", "phases"),
    [
        (0.5, 1e-6, (None, None)),
        (0.08, 0.005, (None, None)),  # the cells are halved for the one and not for the other
        pytest.param(0.5, 1e-5, (0.3, 1.1), marks=pytest.mark.long),
        pytest.param(0.5, 1e-4, (0.3, None), marks=pytest.mark.long),
    ],
)
def test_a_shaft_does_not_touch_its_bore(radius, gap, phases):
    sleeve = disc(0.9) - disc(radius + gap, phases[1])
    solution = heated(disc(radius, phases[0]), sleeve, h=0.1)
    around = np.column_stack([np.cos(np.arange(40)), np.sin(np.arange(40))])
    assert solution(radius * around) == approx(1, abs=1e-6)
    assert solution((radius + gap) * around) == approx(0, abs=1e-6)
    copy = Poisson(domain=solution.problem.domain, source=solution, reaction=lambda U: -U)
    copy = Solver(copy, h=0.07).solve()
    assert copy([(0, 0), (0.7, 0)])[:, 0] == approx([1, 0], abs=1e-5)
    assert copy.integrate(lambda x, U, DU: solution(x)[0]) == approx(np.pi * radius**2, rel=1e-3)


class SlitDisc(SDF):
    """One formula, whose slit is a kink or else smooth."""

    def __init__(self, has_kink):
        super().__init__()
        self.has_kink = has_kink

    def sdf(self, x):
        across, rim = x[0] + 0.3 * x[1] - 0.013, ufl.sqrt(ufl.dot(x, x)) - 1
        if self.has_kink:
            return ufl.max_value(rim, 5e-7 - abs(across))
        return rim * (ufl.sqrt(across**2 + 1e-14) - 5e-6)

    def extent(self, dim):
        return -np.ones(dim), np.ones(dim)

    dimension = 2


def test_a_slit_within_one_formula_is_found_or_refused():
    def solved(shape):
        bath = BndFlux_v(lambda x, U: ufl.conditional(x[0] + 0.3 * x[1] < 0.013, 1.0, 0.0) - U[0])
        return Solver(Poisson(domain=shape, boundary={shape: bath}), h=0.2).solve()

    assert solved(SlitDisc(True))([(0.012, 0), (0.014, 0)])[:, 0] == approx([1, 0], abs=1e-6)
    with pytest.raises(InputError, match="slit near .* too thin to be found within one formula"):
        solved(SlitDisc(False))


def test_curved_faces_that_coincide_stay_joined():
    """u = 0.81 − r², although a formula and an outline have different facets."""
    whole = disc(0.5) | (disc(0.9) - disc(0.5, 1.1))
    rim = BndValue(0.0, where=lambda x: ufl.dot(x, x) > 0.6)
    solution = Solver(Poisson(domain=whole, source=4.0, boundary={whole: rim}), h=0.1).solve()
    assert solution((0, 0))[0] == approx(0.81, rel=1e-3)


@pytest.mark.long
def test_balls_and_the_shells_of_a_model_are_apart(engine):
    balls = heated(Ball(0.6, (-0.6, 0, 0)), Ball(0.4, (0.400001, 0, 0)), h=0.3, engine=engine)
    assert balls([(0, 0, 0), (1e-6, 0, 0)])[:, 0] == approx([1, 0], abs=1e-6)
    corners = np.array([(0, 0, 0), (-1, 0, 0), (0, 1, 0), (0, 0, 1)])
    faces = np.array([(0, 1, 2), (0, 3, 1), (1, 3, 2), (2, 3, 0)])
    mirrored = corners * (-1, 1, 1) + (1e-6, 0, 0)
    pair = Polyhedron(np.vstack([corners, mirrored]), np.vstack([faces, faces[:, ::-1] + 4]))
    pair = pair.translate((0.03, 0, 0))
    bath = BndFlux_v(lambda x, U: ufl.conditional(x[0] < 0.0300005, 1.0, 0.0) - U[0])
    solution = Solver(Poisson(domain=pair, boundary={pair: bath}), h=0.25, engine=engine).solve()
    assert solution([(0.02, 0.2, 0.2), (0.04, 0.2, 0.2)])[:, 0] == approx([1, 0], abs=1e-5)


def test_a_slit_carries_no_load():
    """A tine of a fork is a cantilever: 4 F L³ / (E t³), and the other tine stays at rest."""
    fork = Box((0, -0.1), (4, 0)) | Box((0, 1e-6), (4, 0.100001))
    held = Clamp(where=lambda x: x[0] <= 0)
    boundary = {fork: held, fork.face((4, 0.05)): Force((0, -1))}
    beam = Elasticity(domain=fork, boundary=boundary, young=1e7, plane="stress")
    bent = Solver(beam, h=0.13, order=3).solve()
    assert bent([(4, 0.05), (4, -0.05)])[:, 1] == approx([-0.0256, 0], rel=5e-3, abs=1e-9)


@pytest.mark.long
def test_a_crack_opens_as_griffith_says():
    """The faces of a short crack part by 4 σ a / E, although one default cell would cover it."""
    a, plate = 0.01, Box((-1, -1), (1, 1))
    crack = Box((0.013 - a, 0.021), (0.013 + a, 0.021001))
    pulls = {plate.face((0, s)): Force((0, 2 * s)) for s in (-1, 1)}
    problem = Elasticity(domain=plate - crack, boundary=pulls, young=1e3, plane="stress")
    opening = lambda solution: np.diff(solution([(0.013, 0.021), (0.013, 0.021001)])[:, 1])[0]
    with pytest.warns(match="singular"):
        solution = Solver(problem).solve(quantities={"opening": opening})
    assert opening(solution) == approx(4 * a / 1e3, rel=0.01)


def test_a_thin_plate_holds_a_flow_back():
    """Poiseuille flow in each half of the channel peaks at f (H/2)² / 8."""
    channel = Box((0, 0), (1, 1)) - Box((-1, 0.53), (2, 0.530001))
    flow = Solver(Stokes(domain=channel, periodic=(0,), body_force=(8.0, 0)), h=0.125).solve()
    assert flow.velocity([(0.3, 0.265), (0.3, 0.765)])[:, 0] == approx([0.53**2, 0.47**2], 1e-4)


def test_a_gap_goes_on_through_a_periodic_wall():
    """Each strip has its own source and its own bath, and so its own level."""
    low, high = Box((0, 0), (1, 0.33)), Box((0, 0.330001), (1, 1))
    source = lambda x: ufl.conditional(x[1] < 0.3300005, 1 + ufl.sin(2 * np.pi * x[0]), 0.0)
    problem = Poisson(domain=low | high, periodic=(0,), source=source, reaction=lambda U: -U)
    solution = Solver(problem, h=0.1).solve()
    wave = 1 / (1 + 4 * np.pi**2)
    found = solution([(0.25, 0.33), (0, 0.33), (1, 0.33), (0.25, 0.330001)])[:, 0]
    assert found == approx([1 + wave, 1, 1, 0], abs=2e-4)


@pytest.mark.parametrize("thickness", [1e-3, 1e-7])
@pytest.mark.long
def test_a_spherical_layer_of_any_thickness(thickness):
    """On the axis the resistances of shells add up, each as 1/a − 1/b."""
    shell = disc(1) - disc(0.25)
    k = Piecewise({disc(0.6 + thickness) - disc(0.6): thickness}, default=1.0)
    ends = {shell.face((0.25, 0)): 1.0, (outer := shell.face((1, 0))): 0.0}
    problem = Poisson(domain=shell, axisymmetric=True, diffusivity=k, boundary=ends)
    resistance = 3 + (1 - thickness) / (0.6 * (0.6 + thickness))
    assert Solver(problem).solve().flux(outer)[0] == approx(4 * np.pi / resistance, rel=0.01)


@pytest.mark.parametrize(("shape", "thickness"), [("flat", 1e-6), ("curved", 1e-4)])
def test_a_layer_whose_conductivity_follows_the_temperature(shape, thickness):
    """With the factor exp(u), the function exp(u) is the potential of the linear problem."""
    if shape == "flat":
        body, layer = Box((0, 0), (1, 1)), Box((0.53, 0), (0.53 + thickness, 1))
        hot, cold, resistance = body.face((0, 0.5)), body.face((1, 0.5)), 2 - thickness
    else:
        body, layer = disc(1) - disc(0.25), disc(0.6 + thickness) - disc(0.6)
        hot, cold = body.face((0.25, 0)), body.face((1, 0))
        resistance = (np.log(4) + (1 / thickness - 1) * np.log(1 + thickness / 0.6)) / (2 * np.pi)
    k = Piecewise({layer: thickness}, default=1.0)
    law = lambda x, U: k(x) * ufl.exp(U[0])
    problem = Poisson(domain=body, diffusivity=law, boundary={hot: 1.0, cold: 0.0})
    assert Solver(problem, h=0.06).solve().flux(cold)[0] == approx((np.e - 1) / resistance, 2e-4)


def test_adaptive_steps_through_a_thin_layer():
    wall = Box((0, 0), (1, 1))
    k = Piecewise({Box((0.53, 0), (0.530001, 1)): 1e-6}, default=1.0)
    ends = {wall.face((0, 0.5)): 1.0, (cold := wall.face((1, 0.5))): 0.0}
    stepper = TimeStepper(
        Solver(Poisson(domain=wall, diffusivity=k, boundary=ends), h=0.2), Adaptive()
    )
    assert stepper.run(5.0).flux(cold)[0] == approx(0.5, rel=1e-4)


def test_a_layer_that_is_lost_in_rounding_is_refused():
    wall = Box((0, 0), (1, 1))
    k = Piecewise({Box((0.53, 0), (0.53 + 2e-9, 1)): 2e-9}, default=1.0)
    with pytest.raises(InputError, match="only 2e-09 thick"):
        Solver(Poisson(domain=wall, diffusivity=k, boundary={wall: 0.0}), h=0.1).solve()


def test_results_keep_the_sides_apart(tmp_path):
    solution = heated(*PAIRS["zigzag"](1e-6), h=0.125)
    sides = [(0.1, -0.1), (0.100001, -0.1)]
    assert pickle.loads(pickle.dumps(solution))(sides)[:, 0] == approx([1, 0], abs=1e-7)
    assert solution.gradient(sides) == approx(0, abs=1e-6)
    mesh = meshio.read(solution.save(tmp_path / "pair.vtu"))
    values = mesh.point_data["u"][mesh.cells[0].data]
    assert np.ptp(values, axis=1) == approx(0, abs=1e-7)
    again = Poisson(domain=solution.problem.domain, source=solution, reaction=lambda U: -U)
    assert Solver(again, h=0.2).solve()(sides)[:, 0] == approx([1, 0], abs=1e-6)


def cooling():
    """The left block decays as a cosine about 2, and the right one stays at 0."""
    blocks = Box((0, 0), (0.53, 0.4)) | Box((0.530001, 0), (1, 0.4))
    start = lambda x: ufl.conditional(x[0] < 0.5300005, 2 + ufl.cos(np.pi * x[0] / 0.53), 0.0)
    return Poisson(domain=blocks, initial=start, diffusivity=0.53**2 / np.pi**2)


EDGES = [(0.53, 0.2), (0.530001, 0.2)]


def test_a_grid_that_follows_the_run_keeps_the_gap(engine):
    stripe = lambda t, x: abs(x[0] - 0.3 - t) < 0.1
    stepper = TimeStepper(
        Solver(cooling(), h=0.1, engine=engine), 0.05, regrid=Regrid(1, 2, stripe)
    )
    assert stepper.run(0.5)(EDGES)[:, 0] == approx([2 - np.exp(-0.5), 0], abs=1e-3)


def test_a_checkpoint_keeps_each_side(tmp_path, engine):
    def run(until, engine, *observers):
        return TimeStepper(Solver(cooling(), h=0.1, engine=engine), 0.05).run(until, observers)

    run(0.1, "embedded", Checkpoints(tmp_path))
    resumed = run(0.2, engine, Checkpoints(tmp_path, resume=True))
    assert resumed(EDGES) == approx(run(0.2, engine)(EDGES), abs=1e-9)
    assert resumed(EDGES)[:, 0] == approx([2 - np.exp(-0.2), 0], abs=1e-3)


def test_bodies_that_travel_together_stay_apart():
    """The gap is far narrower than a step is long."""
    pair = lambda t: (Box((0, 0), (0.5, 0.4)) | Box((0.5001, 0), (1, 0.4))).translate((t, t / 3))
    start = lambda x: ufl.conditional(x[0] < 0.50005, 1.0, 0.0)
    problem = Poisson(domain=pair, initial=start, diffusivity=1e4)
    last = TimeStepper(Solver(problem, h=0.1), 0.03).run(0.15)
    assert last([(0.64, 0.2), (0.66, 0.2)])[:, 0] == approx([1, 0], abs=1e-4)


@pytest.mark.long
@pytest.mark.dune
def test_ranks_keep_the_sides_apart(tmp_path):
    found = json.loads(output(ROOT / "tests/parallel_pieces.py", tmp_path, ranks=3))
    for name, (values, error) in EXPECTED.items():
        assert found[name] == approx(values, abs=error), name
