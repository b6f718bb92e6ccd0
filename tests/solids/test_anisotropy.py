"""Anisotropic solids against closed forms."""

import numpy as np
import pytest
import ufl

from ddfem_app import InputError, Piecewise, Solver
from ddfem_app.geometry import Ball, Box
from ddfem_app.problems import Clamp, Elasticity, Orthotropic, Pressure, Roller, Traction

WOOD = {"young": (12.0, 1.0, 0.6), "shear": (0.05, 0.7, 0.8), "poisson": (0.4, 0.45, 0.35)}
pytestmark = pytest.mark.filterwarnings("ignore:the problem is singular")


def pulled(dim, **settings):
    """The strain under a small tension along x, over that."""
    shape, stress = Ball(1, (0,) * dim), np.diag(1e-3 * np.eye(dim)[0]).tolist()
    load = {shape: Traction(lambda n: ufl.as_matrix(stress) * n)}
    problem = Elasticity(domain=shape, boundary=load, **settings)
    return 1e3 * Solver(problem, h=0.5).solve().strain((0.1,) * dim)


def test_a_ply_at_an_angle(engine):
    c, s = np.cos(0.5), np.sin(0.5)
    strain = pulled(2, stiffness=Orthotropic(**WOOD, axes=0.5), plane="stress")
    assert strain[0, 0] == pytest.approx(
        c**4 / 12 + (1 / 0.8 - 0.7 / 12) * (s * c) ** 2 + s**4, 1e-4
    )
    shear = (2.7 / 12 - 1 / 0.8) * s * c**3 - (2 + 0.7 / 12 - 1 / 0.8) * s**3 * c
    assert 2 * strain[0, 1] == pytest.approx(shear, rel=1e-4)


def test_axes_in_space():
    """The pull is along the material's third axis, and y is its first."""
    strain = pulled(3, stiffness=Orthotropic(**WOOD, axes=[(0, 2, 0), (0, 1, 1)]))
    assert np.diag(strain) == pytest.approx([1 / 0.6, -0.45 / 12, -0.4], abs=2e-3)


def test_a_matrix_in_voigts_order():
    root = np.random.default_rng(0).normal(size=(6, 6))
    stiffness = root @ root.T + 3 * np.eye(6)
    e = pulled(3, stiffness=stiffness)
    voigt = [*np.diag(e), 2 * e[1, 2], 2 * e[0, 2], 2 * e[0, 1]]
    assert voigt == pytest.approx(np.linalg.inv(stiffness)[0], abs=3e-4)


@pytest.mark.parametrize("is_turned", [False, True])
def test_a_wound_ring_has_lekhnitskiis_stress(is_turned):
    """Its fibres run round it, and are nine times as stiff."""
    along = lambda x: [[x[0], x[1]], [-x[1], x[0]]]
    if is_turned:
        ring = Box((1, 0), (2, 0.3))
        settings = {"axisymmetric": True, "boundary": {ring.face((1, 0.1)): Pressure(1e-3)}}
    else:
        ring = Ball(2, (0, 0)) - Ball(1, (0, 0), name="bore")
        settings = {"plane": "stress", "boundary": {"bore": Pressure(1e-3)}}
    young, axes = ((1, 1, 9), None) if is_turned else ((1, 9, 1), along)
    stiffness = Orthotropic(young, (1, 1, 1), (0, 0, 0), axes)
    solution = Solver(Elasticity(domain=ring, stiffness=stiffness, **settings)).solve()
    assert solution((1, 0))[0] == pytest.approx(1e-3 * 3 * 65 / 63 / 9, rel=0.005)


def test_axes_by_part_and_with_units():
    bar, first = Box((0, 0), (20, 2)), Box((-1, -1), (10, 3))
    bar.units = "mm"
    ply = lambda angle: Orthotropic(("12 GPa", "1 GPa", "1 GPa"), (500,) * 3, (0, 0, 0), angle)
    ends = {bar.face((0, 1)): Clamp, bar.face((20, 1)): Traction((6, 0))}
    problem = Elasticity(
        domain=bar, boundary=ends, stiffness=Piecewise({first: ply(0)}, ply(np.pi / 2))
    )
    assert Solver(problem).solve()((20, 1))[0] == pytest.approx(60 / 12e3 + 60 / 1e3)


def test_a_users_own_stiffness_and_damping_stay_theirs():
    class OnBed(Elasticity):
        domain, young, poisson, stiffness, damping = Box((0, 0), (1, 1)), 1.0, 0.0, 50.0, 2.0
        boundary = {domain.face((0, 0.5)): Roller}

        def S_i(self, t, x, U, DU):
            return ufl.as_vector([0.0, 1.0]) - self.stiffness * self.damping * U

    assert Solver(OnBed(), h=0.5).solve()((0.5, 0.5))[1] == pytest.approx(0.01)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"stiffness": np.eye(3)}, "a 6 × 6 matrix"),
        ({"stiffness": -np.eye(6)}, "positive definite"),
        ({"stiffness": np.eye(6) + 0.1}, "out of its plane"),
        ({"stiffness": Orthotropic((1, 12, 1), (1, 1, 1), (0.3,) * 3)}, "no material has these"),
        ({"stiffness": Orthotropic(1, 1, 0.3)}, "three positive numbers"),
        ({"stiffness": Orthotropic(**WOOD, axes=[(1, 0), (2, 0)])}, "neither zero nor parallel"),
        ({"stiffness": Orthotropic(**WOOD, axes=np.eye(3))}, "two vectors of 2 numbers"),
    ],
)
def test_bad_input(settings, words):
    with pytest.raises(InputError, match=words):
        pulled(2, **settings)
