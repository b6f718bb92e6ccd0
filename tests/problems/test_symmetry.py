"""An axis of symmetry, and a box that repeats."""

import numpy as np
import pytest
import ufl

from ddfem_app import InputError, Piecewise, Problem, Regrid, Solver, TimeStepper
from ddfem_app.geometry import Ball, Box, HalfSpace, Union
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


@pytest.mark.long
def test_a_rod_takes_its_whole_force_and_the_axis_no_condition():
    rod = Box((0, 0), (0.5, 2))
    boundary = {rod.face((0.2, 0)): Roller, rod.face((0.2, 2)): Force((0, 3))}
    pulled = Solver(Elasticity(domain=rod, axisymmetric=True, young=1, boundary=boundary)).solve()
    assert pulled.peak("von_mises").value == pytest.approx(12 / np.pi, rel=1e-6)
    assert pulled.plot().axes[0].get_xlabel() == "r"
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


@pytest.mark.long
def test_a_cell_of_fibres_is_refined_alike_on_opposite_walls(engine):
    cell = Cell(domain=SQUARE, conductivity=Piecewise({discs(0.1, 0.2): 1e6}, 1.0))
    solution = Solver(cell, h=0.1, engine=engine).solve(1e-4, quantities={"k": lambda u: u.flux(1)})
    assert solution.flux(1)[0] == pytest.approx(1 / 0.53758, rel=1e-4)  # Keller's theorem
    ys = np.linspace(0, 1, 101)
    assert solution(np.column_stack([0 * ys, ys])) == pytest.approx(
        solution(np.column_stack([0 * ys + 1, ys])), abs=1e-10
    )


@pytest.mark.long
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


class Stretched(Elasticity):
    domain, periodic, young = SQUARE, (0, 1), 2.6

    def F_v(self, t, x, U, DU):
        return super().F_v(t, x, U, DU + ufl.as_matrix([[1.0, 0], [0, 0]]))


def test_a_mean_strain_is_in_the_stress_across_the_plane_and_in_the_energy():
    plain = Solver(Stretched(), h=0.25).solve()  # λ = 1.5 and μ = 1
    assert plain.von_mises((0.5, 0.5)) == pytest.approx(2) and plain.energy == pytest.approx(1.75)
    layered = Stretched(young=Piecewise({Box((0.3, -1), (0.6, 2)): 26.0}, 2.6))
    assert Solver(layered, h=0.25).solve().energy == pytest.approx(1.75 / 0.73)


@pytest.mark.parametrize("k", [1.0, 10.0])
def test_a_cell_with_nothing_to_correct_is_in_balance(k):
    along = Cell(domain=SQUARE, conductivity=Piecewise({Box((-1, 0.3), (2, 0.6)): k}, 1.0))
    assert Solver(along, h=0.1).solve().flux(1)[0] == pytest.approx(0.7 + 0.3 * k)


@pytest.mark.parametrize("method", ["SharpDDM", "CompactDDM"])
def test_a_face_on_a_periodic_wall_is_refused(method):
    left, floor = SQUARE.face((0, 0.5)), SQUARE.face((0.5, 0))
    strip = lambda boundary: Poisson(domain=SQUARE, periodic=(0,), source=1.0, boundary=boundary)
    with pytest.raises(InputError, match="lies on a periodic wall"):
        Solver(strip({left: 1.0, floor: 0.0}), method, h=0.1)
    solution = Solver(strip({floor: 0.0}), method, h=0.1).solve()
    assert solution.flux(floor)[0] == pytest.approx(1, rel=0.01)
    assert solution.integrate(lambda x, U, DU: 1, over=floor) == pytest.approx(1)
    with pytest.raises(InputError, match="ask for the wall by its number"):
        solution.flux(left)


def test_a_shrink_fit_has_no_singular_peak_on_its_planes_of_symmetry():
    fit = Box((0, 0), (10, 2), name="shaft") | Box((10, 0), (20, 2), name="hub")
    problem = Elasticity(
        domain=fit, axisymmetric=True, young=210e3, poisson=0.0, temperature=1.0,
        expansion=Piecewise({"shaft": 1e-3, "hub": 0}),
        boundary={fit.face((5, 0)): Symmetry, fit.face((5, 2)): Symmetry},
    )  # fmt: skip
    pressed, pressure = Solver(problem, h=0.5, order=3).solve(), 210 * 3 / 8
    assert pressed.stress((5, 1))[0, 0] == pytest.approx(-pressure, rel=1e-6)
    peak = pressed.peak("von_mises")
    assert peak.value == pytest.approx(7 / 3 * pressure, rel=1e-3) and not peak.singularity


def test_a_plane_temperature_in_a_turned_solid_is_named():
    heat = Solver(Poisson(domain=SQUARE, boundary={SQUARE: 1.0}), h=0.5).solve()
    solid = Elasticity(domain=SQUARE, axisymmetric=True, young=1, expansion=1, temperature=heat)
    with pytest.warns(match="only one of the solid and its temperature"):
        Solver(solid, h=0.25, order=2)


@pytest.mark.parametrize(
    "ends", [(0, 0.5), (0.3, 0.6), (0.95, 1), (0.02, 0.05), (0.513, 0.5131), (0.999, 1)]
)
@pytest.mark.parametrize("axis", [0, 1])
def test_a_laminate_wherever_its_layer_lies(ends, axis, engine):
    (a, b), k = ends, (1e-3, 1e3)[axis]
    layer = Box((a, -1), (b, 2)) if axis == 0 else Box((-1, a), (2, b))
    cell = Cell(domain=SQUARE, conductivity=Piecewise({layer: k}, 1.0))
    exact = (1 + (b - a) * (k - 1)) if axis else 1 / (1 + (b - a) * (1 / k - 1))
    assert Solver(cell, h=0.1, engine=engine).solve().flux(1)[0] == pytest.approx(exact, rel=1e-6)


def test_thin_layers_that_cross_the_walls_at_a_slant():
    band = lambda c: HalfSpace((c + 1e-3, 0), (1, 1)) - HalfSpace((c, 0), (1, 1))
    cell = Cell(domain=SQUARE, conductivity=Piecewise({band(0.33) | band(1.33): 1e-3}, 1.0))
    mean = (0.999001 + 1 / 1.999) / 2  # of the conductivities along and across
    assert Solver(cell, h=0.1).solve().flux(1)[0] == pytest.approx(mean, rel=1e-6)
