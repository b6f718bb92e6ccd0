"""Harmonic responses and damped motion, against closed forms and NAFEMS."""

import numpy as np
import pytest
import ufl

from ddfem_app import InputError, Solver, TimeStepper
from ddfem_app.geometry import Box
from ddfem_app.problems import Clamp, Displacement, Elasticity, Roller, Traction

ROD = Box((0, 0), (1, 0.1))
LEFT, RIGHT, TIP = ROD.face((0, 0.05)), ROD.face((1, 0.05)), (1, 0.05)
SIDES = ROD.face((0.5, 0)), ROD.face((0.5, 0.1))


def rod(boundary, **more):
    constants = {"young": 1.0, "poisson": 0.0, "density": 1.0}
    return Elasticity(domain=ROD, boundary={SIDES: Roller} | boundary, **constants | more)


def waves(frequencies, a, b):
    """The complex modulus and the wave number."""
    omega = 2 * np.pi * np.asarray(frequencies)
    return (modulus := 1 + 1j * omega * b), np.sqrt((omega**2 - 1j * omega * a) / modulus)


@pytest.mark.parametrize("damping", [(0.0, 0.0), (0.1, 0.0), (0.05, 0.02)])
def test_a_rod_that_is_pulled(engine, damping):
    frequencies = np.linspace(0.01, 1.1, 37)
    problem = rod({LEFT: Clamp, RIGHT: Traction((1e-3, 0))}, damping=damping)
    response = Solver(problem, engine=engine).harmonic(frequencies)
    modulus, k = waves(frequencies, *damping)
    exact = 1e-3 * np.tan(k) / k / modulus
    assert response(TIP)[:, 0] == pytest.approx(exact, rel=2e-3)
    assert response.amplitudes(TIP) == pytest.approx(np.abs(exact), rel=2e-3)
    one = response[9]
    assert one.frequency == frequencies[9] and one(TIP)[0] == pytest.approx(exact[9], rel=2e-3)
    assert one.reaction(LEFT)[0] == pytest.approx(-1e-4 / np.cos(k[9]), rel=2e-3)
    assert one.reaction(RIGHT)[0] == pytest.approx(1e-4)
    stress = 1e-3 / modulus[9] * np.cos(k[9] / 2) / np.cos(k[9])
    assert one.stress((0.5, 0.05))[0, 0] == pytest.approx(stress, rel=2e-3)
    assert one.von_mises((0.5, 0.05)) == pytest.approx(abs(stress), rel=2e-3)
    x = np.linspace(0, 1, 999)
    largest = np.abs(exact[9] * np.sin(k[9] * x) / np.sin(k[9])).max()
    assert one.peak("displacement").value == pytest.approx(largest, rel=2e-3)


def test_a_rod_on_a_shaker_and_one_that_is_free():
    frequencies, damping = [0.1, 0.25, 0.6], (0.05, 0.03)
    modulus, k = waves(frequencies, *damping)
    shaken = Solver(rod({LEFT: Displacement((1e-3, 0))}, damping=damping)).harmonic(frequencies)
    assert shaken(TIP)[:, 0] == pytest.approx(1e-3 / np.cos(k), rel=1e-3)
    free = Solver(rod({RIGHT: Traction((1e-3, 0))}, damping=damping)).harmonic(frequencies)
    assert free(TIP)[:, 0] == pytest.approx(-1e-3 / np.tan(k) / k / modulus, rel=1e-3)


def test_the_estimate_bounds_the_error_beside_a_resonance():
    ends = {LEFT: Clamp, RIGHT: Traction((0, 1e-6))}
    beam = Elasticity(domain=ROD, boundary=ends, young=1.0, density=1.0, damping=(4e-3, 0))
    frequencies = np.linspace(0.012, 0.022, 21)
    rough, fine = (Solver(beam).harmonic(frequencies, tolerance) for tolerance in (None, 1e-4))
    errors = np.abs(rough(TIP)[:, 1] / fine(TIP)[:, 1] - 1)
    assert (errors < [solution.error_estimate for solution in rough]).all()
    assert rough.amplitudes().max() == pytest.approx(fine.amplitudes().max(), rel=0.03)


