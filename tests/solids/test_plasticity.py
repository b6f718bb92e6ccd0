"""Plasticity against closed forms."""

import pickle

import numpy as np
import pytest
import ufl

from ddfem_app import InputError, Piecewise, SolveError, Solver, Table, TimeStepper
from ddfem_app.geometry import Ball, Box
from ddfem_app.problems import (
    Clamp,
    Displacement,
    Plasticity,
    Pressure,
    Roller,
    Traction,
)
from ddfem_app.solvers.equilibrium import SteadySolve
from ddfem_app.timesteppers import Checkpoints, LoadStepper

BAR = Box((0, 0), (2, 1))
LEFT, RIGHT, BASE, MIDDLE = BAR.face((0, 0.5)), BAR.face((2, 0.5)), BAR.face((1, 0)), (1, 0.5)
STEEL = {"young": 200e3, "yield_stress": 200.0}
up_and_down = lambda t, top=0.5: ufl.min_value(t / top, (1 - t) / (1 - top))


def bar(end, kind=Plasticity, **more):
    return kind(
        domain=BAR,
        boundary={(LEFT, BASE): Roller, RIGHT: end},
        **{"plane": "stress"} | STEEL | more,
    )


def sphere(pressure):
    shell = Ball(0.203, (0, 0)) - Ball(0.102, (0, 0), name="bore")
    settings = {"domain": shell, "box": ((0, 0), (1, 1)), "axisymmetric": True}
    boundary = {"bore": Pressure(pressure), 3: Roller}
    return Plasticity(boundary=boundary, young=200e9, yield_stress=200e6, **settings)


def test_hills_sphere(engine):
    solution, r = Solver(sphere(232.20e6), engine=engine).solve(), np.linspace(0.102, 0.203, 1011)
    ray = np.outer(r, [0.6, 0.8])
    assert r[solution.plastic_strain(ray) > 0].max() == pytest.approx(0.149, rel=0.01)
    outer = 0.7 * 200e6 * 0.149**3 / (200e9 * 0.203**2)
    assert solution(ray[-1]) @ [0.6, 0.8] == pytest.approx(outer, rel=0.01)
    hoop = 200e6 - 400e6 * (np.log(0.149 / 0.125) + (1 - (0.149 / 0.203) ** 3) / 3)
    assert solution.stress((0.075, 0.1))[2, 2] == pytest.approx(hoop, abs=2e6)


def test_unloading_leaves_hills_residual_stress():
    solution = Solver(sphere(lambda t: 232.20e6 * up_and_down(t, 0.37))).solve()
    elastic = 232.20e6 * (1 + 0.203**3 / 0.102**3 / 2) / (0.203**3 / 0.102**3 - 1)
    assert solution.stress((0.0612, 0.0816))[2, 2] == pytest.approx(-32.2e6 - elastic, rel=0.01)


def test_a_cylinder_collapses_at_its_limit_load(engine):
    pipe = Ball(1.3, (0, 0)) - Ball(1, (0, 0), name="bore")
    boundary = {"bore": Pressure(100.0), (1, 3): Roller}
    problem = Plasticity(
        domain=pipe, box=((0, 0), (2, 2)), boundary=boundary, young=2e5, yield_stress=250.0
    )
    with pytest.raises(SolveError, match="collapses, at a limit load of 0.75") as caught:
        Solver(problem, engine=engine).solve()
    estimate = caught.value.solution.estimates["limit load"]
    assert abs(caught.value.limit_load / 0.75738 - 1) < estimate.error <= 0.01


@pytest.mark.long
def test_a_punch_does_not_lock():
    """Prandtl's limit is (2 + π) times the yield stress in shear."""
    soil = Box((0, -2), (4, 0))
    boundary = {
        soil.face((2, 0)): Pressure(800.0, where=lambda x: x[0] < 1),
        soil.face((0, -1)): Roller,
    }
    boundary[soil.face((2, -2)), soil.face((4, -1))] = Clamp
    with pytest.raises(SolveError) as caught:
        Solver(Plasticity(domain=soil, boundary=boundary, **STEEL)).solve()
    assert 800 * caught.value.limit_load == pytest.approx((2 + np.pi) * 200 / 3**0.5, rel=0.01)


@pytest.mark.parametrize("plane", ["stress", "space"])
def test_a_bar_hardens_and_keeps_its_stretch(plane):
    pull = lambda t: 300 * up_and_down(t)
    problem, point = bar(Pressure(lambda t: -pull(t)), hardening=1e4), MIDDLE
    if plane == "space":
        cube, point = Box((0, 0, 0), (1, 1, 1)), (0.5,) * 3
        boundary = {tuple(cube.face(0.5 - 0.5 * e) for e in np.eye(3)): Roller}
        boundary[cube.face((1, 0.5, 0.5))] = Pressure(lambda t: -pull(t))
        problem = Plasticity(domain=cube, boundary=boundary, hardening=1e4, **STEEL)
    solution = Solver(problem, h=0.45).solve()
    assert solution.plastic_strain(point) == pytest.approx(0.01, rel=1e-4)
    assert np.diag(solution.strain(point))[:2] == pytest.approx([0.01, -0.005], rel=1e-4)
    assert solution.von_mises(point) == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize(
    ("strain", "stress"), [(0.0005, 100), (0.00625, 250), (0.0216, 320), (0.05, 340)]
)
def test_a_table_of_hardening(strain, stress):
    table = Table([0, 0.01, 0.03], [200, 300, 340])
    problem = bar(Displacement(2 * strain, [0]), hardening=table, yield_stress=None)
    assert Solver(problem, h=0.6).solve().reaction(RIGHT)[0] == pytest.approx(stress, rel=1e-4)


