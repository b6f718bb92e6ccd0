"""The embedded engine: scikit-fem, SciPy and PyAMG. It compiles nothing."""

from .mesh import build_grid
from .system import EmbeddedSystem as build_system

__all__ = ["build_grid", "build_system"]
