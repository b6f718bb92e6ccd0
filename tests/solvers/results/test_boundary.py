"""Fluxes that balance, integrals over the boundary, and peaks."""

import numpy as np
import pytest
import ufl

from ddfem_app import (
    BndFlux_v,
    BndValue,
    DDFEMWarning,
    InputError,
    Outflow,
    Piecewise,
    Solver,
    TimeStepper,
    TotalFlux,
)
from ddfem_app.geometry import Ball, Box
from ddfem_app.problems import (
    Clamp,
    Elasticity,
    Force,
    Poisson,
    ReactionAdvection,
    Roller,
    Traction,
)

METHODS = [
    "SharpDDM",
    "CompactDDM",
    "NSDDM",
    "DDM1",
    pytest.param("Fitted", marks=pytest.mark.fitted),
]
SQUARE = Box((0, 0), (1, 1))


@pytest.mark.engines_differ
@pytest.mark.long
@pytest.mark.parametrize("method", METHODS)
def test_the_fluxes_of_a_flow_balance_its_source(method, engine):
    ring = Ball(1, (0, 0), name="rim") - Ball(0.4, (0, 0), name="bore")
    problem = ReactionAdvection(
        domain=ring,
        velocity=lambda x: x / ufl.dot(x, x),
        diffusivity=0.5,
        source=1.0,
        boundary={"bore": 1.0, "rim": Outflow},
    )
    solution = Solver(problem, method, h=0.0125, order=1, engine=engine).solve()
    inner, outer = solution.flux("bore")[0], solution.flux(Outflow)[0]
    assert inner + outer == pytest.approx(
        solution.measure, rel=1e-9 if method in ("SharpDDM", "Fitted") else 0.01
    )
    # u = a + b r² − r² ln r, with u′(1) = 0 and u(0.4) = 1
    a = 1 - 0.16 * (0.5 - np.log(0.4))
    assert outer == pytest.approx(2 * np.pi * (a + 0.5), rel=1e-3 if method == "SharpDDM" else 0.03)


@pytest.mark.parametrize("method", ["SharpDDM", "CompactDDM"])
def test_walls_that_meet_share_their_corner(method):
    problem = Poisson(domain=Ball(9, (0, 0)), box=SQUARE, source=1.0, boundary={(1, 2, 3, 4): 0.0})
    solution = Solver(problem, method, h=0.1, order=2).solve()
    assert [solution.flux(wall)[0] for wall in (1, 2, 3, 4)] == pytest.approx([0.25] * 4, rel=1e-8)
    assert solution.flux((1, 2, 3, 4)) == pytest.approx(1)


@pytest.mark.parametrize("method", [m for m in METHODS if m != "DDM1"])
def test_a_support_and_a_load_on_one_piece_are_told_apart(method, engine):
    beam = Box((0, 0), (4, 1), name="skin")
    held, load = Clamp(where=lambda x: x[0] < 1e-9), Force((1, -3), where=lambda x: x[0] > 3)
    problem = Elasticity(domain=beam, young=1e3, boundary={"skin": [held, load]})
    bent = Solver(problem, method, engine=engine).solve()
    assert bent.reaction(held) == pytest.approx([-1, 3], rel=1e-8 if method == "SharpDDM" else 0.01)
    assert bent.reaction(Clamp) + bent.reaction(load) == pytest.approx([0, 0], abs=1e-7)
    with pytest.raises(InputError, match="own conditions"):
        bent.reaction(Clamp())


@pytest.mark.parametrize("method", [m for m in METHODS if m != "DDM1"])
def test_integrals_over_the_boundary(method):
    disc, upper = Ball(1, (0, 0)), BndValue(lambda x: x[0], where=lambda x: x[1] > 0)
    problem = Poisson(domain=disc, boundary={disc: [upper, BndFlux_v(lambda n: n[0])]})
    solution = Solver(problem, method, h=0.008 if method == "NSDDM" else None).solve()
    miss = 1e-6 if method == "SharpDDM" else 0.02
    squares = solution.integrate(lambda x, U, DU: [U[0] ** 2, DU[0, 0]], over=upper)
    assert squares[0] == pytest.approx(np.pi / 2, rel=miss)
    if method != "NSDDM":  # whose gradient on a value piece does not converge
        assert squares[1] == pytest.approx(np.pi, rel=miss)
    assert solution.integrate(lambda U, n: U[0] * n[0], over=disc) == pytest.approx(np.pi, rel=miss)


