"""From a file to its tessellation in mm: a line of JSON, followed by the arrays that it lists."""

import json
from pathlib import Path
from typing import Any

from .documents import bodies_in
from .meshing import described, stored_triangles
from .solids import fused, solids_of
from .topology import Refusal, has_surfaces


def converted(kind: str, path: Path) -> bytes:
    """A body of triangles alone has the arrays `points0` and `triangles0`, and so on."""
    notes: list[str] = []
    try:
        bodies = bodies_in(kind, path, notes)
        exact = [body for body in bodies if has_surfaces(body.shape)]
        faceted = [body for body in bodies if not has_surfaces(body.shape)]
        solids, losers = fused(solids_of(exact, notes), notes) if exact else ([], [])
        arrays: dict[str, Any] = described([solid.shape for solid in solids]) if solids else {}
    except Refusal as refusal:
        return json.dumps({"refusal": str(refusal)}).encode()
    for k, body in enumerate(faceted):
        arrays[f"points{k}"], arrays[f"triangles{k}"] = stored_triangles(body.shape)
    report = {
        "names": [solid.names for solid in solids],
        "losers": losers,
        "faceted": [body.names for body in faceted],
        "notes": notes,
        "arrays": [(name, rows.dtype.str, rows.shape) for name, rows in arrays.items()],
    }
    return b"".join([json.dumps(report).encode(), b"\n", *(a.tobytes() for a in arrays.values())])
