"""Sensitivities against closed forms, and what is refused."""

import pickle

import numpy as np
import pytest
import ufl
from pytest import approx
from scipy.special import jn_zeros

from ddfem_app import DDFEMWarning, InputError, Piecewise, Sampled, Solver
from ddfem_app.geometry import Ball, Box
from ddfem_app.problems import Clamp, Elasticity, Force, Poisson, Pressure, Roller

total = lambda s: s.integrate(lambda x, U, DU: U[0])


class Dome(Poisson):
    """u = f (R² − r²) / 2dk."""

    radius, diffusivity, source, dim, boundary = 0.9, 2.0, 3.0, 2, {"rim": 0.0}

    def domain(self):
        return Ball(self.radius, (0,) * self.dim, name="rim")


@pytest.fixture(scope="module")
def dome():
    return Solver(Dome()).solve()


@pytest.mark.parametrize("dim", [2, 3])
def test_a_dome(engine, dim):
    solution = Solver(Dome(dim=dim), h=0.1 * dim, engine=engine).solve()
    by = ["radius", "diffusivity", "source", "rim"]
    slopes, value = solution.sensitivity(total, by), total(solution)
    assert slopes[1:3] == approx([-value / 2, value / 3], rel=1e-6)
    assert [slopes["radius"], slopes["rim"]] == approx([(dim + 2) * value / 0.9] * 2, rel=3e-3)
    middle = solution.sensitivity(lambda s: s((0.1,) * dim)[0], "radius")
    assert middle == approx(3 * 0.9 / (2 * dim), rel=5e-3)


def test_a_flux_and_arithmetic(dome):
    assert dome.sensitivity(lambda s: s.flux("rim")[0], "radius") == approx(6 * np.pi * 0.9, 1e-3)
    ratio = lambda s: s.problem.source * s.problem.radius / s.measure
    expected = [-3 / np.pi / 0.81, 1 / np.pi / 0.9]
    assert dome.sensitivity(ratio, ["radius", "source"]) == approx(expected, rel=1e-3)


def test_an_integrand_that_is_made_from_a_reading(dome):
    def spread(s):
        middle = s((0, 0))[0]
        return s.integrate(lambda x, U, DU: (U[0] - middle) ** 2)

    expected = [2 * spread(dome) / 3, 6 * spread(dome) / 0.9]
    assert dome.sensitivity(spread, ["source", "radius"]) == approx(expected, rel=2e-3)


def test_the_field_is_hadamards(dome, tmp_path):
    """For ∫u it is k (∂u/∂n)² / f."""
    field, angles = dome.shape_sensitivity(total), np.linspace(0, 6, 17)
    values = field(0.9 * np.column_stack([np.cos(angles), np.sin(angles)]))
    assert values == approx(2 * (3 * 0.9 / 4) ** 2 / 3, rel=0.02)
    assert len(field.plot(tmp_path / "field.png").axes) == 2


def test_a_change_of_the_shapes_attribute_takes_effect():
    solver = Solver(problem := Dome(), h=0.2)
    first, problem.radius = solver.solve().measure, 0.5
    assert (first, solver.solve().measure) == approx((0.81 * np.pi, 0.25 * np.pi), rel=1e-3)
    again = pickle.loads(pickle.dumps(solver.solve()))
    assert again.sensitivity("measure", "radius") == approx(np.pi, rel=1e-3)


@pytest.mark.long
def test_a_drum():
    (mode,) = Solver(Dome()).modes(1)
    value = 2 * (jn_zeros(0, 1)[0] / 0.9) ** 2
    slopes = mode.sensitivity("eigenvalue", ["radius", "diffusivity"])
    assert slopes == approx([-2 * value / 0.9, value / 2], rel=3e-3)


class Bar(Elasticity):
    length, depth, young, poisson, density, load = 4.0, 0.2, 1e3, 0.0, 1.0, -0.01

    def domain(self):
        return Box((0, 0), (self.length, self.depth))

    @property
    def boundary(self):
        face = self.domain.face
        return {face((0, 0.1)): Clamp, face((self.length, 0.1)): Force((self.load, 0))}