def test_a_total_flux_follows_time_and_enters_whole():
    ball = Ball(1, (0, 0, 0))
    heated = Poisson(
        domain=ball, boundary={ball: TotalFlux(lambda t: 2 * t, where=lambda x: x[2] > 0.3)}
    )
    last = TimeStepper(Solver(heated, h=0.3), 0.5, "crank-nicolson").run(1)
    assert last.flux(ball) == pytest.approx(-2) and last.integrate(
        lambda x, U, DU: U[0]
    ) == pytest.approx(1)


def test_a_peak_follows_changed_values():
    disc = Ball(1, (0, 0))
    solution = Solver(
        Poisson(domain=disc, boundary={disc: 0.0}, source=4.0), h=0.3, order=2
    ).solve()
    for height in (1, 3):
        solution.values *= height
        assert solution.peak(solution.names[0]).value == pytest.approx(height, rel=1e-3)


def test_kirschs_peak(engine):
    plate = Box((0, 0), (40, 40)) - Ball(1, (0, 0))
    sides = {plate.face(point): Roller for point in ((0, 5), (5, 0))}
    problem = Elasticity(
        domain=plate,
        young=1.0,
        plane="stress",
        boundary=sides | {plate.face((40, 5)): Traction((1, 0))},
    )
    watched = {"peak": lambda u: u.peak("von_mises").value}
    solution = Solver(problem, engine=engine).solve(2e-3, quantities=watched)
    peak = solution.peak("von_mises")
    assert peak.value == pytest.approx(3.004, rel=2e-3) and not peak.is_singular
    assert peak.point == pytest.approx([0, 1], abs=0.02)
    assert solution.von_mises(peak.point) == pytest.approx(peak.value)


@pytest.mark.parametrize("method", ["SharpDDM", "CompactDDM"])
def test_a_peak_between_the_nodes(method):
    disc = Ball(1, (0.013, 0.027))
    solution = Solver(
        Poisson(domain=disc, source=4.0, boundary={disc: 0}), method, h=0.1, order=2
    ).solve()
    assert solution.peak("u").point == pytest.approx([0.013, 0.027], abs=2e-3)
    assert solution.peak(lambda x, U, DU: DU[0, 0]).value == pytest.approx(2, rel=0.01)
    with pytest.raises(InputError, match="choose from u"):
        solution.peak("von_mises")


def heat(domain, values, **more):
    boundary = {domain.face(point): value for point, value in values.items()}
    return Poisson(domain=domain, boundary=boundary, **more)


def solid(support, **more):
    boundary = {SQUARE.face((0, 0.5)): support, SQUARE.face((1, 0.5)): Traction((1, 0))}
    return Elasticity(
        domain=SQUARE, boundary=boundary | more.pop("more", {}), **{"young": 1.0} | more
    )


ENDS = {(0, 0.3): 1.0, (1, 0.3): 0.0}
CORNERS = {
    "a sharp inner corner": lambda: heat(SQUARE - Box((0.5, 0.5), (2, 2)), ENDS),
    "the edge of a given value": lambda: heat(
        SQUARE, {(0, 0.3): BndValue(1.0, where=lambda x: x[1] < 0.5), (1, 0.3): 0.0}
    ),
    "a jump in the given values": lambda: heat(SQUARE, {(0, 0.3): 1.0, (0.5, 0): 0.0}),
    "a corner of a material": lambda: heat(
        SQUARE, ENDS, diffusivity=Piecewise({Box((0.3, 0.3), (0.7, 0.7)): 100}, 1)
    ),
    "the edge of a support": lambda: solid(Clamp),
    "none: a value meets a wall": lambda: heat(SQUARE, ENDS, source=lambda x: 9 * x[1] ** 4),
    "none: a round inclusion": lambda: heat(
        SQUARE, ENDS, diffusivity=Piecewise({Ball(0.2, (0.5, 0.5)): 100}, 1)
    ),
    "none: a roller": lambda: solid(
        Roller, body_force=lambda x: [x[1] ** 4, 0], more={SQUARE.face((0.5, 0)): Roller}
    ),
}


@pytest.mark.parametrize("name", CORNERS)
def test_a_peak_is_called_singular_where_it_grows_without_end(name):
    problem, is_singular = CORNERS[name](), not name.startswith("none")
    what = "von_mises" if isinstance(problem, Elasticity) else lambda DU: ufl.inner(DU, DU) ** 0.5
    coarse, fine = (Solver(problem, h=h, order=2).solve() for h in (0.08, 0.02))
    if not is_singular:
        assert fine.peak(what).value == pytest.approx(coarse.peak(what).value, rel=0.05)
        return
    with pytest.warns(DDFEMWarning, match=f"is singular: it sits at {name}"):
        peaks = [solution.peak(what) for solution in (coarse, fine)]
    assert peaks[1].value > 1.15 * peaks[0].value and f"singular at {name}" in str(peaks[1])
