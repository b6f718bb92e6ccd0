"""A mass and a density that vary."""

import numpy as np
import pytest
import ufl
from scipy import linalg

from ddfem_app import BndValue, InputError, Piecewise, Solver, TimeStepper
from ddfem_app.geometry import Ball, Box
from ddfem_app.problems import NavierStokes, Poisson, Velocity

DISC = Ball(1, (0, 0))


def errors(problem, exact, engine="embedded"):
    solver = Solver(problem, h=0.25, engine=engine)
    return [TimeStepper(solver, dt).run(1).error(exact) for dt in (0.1, 0.05)]


def test_a_mass_of_x_and_u_keeps_the_second_order(engine):
    """(1 + x²) 2u u′ = 1 + x², so u² = 1 + t. With u² as the unknown it would be exact."""
    problem = Poisson(domain=DISC, mass=lambda x, U: (1 + x[0] ** 2) * 2 * U[0], initial=1.0)
    problem.source = lambda x, U: (1 + x[0] ** 2) * U[0]
    coarse, fine = errors(problem, lambda x: 1.5, engine)
    assert fine < 1e-4 and coarse / fine > 3.6


def test_a_piecewise_mass_weighs_the_balance():
    core = Ball(0.5, (0, 0))
    problem = Poisson(domain=DISC, mass=Piecewise({core: 9.0}, 1.0), capacity=2.0)
    problem.initial = Piecewise({core: 1.0}, 0.0)
    assert TimeStepper(Solver(problem, h=0.15), 2.0).run(60)((0.9, 0)) == pytest.approx(
        [0.75], rel=1e-4
    )


def test_a_matrix_couples_the_rates():
    mass = [[2.0, 1.0], [-0.5, 1.0]]
    problem = Poisson(
        domain=DISC, components=2, mass=mass, reaction=lambda U: -U, initial=(1.0, 2.0)
    )
    coarse, fine = errors(problem, lambda x: list(linalg.expm(-np.linalg.inv(mass)) @ [1, 2]))
    assert fine < 1e-4 and coarse / fine > 3.6
    with pytest.raises(InputError, match="modes take no matrix"):
        Solver(problem).modes(1)


def test_a_matrix_may_follow_u_and_leave_a_row_without_mass():
    """(uv)′ = 1 and v = 2u, so 2u² = 2 + t."""
    problem = Poisson(domain=DISC, components=2, initial=(1.0, 2.0))
    problem.mass = lambda U: [[U[1], U[0]], [0, 0]]
    problem.source = lambda U: [1, 2 * U[0] - U[1]]
    assert max(errors(problem, lambda x: [1.5**0.5, 6**0.5])) < 1e-7


def test_the_mass_of_a_mode_may_vary():
    """A string of the mass 1/(1 + x)² has the eigenvalues ¼ + (kπ/ln 2)²."""
    bar = Box((0, 0), (1, 0.1))
    ends = {(bar.face((0, 0.05)), bar.face((1, 0.05))): BndValue(0)}
    problem = Poisson(domain=bar, boundary=ends, mass=lambda x: (1 + x[0]) ** -2)
    assert Solver(problem).modes(1)[0].eigenvalue == pytest.approx(
        0.25 + (np.pi / np.log(2)) ** 2, rel=1e-4
    )


def test_a_density_that_varies_multiplies_the_acceleration(engine):
    """u = (1 + t) (y, x) with no pressure needs the force density × (∂ₜu + u·∇u)."""
    density = lambda x: 2 + x[0] + x[1] ** 2 / 2
    flow = lambda t, x: (1 + t) * ufl.as_vector([x[1], x[0]])
    problem = NavierStokes(
        domain=DISC,
        density=density,
        body_force=lambda t, x: density(x) * (flow(0, x) + (1 + t) ** 2 * x),
        boundary={DISC: Velocity(flow)},
        initial=lambda x: flow(0, x),
    )
    last = TimeStepper(Solver(problem, h=0.2, engine=engine), 0.05).run(0.2)
    assert last.error(lambda x: [*flow(0.2, x), 0]) < 2e-3
    assert last.energy == pytest.approx(0.72 * np.pi * (1 + 1 / 12), rel=1e-3)


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (Poisson(domain=DISC, mass=lambda x: [1, 2]), "mass has shape"),
        (Poisson(domain=DISC, mass=Piecewise({DISC: -1.0})), "cannot be negative"),
        (NavierStokes(domain=DISC, density=lambda x: x[0]), "density must be positive"),
        (
            Poisson(domain=lambda t: DISC.translate((t, 0)), components=2, mass=np.eye(2)),
            "no matrix",
        ),
    ],
)
def test_a_wrong_mass_is_refused(problem, words):
    with pytest.raises(InputError, match=words):
        TimeStepper(Solver(problem, h=0.3), 0.1).run(0.1)
