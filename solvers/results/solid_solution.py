"""The solution of a solid: its strains, stresses and reactions."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl

from ...problems.solid import von_mises_of
from ...symbolic import Expr, along, length, nothing
from ...writing import PathLike
from ..grid.cuts import CutDiscretisation
from .pressure import patch_recovery
from .solution import Solution
from .tiles import Tiles

_TENSORS = ("stress", "strain")


def _with_mean(stress: np.ndarray, recovered: np.ndarray) -> np.ndarray:
    """3×3 stresses with the mean stress that `patch_recovery` found in place of their own."""
    change = recovered[..., 0] / recovered[..., 1] - np.einsum("...ii", stress) / 3
    return stress + change[..., None, None] * np.eye(3)


class SolidSolution(Solution):
    """U is the displacement, and points are those of the undeformed body."""

    is_displacement = True
    _variable = "load"

    def strain(self, point: Any) -> np.ndarray:
        """The d×d strain at a point or at many; Green–Lagrange at finite strain."""
        return self._at("strain", point)[..., : self._rank, : self._rank]

    def stress(self, point: Any) -> np.ndarray:
        """The d×d Cauchy stress. It is recovered from inside, so it holds on the boundary too.

        If the problem is axisymmetric, this and the strain are 3×3, in the order r, z, θ.
        """
        return self._at("stress", point)[..., : self._rank, : self._rank]

    def von_mises(self, point: Any) -> Any:
        """The von Mises stress, with the stress across the plane in 2D."""
        return self._at("von_mises", point)[()]

    def reaction(self, piece: Any) -> np.ndarray:
        """The force on the body through a piece, a face, a wall, or one of its conditions."""
        return self._inflow(piece, "a reaction")

    @property
    def _rank(self) -> int:
        return 3 if self._is_turned else self._space.dim

    def _named(self, name: str) -> Callable[..., Expr]:
        if name == "displacement":
            return lambda x, U, DU: length(U)
        return self._density(name) if name == "von_mises" else super()._named(name)

    def _quantities(self) -> list[str]:
        return [*self.names, "displacement", "von_mises"]

    def _density(self, name: str) -> Callable[..., Expr]:
        if name == "von_mises" and name not in self._results:
            return lambda *state: von_mises_of(self._density("stress")(*state))
        own = super()._density(name)
        if self.eigenvalue is None or name == "von_mises":
            return own
        if name == "energy":
            return lambda *state: ufl.inner(*(self._density(n)(*state) for n in _TENSORS)) / 2
        # A mode is infinitely small, and has no share in a stress at rest.
        return lambda x, U, DU: along(lambda s: own(x, s * U, s * DU), nothing(1)[0], 1.0)

    def _at(self, name: str, point: Any) -> np.ndarray:
        values = lambda x: self._space.at_points(self.values, x)[0]
        read = lambda x: self._apply(
            name, self._space.material_ids_at(x), x, values(x), self._gradients_at(x)
        )
        found = self._probe(point, read)
        if name == "stress" and (mean := self._mean_stress) is not None:
            smoothed = self._probe(point, lambda x: self._space.at_points(mean, x)[0])
            found = _with_mean(found, smoothed)
        if isinstance(self._embedding, CutDiscretisation):
            self._embedding.check_peak(name, np.reshape(point, (-1, self._space.dim)).astype(float))
        return found

    @functools.cached_property
    def _mean_stress(self) -> np.ndarray | None:
        """If the solid is nearly incompressible, tr σ / 3 as `patch_recovery` gives it."""
        is_cut = isinstance(self._embedding, CutDiscretisation)
        if not (is_cut and self._setup and self._setup.is_nearly_incompressible):
            return None
        mean = lambda *state: ufl.tr(self._density("stress")(*state)) / 3
        density = self._measure.compiled(mean, self._space.dim)
        return patch_recovery(self._measure, self.values, density)

    def _apply(self, name: str, material_ids: Any, *state: np.ndarray) -> np.ndarray:
        return self._measure.compiled(self._density(name), self._space.dim)(
            *state, material_ids=material_ids
        )

    def _extras(self, tiles: Tiles) -> dict[str, np.ndarray]:
        x, dim = tiles.points.copy(), self._space.dim
        beyond = tiles.distance > 1e-6 * self._embedding.spec.finest
        x[beyond] = self._embedding.spec.region.pulled_in(x[beyond], 0.0)
        table, found = tiles.reader @ self._table, super()._extras(tiles)
        for name in ("von_mises", "stress", "strain"):
            own = self._apply(
                name, tiles.material_ids, x, table[:, :dim], table[:, dim:].reshape(-1, dim, dim)
            )
            if name == "stress" and self._mean_stress is not None:
                own = _with_mean(own, tiles.reader @ self._mean_stress)
            found[name] = np.nan_to_num(own.reshape(len(x), 9) if own.ndim > 1 else own)
        return found

    @property
    def _table(self) -> np.ndarray:
        """U and its recovered gradient at the nodes."""
        return np.hstack([self.values, self._recovery.at_nodes.reshape(len(self.values), -1)])

    def plot(self, path: PathLike | None = None, limits: Any = None) -> Any:
        """Draw the deformed body, coloured by displacement and by von Mises stress.

        `limits` fixes the two colour scales, each as (low, high). Returns the figure.
        """
        from ...pictures.deformed import draw_deformed

        region, marks = (
            self._embedding.spec.region,
            self._marks(["displacement", "von_mises"], limits),
        )
        figure = draw_deformed(region, self.sampler(), self.titles(), limits, marks)
        return self._finish(figure, path)

    def _fields(self, points: np.ndarray) -> tuple[dict[str, tuple[str, np.ndarray]], Any]:
        (components, U), (moved, stressed) = super()._fields(points), self.titles()
        own = {"von_mises": (stressed, self.sampler()(points)[:, -1])}
        return own | {"displacement": (moved, np.linalg.norm(U, axis=1))} | components, U

    def sampler(self) -> Callable[[np.ndarray], np.ndarray]:
        table, dim = self._table, self._space.dim

        def sample(points: np.ndarray) -> np.ndarray:
            U, DU = np.hsplit(self._space.at_points(table, points)[0], [dim])
            stress = self._apply(
                "von_mises",
                self._space.material_ids_at(points),
                points,
                U,
                DU.reshape(-1, dim, dim),
            )
            return np.column_stack([U, np.nan_to_num(stress)])

        return sample

    def titles(self) -> list[str]:
        return [self._title(name) for name in ("displacement", "von Mises stress")]
