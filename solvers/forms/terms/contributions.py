"""What each term of a transformed model adds to the weak form. It is written when it is needed."""

from __future__ import annotations

import functools

from ....symbolic import Expr, rows, zero
from ....symbolic.terms import ARGUMENTS, as_expression
from ....transformers.model import Transformed
from .advection import Advection
from .pressure import PressureStress
from .supg import Streamlines


class Contributions:
    """In the `state` (t, x, U, DU). `stabilised` has the other arguments of `Streamlines`."""

    def __init__(
        self,
        model: Transformed,
        state: tuple[Expr, Expr, Expr, Expr],
        stabilised: tuple[Expr, ...],
        pressure: PressureStress | None,
    ) -> None:
        self._model, self._state = model, state
        self._stabilised, self._pressure = stabilised, pressure
        self.advection = Advection(model, *state[:3])

    @functools.cached_property
    def streamlines(self) -> Streamlines:
        """The stabilisation."""
        return Streamlines(self._model, self.advection, *self._stabilised)

    @functools.cached_property
    def written(self) -> dict[str, tuple[Expr, Expr]]:
        """Each term's flux and source, with its share of the boundary and of the stabilisation."""
        return {name: self._of(name) for name in ARGUMENTS}

    def _of(self, name: str) -> tuple[Expr, Expr]:
        model, (t, x, U, DU) = self._model, self._state
        flux = self.streamlines.of_term(name, t, U, DU)
        if name == "F_v" and model.F_v:
            flux += as_expression(name, model.F_v(t, x, U, DU))
        if name == "F_c" and model.F_c:
            flux -= as_expression(name, model.F_c(t, x, U))
        return flux, model.sources[name](t, x, U, DU)

    @functools.cached_property
    def by_parts(self) -> dict[str, tuple[Expr, Expr]]:
        """The same, where a pressure and what a flow carries enter through their gradients."""
        terms = dict(self.written)
        if self._pressure:
            terms["F_v"] = self._with_pressure_gradient(self._pressure)
        if self.advection:
            terms["F_c"] = self._with_advection()
        return terms

    def _with_pressure_gradient(self, pressure: PressureStress) -> tuple[Expr, Expr]:
        model, (_, x, U, DU), (flux, source) = self._model, self._state, self.written["F_v"]
        weight, stress = model.weight(x, len(U)), pressure(U)
        source += weight * pressure.divergence(model.BT.domain.external_projection(x), U, DU)
        source -= stress * model.rim(x, len(U)) if model.rim else zero(len(U))
        return flux - weight * stress, source

    def _with_advection(self) -> tuple[Expr, Expr]:
        model, advection, (t, x, U, DU) = self._model, self.advection, self._state
        assert model.F_c is not None
        weight, point = model.weight(x, len(U)), model.BT.domain.external_projection(x)
        flux = self.streamlines.of_term("F_c", t, U, DU)
        flux -= rows(advection.others, model.F_c(t, x, U))
        flux -= weight * rows(advection.carried, advection.drift(t, point, U))
        source = self.written["F_c"][1] + advection.through_rim(t, x, U)
        return flux, source - weight * advection.divergence(t, point, U, DU, with_drift=False)
