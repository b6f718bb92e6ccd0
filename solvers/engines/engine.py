"""What an engine must do, and the engines by name."""

from __future__ import annotations

import importlib
from collections.abc import Callable, Iterable
from typing import Any, Protocol, TypeAlias

import numpy as np
from scipy import sparse

from ... import threads
from ...errors import unknown
from ..forms.batches import Coefficients
from ..grid import Components, DofMap, EmbeddedDiscretisation, MeshSpec
from ..grid.memory import Host
from ..grid.selection import SharedCells
from ..rows import BAND

SYMMETRIC = 1e-11
"""A skewness that is rounding, in a matrix of unit diagonal."""

NEARLY_SYMMETRIC = 1e-9
"""And one that no solver minds. The moments of a box's sliver have fewer digits than points do."""

ENGINES = ("embedded", "dune")

Solve: TypeAlias = Callable[[np.ndarray], np.ndarray]
Assembled: TypeAlias = tuple[np.ndarray, sparse.csr_array | None]


class Assembler(Protocol):
    """What assembles and solves on `embedding.space`."""

    embedding: EmbeddedDiscretisation

    def assemble(self, batches: Iterable[Coefficients], tangent: bool) -> Assembled:
        """This rank's share of the residual and, if `tangent`, of its Jacobian as SciPy CSR."""

    def moved(self, spec: MeshSpec, values: np.ndarray) -> tuple[Assembler, np.ndarray]:
        """Go from one `marks_only` spec to another, with nodal values: NaN where it has none.

        This one still assembles afterwards, but need not solve.
        """

    def solvers(
        self, matrix: Any, modes: np.ndarray, tolerance: float, often: bool, dofs: DofMap
    ) -> Iterable[Solve]:
        """Ways to solve for some `dofs`, with a unit diagonal, the quickest first. Callers check.

        The columns of `modes` are nearly in its kernel. An iteration aims for a relative
        residual of `tolerance`. `often` says that there will be many solves.
        """


class Engine(Host, Protocol):
    """A module that builds discretisations."""

    def discretise(
        self, spec: MeshSpec, components: Components, shared: SharedCells | None
    ) -> Assembler:
        """Build the refined and filtered grid, and the function space on it."""


def skewness(matrix: Any, scale: Any = 1.0) -> float:
    """About the largest entry of the matrix less its transpose, without a copy of either.

    Each row and column counts `scale` times.
    """
    probe = scale * np.random.default_rng(0).uniform(-1, 1, matrix.shape[0])
    sides = threads.each(lambda side: side @ probe, [matrix, matrix.T], matrix.nnz > BAND)
    return float(np.abs(scale * np.subtract(*sides)).max(initial=0))


def is_symmetric(matrix: Any) -> bool:
    """For one of unit diagonal."""
    return skewness(matrix) < SYMMETRIC


def engine_name(name: str) -> str:
    """`name` as `ENGINES` spells it."""
    if str(name).lower() not in ENGINES:
        raise unknown("engine", name, ENGINES)
    return name.lower()


def load_engine(name: str) -> Engine:
    """Import an engine."""
    return importlib.import_module(f"{__package__}.{engine_name(name)}")  # type: ignore[return-value]
