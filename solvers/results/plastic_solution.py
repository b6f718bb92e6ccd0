"""The solution of a solid whose material has a state."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError
from .plotting import Columns
from .solid_solution import SolidSolution
from .solution import StateFunction


class PlasticSolution(SolidSolution):
    """Its stress is that of the path which the loads took. Its `energy` is the elastic one."""

    _refines_hot_spots = False  # where it yields, the stress has a plateau and no peak

    def plastic_strain(self, point: ArrayLike) -> np.ndarray | float:
        """The equivalent plastic strain at a point or at many: the state's first number."""
        return self._result_at("plastic_strain", point)[()]

    def state(self, point: ArrayLike) -> np.ndarray:
        """All numbers of the material's state."""
        return self._result_at("state", point)

    @property
    def safety_factor(self) -> float:
        raise InputError(
            "a solid that may yield has no safety factor on its stress; raise its loads to find "
            "the limit load"
        )

    def _quantities(self) -> dict[str, StateFunction]:
        return super()._quantities() | {"plastic_strain": self._density("plastic_strain")}

    def _vtk_names(self) -> list[str]:
        return [*super()._vtk_names(), "plastic_strain"]

    def _derived(self, points: np.ndarray, U: np.ndarray) -> Columns:
        state = *self._recovery.with_values(points), self._space.material_ids_at(points)
        strain = np.nan_to_num(self._evaluate("plastic_strain", points, *state))  # type: ignore[arg-type]
        return super()._derived(points, U) | {"plastic_strain": ("plastic strain", strain)}
