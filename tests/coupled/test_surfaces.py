"""Components that live on the boundary, and those that are one number."""

import pickle

import numpy as np
import pytest
import ufl

from ddfem_app import (
    BndFlux_v,
    BndValue,
    Floating,
    InputError,
    Problem,
    Regrid,
    SolveError,
    Solver,
    TimeStepper,
)
from ddfem_app.geometry import Ball, Box, Ellipse
from ddfem_app.problems import Poisson

DISC, BALL = Ball(1, (0, 0)), Ball(1, (0, 0, 0))
product = lambda x: np.prod(list(x))


class BulkAndSurface(Problem):
    """u = xyz and v = 2xyz on the unit ball, and likewise with xy on the disc."""

    components, names = 2, ("u", "v")

    def __init__(self, shape):
        exchange = BndFlux_v(lambda x, U: (len(x) + 1) / 2 * U[1] - U[0])
        super().__init__(domain=shape, surfaces={"v": shape}, boundary={shape: exchange})

    def F_v(self, DU):
        return DU

    def S_i(self, x, U):
        source, outflow = {2: 12, 3: 29}[len(x)] * product(x), (len(x) + 1) / 2 * U[1] - U[0]
        return [product(x) - U[0], source - U[1] - outflow]


exact = lambda x: [product(x), 2 * product(x)]


@pytest.mark.parametrize(
    ("shape", "order", "sizes"),
    [
        (DISC, 1, (0.1, 0.025)),
        (DISC, 2, (0.1, 0.025)),
        (DISC, 3, (0.2, 0.05)),
        (BALL, 1, (0.2, 0.1)),
        pytest.param(BALL, 2, (0.3, 0.15), marks=pytest.mark.long),
        pytest.param(BALL, 3, (0.4, 0.15), marks=pytest.mark.long),
    ],
)
def test_bulk_and_surface_keep_the_order(shape, order, sizes, engine):
    solve = lambda h: Solver(BulkAndSurface(shape), h=h, order=order, engine=engine).solve()
    coarse, fine = (solve(size).error(exact) for size in sizes)
    assert np.log(coarse / fine) / np.log(sizes[0] / sizes[1]) > order + 0.7


def test_a_band_carries_a_surface_too(engine):
    solve = lambda h: Solver(BulkAndSurface(DISC), "CompactDDM", h, engine=engine).solve()
    coarse, fine = (solve(h).error(exact) for h in (0.05, 0.025))
    assert fine < 0.01 and np.log2(coarse / fine) > 1.7


def test_a_surface_is_read_along_itself():
    solution = Solver(BulkAndSurface(DISC)).solve(1e-4)
    assert solution.error(exact) < solution.error_estimate <= 1e-4
    assert solution((0.3, 0.4)) == pytest.approx([0.12, 0.96], rel=1e-3)
    assert solution.gradient((0.6, 0.8))[1] == pytest.approx([0.448, -0.336], abs=2e-3)
    assert solution.peak("v").value == pytest.approx(1, rel=1e-3)
    assert solution.integrate(lambda x, U, DU: U[1] ** 2) == 0
    squares = solution.integrate(lambda x, U, DU: [U[1] ** 2, DU[1, :] ** 2], over=DISC)
    assert squares == pytest.approx([np.pi, 4 * np.pi], rel=1e-3)
    assert pickle.loads(pickle.dumps(solution))((0.3, 0.4)) == pytest.approx(solution((0.3, 0.4)))
    other = Poisson(domain=DISC, boundary={DISC: BndValue(lambda x: solution(x)[1])})
    assert Solver(other).solve()((0.3, 0.4)) == pytest.approx([0.24], rel=2e-3)


class Membrane(Problem):
    """A substance binds to the membrane, and leaves it again."""

    components, names = 2, ("free", "bound")
    domain = Ellipse((1.2, 0.7)).rotate(0.4)
    surfaces = {"bound": domain}
    boundary = {domain: BndFlux_v(lambda U: U[1] - 2 * U[0] / (1 + U[1]))}

    def F_v(self, DU):
        return [DU[0, :], 0.1 * DU[1, :]]

    def S_i(self, U):
        return [0, 2 * U[0] / (1 + U[1]) - U[1]]

    def initial(self, x):
        return [ufl.exp(x[0]), x[1] ** 2]


@pytest.mark.parametrize("method", ["SharpDDM", "CompactDDM"])
def test_a_closed_exchange_keeps_its_total(method, engine):
    stepper = TimeStepper(Solver(Membrane(), method, 0.06, engine=engine), 0.1)
    stepper.run(1)
    amounts = stepper.history["integral"]
    assert np.ptp(amounts[:, 0]) > 1
    assert np.ptp(amounts.sum(axis=1)) < 1e-10


@pytest.mark.parametrize(("shape", "values"), [(DISC, [1, 1, 4, 4]), (BALL, [2, 2, 2, 6])])
def test_a_surface_alone_has_the_modes_of_its_laplacian(shape, values):
    problem = Poisson(domain=shape, surfaces={"u": shape})
    assert [mode.eigenvalue for mode in Solver(problem, h=0.25).modes(4)] == pytest.approx(
        values, rel=2e-3
    )


