"""`FittedMeshSpec`: the description of a mesh that Gmsh fits to the shape."""

import functools
from dataclasses import dataclass

import numpy as np

from ...grid import Grid, MeshSpec
from .mesher import Mesh, make_mesh, require_gmsh


@dataclass(frozen=True, eq=False)
class FittedMeshSpec(MeshSpec):
    """Edges are `h` long, and `finest` on the boundary. Gmsh follows walls of any thickness."""

    has_band = False

    def __post_init__(self) -> None:
        require_gmsh()

    @functools.cached_property
    def _mesh(self) -> Mesh:
        return make_mesh(self)

    def mesh(self) -> tuple[np.ndarray, np.ndarray]:
        return self._mesh.points, self._mesh.cells

    def to_keep(self, corners: np.ndarray) -> np.ndarray:
        return np.ones(len(corners), dtype=bool)

    def in_band(self, high: np.ndarray) -> np.ndarray:
        return np.zeros(len(high), dtype=bool)

    def rim(self, grid: Grid) -> np.ndarray:
        corners = grid.corners(slice(None))
        centres = (corners.sum(axis=1, keepdims=True) - corners) / grid.dim
        gaps = self._mesh.rim.query(centres, distance_upper_bound=1e-6 * self.finest)[0]
        return np.isfinite(gaps)
