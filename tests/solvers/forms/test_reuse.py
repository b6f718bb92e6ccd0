"""A sweep compiles its form once, and no Solver gets another's numbers or shape."""

import gc
import math
import pickle
import weakref

import numpy as np
import pytest
import ufl
from pytest import approx

from ddfem_app import BndFlux_v, BndValue, InputError, Piecewise, Solver, Table, TimeStepper
from ddfem_app.geometry import Ball, Box, Outline
from ddfem_app.problems import Clamp, Elasticity, Force, NavierStokes, Poisson, ReactionAdvection
from ddfem_app.solvers.forms import integrand
from ddfem_app.transformers import DDM1, transformer

forget = integrand.compiled.cache_clear


@pytest.fixture
def made(monkeypatch):
    """Gains an entry whenever a form is lowered and differentiated."""
    programs, usual = [], integrand.Pointwise
    monkeypatch.setattr(
        integrand, "Pointwise", lambda *a, **k: programs.append(1) or usual(*a, **k)
    )
    forget()
    return programs


def dome(k=2.0, f=3.0, g=0.5, radius=0.9):
    disc = Ball(radius, (0, 0))
    return Poisson(domain=disc, boundary={disc: g}, diffusivity=k, source=f)


def top(k=2.0, f=3.0, g=0.5, radius=0.9):
    """Exactly, at the centre."""
    return approx(g + f * radius**2 / (4 * k), rel=1e-4, abs=1e-9)


def solver(problem):
    return Solver(problem, h=0.15, order=2)


def centre(solution):
    return solution((0, 0))[0]


def test_a_sweep_over_numbers_and_radii_makes_one_form(made):
    assert centre(solver(dome()).solve()) == top() and made
    made.clear()
    for change in ({"k": 7}, {"f": -0.3}, {"g": 2.0, "f": 2.0}, {"radius": 0.55}):
        assert centre(solver(dome(**change)).solve()) == top(**change)
    assert centre(Solver(dome(radius=40.0)).solve()) == top(radius=40.0)
    assert not made


def test_a_changed_attribute_makes_no_new_form(made):
    own = solver(problem := dome())
    first = own.solve()
    made.clear()
    problem.diffusivity = 5.0
    assert centre(own.solve()) == top(k=5.0) and not made
    assert first.flux(problem.domain) == approx(3.0 * math.pi * 0.81, rel=1e-4)


def test_solvers_that_are_alive_at_once_keep_their_own(made):
    changes = [{}, {"k": 0.3, "radius": 0.6}, {"f": 9.0, "radius": 1.2}]
    solver(dome(g=4.0)).solve()
    solvers = [solver(dome(**own)) for own in changes]
    solutions = [own.solve() for own in solvers[::-1]][::-1]
    forget()
    for change, own, solution in zip(changes, solvers, solutions, strict=True):
        assert centre(solution) == top(**change) and centre(own.solve()) == top(**change)
        assert centre(pickle.loads(pickle.dumps(solution))) == top(**change)


@pytest.mark.parametrize("name", ["k", "f", "g"])
def test_zero_and_one_are_not_mistaken(name):
    for value in [1, 2.5, 0, 3, 1.0, -1, 0.0, 2]:
        if name != "k" or value > 0:
            assert centre(solver(dome(**{name: value})).solve()) == top(**{name: value})


def plate(value, **changes):
    body, hole = Box((-1, -1), (1, 1)), Ball(0.3 + value / 20, (0.1, 0))
    return body, hole, {"domain": body - hole} | changes


def heat(value):
    body, hole, given = plate(value, diffusivity=lambda U: 1 + value * U[0] ** 2)
    boundary = {body: BndFlux_v(lambda U: value * (0.4 - U[0])), hole: lambda x: value * x[0] / 4}
    return Poisson(**given, boundary=boundary, source=lambda x: ufl.sin(value * x[1]))


def materials(value):
    _, hole, given = plate(value, source=2.0)
    k = Piecewise({Ball(0.75, (0.1, 0)): value}, default=0.7)
    return Poisson(**given, boundary={hole: 0.0}, diffusivity=k)


def solid(value):
    body, hole, given = plate(value, young=100 * value, poisson=value / 10)
    return Elasticity(**given, boundary={hole: Clamp, body: Force((value, 3 / value))})


def flow(value):
    body, hole, given = plate(value, viscosity=value)
    return NavierStokes(**given, boundary={body: (0.0, 0.0), hole: lambda x: [-x[1], x[0] - 0.1]})


def mixing(value):
    body, _, given = plate(value, diffusivity=value / 10, velocity=(value / 5, 0.3))
    reaction = lambda t, U: value * ufl.cos(t) - value * U[0] ** 2
    return ReactionAdvection(**given, boundary={body: 0.0}, reaction=reaction, capacity=value)