def test_a_total_force_on_a_face_that_grows():
    """The energy is F² L / 2EA."""
    solution = Solver(problem := Bar()).solve()
    faces = [problem.domain.face(point) for point in [(4, 0.1), (2, 0.2), (0, 0.1)]]
    slopes = solution.sensitivity("energy", ["length", "depth", "load", *faces])
    powers = np.array([1 / 4, -1 / 0.2, -2 / 0.01, 1 / 4, -1 / 0.2, 1 / 4])
    assert slopes == approx(powers * 1e-4 * 4 / (2e3 * 0.2), rel=1e-3)
    assert slopes[faces[1]] == slopes[4]


def test_a_load_case_keeps_the_supports_of_a_boundary_that_is_computed():
    solver = Solver(problem := Bar())
    pulled = solver.solve_cases({"pull": {problem.domain.face((4, 0.1)): Force((0.02, 0))}})["pull"]
    assert pulled.energy == approx(4e-4 * 4 / (2e3 * 0.2), rel=1e-6)
    assert pulled.sensitivity("energy", "young") == approx(-pulled.energy / 1e3, rel=1e-6)


def test_a_probe_that_moves_with_the_end():
    slope = Solver(Bar()).solve().sensitivity(lambda s: s((s.problem.length, 0.1))[0], "length")
    assert slope == approx(-0.01 / (1e3 * 0.2), rel=1e-3)


@pytest.mark.long
def test_a_columns_frequency_and_buckling_factor():
    """A slender one's go as the depth, and its cube, over the square of the length."""
    solver, by = Solver(Bar()), ["length", "depth", "young", "load"]
    (mode,), (buckled,) = solver.modes(1), solver.buckling()
    powers = np.array(mode.sensitivity("frequency", by)) * [4, 0.2, 1e3, 0.01] / mode.frequency
    assert powers == approx([-2, 1, 0.5, 0], rel=0.01, abs=1e-6)
    powers = np.array(buckled.sensitivity("factor", by)) * [4, 0.2, 1e3, -0.01] / buckled.factor
    assert powers == approx([-2, 3, 1, -1], rel=0.01)


def test_prestress_lowers_a_frequency():
    frequency = lambda load: Solver(Bar(load=load), h=0.1).modes(1, prestress=True)[0]
    slope = (frequency(-0.0499).frequency - frequency(-0.0501).frequency) / 2e-4
    assert frequency(-0.05).sensitivity("frequency", "load") == approx(slope, rel=1e-5)


def test_a_pipe_about_an_axis():
    """Lamé's: the bore widens by p a (a² + b²) / E (b² − a²)."""

    class Pipe(Elasticity):
        bore, young, poisson, axisymmetric = 1.0, 1e3, 0.0, True

        def domain(self):
            return Box((self.bore, 0), (2, 1))

        @property
        def boundary(self):
            face = self.domain.face
            return {face((1.5, 0)): Roller, face((self.bore, 0.5)): Pressure(1.0)}

    energy = lambda a: np.pi * a * a * (a * a + 4) / (4 - a * a) / 1e3
    slope = (energy(1.0001) - energy(0.9999)) / 2e-4
    assert Solver(Pipe()).solve().sensitivity("energy", "bore") == approx(slope, rel=2e-3)


def test_an_interface_that_moves():
    """The middle is at f/4 (a²/k + 1 − a²)."""

    class Cored(Poisson):
        core, inner, source, boundary = 0.4, 5.0, 4.0, {"rim": 0.0}

        def domain(self):
            return Ball(1, (0, 0), name="rim") | Ball(self.core, (0, 0), name="core")

        @property
        def diffusivity(self):
            return Piecewise({"core": self.inner}, default=1.0)

    slopes = Solver(Cored()).solve().sensitivity(lambda s: s((0, 0))[0], ["core", "inner"])
    assert slopes == approx([0.8 * (0.2 - 1), -0.16 / 25], rel=5e-3)


def test_a_line():
    class Rod(Poisson):
        length, source, boundary = 2.0, 1.0, {"rod": 0.0}

        def domain(self):
            return Box((0,), (self.length,), name="rod")

    assert Solver(Rod()).solve().sensitivity(total, ["length", "source"]) == approx(
        [1, 2 / 3], 1e-3
    )


