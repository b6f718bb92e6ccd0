"""Rollers and values for single components keep the order of their method."""

import numpy as np
import pytest
import ufl
from pytest import approx

from ddfem_app import Problem, Solver
from ddfem_app.geometry import Ball, Box
from ddfem_app.problems import Clamp, Displacement, Elasticity, Pressure, Roller, Traction

pytestmark = pytest.mark.usefixtures("each_default")


def ring(angle):
    """A quarter of Lamé's thick ring under inner pressure 1, with λ = μ = 1."""
    quarter = Box((0, 0), (3, 3), name="cuts").rotate(angle)
    return Elasticity(
        domain=(Ball(2, (0, 0)) - Ball(1, (0, 0), name="bore")) & quarter,
        boundary={"bore": Pressure(1.0), "cuts": Roller},
        lame=(1.0, 1.0),
    )


def lame(x):
    return (1 / 12 + 2 / 3 / ufl.dot(x, x)) * x


@pytest.mark.long
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("angle", [0, 0.3])
def test_rollers_are_of_second_order(engine, order, angle):
    solve = lambda h: Solver(ring(angle), h=h, order=order, engine=engine).solve()
    coarse, fine = (solve(h).error(lame) for h in (0.1, 0.025))
    assert fine < min(coarse / 10, 6e-4)


@pytest.mark.long
@pytest.mark.parametrize(
    ("method", "expected"), [("NDDM", (0.0456, 0.0202)), ("NSDDM", (0.0645, 0.029))]
)
@pytest.mark.parametrize("order", [1, 2])
def test_rollers_with_the_papers_methods_are_of_first_order(method, expected, order):
    solve = lambda h: Solver(ring(0.3), method, h=h, order=order).solve()
    assert [solve(h).error(lame) for h in (0.05, 0.025)] == approx(expected, rel=0.05)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("h", [0.1, 0.07])
def test_every_component_held_by_itself_is_a_clamp(order, h):
    def tip(*supports):
        pieces = {"skin": [*supports, Traction((0, -1), where=lambda x: x[0] >= 4)]}
        beam = Elasticity(domain=Box((0, 0), (4, 1), name="skin"), young=1e3, boundary=pieces)
        return Solver(beam, h=h, order=order).solve()((4, 0.5))[1]

    root = lambda x: x[0] <= 0
    by_rows = tip(*(Displacement(0.0, [i], root) for i in (0, 1)))
    assert by_rows == approx(tip(Clamp(where=root)), rel=2e-3)


@pytest.mark.long
@pytest.mark.parametrize("order", [1, 2])
def test_a_block_on_three_rollers(order):
    planes = Roller(where=lambda x: ufl.Or(x[0] <= 0, ufl.Or(x[1] <= 0, x[2] <= 0)))
    pull = Traction((0, 0, 1), where=lambda x: x[2] >= 1)
    block = Box((0, 0, 0), (0.7, 0.8, 1), name="skin")
    problem = Elasticity(domain=block, boundary={"skin": [planes, pull]}, young=1.0)
    solution = Solver(problem, h=0.11, order=order).solve()
    # Not at a corner of three faces, where a flux is of first order whatever the supports.
    points = np.array([(0.35, 0.4, 1), (0.7, 0.4, 0.5), (0.35, 0.8, 1), (0, 0, 0.5)])
    assert solution(points) == approx(points * (-0.3, -0.3, 1), abs=0.01)


def test_a_roller_holds_a_bare_problem():
    class Bare(Problem):
        """A solid with ν = 0 and a modulus of 2, under its own weight."""

        components, domain = 2, Box((0, 0), (1, 1), name="skin")
        boundary = {"skin": Roller(where=lambda x: x[1] < 1 - 1e-9)}

        def F_v(self, t, x, U, DU):
            return DU + DU.T

        def S_i(self, t, x, U, DU):
            return [0, -1]

    assert Solver(Bare(), h=0.02).solve()((0.3, 1)) == pytest.approx([0, -0.25], abs=1e-3)
