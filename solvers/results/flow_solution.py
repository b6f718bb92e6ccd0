"""The solution of a flow: its velocity, its pressure and its forces."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from ufl import classes

from ...symbolic import REGION, Expr, Field, Pointwise, length, vector
from ...writing import PathLike
from ..forms.form import WeakForm
from ..grid import EmbeddedDiscretisation
from .as_data import AsData
from .solution import Solution
from .tiles import Tiles

_NEAR = 0.02  # of a cell: another grid's curved facets miss the boundary by less


class FlowData(AsData):
    """A flow as the velocity in another problem's terms. It is its Fields' `nodes.Flow`."""

    def __init__(
        self, embedding: EmbeddedDiscretisation, values: np.ndarray, form: WeakForm, time: float
    ) -> None:
        super().__init__(embedding, values)
        self._form, self._time, self.is_axisymmetric = form, time, form.is_axisymmetric

    def field(self, x: Expr, order: int) -> Field:
        field = super().field(x, order)
        field.flow = self
        return field

    def miss(self, points: np.ndarray) -> np.ndarray:
        form, spec = self._form, self._embedding.spec
        region, found = spec.region, np.zeros((len(points), form.m))
        near = np.flatnonzero(np.abs(beyond := region.beyond(points)) < _NEAR * spec.h)
        if not len(near):
            return found
        x, (normal, jump) = points[near], self._programs
        normals, walls = normal({form.x: x, REGION: region}, len(x))[0], np.zeros(len(x), dtype=int)
        if region.box is not None:
            gaps = np.abs(x[:, :, None] - np.transpose(region.box)).reshape(len(x), -1)
            is_on_wall = gaps.min(axis=1) <= np.abs(beyond[near]) + 1e-9 * spec.h
            walls = is_on_wall * (1 + gaps.argmin(axis=1))
            outward = np.kron(np.eye(form.dim), [[-1.0], [1.0]])
            normals = np.where(is_on_wall[:, None], outward[walls - 1], normals)
        is_own = (walls == 0) | (np.abs(region.summary.distance(x)[0]) < 1e-9 * spec.h)
        given = x, self._space.at_points(self._values, x)[0], normals, 1.0 * walls, 1.0 * is_own
        is_real = ~np.isin(walls, list(form.model.BT.equation.inner_walls))
        state = dict(zip(self._symbols, given, strict=True)) | {REGION: region}
        found[near[is_real]] = jump(state, len(x))[0][is_real]
        return found

    @property
    def _symbols(self) -> list[Expr]:
        form, domain = self._form, self._form.model.BT.domain
        limit = domain.limit(form.x)
        return [form.x, form.U, domain.faces(form.x)[0].n, limit.wall, limit.is_own]

    @functools.cached_property
    def _programs(self) -> tuple[Pointwise, Pointwise]:
        """Those for the shape's normal, and for U less what the conditions give."""
        form = self._form
        patch = form.model.BT.exactly(form.x, form.m)
        jump = patch.jump(self._time, form.U)
        return Pointwise([patch.face.n], [form.x]), Pointwise([jump], self._symbols)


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

    @functools.cached_property
    def _as_data(self) -> FlowData:
        return FlowData(self._embedding, self.values, self._form, self.time or 0.0)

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
            least = np.zeros((len(sizes), dim))  # a rigid rotation has no stress of its own
            least[0, 0] = speed / math.dist(*self._embedding.spec.region.bounds)

            def squared(x: Expr, U: Expr, DU: Expr) -> Expr:
                row = F_v(self.time or 0.0, x, U, DU + ufl.as_matrix(least.tolist()))[0, :]
                return ufl.inner(row, row)

            stress = self.integrate(squared)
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

        space, region = self._space, self._embedding.spec.region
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
