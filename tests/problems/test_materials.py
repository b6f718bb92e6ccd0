"""Piecewise coefficients, tables, sampled fields, capacity and thermal strain."""

import pickle

import meshio
import numpy as np
import pytest
import ufl

from ddfem_app import (
    DDFEMWarning,
    InputError,
    Piecewise,
    Regrid,
    Sampled,
    Solver,
    Table,
    TimeStepper,
)
from ddfem_app.geometry import Ball, Box, Outline, Polygon
from ddfem_app.problems import Clamp, Elasticity, Force, Poisson, ReactionAdvection, Roller
from ddfem_app.timesteppers import Checkpoints

SQUARE = Box((0, 0), (1, 1))
HOT, COLD = SQUARE.face((0, 0.5)), SQUARE.face((1, 0.5))


def inclusion(k, dim=2, a=0.43):
    B = a**dim * (1 - k) / (dim - 1 + k)
    outside = lambda x: (1 + B / ufl.dot(x, x) ** (dim / 2)) * x[0]
    exact = lambda x: ufl.conditional(ufl.dot(x, x) < a**2, dim * x[0] / (dim - 1 + k), outside(x))
    ball, core = Ball(1, (0,) * dim), Ball(a, (0,) * dim)
    conductivity = Piecewise({core: k}, default=1.0)
    return Poisson(domain=ball, diffusivity=conductivity, boundary={ball: outside}), exact


@pytest.mark.engines_differ
@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("k", [1e-6, 10, 1e6])
def test_an_inclusion_keeps_the_order(k, order, engine):
    problem, exact = inclusion(k)
    errors = [
        Solver(problem, h=h, order=order, engine=engine).solve().error(exact) for h in (0.1, 0.05)
    ]
    assert np.log2(errors[0] / errors[1]) > order + 0.7 and errors[1] < 0.7 * 0.05 ** (order + 1)


@pytest.mark.long
def test_an_inclusion_in_3d(engine):
    problem, exact = inclusion(1e4, 3, 0.6)
    errors = [
        Solver(problem, h=h, order=2, engine=engine).solve().error(exact) for h in (0.3, 0.15)
    ]
    assert np.log2(errors[0] / errors[1]) > 2.6


LAYERS = {
    "on the cells' sides": lambda t: Box((0.5, -1), (0.5 + t, 2)),
    "flush with the shape": lambda t: Box((0.513, 0), (0.513 + t, 1)),
    "a polygon": lambda t: Polygon([(0.513, -1), (0.513 + t, -1), (0.513 + t, 2), (0.513, 2)]),
}


@pytest.mark.parametrize("name", LAYERS)
@pytest.mark.parametrize("t", [0.1, 1e-2, 1e-4])
def test_a_layer_adds_its_resistance(name, t, engine):
    k = Piecewise({LAYERS[name](t): t}, default=1.0)
    problem = Poisson(domain=SQUARE, diffusivity=k, boundary={HOT: 1.0, COLD: 0.0})
    solution = Solver(problem, h=0.1, engine=engine).solve()
    assert solution.flux(COLD)[0] == pytest.approx(1 / (2 - t), rel=1e-8)
    power = solution.integrate(lambda x, U, DU: k(x) * ufl.inner(DU, DU))
    assert power == pytest.approx(1 / (2 - t), rel=1e-8)


def test_a_thin_layer_that_conducts_along_itself():
    k = Piecewise({Box((0, 0.37), (1, 0.3701)): 1e6}, default=1.0)
    problem = Poisson(domain=SQUARE, diffusivity=k, boundary={HOT: 1.0, COLD: 0.0})
    assert Solver(problem, h=0.1, order=2).solve().flux(COLD)[0] == pytest.approx(
        100.9999, rel=1e-7
    )


def test_a_curved_layer_and_a_coating():
    outer, bore = Ball(1, (0, 0)), Ball(0.2, (0, 0))
    layers = {Ball(0.5001, (0, 0)) - Ball(0.5, (0, 0)): 1e-4, outer - Ball(0.999, (0, 0)): 1e-3}
    problem = Poisson(
        domain=outer - bore, diffusivity=Piecewise(layers, 1.0), boundary={bore: 1.0, outer: 0.0}
    )
    resistance = np.log([5, 1.0002, 1 / 0.999]) @ [1, 1e4 - 1, 1e3 - 1]
    assert Solver(problem).solve().flux(outer)[0] == pytest.approx(2 * np.pi / resistance, rel=1e-4)


