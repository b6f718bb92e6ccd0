"""Surfaces with gaps, flaps, missing faces and crossings keep their volume and their heat flow."""

import numpy as np
import pytest
import trimesh

from ddfem_app import DDFEMWarning, InputError, Solver
from ddfem_app.geometry import Polyhedron
from ddfem_app.problems import Poisson

BAR = trimesh.creation.box(bounds=[(0, 0, 0), (4, 1, 2)])


def box(lower, upper):
    return trimesh.creation.box(bounds=[lower, upper]).triangles


def soup(*corners):
    points = np.vstack(corners).reshape(-1, 3)
    return Polyhedron(points, np.arange(len(points)).reshape(-1, 3))


def healed(note, *corners):
    with pytest.warns(DDFEMWarning) as caught:
        shape = soup(*corners)
    assert any(note in str(warning.message) for warning in caught)
    return shape


def volume(shape):
    return np.linalg.det(shape.vertices[shape.triangles]).sum() / 6


def overshooting(margin):
    """The bar, with each face larger by `margin` all round."""
    outwards = np.sign(BAR.triangles - BAR.centroid) * (1 - np.abs(BAR.face_normals))[:, None]
    return BAR.triangles + margin * outwards


@pytest.mark.parametrize("margin", [-0.02, -0.006, 0.006, 0.02])
def test_faces_that_fall_short_or_cross(margin):
    shape = healed(f"gaps up to {abs(margin) * 2**0.5:.2g} wide", overshooting(margin))
    assert volume(shape) == pytest.approx(8, rel=1e-3)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(3))
def test_a_gap_that_is_wider_than_the_triangles(seed):
    ring = trimesh.creation.annulus(0.5, 1, 1, sections=600)
    radial = (ring.face_normals * ring.triangles_center)[:, :2].sum(axis=1)
    face = np.select([ring.face_normals[:, 2] > 0.5, radial > 0.1, radial < -0.1], [1, 2, 3])
    shifts = np.random.default_rng(seed).uniform(-0.005, 0.005, (4, 3))
    shape = healed("were bridged", ring.triangles + shifts[face, None])
    assert volume(shape) == pytest.approx(ring.volume, rel=0.01)


def test_a_thin_pipe_with_open_ends_keeps_its_wall():
    pipe = trimesh.creation.annulus(0.99, 1, 2)
    shape = healed("adds 0.5 % to its area", pipe.triangles[np.abs(pipe.face_normals[:, 2]) < 0.5])
    assert volume(shape) == pytest.approx(pipe.volume)


def test_the_rim_of_a_coin_is_capped_and_not_bridged():
    coin = trimesh.creation.cylinder(1, 0.01)
    shape = healed("2 holes were capped", coin.triangles[np.abs(coin.face_normals[:, 2]) < 0.5])
    assert volume(shape) == pytest.approx(coin.volume)


def test_a_cap_tells_its_area():
    shape = healed("adds 40 % to its area", BAR.triangles[BAR.face_normals[:, 1] < 0.5])
    assert volume(shape) == pytest.approx(8)


def test_a_flap_is_dropped():
    shape = healed("with 6.7 % of its area", BAR.triangles, [[(0, 0, 0), (4, 0, 0), (1, -1, 0)]])
    assert volume(shape) == pytest.approx(8) and shape.bounds[0] == pytest.approx(0)


def test_a_flat_sheet_has_no_inside():
    with pytest.raises(InputError, match="enclose no volume"):
        soup(BAR.triangles[BAR.face_normals[:, 2] > 0.5])


@pytest.mark.long
def test_a_pocket_in_a_missing_face_stays_empty():
    pocket = box((1, 0.25, 1), (2, 0.75, 2))[:, ::-1]
    corners = np.vstack([BAR.triangles, pocket])
    shape = healed("2 holes were capped", corners[(corners[:, :, 2] < 2).any(axis=1)])
    solution = Solver(Poisson(domain=shape, reaction=lambda U: 1 - U[0]), h=0.5, order=1).solve()
    assert solution.measure == pytest.approx(7.5)


DAMAGED = {
    "bodies that overlap": [box((0, 0, 0), (2.5, 1, 2)), box((1.5, 0, 0), (4, 1, 2))],
    "faces that cross": [overshooting(0.01)],
    "faces that fall short": [overshooting(-0.01)],
    "a missing triangle": [BAR.triangles[np.arange(12) != 4]],
}


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:the surface")
@pytest.mark.parametrize("damage", DAMAGED)
def test_the_default_solve_is_sharp_and_has_the_heat_flow(damage):
    shape = soup(*DAMAGED[damage])
    hot, cold = shape.face((0, 0.5, 1)), shape.face((4, 0.5, 1))
    solver = Solver(Poisson(domain=shape, boundary={hot: 1.0, cold: 0.0}))
    solution = solver.solve()
    assert solver.method.name == "SharpDDM"
    assert (solution.measure, solution.flux(cold)[0]) == pytest.approx((8, 0.5), rel=0.01)


@pytest.mark.parametrize("pair", BAR.face_adjacency.tolist(), ids=str)
def test_two_triangles_that_are_missing_at_an_edge(pair):
    shape = healed("1 hole was capped", np.delete(BAR.triangles, pair, axis=0))
    assert volume(shape) == pytest.approx(8)
