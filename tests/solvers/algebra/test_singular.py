"""Problems with no unique answer, and solves that fail."""

import pytest
import ufl

from ddfem_app import BndFlux_v, DDFEMWarning, Problem, SolveError, Solver
from ddfem_app.geometry import Ball
from ddfem_app.problems import Poisson

pytestmark = pytest.mark.usefixtures("each_default")

DISC = Ball(1, (0, 0), name="rim")
TWO = Ball(1, (0, 0), name="held") | Ball(0.5, (1.75, 0), name="loose")


@pytest.mark.parametrize("method", ["CompactDDM", "NSDDM"])
def test_compatible_fluxes_get_a_zero_mean_and_a_warning(engine, method):
    problem = Poisson(domain=DISC, boundary={"rim": BndFlux_v(-2.0)}, source=4.0)
    with pytest.warns(DDFEMWarning, match="singular.*constant in u.*mean"):
        solution = Solver(problem, method, h=0.02, engine=engine).solve()
    assert solution.integrate(lambda x, U, DU: U[0]) == pytest.approx(0, abs=1e-9)
    assert solution.error(lambda x: 0.5 - x**2) < 0.01


@pytest.mark.long
def test_the_mean_follows_initial_also_in_3d_and_when_nonlinear(each_default, engine):
    problem = Poisson(domain=Ball(1, (0, 0, 0)), source=lambda x: x[0], diffusivity=lambda U: U**2)
    problem.initial = lambda x: 2.0
    with pytest.warns(DDFEMWarning, match="singular"):
        solution = Solver(
            problem, h=0.25 if each_default == "SharpDDM" else 0.09, engine=engine
        ).solve()
    assert solution.integrate(lambda x, U, DU: U[0]) == pytest.approx(2 * solution.measure)
    cubes = solution([(1, 0, 0), (-1, 0, 0)])[:, 0] ** 3 / 3  # u³/3 = c + x (3 − |x|²)/10
    assert cubes[0] - cubes[1] == pytest.approx(0.4, rel=0.02)


@pytest.mark.parametrize("diffusivity", [1.0, lambda U: 1 + U**2], ids=["linear", "nonlinear"])
def test_incompatible_fluxes_are_refused(engine, diffusivity):
    with pytest.raises(SolveError, match="singular.*out of balance"):
        Solver(
            Poisson(domain=DISC, source=1.0, diffusivity=diffusivity), h=0.1, engine=engine
        ).solve()


@pytest.mark.parametrize(("method", "h"), [("CompactDDM", 0.05), ("DDM1", 0.02)])
def test_a_loaded_island_is_named(engine, method, h):
    with pytest.raises(SolveError, match=r"island around \(1\.7\d*, 0\)"):
        Solver(
            Poisson(domain=TWO, boundary={"held": 0.0}, source=1.0), method, h=h, engine=engine
        ).solve()


def test_an_unloaded_island_leaves_the_rest_alone(engine):
    with pytest.warns(DDFEMWarning, match="island"):
        solution = Solver(
            Poisson(domain=TWO, boundary={"held": 3.0}), h=0.05, engine=engine
        ).solve()
    assert solution([(0, 0), (1.75, 0)])[:, 0] == pytest.approx([3, 0], abs=1e-6)


def test_a_weak_hold_is_not_singular(engine):
    problem = Poisson(domain=DISC, boundary={"rim": BndFlux_v(lambda U: -1e-6 * U)}, source=2.0)
    assert Solver(problem, h=0.05, engine=engine).solve()((1, 0))[0] == pytest.approx(1e6, rel=1e-3)


class FreeSolid(Problem):
    domain, components = Ball(1, (0, 0), name="all"), 2

    def F_v(self, t, x, U, DU):
        return DU + DU.T


def test_rigid_motions_are_taken_out(engine):
    solid = FreeSolid(boundary={"all": BndFlux_v(lambda n: [n[0], 0])})
    with pytest.warns(DDFEMWarning, match="rigid motion"):
        solution = Solver(solid, h=0.05, engine=engine).solve()
    strain = solution.integrate(lambda x, U, DU: ufl.sym(DU)) / solution.measure
    assert strain.ravel() == pytest.approx([0.5, 0, 0, 0], abs=1e-4)
    assert solution.error(lambda x: [x[0] / 2, 0]) < 0.05**2  # the mean turn is zero to O(h²)
    with pytest.raises(SolveError, match="rigid motion"):
        Solver(
            FreeSolid(boundary={"all": BndFlux_v(lambda n: [-n[1], n[0]])}), h=0.05, engine=engine
        ).solve()


def test_a_component_without_an_equation_is_singular(engine):
    problem = Poisson(
        domain=DISC, boundary={"rim": 0.0}, components=2, diffusivity=(1, 0), source=1
    )
    with (
        pytest.warns(DDFEMWarning, match="no effect on component 1"),
        pytest.raises(SolveError, match="singular"),
    ):
        Solver(problem, h=0.1, engine=engine).solve()


@pytest.mark.long
def test_newton_that_cannot_converge_says_so(engine):
    beyond_the_fold = lambda U: 3 * ufl.exp(U[0])
    with pytest.raises(SolveError, match="Newton.*did not converge.*initial"):
        Solver(
            Poisson(domain=DISC, boundary={"rim": 0.0}, reaction=beyond_the_fold),
            h=0.1,
            engine=engine,
        ).solve()


@pytest.mark.engines_differ
@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"source": lambda x: ufl.sqrt(x[0])}, r"S_i is NaN.* at x = \(-"),
        ({"diffusivity": lambda U: ufl.ln(U[0] - 1)}, "F_v is NaN"),
        ({"reaction": lambda U: ufl.sqrt(U[0])}, "derivative of S_i is NaN"),
        ({"boundary": {"rim": lambda t, x: ufl.ln(x[1])}}, "BndValue on 'rim' is NaN"),
        ({"boundary": {1: lambda x: ufl.ln(x[1])}, "box": ((0, -2), (2, 2))}, "wall 1 is NaN"),
    ],
)
def test_nan_names_the_term(engine, parameters, message):
    problem = Poisson(**{"domain": DISC, "boundary": {"rim": 0.0}, **parameters})
    with pytest.raises(SolveError, match=message):
        Solver(problem, h=0.1, engine=engine).solve()


@pytest.mark.parametrize("method", ["CompactDDM", "NSDDM"])
def test_a_term_need_only_be_defined_on_the_shape(engine, method):
    """−Δu = √(1 − |x|²) on the unit disc has u(0) = (4/3 − ln 2)/3."""
    source = lambda x: ufl.sqrt(1 - x**2)
    solver = Solver(
        Poisson(domain=DISC, boundary={"rim": 0.0}, source=source), method, h=0.02, engine=engine
    )
    solution = solver.solve()
    assert solution((0, 0))[0] == pytest.approx(0.213395, rel=0.02)
    assert solution.integrate(lambda x, U, DU: source(x)) == pytest.approx(2.0944, rel=1e-3)
