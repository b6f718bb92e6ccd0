"""The solution of a compressible flow."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np
import ufl
from numpy.typing import ArrayLike

from ...symbolic import Expr, length
from ..forms.density import Density
from .plotting import Columns
from .solution import Solution, StateFunction

_PANELS = {"mach": "Mach number", "pressure": "pressure", "schlieren": "schlieren"}


class GasSolution(Solution):
    """U is the density, the momentum and the total energy."""

    def density(self, point: ArrayLike) -> np.ndarray | float:
        """The density at a point or at many."""
        return self(point)[..., 0][()]

    def velocity(self, point: ArrayLike) -> np.ndarray:
        """The d values at a point or at many."""
        U = self(point)
        return U[..., 1:-1] / U[..., :1]

    def pressure(self, point: ArrayLike) -> np.ndarray | float:
        """The pressure at a point or at many."""
        return self._probe(point, lambda x: self._at("pressure", x, self._values_at(x)))[()]

    def mach(self, point: ArrayLike) -> np.ndarray | float:
        """The speed over that of sound, at a point or at many."""
        return self._probe(point, lambda x: self._at("mach", x, self._values_at(x)))[()]

    def force(self, key: object) -> np.ndarray:
        """The force of the gas on a piece, a face or a wall, with its absolute pressure."""
        force = 0.0 - self._inflow(key, "a force")[1:-1]
        return force * [0.0, 1.0][: len(force)] + 0.0 if self._is_axisymmetric else force

    @functools.cached_property
    def _compiled(self) -> Callable[[str], Density]:
        measure, m, quantities = self._measure, self._space.m, self._quantities()
        return functools.cache(lambda name: measure.compiled(quantities[name], m))

    def _at(
        self, name: str, x: np.ndarray, U: np.ndarray, DU: np.ndarray | None = None
    ) -> np.ndarray:
        return self._compiled(name)(x, U, np.zeros((*U.shape, x.shape[1])) if DU is None else DU)

    def _quantities(self) -> dict[str, StateFunction]:
        size = math.dist(*self._embedding.spec.region.bounds)

        def schlieren(x: Expr, U: Expr, DU: Expr) -> Expr:
            return ufl.ln(1 + size * length([DU[0, a] for a in range(len(x))]) / abs(U[0]))

        own = {name: self._density(name) for name in ("pressure", "mach", "speed")}
        return super()._quantities() | own | {"schlieren": schlieren}

    def _error_scales(self, sizes: np.ndarray) -> np.ndarray:
        sizes = sizes.copy()
        sizes[1:-1] = max(sizes[1:-1].max(), 1e-3 * (sizes[0] * sizes[-1]) ** 0.5)
        return sizes

    def _fields_at(self, x: np.ndarray, U: np.ndarray, DU: np.ndarray) -> dict[str, np.ndarray]:
        DU = DU.reshape(*U.shape, -1)
        is_gas = (U[:, 0] > 0) & (self._at("pressure", x, U) > 0)  # a point may lie beyond a tip
        return {
            name: np.where(is_gas, self._at(name, x, U, DU), np.nan) for name, _ in self._panels()
        }

    def _marks(self, name: str) -> list[tuple[np.ndarray, str, str]]:
        """The slope of a shock has no limit, so its peak tells nothing."""
        return [] if name == "schlieren" else super()._marks(name)

    def _vtk_fields(self) -> dict[str, np.ndarray]:
        mesh = self._embedding.output_mesh
        U = mesh.reader @ self._values
        velocity = np.pad(U[:, 1:-1] / U[:, :1], ((0, 0), (0, 5 - U.shape[1])))
        own = self._fields_at(mesh[0], U, self._recovery.at_output())
        return {"velocity": velocity} | own | super()._vtk_fields()

    def _panels(self) -> list[tuple[str, str]]:
        if self._view.width is None:
            return list(_PANELS.items())
        return [(self._names[0], "density"), ("speed", "speed"), ("pressure", "pressure")]

    def _sampler(self) -> Callable[[np.ndarray], np.ndarray]:
        fields = lambda points: self._fields_at(points, *self._recovery.with_values(points))
        return lambda points: np.column_stack(list(fields(points).values()))

    def _derived(self, points: np.ndarray, U: np.ndarray) -> Columns:
        panels = zip(self._panels(), self._sampler()(points).T, strict=True)
        return {name: (caption, values) for (name, caption), values in panels}
