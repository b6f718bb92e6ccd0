"""Elasticity at small and finite strain, against exact and published values."""

import warnings

import meshio
import numpy as np
import pytest
import ufl
from scipy.optimize import brentq
from solid_cases import WEIGHT, Cook

from ddfem_app import DDFEMWarning, DiffuseDomain, InputError, SolveError, Solver
from ddfem_app.geometry import Ball, Box, Ellipse, HalfSpace
from ddfem_app.problems import (
    Clamp,
    Displacement,
    Elasticity,
    Force,
    Hyperelasticity,
    Poisson,
    Pressure,
    Roller,
    Symmetry,
    Traction,
)
from ddfem_app.problems.cases import Cantilever, TwistedBeam
from ddfem_app.timesteppers import Checkpoints, LoadStepper


def block(dim=2):
    """A unit block whose faces are called x0, x1, y0, …."""
    shape = None
    for axis, normal in zip("xyz", np.eye(dim), strict=False):
        pair = HalfSpace(0 * normal, -normal, name=f"{axis}0") & HalfSpace(
            normal, normal, name=f"{axis}1"
        )
        shape = pair if shape is None else shape & pair
    return shape


@pytest.mark.long
@pytest.mark.parametrize("settings", [{"method": "CompactDDM", "h": 0.02, "refine": 2}, {}])
def test_cantilever(engine, settings):
    solution = Solver(Cantilever(), engine=engine, **settings).solve()
    assert solution([(1.3, 0), (0, 0)])[:, 1] == pytest.approx([-0.75456, -0.27137], rel=0.005)
    assert solution.reaction("Cutoff") == pytest.approx([0, WEIGHT], abs=0.002 * WEIGHT)
    assert solution.reaction("TopCut") == pytest.approx([0, 0], abs=1e-12)
    work = solution.integrate(lambda x, U, DU: -9.8e-3 * U[1])
    assert solution.energy == pytest.approx(work / 2, rel=0.01)


@pytest.mark.long
@pytest.mark.parametrize(
    ("method", "miss"), [("DDM1", -0.119), ("Mix0DDM", -0.003), ("NSDDM", -0.058)]
)
def test_cantilever_with_the_papers_methods(method, miss):
    solution = Solver(Cantilever(), method, h=0.04, refine=2).solve()
    assert solution((1.3, 0))[1] / -0.75456 - 1 == pytest.approx(miss, abs=0.005)
    assert solution.reaction("Cutoff")[1] == pytest.approx(WEIGHT, rel=0.03)


def test_cooks_membrane(each_default):
    solution = Solver(Cook(), h=1.0, order=2, refine=1).solve()
    assert solution((48, 52))[1] == pytest.approx(23.96, rel=0.005)


def notched(hole, width):
    """A quarter or an eighth of a wide body with a hole, pulled along its last axis."""
    dim = hole.dimension
    body = Box([0] * dim, [width] * dim)
    pull = Traction(np.eye(dim)[-1], where=lambda x: x[dim - 1] >= width)
    mirrors = [Symmetry(where=lambda x, k=k: x[k] <= 0) for k in range(dim)]
    return Elasticity(domain=body - hole, boundary={body: [pull, *mirrors]}, young=1.0)


@pytest.mark.long
@pytest.mark.parametrize(
    ("hole", "width", "factor"),
    [(Ball(1, (0, 0)), 50, 3), (Ellipse((1, 1 / 3)), 50, 7), (Ball(1, (0, 0, 0)), 10, 22.5 / 11)],
    ids=["Kirsch", "Inglis", "Goodier"],
)
def test_the_default_grid_finds_the_peak_at_a_small_hole(hole, width, factor):
    problem, point = notched(hole, width), np.eye(hole.dimension)[0]
    assert Solver(problem).solve().stress(point)[-1, -1] == pytest.approx(factor, rel=0.02)
    with pytest.warns(DDFEMWarning, match="probably too low"):
        Solver(problem, h=width / 9, order=2).solve().stress(point)


@pytest.mark.long
def test_a_study_refines_within_a_small_hole_too():
    plate = Box((-20, -20), (20, 20))
    problem = Poisson(domain=plate - Ellipse((1, 0.2)), boundary={plate: lambda x: x[1]})
    peak = {"peak": lambda u: u.gradient((1, 0))[0, 1]}
    assert Solver(problem, h=2, order=2).solve(0.05, quantities=peak).estimates["peak"].value == (
        pytest.approx(6, rel=0.05)
    )


