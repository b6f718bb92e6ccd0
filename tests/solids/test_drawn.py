"""Seeded combinations of all that a solid can do, each against an exact answer."""

import os
import random

import numpy as np
import pytest

from ddfem_app import Solver
from ddfem_app.geometry import Box, HalfSpace
from ddfem_app.problems import (
    Clamp,
    Contact,
    Elasticity,
    Orthotropic,
    Plasticity,
    Pressure,
    Roller,
)

FEATURES = "buckling", "harmonic", "anisotropy", "contact", "plasticity"


@pytest.mark.long
@pytest.mark.parametrize("seed", range(int(os.environ.get("DRAWS", "20"))))
def test_a_drawn_bar_that_is_pressed(seed):
    """It has no Poisson's effect, so it is a rod. It lies along y, or at an angle to that."""
    pick, feature = random.Random(seed).choice, FEATURES[seed % 5]
    space = pick(["stress", "strain", "axis", "3D"])
    if (space, feature) in (("axis", "buckling"), ("strain", "plasticity")):
        space = "stress"  # the first would not bend, and the second is not uniaxial
    dim, length = 2 + (space == "3D"), 16.0 if feature == "buckling" else 3.0
    angle = pick([0.0, 0.4, 2.0]) if space in ("stress", "strain") else 0.0
    turn = np.eye(dim)
    turn[:2, :2] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
    bar = Box((0,) * dim, (1, length, 1.3)[:dim])
    bar, at = bar.rotate(angle) if angle else bar, lambda y: turn @ (0.5, y, 0.6)[:dim]
    settings = {"young": 1e3, "poisson": 0.0, "density": 2.0, "axisymmetric": space == "axis"}
    settings["plane"] = "stress" if space == "stress" else "strain"
    if feature == "anisotropy" or (feature != "plasticity" and pick([False, True])):
        own = Orthotropic((300, 1e3, 200), (500,) * 3, (0, 0, 0), angle)
        settings |= {"stiffness": own, "young": None, "poisson": None}
    gap, seat = 0.0, Clamp
    if feature == "contact" or (feature == "plasticity" and pick([False, True])):
        gap = pick([0.0, 0.01])
        seat = Contact(
            HalfSpace(at(-gap), turn[:, 1]), pick([0.0, 0.2]) * (not gap and feature == "contact")
        )
    elif feature == "plasticity":
        seat = Roller
        settings["boundary"] = (
            {} if space == "axis" else {bar.face(turn @ (0, 1, 0.6)[:dim]): Roller}
        )
        settings["boundary"] |= {bar.face((0.5, 1, 0)): Roller} if dim == 3 else {}
    boundary = settings.pop("boundary", {}) | {
        bar.face(at(0)): seat,
        bar.face(at(length)): Pressure(1.0),
    }
    kind, shortening = Elasticity, length / 1e3
    if feature == "plasticity":
        kind, shortening = Plasticity, length * (1e-3 + 0.2 / 100)
        settings |= {"yield_stress": 0.8, "hardening": 100.0}
    grid = pick([{}, {"h": 0.45, "order": pick([2, 3])}]) if dim == 2 else {"h": 0.5}
    grid |= {"cells": pick(["boxes", "simplices"])} if "h" in grid else {}
    if feature == "harmonic":
        settings["damping"] = a, b = pick([(0.0, 0.0), (1.0, 0.003)])
    solver = Solver(kind(domain=bar, boundary=boundary, **settings), **grid)
    if feature == "buckling":
        assert solver.buckling()[0].factor == pytest.approx(np.pi**2 * 1e3 / 48 / 256, rel=0.01)
    elif feature == "harmonic":
        modulus = 1e3 * (1 + 2j * np.pi * b)
        k = np.sqrt(2 * (4 * np.pi**2 - 2j * np.pi * a) / modulus)
        tip = solver.harmonic(1.0)[0](at(length)) @ turn[:, 1]
        assert tip == pytest.approx(-np.tan(k * length) / k / modulus, rel=1e-3)
    else:
        assert solver.solve()(at(length)) @ turn[:, 1] == pytest.approx(-gap - shortening, rel=1e-3)
