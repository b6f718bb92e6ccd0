"""Complex numbers, and shapes of one dimension."""

import cmath
import pickle

import numpy as np
import pytest
import ufl
from scipy import special

from ddfem_app import (
    BndFlux_v,
    InputError,
    Partition,
    Piecewise,
    Problem,
    Resistance,
    Solver,
    TimeStepper,
    TotalFlux,
)
from ddfem_app.geometry import Ball, Box
from ddfem_app.problems import Clamp, Elasticity, Poisson, ReactionAdvection
from ddfem_app.symbolic import evaluate
from ddfem_app.symbolic.complex_parts import parts_of
from ddfem_app.timesteppers import Checkpoints, Probes

DISC, SQUARE, BAR = Ball(1, (0, 0)), Box((0, 0), (1, 1)), Box((0,), (1,))
LEFT, RIGHT = BAR.face((0,)), BAR.face((1,))


def plane_wave(shape, k, way):
    wave = lambda x: ufl.exp(1j * k * ufl.dot(ufl.as_vector(way), x))
    incoming = lambda x, n: 1j * k * (ufl.dot(ufl.as_vector(way), n) - 1) * wave(x)
    impedance = BndFlux_v(lambda x, U, n: 1j * k * U[0] + incoming(x, n))
    return Poisson(domain=shape, reaction=lambda U: k**2 * U, boundary={shape: impedance}), wave


@pytest.mark.parametrize(
    ("shape", "k", "way"),
    [
        (SQUARE, 40, (0.6, 0.8)),
        (BAR, 40, (1.0,)),
        pytest.param(DISC, 40, (0.6, 0.8), marks=pytest.mark.long),
        pytest.param(Ball(0.5, (0, 0, 0)), 8, (0.6, 0, 0.8), marks=pytest.mark.long),
    ],
)
def test_a_plane_wave_is_within_one_per_cent_by_default(shape, k, way, engine):
    problem, wave = plane_wave(shape, k, way)
    solution = Solver(problem, engine=engine).solve()
    assert solution.error(wave) < solution.error_estimate <= 0.01


def test_a_complex_solution_gives_complex_results(tmp_path):
    problem, wave = plane_wave(SQUARE, 3, (1.0, 0.0))
    solution = Solver(problem).solve(
        1e-5, quantities={"mean": lambda s: s.integrate(lambda x, U, DU: U[0])}
    )
    near = lambda value: pytest.approx(value, abs=1e-3)
    assert solution.names == ["u"] and solution.values.shape == (len(solution.grid.nodes), 1)
    assert solution((0.5, 0.2)) == near([cmath.exp(1.5j)])
    assert solution.gradient((0.5, 0.2)) == near(np.array([[3j * cmath.exp(1.5j), 0]]))
    assert solution.integrate(lambda x, U, DU: U[0]) == near((cmath.exp(3j) - 1) / 3j)
    assert solution.integrate(lambda x, U, DU: ufl.inner(DU, DU)) == near(9)
    assert solution.flux(SQUARE.face((1, 0.5))) == near([-3j * cmath.exp(3j)])
    assert solution.peak("u").value == near(1) == solution.peak("Im u").value
    assert pickle.loads(pickle.dumps(solution))((0.5, 0.2)) == near([cmath.exp(1.5j)])
    heated = Poisson(
        domain=SQUARE, source=lambda x: abs(solution(x)[0]) ** 2, reaction=lambda U: -U
    )
    assert (warm := Solver(heated).solve()((0.3, 0.3))) == near([1]) and warm.dtype == float
    assert (
        solution.save(tmp_path / "a.vtu").exists() and solution.save(tmp_path / "a.html").exists()
    )


