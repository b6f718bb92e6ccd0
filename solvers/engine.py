"""What an engine must do, and the engines by name."""

from __future__ import annotations

import importlib
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from ..errors import SolveError, unknown
from .form import WeakForm
from .grid import Grid
from .plan import Plan

ENGINES = ("embedded",)


class NotFinite(SolveError):
    """The form is NaN or infinite in some state. `explain()` finds the user's term."""

    def __init__(self, explain: Callable[[], SolveError]) -> None:
        super().__init__("the equation is NaN or infinite")
        self.explain = explain


class System(Protocol):
    """A weak form on a grid. Vectors hold node after node, each with its m components."""

    is_linear: bool
    fixed: np.ndarray
    """Which unknowns a wall prescribes."""
    values: np.ndarray
    """Their values, and zero elsewhere."""

    def residual(self, U: np.ndarray) -> np.ndarray:
        """The residual, as if nothing were fixed. Raises `NotFinite`."""

    def linearise(self, U: np.ndarray) -> tuple[np.ndarray, Any]:
        """The residual and its Jacobian, a SciPy CSR array."""

    def inverse(self, matrix: Any, modes: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """What solves with this matrix. The columns of `modes` are nearly in its kernel."""


class Engine(Protocol):
    """A module that builds grids and systems."""

    def build_grid(self, plan: Plan) -> Grid:
        """The refined and filtered grid."""

    def build_system(self, form: WeakForm, grid: Grid) -> System:
        """The form on that grid."""


def engine_name(name: str) -> str:
    """`name` as `ENGINES` spells it."""
    if str(name).lower() not in ENGINES:
        raise unknown("engine", name, ENGINES)
    return name.lower()


def load_engine(name: str) -> Engine:
    """Import an engine."""
    return importlib.import_module(f"{__package__}.{name}")  # type: ignore[return-value]
