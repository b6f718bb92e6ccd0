"""What a Solution gives: probes, integrals, files and pictures."""

import itertools

import meshio
import numpy as np
import pytest
import ufl
from ddfem_app.problems import Poisson
from matplotlib.image import imread

from ddfem_app import InputError, SolveError, Solver
from ddfem_app.geometry import Ball, Box

ODD_NAME = 'T <"&"> $x^$ °C'


def bowl(dim=2, h=0.05, order=1, refine=0, engine="embedded", **parameters):
    """u = 1 − |x|² on the unit ball."""
    ball = Ball(1, (0,) * dim, name="rim")
    problem = Poisson(
        **{"domain": ball, "boundary": {"rim": 0.0}, "source": 2.0 * dim, **parameters}
    )
    return Solver(problem, h=h, order=order, refine=refine, engine=engine).solve()


def test_probes_gradients_and_integrals(engine):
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


def test_a_gradient_ignores_the_far_side_of_a_gap():
    sides = Box((0, 0), (1, 1), name="low") | Box((1.1, 0), (2, 1), name="high")
    problem = Poisson(domain=sides, boundary={"low": lambda x: x[1], "high": lambda x: -9 * x[1]})
    assert Solver(problem, h=0.025).solve().gradient((1, 0.5))[0] == pytest.approx([0, 1], abs=1e-3)


def test_a_solution_is_a_coefficient_on_another_grid():
    """−Δv = 1 − |x|² has v(0) = 3/16, and −Δv = |∇u|² = 4|x|² has v(0) = 1/4."""
    u = bowl(h=0.03)
    assert bowl(source=u, initial=u)((0, 0))[0] == pytest.approx(3 / 16, rel=5e-3)
    for slope in (u.gradient, lambda x: ufl.grad(u(x))):
        v = bowl(source=lambda x, slope=slope: ufl.inner(slope(x), slope(x)))
        assert v((0, 0))[0] == pytest.approx(1 / 4, rel=5e-3)
    with pytest.raises(InputError, match="outside its own shape"):
        bowl(domain=Ball(2, (0, 0), name="rim"), source=lambda x: u(x))


@pytest.mark.parametrize("dim", [2, 3])
def test_the_refined_grid_is_conforming_and_filtered(engine, dim):
    grid = Solver(Poisson(domain=Ball(1, (0,) * dim)), h=0.4, refine=2, engine=engine).grid
    facets = np.vstack(
        [np.sort(grid.cells[:, c]) for c in itertools.combinations(range(dim + 1), dim)]
    )
    facets, counts = np.unique(facets, axis=0, return_counts=True)
    assert counts.max() == 2
    assert np.linalg.norm(grid.nodes[facets[counts == 1]], axis=2).min() > 1
    assert np.linalg.norm(grid.nodes, axis=1).max() < 1.4
    sizes = np.abs(grid.determinant) ** (1 / dim)
    assert sizes[(grid.low < 0) & (grid.high > 0)] == pytest.approx(0.1)
    assert sizes.max() > 0.19
    corners = grid.corners(slice(None))
    longest = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=3).max(axis=(1, 2))
    assert (longest / sizes).max() < 2  # children keep their shape


@pytest.mark.parametrize(("dim", "order"), [(2, 1), (2, 2), (3, 1), (3, 2)])
def test_vtk(engine, tmp_path, dim, order):
    bowl(dim, h=0.2, order=order, engine=engine, names=[ODD_NAME]).save(tmp_path / "new" / "u.vtu")
    mesh = meshio.read(tmp_path / "new" / "u.vtu")
    r, corners = np.linalg.norm(mesh.points, axis=1), mesh.points[mesh.cells[0].data][..., :dim]
    assert mesh.point_data[ODD_NAME][r < 1] == pytest.approx(1 - r[r < 1] ** 2, abs=0.04)
    assert ((mesh.point_data["phi"] > 0.5) == (r < 1))[np.abs(r - 1) > 1e-6].all()
    assert (np.linalg.det(corners[:, 1 : dim + 1] - corners[:, :1]) > 0).all()
    vtk_edges = [(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)][: corners.shape[1] - dim - 1]
    for k, edge in enumerate(vtk_edges, start=dim + 1):
        assert corners[:, k] == pytest.approx(corners[:, edge].mean(axis=1))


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


def colour_at(figure, point):
    figure.canvas.draw()
    x, y = figure.axes[0].transData.transform(point)
    return np.asarray(figure.canvas.buffer_rgba())[-round(y), round(x), :3] / 255


def test_a_picture_is_clipped_to_the_shape(tmp_path):
    ring = Ball(1, (0, 0), name="rim") - Ball(0.3, (0, 0), name="hole")
    solution = bowl(domain=ring, boundary={"rim": 0, "hole": 1}, source=0, names=[ODD_NAME])
    figure = solution.plot(tmp_path / "u.png")
    panel, bar = figure.axes
    assert imread(tmp_path / "u.png").shape[0] > 400
    assert (panel.get_title(), panel.get_aspect()) == (ODD_NAME, 1)
    assert bar.get_ylim() == pytest.approx((0, 1), abs=0.01)
    assert colour_at(figure, (0, 0)).min() == colour_at(figure, (0.75, 0.75)).min() == 1
    half = panel.images[0].to_rgba(0.5)[:3]
    assert colour_at(figure, (0.3**0.5, 0)) == pytest.approx(half, abs=0.03)
    assert solution._repr_png_().startswith(b"\x89PNG")


def test_a_solid_shows_its_surface_and_a_slice():
    figure = bowl(3, h=0.2).plot()
    assert [panel.get_title() for panel in figure.axes[:2]] == ["u on the surface", "u at z = 0"]
    assert colour_at(figure, (0, 0))[1] < 0.15  # the dark end of the scale


def legend(figure):
    box = figure.axes[-1].get_legend()
    return {
        t.get_text(): p.get_facecolor()[:3]
        for t, p in zip(box.texts, box.get_patches(), strict=True)
    }


def test_pictures_of_pieces_and_conditions():
    shape = Box((-1, -1), (1, 1)) - Ball(0.5, (0, 0), name="_hole")
    figure = shape.plot()
    assert list(legend(figure)) == ["_hole", "unnamed"]
    assert colour_at(figure, (0.5, 0)) == pytest.approx(legend(figure)["_hole"], abs=0.02)
    assert list(legend(shape.extrude(1, name="ends").plot())) == ["_hole", "ends", "unnamed"]
    figure = Poisson(domain=shape, boundary={"_hole": 1, 2: 0}, box=((-2, -2), (0.8, 2))).plot()
    assert list(legend(figure)) == ["BndValue on '_hole'", "BndValue on wall 2", "no flux"]
    assert colour_at(figure, (0.8, 0)) == pytest.approx(
        legend(figure)["BndValue on wall 2"], abs=0.02
    )
