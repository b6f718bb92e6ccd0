"""The plan for a mesh of the shape, which has no band and resolves every feature."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from ....geometry.thickness import ThinFeature
from ...grid import Grid, MeshSpec
from ...grid.memory import Size
from .mesher import Mesh, make_mesh, require_gmsh


@dataclass(frozen=True)
class FittedMeshSpec(MeshSpec):
    """Edges are `h` long, and `finest` on the boundary."""

    def __post_init__(self) -> None:
        require_gmsh()

    @staticmethod
    def honoured(epsilon: float | None) -> None:
        return None

    @functools.cached_property
    def too_thin(self) -> list[ThinFeature]:
        return []

    @functools.cached_property
    def _mesh(self) -> Mesh:
        return make_mesh(self)

    def mesh(self) -> tuple[np.ndarray, np.ndarray]:
        return self._mesh.points, self._mesh.cells

    def to_keep(self, corners: np.ndarray) -> np.ndarray:
        return np.ones(len(corners), dtype=bool)

    def size(self, factor: float = 1.0) -> Size:
        return replace(super().size(factor), band_cubes=0.0)

    def in_band(self, high: np.ndarray) -> np.ndarray:
        return np.zeros(len(high), dtype=bool)

    def rim(self, grid: Grid) -> np.ndarray:
        corners = grid.corners(slice(None))
        centres = (corners.sum(axis=1, keepdims=True) - corners) / grid.dim
        gaps = self._mesh.rim.query(centres, distance_upper_bound=1e-6 * self.finest)[0]
        return np.isfinite(gaps)

    def check_resolution(self) -> None:
        """Gmsh follows walls and gaps of any thickness."""
