"""The grid, the space on it, the shape over both, and quadrature."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from ddfem_app import Solver
from ddfem_app.geometry import Ball
from ddfem_app.geometry.region import Region
from ddfem_app.problems import Poisson
from ddfem_app.solvers.forms.measure import BandMeasure
from ddfem_app.solvers.grid.embedding import EmbeddedDiscretisation


@pytest.mark.engines_differ
@pytest.mark.parametrize("dim", [2, 3])
def test_the_refined_grid_is_conforming_and_filtered(engine, dim):
    problem = Poisson(domain=Ball(1, (0,) * dim))
    grid = Solver(problem, "CompactDDM", h=0.4, refine=2, engine=engine).grid
    facets = np.vstack(
        [np.sort(grid.cells[:, c]) for c in itertools.combinations(range(dim + 1), dim)]
    )
    facets, counts = np.unique(facets, axis=0, return_counts=True)
    assert counts.max() == 2
    assert np.linalg.norm(grid.nodes[facets[counts == 1]], axis=2).min() > 1
    assert np.linalg.norm(grid.nodes, axis=1).max() < 1.4
    corners, r = grid.nodes[grid.cells], grid.distance[grid.cells]
    sizes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) ** (1 / dim)
    assert sizes[(r.min(axis=1) < 0) & (r.max(axis=1) > 0)] == pytest.approx(0.1)
    assert sizes.max() > 0.19
    longest = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=3).max(axis=(1, 2))
    assert (longest / sizes).max() < 2  # children keep their shape


def test_a_space_holds_its_polynomials_and_leaves_the_grid_its_vertices(engine):
    solver = Solver(Poisson(domain=Ball(1, (0, 0))), h=0.2, order=2, engine=engine)
    space, points = solver._setup.measure.space, np.array([(0.31, -0.42), (0.0, 0.77)])
    assert len(space.nodes) > 3 * len(space.grid.vertices)
    assert np.array_equal(space.nodes[space.cells[:, :3]], space.grid.corners(slice(None)))
    U, DU = space.at_points(space.nodes.prod(axis=1, keepdims=True), points)
    assert U[:, 0] == pytest.approx(points.prod(axis=1))
    assert DU[:, 0] == pytest.approx(points[:, ::-1])


def test_another_shape_over_the_same_space_leaves_the_first_alone():
    solver = Solver(Poisson(domain=Ball(1, (0, 0))), h=0.05)
    first, spec = solver._setup.measure, solver.spec
    moved = replace(spec, region=Region(Ball(0.5, (0.3, 0)), spec.finest))
    second = BandMeasure(EmbeddedDiscretisation(moved, first.space), solver._setup.form)
    ones_and_x = np.column_stack([np.ones(len(first.space.nodes)), first.space.nodes[:, 0]])
    assert second.integral(ones_and_x) == pytest.approx([np.pi / 4, 0.3 * np.pi / 4], rel=2e-3)
    assert first.integral(ones_and_x) == pytest.approx([np.pi, 0], abs=2e-3)
