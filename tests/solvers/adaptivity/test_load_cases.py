"""Load cases on one grid, their sums and their envelope."""

from unittest import mock

import pytest
from models import bricks
from pytest import approx

from ddfem_app import BndFlux_v, InputError, Solver
from ddfem_app.geometry import Box
from ddfem_app.problems import Clamp, Elasticity, Force, Moment, Poisson, Pressure, Roller, Spring
from ddfem_app.solvers.algebra import system

BEAM = Box((0, -0.5), (20, 0.5))
ROOT, END = BEAM.face((0, 0)), BEAM.face((20, 0))
CASES = {"pull": {END: Force((3, 0))}, "bend": {END: Moment(1.0)}, "push": {END: Force((0, -1))}}


def beam(**others):
    constants = {"young": 1.2e6, "poisson": 0.0, "yield_stress": 240.0} | others
    return Elasticity(domain=BEAM, boundary={ROOT: Clamp}, **constants)


def factorisations(solve):
    with mock.patch.object(system, "Inverse", wraps=system.Inverse) as made:
        return solve(), made.call_count


@pytest.mark.parametrize("h", [None, 0.25])
def test_each_case_has_its_own_answer_on_the_one_grid(h, engine):
    cases = Solver(beam(), h=h, engine=engine).solve_cases(CASES)
    assert cases["pull"]((20, 0))[0] == approx(3 * 20 / 1.2e6)
    assert cases["bend"]((20, 0))[1] == approx(20**2 / 2e5)
    assert cases["push"]((20, 0))[1] == approx(-(20**3) / 3e5 - 20 / 5e5, rel=1e-3)
    assert len({id(case._embedding) for case in cases.values()}) == 1


def test_cases_with_the_same_supports_share_a_factorisation():
    solver = Solver(beam(), h=0.5)
    assert factorisations(lambda: solver.solve_cases(CASES))[1] == 1
    bedded = {
        "bedded": {ROOT: Spring(10.0), END: Force((3, 0))},
        "again": {ROOT: Clamp} | CASES["pull"],
    }
    cases, count = factorisations(lambda: solver.solve_cases(CASES | bedded))
    assert count == 2 and cases["bedded"]((0, 0))[0] == approx(0.3)
    assert cases["again"]((20, 0))[0] == approx(3 * 20 / 1.2e6)


def test_a_flux_that_reads_the_solution_has_a_matrix_of_its_own():
    cooled = lambda k: {END: BndFlux_v(lambda U: [1 - k * U[0]])}
    cases = Solver(Poisson(domain=BEAM, boundary={ROOT: 0.0})).solve_cases(
        {"a": cooled(1), "b": cooled(3)}
    )
    assert [case((20, 0))[0] for case in cases.values()] == approx([20 / 21, 20 / 61])


def test_solutions_add_and_scale_with_their_reactions_and_hot_spots():
    cases = Solver(beam()).solve_cases(CASES)
    both = 2 * cases["pull"] - cases["bend"] / 2
    assert both.stress((7, 0.5))[0, 0] == approx(6 + 3)
    assert both.reaction(ROOT) == approx([-6, 0], abs=1e-6) and both.moment(ROOT) == approx(0.5)
    assert both.energy == approx(4 * cases["pull"].energy + cases["bend"].energy / 4)
    assert both.safety_factor == approx(240 / 9, rel=1e-4)
    assert sum(cases.values())((20, 0)) == approx(sum(case((20, 0)) for case in cases.values()))


def test_a_thermal_strain_counts_as_often_as_its_case():
    heated = beam(expansion=1e-5, temperature=2.0)
    held = {ROOT: Clamp, END: Roller}
    cases = Solver(heated, h=0.5).solve_cases({"held": held, "free": {END: Pressure(0.0)}})
    mixed = 3 * cases["held"] - cases["free"]
    assert mixed.stress((10, 0))[0, 0] == approx(-3 * 24, rel=1e-4)
    assert (2 * cases["held"]).energy == approx(4 * cases["held"].energy)


def test_the_envelope_has_the_worst_of_each_place(tmp_path):
    cases = Solver(beam()).solve_cases(CASES)
    worst = cases.envelope.von_mises([(10, 0.5), (19.9, 0.5), (10, 0)])
    assert worst[:2] == approx([60, 6], rel=0.01) and worst[2] == approx(3, rel=0.01)
    spot = cases.envelope.hot_spots()[0]
    assert spot.case == "push" and spot.value == approx(6 * (20 - spot.point[0]), rel=0.03)
    assert cases.envelope.safety_factor == approx(240 / spot.value)
    assert "Supports, loads and balance of bend" in cases.save(tmp_path / "a.html").read_text()


@pytest.mark.long
def test_on_boxes_every_case_is_within_its_estimate():
    bar = bricks([(0, -0.5, -0.5), (8, 0.5, 0.5)])
    root, end = bar.face((0, 0, 0)), bar.face((8, 0, 0))
    problem = Elasticity(domain=bar, young=1.2e6, poisson=0.0, boundary={root: Clamp})
    loads = {"pull": Force((1, 0, 0)), "push": Force((0, 0, 1)), "bend": Moment((0, 1, 0))}
    cases = Solver(problem).solve_cases({name: {end: load} for name, load in loads.items()})
    energies = 8 / 2.4e6, 8**3 / 6e5 + 8 / 1e6, 8 / 2e5
    for case, energy in zip(cases.values(), energies, strict=True):
        assert case.error_estimate <= 0.01
        assert case.energy == approx(energy, rel=case.estimates["energy"].error + 1e-4)


def test_what_does_not_add_is_refused():
    solution = Solver(beam(body_force=(1, 0)), h=0.5).solve()
    with pytest.raises(InputError, match="only solutions of one grid add"):
        solution + Solver(beam(body_force=(1, 0)), h=1).solve()
    nonlinear = Poisson(domain=BEAM, boundary={ROOT: 1.0}, reaction=lambda U: -(U[0] ** 3))
    with pytest.raises(InputError, match="nonlinear problems"):
        2 * Solver(nonlinear, h=0.5).solve()
    with pytest.raises(InputError, match="unknown load case 'pul'"):
        Solver(beam(), h=1).solve_cases(CASES)["pul"]
