"""Conditions between materials, and components that live in one of them."""

import numpy as np
import pytest
import ufl

from ddfem_app import (
    BndFlux_v,
    BndValue,
    InputError,
    InterfaceFlux,
    Outflow,
    Partition,
    Piecewise,
    Problem,
    Resistance,
    Solver,
    TimeStepper,
)
from ddfem_app.geometry import Ball, Box
from ddfem_app.problems import (
    Clamp,
    Elasticity,
    Heat,
    NavierStokes,
    Poisson,
    Stokes,
    Traction,
    Velocity,
)

CORE, DISC = Ball(0.5, (0, 0), name="core"), Ball(1, (0, 0))
SHELL = DISC.subtraction(CORE, name="shell")


def coated(*conditions, back=False, **more):
    """A source of 4 in the core sends π to the shell, whose diffusivity is 3."""
    return Poisson(
        domain=DISC,
        diffusivity=Piecewise({CORE: 1.0, SHELL: 3.0}),
        source=Piecewise({CORE: 4.0}, 0.0),
        boundary={DISC: BndValue(0)},
        interfaces={(SHELL, CORE) if back else (CORE, SHELL): list(conditions)},
        **more,
    )


OUTSIDE = np.log(2) / 6  # the shell's value at the joint, where the flux is 1


@pytest.mark.parametrize(
    ("problem", "inside"),
    [
        (coated(Resistance(0.7)), OUTSIDE + 0.7),
        (coated(Resistance(0.7), back=True), OUTSIDE + 0.7),
        (coated(Resistance(0)), OUTSIDE),
        (coated(Resistance(1e-9)), OUTSIDE),
        (coated(Resistance(1e4)), OUTSIDE + 1e4),
        (coated(Partition(0.2)), OUTSIDE / 0.2),
        (coated(Partition(5), back=True), OUTSIDE * 5),
        (coated(Partition(0.2), Resistance(0.7)), OUTSIDE / 0.2 + 0.7),
        (
            coated(InterfaceFlux(lambda Ua, Ub: Ua[0] + Ua[0] ** 3 - 2 * Ub[0] + 2 * OUTSIDE - 1)),
            1.0,
        ),
        (coated(InterfaceFlux(lambda Ua, Ub: 2 * Ua - Ub), back=True), 2 * OUTSIDE + 1),
    ],
)
def test_a_coated_disc_has_its_jump_by_default(problem, inside, engine):
    solution = Solver(problem, engine=engine).solve()
    assert solution((0, 0))[0] == pytest.approx(inside + 0.25, rel=1e-3)
    assert solution((0.75, 0))[0] == pytest.approx(np.log(4 / 3) / 6, rel=2e-3)
    assert solution.flux((CORE, SHELL)) == pytest.approx([np.pi], rel=1e-4)
    assert solution.flux((SHELL, CORE)) == pytest.approx([-np.pi], rel=1e-4)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_a_resistance_keeps_the_order(order):
    def exact(x):
        square = x[0] ** 2 + x[1] ** 2
        outer = -ufl.ln(ufl.max_value(square, 1e-9)) / 12
        return Piecewise({CORE: OUTSIDE + 0.95 - square, SHELL: outer})(x)

    solve = lambda h: Solver(coated(Resistance(0.7)), h=h, order=order).solve()
    assert np.log2(solve(0.1).error(exact) / solve(0.05).error(exact)) > order + 0.6


def test_two_phases_share_what_they_hold_by_their_partition(engine):
    problem = coated(Partition(4), Resistance(0.1), initial=Piecewise({CORE: 1.0}, 0.0))
    problem.source, problem.boundary = 0.0, {}
    stepper = TimeStepper(Solver(problem, h=0.1, engine=engine), 0.25, "backward-euler")
    last = stepper.run(5)
    assert np.ptp(stepper.history["integral"]) < 1e-11
    assert last([(0, 0), (0.8, 0)])[:, 0] == pytest.approx([1 / 13, 4 / 13], rel=1e-4)


def test_a_contact_resistance_has_its_unit():
    left, right = Box((0, 0), (10, 4), name="a"), Box((10, 0), (30, 4), name="b")
    (bar := left | right).units = "mm"
    ends = {bar.face((0, 2)): BndValue(100), bar.face((30, 2)): BndValue(0)}
    problem = Heat(domain=bar, conductivity="50 W/m/K", boundary=ends)
    problem.interfaces = {("a", "b"): Resistance("4e-4 m^2*K/W")}
    flow = 100 / (0.03 / 50 + 4e-4) * 0.004 / 1000  # in W for each mm of depth
    assert Solver(problem).solve().flux(("a", "b")) == pytest.approx([flow], rel=1e-6)


def test_a_soft_joint_between_solids_is_a_spring():
    left, right = Box((0, 0), (1, 0.4)), Box((1, 0), (2, 0.4))
    bar = left | right
    ends = {bar.face((0, 0.2)): Clamp, bar.face((2, 0.2)): Traction((1e-3, 0))}
    problem = Elasticity(domain=bar, young=1.0, poisson=0.0, boundary=ends)
    problem.interfaces = {(left, right): Resistance(3.0)}
    assert Solver(problem).solve()((2, 0.2))[0] == pytest.approx(5e-3, rel=1e-6)


