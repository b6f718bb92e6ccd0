"""A face is all of one smooth surface, and no more."""

from math import pi

import numpy as np
import pytest
import trimesh

from ddfem_app import InputError, Solver
from ddfem_app.geometry import Arc, Ball, Box, Cylinder, Line, Outline, Polygon, Polyhedron
from ddfem_app.problems import Poisson


def model(mesh):
    return Polyhedron(mesh.vertices, mesh.faces)


def stadium():
    top, bottom = Line((2, 1), (0, 1)), Line((0, -1), (2, -1))
    return Outline([bottom, Arc((2, -1), (3, 0), (2, 1)), top, Arc((0, 1), (-1, 0), (0, -1))])


GROOVED = lambda: Box((0, 0, 0), (3, 1, 1)) - Box((1, -1, 0.5), (1.01, 2, 2))
AREAS = {
    "a box": (lambda: Box((0, 0), (3, 2)).rotate(0.1), (1.5, -1), 3),
    "two boxes in one plane": (lambda: Box((0, 0), (2, 1)) | Box((1, 0), (3, 2)), (0.5, 0), 3),
    "beside a groove": (GROOVED, (0.99, 0.5, 1), 1),
    "a hole": (
        lambda: Box((0, 0, 0), (2, 2, 1)) - Cylinder(0.3, (1, 1, -1), (1, 1, 2)),
        (1.3, 1, 0.5),
        0.6 * pi,
    ),
    "an arc between tangents": (stadium, (3, 0), pi),
    "a tangent": (stadium, (1, 1), 2),
    "an extruded arc": (lambda: stadium().extrude(2), (3, 0, 1), 2 * pi),
    "a blunt corner": (lambda: Polygon([(0, 0), (2, 0), (4, 0.5), (4, 2), (0, 2)]), (1, 0), 2),
    "facets for a cylinder": (
        lambda: model(trimesh.creation.cylinder(1, 2, 20)),
        (1, 0, 0),
        80 * np.sin(pi / 20),
    ),
    "their cap": (
        lambda: model(trimesh.creation.cylinder(1, 2, 20)),
        (0, 0, 1),
        10 * np.sin(pi / 10),
    ),
}


@pytest.mark.parametrize("name", AREAS)
def test_a_face_has_its_area(name):
    make, point, area = AREAS[name]
    face = (shape := make()).face(point)
    assert shape.face(face.point) == shape.face(face.number) == shape.face(face.name) == face
    assert face.area == pytest.approx(area, rel=0.01)
    problem = Poisson(domain=shape, reaction=lambda U: -U)
    solution = Solver(problem, h=0.25, order=2).solve() if "groove" not in name else None
    if solution:
        assert solution.integrate(lambda x, U, DU: 1, over=face) == pytest.approx(area, rel=1e-4)


@pytest.mark.parametrize(
    ("method", "miss"),
    [
        ("SharpDDM", 1e-9),
        ("CompactDDM", 2e-3),
        ("NSDDM", 0.02),
        pytest.param("Fitted", 1e-9, marks=pytest.mark.fitted),
    ],
)
def test_faces_take_conditions_and_move_with_their_shape(method, miss):
    bar = Box((0, 0), (2, 1))
    turned = (bar & Ball(9, (0, 0))).rotate(0.3).translate((1, 1))
    boundary = {bar.face((0, 0.5)): 1.0, bar.face((2, 0.5)): 0.0}
    solution = Solver(Poisson(domain=turned, boundary=boundary), method, h=0.025).solve()
    assert solution.flux(bar.face((2, 0.5)))[0] == pytest.approx(0.5, rel=miss)


def test_a_shape_with_no_end_has_faces():
    outside = ~(Ball(0.5, (0, 0)) | Ball(0.2, (1, 0)))
    assert outside.face((1.2, 0)).area == pytest.approx(0.4 * pi, rel=0.01)


def test_an_unknown_face_lists_what_there_is():
    square = Box((0, 0), (1, 1))
    with pytest.raises(InputError, match=r"'face5'; choose from face1 at \(0, 0.5\), face2 at"):
        Solver(Poisson(domain=square, boundary={"face5": 0.0}))
    with pytest.raises(InputError, match="2 coordinates"):
        square.face((0, 0, 0))


def test_a_point_far_from_the_shape_is_named():
    with pytest.warns(match="999 from the nearest face .* check its unit"):
        assert Box((0, 0), (1, 1)).face((1000, 0.5)).number == 4