def test_two_materials_side_by_side():
    strengths = Piecewise({Box((-1, 0.4), (3, 2)): 100.0}, default=200.0)
    problem = bar(Displacement(0.01, [0]), yield_stress=strengths)
    assert Solver(problem, h=0.3).solve().reaction(RIGHT)[0] == pytest.approx(140, rel=1e-3)


def test_a_held_bar_that_is_heated_yields():
    problem = bar(Roller, expansion=1e-5, temperature=300.0)
    assert Solver(problem, h=0.6).solve().plastic_strain(MIDDLE) == pytest.approx(2e-3, rel=1e-4)


class Kinematic(Plasticity):
    """Prager's rule: the centre of the yield surface follows the plastic strain."""

    state_size = 6

    def update(self, x, strain, state):
        plastic, mu = self.as_tensor(state), self.constants(x)[1]
        trial = self.elastic_stress(x, strain - plastic)
        relative = ufl.dev(trial) - 2 / 3 * self.hardening * plastic
        size = ufl.sqrt(1.5 * ufl.inner(relative, relative) + 1e-20)
        flow = (
            1.5
            * ufl.max_value(1 - self.yield_stress / size, 0)
            / (3 * mu + self.hardening)
            * relative
        )
        return trial - 2 * mu * flow, self.as_state(plastic + flow)


def test_a_users_material_has_bauschingers_effect():
    """After 300, it yields back at −100, where isotropic hardening would wait for −300."""
    load = Pressure(lambda t: -Table([0, 0.5, 1], [0, 300, -150])(t))
    solution = Solver(bar(load, Kinematic, hardening=1e4), h=0.6).solve()
    assert solution.state(MIDDLE)[0] == pytest.approx(0.005, rel=1e-3)


def test_a_turning_path_is_followed():
    """It is stretched to yield and then sheared, so its tension decays as 1/cosh."""
    shear = 200 / 3**0.5 / (200e3 / 2.6)
    pull, slide = Table([0, 0.2], [0, 1.5 * shear]), Table([0.2, 1], [0, 2 * shear])
    move = lambda t, x: [pull(t) * x[0] + slide(t) * x[1], -pull(t) * x[1]]
    problem = Plasticity(domain=BAR, boundary={BAR: Displacement(move)}, **STEEL)
    assert Solver(problem, h=0.6).solve().stress(MIDDLE)[0, 0] == pytest.approx(
        200 / 3**0.5 / np.cosh(2), abs=2
    )


def test_newton_converges_quadratically():
    setup = Solver(sphere(232.20e6), h=0.02)._setup
    solve = SteadySolve(setup)
    system, root = solve._system, solve.U
    from ddfem_app.solvers.algebra.steady import Tangent

    U, errors = 1.03 * root, []
    for _ in range(5):
        tangent = Tangent(system, setup.bodies, U)
        U = U + (delta := tangent.correction(U, tangent.residual, 0 * U))
        errors.append(setup.bodies.norm(delta) / setup.bodies.norm(root))
    pairs = [(a, b) for a, b in zip(errors, errors[1:], strict=False) if b > 1e-12]
    assert errors[-1] < 1e-11 and len(pairs) > 1 and all(b < 300 * a**2 for a, b in pairs)


def test_the_state_survives_a_checkpoint_and_a_pickle(tmp_path, engine):
    problem = sphere(lambda t: 232.20e6 * up_and_down(t))
    stepper = lambda engine="embedded": LoadStepper(Solver(problem, h=0.02, engine=engine))
    stepper().run(0.75, [Checkpoints(tmp_path)])
    resumed, whole = stepper(engine).run(1, [Checkpoints(tmp_path, resume=True)]), stepper().run(1)
    point = (0.07, 0.08)
    assert resumed.stress(point) == pytest.approx(whole.stress(point), rel=1e-4)
    assert (
        pickle.loads(pickle.dumps(whole)).plastic_strain(point) == whole.plastic_strain(point) > 0
    )


def test_the_files_show_the_plastic_strain(tmp_path):
    solution = Solver(sphere(232.20e6), h=0.03).solve()
    assert "plastic strain" in solution.save(tmp_path / "a.html").read_text()
    assert b"plastic_strain" in solution.save(tmp_path / "a.vtu").read_bytes()


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"yield_stress": None}, "needs a yield_stress"),
        ({"hardening": -1.0}, "cannot be negative"),
        ({"hardening": Table([0, 1], [200, 100])}, "never falls"),
        ({"hardening": Table([0, 1], [250, 300])}, "starts at 250, but yield_stress is 200"),
        ({"state_size": 9}, "as many numbers as state_size"),
        ({"stiffness": np.eye(6)}, "Plasticity is isotropic"),
    ],
)
def test_bad_input(settings, words):
    with pytest.raises(InputError, match=words):
        Solver(bar(Traction((1, 0)), **settings), h=0.6)


def test_what_it_cannot_do_is_refused():
    solver = Solver(bar(Traction((1, 0))), h=0.6)
    with pytest.raises(InputError, match="use LoadStepper"):
        TimeStepper(solver, 0.1)
    with pytest.raises(InputError, match="only static loads"):
        solver.buckling()
    with pytest.raises(InputError, match="NSDDM takes no Plasticity"):
        Solver(solver.problem, "NSDDM")
