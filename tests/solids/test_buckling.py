"""Buckling factors, prestressed modes and the modes near a value, against closed forms."""

import numpy as np
import pytest

from ddfem_app import DDFEMWarning, InputError, Solver
from ddfem_app.geometry import Ball, Box
from ddfem_app.problems import (
    Clamp,
    Displacement,
    Elasticity,
    Hyperelasticity,
    PointMass,
    Poisson,
    Pressure,
    Roller,
    Traction,
)

STRIP = Box((0, 0), (1, 0.02))
LEFT, RIGHT = STRIP.face((0, 0.01)), STRIP.face((1, 0.01))
EULER = np.pi**2 * 1000 * 0.02**2 / 12
"""The stress at which the strip buckles if both its ends are pinned."""
GUIDE = Displacement(0.0, [1])


def column(boundary, kind=Elasticity, **more):
    plane = "stress" if kind is Elasticity else "strain"
    return kind(domain=STRIP, boundary=boundary, young=1000.0, plane=plane, **more)


def pinned(stress, **more):
    ends = {LEFT: [GUIDE, Traction((stress, 0))], RIGHT: [GUIDE, Traction((-stress, 0))]}
    return column(ends, **more)


@pytest.mark.long
def test_the_three_factors_of_a_bar():
    bar = Box((0, 0, 0), (1, 0.01, 0.03))
    ends = {bar.face((0, 0.005, 0.015)): Clamp}
    ends[bar.face((1, 0.005, 0.015))] = [Displacement(0.0, [1, 2]), Traction((-1, 0, 0))]
    modes = Solver(Elasticity(domain=bar, boundary=ends, young=1000.0)).buckling(3)
    assert [m.factor for m in modes] == pytest.approx([0.16826, 0.49733, 0.99083], rel=0.01)
    assert all(mode.error_estimate <= 0.01 and mode.frequency is None for mode in modes)


@pytest.mark.long
def test_a_simply_supported_plate():
    """A quarter of it. Its edges do not twist."""
    plate, t = Box((0, 0, 0), (0.5, 0.5, 0.01)), 0.01
    side, squeezed = (
        lambda x, y: plate.face((x, y, t / 2)),
        lambda x: (-x[0] / 1e3, 0.3 * x[1] / 1e3),
    )
    boundary = {(side(0, 0.2), side(0.2, 0)): Roller}
    boundary[side(0.2, 0.5)] = Displacement(lambda x: [squeezed(x)[0], 0], [0, 2])
    boundary[side(0.5, 0.2)] = [Displacement(lambda x: [squeezed(x)[1], 0], [1, 2]), Pressure(1.0)]
    (mode,) = Solver(Elasticity(domain=plate, boundary=boundary, young=1e3)).buckling()
    assert mode.factor == pytest.approx(4 * np.pi**2 * 1e3 * t**2 / 12 / 0.91, rel=0.01)


def test_a_column_that_is_free_to_slide(engine):
    modes = Solver(pinned(1.0), engine=engine).buckling(2)
    assert [mode.factor for mode in modes] == pytest.approx([EULER, 4 * EULER], rel=0.01)
    assert modes[0]((0.5, 0.01))[1] == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize("load", [Pressure(1.0), Traction((-1, 0))])
def test_a_pressure_on_its_end_is_a_force_to_a_column(load):
    (mode,) = Solver(column({LEFT: Clamp, RIGHT: load})).buckling()
    assert mode.factor == pytest.approx(EULER / 4, rel=0.01)


def test_a_column_under_its_own_weight():
    (mode,) = Solver(column({LEFT: Clamp}, body_force=(-1, 0))).buckling()
    assert mode.factor == pytest.approx(7.837 * EULER / np.pi**2, rel=0.01)


def test_the_pressure_on_a_tube_turns_with_its_wall():
    """A dead load would give four times the ring's stiffness, not three."""
    tube = Ball(1.01, (0, 0), name="outside") - Ball(0.99, (0, 0))
    boundary = {"outside": Pressure(1.0), (1, 3): Roller}
    problem = Elasticity(domain=tube, box=((0, 0), (2, 2)), boundary=boundary, young=1e6)
    assert Solver(problem).buckling()[0].factor == pytest.approx(
        3e6 * 0.02**3 / 12 / 0.91 / 1.01, rel=0.01
    )


