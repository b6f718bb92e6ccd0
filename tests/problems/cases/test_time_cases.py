"""The cases `chemistry` and `cahn-hilliard`, against values from fitted meshes."""

import numpy as np
import pytest
from scipy.sparse import linalg

from ddfem_app import Solver, TimeStepper
from ddfem_app.problems.cases import Chemistry, Spinodal

pytestmark = pytest.mark.filterwarnings("ignore:the step at t")
FITTED = {200: (0.15814, 0.18629), 320: (0.11378, 0.27502), 520: (0.08022, 0.34213)}


def history(case, method="CompactDDM", **changes):
    settings = case.defaults | changes
    dt, scheme, until, _ = (settings.pop(name) for name in ("dt", "scheme", "until", "method"))
    stepper = TimeStepper(Solver(case(), method, **settings), dt, scheme)
    stepper.run(until)
    return stepper.history | {"factorisations": stepper.factorisations}


@pytest.mark.long
def test_chemistry():
    found = history(Chemistry)
    for step, (fed, made) in FITTED.items():
        assert found["integral"][step] == pytest.approx([fed, fed, made], rel=0.02)
    assert found["integral"][200:].sum(axis=1) == pytest.approx(0.502655, rel=0.003)
    assert found["factorisations"] == 1


@pytest.mark.long
@pytest.mark.parametrize(("method", "miss"), [("DDM1", -0.21), ("Mix0DDM", -0.10)])
def test_chemistry_with_the_papers_methods(method, miss):
    found = history(Chemistry, method, h=0.02, refine=2, until=10)
    assert found["integral"][-1].sum() == pytest.approx(0.502655, rel=0.006)
    assert found["integral"][-1, 2] / FITTED[200][1] - 1 == pytest.approx(miss, abs=0.01)


@pytest.mark.long
def test_cahn_hilliard():
    found = history(Spinodal)
    energy, mass = found["energy"], found["integral"][:, 0]
    assert found["t"][-1] == 0.008
    assert energy[0] == pytest.approx(2.540, rel=0.005)
    assert energy[[5, 20, 40]] == pytest.approx([2.32, 1.6, 1.25], rel=0.08)
    assert 0.3 < energy[-1] < 0.6 and (np.diff(energy) <= 0).all()
    assert mass == pytest.approx(mass[0], rel=1e-10)


@pytest.mark.long
@pytest.mark.parametrize("method", ["DDM1", "NSDDM"])
def test_cahn_hilliard_with_the_papers_methods(method):
    found = history(Spinodal, method, until=1e-4)
    assert found["energy"][[0, 5, 20]] == pytest.approx([2.54, 2.32, 1.6], rel=0.015)
    assert (np.diff(found["energy"]) <= 0).all()
    assert found["integral"][:, 0] == pytest.approx(found["integral"][0, 0], rel=1e-10)


@pytest.mark.long
@pytest.mark.dune
@pytest.mark.parametrize(("case", "until"), [(Chemistry, 1.0), (Spinodal, 5e-5)])
def test_the_engines_agree(case, until):
    ours, theirs = (history(case, h=0.02, until=until, engine=e) for e in ("embedded", "dune"))
    assert theirs["energy"] == pytest.approx(ours["energy"], rel=1e-6)
    assert theirs["integral"] == pytest.approx(ours["integral"], rel=1e-6, abs=1e-8)


def test_coupling_by_a_laplacian_does_not_fill_the_factors(monkeypatch):
    fills, splu = [], linalg.splu

    def counted(matrix, **settings):
        factors = splu(matrix, **settings)
        fills.append(factors.nnz / matrix.nnz)
        return factors

    monkeypatch.setattr(linalg, "splu", counted)
    history(Spinodal, until=5e-6)
    assert 1 < max(fills) < 10  # 7 with pivots on the diagonal, 27 with partial pivoting
