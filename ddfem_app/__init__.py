"""Solve PDEs on complicated shapes without meshing them.

Names are imported on first use, so the UFL core loads nothing but UFL and NumPy.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from . import finder

if TYPE_CHECKING:
    from .boundary import BndFlux_c, BndFlux_v, BndValue, Outflow
    from .comparison import compare
    from .diffuse_domain import DiffuseDomain
    from .errors import DDFEMError, DDFEMWarning, InputError, SolveError
    from .problems import Problem
    from .solvers import Solution, Solver
    from .timesteppers import Adaptive, TimeStepper

finder.install()

__version__ = "0.1.0"
__all__ = [
    "Adaptive", "BndFlux_c", "BndFlux_v", "BndValue", "DDFEMError", "DDFEMWarning",
    "DiffuseDomain", "InputError", "Outflow", "Problem", "Solution", "SolveError", "Solver",
    "TimeStepper", "compare",
]  # fmt: skip

# The lightest come first.
_HOMES = (
    "errors",
    "boundary",
    "diffuse_domain",
    "problems",
    "solvers",
    "timesteppers",
    "comparison",
)


def __getattr__(name: str) -> Any:
    if name in __all__:
        for home in _HOMES:
            module = importlib.import_module(f"{__name__}.{home}")
            if hasattr(module, name):
                return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
