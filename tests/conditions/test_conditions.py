"""Which condition holds where."""

import numpy as np
import pytest
import ufl

from ddfem_app import BndFlux_v, BndValue, Solver
from ddfem_app.geometry import Ball, Box, HalfSpace
from ddfem_app.problems import Poisson

pytestmark = pytest.mark.usefixtures("each_default")

LEFT = HalfSpace((0, 0), (-1, 0), name="left")
RIGHT = HalfSpace((2, 0), (1, 0), name="right")
BAR = (Box((-1, 0), (3, 1)) & LEFT).intersection(RIGHT, name="bar")
right_end = lambda x: x[0] >= 2


def ends(boundary, domain=BAR, engine="embedded", **parameters):
    """U in the middle of both ends of the bar."""
    solution = Solver(
        Poisson(domain=domain, boundary=boundary, **parameters), h=0.05, engine=engine
    ).solve()
    return solution([(0, 0.5), (2, 0.5)]).T.ravel()


@pytest.mark.parametrize(
    "boundary",
    [
        {"left": 1.0, "right": BndFlux_v(2.0)},
        {LEFT: lambda t, x: 1 + x[0], RIGHT: BndValue([5])},
        {"left": BndValue(np.array([1.0])), "right": [BndFlux_v(1.5), BndFlux_v(0.5)]},
        {"left": 1.0, "right": 5.0, "bar": BndFlux_v(0.0)},
        {"bar": [BndFlux_v(2.0, where=right_end), BndFlux_v(0.0)], "left": 1.0},
        {"left": 1.0, HalfSpace((2, 0), (1, 0)): 5.0},
    ],
    ids=["names", "shapes", "fluxes-add", "deeper-wins", "where-wins", "an-equal-shape"],
)
def test_ways_to_say_one_problem(boundary):
    assert ends(boundary) == pytest.approx([1, 5], rel=2e-3)


@pytest.mark.parametrize(
    "boundary",
    [
        {1: 1.0, 2: BndFlux_v(2.0)},
        {1: 1.0, (1, 2): 5.0},
        {right_end: 5.0, (1, 2): 1.0},
        {"left": 1.0, "right": BndFlux_v(lambda U: 7 - U[0])},
        {"left": 1.0, "right": 0.0, 2: 5.0},
    ],
    ids=["numbers", "one-beats-many", "predicate-wins", "faces-on-walls", "wall-beats-face"],
)
@pytest.mark.parametrize("box", [((0, -1), (2, 2)), ((0, 0), (2, 1))], ids=["roomy", "tight"])
def test_walls_are_exact(engine, boundary, box):
    assert ends(boundary, box=box, engine=engine) == pytest.approx([1, 5], rel=1e-6)


def test_a_wall_without_a_condition_has_no_flux():
    disc = Ball(1, (0, 0))
    problem = Poisson(domain=disc, boundary={disc: 0.0}, source=4.0, box=((0, 0), (9, 9)))
    solution = Solver(problem).solve()
    assert solution.error(lambda x: 1 - x**2) < 3e-4
    assert solution.measure == pytest.approx(np.pi / 4, rel=1e-4)


def test_a_box_that_only_touches_the_shape_changes_nothing():
    disc = Ball(1, (0, 0))
    problem = Poisson(domain=disc, boundary={disc: BndFlux_v(lambda U: -U)}, source=4.0, box=disc)
    assert Solver(problem).solve().error(lambda x: 3 - x**2) < 1e-4


def test_an_endless_shape_in_a_box():
    problem = Poisson(domain=~Ball(1, (0, 0), name="hole"), box=((-2, -2), (2, 2)))
    exact = lambda x: x[0] * (1 + 1 / x**2)  # flow past a cylinder
    problem.boundary = {range(1, 5): exact}
    assert Solver(problem).solve().error(exact) < 3e-4


def test_rows_take_their_own_conditions(engine):
    boundary = {
        "left": BndValue((1, 2)),
        "right": [BndValue(3, components=[1]), BndFlux_v([2], components=0)],
    }
    assert ends(boundary, components=2, engine=engine) == pytest.approx([1, 5, 2, 3], rel=2e-3)


def test_data_need_only_be_defined_on_its_own_piece():
    boundary = {
        "left": lambda x: ufl.sqrt(1 - x[0]),
        "right": BndFlux_v(lambda x: 2 + ufl.ln(x[0] - 1)),
    }
    assert ends(boundary) == pytest.approx([1, 5], rel=2e-3)
