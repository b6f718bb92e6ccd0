"""The constant of the inverse trace inequality ∮ |∇v|² ≤ C ∫ |∇v|² in each cut cell.

Nitsche's method (1971) is stable if its penalty exceeds C. Much more than that would lock the cells
along a re-entrant edge, so C comes from an eigenvalue problem in each cell.
"""

import numpy as np

from .... import threads
from ....geometry.arrays import norm, whole_groups
from ....geometry.cutting.simplices import most
from ..quadrature import Rule, gauss
from ..space import FunctionSpace
from .cut_cells import CutCells
from .quadrature import mass_matrices

_SLIVER = 0.01  # with a smaller share inside, the eigenvalue is lost in rounding and a bound serves
_LEAST_SHARE = 1e-4  # a cell with less counts as having this; the ghost penalty sees to the rest
_FACETS = 16_000  # that one thread takes at a time


def trace_ratios(
    space: FunctionSpace, cut: CutCells, cells: np.ndarray, rules: list[tuple[np.ndarray, Rule]]
) -> np.ndarray:
    """For each of these ascending cells, the largest ∮ q² / ∫ q² among polynomials of degree p − 1.

    `rules` are batches of the cut cells, each with its rule. Order 1 does not need them.
    """
    order, grid, areas, shares = space.order, space.grid, cut.areas[cells], cut.shares[cells]
    ratios = areas / (grid.volumes(cells) * shares.clip(min=_LEAST_SHARE))
    if order > 1:
        solved = cells[is_solved := (areas > 0) & (shares > _SLIVER)]
        inside = np.tile(mass_matrices(gauss(grid.dim, 2 * order), order - 1), (len(solved), 1, 1))
        for batch, rule in rules:
            is_asked = np.isin(batch, solved)
            points = rule.points[is_asked] if rule.points.ndim == 3 else rule.points
            masses = mass_matrices(Rule(points, rule.weights[is_asked]), order - 1)
            inside[solved.searchsorted(batch[is_asked])] = masses
        facets, on_boundary = cut.facets[np.isin(cut.facets.cells, solved)], 0 * inside

        def integrate(rows: slice) -> None:
            for batch, _ in facets[rows].rule(order - 1)[0].batches(grid):
                on_boundary[solved.searchsorted(batch.cells)] = mass_matrices(batch.rule, order - 1)

        threads.each(integrate, whole_groups(facets.cells, _FACETS))
        ratios *= 2 * order**2
        largest = threads.by_rows(_largest_eigenvalues, [on_boundary, inside], _FACETS // 8)
        ratios[is_solved] = np.minimum(largest, 10 * ratios[is_solved])
    return np.maximum(ratios, order * most(norm(grid.inverse[cells])))


def _largest_eigenvalues(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """The largest λ with A v = λ B v for each pair of matrices, where B may be nearly singular."""
    values, vectors = np.linalg.eigh(B)
    vectors /= np.sqrt(np.abs(values) + 1e-13 * values[:, -1:])[:, None]
    return np.linalg.eigvalsh(vectors.mT @ A @ vectors)[:, -1]
