"""A coefficient that jumps by a conditional on x is as right as a Piecewise."""

import pickle

import numpy as np
import pytest
import ufl
from pytest import approx

from ddfem_app import Solver, Table, TimeStepper
from ddfem_app.geometry import Ball, Box
from ddfem_app.problems import Clamp, Elasticity, Force, Poisson

WALL = Box((0, 0), (2, 0.5))
HOT, COLD = WALL.face((0, 0.25)), WALL.face((2, 0.25))
FOIL = 4e-4

FOILS = {
    "abs": lambda x: abs(x[0] - 0.777) < FOIL / 2,
    "two bounds": lambda x: ufl.And(x[0] > 1.3, x[0] <= 1.3 + FOIL),
    "a square": lambda x: (x[0] - 0.41) ** 2 < (FOIL / 2) ** 2,
    "a Gaussian": lambda x: ufl.exp(-((2 * (x[0] - 1.1) / FOIL) ** 2)) > np.exp(-1),
    "a box": lambda x: Box((0.9, -1), (0.9 + FOIL, 1)).sdf(x) <= 0,
}


def wall(diffusivity, **parameters):
    return Poisson(
        domain=WALL, diffusivity=diffusivity, boundary={HOT: 1.0, COLD: 0.0}, **parameters
    )


@pytest.mark.parametrize("name", FOILS)
def test_a_foil_is_found_however_it_is_written(name):
    problem = wall(lambda x: ufl.conditional(FOILS[name](x), FOIL / 3, 1.0))
    assert Solver(problem, h=0.2).solve().flux(COLD)[0] == approx(0.5 / (5 - FOIL), rel=1e-6)


def test_a_chain_of_conditionals_makes_one_material_for_each_layer(engine):
    ends, values = [0.3, 0.301, 0.9, 1.2, 1.21, 1.5, 1.8], [1, 1e-3, 2, 5, 0.01, 3, 1]

    def diffusivity(x):
        k = 4.0
        for end, value in zip(ends[::-1], values[::-1], strict=True):
            k = ufl.conditional(x[0] < end, value, k)
        return k

    solver = Solver(wall(diffusivity), h=0.2, engine=engine)
    resistance = (np.diff([0, *ends, 2]) / [*values, 4]).sum()
    assert solver.solve().flux(COLD)[0] == approx(0.5 / resistance, rel=1e-6)


@pytest.mark.long
def test_a_curved_coat_by_default_and_after_a_pickle():
    pipe, t = Ball(2, (1, 1), name="skin") - Ball(0.5, (1, 1), name="bore"), 2e-3
    radius = lambda x: ufl.sqrt((x[0] - 1) ** 2 + (x[1] - 1) ** 2)
    k = lambda x: ufl.conditional(abs(radius(x) - 1.3) < t / 2, t, 1.0)
    solution = Solver(Poisson(domain=pipe, diffusivity=k, boundary={"bore": 1, "skin": 0})).solve()
    exact = 2 * np.pi / (np.log(4) + (1 / t - 1) * np.log((1.3 + t / 2) / (1.3 - t / 2)))
    assert pickle.loads(pickle.dumps(solution)).flux("skin")[0] == approx(exact, rel=1e-4)


def test_a_tiny_heater_delivers_its_power():
    chip = lambda x: ufl.max_value(abs(x[0] - 0.6), abs(x[1] - 0.2)) < 1e-4
    problem = wall(1.0, source=lambda x: ufl.conditional(chip(x), 1 / 4e-8, 0.0))
    assert Solver(problem).solve().flux(COLD)[0] == approx(0.25 + 0.3, rel=1e-3)


def test_a_soft_bond_has_its_stretch_its_energy_and_its_stress():
    young = lambda x: ufl.conditional(FOILS["abs"](x), FOIL, 1.0)
    ends = {HOT: Clamp, COLD: Force((0.005, 0))}
    bar = Solver(Elasticity(domain=WALL, young=young, poisson=0.0, boundary=ends), h=0.2).solve()
    stretch = 0.01 * (3 - FOIL)
    assert [bar((2, 0.2))[0], bar.energy] == approx([stretch, 0.005 * stretch / 2], rel=1e-6)
    assert bar.stress((0.777, 0.2))[0, 0] == approx(0.01, rel=1e-6)


def test_a_foil_is_found_in_time():
    problem = wall(lambda x: ufl.conditional(FOILS["abs"](x), FOIL / 3, 1.0))
    last = TimeStepper(Solver(problem, h=0.2), 20.0, "backward-euler").run(200.0)
    assert last.flux(COLD)[0] == approx(0.5 / (5 - FOIL), rel=1e-4)


@pytest.mark.parametrize(
    ("diffusivity", "resistance"),
    [
        (lambda x: Table([0, 1, 2], [1, 2, 1])(x[0]), 2 * np.log(2)),
        (lambda x: ufl.conditional(x[0] > 1, 1 + ufl.sqrt(x[0] - 1), 1.0), 3 - 2 * np.log(2)),
    ],
    ids=["a kink", "a guard"],
)
def test_what_is_no_jump_makes_no_materials(diffusivity, resistance):
    solver = Solver(wall(diffusivity), h=0.1)
    assert solver.spec.materials is None
    assert solver.solve().flux(COLD)[0] == approx(0.5 / resistance, rel=1e-3)
