"""An axis of symmetry, and a box that repeats."""

import numpy as np
import pytest
import ufl

from ddfem_app import InputError, Piecewise, Problem, Regrid, Solver, TimeStepper
from ddfem_app.geometry import Ball, Box, Union
from ddfem_app.problems import (
    Elasticity,
    Force,
    Hyperelasticity,
    Poisson,
    Pressure,
    ReactionAdvection,
    Roller,
    Symmetry,
)

SQUARE = Box((0, 0), (1, 1))
SHELL = (Ball(2, (0, 0)) - Ball(1, (0, 0), name="bore")) & Box((-3, 0), (3, 3), name="cut")
METHODS = ["SharpDDM", "CompactDDM", pytest.param("Fitted", marks=pytest.mark.fitted)]


@pytest.mark.parametrize("method", METHODS)
def test_the_thick_sphere(method, engine):
    boundary = {"bore": Pressure(7.0), "cut": Symmetry}
    problem = Elasticity(domain=SHELL, axisymmetric=True, young=200.0, boundary=boundary)
    h = 0.015 if method == "CompactDDM" else None
    sphere = Solver(problem, method, h=h, engine=engine).solve()
    assert sphere((0, 1)) == pytest.approx([0, 0.028], abs=0.003 * 0.028)
    assert sphere.energy == pytest.approx(7 * 0.028 * np.pi, rel=0.003)
    assert sphere.reaction("cut")[1] == pytest.approx(-7 * np.pi, rel=0.003)
    if method == "SharpDDM":
        assert sphere.stress((1, 0)) == pytest.approx(np.diag([-7, 5, 5]), abs=0.003 * 5)
        assert sphere.stress((0, 1)) == pytest.approx(np.diag([5, -7, 5]), abs=0.003 * 5)


def test_a_rubber_sphere_swells_as_its_radial_equation_says():
    boundary = {"bore": Pressure(0.5), "cut": Symmetry}
    problem = Hyperelasticity(domain=SHELL, axisymmetric=True, lame=(1e3, 1.0), boundary=boundary)
    with pytest.warns(match="locking"):
        inner = 1 + Solver(problem, h=0.1, order=2).solve()((1, 0))[0]
    outer, part = (7 + inner**3) ** (1 / 3) / 2, lambda s: 2 / s + 1 / (2 * s**4)
    assert part(outer) - part(inner) == pytest.approx(0.5, rel=0.003)


def test_a_rod_takes_its_whole_force_and_the_axis_no_condition():
    rod = Box((0, 0), (0.5, 2))
    boundary = {rod.face((0.2, 0)): Roller, rod.face((0.2, 2)): Force((0, 3))}
    pulled = Solver(Elasticity(domain=rod, axisymmetric=True, young=1, boundary=boundary)).solve()
    assert pulled.peak("von_mises").value == pytest.approx(12 / np.pi, rel=1e-6)
    ball = Ball(1, (0, 0))
    for method in ("SharpDDM", "CompactDDM", "NSDDM"):
        heated = Poisson(domain=ball, axisymmetric=True, source=6.0, boundary={ball: 0.0})
        solution = Solver(heated, method).solve()
        assert solution((0, 0)) == pytest.approx(1, rel=0.01)
        assert solution.flux(ball) == pytest.approx(8 * np.pi, rel=0.005)


class Cell(Problem):
    box, periodic, conductivity = ((0, 0), (1, 1)), (0, 1), None

    def F_v(self, t, x, U, DU):
        gradient = DU + ufl.as_matrix([[1.0, 0, 0][: len(x)]])
        return gradient * (self.conductivity(x) if self.conductivity else 1)


def discs(x, y):
    return Union(*(Ball((0.3 / np.pi) ** 0.5, (x + i, y + j)) for i in (0, 1) for j in (0, 1)))


@pytest.mark.parametrize("method", ["SharpDDM", "CompactDDM"])
@pytest.mark.parametrize("centre", [(0.5, 0.5), (0.1, 0.2)])
def test_rayleighs_cell(centre, method, engine):
    solution = Solver(Cell(domain=~discs(*centre)), method, engine=engine).solve()
    assert solution.flux(1)[0] == pytest.approx(0.5376, rel=0.003) == -solution.flux(2)[0]
    assert solution((0, 0.7)) == pytest.approx(solution((1, 0.7)), abs=1e-12)


def test_a_cell_of_fibres_is_refined_alike_on_opposite_walls(engine):
    cell = Cell(domain=SQUARE, conductivity=Piecewise({discs(0.1, 0.2): 1e6}, 1.0))
    solution = Solver(cell, h=0.1, engine=engine).solve(1e-4, quantities={"k": lambda u: u.flux(1)})
    assert solution.flux(1)[0] == pytest.approx(1 / 0.53758, rel=1e-4)  # Keller's theorem
    ys = np.linspace(0, 1, 101)
    assert solution(np.column_stack([0 * ys, ys])) == pytest.approx(
        solution(np.column_stack([0 * ys + 1, ys])), abs=1e-10
    )


def test_a_cubic_array_of_voids(engine):
    cell = Cell(domain=~Ball(0.3, (0.5,) * 3), box=((0,) * 3, (1,) * 3), periodic=(0, 1, 2))
    share = 4 / 3 * np.pi * 0.3**3
    found = Solver(cell, h=0.09, order=2, engine=engine).solve().flux(1)[0]
    assert found == pytest.approx(
        1 - 3 * share / (2 + share - 0.3914 * share ** (10 / 3)), rel=1e-4
    )


def test_a_blob_goes_round(engine):
    blob = lambda t, x: ufl.exp(6 * (ufl.cos(2 * np.pi * (x[0] - 0.7 - t)) - 1))
    channel = ReactionAdvection(
        domain=Box((0, 0), (1, 0.2)),
        periodic=(0,),
        velocity=(1, 0),
        diffusivity=0.0,
        implicit_advection=True,
        initial=lambda x: blob(0, x),
    )
    stepper = TimeStepper(
        Solver(channel, h=0.1, order=2, engine=engine), 0.005, "crank-nicolson", Regrid(2)
    )
    assert stepper.run(0.5).error(lambda x: blob(0.5, x)) < 0.01
    assert np.ptp(stepper.history["integral"]) < 1e-12


@pytest.mark.parametrize(
    ("problem", "method", "words"),
    [
        (Cell(domain=~Ball(0.3, (0.1, 0.5))), None, "differs on those two walls"),
        (Cell(domain=Ball(0.3, (0.5, 0.5))), None, "does not reach"),
        (Cell(domain=SQUARE, boundary={1: 0.0}), None, "wall 1 is periodic"),
        (Cell(domain=SQUARE, periodic=(2,)), None, r"out of \(0, 1\)"),
        (Cell(domain=SQUARE), "Fitted", "Fitted has no periodic mesh"),
        (Poisson(domain=Ball(1, (0, 0, 0)), axisymmetric=True), None, "takes a 2D shape"),
        (Poisson(domain=Ball(1, (-2, 0)), axisymmetric=True), None, "no such part"),
        (Elasticity(domain=SQUARE, axisymmetric=True, young=1, plane="stress"), None, "no plane"),
    ],
)
def test_what_cannot_be_is_refused(problem, method, words):
    with pytest.raises(InputError, match=words):
        Solver(problem, method)
