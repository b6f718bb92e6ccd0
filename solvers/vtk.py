"""VTK files for ParaView."""

from __future__ import annotations

from pathlib import Path
from urllib.parse import quote
from xml.sax.saxutils import escape

import numpy as np

from ..errors import unknown
from ..files import PathLike, replacing
from .grid import Grid

_CELL_TYPES = {3: "triangle", 6: "triangle6", 4: "tetra", 10: "tetra10"}
_MIRRORED = {
    3: [0, 2, 1],
    6: [0, 2, 1, 5, 4, 3],
    4: [0, 2, 1, 3],
    10: [0, 2, 1, 3, 6, 5, 4, 7, 9, 8],
}


def write_vtk(
    path: PathLike, grid: Grid, components: dict[str, np.ndarray], extras: dict[str, np.ndarray]
) -> None:
    """Write nodal fields. With d components there is also a vector `U`, to warp or to trace."""
    import meshio

    suffix = Path(path).suffix.lower()
    if suffix not in (".vtu", ".vtk"):
        raise unknown("file type", suffix, [".vtu", ".vtk"])
    fields = dict(components)
    if len(components) == grid.dim:
        extras = {"U": _in_space(np.column_stack(list(components.values()))), **extras}
    for name, values in extras.items():
        while name in fields:
            name += "_"
        fields[name] = values
    # meshio writes names as they stand, so each format's own escapes are put in here.
    spelt = _as_xml if suffix == ".vtu" else lambda name: quote(name, safe="()[]/")
    cells, size = grid.cells.copy(), grid.cells.shape[1]
    cells[grid.determinant < 0] = cells[grid.determinant < 0][:, _MIRRORED[size]]
    data = {spelt(name): np.ascontiguousarray(values) for name, values in fields.items()}
    with replacing(path) as draft:
        mesh = meshio.Mesh(_in_space(grid.nodes), [(_CELL_TYPES[size], cells)], point_data=data)
        mesh.write(draft, file_format=suffix[1:])


def _in_space(vectors: np.ndarray) -> np.ndarray:
    return np.pad(vectors, ((0, 0), (0, 3 - vectors.shape[1])))


def _as_xml(name: str) -> str:
    printable = "".join(c if c.isprintable() else " " for c in name)
    return escape(printable, {'"': "&quot;"}).encode("ascii", "xmlcharrefreplace").decode()
