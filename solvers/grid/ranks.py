"""The processes of an MPI run, and the nodes that they share. A serial run is one rank.

Every method here is collective: all ranks must call it, in the same order.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ...errors import DDFEMError, InputError

T = TypeVar("T")


class Ranks:
    """An mpi4py communicator, or this process alone."""

    def __init__(self, communicator: Any = None) -> None:
        self._communicator = communicator
        self.rank: int = communicator.rank if communicator else 0
        self.size: int = communicator.size if communicator else 1

    def __reduce__(self) -> tuple[type, tuple]:
        if self.size > 1:
            raise InputError(
                "under MPI each rank has only a part, which cannot be pickled; save it"
            )
        return Ranks, ()

    def gather(self, item: T) -> list[T]:
        """Every rank's item, on every rank."""
        return self._communicator.allgather(item) if self.size > 1 else [item]

    def to_first(self, item: T) -> list[T]:
        """Every rank's item on rank 0, and an empty list on the others."""
        return self._communicator.gather(item) or [] if self.size > 1 else [item]

    def from_first(self, items: list[T]) -> T:
        """Scatter rank 0's items, and return this rank's."""
        return self._communicator.scatter(items) if self.size > 1 else items[0]

    def exchange(self, items: list) -> list:
        """Send each rank its item, and return the items that they sent to this one."""
        return self._communicator.alltoall(items) if self.size > 1 else items

    def swap(self, rows: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Send each rank in turn so many rows of floats, and get as many from it."""
        given, sizes = np.empty(rows.shape), counts * rows.shape[1]
        self._communicator.Alltoallv([np.ascontiguousarray(rows), sizes], [given, sizes])
        return given

    def sum(self, values: Any) -> Any:
        """The sum of the ranks' numbers or arrays."""
        return self._reduce(values, "SUM")

    def max(self, values: Any) -> Any:
        """The largest of the ranks' numbers or arrays, entry by entry."""
        return self._reduce(values, "MAX")

    def any(self, mask: np.ndarray) -> bool:
        """Whether the mask is True somewhere on some rank."""
        return bool(self.max(1.0 * mask.any()))

    def offset(self, count: int) -> int:
        """The sum of the counts of the lower ranks."""
        return sum(self.gather(count)[: self.rank])

    def _reduce(self, values: Any, operation: str) -> Any:
        if self.size == 1:
            return values
        from mpi4py import MPI

        result = np.array(values, dtype=float, order="C")
        self._communicator.Allreduce(MPI.IN_PLACE, result, getattr(MPI, operation))
        return result[()]

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """A block with no collective call in it. If it fails on one rank, it fails on all."""
        failure = None
        try:
            yield
        except DDFEMError as error:
            failure = error
        for first in filter(None, self.gather(failure)):
            raise first


Add = Callable[..., np.ndarray]
"""Sums a nodal array over the ranks that share each node."""


class Images(NamedTuple):
    """This rank's `nodes` on the walls of a box that repeats. Those of one kind are one node."""

    nodes: np.ndarray
    kinds: np.ndarray
    total: int
    """How many kinds there are on all ranks."""


class Sharing:
    """How a grid's nodes are spread over ranks. Arrays run node after node, with any number each.

    A vector is *whole* if every rank that has a node has its full value. A matrix is the sum of the
    ranks' matrices. Periodic `images` are shared like the nodes of several ranks, also on one rank.
    """

    def __init__(
        self,
        count: int,
        ranks: Ranks | None = None,
        add: Add | None = None,
        images: Images | None = None,
    ) -> None:
        self.ranks, self._count = ranks or Ranks(), count
        self._shares: dict[int, np.ndarray] = {}
        self._add = add if self.ranks.size > 1 else None
        self.images = images
        self.share = 1 / self.whole(np.ones(count))
        """For each node, one over the number of its copies."""

    def _by_ranks(self, parts: np.ndarray) -> np.ndarray:
        return self._add(parts).reshape(parts.shape) if self._add else parts

    def whole(self, parts: np.ndarray) -> np.ndarray:
        """The sum of the ranks' contributions."""
        if self.images is None:
            return self._by_ranks(parts)
        (nodes, kinds, count), rows = self.images, parts.reshape(self._count, -1)
        table, total = np.zeros((count, rows.shape[1])), self._by_ranks(rows).astype(float)
        np.add.at(table, kinds, rows[nodes])
        total[nodes] = self.ranks.sum(table)[kinds]
        return total.reshape(parts.shape)

    @functools.cached_property
    def firsts(self) -> np.ndarray:
        """For each node, the one that stands for all its images. Under MPI, each for itself."""
        firsts = np.arange(self._count)
        if self.images and self.ranks.size == 1:
            nodes, kinds, _ = self.images
            firsts[nodes] = nodes[np.unique(kinds, return_index=True)[1][kinds]]
        return firsts

    @functools.cached_property
    def is_owner(self) -> np.ndarray:
        """For each node, whether it is the last of its copies. On one rank, every node is."""
        if self.ranks.size == 1:
            return np.ones(self._count, dtype=bool)
        return self.is_largest(self.ranks.offset(self._count) + np.arange(self._count))

    def is_largest(self, values: np.ndarray) -> np.ndarray:
        """For each node, whether no other copy of it has a larger value."""
        stands = np.ones(self._count, dtype=bool)
        # Sums are all that copies can tell each other, so those below the mean drop out.
        while True:
            count, total = self.whole(1.0 * np.column_stack([stands, stands * values])).T
            drops = stands & (values * count < total * (1 - 1e-13))
            if not self.ranks.any(drops):
                return stands
            stands &= ~drops

    def shares(self, length: int) -> np.ndarray:
        """`share` for each entry of a vector of this length."""
        if length not in self._shares:
            self._shares[length] = np.repeat(self.share, length // self._count)
        return self._shares[length]

    def total(self, whole: np.ndarray) -> Any:
        """The sum along the first axis, with each node counted once."""
        # Not `@`: BLAS takes longer to wake its threads than to add.
        return self.ranks.sum(np.einsum("i,i...->...", self.shares(len(whole)), whole))

    def count(self) -> int:
        """The number of nodes on all ranks."""
        return round(float(self.ranks.sum(self.share.sum())))
