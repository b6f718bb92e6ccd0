"""Every method against exact solutions."""

import contextlib

import numpy as np
import pytest
import ufl
from manufactured import Advected, Coupled, Manufactured, Nonlinear, errors, slope

from ddfem_app import DDFEMWarning, Solver
from ddfem_app.geometry import Ball, Box, Ellipse, Polygon

SIZES = (40, 80, 160)
PLATE = Box((-0.43, -0.31), (0.41, 0.37), name="edge") - Ball(0.15, (0.05, 0), name="hole")


def grids(method, order=2):
    """Quadratic elements on cut cells meet the same bounds on far coarser grids."""
    return (10, 20, 40) if (method, order) == ("SharpDDM", 2) else SIZES


@pytest.mark.parametrize("kind", ["value", "flux", "robin"])
def test_disc_is_second_order(engine, kind):
    found = errors(Manufactured(kinds={"all": kind}), SIZES, "CompactDDM", engine=engine)
    assert slope(found) >= 1.9
    assert found[-1] <= 3e-4


@pytest.mark.parametrize("kind", ["value", "flux"])
def test_quadratic_elements_are_more_accurate(engine, kind):
    problem = Manufactured(kinds={"all": kind})
    quadratic = errors(problem, (40, 80), "CompactDDM", order=2, engine=engine)
    assert slope(quadratic) >= 1.9
    assert quadratic[-1] < 0.6 * errors(problem, [80], "CompactDDM", engine=engine)[0]


@pytest.mark.parametrize(
    "problem",
    [
        Advected(),
        Advected(velocity=lambda x: (3 * x[1], -3 * x[0])),
        Advected(kinds={"all": "robin"}),
        Nonlinear(),
        Manufactured(domain=PLATE, kinds={"edge": "flux", "hole": "value"}),
        Manufactured(domain=PLATE, kinds={"edge": "value", "hole": "robin"}),
        Manufactured(domain=Ellipse((0.45, 0.25), name="all").rotate(0.4), kinds={"all": "robin"}),
        Coupled(),
    ],
    ids=[
        "through",
        "rotating",
        "outflow",
        "nonlinear",
        "held-hole",
        "held-edge",
        "ellipse",
        "system",
    ],
)
@pytest.mark.long
def test_harder_problems_are_second_order(each_default, engine, problem):
    assert slope(errors(problem, grids(each_default), engine=engine)) >= 1.8


@pytest.mark.parametrize(
    "shape",
    [
        Box((-0.4, -0.3), (0.4, 0.3)),
        Box((-0.4, -0.3), (0.4, 0.3)).translate((0.0037, 0.0051)),
        Polygon([(-0.4, -0.3), (0.4, -0.3), (0.3, 0.3), (-0.4, 0.35)]),
    ],
    ids=["on grid lines", "off grid lines", "polygon"],
)
def test_value_meets_flux_at_a_corner(each_default, engine, shape):
    problem = Manufactured(domain=shape)
    left = problem.conditions("value", where=lambda x: x[0] <= shape.bounds[0][0])
    problem.boundary = {shape: left + problem.conditions("flux")}
    found = errors(problem, grids(each_default), engine=engine)
    assert slope(found[::2]) / 2 >= 1.8
    assert found[-1] < 4e-4


def test_each_component_takes_its_own_kind_of_condition(each_default, engine):
    class Pair(Manufactured):
        components, exact = 2, staticmethod(Coupled.exact)

    problem = Pair()
    value, flux = (
        problem.conditions(kind, components=[i]) for i, kind in enumerate(["value", "flux"])
    )
    problem.boundary = {"all": value + flux}
    assert slope(errors(problem, grids(each_default), engine=engine)) >= 1.8


@pytest.mark.parametrize("kinds", [{1: "value"}, {1: "robin"}, {(1, 3): "value", "all": "flux"}])
@pytest.mark.parametrize("order", [1, 2])
def test_walls_that_cut_the_shape(each_default, engine, kinds, order):
    low = -0.1 if (1, 3) in kinds else -1
    problem = Manufactured(box=((0, low), (1, 1)), kinds={"all": "value", **kinds})
    found = errors(problem, grids(each_default, order), order=order, engine=engine)
    assert slope(found[::2]) / 2 >= 1.8
    assert found[-1] < 4e-4


def test_refining_the_band_removes_the_error_of_the_interface(engine):
    coarse, fine = (
        errors(Manufactured(), [20], "CompactDDM", order=2, refine=k, engine=engine)[0]
        for k in (0, 3)
    )
    assert fine < coarse / 15


def test_newton_converges_quadratically(each_default, engine):
    assert Solver(Nonlinear(), h=1 / 40, engine=engine).solve().iterations <= 6


@pytest.mark.long
def test_sphere(engine):
    problem = Manufactured(domain=Ball(0.4, (0, 0, 0), name="all"))
    solution = Solver(problem, "CompactDDM", h=1 / 56, engine=engine).solve()
    assert solution.dofs <= 80_000
    assert solution.error(problem.exact) <= 2e-3
    assert solution.measure == pytest.approx(4 / 3 * np.pi * 0.4**3, rel=1e-3)


@pytest.mark.long
@pytest.mark.parametrize(("order", "sizes"), [(1, (12, 24)), (2, (8, 16))])
def test_mixed_conditions_in_3d(each_default, engine, order, sizes):
    shape = Ball(0.4, (0, 0), name="side").extrude(0.5, name="ends")
    problem = Manufactured(domain=shape, kinds={"side": "robin", "ends": "value"})
    assert slope(errors(problem, sizes, order=order, engine=engine)) >= 1.8


