"""The unknowns of fields of a lower degree, and of a box that repeats."""

import numpy as np
import pytest
from scipy import sparse

from ddfem_app import Solver
from ddfem_app.geometry import Ball, Box
from ddfem_app.problems import Poisson, Stokes
from ddfem_app.solvers.engines.embedded import sparse_solvers
from ddfem_app.solvers.grid import Element, FunctionSpace, barycentric, lagrange
from ddfem_app.solvers.grid.dofs import SpaceField


def space_of(problem, order, h):
    return Solver(problem, h=h, order=order)._setup.measure.space


@pytest.mark.parametrize(("dim", "order"), [(2, 2), (2, 3), (2, 6), (3, 2), (3, 3), (3, 5)])
def test_a_pressure_spans_the_continuous_polynomials_of_one_degree_less(dim, order):
    ball = Ball(1, (0.01,) * dim)
    space = space_of(Stokes(domain=ball), order, 0.9)
    velocity, pressure = space.fields
    assert len(pressure.nodes) == len(space_of(Poisson(domain=ball), order - 1, 0.9).nodes)
    assert len(space.dofs.entries) == dim * len(space.nodes) + len(pressure.nodes)
    unknowns = np.random.default_rng(0).normal(size=len(pressure.nodes))
    values = pressure.prolongation @ unknowns
    assert values[pressure.nodes] == pytest.approx(unknowns)
    lower = pressure.element.values(velocity.element.nodes)
    assert np.linalg.lstsq(lower, values[space.cells].T)[1].max() < 1e-18


def test_the_matrix_has_a_row_for_each_unknown_and_no_other(monkeypatch):
    shapes, factorised = [], sparse_solvers.factorised
    spy = lambda matrix: shapes.append(matrix.shape) or factorised(matrix)
    monkeypatch.setattr(sparse_solvers, "factorised", spy)
    channel = Box((-1, 0.03), (2, 0.47))
    flow = Stokes(domain=channel, box=((0, 0), (1, 0.5)), periodic=(0,), body_force=(1, 0))
    solution = Solver(flow, h=0.25, order=2).solve()
    assert solution.dofs == 2 * 8 * 5 + 4 * 3  # 4 × 2 squares, closed to a ring
    assert set(shapes) == {(solution.dofs,) * 2}
    assert solution((0.4, 0.25))[0] == pytest.approx(0.22**2 / 2)


class Bubble(Element):
    """The linear triangle with a cubic bubble. Its nodes are the vertices and the centroid."""

    derivative = lagrange(2, 2)

    def values(self, points):
        hats = barycentric(points)
        bubble = 27 * hats.prod(axis=-1, keepdims=True)
        return np.concatenate([hats - bubble / 3, bubble], axis=-1)

    @property
    def gradient_table(self):
        cubic = lagrange(2, 3)
        return np.einsum("pna,nk->pka", cubic.gradient_table, self.values(cubic.nodes))


def test_another_element_is_a_field_and_converges_at_its_own_order(monkeypatch):
    def fields(space):
        nodes, first = np.unique(space.cells, return_index=True)
        cell, place = np.divmod(first, space.element.size)
        values = Bubble(2, 3).values(space.element.nodes).round(13)[place]
        indices = nodes.repeat(4), space.cells[cell][:, [0, 1, 2, 9]].ravel()
        matrix = sparse.csr_array((values.ravel(), indices), (len(nodes),) * 2)
        return [SpaceField.of(Bubble(2, 3), [0], matrix)]

    monkeypatch.setattr(FunctionSpace, "fields", property(fields))
    disc, exact = Ball(1, (0, 0)), lambda x: 1 - x[0] ** 2 - x[1] ** 2
    problem = Poisson(domain=disc, source=4.0, boundary={disc: 0.0})
    coarse, fine = (Solver(problem, h=h, order=3).solve() for h in (0.2, 0.1))
    assert fine.dofs == len(np.unique(fine.grid.cells[:, :3])) + len(fine.grid.cells)
    assert np.log2(coarse.error(exact) / fine.error(exact)) == pytest.approx(2, abs=0.25)
