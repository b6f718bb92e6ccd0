"""Shapes that are hard to cut: on the cells' sides, very flat, or of extreme size."""

import numpy as np
import pytest
from pytest import approx
from scipy import ndimage

from ddfem_app import DDFEMWarning, Solver
from ddfem_app.geometry import Arc, Box, Outline, Polygon, Polyhedron, load
from ddfem_app.geometry.cutting import Cut, Cutter
from ddfem_app.geometry.cutting.simplices import spans
from ddfem_app.geometry.lattice import Lattice
from ddfem_app.geometry.summary import summarise
from ddfem_app.problems import Poisson
from ddfem_app.solvers.grid.cuts.cut_cells import CutCells

CUBE = [(0, 1, 3), (0, 3, 2), (4, 6, 7), (4, 7, 5), (0, 4, 5), (0, 5, 1)]
CUBE += [(2, 3, 7), (2, 7, 6), (0, 2, 6), (0, 6, 4), (1, 5, 7), (1, 7, 3)]


def measured(shape, lower, upper, count):
    """The shape's volume and surface, as cut from a lattice of `count` cubes along each axis."""
    about, dim = summarise(shape), len(lower)
    lattice = Lattice(np.array(lower, float), np.array(upper, float), np.full(dim, count))
    index, cells = lattice.simplices(lattice.cubes(lambda x: about.distance(x)[0], -np.inf, 0))
    cut = Cut(Cutter(about, lattice.spacing.min()), lattice.position(index)[cells])
    parts = CutCells.of(cut, 2)
    return parts.shares @ spans(cut.cells) / (2, 6)[dim - 2], parts.facets.rule(2)[0].weights.sum()


def test_a_long_edge_on_the_diagonals_of_cells_is_kept_whole():
    corners = np.array([(0, 0), (700, 0), (300, 0.25)])
    sliver = Polygon(corners).rotate(np.pi / 4)
    rim = np.linalg.norm(corners - np.roll(corners, 1, axis=0), axis=1).sum()
    assert measured(sliver, [-0.37] * 2, [496.1] * 2, 5003) == approx((87.5, rim), rel=1e-7)


@pytest.mark.parametrize(
    "kind", ["box", "polygon", "cuboid", pytest.param("polyhedron", marks=pytest.mark.long)]
)
def test_a_face_a_hair_off_the_sides_of_cells_is_kept_once(kind):
    for hair in np.outer([1, -1], np.geomspace(2e-10, 2e-8, 6)).ravel():
        low, high = -hair, 1 + hair
        shape = {
            "box": lambda a, b: Box((a, a), (b, b)),
            "polygon": lambda a, b: Polygon([(a, a), (b, a), (b, b), (a, b)]),
            "cuboid": lambda a, b: Box((a, a, a), (b, b, b)),
            "polyhedron": lambda a, b: Polyhedron(np.where([*np.ndindex(2, 2, 2)], b, a), CUBE),
        }[kind](low, high)
        dim = shape.dimension
        assert measured(shape, [-0.5] * dim, [1.5] * dim, 4) == approx((1, 2 * dim), rel=1e-6), hair


def by_its_triangles(model):
    corners = model.vertices[model.triangles]
    return np.linalg.det(corners).sum() / 6, spans(corners).sum() / 2


@pytest.mark.parametrize(("height", "angle"), [(1e-4, 0.8), (1e-6, 0.0), (1e-6, 2.1)])
def test_a_flat_tetrahedron(height, angle):
    corners = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0.25, 0.1, height)]
    flat = Polyhedron(corners, [(0, 2, 1), (0, 1, 3), (1, 2, 3), (2, 0, 3)])
    found = measured(flat.rotate(angle, axis=(1, 2, -0.7)), [-1.5] * 3, [1.5] * 3, 12)
    assert found == approx((height / 6, 1), rel=1e-6)


@pytest.mark.long
@pytest.mark.parametrize(("seed", "grain"), [(11, 1.5), (12, 0.5), (13, 0.0)])
def test_a_porous_mask_is_cut_into_what_its_surface_encloses(seed, grain):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(8, 9, 10)), grain)
    pores = load(noise > np.median(noise))
    assert measured(pores, [-1] * 3, [11] * 3, 12) == approx(by_its_triangles(pores), rel=1e-7)


def prism(outline):
    """One shell of height 1 over a closed line, which may cross itself."""
    count = len(outline)
    ring = [(k, (k + 1) % count) for k in range(count)]
    walls = [own for a, b in ring for own in [(a, b, count + b), (a, count + b, count + a)]]
    ends = [own for a, b in ring[1:-1] for own in [(0, b, a), (count, count + a, count + b)]]
    return Polyhedron([(*point, z) for z in (0, 1) for point in outline], walls + ends)


def test_what_a_surface_encloses_twice_counts_once():
    """The outline curls once around the unit square at (1, 1), in a square of 3 less a corner."""
    curled = prism([(0, 0), (3, 0), (3, 2), (1, 2), (1, 1), (2, 1), (2, 3), (0, 3)])
    assert measured(curled, [-0.3] * 3, [3.4] * 3, 7) == approx((8, 2 * 8 + 12), rel=1e-7)
    assert curled.face((0.5, 0.5, 1)).area == approx(8)


def test_a_part_of_a_surface_that_is_inside_out_is_dropped_with_a_note():
    """The bow tie's lobes meet at (3, 0), and the larger has a base of 3 and a height of 3."""
    with pytest.warns(DDFEMWarning, match="passes through itself"):
        bow = prism([(0, 1.5), (0, -1.5), (4, 0.5), (4, -0.5)])
    assert measured(bow, [-2.1] * 3, [4.2] * 3, 7)[0] == approx(4.5)


@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_a_curved_outline_at_any_scale(factor):
    """With a unit source, a disc held at 0 has r²/4 at its centre."""
    disc = Outline(Arc((-1, 0), (1, 0), (-1, 0))).scale(factor)
    problem = Poisson(domain=disc, source=1.0, boundary={disc: 0.0})
    found = Solver(problem, h=0.2 * factor).solve()
    assert [found.measure / factor**2, found((0, 0))[0] / factor**2] == approx([np.pi, 0.25], 1e-5)


@pytest.mark.parametrize(
    ("image", "options"),
    [
        (np.ones((6, 8)), {}),
        (np.zeros((6, 8), bool), {"inside": "dark"}),
        (np.ones((2, 4, 6), int), {}),
    ],
)
def test_a_mask_that_is_all_shape_fills_its_frame(image, options):
    dim = image.ndim
    assert measured(load(image, **options), [-1.1] * dim, [9] * dim, 5)[0] == approx(48)
