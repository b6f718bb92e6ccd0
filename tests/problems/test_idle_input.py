"""Input that would do nothing, land elsewhere, or fail with a raw error."""

import abc
import math

import numpy as np
import pytest
import ufl
from pytest import approx
from scipy import special

from ddfem_app import BndFlux_v, BndValue, DDFEMWarning, InputError, Problem, Solver, TimeStepper
from ddfem_app.geometry import SDF, Ball, Box
from ddfem_app.problems import Clamp, Displacement, Elasticity, Poisson, Traction

DISC = Ball(1, (0, 0))
SQUARE = Box((0, 0), (1, 1), name="edge")


class Dome(Poisson):
    domain, boundary, source = DISC, {DISC: 0.0}, 4.0


@pytest.mark.parametrize(
    ("name", "value", "remedy"),
    [
        ("conductivity", 50.0, "'diffusivity'"),
        ("Diffusivity", 50.0, "'diffusivity'"),
        ("sorce", lambda self, x: x[0], "'source'"),
        ("inital", lambda self, x: [1], "'initial'"),
        ("boundaries", {DISC: 1.0}, "'boundary'"),
    ],
)
def test_a_name_that_nothing_reads_is_told_and_stays_legal(name, value, remedy):
    on_instance = Dome()
    setattr(on_instance, name, value)
    for problem in (type("Dome", (Dome,), {name: value})(), on_instance):
        with pytest.warns(DDFEMWarning, match=f"nothing reads Dome.{name}.*{remedy}"):
            assert Solver(problem, h=0.1).solve()((0, 0))[0] == approx(1, rel=0.01)


def test_a_coefficient_that_an_own_term_hides():
    class Hidden(Dome):
        diffusivity = 50.0

        def F_v(self, t, x, U, DU):
            return DU

    with pytest.warns(DDFEMWarning, match="nothing reads Hidden.diffusivity"):
        Solver(Hidden(), h=0.2)


def test_names_that_are_read_anywhere_stay_quiet():
    class Wire(Poisson):
        radius, current, label, price = 1.0, 2.0, "copper", 3.0
        domain = Ball(radius, (0, 0), name="rim")
        k, name, period, order = 3.0, "wire", 2.0, 2
        reaction = 0.0 * k
        _conductivity = 5

        def __init__(self, cold=0.0):
            self.cold = cold
            self.boundary = {"rim": self.cold}

        @property
        def power(self):
            return self.current**2

        def source(self):
            return self.power

        def cost(self, solution):
            return self.price * solution.measure

    wire = Wire()
    solution = Solver(wire, h=0.1).solve()
    assert (wire.label, wire.cost(solution)) == ("copper", approx(3 * math.pi, rel=0.01))


def test_a_problem_may_be_abstract():
    class Base(Dome, abc.ABC):
        @abc.abstractmethod
        def source(self): ...

    with pytest.raises(TypeError, match="abstract"):
        Base()


def test_a_displacement_is_declared_and_not_spelt():
    def sheet(**stated):
        return Solver(Dome(components=2, source=40.0, names=("ux", "uy"), **stated), h=0.2).solve()

    assert sheet()((0, 0)) == approx([10, 10], rel=0.01)
    with pytest.warns(DDFEMWarning, match="the solid deforms by"):
        sheet(is_displacement=True)
    with pytest.raises(InputError, match="a component for each axis"):
        Solver(Dome(is_displacement=True))


@pytest.mark.parametrize(("piece", "area"), [("ends", 2), ("edge", 2.8)])
def test_each_name_of_an_extrusion_has_its_own_faces(piece, area):
    """With the decay −u, the integral of u is the inflow."""
    block = SQUARE.extrude(0.7, name="ends")
    problem = Poisson(domain=block, reaction=lambda U: -U, boundary={piece: BndFlux_v(1.0)})
    assert Solver(problem, h=0.07).solve().integrate(lambda U: U[0]) == approx(area, rel=0.02)


