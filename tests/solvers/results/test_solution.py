"""What a Solution gives: probes, integrals and files."""

import meshio
import numpy as np
import pytest
import ufl
from manufactured import ODD_NAME, bowl

from ddfem_app import InputError, SolveError, Solver
from ddfem_app.geometry import Ball, Box, Polygon, Polyhedron
from ddfem_app.problems import Poisson


def test_probes_gradients_and_integrals(each_default, engine):
    solution = bowl(refine=1, engine=engine, components=2, source=(4, 8))
    points = np.array([(0, 0), (0.3, -0.4), (0.70711, 0.70711)])
    assert solution(points[1]) == pytest.approx([0.75, 1.5], rel=3e-3)
    assert solution(points)[:, 0] == pytest.approx([1, 0.75, 0], abs=2e-3)
    assert solution.gradient(points[2]).shape == (2, 2)
    assert solution.gradient(points)[:, 1] == pytest.approx(-4 * points, abs=0.02)
    assert solution.integrate(lambda x, U, DU: U) == pytest.approx([np.pi / 2, np.pi], rel=2e-3)
    assert solution.integrate(lambda x, U, DU: 1) == pytest.approx(np.pi, rel=1e-4)
    assert solution.error(lambda x: [2 - 2 * x**2, 4 - 4 * x**2]) == pytest.approx(0.5, rel=3e-3)
    with pytest.raises(SolveError, match="integrand is NaN"):
        solution.integrate(lambda x, U, DU: ufl.ln(x[0]))


def test_a_gradient_ignores_the_far_side_of_a_gap(each_default):
    sides = Box((0, 0), (1, 1), name="low") | Box((1.1, 0), (2, 1), name="high")
    problem = Poisson(domain=sides, boundary={"low": lambda x: x[1], "high": lambda x: -9 * x[1]})
    assert Solver(problem, h=0.025).solve().gradient((1, 0.5))[0] == pytest.approx([0, 1], abs=1e-3)


def test_a_solution_is_a_coefficient_on_another_grid(each_default):
    """−Δv = 1 − |x|² has v(0) = 3/16, and −Δv = |∇u|² = 4|x|² has v(0) = 1/4."""
    u = bowl(h=0.03)
    assert bowl(source=u, initial=u)((0, 0))[0] == pytest.approx(3 / 16, rel=5e-3)
    for slope in (u.gradient, lambda x: ufl.grad(u(x))):
        v = bowl(source=lambda x, slope=slope: ufl.inner(slope(x), slope(x)))
        assert v((0, 0))[0] == pytest.approx(1 / 4, rel=5e-3)
    with pytest.raises(InputError, match="outside its own shape"):
        bowl(domain=Ball(2, (0, 0), name="rim"), source=lambda x: u(x))


@pytest.mark.parametrize(("dim", "order"), [(2, 1), (2, 2), (3, 1), (3, 2)])
def test_vtk(each_default, engine, tmp_path, dim, order):
    bowl(dim, h=0.2, order=order, engine=engine, names=[ODD_NAME]).save(tmp_path / "new" / "u.vtu")
    mesh = meshio.read(tmp_path / "new" / "u.vtu")
    r, corners = np.linalg.norm(mesh.points, axis=1), mesh.points[mesh.cells[0].data][..., :dim]
    assert mesh.point_data[ODD_NAME][r < 1] == pytest.approx(1 - r[r < 1] ** 2, abs=0.04)
    assert ((mesh.point_data["phi"] > 0.5) == (r < 1))[np.abs(r - 1) > 1e-6].all()
    assert (np.linalg.det(corners[:, 1 : dim + 1] - corners[:, :1]) > 0).all()
    if each_default == "SharpDDM":  # its cells end at the boundary, and are curved there
        assert r.max() == pytest.approx(1, abs=1e-9)
        corners = corners[r[mesh.cells[0].data].max(axis=1) < 0.95]
    vtk_edges = [(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)][: corners.shape[1] - dim - 1]
    for k, edge in enumerate(vtk_edges, start=dim + 1):
        assert corners[:, k] == pytest.approx(corners[:, edge].mean(axis=1))


@pytest.mark.parametrize("dim", [2, 3])
def test_a_file_of_order_3_has_the_shapes_own_corners_and_volume(engine, tmp_path, dim):
    shape = (Box([0] * dim, [1] * dim) - Box([0.4] * dim, [2] * dim)).rotate(0.3)
    cubic = lambda x: x[0] ** 3 - 3 * x[0] * x[1] ** 2
    problem = Poisson(domain=shape, boundary={shape: cubic})
    Solver(problem, h=0.3, order=3, engine=engine).solve().save(tmp_path / "u.vtu")
    mesh = meshio.read(tmp_path / "u.vtu")
    nodes = mesh.points[mesh.cells[0].data][..., :dim]
    volume = np.linalg.det(nodes[:, 1 : dim + 1] - nodes[:, :1]).sum() / (2, 6)[dim - 2]
    assert volume == pytest.approx(1 - 0.6**dim, rel=1e-9)
    assert mesh.point_data["u"] == pytest.approx(cubic(mesh.points.T), abs=1e-6)
    assert nodes[:, dim + 1] == pytest.approx((2 * nodes[:, 0] + nodes[:, 1]) / 3)


@pytest.mark.parametrize("method", ["SharpDDM", pytest.param("Fitted", marks=pytest.mark.fitted)])
@pytest.mark.parametrize("dim", [2, 3])
def test_probes_and_gradients_at_a_shapes_own_vertices(method, dim):
    corners = np.array([(0, 0, 0), (1, 0.1, 0), (0.2, 0.9, 0.1), (0.3, 0.2, 0.8)])[: dim + 1, :dim]
    faces = [(0, 2, 1), (0, 1, 3), (1, 2, 3), (2, 0, 3)]
    shape = Polygon(corners) if dim == 2 else Polyhedron(corners, faces)
    if (method, dim) == ("Fitted", 3):  # it meshes no models
        shape, corners = Box((0, 0, 0), (1, 1, 1)), np.array(list(np.ndindex(2, 2, 2)))
    saddle = lambda x: x[0] ** 2 - x[1] ** 2
    u = Solver(Poisson(domain=shape, boundary={shape: saddle}), method, h=0.1, order=2).solve()
    points = (corners[:, None] + corners).reshape(-1, dim) / 2
    assert u(points)[:, 0] == pytest.approx(saddle(points.T), abs=1e-6)
    assert u.gradient(points)[:, 0] == pytest.approx(points * [2, -2, 0][:dim], abs=1e-5)


def test_a_component_called_phi_is_kept(tmp_path):
    bowl(components=2, names=["phi", "a b"]).save(tmp_path / "u.vtk")
    assert set(meshio.read(tmp_path / "u.vtk").point_data) == {
        "phi",
        "a%20b",
        "U",
        "phi_",
        "distance",
    }


def test_a_failed_save_leaves_the_earlier_file(tmp_path, monkeypatch):
    def fail(self, path, **_):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    (tmp_path / "u.vtu").write_text("earlier")
    monkeypatch.setattr(meshio.Mesh, "write", fail)
    with pytest.raises(InputError, match="No space"):
        bowl().save(tmp_path / "u.vtu")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]
