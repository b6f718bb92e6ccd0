"""A transformed model as the pointwise pieces of its weak form, which is all an engine sees."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import ufl
from ufl import classes

from ..conditions import is_number
from ..errors import SolveError, show
from ..model2ufl import flux_and_source
from ..pointwise import Pointwise, function_of_points
from ..symbols import Expr, coordinate, expand, space, vector
from ..terms import model_terms
from ..walls import Walls, key_name


class WeakForm:
    """The residual ∫ flux : ∇v − source · v − ∫ wall_flux · v, in the symbols x, U, DU and n.

    Walls are numbered from 1; wall 0 is where the grid was cut.
    """

    def __init__(self, model: Any, m: int, dim: int, t: Expr = 0.0) -> None:
        self.model, self.m, self.dim, self.t = model, m, dim, t
        self.x = coordinate(dim)
        self.U, self.DU, self.n = (
            classes.Coefficient(space(dim, shape)) for shape in ((m,), (m, dim), (dim,))
        )
        self._U, self._DU = ufl.variable(self.U), ufl.variable(self.DU)
        self.flux, self.source = flux_and_source(model, t, self.x, self._U, self._DU)
        self.walls = Walls(model, m, dim)
        self.kinks: list[float] = model.kinks(self.x, m) if hasattr(model, "kinks") else []
        """The values of r at which the form is not smooth."""
        self.has_flux_data = bool(model.BT.BndFlux_vExt or model.BT.BndFlux_cExt)

    def derivatives(self, expr: Expr) -> list[Expr]:
        """The derivatives of a piece of the form by U and by DU. Their indices come last."""
        expr = expand(expr)
        return [expand(ufl.diff(expr, variable)) for variable in (self._U, self._DU)]

    def wall_flux(self, wall: int) -> Expr:
        """(F_v − F_c)·n on a wall."""
        return self.walls.flux(wall, self.t, self.x, self._U, self._DU, self.n)

    def wall_values(self, wall: int) -> list[tuple[Expr, Expr]]:
        """Each value condition on a wall: 1 in the rows where it holds, and its data."""
        return [
            (vector(weights), data)
            for _, weights, data in self.walls.values(wall, self.t, self.x)
            if not all(is_number(weight, 0) for weight in weights)
        ]

    @functools.cached_property
    def _shares(self) -> Callable[[np.ndarray], np.ndarray]:
        patch = self.model.BT.on(self.model.domain.faces(self.x)[0], self.m)
        weights = [*patch.omega, *(w for _, row in patch.claims for w in row)]
        return function_of_points(lambda x: vector(weights), self.dim)

    def owners(self, points: np.ndarray) -> np.ndarray:
        """For each point, which conditions hold at the nearest boundary: a row of booleans."""
        return self._shares(points)[:, self.m :] > 0.5

    def is_held(self, points: np.ndarray) -> np.ndarray:
        """For each point, whether a value condition holds at the nearest boundary."""
        return self._shares(points)[:, : self.m].max(axis=1) > 0.5

    def blame(self, x: np.ndarray, U: np.ndarray, DU: np.ndarray, n: np.ndarray) -> SolveError:
        """The error for a state in which the form is not finite, naming the user's term."""
        state = {self.x: x[None], self.U: U[None], self.DU: DU[None], self.n: n[None]}
        place = f"at x = {show(x)}, U = {show(U)}"

        def broken(*expressions: Expr) -> bool:
            values = Pointwise(expressions, list(state))(state, 1)
            return not all(np.isfinite(value).all() for value in values)

        suspects = list(self._suspects())
        for name, expr in suspects:
            if broken(expr):
                return SolveError(
                    f"{name} is NaN or infinite {place}; look for a root or logarithm of a "
                    "negative number or a division by zero, or give initial(x) nearer the answer"
                )
        name = next((name for name, e in suspects if broken(*self.derivatives(e))), "the equation")
        return SolveError(
            f"the derivative of {name} is NaN or infinite {place}; "
            "smooth the term there, or give initial(x) away from that state"
        )

    def _suspects(self) -> Iterator[tuple[str, Expr]]:
        model, x = self.model, self.x
        known = {
            "t": self.t,
            "x": model.domain.external_projection(x),
            "U": self._U,
            "DU": self._DU,
        }
        for name, term in model_terms(model.original).items():
            yield name, term(*list(known.values())[: 3 if name == "F_c" else 4])
        face = model.domain.faces(x)[0]
        on_walls = [(key, c) for key, conditions in model.BT.physical.items() for c in conditions]
        for entries, point, n in ((model.BT.diffuse, face.point, face.n), (on_walls, x, self.n)):
            state = {**known, "x": point, "n": n}
            for key, condition in entries:
                arguments = (state[name] for name in condition.arguments)
                yield (
                    f"the data of {condition} on {key_name(key)}",
                    condition.data(self.m, *arguments),
                )
