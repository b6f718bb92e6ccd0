"""SuperLU and our own factorisation on one matrix: `factors.py PROBLEM FILE`. Prints JSON.

The matrix is that of `poisson`, or the rim of the sphere's. It is left in the file, for a peer.
"""

import json
import sys
import time

import numpy as np
from ours import PROBLEMS
from scipy import sparse

from ddfem_app import Solver
from ddfem_app.solvers.algebra.system import System
from ddfem_app.solvers.engines.multigrid import factorised, for_pyamg
from ddfem_app.solvers.rows import RowBands


def kernels():
    from ddfem_app.solvers.kernels import Cholesky, Graph

    def factorise(matrix, points):
        return Cholesky(Graph(matrix, points), np.arange(len(points)), np.float64).computed()

    factorise(for_pyamg(sparse.eye_array(1000)), np.random.default_rng(0).random((1000, dim)))(
        np.ones(1000)
    )
    return factorise


def clocked(function, *arguments):
    started = time.perf_counter()
    return function(*arguments), time.perf_counter() - started


name = sys.argv[1]
solver = Solver(
    PROBLEMS[name](),
    **{"poisson": {"h": 0.004, "order": 2}, "sphere": {"h": 0.06, "order": 3}}[name],
)
embedding = solver._setup.assembler.embedding
count, dim = embedding.space.nodes.shape
matrix = System(solver._setup.form, solver._setup.assembler).linearise(np.zeros(count))[1]
own = np.flatnonzero(embedding.is_weak(np.ones(count, dtype=bool)) | (dim == 2))
matrix = for_pyamg(RowBands(matrix).scaled(np.abs(matrix.diagonal()) ** -0.5)[own][:, own])
lower, b, found = sparse.tril(matrix, format="coo"), np.ones(len(own)), {"dofs": len(own)}
np.savez(sys.argv[2], data=lower.data, row=lower.row, col=lower.col)
for library, load in (("SuperLU", lambda: lambda A, _: factorised(A)), ("ours", kernels)):
    factorise, loading = clocked(load)
    solve, factorising = clocked(factorise, matrix, embedding.space.nodes[own])
    x, solving = clocked(solve, b)
    assert np.abs(matrix @ x - b).max() < 1e-6
    found[library] = loading, factorising, solving
print(json.dumps(found))