NAMES = ["exp", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh"]
POWERS = [lambda z: z**3, lambda z: z**-2, lambda z: z ** (1 + 2j), lambda z: 2**z]
QUOTIENTS = [lambda z: 1 / z, lambda z: z / (1 - z), lambda z: abs(z) * z]


@pytest.mark.parametrize(
    ("formula", "function"),
    [(getattr(ufl, name), getattr(cmath, name)) for name in NAMES]
    + [(ufl.ln, cmath.log), *((f, f) for f in POWERS + QUOTIENTS)],
)
def test_functions_of_a_complex_number(formula, function):
    both = lambda x: ufl.as_vector(list(parts_of("it", formula(x[0] + 1j * x[1]))))
    assert complex(*evaluate(both, (-0.7, 0.4))) == pytest.approx(function(-0.7 + 0.4j))


@pytest.mark.parametrize("form", [{"diffusivity": 1j}, {"mass": -1j}])
def test_a_quantum_state_turns_at_its_frequency(form, engine, tmp_path):
    root = special.jn_zeros(0, 1)[0]
    state = lambda x: ufl.bessel_J(0, root * ufl.sqrt(ufl.dot(x, x)))
    problem = Poisson(domain=DISC, boundary={DISC: 0}, initial=state, **form)
    stepper = lambda: TimeStepper(Solver(problem, h=0.15, engine=engine), 0.01)
    stepper().run(0.1, [Probes((0, 0)), Checkpoints(tmp_path)])
    last = (later := stepper()).run(0.2, [Checkpoints(tmp_path, resume=True)])
    assert last.error(lambda x: cmath.exp(-0.2j * root**2) * state(x)) < 1e-3
    assert later.history["probes"][10, 0, 0] == pytest.approx(cmath.exp(-0.1j * root**2), abs=1e-3)


def test_complex_data_may_be_plain_python_of_t():
    problem = Poisson(domain=DISC, source=lambda t: cmath.exp(2j * t))
    last = TimeStepper(Solver(problem, h=0.3), 0.02).run(1)
    assert last((0, 0)) == pytest.approx([(cmath.exp(2j) - 1) / 2j], abs=1e-3)


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (Poisson(domain=DISC, source=lambda U: ufl.max_value(1j * U[0], 0)), "takes real ones"),
        (
            Elasticity(domain=DISC, young=1.0, body_force=(1j, 0), boundary={DISC: Clamp}),
            "takes no complex",
        ),
        (Elasticity(domain=BAR, young=1.0), "one dimension"),
        (Poisson(domain=BAR, box=((0, 0), (1, 1))), "needs two ends"),
    ],
)
def test_what_cannot_be_complex_or_a_line_is_refused(problem, words):
    with pytest.raises(InputError, match=words):
        Solver(problem).solve()


class Rod(Problem):
    """−((1 + u) u′)′ = 0, so u + u²/2 is linear."""

    domain, boundary = BAR, {LEFT: 0.0, RIGHT: 2.0}

    def F_v(self, U, DU):
        return [[(1 + U[0]) * DU[0, 0]]]

    def energy(self, x, U, DU):
        return ufl.inner(DU, DU) * (1 + U[0]) ** 2


def test_a_line_has_results_of_one_dimension(engine, tmp_path):
    solution = Solver(Rod(), engine=engine).solve(1e-5, probes=[(0.5,)])
    near = lambda value: pytest.approx(value, rel=1e-4)
    assert solution.error(lambda x: ufl.sqrt(1 + 8 * x[0]) - 1) < 1e-5
    assert solution(0.375) == near([1]) and solution([[0.375], [1.0]]).shape == (2, 1)
    assert solution.gradient((0.375,)) == near(np.array([[2.0]]))
    assert (solution.measure, solution.energy, *solution.flux(LEFT)) == near((1, 16, 4))
    assert solution.integrate(lambda x, U, DU: U[0]) == near(7 / 6)
    assert solution.integrate(lambda x, U, DU, n: U[0] * n[0], over=RIGHT) == near(2)
    assert solution.estimates["integral of u"].value == near(7 / 6)
    assert solution.peak("u").point == near([1.0])
    assert len(solution.plot(tmp_path / "rod.png").axes[0].lines) == 1


@pytest.mark.parametrize("size", [1.0, 1e-6])
def test_a_wall_of_layers_in_one_dimension(size):
    first, second = Box((0,), (size,), name="a"), Box((size,), (3 * size,), name="b")
    wall = first | second
    problem = Poisson(
        domain=wall,
        diffusivity=Piecewise({"a": size, "b": 4 * size}),
        boundary={wall.face((0,)): TotalFlux(2.0), wall.face((3 * size,)): 0.0},
        interfaces={("a", "b"): [Partition(0.5), Resistance(0.25)]},
    )
    solution = Solver(problem).solve()
    assert (*solution(0), *solution.flux(("a", "b"))) == pytest.approx((4.5, 2))


def test_a_thin_layer_on_a_line_is_found():
    problem = ReactionAdvection(
        domain=BAR, velocity=(1,), diffusivity=1e-3, boundary={LEFT: 0, RIGHT: 1}
    )
    assert Solver(problem).solve()(0.999) == pytest.approx([np.exp(-1)], rel=0.01)


def test_a_line_has_modes_an_axis_and_a_period():
    string = Solver(Poisson(domain=BAR, boundary={BAR: 0})).modes(3)
    assert [mode.frequency for mode in string] == pytest.approx([0.5, 1, 1.5], rel=1e-3)
    assert string[0](0.5) == pytest.approx([2**0.5], rel=1e-3)
    wire = Poisson(domain=BAR, axisymmetric=True, source=4.0, boundary={RIGHT: 0})
    assert Solver(wire).solve().flux(RIGHT) == pytest.approx([4 * np.pi])
    wave = lambda x: 1 + ufl.sin(2 * np.pi * x[0])
    ring = ReactionAdvection(domain=BAR, periodic=(0,), velocity=(1,), diffusivity=0, initial=wave)
    stepper = TimeStepper(Solver(ring), 0.005)
    assert stepper.run(0.5).error(lambda x: 2 - wave(x)) < 1e-3
    assert stepper.history["integral"] == pytest.approx(1)
