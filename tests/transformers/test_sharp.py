"""SharpDDM: its orders, wherever the shape lies, and what is finer than a cell."""

import numpy as np
import pytest
import ufl
from hypothesis import given
from hypothesis import strategies as st
from manufactured import Manufactured, errors, slope
from models import bricks
from pytest import approx

from ddfem_app import BndFlux_v, BndValue, DDFEMWarning, DiffuseDomain, Outflow, Solver, TimeStepper
from ddfem_app.geometry import Ball, Box, Cylinder, Polygon, Union
from ddfem_app.problems import Clamp, Elasticity, Poisson, ReactionAdvection, Traction

SPHERE = Ball(0.4, (0, 0, 0), name="all")
DISC = Ball(1, (0, 0), name="rim")
total = lambda solution: solution.integrate(lambda x, U, DU: U[0])


@pytest.mark.engines_differ
@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("kind", ["value", "flux", "robin"])
def test_orders_on_a_disc(kind, order, engine):
    problem = Manufactured(kinds={"all": kind})
    assert slope(errors(problem, (10, 20, 40), order=order, engine=engine)) > order + 0.7


@pytest.mark.parametrize("order", [1, 2, 3])
def test_orders_where_conditions_meet_at_corners(order):
    shape = Box((-0.4, -0.3), (0.4, 0.3), name="box").rotate(0.3) - Ball(
        0.25, (0.3, 0.2), name="bite"
    )
    kinds = {"box": "flux", "bite": "value", 1: "robin"}
    problem = Manufactured(domain=shape, box=((-0.33, -1), (1, 1)), kinds=kinds)
    assert slope(errors(problem, (20, 40, 80), order=order)) > order + 0.7


@pytest.mark.parametrize(("order", "sizes"), [(1, (10, 20)), (2, (7, 14)), (3, (5, 10))])
@pytest.mark.parametrize("kind", ["value", "flux", "robin"])
def test_orders_on_a_sphere(kind, order, sizes):
    problem = Manufactured(domain=SPHERE, kinds={"all": kind})
    assert slope(errors(problem, sizes, order=order)) > order + 0.7


@pytest.mark.long
def test_order_3_at_a_curved_edge(engine):
    lens = Ball(0.4, (0, 0, 0), name="a") & Ball(0.4, (0.2, 0.1, 0.13), name="b")
    problem = Manufactured(domain=lens, kinds={"a": "flux", "b": "robin"})
    assert slope(errors(problem, (6, 12), order=3, engine=engine)) > 3.7


def cube(lower, upper):
    return bricks([lower, upper])


H = 0.125
FLAT = {
    "box": (lambda: Box((0, 0), (0.75, 0.5)), 0.375),
    "L": (lambda: Polygon([(0, 0), (1, 0), (1, 0.5), (0.5, 0.5), (0.5, 1), (0, 1)]), 0.75),
    "foil": (lambda: Box((0, 0), (1, 0.01)), 0.01),
    "touching": (lambda: Box((0, 0), (0.5, 0.5)) | Box((0.5, 0), (0.75, 0.25)), 0.3125),
    "block": (lambda: Box((0, 0, 0), (0.5, 0.375, 0.25)), 0.046875),
    "model": (lambda: cube((0, 0, 0), (0.5, 0.375, 0.25)), 0.046875),
}
shifts = st.sampled_from([0, 1e-13, -1e-10, 1e-7, -1e-5, 1e-3, 0.5]) | st.floats(-1, 1)
turns = st.sampled_from([0, 0, np.pi / 4, np.pi / 2, 1e-6]) | st.floats(0, 3)


@pytest.mark.long
@pytest.mark.parametrize("name", FLAT)
@given(shifts, turns, st.sampled_from([1, 2, 3]), st.sampled_from(["value", "flux", "robin"]))
def test_a_polynomial_is_exact_wherever_the_shape_lies(name, shift, turn, order, kind):
    """With no shift, the faces lie on grid planes."""
    shape, measure = FLAT[name][0](), FLAT[name][1]
    shape = shape.rotate(turn).translate([shift * H] * shape.dimension)
    exact = lambda x: ufl.as_vector([1 + (x[0] - 0.7 * x[1] + 0.2 * x[len(x) - 1]) ** order])
    family = type("Polynomial", (Manufactured,), {"exact": staticmethod(exact)})
    problem = family(domain=shape, kinds={shape: kind})
    solution = Solver(problem, h=H * (shape.dimension - 1), order=order).solve()
    assert solution.measure == approx(measure, rel=1e-7)
    assert solution.error(exact) < 1e-6


@pytest.mark.long
@given(shifts, turns, st.sampled_from([1, 2, 3]), st.sampled_from(["value", "flux", "robin"]))
def test_the_order_holds_wherever_a_curved_shape_lies(shift, turn, order, kind):
    shape = (Ball(0.4, (0, 0)) - Box((0.1, 0.1), (1, 1))).rotate(turn).translate([shift / 20] * 2)
    problem = Manufactured(domain=shape, kinds={shape: kind})
    assert slope(errors(problem, (20, 40), order=order)) > order + 0.7


def stiff_robin():
    """The radial solution peaks at 1 + 2/k."""
    problem = Poisson(domain=DISC, boundary={"rim": BndFlux_v(lambda U: -1e6 * U)}, source=4.0)
    return problem, None, lambda u: u((0, 0))[0], 1.0


