"""What each term of a transformed model adds to the flux and the source of the weak form."""

from __future__ import annotations

import numpy as np
import ufl
from ufl import classes

from ....conditions import BoundaryTerms
from ....symbolic import Expr, Pointwise, derivative, inputs, rows, vector, walk, zero
from ....symbolic.terms import ARGUMENTS, as_expression
from ....transformers.model import Transformed
from .advection import Advection
from .shocks import ShockCapturing
from .supg import Streamlines


class PressureStress:
    """The part of F_v that is a constant times a pressure. It is false if there is none.

    It enters the form through its gradient. That changes only the quadrature's error, which grows
    with the pressure itself, and an atmosphere may be 1e9 times the differences that drive a flow.
    """

    def __init__(self, BT: BoundaryTerms, t: Expr, x: Expr, U: Expr, DU: Expr) -> None:
        self._factors: dict[int, Expr] = {}
        self._is_axisymmetric = BT.equation.axisymmetric
        if not BT.constraints or (F_v := BT.equation.terms.get("F_v")) is None:
            return
        slopes = derivative(lambda V: F_v(t, x, V, DU), U)
        is_data = lambda node: isinstance(node, classes.FormArgument | classes.SpatialCoordinate)
        data = list(filter(is_data, walk([slopes], inputs)))
        for j in BT.constraints:
            program = Pointwise([slopes[:, :, j]], data)
            if not program.needs and np.any(table := program({}, 1)[0][0]):
                self._factors[j] = ufl.as_matrix(table.tolist())

    def __bool__(self) -> bool:
        return bool(self._factors)

    def __call__(self, U: Expr) -> Expr:
        return sum(factor * U[j] for j, factor in self._factors.items())

    def divergence(self, x: Expr, U: Expr, DU: Expr) -> Expr:
        """The divergence of the stress, in cylindrical coordinates if there is an axis."""
        flat = sum(factor * vector([*DU[j, :]]) for j, factor in self._factors.items())
        return flat + self(U)[:, 0] / ufl.max_value(x[0], 1e-100) if self._is_axisymmetric else flat


class Contributions:
    """The flux and the source of each of the four terms, in the `state` (t, x, U, DU).

    `stabilised` is (x, h, LU, t, U, DU), at which SUPG evaluates its parameter τ. Z is the data of
    shock capturing.
    """

    def __init__(
        self,
        model: Transformed,
        state: tuple[Expr, Expr, Expr, Expr],
        stabilised: tuple[Expr, ...],
        Z: Expr,
    ) -> None:
        self._model, self._state = model, state
        self.pressure = PressureStress(model.BT, *state)
        self.advection = Advection(model, *state[:3])
        self.shocks = ShockCapturing(model, self.advection, state[1], Z)
        self.streamlines = Streamlines(model, self.advection, self.shocks, *stabilised)
        self.written = {name: self._of(name) for name in ARGUMENTS}
        """Each term's flux and source, with its share of the boundary and of the stabilisation."""
        self.by_parts = dict(self.written)
        """The same with a pressure, and what a flow carries, entering through their gradients."""
        if self.pressure:
            self.by_parts["F_v"] = self._with_pressure_gradient(self.pressure)
        if self.advection:
            self.by_parts["F_c"] = self._with_advection()

    def _of(self, name: str) -> tuple[Expr, Expr]:
        model, (t, x, U, DU) = self._model, self._state
        flux = self.streamlines.of_term(name, t, U, DU)
        if name == "F_v" and model.F_v:
            flux += as_expression(name, model.F_v(t, x, U, DU))
        if name == "F_c" and model.F_c:
            flux -= as_expression(name, model.F_c(t, x, U))
            flux += self.shocks.flux(t, U, DU)
        source = model.sources[name](t, x, U, DU)
        return flux, source + self.shocks.source(U) if name == "F_c" else source

    def _with_pressure_gradient(self, pressure: PressureStress) -> tuple[Expr, Expr]:
        model, (_, x, U, DU), (flux, source) = self._model, self._state, self.written["F_v"]
        weight, stress = model.weight(x, len(U)), pressure(U)
        source += rows(weight, pressure.divergence(model.BT.domain.external_projection(x), U, DU))
        source -= stress * model.rim(x, len(U)) if model.rim else zero(len(U))
        return flux - rows(weight, stress), source

    def _with_advection(self) -> tuple[Expr, Expr]:
        model, advection, (t, x, U, DU) = self._model, self.advection, self._state
        assert model.F_c is not None
        weight, point = model.weight(x, len(U)), model.BT.domain.external_projection(x)
        flux = self.streamlines.of_term("F_c", t, U, DU)
        flux -= rows(advection.others, model.F_c(t, x, U))
        flux -= rows(weight, rows(advection.carried, advection.drift(t, point, U)))
        source = self.written["F_c"][1] + advection.through_rim(t, x, U)
        return flux, source - rows(weight, advection.divergence(t, point, U, DU, with_drift=False))
