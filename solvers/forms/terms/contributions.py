"""What each term of a transformed model adds to the weak form. It is written when it is needed."""

from __future__ import annotations

import functools

from ....symbolic import Expr, zero
from ....symbolic.terms import ARGUMENTS, as_expression
from ....transformers.model import Transformed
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

    @functools.cached_property
    def streamlines(self) -> Streamlines:
        """The stabilisation."""
        return Streamlines(self._model, *self._stabilised)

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
        """The same, where a pressure enters through its gradient."""
        if not self._pressure:
            return self.written
        model, (_, x, U, DU), (flux, source) = self._model, self._state, self.written["F_v"]
        weight, stress = model.weight(x, len(U)), self._pressure(U)
        source += weight * self._pressure.divergence(model.BT.domain.external_projection(x), U, DU)
        source -= stress * model.rim(x, len(U)) if model.rim else zero(len(U))
        return self.written | {"F_v": (flux - weight * stress, source)}
