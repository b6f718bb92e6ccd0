"""Mistakes get one line that names the cause and the remedy."""

import re

import pytest
import ufl

from ddfem_app import (
    BndFlux_v,
    BndValue,
    DDFEMWarning,
    DiffuseDomain,
    InputError,
    Problem,
    Solver,
)
from ddfem_app.geometry import Ball, Box, HalfSpace
from ddfem_app.problems import Poisson

DISC = Ball(1, (0, 0), name="rim")


def solve(h=0.1, settings=None, **parameters):
    problem = Poisson(**{"domain": DISC, "boundary": {"rim": 0.0}, **parameters})
    return Solver(problem, h=h, **(settings or {})).solve()


def with_terms(**terms):
    return Solver(type("Mine", (Problem,), {"domain": DISC, **terms})())


MISTAKES = {
    "method": (lambda: DiffuseDomain("ddm_1"), "did you mean 'DDM1'.*CompactDDM, DDM1, DDM2"),
    "engine": (lambda: solve(settings={"engine": "fast"}), "unknown engine.*embedded"),
    "parameter": (lambda: Poisson(sourse=1), "did you mean 'source'.*diffusivity"),
    "piece": (lambda: solve(boundary={"edge": 0}), "unknown piece.*'edge'.*rim"),
    "wall": (lambda: solve(boundary={5: 0}), r"unknown boundary key 5.*4 \(y high\)"),
    "unreached wall": (lambda: solve(boundary={1: 0}), "wall 1 owns no part.*rim"),
    "hidden piece": (
        lambda: solve(domain=DISC | Ball(0.2, (0, 0), name="in"), boundary={"in": 0}),
        "'in' owns no part.*rim, in",
    ),
    "empty where": (
        lambda: solve(boundary={"rim": BndValue(0, where=lambda x: x[0] > 2)}),
        "owns no",
    ),
    "two values": (lambda: solve(boundary={"rim": [BndValue(0), BndFlux_v(1)]}), "same component"),
    "component": (
        lambda: solve(boundary={"rim": BndValue(0, components=[1])}),
        "component 1.*has 1",
    ),
    "data length": (lambda: solve(boundary={"rim": BndValue((1, 2))}), r"\(2,\).*\(1,\)"),
    "data as text": (lambda: solve(boundary={"rim": "hot"}), "no number with a unit"),
    "arguments": (
        lambda: solve(boundary={"rim": BndFlux_v(lambda a, b: 0)}),
        r"\(t, x, U, DU, n\)",
    ),
    "flux shape": (
        lambda: with_terms(F_v=lambda s, t, x, U, DU: DU[0, :]),
        r"F_v.*\(2,\).*\(1, 2\)",
    ),
    "source shape": (lambda: with_terms(S_e=lambda s, t, x, U, DU: x[0]), r"S_e.*\(\).*\(1,\)"),
    "scalar and vector": (lambda: solve(reaction=lambda U: 1 - U), r"S_i is no valid.*U\[0\]"),
    "no return": (lambda: with_terms(S_e=lambda s, t, x, U, DU: None), "return"),
    "second derivative": (
        lambda: with_terms(S_i=lambda s, t, x, U, DU: ufl.div(DU)),
        "differentiates",
    ),
    "misspelt term": (lambda: with_terms(Fv=lambda s, t, x, U, DU: DU), "call it F_v"),
    "no terms": (with_terms, "no equation"),
    "coefficient": (lambda: solve(diffusivity=(1, 2, 3)), r"diffusivity.*\(3,\)"),
    "class": (lambda: Solver(Poisson), r"write Poisson\(\)"),
    "no domain": (lambda: Solver(Poisson()), "set it to a shape"),
    "empty": (lambda: solve(domain=DISC & Ball(1, (3, 0))), "empty"),
    "cut away": (lambda: solve(domain=DISC - Ball(2, (0, 0))), "empty"),
    "endless": (lambda: solve(domain=HalfSpace((0, 0), (1, 0))), "no end"),
    "box": (lambda: solve(box=((0, 0, 0), (1, 1, 1))), "dimensions must agree"),
    "h": (lambda: solve(h=0), "h must be positive"),
    "huge h": (lambda: solve(h=5), "try h = 0.033"),
    "epsilon": (lambda: DiffuseDomain(epsilon=-1), "epsilon must be positive"),
    "order": (lambda: solve(settings={"order": 7}), "from 1 to 6"),
    "order of a band": (lambda: solve(settings={"order": 4, "method": "NSDDM"}), "NSDDM has no"),
    "order on Dune": (lambda: solve(settings={"order": 4, "engine": "dune"}), "Dune has no"),
    "refine": (lambda: solve(settings={"refine": -1}), "whole number"),
    "memory": (lambda: solve(h=1e-6), "GB.*larger h"),
    "absurd h": (lambda: solve(h=1e-300), "GB.*larger h"),
    "memory by refining": (lambda: solve(settings={"refine": 24}), "GB.*less refinement"),
    "probe": (lambda: solve()((0.8, 0.8)), r"\(0.8, 0.8\) lies 0.131 outside"),
    "probe past a wall": (lambda: solve(box=((0, -2), (2, 2)))((-0.5, 0)), "outside"),
    "probe in 3D": (lambda: solve()((0, 0, 0)), "2 finite numbers"),
    "gradient": (lambda: solve().gradient((2, 0)), "outside"),
    "file type": (lambda: solve().save("plate.stl"), r"\.vtu"),
    "picture type": (lambda: solve().plot("plate.doc"), r"\.png"),
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_mistake(mistake):
    act, message = MISTAKES[mistake]
    with pytest.raises(InputError, match=message) as raised:
        act()
    assert "\n" not in str(raised.value)


@pytest.mark.parametrize(
    ("shape", "what"),
    [
        (Box((0, 0), (1, 1)) | Box((0.5, 0.5), (2, 0.52)), "part of the shape"),
        (Box((0, 0), (2, 1)) - Box((0.5, 0.5), (3, 0.52)), "gap"),
        (Box((0, 0), (2, 1)) - Ball(0.01, (0.72, 0.53)), "gap"),
    ],
    ids=["fin", "slit", "pinhole"],
)
def test_a_thin_feature_suggests_an_h_that_resolves_it(shape, what):
    problem = Poisson(domain=shape, boundary={shape: 0.0})
    with pytest.warns(DDFEMWarning, match=f"{what} near .* about 0.0[12]") as caught:
        Solver(problem, "CompactDDM", h=0.05)
    Solver(problem, h=0.05)
    Solver(problem, "CompactDDM", h=float(re.search(r"h = ([\d.]+)", str(caught[0].message))[1]))


def test_an_interface_narrower_than_the_cells_warns():
    with pytest.warns(DDFEMWarning, match="too narrow.*try h"):
        solve(settings={"method": DiffuseDomain("DDM1", epsilon=0.05)})