def test_order_3_does_not_lock(engine):
    """Cook's membrane in plane strain, nearly incompressible, under a load of 100."""
    load = Traction((0, 6.25), where=lambda x: x[0] >= 48)
    skin = {Cook.domain: [Clamp(where=lambda x: x[0] <= 0), load]}
    rubber = Cook(young=250.0, poisson=0.4999, plane="strain", boundary=skin)
    tip = Solver(rubber, h=1.3, order=3, engine=engine).solve()((48, 60))[1]
    assert tip == pytest.approx(7.77, rel=0.005)


@pytest.mark.parametrize("way", ["pieces", "turned", "walls"])
def test_a_quarter_of_lames_ring(way, tmp_path):
    """In plane strain, with radii 1 and 2 and an inner pressure of 3."""
    ring, angle = Ball(2, (0, 0)) - Ball(1, (0, 0), name="bore"), 0.4 * (way == "turned")
    problem = Elasticity(young=200, poisson=0.3, boundary={"bore": Pressure(3.0)})
    if way == "walls":
        problem.domain, problem.box, side = ring, ((0, 0), (3, 3)), 3
        problem.boundary[1, 3] = Symmetry
    else:
        cuts = HalfSpace((0, 0), (-1, 0), name="left") & HalfSpace((0, 0), (0, -1), name="below")
        problem.domain, side = (ring & cuts).rotate(angle), "below"
        problem.boundary |= {"left": Roller, "below": Roller()}
    solution = Solver(problem).solve()
    for turn in angle + np.array([0, 0.5, 1.1]):
        out, around = np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]])
        for r in (1, 1.5, 2):
            exact = 1.3 / 200 * (0.4 * r + 4 / r) * out
            assert solution(r * out) == pytest.approx(exact, abs=0.005 * np.hypot(*exact))
        assert around @ solution.stress(out) @ around == pytest.approx(5, rel=0.02)
        assert solution.von_mises(out) == pytest.approx(48.16**0.5, rel=0.02)
        assert around @ solution.strain(out) @ around == pytest.approx(0.0286, rel=0.02)
    pull = 3 * np.array([np.sin(angle), -np.cos(angle)])
    assert solution.reaction(side) == pytest.approx(pull, abs=0.02)
    fields = meshio.read(solution.save(tmp_path / "ring.vtu")).point_data
    assert fields["von_mises"][fields["distance"] < 0].max() == pytest.approx(48.16**0.5, rel=0.03)
    assert fields["stress"].shape[1] == fields["strain"].shape[1] == 9


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.long
def test_a_bar_in_3d_with_long_cells(order, engine):
    """Under its own weight, with ν = 0, it stretches by ρg z (2L − z) / 2E."""
    problem = Elasticity(
        domain=Ball(0.3, (0, 0)).extrude(2),
        box=((-1, -1, 0), (1, 1, 2)),
        stretch=(1, 1, 3),
        boundary={5: Clamp},
        lame=(0, 5),
        body_force=(0, 0, 1),
    )
    solution = Solver(problem, h=0.04 * order, order=order, engine=engine).solve()
    assert solution((0.1, 0.2, 2))[2] == pytest.approx(0.2, rel=0.01)
    assert solution.stress((0.3, 0, 1))[2, 2] == pytest.approx(1, rel=0.02)
    assert solution.reaction(5)[2] == pytest.approx(-np.pi * 0.18, rel=0.01)


def neo_hooke(stretches, k):
    """The first Piola stress along axis k, for λ = 2 and μ = 1."""
    J = np.prod(stretches)
    return stretches[k] - 1 / stretches[k] + 2 * (J - 1) * J / stretches[k]


@pytest.mark.long
@pytest.mark.parametrize("pull", ["displacement", "traction", "pressure", "walls", "3D"])
def test_a_homogeneous_stretch(pull):
    dim = 2 + (pull == "3D")
    narrow = brentq(lambda b: neo_hooke([1.5, b, b][:dim], 1), 0.1, 2)
    force = neo_hooke([1.5, narrow, narrow][:dim], 0)
    end = {"traction": Traction((force, 0)), "pressure": Pressure(-force / narrow)}
    problem = Hyperelasticity(domain=block(dim), lame=(2, 1))
    problem.boundary = {f"{axis}0": Roller for axis in "xyz"[:dim]}
    problem.boundary["x1"] = end.get(pull, Displacement(0.5, components=[0]))
    if pull in ("walls", "3D"):
        problem.box = ([0] * dim, [1, 2, 2][:dim])
    solution = Solver(problem, h=0.025 if dim == 2 else 0.2).solve()
    point = np.array([0.8, 0.7, 0.6])[:dim]
    assert solution(point) == pytest.approx(point * [0.5, narrow - 1, narrow - 1][:dim], rel=0.005)
    assert solution.stress(point)[0, 0] == pytest.approx(force / narrow ** (dim - 1), rel=0.005)
    assert solution.reaction("x0")[0] == pytest.approx(-force, rel=0.02)


