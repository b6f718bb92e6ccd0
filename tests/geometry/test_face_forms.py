"""The kind, radius and normal of a face, and `select`."""

import pytest
from pytest import approx

from ddfem_app import InputError
from ddfem_app.geometry import Ball, Box, Ellipse, Polygon, Polyhedron, load
from ddfem_app.geometry.faces import faces_of


def forms(shape):
    return sorted((face.kind, face.radius or 0) for face in faces_of(shape).all)


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (lambda: Ball(2, (0, 0, 1)), [("sphere", 2)]),
        (lambda: Ball(0.3, (1, 0)).revolve(), [("torus", 0.3)]),
        (lambda: Ellipse((1, 2)), [("other", 0)]),
        (lambda: Box((0, 0), (3, 2)) - Ball(0.5, (1, 1)), [("cylinder", 0.5)] + [("plane", 0)] * 4),
        (
            lambda: Polygon([(0, 0), (1, 0), (0.5, 2), (0, 2)]).revolve(),
            [("cone", 0), ("plane", 0), ("plane", 0)],
        ),
    ],
)
def test_a_formula_has_its_forms(make, expected):
    assert forms(make()) == expected


@pytest.mark.long
def test_holes_are_selected_by_size_in_a_cad_part_and_in_its_triangles(cad, tmp_path):
    part = cad.box((0, 0, 0), (40, 10, 4))
    for x, radius in ((5, 3.3), (15, 3.3), (25, 3.25), (35, 2)):
        part = cad.cut(part, cad.cylinder(radius, 4, (x, 5, 0)))
    cad.write_step(tmp_path / "a.step", [("plate", part, (0, 0, 0))])
    plate = load(tmp_path / "a.step")
    for shape in (plate, Polyhedron(plate.vertices, plate.triangles)):
        assert [round(face.point[0] / 10 - 0.5) for face in shape.select("cylinder", 3.3)] == [0, 1]
    (top,) = plate.select(normal=(0, 0, 2))
    assert top.point[2] == approx(4) and len(plate.select(radius="0.2 cm")) == 1
    with pytest.raises(InputError, match="with the radii 2, 3.25, 3.3"):
        plate.select("cylinder", 6.6)