@pytest.mark.long
def test_a_layer_that_is_one_outline_adds_its_resistance():
    turns = np.linspace(0, 2 * np.pi, 200, endpoint=False)
    circle = np.column_stack([np.cos(turns), np.sin(turns)])
    outer, bore, ring = Ball(1, (0, 0)), Ball(0.2, (0, 0)), Outline(0.5 * circle, 0.5001 * circle)
    k = Piecewise({ring: 1e-4}, 1.0)
    problem = Poisson(domain=outer - bore, diffusivity=k, boundary={bore: 1.0, outer: 0.0})
    resistance = np.log([5, 1.0002]) @ [1, 1e4 - 1]
    assert Solver(problem).solve().flux(outer)[0] == pytest.approx(2 * np.pi / resistance, rel=0.01)


@pytest.mark.long
def test_names_the_later_key_and_values_of_any_kind(tmp_path):
    left, right = Box((0, 0), (0.4, 1), name="left"), Box((0.4, 0), (1, 1), name="right")
    whole = (left | right).translate((1, 0))
    values = {"left": lambda U: 1 + U[0], "right": 9.0, Box((1.7, -1), (3, 2)): np.diag([3.0, 7.0])}
    boundary = {whole.face((1, 0.5)): 1.0, whole.face((2, 0.5)): 0.0}
    solution = Solver(
        Poisson(domain=whole, diffusivity=Piecewise(values), boundary=boundary)
    ).solve()
    # q = (1.5 − u − u²/2) / 0.4 on the left, and u = q (0.3/9 + 0.3/3) at the joint
    q = np.roots([(0.4 / 3) ** 2 / 2, 0.4 + 0.4 / 3, -1.5]).max()
    assert solution.flux(whole.face((2, 0.5)))[0] == pytest.approx(q, rel=1e-6)
    slopes = solution.gradient([(1.7 - 1e-6, 0.3), (1.7 + 1e-6, 0.3)])[:, 0, 0]
    assert slopes == pytest.approx([-q / 9, -q / 3], rel=1e-5)
    assert pickle.loads(pickle.dumps(solution))((1.4, 0.2)) == pytest.approx(q * 0.4 / 3, rel=1e-6)
    saved = meshio.read(solution.save(tmp_path / "a.vtu"))
    assert saved.point_data["u"] == pytest.approx(solution(saved.points[:, :2])[:, 0], abs=1e-6)


def test_what_is_wrong_with_a_piecewise_is_named():
    solver = lambda k, *method: Solver(
        Poisson(domain=SQUARE, diffusivity=k, boundary={HOT: 1}), *method, h=0.1
    ).solve()
    half = Box((0, 0), (0.5, 1))
    for method in ("SharpDDM", "CompactDDM"):
        with pytest.raises(InputError, match=r"no value at \((0.[5-9]|1,).*give it a default"):
            solver(Piecewise({half: 1.0}), method)
    with pytest.raises(InputError, match="unknown part 'lid'"):
        solver(Piecewise({"lid": 1.0}, 2.0))
    with pytest.warns(DDFEMWarning, match="has no part of the shape"):
        solver(Piecewise({Ball(1, (5, 5)): 1.0}, 2.0))
    with pytest.warns(DDFEMWarning, match="CompactDDM .* first order"):
        solver(Piecewise({half: 1.0}, 1.1), "CompactDDM")
    with pytest.raises(InputError, match="young must be positive"):
        Solver(Elasticity(domain=SQUARE, young=Piecewise({half: -1.0}, 1.0)))


def test_a_flow_carries_through_a_joint():
    k = Piecewise({Box((0.43, -1), (2, 2)): 0.5}, 1.0)
    problem = ReactionAdvection(
        domain=SQUARE, diffusivity=k, velocity=(1, 0), boundary={HOT: 1.0, COLD: 0.0}
    )
    solution, growth = Solver(problem, h=0.1, order=3).solve(), np.exp(0.43 + 0.57 / 0.5)
    assert solution.flux(COLD)[0] == pytest.approx(growth / (growth - 1), rel=1e-6)


