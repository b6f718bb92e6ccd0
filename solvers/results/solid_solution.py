"""The solution of a solid: its strains, stresses and reactions."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import ufl
from numpy.typing import ArrayLike

from ...problems.solid import von_mises_of
from ...symbolic import along, length, nothing
from ...writing import PathLike
from .plotting import Columns
from .solution import Solution, StateFunction

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _with_mean(stress: np.ndarray, smoothed: np.ndarray) -> np.ndarray:
    """3×3 stresses whose mean stress is replaced by the quotient of the `smoothed` columns."""
    change = smoothed[..., 0] / smoothed[..., 1] - np.einsum("...ii", stress) / 3
    return stress + change[..., None, None] * np.eye(3)


class SolidSolution(Solution):
    """U is the displacement, and points are those of the undeformed body."""

    _is_solid = _has_vector = True

    def strain(self, point: ArrayLike) -> np.ndarray:
        """The d×d strain at a point or at many; Green–Lagrange at finite strain."""
        return self._tensor("strain", point)

    def stress(self, point: ArrayLike) -> np.ndarray:
        """The d×d Cauchy stress. It is recovered from inside, so it holds on the boundary too.

        If the problem is axisymmetric, this and the strain are 3×3, in the order r, z, θ.
        """
        return self._tensor("stress", point)

    def von_mises(self, point: ArrayLike) -> np.ndarray | float:
        """The von Mises stress, with the stress across the plane in 2D."""
        return self._result_at("von_mises", point)[()]

    def reaction(self, piece: object) -> np.ndarray:
        """The force on the body through a piece, a face, a wall, or one of its conditions."""
        return self._inflow(piece, "a reaction")

    def plot(self, path: PathLike | None = None, limits: Sequence | None = None) -> Figure:
        """Draw the deformed body, coloured by displacement and by von Mises stress.

        `limits` fixes the two colour scales, each as (low, high). Returns the figure.
        """
        from ...pictures.field import draw_deformed

        return self._plot(functools.partial(draw_deformed, skin=self._skin), path, limits)

    def _quantities(self) -> dict[str, StateFunction]:
        size, von_mises = lambda x, U, DU: length(U), self._density("von_mises")
        return super()._quantities() | {"displacement": size, "von_mises": von_mises}

    def _density(self, name: str) -> StateFunction:
        if name == "von_mises" and name not in self._results:
            return lambda *state: von_mises_of(self._density("stress")(*state))
        density = super()._density(name)
        if self.eigenvalue is None or name == "von_mises":
            return density
        if name == "energy":
            stress, strain = self._density("stress"), self._density("strain")
            return lambda *state: ufl.inner(stress(*state), strain(*state)) / 2
        # A mode is infinitely small, and has no share in a stress at rest.
        return lambda x, U, DU: along(lambda s: density(x, s * U, s * DU), nothing(1)[0], 1.0)

    def _tensor(self, name: str, point: ArrayLike) -> np.ndarray:
        size = 3 if self._is_axisymmetric else self._space.dim
        return self._result_at(name, point)[..., :size, :size]

    def _result_at(self, name: str, point: ArrayLike) -> np.ndarray:
        """One of the problem's results at a user's points, from the recovered gradient."""
        space = self._space

        def read(x: np.ndarray) -> np.ndarray:
            U, DU = space.at_points(self._values, x)[0], self._gradients_at(x)
            result = self._evaluate(name, x, U, DU, space.material_ids_at(x))
            if name == "stress" and self._mean_stress is not None:
                result = _with_mean(result, space.at_points(self._mean_stress, x)[0])
            self._embedding.check_peak(name, x)
            return result

        return self._probe(point, read)

    def _evaluate(
        self, name: str, x: np.ndarray, U: np.ndarray, DU: np.ndarray, materials: np.ndarray | None
    ) -> np.ndarray:
        dim = self._space.dim
        density = self._measure.compiled(self._density(name), dim)
        return density(x, U, DU.reshape(-1, dim, dim), material_ids=materials)

    @functools.cached_property
    def _mean_stress(self) -> np.ndarray | None:
        """tr σ / 3 as `GradientRecovery.smoothed` gives it, if the solid is nearly incompressible.

        The mean stress is then λ div u, where λ is huge and div u is right only on average.
        """
        if not self._space.components.is_nearly_incompressible:
            return None
        mean = lambda *state: ufl.tr(self._density("stress")(*state)) / 3
        return self._recovery.smoothed(self._measure, mean)

    def _vtk_fields(self) -> dict[str, np.ndarray]:
        mesh, spec, fields = self._embedding.output_mesh, self._embedding.spec, {}
        x, is_beyond = mesh.points.copy(), mesh.distance > 1e-6 * spec.finest
        x[is_beyond] = spec.region.pulled_in(x[is_beyond], 0.0)
        U, DU = mesh.reader @ self._values, self._recovery.at_output()
        for name in ("von_mises", "stress", "strain"):
            result = self._evaluate(name, x, U, DU, mesh.material_ids)
            if name == "stress" and self._mean_stress is not None:
                result = _with_mean(result, mesh.reader @ self._mean_stress)
            fields[name] = np.nan_to_num(result.reshape(len(x), 9) if result.ndim > 1 else result)
        return super()._vtk_fields() | fields

    def _panels(self) -> list[tuple[str, str]]:
        return [("displacement", "displacement"), ("von_mises", "von Mises stress")]

    def _sampler(self) -> Callable[[np.ndarray], np.ndarray]:
        """The columns are U and then the von Mises stress."""
        space, recovery = self._space, self._recovery

        def sample(points: np.ndarray) -> np.ndarray:
            U, DU = recovery.with_values(points)
            stress = self._evaluate("von_mises", points, U, DU, space.material_ids_at(points))
            return np.column_stack([U, np.nan_to_num(stress)])

        return sample

    def _derived(self, points: np.ndarray, U: np.ndarray) -> Columns:
        return {
            "von_mises": ("von Mises stress", self._sampler()(points)[:, -1]),
            "displacement": ("displacement", np.linalg.norm(U, axis=1)),
        }
