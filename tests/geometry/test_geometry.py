"""Shapes and operators against distances that are worked out independently."""

import numpy as np
import pytest
import ufl
from hypothesis import given
from hypothesis import strategies as st

from ddfem_app import InputError, Solver
from ddfem_app.geometry import (
    SDF,
    Ball,
    Box,
    Cylinder,
    Domain,
    Ellipse,
    FieldDomain,
    HalfSpace,
    Polygon,
    Torus,
)
from ddfem_app.problems import Poisson
from ddfem_app.problems.cases import five_balls, three_balls
from ddfem_app.symbolic.pointwise import evaluate

A, B = Ball(1, (0, 0)), Ball(1, (1, 0))
ELL = Polygon([(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)])
LENS = 2 * np.pi / 3 - np.sqrt(3) / 2


@pytest.mark.parametrize(
    ("shape", "point", "distance"),
    [
        (Ball(2, (1, 1)), (4, 5), 3),
        (Ball(2, (0, 0, 1)), (0, 0, 1), -2),
        (Box((0, 0), (2, 1)), (5, 5), 5),
        (Box((0, 0, 0), (2, 1, 3)), (1, 0.3, 1), -0.3),
        (HalfSpace((1, 0), (3, 4)), (4, 4), 5),
        (Ellipse((2, 1)), (0, 0), -1),
        (Ellipse((2, 1)), (1, 0), -np.sqrt(2 / 3)),
        (Ellipse((3, 2, 1), (1, 1, 1)), (5, 1, 1), 1),
        (ELL, (0.9, 0.9), -np.sqrt(0.02)),
        (ELL, (2, 2), 1),
        (Cylinder(1, (0, 0, 0), (2, 0, 0)), (5, 0, 5), 5),
        (Torus(2, 0.5), (0, 2, 1), 0.5),
        (A | B, (3, 0), 1),
        (A & B, (-1, 0), 1),
        (A - B, (0.25, 0), 0.25),
        (A ^ B, (0.5, 0), 0.5),
        (~A, (0.25, 0), 0.75),
        (B.rotate(np.pi / 2), (0, 3), 1),
        (Ball(1, (0, 2, 0)).rotate(np.pi / 2, axis=(1, 0, 0)), (0, 0, 2), -1),
        (B.scale(3), (9, 0), 3),
        (A.translate((0, 5)), (0, 5.5), -0.5),
        (Box((0, 0), (1, 1)).round(0.5), (4, 5), 4.5),
        (A.extrude(3.2), (0, 0, 3), -0.2),
        (A.revolve(3), (0, 3, 2), 1),
    ],
)
def test_distance(shape, point, distance):
    assert shape(point) == pytest.approx(distance, abs=1e-8)


class Blob(SDF):
    """Not a distance, and with no bounds of its own."""

    def sdf(self, x):
        return (x[0] - 5) ** 2 + 4 * x[1] ** 2 - 1


@pytest.mark.parametrize(
    ("shape", "measure"),
    [
        (A | B, 2 * np.pi - LENS),
        (A & B, LENS),
        (A & ~B, np.pi - LENS),
        (ELL.rotate(0.3).scale(2).translate((5, 1)), 12),
        (Box((0, 0), (1, 1)).round(0.5), 3 + np.pi / 4),
        (A & HalfSpace((0, 0), (1, 1)), np.pi / 2),
        (Blob(), np.pi / 2),
        (ELL.extrude(0.5), 1.5),
        (A.revolve(2), 4 * np.pi**2),
        (Cylinder(0.5, (0, 0, 0), (1, 1, 1)), np.pi / 4 * np.sqrt(3)),
    ],
)
def test_a_constant_is_reproduced_and_integrates_to_the_measure(shape, measure):
    solution = Solver(Poisson(domain=shape, boundary={shape: 2.0})).solve()
    assert solution.integrate(lambda x, U, DU: U[0]) == pytest.approx(2 * measure, rel=3e-3)