class Trap(Problem):
    """A gas diffuses through both materials, and is trapped in the core."""

    components, names, domain = 2, ("free", "trapped"), DISC
    regions = {"trapped": CORE}
    initial = (1.0, 0.0)

    def F_v(self, DU):
        return [DU[0, :], 0 * DU[1, :]]

    def S_i(self, x, U):
        rate = Piecewise({CORE: 3.0}, 0.0)(x) * U[0] - U[1]
        return [-rate, rate]


def test_a_trap_in_one_material_fills_to_its_balance(engine):
    stepper = TimeStepper(Solver(Trap(), h=0.1, engine=engine), 0.5, "backward-euler")
    last = stepper.run(15)
    assert np.ptp(stepper.history["integral"].sum(axis=1)) < 1e-11
    assert last([(0.1, 0), (0.8, 0)]) == pytest.approx(np.array([[4, 12], [4, 0]]) / 7, rel=1e-4)
    assert last.peak("trapped").value == pytest.approx(12 / 7, rel=1e-4)
    assert last.error(lambda x: [4 / 7, 12 / 7]) < 1e-4
    assert last.dofs < 0.7 * last.values.size


class Channel(NavierStokes):
    """Half a channel of the half-gap 1, and a wall that is 0.5 thick and is heated from outside."""

    names = ("ux", "uy", "p", "T")
    _fluid, _wall = Box((0, -1), (12, 1), name="fluid"), Box((0, -1.5), (12, 1.5))
    domain = _wall
    regions = {("ux", "uy", "p"): _fluid}
    boundary = {
        _wall.face((0, 0)): [Velocity(lambda x: [1.5 * (1 - x[1] ** 2), 0]), BndValue(0, 3)],
        _wall.face((12, 0)): Outflow,
        (_wall.face((6, 1.5)), _wall.face((6, -1.5))): BndFlux_v(1.0, 3),
    }

    def F_c(self, t, x, U):
        heat = 10 * U[3] * ufl.as_vector([U[0], U[1]])
        return super().F_c(t, x, U) + ufl.outer(ufl.unit_vector(3, 4), heat)

    def F_v(self, t, x, U, DU):
        heat = Piecewise({self._fluid: 1.0}, 0.4)(x) * DU[3, :]
        return super().F_v(t, x, U, DU) + ufl.outer(ufl.unit_vector(3, 4), heat)


def test_the_conjugate_channel_is_one_problem(engine):
    solution = Solver(Channel(), h=0.3 if engine == "dune" else None, engine=engine).solve()
    y, weights = np.polynomial.legendre.leggauss(12)
    across = solution(np.column_stack([8 + 0 * y, y]))
    bulk = weights @ (across[:, 0] * across[:, 3]) / (weights @ across[:, 0])
    assert solution((8, 1.5))[3] - bulk == pytest.approx(0.5 / 0.4 + 17 / 35, rel=5e-3)
    assert solution((8, 1.3))[:3] == pytest.approx(0, abs=1e-14)
    assert solution((4, 0))[2] - solution((8, 0))[2] == pytest.approx(12, rel=1e-4)


def test_a_fluid_pushes_on_a_solid_material_as_on_a_hole():
    post, duct = Ball(0.2, (1, 0.45)), Box((0, 0), (3, 1))
    ends = {
        duct.face((0, 0.5)): Velocity(lambda x: [x[1] * (1 - x[1]), 0]),
        duct.face((3, 0.5)): Outflow,
    }
    around = Solver(Stokes(domain=(fluid := duct - post), boundary=ends)).solve()
    problem = Stokes(domain=duct, boundary=ends, regions={("ux", "uy", "p"): fluid})
    assert Solver(problem).solve().force((fluid, post)) == pytest.approx(
        around.force(post), rel=5e-3, abs=0.02
    )


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"interfaces": {CORE: Resistance(1)}}, "two materials"),
        ({"interfaces": {(CORE, SHELL): BndFlux_v(1)}}, "cannot hold between two materials"),
        ({"interfaces": {(CORE, SHELL): Resistance(-1)}}, "cannot be negative"),
        ({"interfaces": {(CORE, SHELL): Partition(0)}}, "must be positive"),
        ({"interfaces": {("core", "shel"): Resistance(1)}}, "part"),
        ({"interfaces": {(CORE, Ball(0.1, (0.8, 0))): Resistance(1)}}, "do not touch"),
        ({"boundary": {DISC: Resistance(1)}}, "put it in `interfaces`"),
        ({"regions": {"v": CORE}}, "component in `regions`"),
    ],
)
def test_what_cannot_hold_between_materials_is_refused(change, words):
    problem = coated(Resistance(1))
    vars(problem).update(change)
    with pytest.raises(InputError, match=words):
        Solver(problem, h=0.2).solve()


@pytest.mark.parametrize(
    ("options", "words"),
    [({"method": "CompactDDM"}, "takes no interfaces"), ({"cells": "boxes"}, "interfaces")],
)
def test_other_methods_refuse_interfaces(options, words):
    with pytest.raises(InputError, match=words):
        Solver(coated(Resistance(1)), **options).solve()