def slender_beam():
    """It sags by 4 L³/E."""
    ends = [Clamp(where=lambda x: x[0] <= 0), Traction((0, -1), where=lambda x: x[0] >= 200)]
    shape = Box((0, 0), (200, 1))
    problem = Elasticity(domain=shape, boundary={shape: ends}, young=1e3, plane="stress")
    return problem, None, lambda u: u((200, 0.5))[1], -32000


def narrow_patch():
    """What decays is what flows in."""
    inlet = BndFlux_v(200.0, where=lambda x: ufl.And(x[1] >= 1, abs(x[0] - 0.41) < 0.0025))
    shape = Box((0, 0), (1, 1))
    return Poisson(domain=shape, boundary={shape: inlet}, reaction=lambda U: -U), None, total, 1.0


def thin_fins():
    """A good conductor rises by its power over its cooled area."""
    fins = Union(*[Box((2 + 11 * i, 0, 4), (5 + 11 * i, 40, 24)) for i in range(4)])
    shape = Box((0, 0, 0), (40, 40, 4)) | fins
    conditions = [BndFlux_v(lambda U: -U), BndFlux_v(1.0, where=lambda x: x[2] <= 0)]
    problem = Poisson(domain=shape, diffusivity=1e7, boundary={shape: conditions})
    return problem, 4, lambda u: u((20, 20, 2))[0], 1600 / (1600 + 640 + 8 * 43 * 20)


FINE = [stiff_robin, slender_beam, narrow_patch, thin_fins]


@pytest.mark.parametrize("case", FINE)
def test_what_is_finer_than_a_cell(case):
    problem, h, read, right = case()
    assert read(Solver(problem, h=h).solve()) == approx(right, rel=1e-3)


@pytest.mark.parametrize("method", ["CompactDDM", "NSDDM"])
@pytest.mark.parametrize("case", FINE)
def test_a_band_that_cannot_resolve_it_warns(case, method):
    problem, h, *_ = case()
    with pytest.warns(DDFEMWarning, match="SharpDDM"):
        Solver(problem, method, h=h)


def test_the_sides_of_a_slit_are_kept_apart():
    """Two arms of a U, with heat along each. Tied together, they would conduct at once."""
    shape = Box((0, 0), (1, 0.21)) - Box((-1, 0.1), (0.9, 0.11))
    ends = [
        BndValue(0.0, where=lambda x: x[0] <= 0),
        BndValue(1.0, where=lambda x: ufl.And(x[0] <= 0, x[1] > 0.105)),
    ]
    solution = Solver(Poisson(domain=shape, boundary={shape: ends}), h=0.05, order=2).solve()
    assert solution.gradient((0.4, 0.05))[0, 0] == approx(1 / 1.92, rel=0.03)


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("scheme", ["imex-euler", "ars222", "crank-nicolson"])
def test_explicit_advection_at_its_usual_step_conserves_mass(scheme, order):
    blob = lambda x, y=0.0: ufl.exp(-20 * ((x[0] - 0.5 + y) ** 2 + (x[1] - y) ** 2))
    problem = ReactionAdvection(
        domain=Ball(1, (0, 0)),
        velocity=lambda x: [-x[1], x[0]],
        diffusivity=0.0,
        initial=lambda x: blob(x),
    )
    h = 0.041 * order
    stepper = TimeStepper(
        Solver(problem, h=h, order=order), (0.12 if "euler" in scheme else 0.25) * h / order, scheme
    )
    last = stepper.run(np.pi / 2)
    assert np.ptp(stepper.history["integral"]) < 1e-12
    assert last.error(lambda x: blob(x, 0.5)) < (0.1 if "euler" in scheme else 0.03)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_explicit_advection_through_an_inlet(order):
    sides = [Outflow(), BndValue(1.0, where=lambda x: x[0] < 0)]
    problem = ReactionAdvection(
        domain=DISC, velocity=(1, 0), diffusivity=1e-6, boundary={"rim": sides}
    )
    h = 0.051 * order
    last = TimeStepper(Solver(problem, h=h, order=order), 0.25 * h / order, "ars222").run(4)
    assert last.error(lambda x: 1.0) < 1e-3


def test_defaults():
    problem = Manufactured()
    chosen = lambda *a, **k: ((s := Solver(*a, **k)).method.name, s.order)
    assert chosen(problem) == ("SharpDDM", 2)
    assert chosen(problem, h=0.1) == ("SharpDDM", 2)
    assert chosen(problem, DiffuseDomain(epsilon=0.02)) == ("CompactDDM", 1)
    assert Solver(problem, h=0.1, refine=1).epsilon == 0.025


@pytest.mark.long
def test_operators_that_mix_a_model_with_formulas():
    shape = cube((0, 0, 0), (1, 1, 0.5)) - Cylinder(0.2, (0.5, 0.4, -1), (0.5, 0.4, 1))
    solution = Solver(Manufactured(domain=shape, kinds={shape: "robin"}), h=0.17, order=3).solve()
    assert solution.measure == approx(0.5 - 0.02 * np.pi, rel=1e-6)
    assert solution.error(Manufactured.exact) < 6e-4


@pytest.mark.parametrize(("order", "most"), [(2, 1e-5), (3, 1e-6)])
def test_a_chord_along_a_side_keeps_its_bulge(order, most):
    """The circle passes through (−0.4, 0.3) and (−0.3, 0.4), the ends of a cell's diagonal."""
    disc = Ball(0.5, (0, 0))
    solution = Solver(Poisson(domain=disc, boundary={disc: 0.0}), h=0.1, order=order).solve()
    assert solution.measure == pytest.approx(np.pi / 4, rel=most)
