"""Solve PDEs on complicated shapes without meshing them.

Names are imported on first use, so the UFL core loads nothing but UFL and NumPy.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from . import finder
from .version import __version__ as __version__

if TYPE_CHECKING:
    from .conditions import (
        BndFlux_c,
        BndFlux_v,
        BndValue,
        Floating,
        InterfaceFlux,
        Outflow,
        Partition,
        Resistance,
        TotalFlux,
    )
    from .errors import DDFEMError, DDFEMWarning, InputError, SolveError
    from .geometry.piecewise import Piecewise
    from .problems import Problem
    from .solvers import Solution, Solver
    from .symbolic.data import Sampled, Table
    from .timesteppers import Adaptive, Regrid, TimeStepper
    from .transformers.diffuse_domain import DiffuseDomain
    from .workflows.comparison import compare
    from .workflows.optimisation import optimise

finder.install()

__all__ = [
    "Adaptive", "BndFlux_c", "BndFlux_v", "BndValue", "DDFEMError", "DDFEMWarning",
    "DiffuseDomain", "Floating", "InputError", "InterfaceFlux", "Outflow", "Partition",
    "Piecewise", "Problem", "Regrid", "Resistance", "Sampled", "Solution", "SolveError", "Solver",
    "Table", "TimeStepper", "TotalFlux", "compare", "optimise",
]  # fmt: skip

# The lightest come first.
_HOMES = (
    "errors", "symbolic.data", "conditions", "geometry.piecewise", "transformers.diffuse_domain",
    "problems", "solvers", "timesteppers", "workflows.comparison", "workflows.optimisation",
)  # fmt: skip


def __getattr__(name: str) -> Any:
    if name in __all__:
        for home in _HOMES:
            module = importlib.import_module(f"{__name__}.{home}")
            if hasattr(module, name):
                return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
