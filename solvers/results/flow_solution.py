"""The solution of a flow: its velocity, its pressure and its forces."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import ufl
from numpy.typing import ArrayLike
from ufl import classes

from ...symbolic import Expr, length, vector
from ...writing import PathLike
from .coefficients import FlowCoefficient
from .crossing import pairs_meant
from .plotting import Columns
from .solution import Solution, StateFunction

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class FlowSolution(Solution):
    """U is the velocity, then the pressure, then whatever the fluid carries."""

    _has_vector = True

    def velocity(self, point: ArrayLike | Expr) -> np.ndarray | Expr:
        """The d values at a point or at many. For a UFL point it is UFL, to carry another field."""
        U, dim = self(point), self._space.dim
        return vector([U[i] for i in range(dim)]) if isinstance(U, classes.Expr) else U[..., :dim]

    def pressure(self, point: ArrayLike | Expr) -> np.ndarray | float | Expr:
        """The pressure at a point or at many. For a UFL point it is UFL."""
        U, dim = self(point), self._space.dim
        return U[dim] if isinstance(U, classes.Expr) else U[..., dim][()]

    def force(self, key: object) -> np.ndarray:
        """The force of the fluid on a piece, a face, a wall, or one of the problem's conditions.

        It comes from the equations' residual, and so converges faster than the stress.
        """
        force = 0.0 - self._inflow(key, "a force", is_viscous=True)[: self._space.dim]
        return force * [0.0, 1.0] + 0.0 if self._is_axisymmetric else force

    def flux(self, key: object) -> np.ndarray:
        """The outflows of momentum, then in the pressure's place that of volume, ∮ u·n."""
        flux, dim, motion = super().flux(key), self._space.dim, self._form.model.BT.equation.motion

        def outflow(x: Expr, U: Expr, DU: Expr, n: Expr) -> Expr:
            return sum(U[i] * n[i] for i in range(dim)) - (motion.speed(x) if motion else 0.0)

        if pairs_meant(key, self._form, self._embedding):
            return flux
        # The equations' own term is only the part of u·n that misses a given velocity.
        flux[dim] = self.integrate(outflow, over=key) - flux[dim]
        return flux

    def plot(self, path: PathLike | None = None, limits: Sequence | None = None) -> Figure:
        """Draw the speed with streamlines, the pressure, and what the fluid carries.

        `limits` fixes those colour scales, each as (low, high). Returns the figure.
        """
        from ...pictures.field import draw_field

        flow = lambda points: self._space.at_points(self._values[:, : self._space.dim], points)[0]
        return self._plot(functools.partial(draw_field, flow=flow), path, limits)

    @functools.cached_property
    def _coefficient(self) -> FlowCoefficient:
        return FlowCoefficient(self._measure, self._values, self._form, self.time or 0.0)

    def _quantities(self) -> dict[str, StateFunction]:
        speed = lambda x, U, DU: length([U[i] for i in range(len(x))])
        return super()._quantities() | {"speed": speed}

    def _error_scales(self, sizes: np.ndarray) -> np.ndarray:
        dim, sizes = self._space.dim, sizes.copy()
        sizes[:dim] = speed = sizes[:dim].max()
        if speed:  # a pressure may be zero all over, and is then set against the viscous stress
            F_v = self._form.model.BT.equation.terms["F_v"]
            least = np.zeros((len(sizes), dim))  # a rigid rotation has no stress of its own
            least[0, 0] = speed / math.dist(*self._embedding.spec.region.bounds)

            def squared(x: Expr, U: Expr, DU: Expr) -> Expr:
                row = F_v(self.time or 0.0, x, U, DU + ufl.as_matrix(least.tolist()))[0, :]
                return ufl.inner(row, row)

            sizes[dim] = max(sizes[dim], (abs(self.integrate(squared)) / self.measure) ** 0.5)
        return np.maximum(sizes, 1e-12 * sizes.max())

    def _vtk_fields(self) -> dict[str, np.ndarray]:
        dim, reader = self._space.dim, self._embedding.output_mesh.reader
        velocity = np.pad(reader @ self._values[:, :dim], ((0, 0), (0, 3 - dim)))
        return {"velocity": velocity} | super()._vtk_fields()

    def _panels(self) -> list[tuple[str, str]]:
        (pressure, _), *carried = super()._panels()[self._space.dim :]
        return [("speed", "speed"), (pressure, "pressure"), *carried]

    def _sampler(self) -> Callable[[np.ndarray], np.ndarray]:
        return lambda points: self._with_speed(self._drawn(points))

    def _derived(self, points: np.ndarray, U: np.ndarray) -> Columns:
        panels = zip(self._panels(), self._with_speed(self._drawn(points)).T, strict=True)
        return {name: (caption, values) for (name, caption), values in panels}

    def _with_speed(self, U: np.ndarray) -> np.ndarray:
        velocity, rest = np.hsplit(U, [self._space.dim])
        return np.column_stack([np.linalg.norm(velocity, axis=1), rest])
