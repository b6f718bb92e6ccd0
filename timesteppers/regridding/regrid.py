"""`Regrid`: how a run's grid follows its solution."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ...errors import InputError, whole


class Regrid:
    """Cells are halved up to `levels` times below h, and joined again, `every` so many steps.

    `indicator(x, U, DU)` replaces the built-in one. It is large, or true, where cells should be
    small.
    """

    def __init__(
        self, levels: int = 3, every: int = 5, indicator: Callable[..., Any] | None = None
    ) -> None:
        self.levels, self.every = whole("levels", levels, 1), whole("every", every, 1)
        if indicator is not None and not callable(indicator):
            raise InputError(f"an indicator is a function of x, U and DU, not {indicator!r}")
        self.indicator = indicator

    def __repr__(self) -> str:
        return f"Regrid(levels={self.levels}, every={self.every})"
