"""Elements and quadrature rules on the reference simplex."""

import itertools
import math

import basix
import numpy as np
import pytest

from ddfem_app.solvers.grid import barycentric, gauss, lagrange

CELLS = {1: "interval", 2: "triangle", 3: "tetrahedron"}


@pytest.mark.parametrize("dim", CELLS)
@pytest.mark.parametrize("degree", range(1, 7))
def test_lagranges_functions_are_basixs(dim, degree):
    ours, variant = lagrange(dim, degree), basix.LagrangeVariant.equispaced
    theirs = basix.create_element(
        basix.ElementFamily.P, basix.CellType[CELLS[dim]], degree, variant
    )
    same = np.abs(ours.nodes[:, None] - theirs.points).sum(axis=2).argmin(axis=1)
    points = np.random.default_rng(0).uniform(-0.2, 0.6, (20, dim))
    table = theirs.tabulate(2, points)[:, :, same, 0]
    along = lambda *axes: table[basix.index(*np.bincount(axes, minlength=dim).tolist())]
    assert sorted(same) == list(range(theirs.dim))
    assert ours.values(points) == pytest.approx(table[0], abs=1e-9)
    for a, b in itertools.product(range(dim), repeat=2):
        assert ours.gradients(points)[..., a] == pytest.approx(along(a), abs=1e-8)
        if degree > 1:
            second = ours.derivative.derivative.values(points) @ ours.hessian_table[..., a, b]
            assert second == pytest.approx(along(a, b), abs=1e-7)


def test_nodes_follow_their_vertices():
    element, corners = lagrange(3, 5), np.random.default_rng(0).random((4, 3))
    for vertices in map(np.array, itertools.permutations(range(4))):
        nodes = (element.barycentric_nodes @ corners)[element.renumbered(vertices)]
        assert nodes == pytest.approx(element.barycentric_nodes @ corners[vertices])


@pytest.mark.parametrize("dim", CELLS)
@pytest.mark.parametrize("degree", range(1, 15))
def test_a_rule_is_exact_with_positive_weights_inside(dim, degree):
    rule = gauss(dim, degree)
    assert rule.weights.min() > 0 and barycentric(rule.points).min() > 0
    for powers in itertools.product(range(degree + 1), repeat=dim):
        if sum(powers) <= degree:
            exact = math.prod(map(math.factorial, powers)) / math.factorial(sum(powers) + dim)
            assert rule.weights @ (rule.points**powers).prod(axis=1) == pytest.approx(exact, 1e-9)
