"""The solution of a flow: its velocity, its pressure and its forces."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from ufl import classes

from ...symbolic import Expr, length, vector
from ...writing import PathLike
from .solution import Solution
from .tiles import Tiles


class FlowSolution(Solution):
    """U is the velocity, then the pressure, then whatever the fluid carries."""

    def velocity(self, point: Any) -> Any:
        """The d values at a point or at many. For a UFL point it is UFL, to carry another field."""
        U, dim = self(point), self._space.dim
        return vector([U[i] for i in range(dim)]) if isinstance(U, classes.Expr) else U[..., :dim]

    def pressure(self, point: Any) -> Any:
        """The same for the pressure."""
        U, dim = self(point), self._space.dim
        return U[dim] if isinstance(U, classes.Expr) else U[..., dim][()]

    def force(self, key: Any) -> np.ndarray:
        """The force of the fluid on a piece, a face, a wall, or one of the problem's conditions.

        It comes from the equations' residual, and so converges faster than the stress.
        """
        force = 0.0 - self._inflow(key, "a force", is_viscous=True)[: self._space.dim]
        return force * [0.0, 1.0] + 0.0 if self._is_turned else force

    def flux(self, key: Any) -> np.ndarray:
        """The outflows of momentum, then in the pressure's place that of volume, ∮ u·n."""
        found, dim, motion = super().flux(key), self._space.dim, self._form.model.BT.equation.motion

        def outflow(x: Expr, U: Expr, DU: Expr, n: Expr) -> Expr:
            return sum(U[i] * n[i] for i in range(dim)) - (motion.speed(x) if motion else 0.0)

        # So far it has the part of u·n that misses a given velocity.
        found[dim] = self.integrate(outflow, over=key) - found[dim]
        return found

    def _named(self, name: str) -> Callable[..., Expr]:
        if name == "speed":
            return lambda x, U, DU: length([U[i] for i in range(len(x))])
        return super()._named(name)

    def _quantities(self) -> list[str]:
        return [*self.names, "speed"]

    def _usual(self, sizes: np.ndarray) -> np.ndarray:
        dim, sizes = self._space.dim, sizes.copy()
        sizes[:dim] = speed = sizes[:dim].max()
        if speed:  # a pressure may be zero all over, and is then set against the viscous stress
            F_v = self._form.model.BT.equation.terms["F_v"]
            stress = self.integrate(
                lambda x, U, DU: ufl.inner(*[F_v(self.time or 0.0, x, U, DU)[0, :]] * 2)
            )
            sizes[dim] = max(sizes[dim], (abs(stress) / self.measure) ** 0.5)
        return np.maximum(sizes, 1e-12 * sizes.max())

    def _extras(self, tiles: Tiles) -> dict[str, np.ndarray]:
        dim = self._space.dim
        velocity = np.pad(tiles.reader @ self.values[:, :dim], ((0, 0), (0, 3 - dim)))
        return {"velocity": velocity} | super()._extras(tiles)

    def plot(self, path: PathLike | None = None, limits: Any = None) -> Any:
        """Draw the speed with streamlines, the pressure, and what the fluid carries.

        `limits` fixes those colour scales, each as (low, high). Returns the figure.
        """
        from ...pictures.field import draw_field

        space, region = self._space, self._overlay.plan.region
        flow = lambda points: space.at_points(self.values[:, : space.dim], points)[0]
        marks = self._marks(["speed", *self.names[space.dim :]], limits)
        figure = draw_field(region, self.sampler(), self.titles(), limits, marks, flow)
        return self._finish(figure, path)

    def sampler(self) -> Callable[[np.ndarray], np.ndarray]:
        def sample(points: np.ndarray) -> np.ndarray:
            u, rest = np.hsplit(self._space.at_points(self.values, points)[0], [self._space.dim])
            return np.column_stack([np.linalg.norm(u, axis=1), rest])

        return sample

    def titles(self) -> list[str]:
        names = ["speed", "pressure", *self.names[self._space.dim + 1 :]]
        return [self._title(name) for name in names]

    def _fields(self, points: np.ndarray) -> tuple[dict[str, tuple[str, np.ndarray]], Any]:
        components, dim = super()._fields(points)[0], self._space.dim
        keys = "speed", *self.names[dim:]
        shown = zip(keys, self.titles(), self.sampler()(points).T, strict=True)
        own = {key: (title, values) for key, title, values in shown}
        return own | {name: components[name] for name in self.names[:dim]}, None