def test_a_bimetal_strip_bends_as_timoshenko_says(engine):
    strip, top = Box((0, 0), (20, 1)), Box((0, 0.5), (20, 1))
    problem = Elasticity(
        domain=strip,
        plane="stress",
        temperature=50.0,
        young=Piecewise({top: 2e5}, 1e5),
        expansion=Piecewise({top: 1e-5}, 2e-5),
        poisson=Piecewise({top: 0.2}, 0.35),
        boundary={strip.face((0, 0.5)): [Roller(), Clamp([1], lambda x: x[1] < 0.1)]},
    )
    bent = Solver(problem, h=0.2, order=2, engine=engine).solve()
    curvature = bent([(8, 0.5), (10, 0.5), (12, 0.5)])[:, 1] @ [1, -2, 1] / 4
    assert curvature == pytest.approx(24 * 1e-5 * 50 / (14 + 2 + 1 / 2), rel=1e-5)
    below, above = bent.stress([(10, 0.5 - 1e-7), (10, 0.5 + 1e-7)])[:, 0, 0]
    assert above / 2e5 - below / 1e5 == pytest.approx(1e-5 * 50, rel=1e-4)


def test_two_bars_in_series_store_their_energy():
    young = Piecewise({Box((0.37, 0), (1, 1)): 1e6}, 1.0)
    boundary = {HOT: Clamp, COLD: Force((2, 0))}
    pulled = Solver(Elasticity(domain=SQUARE, young=young, poisson=0, boundary=boundary), h=0.1)
    assert pulled.solve().energy == pytest.approx(2 * (0.37 + 0.63e-6), rel=1e-6)


@pytest.mark.long
def test_the_heated_disc(engine):
    disc = Ball(1, (0, 0))
    heat = Solver(Poisson(domain=disc, source=4.0, boundary={disc: 0.0}), engine=engine).solve()
    for rise in (lambda x: 1 - ufl.dot(x, x), heat):
        free = Elasticity(domain=disc, young=200, plane="stress", expansion=0.01, temperature=rise)
        with pytest.warns(DDFEMWarning, match="nothing holds"):
            solution = Solver(free, engine=engine).solve()
        assert solution.stress((0, 0)) == pytest.approx(-0.5 * np.eye(2), abs=0.003 * 0.5)
    assert solution.energy == pytest.approx(200 * 0.01**2 * np.pi / 24, rel=1e-3)


def test_a_held_solid_in_plane_strain_is_pressed_along_all_axes():
    held = Elasticity(
        domain=SQUARE, young=100, expansion=0.01, temperature=2, boundary={SQUARE: Clamp}
    )
    solution = Solver(held, h=0.25, order=2).solve()
    assert solution.stress((0.5, 0.5)) == pytest.approx(-5 * np.eye(2), abs=1e-9)
    assert solution.von_mises((0.5, 0.5)) < 1e-8
    with pytest.warns(DDFEMWarning, match="nothing reads Elasticity.temperature"):
        Solver(
            Elasticity(domain=SQUARE, young=1.0, temperature=2.0, boundary={SQUARE: Clamp}),
            h=0.25,
            order=2,
        )


class Held(Elasticity):
    domain, boundary, young, expansion, temperature = SQUARE, {SQUARE: Clamp}, 1.0, 0.1, 3.0


def test_a_built_in_attribute_that_the_terms_apply_too_is_refused():
    class Slab(Poisson):
        domain, capacity = SQUARE, 4.0
        diffusivity, source = 1 / capacity, 2 / capacity

    class Massive(Poisson):
        domain, capacity = SQUARE, 4.0
        mass = property(lambda self: [self.capacity])

    class Warm(Held):
        boundary = {SQUARE: Roller}

        def F_v(self, t, x, U, DU):
            return super().F_v(t, x, U, DU) - self.expansion * self.temperature * ufl.Identity(2)

    class Flagged(Poisson):
        domain, axisymmetric = SQUARE, True

        def diffusivity(self, x):
            return x[0] if self.axisymmetric or self.periodic else 1.0

    for problem, cause in [
        (Slab(), "Slab.diffusivity is made from capacity"),
        (Massive(), "Massive.mass is made from capacity"),
        (Warm(), "Warm.F_v is made from expansion"),
        (Flagged(), "Flagged.diffusivity is made from axisymmetric"),
        (Flagged(axisymmetric=False, periodic=1), "is made from periodic"),
    ]:
        with pytest.raises(InputError, match=f"{cause}.*rename"):
            Solver(problem, h=0.25)


def test_other_coefficients_may_be_made_from_a_built_in_attribute():
    class Slab(Poisson):
        domain, capacity = SQUARE, 4.0
        source = 2 * capacity

        def energy(self, x, U, DU):
            return self.capacity * U[0]

    class Softened(Held):
        poisson = 0.0

        def young(self):
            return 1 / self.temperature

    assert TimeStepper(Solver(Slab(), h=0.25), 0.5).run(1).energy == pytest.approx(8)
    assert Solver(Softened(), h=0.25).solve().stress((0.5, 0.5))[0, 0] == pytest.approx(-0.1)