@pytest.mark.parametrize(("method", "slack"), [("CompactDDM", 0.002), ("NSDDM", 0.05)])
@pytest.mark.parametrize("rows", [[0], [0, 1]])
def test_a_value_on_a_row_with_no_flux_holds_a_membrane(engine, method, slack, rows):
    class Wave(Problem):
        domain, components = SQUARE, 2
        boundary = {"edge": BndValue(0.0, components=rows)}

        def F_v(self, t, x, U, DU):
            return [[0, 0], [DU[0, 0], DU[0, 1]]]

        def S_i(self, t, x, U, DU):
            return [U[1], 0]

        def initial(self, x):
            return [ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1]), 0]

    stepper = TimeStepper(
        Solver(Wave(), method, h=0.02, engine=engine), 2**0.5 / 100, "crank-nicolson"
    )
    assert stepper.run(0.5**0.5)((0.5, 0.5))[0] == approx(-1, abs=slack)


def test_a_value_that_no_flux_can_carry_is_told():
    body = Poisson(
        domain=DISC, boundary={DISC: 1.0}, components=2, diffusivity=(1, 0), reaction=lambda U: -U
    )
    with pytest.warns(DDFEMWarning, match="no effect on component 1"):
        Solver(body, h=0.2)


@pytest.mark.parametrize("kind", [Traction, Displacement])
def test_a_lone_number_has_no_direction(kind):
    def block(load):
        ends = [Clamp(where=lambda x: x[0] <= 0), load]
        return Solver(Elasticity(domain=SQUARE, boundary={"edge": ends}, young=1.0), h=0.2)

    right = lambda x: x[0] >= 1
    with pytest.warns(DDFEMWarning, match="direction|vector"):
        block(kind(1.0, where=right))
    block(kind(0.0, where=right))
    block(kind(1.0, components=[0], where=right))


@pytest.mark.parametrize(
    ("source", "remedy"),
    [
        (lambda x: np.sin(x[0]), "ufl.sin"),
        (lambda x: math.exp(-x[0]), "ufl.exp"),
        (lambda x: math.hypot(*x), r"ufl.sqrt\(ufl.dot"),
        (lambda x: np.linalg.norm(x), r"ufl.sqrt\(ufl.dot"),
        (lambda U: math.log(1 + U[0]), "ufl.ln"),
        (lambda U: np.tanh(U), "ufl.tanh"),
        (lambda U: max(U[0], 0), "ufl.max_value"),
        (lambda x: np.where(x[0] < 0, 1, 0), "ufl.conditional"),
        (lambda x: 1 if x[0] < 0 else 0, "ufl.conditional"),
        (lambda x: np.interp(x[0], [0, 1], [1, 2]), "ufl.conditional"),
        (lambda x: special.erf(x[0]), "ufl.erf"),
        (lambda x: float(x[0]), "symbols"),
        (lambda t, x: np.sin(x[0] - t), "ufl.sin"),
        (lambda t, x: math.cos(t) * math.sin(x[0]), "ufl.sin"),
        (lambda DU: math.sqrt(ufl.inner(DU, DU)), "ufl.sqrt"),
    ],
)
def test_a_function_of_numbers_is_answered_with_that_of_ufl(source, remedy):
    with pytest.raises(InputError, match=remedy):
        Solver(Dome(source=source), h=0.3).solve()


def test_numpy_is_named_wherever_a_formula_is_wanted():
    class Blob(SDF):
        def sdf(self, x):
            return np.sqrt(x[0] ** 2 + x[1] ** 2) - 1

    root = lambda x: np.sqrt(2 + x[0])
    solution = Solver(Dome(), h=0.3).solve()
    for job in (
        lambda: Solver(Dome(boundary={DISC: root})),
        lambda: Solver(Dome(boundary={DISC: BndValue(0, where=lambda x: root(x) < 1.5)})),
        lambda: Solver(Dome(initial=root), h=0.3).solve(),
        lambda: Solver(Poisson(domain=Blob())),
        lambda: solution.integrate(root),
        lambda: solution.error(root),
    ):
        with pytest.raises(InputError, match="ufl.sqrt"):
            job()


def test_an_extent_may_be_tuples():
    class Disc(SDF):
        def sdf(self, x):
            return x[0] ** 2 + x[1] ** 2 - 1

        def extent(self, dim):
            return (-1, -1), [1, 1]

    shape = Disc().translate((1, 0))
    solution = Solver(Dome(domain=shape, boundary={shape: 0.0}), h=0.1).solve()
    assert solution((1, 0))[0] == approx(1, rel=0.01)
