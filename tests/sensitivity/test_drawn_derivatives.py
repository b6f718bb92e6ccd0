"""Drawn combinations of a family, its conditions, a quantity and cells, against differences."""

import functools
import itertools
import random

import pytest
import ufl

from ddfem_app import BndFlux_v, Piecewise, Solver, TotalFlux
from ddfem_app.geometry import Ball, Box
from ddfem_app.problems import (
    Clamp,
    Elasticity,
    Force,
    Hyperelasticity,
    NavierStokes,
    NoSlip,
    Outflow,
    Poisson,
    Pressure,
    Traction,
    Velocity,
)


class Holed:
    radius, length, c = 0.22, 1.7, 0.8

    def domain(self):
        block = Box((1, 0), (1 + self.length, 1))
        return block - Ball(self.radius, (1 + 0.45 * self.length, 0.47), name="hole")

    def ends(self):
        return self.domain.face((1, 0.5)), self.domain.face((1 + self.length, 0.5))


class Heated(Holed, Poisson):
    def source(self, x, U):
        return self.c * x[0] - U[0] ** 3

    def diffusivity(self, x, U):
        return 1 + self.c * U[0] ** 2

    @property
    def boundary(self):
        left, right = self.ends()
        return {left: lambda x: x[1], right: TotalFlux(self.c), "hole": BndFlux_v(lambda U: -U)}


class Layered(Holed, Poisson):
    source = 1.0

    def domain(self):
        return Holed.domain(self) | Ball(0.7 * self.radius, (2.3, 0.3), name="core")

    @property
    def diffusivity(self):
        return Piecewise({"core": 5 * self.c}, default=1.0)

    @property
    def boundary(self):
        return {"hole": 0.0, self.ends()[1]: 1.0}


class Pulled(Holed, Elasticity):
    young = 100.0

    @property
    def poisson(self):
        return self.c / 3

    @property
    def boundary(self):
        left, right = self.ends()
        return {left: Clamp, right: Force((0.02, 0.1)), "hole": Pressure(0.3)}


class Stretched(Holed, Hyperelasticity):
    young = 10.0

    @property
    def boundary(self):
        return {self.ends()[0]: Clamp, self.ends()[1]: Traction((self.c, 0.05))}


class Passed(Holed, NavierStokes):
    @property
    def viscosity(self):
        return self.c / 8

    @property
    def boundary(self):
        walls = self.domain.face((1.5, 0)), self.domain.face((1.5, 1)), "hole"
        inflow = Velocity(lambda x: (4 * x[1] * (1 - x[1]), 0))
        return {self.ends()[0]: inflow, self.ends()[1]: Outflow, walls: NoSlip}


bump = lambda x: x[1] * (1 - x[1])  # the gradient is singular in some corners
QUANTITIES = {
    "probe": lambda s: s((2.5, 0.7))[0],
    "integral": lambda s: s.integrate(
        lambda x, U, DU: x[0] * U[0] ** 2 + ufl.inner(DU, DU) * bump(x)
    ),
    "rim": lambda s: s.integrate(lambda x, U, DU, n: (1 + U[0] + n[0]) ** 2, over="hole"),
    "flux": lambda s: (s.force("hole") if hasattr(s, "force") else s.flux("hole"))[0] + s.measure,
}
SETTINGS = [
    (kind, cells, is_axisymmetric)
    for kind, cells, is_axisymmetric in itertools.product(
        (Heated, Layered, Pulled, Stretched, Passed), ("simplices", "boxes"), (False, True)
    )
    if not (kind is Passed and cells == "boxes") and not (kind is Stretched and is_axisymmetric)
]
DRAWN = random.Random(0).sample(SETTINGS, 10)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::ddfem_app.DDFEMWarning")
@pytest.mark.parametrize(("kind", "cells", "is_axisymmetric"), DRAWN)
def test_against_differences(kind, cells, is_axisymmetric):
    """A shape's are measured against the larger of its two, since one may pass through zero.

    Their differences take a finer grid, since that of each shape has an error of its own.
    """

    @functools.cache
    def solved(name="c", change=0.0):
        problem = kind(axisymmetric=is_axisymmetric, **{name: getattr(kind, name) * (1 + change)})
        return Solver(problem, h=0.035 if name == "c" else 0.025, cells=cells).solve()

    def difference(quantity, name, step):
        return (quantity(solved(name, step)) - quantity(solved(name, -step))) / (2 * step)

    for name in random.Random(f"{kind.__name__}{cells}{is_axisymmetric}").sample([*QUANTITIES], 2):
        quantity = QUANTITIES[name]
        c, radius, length = solved().sensitivity(quantity, ["c", "radius", "length"])
        assert 0.8 * c == pytest.approx(difference(quantity, "c", 1e-3), rel=1e-5, abs=1e-9), name
        expected = [difference(quantity, by, 0.02) for by in ("radius", "length")]
        scale = max(map(abs, expected))
        assert [0.22 * radius, 1.7 * length] == pytest.approx(expected, abs=0.01 * scale), name