BRISK = ("SharpDDM", "CompactDDM")  # the others need finer cells


def values_of(family, method, value):
    own = Solver(
        family(value),
        method,
        h=0.125 if method in BRISK else 0.04,
        order=2 if family is flow else 1,
    )
    return (TimeStepper(own, 0.02).run(0.06) if family is mixing else own.solve()).values


@pytest.mark.long
@pytest.mark.parametrize(
    ("family", "method"),
    [(family, "SharpDDM") for family in (heat, solid, flow, mixing)]
    + [(heat, "CompactDDM"), (heat, "DDM1"), (solid, "CompactDDM"), (mixing, "NSDDM")],
)
def test_a_later_solve_has_every_digit_of_a_first_one(made, family, method):
    alone = values_of(family, method, 2.5)
    forget()
    assert values_of(family, method, 1.7).any()
    made.clear()
    assert np.array_equal(values_of(family, method, 2.5), alone)
    assert not made


def test_materials_are_each_solvers_own(made):
    alone = values_of(materials, "SharpDDM", 2.5)
    forget()
    values_of(materials, "SharpDDM", 1.5)
    made.clear()
    assert np.array_equal(values_of(materials, "SharpDDM", 2.5), alone)
    assert not made


def test_what_differs_in_more_than_numbers_gets_its_own_form():
    disc = Ball(0.9, (0, 0))
    half = BndValue(0.5, where=lambda x: x[0] < 0)
    changes = [
        ({"reaction": lambda U: -2.0 * U[0] ** 2}, {}),
        ({"reaction": lambda U: -2.0 * U[0] ** 3}, {}),
        ({"boundary": {disc: half}}, {}),
        ({"boundary": {disc: [half, BndFlux_v(0.5)]}}, {}),
        ({"axisymmetric": True, "box": ((0, -1), (1, 1))}, {}),
        ({}, {"method": "CompactDDM"}),
        ({}, {"method": "CompactDDM", "h": 0.1}),
        ({}, {"method": "DDM1"}),
        ({"outFactor_i": 3.0}, {"method": "DDM1"}),
        ({"outFactor_i": 5.0}, {"method": "DDM1"}),
    ]

    def solved(given, settings):
        problem = Poisson(**{"domain": disc, "boundary": {disc: 0.5}, "source": 3.0} | given)
        return Solver(problem, **{"h": 0.07} | settings).solve().values

    for in_turn, change in zip([solved(*own) for own in changes], changes, strict=True):
        forget()
        assert np.array_equal(in_turn, solved(*change))


def test_a_users_method_may_read_anything(made):
    @transformer
    def Shifted(Model):
        class Own(DDM1.__wrapped__(Model)):
            S_i_source = staticmethod(lambda t, x, U, DU: ufl.as_vector([law(Model.phi(x), x)]))

        return Own

    def solved():
        return centre(Solver(dome(g=0.0), Shifted, h=0.07).solve())

    law = lambda phi, x: 2.0 * phi
    first = solved()
    made.clear()
    law = lambda phi, x: 6.0 * phi
    assert solved() == approx(3 * first) and not made
    law = lambda phi, x: 6.0 * phi * x[0]  # odd, so that the centre stays at zero
    assert solved() == approx(0, abs=1e-3 * first) and made


def test_tables_of_the_unknown_are_each_solvers_own(made):
    """With k = 1 + c u, u + c u²/2 is the solution for k = 1."""
    rows = np.linspace(-1, 2, 50)
    for c in (0.5, 0.8):
        made.clear()
        table = Table(rows, 1 + c * rows)
        solution = solver(dome(k=lambda U, table=table: table(U[0]), g=0.0)).solve()
        u = centre(solution)
        assert u + c * u**2 / 2 == approx(3.0 * 0.81 / 4, rel=1e-3)
        assert solution.iterations < 7
    assert not made


def test_a_refusal_comes_every_time():
    shape = Outline([(math.cos(a), math.sin(a)) for a in np.arange(60) * math.pi / 30])
    for decay in (2.0, 3.0):
        boundary = {shape: BndFlux_v(lambda n: ufl.div(n))}
        with pytest.raises(InputError, match="drawn as flat pieces"):
            solver(
                Poisson(domain=shape, boundary=boundary, reaction=lambda U, c=decay: -c * U)
            ).solve()


def test_no_grid_or_shape_is_kept(made):
    first = solver(dome()).solve()
    problem = dome()
    problem.source = lambda x, first=first: 2 * first(x)[0]
    own = solver(problem)
    own.solve()
    held = [first._embedding, own._setup.assembler.embedding, own.spec.region, problem.domain]
    held = [weakref.ref(part) for part in held]
    del first, problem, own
    gc.collect()
    assert integrand.compiled.cache_info().currsize and not any(part() for part in held)
