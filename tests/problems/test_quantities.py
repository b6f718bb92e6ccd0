"""Numbers with units, and materials by name."""

import pickle

import numpy as np
import pint
import pytest
from pytest import approx

from ddfem_app import InputError, Piecewise, Solver, TimeStepper, TotalFlux, units
from ddfem_app.geometry import Box
from ddfem_app.materials import MATERIALS, Material
from ddfem_app.problems import Convection, Elasticity, Force, Heat, Radiation, Roller

Quantity = pint.UnitRegistry().Quantity


def bar(unit, length=1.0):
    """1 m × 0.1 m, in a unit of this many metres."""
    shape = Box((0, 0), (1 / length, 0.1 / length))
    shape.units = unit
    return shape


def pulled(shape, force="2 MN/m", **constants):
    boundary = {(shape.face(1), shape.face(2)): Roller}
    boundary[shape.face(4)] = Force((force, 0))
    problem = Elasticity(domain=shape, plane="stress", boundary=boundary, **constants)
    return Solver(problem, h="5 cm").solve()


@pytest.mark.parametrize(
    ("text", "dimension", "number"),
    [
        ("210 GPa", units.STRESS, 210e3),
        ("30ksi", units.STRESS, 206.8427),
        ("7850 kg/m3", units.DENSITY, 7.85e-9),
        ("0, 0, -2 kN", units.FORCE, (0, 0, -2000)),
        ("5 Nm", units.FORCE.times_length(1), 5000),
        ("60 rpm", units.SPIN, 2 * np.pi),
        ("300 K", units.TEMPERATURE, 26.85),
        ("90 degF", units.RISE, 50),
        ("12e-6 1/°C", units.EXPANSION, 12e-6),
        (Quantity([1, 2], "in"), units.LENGTH, (25.4, 50.8)),
    ],
)
def test_a_quantity_is_read_in_mm_and_newtons(text, dimension, number):
    assert units.Units("mm").number("it", text, dimension) == approx(number)


@pytest.mark.parametrize("text", ["10 W/m^2/K", "10 W/m²K", "10 W/m2K", "10 W/(m**2 K)"])
def test_a_transfer_coefficient_is_read_as_people_write_it(text):
    assert units.Units("mm", is_thermal=True).number("it", text) == approx(1e-5)


@pytest.mark.parametrize(("unit", "length"), [("mm", 1e-3), ("m", 1.0), ("in", 0.0254)])
def test_a_bar_of_steel_stretches_alike_in_any_unit(unit, length):
    found = pulled(bar(unit, length), material="Steel")
    assert found((1 / length, 0))[0] * length == approx(20e6 / 210e9)
    assert found.safety_factor == approx(235 / 20)
    assert str(found.hot_spots(1)[0]).split()[1] == {"mm": "MPa", "m": "Pa", "in": "N/in²"}[unit]


def test_what_is_set_wins_over_the_material_and_survives_a_pickle():
    found = pulled(bar("mm", 1e-3), material="aluminum 6061", young=Quantity(50, "GPa"))
    found = pickle.loads(pickle.dumps(found))
    assert found((1000, 100)) == approx([1000 * 20 / 50e3, -0.33 * 100 * 20 / 50e3])


def test_each_part_has_its_material_and_the_weakest_sets_the_safety_factor():
    soft = Material("soft", young="1 GPa", poisson=0.0, yield_stress="30 MPa")
    hard = Material("hard", young="100 GPa", poisson=0.0, yield_stress="900 MPa")
    shape = bar("m")
    found = pulled(shape, material=Piecewise({Box((0.5, -1), (2, 1)): soft}, default=hard))
    assert found((1, 0))[0] == approx(20e6 * (0.5 / 1e9 + 0.5 / 100e9))
    assert found.safety_factor == approx(1.5) and found.hot_spots(1)[0].value == approx(20e6)


def test_a_wall_loses_its_heat_by_convection_and_radiation(engine):
    wall = bar("mm", 1e-3)
    losses = [Convection("10 W/m²K", "293.15 K"), Radiation(0.8, "20 °C")]
    boundary = {wall.face(1): TotalFlux("100 W/m"), wall.face(4): losses}
    found = Solver(Heat(domain=wall, material="copper", boundary=boundary), engine=engine).solve()
    outer, inner = found((1000, 50))[0], found((0, 50))[0]
    radiated = 0.8 * 5.670374e-8 * ((outer + 273.15) ** 4 - 293.15**4)
    assert 10 * (outer - 20) + radiated == approx(1000, rel=1e-5)
    assert inner - outer == approx(1000 / 398, rel=1e-5)


def test_a_block_warms_by_its_heat_capacity():
    block = bar("mm", 1e-3)
    problem = Heat(domain=block, material="copper", source="1 kW/m^3", initial="50 degF")
    end = TimeStepper(Solver(problem, h=100), "30 min").run("1 h")
    assert end((0, 0))[0] == approx(10 + 3.6e6 / (8960 * 385))


def test_every_material_names_its_source_and_has_a_speed_of_sound():
    assert len(MATERIALS) >= 20
    for material in MATERIALS.values():
        assert material.source and 1200 < (material.young / material.density) ** 0.5 < 5500


REFUSED = {
    "does not suit it; give one like MPa": lambda: pulled(bar("mm"), young="5 kg"),
    "give one like N/mm": lambda: pulled(bar("mm", 1e-3), "2 kN", young=1.0),
    "the shape has none": lambda: pulled(bar(None), material="steel"),
    "did you mean 'steel'": lambda: pulled(bar("m"), material="stel"),
    "the material has no young": lambda: pulled(bar("m"), material=Material(density="1 g/cm^3")),
    "needs its unit": lambda: Material(young=210e3),
    "no number with a unit": lambda: pulled(bar("m"), young="1 Pa**9**9**9"),
    "give rpm or rad/s": lambda: pulled(bar("m"), material="steel", spin="50 Hz"),
    "needs the yield_stress": lambda: pulled(bar("m"), material="glass").safety_factor,
}


@pytest.mark.parametrize("said", REFUSED)
def test_a_wrong_quantity_is_refused(said):
    with pytest.raises(InputError, match=said):
        REFUSED[said]()
