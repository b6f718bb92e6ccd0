"""Read the file `given` in a folder, and leave `report.json` and `arrays.npz` there, in mm."""

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np

from .documents import bodies_in
from .meshing import described, stored_triangles
from .solids import fused, solids_of
from .topology import Refusal, has_surfaces


def convert(kind: str, folder: Path) -> dict[str, Any]:
    """Write the arrays, and give the report. A body of triangles alone has `points0`, and so on."""
    notes: list[str] = []
    bodies = bodies_in(kind, folder / "given", notes)
    exact = [body for body in bodies if has_surfaces(body.shape)]
    faceted = [body for body in bodies if not has_surfaces(body.shape)]
    solids = fused(solids_of(exact, notes), notes) if exact else []
    arrays: dict[str, Any] = described([solid.shape for solid in solids]) if solids else {}
    for k, body in enumerate(faceted):
        arrays[f"points{k}"], arrays[f"triangles{k}"] = stored_triangles(body.shape)
    np.savez(folder / "arrays.npz", **arrays)
    return {
        "names": [solid.names for solid in solids],
        "faceted": [body.names for body in faceted],
        "notes": notes,
        "triangles": sum(len(rows) for name, rows in arrays.items() if "triangles" in name),
    }


if __name__ == "__main__":
    try:
        report = convert(sys.argv[1], Path(sys.argv[2]))
    except Refusal as refusal:
        report = {"refusal": str(refusal)}
    Path(sys.argv[2], "report.json").write_text(json.dumps(report))
