"""The adaptive loop: solve, estimate, mark, refine (Dörfler, 1996; Becker and Rannacher, 2001).

A `Strategy` supplies the four steps. There is one for a tolerance on cut cells (`OnSimplices`,
`OnBoxes`), for a tolerance with a band (`Graded`), for a study or a fitted mesh (`Uniform`), for
modes (`Spectrum`, `SpectrumOnBoxes`), and for a run in time (`Regridder`, among the time steppers).
"""

from __future__ import annotations

import contextlib
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...errors import SolveError
from ...progress import stage
from ..grid import FunctionSpace, MeshSpec
from ..grid.marks import MOST_LEVELS, Marks
from ..grid.memory import Size, TooLarge
from ..results.solution import Solution

UNSETTLED = "it does not settle; it may be singular, as the stress at a sharp corner is"

FAR = 3.0
"""An error of more than this many tolerances lets a cube be halved twice at once."""

_HEAVY = 0.03  # such a cube holds more than this share of the error, and 50 times the mean


class LargestError(NamedTuple):
    """The quantity with the largest relative error on a grid, as messages report it."""

    quantity: str
    error: float
    text: str
    dofs: int
    solution: Solution | None = None


class CannotRefine(Exception):
    """A strategy gives up. The message says why no finer grid would help."""


class OutOfMemory(SolveError):
    """A tolerance was not reached, since a finer grid would not fit."""


class Strategy(ABC):
    """The steps of `adapt`. A strategy keeps the latest solution between them. All are collective.

    `solve` and `estimate` are called for each grid, and then `mark`, which may end the loop.
    """

    tolerance = math.inf
    most_grids = math.inf
    remedy = "try MPI"
    """What the user is told to do when a grid does not fit in memory."""

    @abstractmethod
    def solve(self, spec: MeshSpec) -> None:
        """Solve on this grid."""

    @abstractmethod
    def estimate(self) -> LargestError | None:
        """Estimate the solution's errors. Returns the largest, if it is held to a tolerance."""

    @abstractmethod
    def mark(self) -> Marks | None:
        """The marks of the next grid, or None if the present grid will do."""

    @abstractmethod
    def refine(self, marks: Marks) -> MeshSpec:
        """The next grid."""


def adapt(strategy: Strategy, spec: MeshSpec, check_memory: Callable[[Size], None]) -> None:
    """Refine from `spec` until the strategy marks nothing.

    A `SolveError` for a tolerance that is out of reach carries the best solution so far.
    """
    strategy.solve(spec)
    largest = strategy.estimate()
    for grids in itertools.count(1):
        line = largest and f"{largest.dofs:,} unknowns, error {100 * largest.error:.2g} %"
        try:
            with stage(line, stays=True) if line else contextlib.nullcontext():
                if (marks := strategy.mark()) is None:
                    return
                if grids >= strategy.most_grids:
                    raise CannotRefine(UNSETTLED)
                spec = strategy.refine(marks)
                check_memory(spec.size())
                strategy.solve(spec)
                largest = strategy.estimate()
        except (CannotRefine, TooLarge, MemoryError) as obstacle:
            if largest is None:
                raise
            no_room = f"a grid that is fine enough would not fit in memory; {strategy.remedy}"
            raise (SolveError if isinstance(obstacle, CannotRefine) else OutOfMemory)(
                f"the tolerance {strategy.tolerance:g} was not reached: at {largest.dofs} unknowns "
                f"the error in {largest.quantity} is {largest.text}, and "
                f"{obstacle if isinstance(obstacle, CannotRefine) else no_room}",
                largest.solution,
            ) from None


def sums_by_cube(
    marks: Marks, space: FunctionSpace, indicators: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """All ranks' cubes, as rows of level and place, and the sum of each one's cells' indicators."""
    rows = np.column_stack(marks.cubes_of(space.grid.corners(slice(None))))
    rows, values = map(np.concatenate, zip(*space.ranks.gather((rows, indicators)), strict=True))
    cubes, which = np.unique(rows, axis=0, return_inverse=True)
    return cubes, np.bincount(which.ravel(), values)


def dorfler(
    marks: Marks, space: FunctionSpace, indicators: np.ndarray, excess: float, deepest: int = 0
) -> Marks:
    """Dörfler's marking: add the fewest cubes that hold about as much of the error as must go.

    `indicators` has one entry a cell, and `excess` is the error over the tolerance. Cubes of the
    level `deepest` stay whole. If those alone exceed the tolerance, nothing is added.
    """
    deepest = deepest or MOST_LEVELS[space.dim]
    cubes, shares = sums_by_cube(marks, space, indicators)
    levels, places, shares = cubes[:, 0], cubes[:, 1:], shares / (shares.sum() or 1.0)
    if shares[levels >= deepest].sum() * excess > 1:
        return marks
    shares[levels >= deepest] = 0
    order = np.argsort(-shares.round(12), kind="stable")
    theta = np.clip(1.1 - 1 / excess, 0.3, 0.8 if space.dim == 2 else 0.5)
    chosen = order[shares[order].cumsum() - shares[order] < theta * shares.sum()]
    is_heavy = (shares > max(_HEAVY, 50 / len(cubes))) & (levels + 1 < deepest) & (excess > FAR)
    twice = chosen[is_heavy[chosen]]
    return marks.plus(levels[chosen], places[chosen]).plus_children(levels[twice], places[twice])
