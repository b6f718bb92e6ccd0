"""The processes of an MPI run, and the nodes that they share. A serial run is one rank.

Every method here is collective: all ranks must call it, in the same order.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ...errors import DDFEMError, InputError


class Ranks:
    """An mpi4py communicator, or this process alone."""

    def __init__(self, communicator: Any = None) -> None:
        self._communicator = communicator
        self.rank: int = communicator.rank if communicator else 0
        self.size: int = communicator.size if communicator else 1

    def __reduce__(self) -> tuple[Any, ...]:
        if self.size > 1:
            raise InputError(
                "under MPI each rank has only a part, which cannot be pickled; save it"
            )
        return Ranks, ()

    def gather(self, item: Any) -> list[Any]:
        """Every rank's item, on every rank."""
        return self._communicator.allgather(item) if self.size > 1 else [item]

    def to_first(self, item: Any) -> list[Any]:
        """Every rank's item on rank 0, and an empty list on the others."""
        return self._communicator.gather(item) or [] if self.size > 1 else [item]

    def from_first(self, items: list[Any]) -> Any:
        """Rank 0 has an item for each rank. This one's."""
        return self._communicator.scatter(items) if self.size > 1 else items[0]

    def exchange(self, items: list[Any]) -> list[Any]:
        """Each rank has an item for each. Those for this one."""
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
        for found in self.gather(failure):
            if found is not None:
                raise found


Add = Callable[..., np.ndarray]


class Images(NamedTuple):
    """This rank's `nodes` on the walls of a box that repeats. Those of one kind are one node."""

    nodes: np.ndarray
    kinds: np.ndarray
    total: int
    """How many kinds there are on all ranks."""


class Sharing:
    """How a grid's nodes are spread over ranks. Arrays run node after node, with any number each.

    A vector is *whole* if every rank that has a node has its full value. A matrix is the sum of the
    ranks' own. `add` sums an array over the ranks that share each node. Periodic `images`
    are shared in the same way, also within one rank.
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
        found = np.arange(self._count)
        if self.images and self.ranks.size == 1:
            nodes, kinds, _ = self.images
            found[nodes] = nodes[np.unique(kinds, return_index=True)[1][kinds]]
        return found

    @functools.cached_property
    def is_owner(self) -> np.ndarray:
        """For each node, whether it is the last of its copies. On one rank, every node is."""
        if (ranks := self.ranks).size == 1:
            return np.ones(self._count, dtype=bool)
        first = sum(ranks.gather(self._count)[: ranks.rank])
        return self.is_largest(first + np.arange(self._count))

    def is_largest(self, values: np.ndarray) -> np.ndarray:
        """For each node, whether no other copy of it has a larger value."""
        stands = np.ones(self._count, dtype=bool)
        # Sums are all that copies can tell each other, so those below the mean drop out.
        while True:
            count, total = self.whole(1.0 * np.column_stack([stands, stands * values])).T
            drops = stands & (values * count < total * (1 - 1e-13))
            if not self.ranks.max(1.0 * drops.any()):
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