def test_a_component_lives_on_its_own_piece():
    """On the top side, −v″ + v = cos πx with closed ends. What it gives off feeds the square."""
    square = Box((0, 0), (1, 1))
    top, bottom = square.face((0.5, 1)), square.face((0.5, 0))
    problem = Poisson(
        domain=square,
        components=2,
        names=("u", "v"),
        surfaces={"v": top},
        source=lambda x: [0, 1 + ufl.cos(np.pi * x[0])],
        reaction=lambda U: [0, -U[1]],
        boundary={square: BndFlux_v(lambda U: U[1]), bottom: BndValue(0)},
    )
    solution = Solver(problem).solve()
    assert solution((0, 1))[1] == pytest.approx(1 + 1 / (1 + np.pi**2), rel=1e-3)
    assert solution.flux(bottom)[0] == pytest.approx(1, rel=1e-5)
    assert solution.integrate(lambda x, U, DU: U[1], over=square) == pytest.approx(1, rel=1e-5)


def test_the_sides_of_a_thin_wall_stay_apart():
    """Around a strip, −v″ + v = ±1 on its two sides."""
    strip = Box((-1, -1e-3), (1, 1e-3)).round(0.01).rotate(0.3)
    side = lambda x: ufl.tanh(300 * (x[1] * np.cos(0.3) - x[0] * np.sin(0.3)))
    problem = Poisson(domain=strip, surfaces={"u": strip}, source=side, reaction=lambda U: -U)
    top = 0.011 * np.array([-np.sin(0.3), np.cos(0.3)])
    assert Solver(problem).solve()(top)[0] == pytest.approx(1 - 1 / np.cosh(1.017), rel=0.01)
    with pytest.raises(InputError, match="both sides of a thin wall"):
        Solver(problem, h=0.1).solve()


class MeanOfThree(Problem):
    """−Δu = 5 + λ with ∂ₙu = −1 and a mean of 3. So λ = −3, and u = 3.25 − r²/2."""

    components, names, domain, scalars = 2, ("u", "lambda"), DISC, ["lambda"]
    boundary = {DISC: BndFlux_v(-1.0)}

    def F_v(self, DU):
        return DU

    def S_i(self, U):
        return [5 + U[1], U[0] - 3]


@pytest.mark.parametrize(("method", "error"), [("SharpDDM", 1e-4), ("CompactDDM", 1e-2)])
def test_a_multiplier_holds_a_mean(method, error, engine):
    solution = Solver(MeanOfThree(), method, engine=engine).solve()
    assert solution((0, 0)) == pytest.approx([3.25, -3], rel=error)
    assert solution.dofs == len(solution.values) + 1


def test_a_reservoir_and_a_body_settle_together(engine):
    problem = Poisson(
        domain=DISC,
        components=2,
        names=("u", "bath"),
        scalars={"bath": DISC},
        initial=(0.0, 1.0),
        boundary={DISC: BndFlux_v(lambda U: [U[1] - U[0], U[0] - U[1]])},
    )
    stepper = TimeStepper(Solver(problem, h=0.1, engine=engine), 0.2)
    assert stepper.run(6)((0.2, 0.1)) == pytest.approx([2 / 3, 2 / 3], rel=1e-4)
    assert np.ptp(stepper.history["integral"].sum(axis=1)) < 1e-11


def test_a_floating_conductor_takes_its_charge(engine):
    core = Ball(0.3, (0, 0))
    problem = Poisson(
        domain=DISC - core,
        components=2,
        names=("u", "voltage"),
        scalars={"voltage": core},
        source=(0.0, 2.0),
        boundary={DISC: BndValue(0), core: Floating(lambda U: U[1])},
    )
    solution = Solver(problem, engine=engine).solve()
    assert solution((0.3, 0)) == pytest.approx([-0.6 * np.log(0.3)] * 2, rel=1e-3)


def test_a_number_that_nothing_determines_is_refused():
    problem = Poisson(
        domain=DISC, components=2, scalars=["u1"], boundary={DISC: BndValue(1)}, source=1.0
    )
    with pytest.raises(SolveError, match="u1"):
        Solver(problem, h=0.2).solve()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"surfaces": {"w": DISC}}, "component in `surfaces`"),
        ({"scalars": ["v"]}, "two places"),
        ({"boundary": {DISC: BndValue(0, 1)}}, "does not live in the volume"),
        ({"S_i": lambda U: [U[1], -U[1]]}, "lives on the boundary alone"),
        ({"boundary": {DISC: BndValue(lambda U: U[1])}}, "only what is in `scalars`"),
        (
            {"domain": lambda t: Ball(1, (t, 0), name="a"), "surfaces": {"v": "a"}, "boundary": {}},
            "moves",
        ),
    ],
)
def test_what_a_surface_cannot_take_is_refused(change, words):
    vars(problem := BulkAndSurface(DISC)).update(change)
    with pytest.raises(InputError, match=words):
        Solver(problem, h=0.2).solve()


def test_settings_that_have_no_surfaces_are_refused():
    with pytest.raises(InputError, match="NSDDM takes no surfaces"):
        Solver(BulkAndSurface(DISC), "NSDDM")
    with pytest.raises(InputError, match="take no Regrid"):
        TimeStepper(Solver(Membrane()), 0.1, regrid=Regrid(2))
    with pytest.raises(InputError, match="modes take no `scalars`"):
        Solver(MeanOfThree()).modes(1)