PROTOTYPE = {
    ("DDM1", "value"): (6.3e-2, 4.8e-3, 1.2e-2),
    ("Mix0DDM", "value"): (1.9e-2, 7.7e-3, 3.6e-3),
    ("NDDM", "value"): (7.1e-2, 3.4e-2, 1.7e-2),
    ("NSDDM", "value"): (2.0e-2, 7.8e-3, 3.3e-3),
    ("Mix0DDM", "flux"): (0.48, 0.26, 0.14),
    **{(name, "flux"): (7.5e-2, 1.9e-2, 4.7e-3) for name in ("DDM1", "NDDM", "NSDDM")},
}
"""Errors from an independent code, to two digits, with the paper's factor κ = 1."""


@pytest.mark.long
@pytest.mark.parametrize(("method", "kind"), PROTOTYPE)
def test_the_papers_methods_match_an_independent_prototype(engine, method, kind):
    problem = Manufactured(kinds={"all": kind}, outFactor_i=1.0)
    weak = (method, kind) == ("Mix0DDM", "flux")
    with pytest.warns(DDFEMWarning, match="inaccurate") if weak else contextlib.nullcontext():
        found = errors(problem, SIZES, method, engine=engine)
    assert found == pytest.approx(PROTOTYPE[method, kind], rel=0.05)


ORDERS = {
    "DDM2": 1,
    "DDM3": 0.25,
    "MDDM1": 1.75,
    "MDDM2": 1,
    "MDDM3": 1.6,
    "SBM": 1,
    "Mix1DDM": 1.4,
}
PACKAGE = {"DDM2": 0.031, "DDM3": 0.037, "MDDM1": 7e-3, "MDDM2": 0.026, "MDDM3": 2e-3}
"""The errors at h = 1/160 of the `ddfem` package's forms, as `make bench PARTS=methods` prints."""
PACKAGE |= {"SBM": 6.9e-3, "Mix1DDM": 5.6e-3}


@pytest.mark.long
@pytest.mark.parametrize("method", ORDERS)
def test_the_further_methods_converge_for_values(engine, method):
    coarse, fine = errors(Manufactured(outFactor_i=1.0), (40, 160), method, engine=engine)
    assert np.log2(coarse / fine) / 2 > ORDERS[method] - 0.05 and fine < 1.5 * PACKAGE[method]


@pytest.mark.parametrize("method", ORDERS)
def test_the_further_methods_converge_for_fluxes(method):
    found = errors(Manufactured(kinds={"all": "robin"}), (30, 60), method)
    assert slope(found) > (1 if method == "SBM" else 1.8)


@pytest.mark.long
@pytest.mark.parametrize("method", ORDERS)
def test_the_further_methods_solve_nonlinear_systems(method):
    """DDM3 has hardly begun to converge."""
    found = errors(Coupled(), (30, 60), method)
    assert found[-1] < 0.05 and (slope(found) > 0.95 or method == "DDM3")


# Below, each method is held to its own error. A smaller one would be another method.
@pytest.mark.engines_differ
@pytest.mark.long
@pytest.mark.parametrize(
    ("method", "expected"),
    [
        ("DDM1", (5.7e-2, 7.6e-3)),
        ("Mix0DDM", (1.5e-2, 2.7e-3)),
        ("NDDM", (5.5e-2, 1.25e-2)),
        ("NSDDM", (1.7e-2, 2.6e-3)),
    ],
)
def test_the_papers_methods_solve_nonlinear_systems(engine, method, expected):
    assert errors(Coupled(), (30, 120), method, engine=engine) == pytest.approx(expected, rel=0.05)


@pytest.mark.long
@pytest.mark.parametrize(
    ("method", "expected"),
    [("DDM1", (1.35e-2, 8.2e-3)), ("NDDM", (2.5e-2, 9.1e-3)), ("NSDDM", (8.5e-3, 2.1e-3))],
)
def test_the_papers_methods_take_mixed_conditions_and_walls(engine, method, expected):
    kinds = {"edge": "robin", "hole": "value", 1: "value", 4: "flux"}
    problem = Manufactured(domain=PLATE, box=((-0.3, -1), (1, 0.3)), kinds=kinds)
    assert errors(problem, (60, 180), method, engine=engine) == pytest.approx(expected, rel=0.05)


def test_elasticity_with_rollers(each_default, engine):
    """A quarter of Lamé's thick ring under inner pressure 1, with λ = μ = 1."""

    class Ring(Manufactured):
        components = 2
        domain = (Ball(2, (0, 0)) - Ball(1, (0, 0), name="bore")) & Box((0, 0), (3, 3), name="cuts")
        S_i = None

        @staticmethod
        def exact(x):
            return (1 / 12 + 2 / 3 / ufl.dot(x, x)) * x

        def F_v(self, t, x, U, DU):
            return DU + DU.T + ufl.tr(DU) * ufl.Identity(2)

    ring = Ring(kinds={"bore": "flux"})
    ring.boundary["cuts"] = [
        *ring.conditions("value", components=[0], where=lambda x: x[0] <= 0),
        *ring.conditions("value", components=[1], where=lambda x: x[1] <= 0),
    ]
    solution = Solver(ring, h=0.02, engine=engine).solve()
    assert solution.error(ring.exact) < 5e-3
    DU = solution.gradient((0.6, 0.8))
    hoop = np.array([-0.8, 0.6]) @ (DU + DU.T + np.trace(DU) * np.eye(2)) @ [-0.8, 0.6]
    assert hoop == pytest.approx(5 / 3, rel=0.02)
