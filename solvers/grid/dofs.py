"""The unknowns of a space, and the sparse maps from them to its nodal values.

Forms are assembled, and states are stored, as nodal values: m numbers at every node of the space's
element. The unknowns of a linear system may be fewer. A pressure has one degree less, and periodic
images are one node. With the prolongation P from the unknowns to the nodal values, the system
A x = b is solved as Pᵀ A P y = Pᵀ b and x = P y.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .element import Element, Lagrange
from .ranks import Sharing

_UPHILL = np.array([1.0, 0.6180339887, 0.3338510735])  # no edge is at a right angle to it


class Components(NamedTuple):
    """What an equation says about the m components of U, from which a space makes its fields."""

    m: int
    lower: tuple[int, ...] = ()
    """Those that take one degree less."""
    constraints: tuple[int, ...] = ()
    """Those of the lower ones that are Lagrange multipliers, such as a pressure."""
    is_nearly_incompressible: bool = False
    """Whether U is the displacement of such a solid, for which multigrid fails."""


class SpaceField(NamedTuple):
    """Some components of U that have one element, and so the same unknowns each."""

    element: Element
    components: list[int]
    nodes: np.ndarray
    """The sorted nodes of the space at which its unknowns are the values."""
    prolongation: sparse.csr_array
    """From one component's unknowns to its values at all nodes of the space."""

    @staticmethod
    def of(element: Element, components: list[int], matrix: sparse.csr_array) -> SpaceField:
        """The field whose unknowns are the columns with entries, in a nodes × nodes matrix."""
        nodes = np.flatnonzero(np.bincount(matrix.indices))
        is_all = len(nodes) == matrix.shape[1]
        return SpaceField(element, components, nodes, matrix if is_all else matrix[:, nodes])


def lower_degree(element: Lagrange, nodes: np.ndarray, cells: np.ndarray) -> sparse.csr_array:
    """The nodes × nodes matrix that interpolates with one degree less, from some of the nodes.

    A node of the lower element has a multi-index α. Its unknown is the value at the node α + e,
    where e is the lowest vertex of its edge, face or cell along a fixed direction. Neighbouring
    cells, ranks and periodic images all agree on that node. The columns of the others are empty.
    """
    lower, dim = element.derivative, element.dim
    lowest = np.eye(dim + 1, dtype=int)[(lower.multi_indices > 0).argmax(axis=1)]
    hosts = element.node_numbers(lower.multi_indices + lowest)
    shapes = lower.values(element.nodes)
    shapes = (shapes @ np.linalg.inv(shapes[hosts])).round(13)
    uphill = (nodes @ _UPHILL[:dim])[cells[:, : dim + 1]].argsort(axis=1)
    cells = np.take_along_axis(cells, element.renumbered(uphill), axis=1)
    rows, first = np.unique(cells, return_index=True)
    cell, place = np.divmod(first, element.size)
    indices = rows.repeat(lower.size), cells[:, hosts][cell].ravel()
    matrix = sparse.csr_array((shapes[place].ravel(), indices), (len(nodes),) * 2)
    matrix.eliminate_zeros()
    return matrix


class DofMap:
    """The unknowns of a linear system on this rank, each of which is one of the nodal values.

    `entries` are their sorted places in a nodal vector, which runs node after node.
    """

    def __init__(self, entries: np.ndarray, of: Components, sharing: Sharing) -> None:
        self.entries, self._of, self._sharing, self.ranks = entries, of, sharing, sharing.ranks
        self.is_nodal = len(entries) == len(sharing.share) * of.m
        """Whether every nodal value is an unknown."""

    @property
    def nodes(self) -> np.ndarray:
        """The node of each unknown."""
        return self.entries // self._of.m

    @property
    def components(self) -> np.ndarray:
        """The component of each unknown."""
        return self.entries % self._of.m

    @functools.cached_property
    def block(self) -> int:
        """The number of unknowns at each node, or 1 if that differs from node to node."""
        if self.is_nodal:
            return self._of.m
        components, nodes = (
            np.count_nonzero(np.bincount(a)) for a in (self.components, self.nodes)
        )
        return int(components) if components * nodes == len(self.entries) else 1

    @functools.cached_property
    def is_constraint(self) -> np.ndarray:
        """For each unknown, whether it is a Lagrange multiplier."""
        return np.isin(np.arange(self._of.m), self._of.constraints)[self.components]

    @functools.cached_property
    def primal(self) -> DofMap:
        """The unknowns that are no Lagrange multipliers, such as a flow's velocities."""
        return self.subset(~self.is_constraint)

    def subset(self, chosen: np.ndarray) -> DofMap:
        """The chosen unknowns. All ranks that have one must choose alike."""
        return DofMap(self.entries[chosen], self._of, self._sharing)

    @property
    def is_owned(self) -> np.ndarray:
        """For each unknown, whether this rank stands for all that share it. Collective."""
        return self._sharing.is_owner[self.nodes]

    @functools.cached_property
    def shares(self) -> np.ndarray:
        """For each unknown, one over the number of its copies on all ranks."""
        return (
            self._sharing.share[self.nodes] if self.ranks.size > 1 else np.ones(len(self.entries))
        )

    def whole(self, parts: np.ndarray) -> np.ndarray:
        """The sum of the ranks' contributions, which have a row for each unknown. Collective."""
        if self.ranks.size == 1:
            return parts
        if self.is_nodal:
            return self._sharing.whole(parts)
        nodal = np.zeros((len(self._sharing.share) * self._of.m, *parts.shape[1:]))
        nodal[self.entries] = parts
        return self._sharing.whole(nodal)[self.entries]

    def total(self, whole: np.ndarray) -> np.ndarray:
        """The sum over the unknowns of all ranks, each counted once. Collective."""
        return self.ranks.sum(np.einsum("i,i...->...", self.shares, whole))
