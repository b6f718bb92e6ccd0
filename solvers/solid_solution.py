"""The solution of a solid: its strains, stresses and reactions."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ..files import PathLike
from ..symbols import Expr
from ..terms import Term
from .reactions import boundary_force
from .solution import Solution


class SolidSolution(Solution):
    """U is the displacement, and points are those of the undeformed body."""

    problem: Any
    forces: Callable[[], tuple[Any, Any]]
    """The form and the discretisation that gave it."""
    _variable = "load"

    def strain(self, point: Any) -> np.ndarray:
        """The d×d strain at a point or at many; Green–Lagrange at finite strain."""
        return self._at(self.problem.strain, point)[..., : self.grid.dim, : self.grid.dim]

    def stress(self, point: Any) -> np.ndarray:
        """The d×d Cauchy stress. It is recovered from inside, so it holds on the boundary too."""
        return self._at(self.problem.stress, point)[..., : self.grid.dim, : self.grid.dim]

    def von_mises(self, point: Any) -> Any:
        """The von Mises stress, with the stress across the plane in 2D."""
        return self._at(self.problem.von_mises, point)[()]

    def reaction(self, piece: Any) -> np.ndarray:
        """The force on the body through a named piece, a part of the shape, or a wall."""
        return boundary_force(*self.forces(), self.values, self.time or 0.0, piece)

    def _at(self, formula: Callable[..., Expr], point: Any) -> np.ndarray:
        read = lambda x: self._apply(formula, x, self(x), self._recovery(x))
        return self._probe(point, read)

    def _apply(self, formula: Callable[..., Expr], *state: np.ndarray) -> np.ndarray:
        term = Term(formula.__name__, formula, ("x", "U", "DU"))
        return self._measure.compiled(term, self.grid.dim)(*state)

    @functools.cached_property
    def _derived(self) -> dict[str, np.ndarray]:
        x = self.grid.plan.region.pulled_in(self.grid.nodes, 0.0)
        state = x, self.values, self._recovery.at_nodes()
        fields = {
            n: self._apply(getattr(self.problem, n), *state)
            for n in ("von_mises", "stress", "strain")
        }
        return {
            n: np.nan_to_num(a.reshape(len(x), 9) if a.ndim > 1 else a) for n, a in fields.items()
        }

    def _extras(self) -> dict[str, np.ndarray]:
        return super()._extras() | self._derived

    def plot(self, path: PathLike | None = None, limits: Any = None) -> Any:
        """Draw the deformed body, coloured by displacement and by von Mises stress.

        `limits` fixes the two colour scales, each as (low, high). Returns the figure.
        """
        from ..pictures.deformed import draw_deformed

        figure = draw_deformed(self.grid.plan.region, self.sampler(), self.titles(), limits)
        return self._finish(figure, path)

    def sampler(self) -> Callable[[np.ndarray], np.ndarray]:
        table = np.column_stack([self.values, self._derived["von_mises"]])
        return lambda points: self.grid.at_points(table, points)[0]

    def titles(self) -> list[str]:
        return [self._title(name) for name in ("displacement", "von Mises stress")]
