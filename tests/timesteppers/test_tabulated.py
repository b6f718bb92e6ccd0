"""Explicit terms that are integrated once give what assembling them at each step gives."""

import numpy as np
import pytest
import ufl
from pytest import approx

from ddfem_app import DDFEMWarning, SolveError, Solver, TimeStepper
from ddfem_app.geometry import Ball
from ddfem_app.problems import ReactionAdvection
from ddfem_app.solvers.forms.batches import Batch
from ddfem_app.timesteppers import operators, stepper

QUADRATIC = {
    "reaction": lambda U: U[0] * U[1] * ufl.as_vector([-1.0, 2.0]),
    "logistic": lambda x, U: [U[0] * (1 + x[0] - U[0]), ufl.conditional(x[1] > 0, U[0], -U[1])],
    "gradients": lambda U, DU: [0.1 * U[1] * DU[0, 1], 0.1 * DU[0, 0] * DU[1, 1]],
    "clock": lambda t, x, U: [
        ufl.conditional(t < 0.025, x[0], U[1] ** 2),
        ufl.sin(9 * t) * U[0] / (1 + t) + x[1] * t,
    ],
}
OTHERS = {
    "cubic": lambda U: [-(U[0] ** 3), U[0]],
    "wave": lambda t, x, U: [ufl.sin(x[0] - 9 * t), U[0] * U[1]],
    "far from zero": lambda U: [(U[0] - 1) * (U[1] - 2), 0.0],
}


def run(reaction, method="CompactDDM", dim=2, engine="embedded", **changes):
    given = {"diffusivity": 1.0, "initial": lambda x: [1 + x[0], 2 - x[1] ** 2]} | changes
    problem = ReactionAdvection(domain=Ball(1, [0] * dim), components=2, reaction=reaction, **given)
    own = TimeStepper(Solver(problem, method, h=0.1 * dim, engine=engine), 0.01, "ars222")
    own.run(0.02)
    return own


def assert_as_assembled(monkeypatch, *arguments, **changes):
    found = run(*arguments, **changes).run(0.05).values
    monkeypatch.setattr(operators, "MOST_ENTRIES", -1)
    assert found == approx(run(*arguments, **changes).run(0.05).values, abs=1e-11)


@pytest.mark.parametrize("name", [*QUADRATIC, *OTHERS])
@pytest.mark.parametrize("method", ["SharpDDM", "CompactDDM"])
def test_a_run_is_as_if_assembled(monkeypatch, name, method):
    assert_as_assembled(monkeypatch, (QUADRATIC | OTHERS)[name], method)


def test_also_with_upwinding(monkeypatch, engine):
    carried = {"velocity": lambda x: [-x[1], x[0]], "diffusivity": 1e-3}
    assert_as_assembled(monkeypatch, QUADRATIC["clock"], engine=engine, **carried)


def test_also_in_space_and_about_an_axis(monkeypatch):
    assert_as_assembled(monkeypatch, QUADRATIC["gradients"], "SharpDDM", dim=3)
    monkeypatch.undo()
    assert_as_assembled(
        monkeypatch, QUADRATIC["logistic"], axisymmetric=True, box=((0, -2), (2, 2))
    )


@pytest.mark.parametrize("name", ["reaction", "logistic", "clock"])
def test_later_steps_read_no_quadrature_point(monkeypatch, name):
    own, calls = run(QUADRATIC[name]), []
    usual = Batch.coefficients
    monkeypatch.setattr(Batch, "coefficients", lambda *given: calls.append(1) or usual(*given))
    before = own.values.copy()
    assert not np.array_equal(own.run(0.05).values.ravel(), before) and not calls


def test_a_term_that_turns_nan_is_named():
    own = run(lambda t, U: [ufl.sqrt(0.03 - t) * U[0] * U[1], 0.0])
    with pytest.raises(SolveError, match="S_e is NaN"):
        own.run(0.05)


def test_a_source_is_looked_at_again_only_when_it_has_changed(monkeypatch):
    times, usual = [], stepper.unresolved
    monkeypatch.setattr(stepper, "unresolved", lambda *own: times.append(own[3]) or usual(*own))
    spot = lambda x: ufl.exp(-((x[0] - 0.013) ** 2 + x[1] ** 2) / 0.02**2)
    own = run(0.0, source=lambda t, x: ufl.conditional(t > 0.1, spot(x), 0.0))
    with pytest.warns(DDFEMWarning, match="finer than the cells"):
        own.run(0.2)
    assert times[1:] == approx([0.01, 0.16])
