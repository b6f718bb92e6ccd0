"""The conditions between two materials a and b. The normal n points from a to b."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar

import ufl

from ..errors import InputError, floats
from ..symbolic import Expr, Term, call, vector
from ..symbolic.views import View
from ..units import NUMBER, Dimension
from .kinds import Condition, Converter


class InterfaceCondition(Condition):
    """What holds between two materials in place of their bond."""

    arguments: ClassVar[tuple[str, ...]] = ("t", "x")
    term = "F_v"

    def __init__(self, g: Any, components: int | Sequence[int] | None = None) -> None:
        super().__init__(g, components)

    def _viewed_term(self, view: View) -> Term:
        is_flux = isinstance(self, InterfaceFlux)
        return view.of_state(self._term) if is_flux else view.of_real(self._term, for_each_row=True)

    def of(self, model: type) -> Condition:
        raise InputError(f"{self} holds between two materials; put it in `interfaces`")


class Resistance(InterfaceCondition):
    """The flux from a to b is (Ua − Ub)/R, as across a loose contact or a membrane.

    R is a number, or a function of t and x.
    """

    def _dimension(self, units: Converter) -> Dimension | None:
        if units.value is None or units.flux is None:
            return None
        powers: Any = (a - b for a, b in zip(units.value[:4], units.flux[:4], strict=True))
        return Dimension(*powers)

    def _convert(self, units: Converter) -> None:
        super()._convert(units)
        if (floats(self.g) < 0).any():
            raise InputError(f"a Resistance cannot be negative, but is {self.g!r}")


class Partition(InterfaceCondition):
    """Ub = K Ua with a continuous flux, as for two solubilities. A `Resistance` may join it."""

    def _dimension(self, units: Converter) -> Dimension:
        return NUMBER

    def _convert(self, units: Converter) -> None:
        super()._convert(units)
        if (floats(self.g) <= 0).any():
            raise InputError(f"a Partition coefficient must be positive, but is {self.g!r}")


class InterfaceFlux(InterfaceCondition):
    """The diffusive flux from a to b is g(t, x, Ua, Ub, n)."""

    arguments = ("t", "x", "Ua", "Ub", "n")

    def _as_term(self) -> Term:
        def both(t: Expr, x: Expr, U: Expr, n: Expr) -> Expr:
            Ua, Ub = vector([*U][: len(U) // 2]), vector([*U][len(U) // 2 :])
            return call(self.kind, self.g, {"t": t, "x": x, "Ua": Ua, "Ub": Ub, "n": n})

        check = lambda expr, m, dim: self._as_rows(expr, m // 2, dim)
        return Term(self.kind, both, ("t", "x", "U", "n"), check)

    def data(self, m: int, *arguments: Expr) -> Expr:
        t, x, Ua, Ub, n = arguments
        return self._term(t, x, ufl.as_vector([*Ua, *Ub]), n)
