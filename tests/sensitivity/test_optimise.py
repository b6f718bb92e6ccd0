"""Optimal shapes against the known ones, and what a search does when things go wrong."""

import json
import runpy

import numpy as np
import pytest
import ufl
from processes import ROOT
from pytest import approx

from ddfem_app import InputError, SolveError, Solver, optimise
from ddfem_app.geometry import SDF, Ball, Box, load
from ddfem_app.problems import Elasticity, Poisson, Roller, Traction

total = lambda s: s.integrate(lambda x, U, DU: U[0])


class Star(SDF):
    """Its radius is `mean` + Σ a cos(kθ + φ) over the `waves` (a, k, φ)."""

    def __init__(self, mean, waves):
        super().__init__(name="star")
        self.mean, self.waves, self.dimension = mean, waves, 2

    def sdf(self, x):
        angle = ufl.atan2(x[1], x[0])
        radius = self.mean + sum(a * ufl.cos(k * angle + phase) for a, k, phase in self.waves)
        return ufl.sqrt(ufl.dot(x, x) + 1e-30) - radius

    def extent(self, dim):
        reach = self.mean + sum(abs(a) for a, *_ in self.waves)
        return np.full(2, -reach), np.full(2, reach)


@pytest.mark.long
def test_the_disc_is_stiffest_in_torsion():
    class Section(Poisson):
        source, boundary, mean = 1.0, {"star": 0.0}, 0.8
        waves = [0.15, 0.1, 0.08, -0.06, 0.05, 0.03, -0.04, 0.02, 0.02, -0.03]

        def domain(self):
            waves = [(a, 2 + k // 2, k % 2 * np.pi / 2) for k, a in enumerate(self.waves)]
            return Star(self.mean, waves)

    bounds = {"mean": (0.6, 1.3), "waves": (-0.16, 0.16)}
    best = optimise(Section(), lambda s: -total(s), bounds, {"measure": np.pi})
    assert best.history[0].objective > -0.4 * np.pi / 8
    assert (total(best), best.measure) == approx((np.pi / 8, np.pi), rel=0.005)


@pytest.mark.long
def test_the_best_hole_is_an_ellipse():
    class Plate(Elasticity):
        young, plane, waves = 1e3, "stress", [-0.1, 0.03] + [0.0] * 8

        def domain(self):
            hole = Star(1.0, [(a, 2 * k, 0.0) for k, a in enumerate(self.waves, 1)])
            return Box((0, 0), (50, 50)) - hole

        @property
        def boundary(self):
            face = self.domain.face
            loads = {face((50, 9)): Traction((1.5, 0)), face((9, 50)): Traction((0, 1))}
            return loads | {(face((0, 9)), face((9, 0))): Roller}

    reach = 0.3 / np.arange(1, 11) ** 2
    rim = lambda s: s.smooth_peak("von_mises", 8, over="star")
    best = optimise(Plate(), rim, {"waves": (-reach, reach)})
    assert best.history[0].objective > 3 and rim(best) == approx(2.5, rel=0.005)
    waves = np.array(best.parameters["waves"])
    assert (1 + waves.sum()) / (1 + waves @ (-1) ** np.arange(1, 11)) == approx(1.5, rel=0.05)


class Dome(Poisson):
    radius, source, boundary, largest = 0.5, 1.0, {"rim": 0.0}, np.inf

    def domain(self):
        if self.radius > self.largest:
            raise SolveError("too large")
        return Ball(self.radius, (0, 0), name="rim")


def miss(solution):
    """It is least at the radius 0.6."""
    return (solution((0, 0))[0] / 0.09 - 1) ** 2 + 0.01


def test_it_steps_back_from_what_cannot_be_solved():
    best = optimise(Dome(largest=0.65), miss, {"radius": (0.2, 3)}, h=0.1)
    assert any(trial.objective is None for trial in best.history)
    assert best.parameters["radius"] == best.problem.radius == approx(0.6, rel=2e-3)


def test_it_resumes_from_its_log(tmp_path):
    def interrupted(solution):
        if log.exists() and len(json.loads(log.read_text())) == 3:
            raise KeyboardInterrupt
        return miss(solution)

    log, bounds = tmp_path / "log.json", {"radius": (0.2, 1)}
    with pytest.raises(KeyboardInterrupt):
        optimise(Dome(), interrupted, bounds, log=log, h=0.1)
    best = optimise(Dome(), miss, bounds, log=log, h=0.1)
    assert best.history[3].objective == approx(min(t.objective for t in best.history[:3]))
    assert best.parameters["radius"] == approx(0.6, rel=2e-3)
    with pytest.raises(InputError, match="no log of these parameters"):
        optimise(Dome(), miss, {"source": (0, 2)}, log=log)


@pytest.mark.long
def test_a_frequency_as_a_constraint():
    best = optimise(Dome(), lambda s: -s.measure, {"radius": (0.2, 1)}, {"frequency": (0.5, None)})
    assert best.parameters["radius"] == approx(2.404826 / np.pi, rel=2e-3)


@pytest.mark.parametrize(
    ("bounds", "constraints", "words"),
    [
        (["radius"], None, "maps names to bounds"),
        ({"radios": (0, 1)}, None, "no attribute 'radios'"),
        ({"radius": 1.0}, None, r"are \(low, high\)"),
        ({"radius": (1, 0)}, None, "lower one first"),
        ({"radius": (1, 2)}, None, "starts outside"),
        ({"radius": (0.2, 1)}, {"measure": (None, None)}, "a constraint is one value"),
    ],
)
def test_bad_input(bounds, constraints, words):
    with pytest.raises(InputError, match=words):
        optimise(Dome(), miss, bounds, constraints)


@pytest.mark.long
def test_constraints_that_cannot_be_kept():
    with pytest.raises(SolveError, match="keep the constraints"):
        optimise(Dome(), miss, {"radius": (0.2, 0.6)}, {"measure": (2, None)}, h=0.15, steps=5)


@pytest.mark.parametrize(("dim", "suffix"), [(2, "dxf"), (3, "stl")])
def test_a_saved_shape_is_read_back(tmp_path, dim, suffix):
    shape = Box((0,) * dim, (2, 1, 1)[:dim]) - Ball(0.6, (0,) * dim, name="bite")
    solution = Solver(Poisson(domain=shape, boundary={"bite": 0.0}), h=0.3).solve()
    again = load(solution.save(tmp_path / f"shape.{suffix}"))
    measure = Solver(Poisson(domain=again, boundary={again: 0.0}), h=0.3).solve().measure
    assert measure == approx(2 - np.pi * 0.6**dim / (2 * dim), rel=1e-3)
    with pytest.raises(InputError, match=f"is saved as .{suffix}"):
        solution.save(tmp_path / ("shape.stl" if dim == 2 else "shape.dxf"))


@pytest.fixture
def printed(tmp_path, monkeypatch, capsys):
    def run(name):
        monkeypatch.chdir(tmp_path)
        runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
        return [line.replace(",", "").split() for line in capsys.readouterr().out.splitlines()]

    return run


@pytest.mark.long
def test_the_lighter_bracket(printed):
    (area, spot), (least, last) = (map(float, w[1::3]) for w in printed("lighter_bracket.py")[:2])
    assert least < 0.8 * area and last <= spot


@pytest.mark.long
def test_the_hidden_conductivity(printed):
    error, height = map(float, printed("hidden_conductivity.py")[0][2::2])
    assert error < 0.15 * height
