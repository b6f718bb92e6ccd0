"""VTK files for ParaView."""

from __future__ import annotations

import contextlib
from pathlib import Path
from urllib.parse import quote
from xml.sax.saxutils import escape

import numpy as np

from ...errors import unknown
from ...writing import PathLike, replacing, writing
from ..grid import EmbeddedDiscretisation
from ..grid.element import lagrange_of_size

_CELL_TYPES = {
    2: ("triangle", "triangle6", "VTK_LAGRANGE_TRIANGLE"),
    3: ("tetra", "tetra10", "VTK_LAGRANGE_TETRAHEDRON"),
}


def write_vtk(
    path: PathLike,
    embedding: EmbeddedDiscretisation,
    components: dict[str, np.ndarray],
    extras: dict[str, np.ndarray],
) -> Path:
    """Write fields on the `output_mesh`. With d components there is also a vector `U`."""
    import meshio

    path, space, (points, cells, *_) = Path(path), embedding.space, embedding.output_mesh
    dim, ranks = space.dim, space.ranks
    suffix, known = path.suffix.lower(), [".vtu", ".pvtu", ".vtk"][: 2 if ranks.size > 1 else 3]
    if suffix not in known:
        raise unknown("file type", suffix, [*known, ".html"])
    fields = dict(components)
    if len(components) == dim:
        extras = {"U": _in_space(np.column_stack(list(components.values()))), **extras}
    for name, values in extras.items():
        while name in fields:
            name += "_"
        fields[name] = values
    # meshio writes names as they stand, so each format's own escapes are put in here.
    spelt = _as_xml if suffix != ".vtk" else lambda name: quote(name, safe="()[]/")
    data = {spelt(name): np.ascontiguousarray(values) for name, values in fields.items()}
    element = lagrange_of_size(dim, cells.shape[1])
    mirrored = cells[:, element.renumbered(np.array([0, 2, 1, 3][: dim + 1]))]
    is_inverted = np.linalg.det(points[cells[:, 1 : dim + 1]] - points[cells[:, :1]]) < 0
    upright = np.where(is_inverted[:, None], mirrored, cells)
    kind = _CELL_TYPES[dim][min(element.degree, 3) - 1]
    mesh = meshio.Mesh(_in_space(points), [(kind, upright)], point_data=data)
    if ranks.size == 1 and suffix != ".pvtu":
        with replacing(path) as draft:
            mesh.write(draft, file_format=suffix[1:])
        return path
    index = path.with_suffix(".pvtu")
    pieces = [path.with_name(f"{path.stem}_{rank}.vtu") for rank in range(ranks.size)]
    # No draft takes its place until every rank has written its own.
    with contextlib.ExitStack() as drafts, ranks.together(), writing(index):
        if ranks.rank == 0:
            drafts.enter_context(replacing(index)).write_text(_index(data, pieces))
        mesh.write(drafts.enter_context(replacing(pieces[ranks.rank])), file_format="vtu")
    ranks.gather(None)  # so that every piece is there once this returns
    return index


def _index(data: dict[str, np.ndarray], pieces: list[Path]) -> str:
    array = '<PDataArray type="Float64" Name="{}" NumberOfComponents="{}"/>'
    lines = [
        '<?xml version="1.0"?>',
        '<VTKFile type="PUnstructuredGrid" version="0.1">',
        '<PUnstructuredGrid GhostLevel="0">',
        f"<PPoints>{array.format('Points', 3)}</PPoints>",
        "<PPointData>",
        *(array.format(name, values[0].size) for name, values in data.items()),
        "</PPointData>",
        *(f'<Piece Source="{_as_xml(piece.name)}"/>' for piece in pieces),
        "</PUnstructuredGrid>",
        "</VTKFile>",
    ]
    return "\n".join(lines) + "\n"


def _in_space(vectors: np.ndarray) -> np.ndarray:
    return np.pad(vectors, ((0, 0), (0, 3 - vectors.shape[1])))


def _as_xml(name: str) -> str:
    printable = "".join(c if c.isprintable() else " " for c in name)
    return escape(printable, {'"': "&quot;"}).encode("ascii", "xmlcharrefreplace").decode()
