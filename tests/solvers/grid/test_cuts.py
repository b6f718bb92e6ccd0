"""The rules on cut cells, against integrals that are known."""

import numpy as np
import pytest
import trimesh
import ufl
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy.spatial import ConvexHull

from ddfem_app import BndFlux_v, Solver
from ddfem_app.geometry import SDF, Ball, Box, Cylinder, Ellipse, Outline, Polygon, Polyhedron
from ddfem_app.problems import Poisson
from ddfem_app.solvers.engines.embedded import sparse_solvers
from ddfem_app.solvers.results.solution import solution_of


def integral(shape, density, h, order):
    solver = Solver(Poisson(domain=shape), h=h, order=order)
    start = solution_of(solver._setup, solver._setup.initial_values())
    return start.integrate(lambda x, U, DU: density(x))


@pytest.mark.long
@given(st.integers(0, 10**6), st.sampled_from([2, 3]), st.sampled_from([1, 2, 3]))
def test_the_highest_moment_of_a_convex_body_is_exact(seed, dim, order):
    """On a simplex, the mean of a linear function's k-th power follows from its corners' values."""
    random = np.random.default_rng(seed)
    hull, slope = ConvexHull(random.uniform(-1, 1, (9, dim))), random.uniform(0.2, 1, dim)
    corners, k = hull.points[hull.simplices], 2 * order if dim == 2 else order + 1
    exact = 0.0
    for simplex, plane in zip(corners, hull.equations, strict=True):  # cones from the origin
        series = np.ones(1)
        for value in simplex @ slope:
            series = np.convolve(series, value ** np.arange(k + 1))
        height = np.copysign(np.linalg.det(simplex), -plane[-1])
        exact += height * series[k] / np.prod(np.arange(k + 1, k + dim + 1))
    if dim == 2:
        shape = Polygon(hull.points[hull.vertices])
    else:
        mesh = trimesh.convex.convex_hull(hull.points)
        shape = Polyhedron(mesh.vertices, mesh.faces)
    power = lambda x: ufl.dot(ufl.as_vector(slope), x) ** k
    assert integral(shape, power, 0.45, order) == approx(exact, rel=1e-8)


class Squircle(SDF):
    """x⁴ + y⁴ < 1, which is no distance."""

    def sdf(self, x):
        return x[0] ** 4 + x[1] ** 4 - 1


SQUARE = [(-1, -1), (1, -1), (1, 1), (-1, 1)]
LENS = 2 * np.pi / 3 - 3**0.5 / 2
MEASURES = {
    "own formula": (lambda: Squircle() & Box((-2, -2), (2, 2)), 3.708149354602744),
    "xor": (lambda: Ball(1, (0, 0)) ^ Ball(1, (1, 0)), 2 * (np.pi - LENS)),
    "outline less a formula": (lambda: Outline(SQUARE) - Ball(0.5, (1, 1)), 4 - np.pi / 16),
    "scaled": (lambda: Ellipse((1, 0.3)).rotate(0.5).scale(2), 1.2 * np.pi),
    "extruded": (lambda: (Ball(1, (0, 0)) & Ball(1, (1, 0))).extrude(0.01), 0.01 * LENS),
    "revolved": (lambda: Ball(0.5, (1, 0)).revolve(), np.pi**2 / 2),
    "bored": (
        lambda: Ball(1, (0, 0, 0)) - Cylinder(0.6, (0, 0, -2), (0, 0, 2)),
        4 / 3 * np.pi * 0.8**3,
    ),
}


@pytest.mark.parametrize("name", MEASURES)
def test_measures_of_curved_shapes(name):
    shape, exact = MEASURES[name]
    assert integral(shape(), lambda x: 1.0, 0.21, 3) == approx(exact, rel=2e-5)


@pytest.mark.long
@pytest.mark.parametrize(("size", "form"), [(1e-3, "hole"), (100, "moved"), (100, "solid")])
def test_a_formula_that_is_no_distance_beside_a_primitive(each_default, size, form):
    """What decays is what flows in, whatever the units."""

    class Circle(SDF):
        def sdf(self, x):
            return x[0] ** 2 + x[1] ** 2 - size**2

    circle = Circle(name="rim")
    plate = Box([-2 * size] * 2, [2 * size] * 2)
    shape = plate - (circle.translate((0.3 * size, 0)) if form == "moved" else circle)
    shape = shape.extrude(size) if form == "solid" else shape
    problem = Poisson(
        domain=shape, boundary={"rim": BndFlux_v(1.0)}, reaction=lambda U: -U / size**2
    )
    total = Solver(problem, h=size / 6).solve().integrate(lambda x, U, DU: U[0])
    assert total / size ** (shape.dimension + 1) == approx(2 * np.pi, rel=0.005)


def test_a_term_is_not_read_outside_the_shape():
    shape = Polygon([(0, 0), (1, 0.03), (0.03, 1)])
    root = lambda x: ufl.sqrt(1.03 - x[0] - x[1])
    problem = Poisson(domain=shape, boundary={shape: BndFlux_v(lambda U: -U)}, source=root)
    assert Solver(problem, h=0.07, order=3).solve()((0.3, 0.3))[0] > 0


@pytest.mark.long
def test_multigrid_is_not_troubled_by_small_cuts(monkeypatch):
    counts, usual = [], sparse_solvers.preconditioner

    def counted(*given):
        cycle = usual(*given)
        counts.append(0)
        return lambda b: counts.append(counts.pop() + 1) or cycle(b)

    monkeypatch.setattr(sparse_solvers, "preconditioner", counted)
    for order, sliver in ((2, 0), (2, 1e-9), (2, 1e-3), (3, 1e-6), (3, 0.03)):
        h = 0.05 * order
        shape = Box([-sliver * h] * 3, [0.9 + sliver * h] * 3) - Ball(0.3, (0, 0, 0))
        Solver(Poisson(domain=shape, boundary={shape: 0.0}, source=1.0), h=h, order=order).solve()
    assert len(counts) == 5 and max(counts) < 60


@pytest.mark.parametrize("order", [1, 2, 3])
def test_moment_fitted_rules_give_the_sums_of_the_whole_ones(order):
    shape, found = Ball(1, (0.03, 0.02, 0.01)) - Box((0.2, 0.2, 0.2), (2, 2, 2)), []
    for hidden in (lambda own: own, abs):  # the size of a positive polynomial is not known for one
        source = lambda x, hidden=hidden: hidden(3 + x[0] ** min(order, 2))
        problem = Poisson(domain=shape, boundary={shape: 0.0}, source=source)
        solution = Solver(problem, h=0.6, order=order).solve()
        assert ("cut_quadratures" in vars(solution._embedding)) == (hidden is abs)
        found.append(solution.integrate(lambda x, U, DU, hidden=hidden: hidden(U[0] ** 2)))
    assert found[0] == pytest.approx(found[1], rel=1e-11)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("miss", [8e-9, 1.2e-7])
def test_a_face_may_miss_a_plane_of_the_grid_by_a_files_rounding(dim, miss):
    shape = Polygon([(0, 0), (4 + miss, 0), (0, 4 + miss)])
    shape = shape.extrude(2 + miss) if dim == 3 else shape
    box = (-1,) * dim, (5,) * dim
    solution = Solver(
        Poisson(domain=shape, box=box, source=1.0, reaction=lambda U: -U), h=1
    ).solve()
    assert (solution.measure, solution(np.full(dim, 0.5))[0]) == pytest.approx((8 * (dim - 1), 1))