@pytest.mark.parametrize("as_attribute", [True, False])
def test_the_values_of_a_sampled_field(as_attribute):
    box = Box((0, 0), (1, 1), name="edge")

    class Plate(Poisson):
        domain, boundary, source, values = box, {"edge": 0.0}, 1.0, None

        def diffusivity(self, x):
            return (self.values if as_attribute else Sampled(self.values, box))(x)

    solve = lambda a: Solver(Plate(values=Sampled(a, box) if as_attribute else a), h=0.1).solve()
    start, direction = np.random.default_rng(1).uniform(1, 2, (2, 6, 6))
    direction -= 1.5
    slopes = solve(start).sensitivity(quantity := lambda s: s((0.3, 0.6))[0] ** 2, "values")
    above, below = (quantity(solve(start + step * direction)) for step in (1e-3, -1e-3))
    assert (slopes * direction).sum() == approx((above - below) / 2e-3, rel=1e-5)


def test_the_coefficients_of_a_formula():
    class Tilted(Dome):
        powers = (1.0, 0.0, 0.0, 0.0)

        def source(self, x):
            return sum(c * ufl.dot(x, x) ** k for k, c in enumerate(self.powers))

    slopes = Solver(Tilted(), h=0.1).solve().sensitivity(lambda s: s.flux("rim")[0], "powers")
    assert slopes == approx([np.pi * 0.81 ** (k + 1) / (k + 1) for k in range(4)], rel=1e-3)


def test_a_smooth_peak_is_a_mean_of_powers(dome):
    top = 3 * 0.81 / 8
    assert dome.smooth_peak("u", 8) == approx(top * 9 ** (-1 / 8), rel=1e-3)
    slope = dome.sensitivity(lambda s: s.smooth_peak("u", 8), "radius")
    assert slope == approx(2 * dome.smooth_peak("u", 8) / 0.9, rel=3e-3)


@pytest.mark.parametrize(
    ("quantity", "by", "words"),
    [
        (lambda s: s.peak("u").value, "source", "use smooth_peak"),
        (lambda s: s.gradient((0, 0))[0, 0], "source", "a gradient or a stress at a point"),
        (lambda s: s.values.max(), "source", "the array of values"),
        (lambda s: s([(0, 0), (0.1, 0)]), "source", "one finite real number"),
        ("energy", "source", "has no energy"),
        ("volume", "source", "quantity"),
        (total, "sorce", "source"),
        (total, "boundary", "must be a number, an array or a Sampled"),
    ],
)
def test_what_has_no_derivative(dome, quantity, by, words):
    with pytest.raises(InputError, match=words):
        dome.sensitivity(quantity, [by])


def test_solutions_that_have_none():
    class Stepped(Dome):
        def source(self, x):
            return ufl.conditional(x[0] < self.radius / 2, 1.0, 2.0)

    class Carried(Dome):
        def F_c(self, t, x, U):
            return ufl.as_matrix([[3 * U[0], 0]])

    with pytest.raises(InputError, match="a harmonic response"):
        Solver(Bar(), h=0.2).harmonic([0.01])[0].at_phase(0).sensitivity("energy", "young")
    with pytest.warns(DDFEMWarning, match="singular"):
        free = Solver(Dome(boundary={}, source=lambda x: x[0]), h=0.2).solve()
    for solution, quantity, words in [
        (Solver(Dome(), "NSDDM", h=0.1).solve(), total, "use SharpDDM"),
        (Solver(Dome(), h=0.1).modes(3)[1], "frequency", "two modes share"),
        (Solver(Dome(), h=0.2).modes(1)[0], total, "a mode's shape"),
        (Solver(Stepped(), h=0.2).solve(), total, "where a formula jumps"),
        (Solver(Carried(), h=0.2).modes(1)[0], "eigenvalue", "not symmetric"),
        (free, lambda s: s((0.5, 0))[0], "nothing fixes the level"),
    ]:
        with pytest.raises(InputError, match=words):
            solution.sensitivity(quantity, "radius")