@given(st.floats(0.1, 3), st.floats(0.1, 3), st.floats(-4, 4), st.floats(-4, 4))
def test_an_ellipse_is_as_far_as_its_nearest_sampled_point(a, b, x, y):
    angles = np.linspace(0, 2 * np.pi, 200_001)
    nearest = np.hypot(a * np.cos(angles) - x, b * np.sin(angles) - y).min()
    assert abs(Ellipse((a, b))((x, y))) == pytest.approx(nearest, abs=1e-4)


@given(st.lists(st.floats(0.2, 1), min_size=4, max_size=60), st.booleans())
def test_a_polygon_matches_a_search_of_every_edge(radii, clockwise):
    from matplotlib.path import Path

    angles = np.linspace(0, 2 * np.pi, len(radii), endpoint=False)[:: -1 if clockwise else 1]
    corners = np.array(radii)[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    points = np.random.default_rng(0).uniform(-1.2, 1.2, (200, 2))
    edges, offsets = np.roll(corners, -1, axis=0) - corners, points[:, None] - corners
    along = np.clip((offsets * edges).sum(axis=2) / (edges**2).sum(axis=1), 0, 1)
    nearest = np.linalg.norm(offsets - along[..., None] * edges, axis=2).min(axis=1)
    sign = np.where(Path(corners).contains_points(points), -1, 1)
    assert Polygon(corners)(points) == pytest.approx(sign * nearest, abs=1e-12)


def test_the_methods_of_a_shape():
    ball = Ball(1, (0, 0), epsilon=0.3)
    points = [(0.5, 0), (0, 1.1)]
    assert ball.chi(points).tolist() == [1, 0]
    assert ball.phi((0, 1.1)) == pytest.approx(0.5 * (1 - np.tanh(1)))
    assert ball.projection(points) == pytest.approx(np.array([(0.5, 0), (0, -0.1)]))
    assert ball.boundary_projection(points) == pytest.approx(np.eye(2))
    assert ball.external_projection(points) == pytest.approx(np.array([(0.5, 0), (0, 1)]))


def test_epsilon_and_names_travel_through_the_tree():
    small, large = Ball(1, (0, 0), epsilon=0.1), Ball(1, (1, 0), epsilon=0.2)
    shape = (small | large).translate((1, 1))
    assert shape.epsilon == 0.2
    shape.epsilon, small.name = 0.05, "late"
    assert (small.epsilon, large.epsilon) == (0.05, 0.05)
    assert shape.search("late") is small
    assert shape.search("absent") is None


@pytest.mark.parametrize("shape", [A, Box((-1, -1), (1, 1)), Ellipse((2, 1)), Torus(1, 0.3)])
def test_no_nan_where_the_distance_has_no_gradient(shape):
    domain, centre = Domain(shape, 0.1), np.zeros(shape.dimension)
    assert np.linalg.norm(domain.normal(centre)) == pytest.approx(1)
    assert shape(domain.boundary_projection(centre)) == pytest.approx(0, abs=1.1)
    assert np.isfinite(domain.scaled_normal(centre)).all()


def test_surface_delta_is_the_slope_of_phi_and_does_not_overflow():
    domain, points = Domain(A, 0.1), np.array([(0.97, 0.1), (0, 1.05)])
    slopes = evaluate(lambda x: -ufl.grad(domain.phi(x)), points)
    assert domain.scaled_normal(points) == pytest.approx(slopes, rel=1e-8)
    assert domain.surface_delta((1e4, 0)) == 0


@pytest.mark.parametrize("shape", [three_balls(), five_balls(), three_balls().extrude(1)])
def test_symbolic_and_field_backed_domains_agree(shape):
    symbolic, fields = Domain(shape, 0.05), FieldDomain(shape, 0.05)
    points = np.random.default_rng(1).uniform(*shape.bounds, (400, shape.dimension))
    for name in ("sdf", "phi", "chi", "normal", "surface_delta", "scaled_normal"):
        assert getattr(fields, name)(points) == pytest.approx(
            getattr(symbolic, name)(points), abs=1e-5
        )
    # Past a corner the symbolic projection misses the shape, and the fields' goes on to reach it.
    points = points[np.abs(shape(symbolic.boundary_projection(points))) < 1e-12]
    assert len(points) > 200
    for name in ("boundary_projection", "external_projection"):
        assert getattr(fields, name)(points) == pytest.approx(
            getattr(symbolic, name)(points), abs=1e-6
        )
    weights = [domain.bndProjSDFs("Cutoff")(points) for domain in (symbolic, fields)]
    assert np.quantile(np.abs(weights[0] - weights[1]), 0.9) < 1e-6
    assert weights[0].max() == pytest.approx(1)


def test_a_seam_is_no_boundary():
    joined = FieldDomain(Box((0, 0), (1, 1)) | Box((1, 0), (2, 1)), 0.02)
    assert joined.sdf([(1, 0.5), (0.99, 0.2)]) == pytest.approx([-0.5, -0.2], abs=1e-3)


@pytest.mark.parametrize(
    ("move", "centre"),
    [
        (lambda s: s.rotate(np.pi / 2), (0, 0.5)),
        (lambda s: s.scale(2), (1, 0)),
        (lambda s: s.translate((3, 1)), (3.5, 1)),
        (lambda s: s.extrude(0.4).translate((0, 1, 0)), (0.5, 1, 0.2)),
    ],
)
def test_a_named_piece_moves_with_the_shape(move, centre):
    shape = move(Ball(1, (0, 0), name="rim") - Ball(0.25, (0.5, 0), name="hole"))
    solution = Solver(Poisson(domain=shape, boundary={"hole": 1.0, "rim": 0.0})).solve()
    beside = (
        np.array(centre) + shape(centre) * np.eye(len(centre))[0]
        if len(centre) == 2
        else (0.25, 1, 0.2)
    )
    assert solution(beside)[0] == pytest.approx(1, abs=0.02)
    assert 0.1 < solution.integrate(lambda x, U, DU: U[0]) / solution.measure < 0.5


def test_a_long_chain_of_cuts():
    plate = Box((0, 0), (20, 15))
    for centre in np.indices((20, 15)).reshape(2, -1).T:
        plate = plate - Ball(0.2, centre + 0.5)
    assert plate([(7.5, 3.5), (8, 3.5)]) == pytest.approx([0.2, -0.3])


def nested(depth):
    shape = A
    for _ in range(depth):
        shape = shape.translate((0.01, 0))
    return shape


def test_nesting_works_up_to_its_limit():
    assert Solver(Poisson(domain=nested(200), reaction=lambda U: 1 - U[0]), h=0.2).solve()(
        (2, 0)
    ) == pytest.approx(1)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Ball(0, (0, 0)), "radius must be positive"),
        (lambda: Ball(float("nan"), (0, 0)), "radius must be a finite"),
        (lambda: Ball(1, (0, 0), epsilon=-1), "epsilon must be positive"),
        (lambda: Box((0, 0), (1, 0)), "empty"),
        (lambda: HalfSpace((0, 0), (0, 0)), "must not be zero"),
        (lambda: A | Ball(1, (0, 0, 0)), "different dimensions"),
        (lambda: A.translate((1, 2, 3)), "dimensions must agree"),
        (lambda: Torus(2, 1).extrude(1), "takes a 2D shape"),
        (lambda: A((0, 0, 0)), "2 coordinates"),
        (lambda: A.phi((0, 0)), "no epsilon"),
        (lambda: Polygon([(0, 0), (1, 1), (1, 0), (0, 1)]), r"crosses.*\(0.5, 0.5\)"),
        (lambda: Polygon([(0, 0), (1, 1), (2, 2)]), "one line"),
        (lambda: nested(201), "nested more than 200"),
    ],
)
def test_bad_shapes(build, message):
    with pytest.raises(InputError, match=message):
        build()
