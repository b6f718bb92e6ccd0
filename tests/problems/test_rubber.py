"""A nearly incompressible solid does not lock, and its stress does not oscillate."""

import numpy as np
import pytest
from pytest import approx

from ddfem_app import Solver
from ddfem_app.geometry import Ball, Box
from ddfem_app.problems import Elasticity, Hyperelasticity, Pressure, Symmetry

OUTER, YOUNG, POISSON = 2.5, 1e5, 0.49995


@pytest.mark.parametrize(
    ("family", "dim", "axisymmetric", "h", "within"),
    [
        (Elasticity, 2, False, None, 0.002),
        (Elasticity, 2, False, 0.15, 0.005),
        (Elasticity, 2, True, 0.1, 0.02),
        pytest.param(Hyperelasticity, 2, False, 0.15, 0.005, marks=pytest.mark.long),
        pytest.param(Elasticity, 3, False, 0.4, 0.05, marks=pytest.mark.long),
    ],
)
def test_a_thick_shell_under_pressure(family, dim, axisymmetric, h, within, engine):
    """Lamé's pipe or sphere, with a bore of radius 1 and a pressure of 1."""
    origin, power = [0] * dim, dim + axisymmetric
    shape = (Ball(OUTER, origin) - Ball(1, origin, name="bore")) & Box(
        origin, [3] * dim, name="cut"
    )
    problem = family(
        domain=shape, young=YOUNG, poisson=POISSON, axisymmetric=axisymmetric,
        boundary={"bore": Pressure(1.0), "cut": Symmetry},
    )  # fmt: skip
    shell = Solver(problem, h=h, engine=engine).solve()
    n = np.abs(np.random.default_rng(1).normal(size=(40, dim)))
    n, r = n / np.linalg.norm(n, axis=1)[:, None], np.linspace(1, OUTER, 40)
    mean = 1 / (OUTER**power - 1)
    shear = mean * (OUTER / r) ** power / (power - 1)
    radial = n[:, :, None] * n[:, None]
    exact = mean * np.eye(dim) + shear[:, None, None] * (np.eye(dim) - power * radial)
    assert np.abs(shell.stress(r[:, None] * n)[:, :dim, :dim] - exact).max() < within
    assert shell(n[0]) @ n[0] == approx((1 + POISSON) * shear[0] / YOUNG, rel=within / 5)
