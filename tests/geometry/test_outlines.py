"""Outlines and polyhedra hold to the definition of a distance."""

import numpy as np
import pytest
import shapely
import trimesh
from hypothesis import given
from hypothesis import strategies as st

from ddfem_app import BndFlux_v, InputError, Solver
from ddfem_app.geometry import Arc, Ball, Bezier, Box, Line, Outline, Polyhedron
from ddfem_app.problems import Poisson

seeds = st.integers(0, 10_000)
circle = lambda r, **options: Arc((r, 0), (-r, 0), (r, 0), **options)


def star(seed):
    """Lines, arcs and Béziers around the origin, and a dense polygon of the same loop."""
    chance = np.random.default_rng(seed)
    corners = chance.uniform(0.8, 1.2, 7) * np.exp(2j * np.pi * np.arange(7) / 7)
    segments, dense, t = [], [], np.linspace(0, 1, 3000, endpoint=False)
    pair = lambda z: (z.real, z.imag)
    for a, b in zip(corners, np.roll(corners, -1), strict=True):
        p, q = (a + (b - a) * (k / 3 + 0.2j * chance.uniform(-1, 1)) for k in (1, 2))
        angle = chance.choice([-1, 1]) * chance.uniform(0.2, 1.2)
        arc = lambda s: a + (b - a) * np.expm1(1j * angle * s) / np.expm1(1j * angle)  # noqa: B023
        cubic = (1 - t) ** 3 * a + 3 * t * (1 - t) * ((1 - t) * p + t * q) + t**3 * b
        segment, points = [
            (Line(pair(a), pair(b)), a + t * (b - a)),
            (Arc(pair(a), pair(arc(0.3)), pair(b)), arc(t)),
            (Bezier(*map(pair, (a, p, q, b))), cubic),
        ][chance.integers(3)]
        segments.append(segment)
        dense.append(points)
    return segments, np.column_stack(pair(np.concatenate(dense)))


@pytest.mark.long
@given(seeds)
def test_an_outline_is_a_distance(seed):
    segments, dense = star(seed)
    shape = Outline(circle(0.3), segments)
    area = shapely.Polygon(dense) - shapely.Point(0, 0).buffer(0.3, 2000)
    points = np.random.default_rng(seed).uniform(-1.5, 1.5, (3000, 2))
    r, few = shape(points), points[:100]
    assert ((r < 0) == shapely.contains_xy(area, *points.T))[np.abs(r) > 1e-6].all()
    assert np.abs(r[:100]) == pytest.approx(
        shapely.distance(area.boundary, shapely.points(few)), abs=1e-4
    )
    assert (np.abs(np.diff(r)) <= np.hypot(*np.diff(points, axis=0).T) + 1e-9).all()
    assert shape(shape.boundary_projection(points)) == pytest.approx(0, abs=1e-7)


def test_arcs_are_exact():
    points = np.random.default_rng(0).uniform(-3, 3, (5000, 2))
    ring = Ball(2, (0, 0)) - Ball(1, (0, 0))
    assert Outline(circle(2), circle(1))(points) == pytest.approx(ring(points), abs=1e-12)


@pytest.mark.long
@given(seeds)
def test_a_polyhedron_is_a_distance(seed):
    chance = np.random.default_rng(seed)
    sides, angle = chance.uniform(0.2, 2, 3), chance.uniform(0, 3)
    mesh = trimesh.creation.box(sides).subdivide()
    shape = Polyhedron(mesh.vertices, mesh.faces).rotate(angle, (1, 2, 3))
    points = chance.uniform(-1.5, 1.5, (500, 3))
    exact = Box(-sides / 2, sides / 2).rotate(angle, (1, 2, 3))
    assert shape(points) == pytest.approx(exact(points), abs=1e-12)
    assert exact(shape.boundary_projection(points)) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("names", [("in", "out"), ("hole1", "outer"), ("holes", "all")])
def test_named_segments_take_their_own_conditions(names, engine):
    ring = Outline(circle(2, name="out"), circle(1, name="in"), name="all")
    problem = Poisson(domain=ring, boundary={names[0]: 0.0, names[1]: BndFlux_v(0.5)})
    solution = Solver(problem, h=0.05, engine=engine).solve()
    assert solution([(2, 0), (0, 1.5)])[:, 0] == pytest.approx(np.log([2, 1.5]), rel=0.002)


@pytest.mark.long
@pytest.mark.parametrize("method", ["CompactDDM", "SharpDDM"])
def test_the_default_grid_resolves_a_pinhole_and_spends_its_cells_there(method):
    shape = Outline(circle(1), circle(0.008))
    solver = Solver(Poisson(domain=shape, boundary={"holes": 1.0, "outer": 0.0}), method)
    solution = solver.solve()
    assert solution((0.5, 0))[0] == pytest.approx(np.log(0.5) / np.log(0.008), rel=0.03)
    evenly = Solver(solver.problem, method, solver.h, solver.order, solver.spec.halvings)
    assert solution.dofs < 0.8 * len(evenly.grid.nodes)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: Outline([Line((0, 0), (1, 0)), Arc((1, 0), (1, 1), (0, 0.1))]),
            r"gap from \(0, 0.1\) to \(0, 0\)",
        ),
        (lambda: Outline(circle(1), [(0, 0), (2, 0), (2, 1)]), "crosses"),
        (lambda: Outline([(0, 0), (1, 0)]), "encloses nothing"),
        (lambda: Arc((0, 0), (1, 0), (2, 0)), "one line"),
        (lambda: Polyhedron(np.eye(3), [(0, 1, 3)]), "beyond the 3"),
        (lambda: Polyhedron(np.eye(3), [(0, 1, 2)]), "no volume"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(InputError, match=message):
        build()
