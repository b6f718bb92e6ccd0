"""How much larger a gradient can be on a cell's boundary than in its part of the shape.

Nitsche's method is stable if its penalty exceeds that ratio. Much more than that would lock the
cells along a re-entrant edge.
"""

import numpy as np

from .... import threads
from ....geometry.arrays import norm, whole_groups
from ....geometry.cutting.simplices import most
from ..quadrature import Rule, gauss
from ..space import FunctionSpace
from .moment_fitting import masses
from .parts import Parts

SLIVER = 0.01
"""With less of the shape than this share, the eigenvalue is lost in rounding and a bound serves."""

LEAST_SHARE = 1e-4
"""A cell with less counts as having this. The ghost penalty sees to the rest."""

_FACETS = 16_000  # that one thread takes at a time


def trace_ratios(
    space: FunctionSpace, parts: Parts, cells: np.ndarray, within: tuple[np.ndarray, Rule] | None
) -> np.ndarray:
    """For these cells, the largest ∮ q² / ∫ q² among the polynomials q that derivatives are.

    They are in order, and so are those that the rule `within` the shape is for. Order 1 needs none.
    """
    dim, order, grid = space.dim, space.order, space.grid
    areas, shares, sizes = parts.areas[cells], parts.shares[cells], np.abs(grid.determinant[cells])
    ratios = areas / (sizes / (2, 6)[dim - 2] * shares.clip(min=LEAST_SHARE))
    if within:
        own = cells[is_own := (areas > 0) & (shares > SLIVER)]
        inside = np.tile(masses(gauss(dim, 2 * order), order - 1), (len(own), 1, 1))
        is_cut, (known, rule) = ~parts.is_whole[own], within
        weights = rule.weights[known.searchsorted(own[is_cut])]
        inside[is_cut] = masses(Rule(rule.points, weights), order - 1)
        skin, on_skin = parts.skin[np.isin(parts.skin.cells, own)], 0 * inside

        def add(part: slice) -> None:
            for batch, _ in skin[part].rule(order - 1)[0].batches(grid):
                on_skin[own.searchsorted(batch.cells)] = masses(batch.rule, order - 1)

        threads.each(add, whole_groups(skin.cells, _FACETS))
        ratios *= 2 * order**2
        largest = threads.by_rows(_largest, [on_skin, inside], _FACETS // 8)
        ratios[is_own] = np.minimum(largest, 10 * ratios[is_own])
    return np.maximum(ratios, order * most(norm(grid.inverse[cells])))


def _largest(on_skin: np.ndarray, inside: np.ndarray) -> np.ndarray:
    spreads, axes = np.linalg.eigh(inside)
    axes /= np.sqrt(np.abs(spreads) + 1e-13 * spreads[:, -1:])[:, None]
    return np.linalg.eigvalsh(axes.swapaxes(1, 2) @ on_skin @ axes)[:, -1]