def test_a_round_plate_about_its_axis():
    disc = Box((0, 0), (1, 0.02))
    rim = {disc.face((1, 0.01)): [GUIDE, Pressure(1.0)]}
    (mode,) = Solver(Elasticity(domain=disc, boundary=rim, young=1e3, axisymmetric=True)).buckling()
    assert mode.factor == pytest.approx(4.198 * 1e3 * 0.02**2 / 12 / 0.91, rel=0.01)


@pytest.mark.parametrize("sliver", [1e-9, 1e-4, 1e-2])
def test_slivers_give_no_false_mode(sliver):
    strip = Box((0.1 - sliver / 50, 0.1 - sliver / 50), (1.1, 0.12 + sliver / 50))
    ends = {strip.face((0.1, 0.11)): Clamp, strip.face((1.1, 0.11)): Traction((-1, 0))}
    problem = Elasticity(
        domain=strip, box=((0, 0), (1.2, 0.2)), boundary=ends, young=1e3, poisson=0.0
    )
    modes = Solver(problem, h=0.02).buckling(3)
    factors = EULER / 4 * (1 + 2 * sliver) ** 2 * np.array([1, 9, 25])
    assert [mode.factor for mode in modes] == pytest.approx(factors, rel=0.015)


def test_a_bar_in_tension_does_not_buckle():
    with pytest.warns(DDFEMWarning, match="0 modes buckle while the strains are small"):
        assert Solver(column({LEFT: Clamp, RIGHT: Traction((1, 0))})).buckling(2) == []


@pytest.mark.parametrize("share", [0.5, 0.9, -2.0])
def test_a_load_changes_a_columns_frequency(engine, share):
    solver = lambda stress: Solver(pinned(stress, density=1.0), h=0.02, engine=engine)
    loaded = solver(share * solver(1.0).buckling()[0].factor)
    free, stressed = (loaded.modes(1, prestress=is_on)[0] for is_on in (False, True))
    assert stressed.eigenvalue / free.eigenvalue == pytest.approx(1 - share, abs=1e-3)


def test_a_spinning_blade_is_stiffer():
    """Within its plane, ω² gains 1.193 Ω² from the tension and loses Ω² (Southwell)."""
    still, spinning = (
        Solver(column({LEFT: Clamp}, density=1.0, spin=spin)).modes(1, 1e-3, prestress=True)[0]
        for spin in (0.0, 0.3)
    )
    assert (spinning.eigenvalue - still.eigenvalue) / 0.09 == pytest.approx(0.193, rel=0.02)


def test_the_modes_near_a_value():
    square = Box((0, 0), (np.pi, np.pi / 2**0.5))
    modes = Solver(Poisson(domain=square, boundary={square: 0.0})).modes(3, near=17.4)
    assert [mode.eigenvalue for mode in modes] == pytest.approx([17, 18, 19], rel=0.005)


def test_the_effective_masses_of_a_cantilever():
    modes = Solver(column({LEFT: Clamp}, density=2.0)).modes(3)
    shares = [mode.effective_mass[1] / 0.04 for mode in modes]
    assert shares == pytest.approx([0.6131, 0.1883, 0.0647], rel=0.01)
    heavy = Solver(column({LEFT: Clamp, RIGHT: PointMass(50.0)}, density=1e-3)).modes(1)[0]
    assert heavy.effective_mass == pytest.approx([0, 50], abs=0.01)


@pytest.mark.parametrize(
    ("problem", "method", "words"),
    [
        (Poisson(domain=STRIP, boundary={STRIP: 0.0}), None, "buckling is for a solid"),
        (pinned(1.0), "CompactDDM", "CompactDDM takes no buckling"),
        (pinned(1.0, kind=Hyperelasticity), None, "for buckling factors, use Elasticity"),
        (column({LEFT: Traction((1, 0)), RIGHT: Traction((-1, 0))}), None, "give it a support"),
    ],
)
@pytest.mark.filterwarnings("ignore::ddfem_app.DDFEMWarning")
def test_what_has_no_factor_is_refused(problem, method, words):
    with pytest.raises(InputError, match=words):
        Solver(problem, method, h=0.02).buckling()
