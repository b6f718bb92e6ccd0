"""The solution of a solid: its strains, stresses and reactions."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ...problems.solid import von_mises_of
from ...symbolic import Expr
from ...writing import PathLike
from .reactions import boundary_force
from .solution import Solution


class SolidSolution(Solution):
    """U is the displacement, and points are those of the undeformed body."""

    is_displacement = True
    _variable = "load"

    def strain(self, point: Any) -> np.ndarray:
        """The d×d strain at a point or at many; Green–Lagrange at finite strain."""
        return self._at("strain", point)[..., : self._space.dim, : self._space.dim]

    def stress(self, point: Any) -> np.ndarray:
        """The d×d Cauchy stress. It is recovered from inside, so it holds on the boundary too."""
        return self._at("stress", point)[..., : self._space.dim, : self._space.dim]

    def von_mises(self, point: Any) -> Any:
        """The von Mises stress, with the stress across the plane in 2D."""
        return self._at("von_mises", point)[()]

    def reaction(self, piece: Any) -> np.ndarray:
        """The force on the body through a named piece, a part of the shape, or a wall."""
        assert self._setup is not None
        self._recall()
        setup, t = self._setup, self.time or 0.0
        form = setup.form if self.time is None else setup.timed_form([t])
        return boundary_force(form, setup.discretisation, self.values, t, piece)

    def _density(self, name: str) -> Callable[..., Expr]:
        if name == "von_mises" and name not in self._results:
            return lambda *state: von_mises_of(self._density("stress")(*state))
        return super()._density(name)

    def _at(self, name: str, point: Any) -> np.ndarray:
        read = lambda x: self._apply(name, x, self(x), self._recovery(x))
        return self._probe(point, read)

    def _apply(self, name: str, *state: np.ndarray) -> np.ndarray:
        return self._measure.compiled(self._density(name), self._space.dim)(*state)

    @functools.cached_property
    def _derived(self) -> dict[str, np.ndarray]:
        x = self._overlay.plan.region.pulled_in(self._space.nodes, 0.0)
        state = x, self.values, self._recovery.at_nodes()
        fields = {n: self._apply(n, *state) for n in ("von_mises", "stress", "strain")}
        return {
            n: np.nan_to_num(a.reshape(len(x), 9) if a.ndim > 1 else a) for n, a in fields.items()
        }

    def _extras(self) -> dict[str, np.ndarray]:
        return super()._extras() | self._derived

    def plot(self, path: PathLike | None = None, limits: Any = None) -> Any:
        """Draw the deformed body, coloured by displacement and by von Mises stress.

        `limits` fixes the two colour scales, each as (low, high). Returns the figure.
        """
        from ...pictures.deformed import draw_deformed

        figure = draw_deformed(self._overlay.plan.region, self.sampler(), self.titles(), limits)
        return self._finish(figure, path)

    def sampler(self) -> Callable[[np.ndarray], np.ndarray]:
        table = np.column_stack([self.values, self._derived["von_mises"]])
        return lambda points: self._space.at_points(table, points)[0]

    def titles(self) -> list[str]:
        return [self._title(name) for name in ("displacement", "von Mises stress")]
