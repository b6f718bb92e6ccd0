"""The compiled kernels and the bands of rows, against dense linear algebra."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.spatial import KDTree

from ddfem_app.solvers.engines.multigrid import for_pyamg
from ddfem_app.solvers.kernels import LU, Cholesky, GaussSeidel, Graph, sweeps
from ddfem_app.solvers.rows import RowBands

CASES = st.tuples(
    st.integers(0, 1000), st.integers(1, 250), st.sampled_from([2, 3]), st.sampled_from([1, 3])
)


def drawn(seed, count, dim, m):
    """A symmetric matrix with a strong diagonal, on points that often share a plane."""
    chance = np.random.default_rng(seed)
    points = chance.integers(12, size=(count, dim)) / 12
    pairs = KDTree(points).query_pairs(0.09 * dim, output_type="ndarray")
    linked = np.eye(count)
    linked[tuple(pairs.T)] = 1
    dense = np.kron(linked, np.ones((m, m))) * chance.uniform(-1, 1, (count * m,) * 2)
    dense += dense.T
    np.fill_diagonal(dense, 1 + np.abs(dense).sum(axis=1))
    return chance, points, dense


@given(CASES, st.sampled_from([0.0, 0.1]))
def test_the_factor_solves_for_some_nodes_whatever_the_signs(case, negative):
    chance, points, dense = drawn(*case)
    np.fill_diagonal(
        dense, dense.diagonal() * np.where(chance.random(len(dense)) < negative, -1, 1)
    )
    nodes = np.flatnonzero(np.append(True, chance.random(len(points) - 1) < 0.8))
    factor = Cholesky(Graph(for_pyamg(dense), points), nodes, np.float64).computed()
    own, b = factor.unknowns, chance.normal(size=len(factor.unknowns))
    factor.solve(x := b.copy())
    assert sorted(factor.nodes) == list(nodes)
    assert x == pytest.approx(np.linalg.solve(dense[np.ix_(own, own)], b), abs=1e-12)


def test_a_zero_pivot_is_refused():
    graph = Graph(for_pyamg(np.array([[0.0, 1.0], [1.0, 0.0]])), np.eye(2))
    with pytest.raises(np.linalg.LinAlgError):
        Cholesky(graph, np.arange(2), np.float64).computed()


@given(CASES, st.sampled_from([0.0, 0.3]))
def test_sweeps_side_by_side_are_gauss_seidel(case, share):
    chance, points, dense = drawn(*case)
    dense *= (chance.random(dense.shape) < 0.7) | np.eye(len(dense), dtype=bool)  # now lopsided
    dense, m = dense.astype(np.float32).astype(float), case[3]
    graph, rim = Graph(for_pyamg(dense), points), np.flatnonzero(chance.random(len(points)) < share)
    block = dense[np.ix_(*[graph.unknowns(rim)] * 2)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sweeps, "_PART", 50)
        own = GaussSeidel(graph, rim, lambda x: np.copyto(x, np.linalg.solve(block, x)))
    dense = dense[np.ix_(own.unknowns, own.unknowns)]
    turn = np.minimum(np.arange(len(dense)) // m, len(points) - len(rim))
    b, start = chance.normal(size=(2, len(dense)))
    x, rest = own.down(b)
    assert x == pytest.approx(np.linalg.solve(dense * (turn[:, None] >= turn), b), abs=1e-12)
    assert rest == pytest.approx(b - dense @ x, abs=1e-11)
    own.up(b, x := start.copy())
    step = np.linalg.solve(dense * (turn[:, None] <= turn), b - dense @ start)
    assert x == pytest.approx(start + step, abs=1e-11)


@given(CASES, st.sampled_from([7, 500, 10**9]))
def test_bands_of_rows_are_their_matrix(case, most):
    chance, _, dense = drawn(*case)
    rows, x = (
        RowBands(sparse.csr_array(dense), max(most, dense.size // 200)),
        chance.random(len(dense)),
    )
    other = sparse.random_array(dense.shape, density=0.05, format="csr", rng=chance)
    assert rows @ x == pytest.approx(dense @ x)
    assert rows.abs_times(x) == pytest.approx(np.abs(dense) @ x)
    assert np.array_equal(rows.diagonal(), dense.diagonal())
    assert np.allclose(rows.galerkin(other).toarray(), other.T @ dense @ other)
    assert np.allclose(rows.plus(other.__getitem__, other.nnz).toarray(), dense + other)
    assert np.allclose(rows.scaled(x).toarray(), x[:, None] * dense * x)
    assert np.array_equal(rows.matrix.toarray(), dense)


@pytest.mark.parametrize("m", [1, 2])
def test_lu_solves_a_matrix_with_one_sided_links_and_empty_diagonals(m, monkeypatch):
    random, count = np.random.default_rng(m), 1500
    points = random.uniform(size=(count, 2))
    is_near = np.linalg.norm(points[:, None] - points, axis=2) < 0.06
    links = np.kron(is_near & (random.uniform(size=is_near.shape) < 0.6), np.ones((m, m)))
    dense = links * random.uniform(-1, 1, links.shape)
    np.fill_diagonal(dense, 0.0)
    dense += 9 * np.kron(np.eye(count), np.eye(m)[::-1])
    x, found = random.normal(size=m * count), []
    for threads in ("1", "3"):
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        found.append(LU(for_pyamg(dense), points).computed()(dense @ x))
    assert np.array_equal(*found) and found[0] == pytest.approx(x, abs=1e-11)