def test_a_thermal_strain_that_is_set_later_takes_effect():
    solver = Solver(body := Held(expansion=None, temperature=None, poisson=0.0), h=0.25)
    body.expansion, body.temperature = 0.1, 3.0
    assert solver.solve().stress((0.5, 0.5))[0, 0] == pytest.approx(-0.3)


@pytest.mark.parametrize("rows", [3, 99])
def test_a_table_is_a_formula_with_a_slope(rows):
    xs = np.linspace(0, 2, rows)
    table = Table(xs[::-1], 1 + xs[::-1])
    assert table(0.5) == 1.5 and table([-1, 5]) == pytest.approx([1, 3])
    k = lambda U: table(U[0])
    solution = Solver(Poisson(domain=SQUARE, diffusivity=k, boundary={HOT: 1.0, COLD: 0.0})).solve()
    assert solution.flux(COLD)[0] == pytest.approx(1.5, rel=1e-6) and solution.iterations < 7
    heated = Poisson(domain=SQUARE, source=lambda t: table(t))
    assert TimeStepper(Solver(heated, h=0.25), 0.5, "crank-nicolson").run(3)(
        (0, 0)
    ) == pytest.approx(7)


def test_a_sampled_field_is_linear_between_its_entries():
    x, y = np.meshgrid(np.linspace(-1, 1, 4), np.linspace(0, 3, 7), indexing="ij")
    field = Sampled(np.stack([x * y, x + 2 * y], axis=-1), ((-1, 0), (1, 3)))
    assert field([(0.3, 0.7), (5, 1)]) == pytest.approx(np.array([[0.21, 1.7], [1, 3]]))
    solution = Solver(Poisson(domain=SQUARE, boundary={HOT: 0.0}), h=0.25).solve()
    slopes = solution.integrate(lambda x, U, DU: ufl.grad(field(x)))
    assert slopes == pytest.approx(np.array([[0.5, 0.5], [1, 2]]))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Table([0, 1, 1], [1, 2, 3]), "rise or fall"),
        (lambda: Table([0, 1], [1, np.nan]), r"NaN or infinity at \[1\]"),
        (lambda: Table([0, 1], [1]), "one length"),
        (lambda: Sampled(np.ones(5), SQUARE), "2 axes"),
        (lambda: Solver(Poisson(domain=SQUARE, source=Table([0, 1], [0, 1]))), "lambda U: table"),
        (lambda: Solver(Poisson(domain=SQUARE, capacity=0)), "capacity must be positive"),
    ],
)
def test_bad_data_is_named(make, words):
    with pytest.raises(InputError, match=words):
        make()


@pytest.mark.parametrize("scheme", ["imex-euler", "crank-nicolson"])
def test_latent_heat_is_taken_up(scheme, engine):
    melting = Table([0, 1, 1.1, 1.2, 9], [1, 1, 21, 1, 1])
    slab = Poisson(domain=SQUARE, source=1.0, capacity=lambda U: melting(U[0]))
    last = TimeStepper(Solver(slab, h=0.25, engine=engine), 0.05, scheme).run(4)
    assert last((0.5, 0.5)) == pytest.approx(2, abs=2e-3)


@pytest.mark.long
def test_materials_keep_their_heat_through_regridding_and_a_checkpoint(tmp_path, engine):
    capacity = Piecewise({(core := Ball(0.3, (0.5, 0.5))): 5.0}, 1.0)
    problem = Poisson(domain=SQUARE, capacity=capacity, initial=Piecewise({core: 1.0}, 0.0))
    solver = lambda: Solver(problem, h=0.125, order=2, engine=engine)
    run = lambda until, *kept: TimeStepper(solver(), 0.002, "backward-euler", Regrid(2, 2)).run(
        until, kept
    )
    run(0.006, Checkpoints(tmp_path))
    resumed, unbroken = run(0.012, Checkpoints(tmp_path, resume=True)), run(0.012)
    assert resumed((0.79, 0.5)) == pytest.approx(unbroken((0.79, 0.5)), rel=1e-7)
    heat = resumed.integrate(lambda x, U, DU: capacity(x) * U[0])
    assert heat == pytest.approx(5 * np.pi * 0.09, rel=1e-6)
