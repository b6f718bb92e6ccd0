"""The checkpoint file: a `.npz` of plain arrays, as docs/checkpoints.md describes it."""

from __future__ import annotations

import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...geometry.arrays import search_tree
from ...solvers.forms.history import History
from ...solvers.grid import FunctionSpace
from ...solvers.grid.space import joined

FORMAT = 6
STATE = {"time": float, "proposal": float, "halvings": int, "memory": dict, "identity": dict}
"""The header's entries, besides `format`."""

FIELD = ("nodes", "cells", "values", "velocities", "steps", "materials")
"""The arrays that are as large as the grid, and so stay on rank 0."""

_COLUMNS = ("t", "dt", "energy", "integral", "largest", "dofs")
_UNREADABLE = (
    OSError, EOFError, ValueError, KeyError, TypeError, RuntimeError, IndexError,
    zipfile.BadZipFile, zlib.error,
)  # fmt: skip


class Damaged(Exception):
    """The file is not a whole checkpoint."""


def write(path: Path, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Write the file, all the way to the disk."""
    with path.open("wb") as file:
        np.savez(file, header=np.array(json.dumps({"format": FORMAT, **header})), **arrays)
        file.flush()
        os.fsync(file.fileno())


def read(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays. Raises `Damaged`, or `InputError` for a newer format."""
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as file:
            header = json.loads(str(file["header"]))
            if (version := int(header["format"])) <= FORMAT:
                arrays = {name: file[name] for name in file.files if name != "header"}
                header = {name: kind(header[name]) for name, kind in STATE.items()}
                if version == 1:
                    _from_format_1(header, arrays)
                if version < 3:
                    _from_format_2(header, arrays)
                if version < 4:
                    _from_format_3(header, arrays)
                if version < 5:
                    _from_format_4(header)
                if version < 6:  # no solid remembered its load steps
                    arrays |= {"steps": arrays["values"][:, :0]} | past_of(History())
                _check_whole(header, arrays)
                return header, arrays
    except _UNREADABLE as error:
        raise Damaged from error
    raise InputError(
        f"{path} has format {version}, and this version reads up to {FORMAT}; upgrade ddfem-app"
    )


def _from_format_1(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    """Upgrade format 1, whose runs kept their grid. A node that ranks share counts once."""
    nodes = arrays["nodes"]
    edge = np.ptp(nodes[arrays["cells"]], axis=1).max(axis=1).min()
    pairs = search_tree(nodes).query_pairs(1e-3 * edge, output_type="ndarray")
    count = len(nodes) - len(np.unique(pairs[:, 1]))
    arrays["history_dofs"] = np.full(len(arrays["history_t"]), count * arrays["values"].shape[1])
    arrays["halved"] = np.empty((0, nodes.shape[1] + 1), dtype=int)
    header["identity"]["number of levels to regrid"] = [0]


def _from_format_2(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    """Upgrade format 2, whose runs had one material, no axis of symmetry and no periodic box."""
    arrays["materials"] = np.zeros(len(arrays["nodes"]), dtype=int)
    header["identity"] |= dict.fromkeys(("axis of symmetry", "list of periodic axes"), "none")


def _from_format_3(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    """Upgrade format 3, whose solids had no inertia.

    Its flows had the viscous stress μ ∇u, also in the hoop stress, so those formulas are dropped.
    """
    arrays["velocities"], known = arrays["values"][:, :0], header["identity"]
    if "list of components of lower order" in known:
        known.pop("formula for F_v", None)
        if known["axis of symmetry"] != "none":
            known.pop("formula for S_i", None)


def _from_format_4(header: dict[str, Any]) -> None:
    """Upgrade format 4, whose components lived all over Ω, and whose shapes were all given."""
    places = ("regions", "surfaces", "scalars")
    header["identity"] |= {f"list of {name}": "none" for name in places}


def _check_whole(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    rows = {len(arrays[f"history_{name}"]) for name in _COLUMNS}
    if not (
        len(rows) == 1
        and arrays["history_t"][-1] == header["time"]
        and len(arrays["values"]) == len(arrays["nodes"]) > arrays["cells"].max()
        and arrays["velocities"].shape in (arrays["values"].shape, (len(arrays["nodes"]), 0))
        and arrays["steps"].shape
        == (len(arrays["nodes"]), len(arrays["loads"]) * arrays["values"].shape[1])
        and arrays["shortenings"].ndim == 1
        and arrays["materials"].shape == (len(arrays["nodes"]),)
        and arrays["halved"].shape[1:] == (arrays["nodes"].shape[1] + 1,)
        and arrays["halved"].dtype.kind == "i"
        and all(np.isfinite(a).all() for name, a in arrays.items() if name != "history_probes")
    ):
        raise Damaged


def header_of(path: Path) -> dict[str, Any]:
    """The header alone, unchecked. Raises `Damaged`."""
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as file:
            return dict(json.loads(str(file["header"])))
    except _UNREADABLE as error:
        raise Damaged from error


def past_of(past: History) -> dict[str, np.ndarray]:
    """The arrays of a solid's history, apart from its displacements."""
    loads = [step.load for step in past.steps]
    return {"loads": np.array(loads, float), "shortenings": np.array(past.shortenings, float)}


def field_of(
    space: FunctionSpace, values: np.ndarray, velocities: np.ndarray, past: History
) -> dict[str, np.ndarray]:
    """The `FIELD` arrays, joined over all ranks. Collective; only rank 0 gets them."""
    columns = values.reshape(-1, space.m), velocities.reshape(len(space.nodes), -1)
    steps = np.hstack([columns[0][:, :0], *(step.values for step in past.steps)])
    parts = space.ranks.to_first((space.nodes, space.cells, *columns, steps, space.material_ids))
    if not parts:
        return {}
    return dict(zip(FIELD, joined(parts), strict=True))
