"""What `solver.grid` and `solution.grid` show."""

import numpy as np

from ..grid import EmbeddedDiscretisation


class GridView:
    """The nodes and cells that go with a Solution's `values`. Under MPI, those of this rank."""

    def __init__(self, embedding: EmbeddedDiscretisation) -> None:
        self._embedding, space = embedding, embedding.space
        self.nodes, self.cells = space.nodes, space.cells
        self.dim, self.order = space.dim, space.order
        self.plan, self.ranks = embedding.spec, space.ranks

    @property
    def distance(self) -> np.ndarray:
        """The signed distance from each node to the boundary."""
        return self._embedding.distance

    def at_points(self, values: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The field with these nodal `values` at the points, and its gradient there."""
        return self._embedding.space.at_points(values, points)
