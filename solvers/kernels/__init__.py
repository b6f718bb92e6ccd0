"""Loops over large sparse matrices and over boxes, which Numba compiles once and keeps.

Importing this takes about half a second, so small problems never do.
"""

from .cholesky import LU, Cholesky
from .graph import Graph
from .sweeps import GaussSeidel

__all__ = ["LU", "Cholesky", "Graph", "GaussSeidel"]
