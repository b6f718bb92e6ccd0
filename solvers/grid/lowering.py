"""Components of one degree less, such as a pressure, among the nodes of the others.

Some nodes determine such a function, and the rest follow them. So a vector has the same layout
whatever its components' degrees, and only a linear solve needs to know of them.
"""

from typing import Any

import numpy as np
from scipy import sparse

from .element import lagrange

_UPHILL = np.array([1.0, 0.6180339887, 0.3338510735])  # no edge is at a right angle to it


def lowering(nodes: np.ndarray, cells: np.ndarray, order: int) -> Any:
    """The matrix from the nodes that lead to all nodes. The columns of the others are empty.

    The vertices lead, and at order 3 also the lower node of each edge, on which all ranks and all
    periodic images agree.
    """
    count, dim = nodes.shape
    found, first = np.unique(cells, return_index=True)
    cell, place = np.divmod(first, cells.shape[1])
    shapes = lagrange(dim, order - 1).values(lagrange(dim, order).nodes).round(14)[place]
    cells = cells[cell]
    columns, entries = [cells[:, : dim + 1]], [shapes[:, : dim + 1]]
    for edge, ends in enumerate(lagrange(dim, 2).node_vertices[dim + 1 :] if order == 3 else ()):
        a, b = cells[:, ends].T
        rises = (nodes[b] - nodes[a]) @ _UPHILL[:dim] > 0
        third = np.where(rises, *cells[:, dim + 1 + 2 * edge + np.arange(2)].T)
        columns.append(np.column_stack([third, np.where(rises, a, b), np.where(rises, b, a)]))
        # A parabola's value in the middle, from that at a third and those at its ends.
        entries.append(np.outer(shapes[:, dim + 1 + edge], [9 / 8, -2 / 8, 1 / 8]))
    values = np.hstack(entries)
    places = found.repeat(values.shape[1]), np.hstack(columns).ravel()
    matrix = sparse.csr_array((values.ravel(), places), (count, count))
    matrix.data = matrix.data * (np.abs(matrix.data) > 1e-12)
    matrix.eliminate_zeros()
    return matrix


def for_unknowns(of_nodes: Any, is_lower: np.ndarray) -> Any:
    """The same for vectors. It leaves the components that are not lower as they are."""
    same = sparse.eye_array(of_nodes.shape[0])
    parts = zip((of_nodes, same), (is_lower, ~is_lower), strict=True)
    first, second = (
        sparse.kron(own, sparse.coo_array(np.diag(1.0 * k)), "csr") for own, k in parts
    )
    return first + second
