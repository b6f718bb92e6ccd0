"""What `solver.grid` and `solution.grid` show."""

import numpy as np

from ..grid import Overlay


class GridView:
    """The nodes and cells that go with a Solution's `values`. Under MPI, those of this rank."""

    def __init__(self, overlay: Overlay) -> None:
        self._overlay, space = overlay, overlay.space
        self.nodes, self.cells = space.nodes, space.cells
        self.dim, self.order = space.dim, space.order
        self.plan, self.ranks = overlay.plan, space.ranks

    @property
    def distance(self) -> np.ndarray:
        """The signed distance from each node to the boundary."""
        return self._overlay.distance

    def at_points(self, values: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The field with these nodal `values` at the points, and its gradient there."""
        return self._overlay.space.at_points(values, points)
