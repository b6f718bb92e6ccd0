"""The Dune engine: ALUGrid, Dune-Fem and PETSc, on one core or under MPI."""

from __future__ import annotations

from ...grid.ranks import Ranks
from ..mpi import world
from .discretisation import Dune as discretise
from .module import require_dune

__all__ = ["discretise", "start"]

EXTRA_BYTES = {2: 3500, 3: 2000}


def start() -> Ranks:
    """See `engine.Engine`."""
    require_dune()
    return world()