def test_the_files_of_a_response(tmp_path):
    problem = rod({LEFT: Clamp, RIGHT: Traction((1e-3, 0))}, damping=(0.1, 0))
    response = Solver(problem, h=0.1).harmonic(np.linspace(0.1, 0.4, 31))
    assert "at 0.25" in response.plot(tmp_path / "curve.png", TIP).axes[0].get_title()
    assert "at 0.25" in response[15].save(tmp_path / "one.html").read_text()
    assert response[15].save(tmp_path / "one.vtu").exists()


def test_an_undamped_solid_keeps_its_energy_for_twenty_periods(engine):
    beam = lambda **more: Elasticity(
        domain=ROD, boundary={LEFT: Clamp}, young=1.0, density=1.0, **more
    )
    first, second = Solver(beam()).modes(2)
    swinging, period = (
        beam(initial=lambda x: 1e-3 * first(x) + 1e-4 * second(x)),
        1 / first.frequency,
    )
    (stepper := TimeStepper(Solver(swinging, engine=engine), period / 20)).run(20 * period)
    energy = stepper.history["energy"]
    assert np.abs(energy / energy[0] - 1).max() < 1e-3


@pytest.mark.parametrize("scheme", [None, "sdirk2"])
def test_a_damped_run_settles_on_the_harmonic_response(scheme):
    omega, damping = 2 * np.pi * 0.2, (0.6, 0.3)
    ends = {LEFT: Displacement(lambda t: [1e-3 * ufl.sin(omega * t), 0])}
    ends[RIGHT] = Traction(lambda t: [2e-3 * ufl.cos(omega * t), 0])
    last = TimeStepper(Solver(rod(ends, damping=damping), h=0.1), 0.04, scheme).run(16)
    modulus, k = waves(0.2, *damping)
    exact = 2e-3 * np.tan(k) / k / modulus - 1e-3j / np.cos(k)
    assert last(TIP)[0] == pytest.approx((exact * np.exp(16j * omega)).real, abs=3e-3 * abs(exact))


def nafems_beam():
    """A quarter of test 5. Its end is held across the axis, and the load is spread over its top."""
    beam = Box((0, 0, 0), (5, 2, 1))
    boundary = {beam.face((0, 1, 0.5)): Displacement(0.0, [1, 2])}
    boundary[beam.face((5, 1, 0.5)), beam.face((2, 1, 0))] = Roller
    boundary[beam.face((2, 2, 0.5))] = Traction((0, -5e5, 0))
    constants = {"young": 200e9, "density": 8000.0, "damping": (5.36, 7.46e-5)}
    return Elasticity(domain=beam, boundary=boundary, **constants)


@pytest.mark.long
def test_nafems_5h_and_5t_are_those_of_a_fitted_solid():
    """The values are from NGSolve, with order 4 on hexahedra."""
    frequencies, middle = np.linspace(40, 45, 251), (5, 1, 0)
    heights = Solver(nafems_beam()).harmonic(frequencies).amplitudes(middle)
    assert (heights.max(), frequencies[heights.argmax()]) == pytest.approx((13.339e-3, 42.68), 0.01)
    seen = []
    TimeStepper(Solver(nafems_beam(), h=0.5), 2e-4).run(
        0.014, lambda s: seen.append((-s(middle)[1], s.time))
    )
    assert max(seen) == pytest.approx((1.0305e-3, 0.011675), rel=0.01)
    assert -Solver(nafems_beam()).solve()(middle)[1] == pytest.approx(0.5299e-3, rel=0.01)


@pytest.mark.parametrize(
    ("settings", "frequencies", "words"),
    [
        ({"damping": 0.02}, 1.0, r"damping is Rayleigh's \(a, b\)"),
        ({"density": None}, 1.0, "give density"),
        ({"spin": 1.0}, 1.0, "a spin is no load that oscillates"),
        ({}, [-1.0], "none of them negative"),
        ({}, [], "harmonic takes up to"),
    ],
)
def test_bad_input(settings, frequencies, words):
    with pytest.raises(InputError, match=words):
        Solver(rod({LEFT: Clamp}, **settings), h=0.1).harmonic(frequencies)
