"""What a computed flow carries: it stays uniform if it starts so, and is neither made nor lost."""

import numpy as np
import pytest
import ufl
from flows import cavity
from pytest import approx

from ddfem_app import BndValue, Outflow, Piecewise, Solver, TimeStepper
from ddfem_app.geometry import Ball, Box
from ddfem_app.problems import NavierStokes, ReactionAdvection, Stokes, Symmetry, Velocity

PLACE = {"domain": ~Box((0.3, 0.1), (0.5, 0.27)).rotate(0.1), "box": ((0, 0), (1, 0.5))}
ENDS = {1: Velocity((1.0, 0)), 2: Outflow, 4: Symmetry}


def spread(solution, row=0):
    """How far that component strays from 1 in the shape."""
    return solution.peak(lambda x, U, DU: abs(U[row] - 1)).value


@pytest.fixture(scope="module")
def flow():
    return Solver(Stokes(**PLACE, boundary=ENDS), h=0.08).solve()


@pytest.mark.filterwarnings("ignore:a gap near")
@pytest.mark.parametrize(("method", "order"), [("SharpDDM", 2), ("NSDDM", 1)])
def test_a_dye_on_another_grid_stays_uniform(flow, method, order, engine):
    dye = ReactionAdvection(
        **PLACE, velocity=flow.velocity, diffusivity=1e-6, boundary={1: 1.0, 2: Outflow}
    )
    assert spread(Solver(dye, method, h=0.03, order=order, engine=engine).solve()) < 1e-7


def test_it_does_in_time_and_under_a_lid():
    stirred = Solver(cavity(10), h=0.15).solve()
    pulsing = lambda t, x: (1 + t) * stirred.velocity(x)
    dye = ReactionAdvection(
        domain=stirred.problem.domain, velocity=pulsing, diffusivity=1e-6, initial=1.0
    )
    assert spread(TimeStepper(Solver(dye, h=0.11), 0.25).run(1.0)) < 1e-9


def test_it_does_about_an_axis():
    pipe = {"domain": ~Ball(0.2, (0, 0.5)), "box": ((0, 0), (0.5, 1)), "axisymmetric": True}
    past = Solver(Stokes(**pipe, boundary={3: Velocity((0, 1.0)), 4: Outflow}), h=0.1).solve()
    dye = ReactionAdvection(
        **pipe, velocity=past.velocity, diffusivity=1e-6, boundary={3: 1.0, 4: Outflow}
    )
    assert spread(Solver(dye, h=0.07).solve()) < 1e-7


def test_it_does_beside_a_solid_that_conducts(flow):
    whole = {"domain": Box((-1, -1), (2, 2)), "box": PLACE["box"]}
    velocity = Piecewise({PLACE["domain"]: flow.velocity}, default=(0.0, 0.0))
    heat = ReactionAdvection(
        **whole, velocity=velocity, diffusivity=1e-5, boundary={1: 1.0, 2: Outflow}
    )
    assert spread(Solver(heat, h=0.06).solve()) < 1e-7


class Dyed(NavierStokes):
    names = "ux", "uy", "p", "dye"

    def F_c(self, t, x, U):
        carried = U[3] * ufl.as_vector([U[0], U[1]])
        return super().F_c(t, x, U) + ufl.outer(ufl.unit_vector(3, 4), carried)

    def F_v(self, t, x, U, DU):
        return super().F_v(t, x, U, DU) + ufl.outer(ufl.unit_vector(3, 4), 1e-6 * DU[3, :])


@pytest.mark.long
@pytest.mark.parametrize("viscosity", [0.1, Piecewise({Ball(0.15, (0.7, 0.3)): 1.0}, default=0.1)])
def test_it_does_as_a_component_of_the_flow(viscosity):
    ends = ENDS | {1: [ENDS[1], BndValue(1.0, components=[3])]}
    dyed = Dyed(**PLACE, boundary=ends, viscosity=viscosity, initial=(0, 0, 0, 1))
    solver = Solver(dyed, h=0.08)
    assert spread(solver.solve(), 3) < 1e-6
    assert spread(TimeStepper(solver, 0.05).run(0.15), 3) < 1e-6


def test_the_heat_of_a_warm_wall_leaves_with_the_flow():
    """In kelvins, where a leak of fluid through that wall would carry far more."""
    place = {"domain": ~Ball(0.1, (0.4, 0.23), name="rod"), "box": PLACE["box"]}
    ends = {1: Velocity(lambda x: [16 * x[1] * (0.5 - x[1]), 0]), 2: Outflow}
    past = Solver(Stokes(**place, boundary=ends), h=0.04).solve()
    given = {1: 300.0, 2: Outflow, "rod": 301.0}
    heat = ReactionAdvection(**place, velocity=past.velocity, diffusivity=0.02, boundary=given)
    found = Solver(heat, h=0.03).solve()
    warmed = found.integrate(lambda x, U, DU: (U[0] - 300) * past.velocity(x)[0], over=2)
    assert -found.flux("rod")[0] == approx(warmed, rel=2e-3)


def test_a_membrane_holds_back_what_the_fluid_brings():
    """Fluid leaves through a piece with no condition for the solute, which piles up like exp(x/D).

    Its own drift, here as fast as the fluid, counts in the same way.
    """
    duct = {"domain": Box((-1, -1), (2, 2)), "box": ((0, 0), (1, 0.3))}
    plug = {(1, 2): Velocity((1.0, 0)), (3, 4): Symmetry}
    through = Solver(Stokes(**duct, boundary=plug), h=0.15).solve()
    velocity = lambda x: through.velocity(x) + ufl.as_vector([1.0, 0])
    solute = ReactionAdvection(**duct, velocity=velocity, diffusivity=1.0, boundary={1: 1.0})
    assert Solver(solute, h=0.05).solve()((1, 0.1))[0] == approx(np.exp(2), rel=1e-4)