class Venant(Hyperelasticity):
    """Saint Venant's law with ν = 0 bears a compression of 2/√27 at most."""

    domain, box = Box((-1, 0), (2, 0.5)), ((0, -1), (1, 1))
    push = 0.5

    def __init__(self, **parameters):
        super().__init__(**parameters)
        self.boundary = {1: Clamp, 2: [Traction(-self.push, components=[0]), Clamp([1])]}

    def strain_energy(self, F):
        E = (F.T * F - ufl.Identity(3)) / 2
        return E[0, 0] ** 2 + E[1, 1] ** 2 + 200 * E[0, 1] ** 2


def test_a_load_that_cannot_be_reached_keeps_the_last_state():
    with pytest.raises(SolveError, match=r"stopped at load = 0\.\d+: .*buckle") as caught:
        Solver(Venant(domain=Box((-1, -2), (2, 2))), h=0.25).solve()
    last = caught.value.solution
    assert 0.5 * last.time == pytest.approx(2 / 27**0.5, rel=0.01)
    stretch = 1 + last((1, 0.2))[0]
    assert stretch**3 - stretch == pytest.approx(-0.5 * last.time, rel=1e-4)


def test_load_steps_have_a_history_and_resume(tmp_path):
    solver = Solver(Venant(push=-6), h=0.1)
    LoadStepper(solver).run(0.5, [Checkpoints(tmp_path, 1)])
    stepper = LoadStepper(solver)
    end = stepper.run(1, [Checkpoints(tmp_path, 1, resume=True)])
    assert end((1, 0.2))[0] == pytest.approx(1, rel=1e-4)
    stretches = [brentq(lambda s, t=t: s**3 - s - 6 * t, 1, 3) for t in stepper.history["t"]]
    exact = (np.square(stretches) - 1) ** 2 / 8
    assert stepper.steps >= 4 and stepper.history["energy"] == pytest.approx(exact, rel=1e-3)


@pytest.mark.long
def test_a_small_twist(engine):
    beam = TwistedBeam(angle=np.pi / 4, load_steps=1, stretch=(1, 1, 4))
    solution = Solver(beam, DiffuseDomain(epsilon=0.015), h=0.11, order=2, engine=engine).solve()
    assert solution.energy == pytest.approx(7.63, rel=0.05)
    assert solution((0.3, 0.2, 3.2)) == pytest.approx([0.05355, -0.27071, 0], abs=1e-5)


@pytest.mark.parametrize("family", [Elasticity, Hyperelasticity])
@pytest.mark.parametrize(
    ("boundary", "motion"),
    [({}, "sliding along x, y; turning about z"), ({"x0": Roller}, r"\(sliding along y\)")],
)
def test_a_body_that_is_not_held_is_named_with_its_motion(family, boundary, motion):
    problem = family(domain=block(), young=1, body_force=(0, -1), boundary=boundary)
    with pytest.raises(SolveError, match=f"nothing holds the shape.*{motion}"):
        Solver(problem, h=0.1).solve()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"poisson": 0.5}, "between -1 and 0.5"),
        ({"poisson": -1}, "between -1 and 0.5"),
        ({"young": None, "lame": (-0.9, 1)}, "between -1 and 0.5"),
        ({"young": -1}, "young must be positive"),
        ({"lame": (1, 1)}, "either young"),
        ({"plane": "flat"}, "strain, stress"),
        ({"gravity": (0, -1)}, "density"),
        ({"body_force": 1.0}, "body_force has shape"),
        ({"stretch": (1, 1, 2)}, "one factor an axis"),
        ({"boundary": {"edge": Pressure}}, "needs its data"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(InputError, match=message):
        Solver(Cook(**changes))


def test_a_ratio_near_a_half_warns_of_locking():
    with pytest.warns(DDFEMWarning, match="locking"):
        Solver(Cook(poisson=0.495, plane="strain"), order=2)


def test_a_linear_solid_that_deflects_far_says_so():
    """The tip of this cantilever drops by 4 F L³ / (E t³): half of its length, then a twentieth."""
    strip = Box((0, 0), (20, 1))
    ends = {strip.face((0, 0.5)): Clamp, strip.face((20, 0.5)): Force((0, -1))}
    bent = lambda young: Solver(
        Elasticity(domain=strip, boundary=ends, young=young, plane="stress")
    )
    with pytest.warns(DDFEMWarning, match="deforms by 5. % of its length.*Hyperelasticity"):
        bent(3200.0).solve()
    with warnings.catch_warnings(action="error"):
        bent(32000.0).solve()
