"""The boundary of the shape that was solved, as a file for CAD: STL in 3D, and DXF in 2D."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ...errors import InputError
from ...geometry.cutting import Cut, Cutter
from ...geometry.faces import vertex_numbers
from ...geometry.lattice import Lattice
from ...geometry.region import Region
from ...writing import PathLike, replacing

SUFFIXES = {".dxf": 2, ".stl": 3}
"""The dimension that each format is for."""

_CELLS = {2: 400, 3: 60}  # along the shape's longest side
_DXF_UNITS = {"in": 1, "ft": 2, "mm": 4, "cm": 5, "m": 6}


def _facets(region: Region) -> np.ndarray:
    """Those of the boundary in a uniform lattice, with their corners in order of the normal."""
    step = float(np.ptp(region.bounds, axis=0).max()) / _CELLS[region.dim]
    lattice = Lattice.around(*region.bounds, step)
    index, cells = lattice.simplices(lattice.cubes(region.unbroken, 0, 0))
    facets = Cut(Cutter.of_any(region.summary, step), lattice.position(index)[cells]).facets
    corners = facets.corners.copy()
    frames = np.concatenate([facets.normals[:, None], corners[:, 1:] - corners[:, :1]], axis=1)
    is_turned = np.linalg.det(frames) < 0
    corners[is_turned] = corners[is_turned, ::-1]
    numbers = vertex_numbers(corners, 1e-6 * step)
    points = np.empty((numbers.max() + 1, region.dim))
    points[numbers] = corners
    return points[numbers[(np.diff(np.sort(numbers)) > 0).all(axis=1)]]


def write_outline(path: PathLike, region: Region) -> Path:
    """Write the boundary in the format of the path's suffix."""
    if SUFFIXES[(path := Path(path)).suffix.lower()] != region.dim:
        suffix = next(name for name, dim in SUFFIXES.items() if dim == region.dim)
        raise InputError(
            f"a {region.dim}D shape is saved as {suffix}, not as {path.suffix}; "
            "for the results, use .vtu"
        )
    corners = _facets(region)
    with replacing(path) as draft:
        if region.dim == 3:
            import meshio

            triangles = np.arange(3 * len(corners)).reshape(-1, 3)
            meshio.Mesh(corners.reshape(-1, 3), {"triangle": triangles}).write(draft, "stl")
        else:
            import ezdxf.filemanagement

            drawing = ezdxf.filemanagement.new(
                units=_DXF_UNITS.get(region.shape._length_unit() or "", 0)
            )
            for start, end in corners.tolist():
                drawing.modelspace().add_line(start, end)
            drawing.saveas(draft)
    return path
