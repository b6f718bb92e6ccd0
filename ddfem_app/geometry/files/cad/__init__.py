"""CAD solids in STEP, IGES and BREP, which OpenCASCADE reads in a process of its own.

That library crashes on some damaged files and prints as it goes, and Gmsh brings another copy.
"""

from __future__ import annotations

import importlib.util
import io
import json
import math
import re

import numpy as np

from ....errors import InputError
from ....progress import stage
from ...shapes.booleans import Union
from ...shapes.cad import CadModel, Tessellation
from ...shapes.polyhedron import Polyhedron
from ...shapes.sdf import SDF
from ...shapes.surfaces import surface_of
from ...shapes.triangles.seams import are_uncollapsed, welded
from ..reading import Reading, check, decode
from .cache import tessellated

# The two ways in which STEP ties a part to another file, which OpenCASCADE would open.
_LINK_TO_FILE = re.compile(r"APPLIED_DOCUMENT_REFERENCE\s*\(")
_PART_WITH_FILES = re.compile(
    r"PRODUCT_DEFINITION_WITH_ASSOCIATED_DOCUMENTS(\s*\((?:[^()']|'[^']*')*?),\s*\([^()]*\)\s*\)"
)


def read_step(data: bytes, reading: Reading) -> SDF:
    """AP203, AP214 or AP242."""
    text = decode(data)
    if (start := text.find("ISO-10303-21;")) < 0 or text[:start].endswith("END-"):
        raise InputError("it is no STEP file, which starts with ISO-10303-21; export it again")
    if "END-ISO-10303-21" not in text:
        raise InputError("it is truncated, since END-ISO-10303-21 is missing; export it again")
    check("CAD faces", text.count("ADVANCED_FACE"))
    text = _LINK_TO_FILE.sub("UNLINKED(", text[start:])
    return _read(_PART_WITH_FILES.sub(r"PRODUCT_DEFINITION\1)", text).encode(), "STEP", reading)


def read_iges(data: bytes, reading: Reading) -> SDF:
    """Solids, or surfaces that close up. Its columns count bytes, so its text is left alone."""
    if data[:2] in (b"\xff\xfe", b"\xfe\xff"):
        data = decode(data).encode("latin-1", "replace")
    lines = [line for line in data.removeprefix(b"\xef\xbb\xbf").splitlines() if line.strip()]
    if not any(re.search(rb"G *0*1\s*$", line) for line in lines[:1000]):
        raise InputError("it is no IGES file, since it has no global section; export it again")
    if not any(re.search(rb"T *0*1\s*$", line) for line in lines[-3:]):
        raise InputError("it is truncated, since its last line is missing; export it again")
    entities = [line[:8].strip() for line in lines if line[72:73] == b"D"]
    if b"416" in entities:
        raise InputError("its parts are in other files, which are never opened; export it as one")
    check("CAD faces", (entities.count(b"144") + entities.count(b"510")) / 2)
    return _read(b"\n".join([*lines, b""]), "IGES", reading)


def read_brep(data: bytes, reading: Reading) -> SDF:
    """OpenCASCADE's own format, as text or binary. It states no unit."""
    if not data.lstrip().startswith(b"Open CASCADE Topology"):
        if "CASCADE Topology V" not in (text := decode(data))[:200]:
            raise InputError("it is no BREP file, which starts with CASCADE; export it again")
        data = re.sub(r" +\n", "\n", text).encode()
    return _read(data, "BREP", reading)


@stage("reading the CAD file")
def _read(data: bytes, kind: str, reading: Reading) -> SDF:
    if importlib.util.find_spec("OCP") is None:
        raise InputError("this needs OpenCASCADE; run make cad, or pip install 'ddfem-app[cad]'")
    stream, arrays = io.BytesIO(tessellated(data, kind)), {}
    report = json.loads(stream.readline())
    check("triangles", sum(shape[0] for name, _, shape in report["arrays"] if "triangles" in name))
    for name, dtype, shape in report["arrays"]:
        raw = stream.read(np.dtype(dtype).itemsize * math.prod(shape))
        arrays[name] = np.frombuffer(raw, dtype).reshape(shape).copy()
    reading.units = None if kind == "BREP" else "mm"
    reading.notes += report["notes"]
    bodies: list[SDF] = [_model(arrays, report, reading.scale)] if report["names"] else []
    for k, names in enumerate(report["faceted"]):
        bodies.append(Polyhedron(reading.scale * arrays[f"points{k}"], arrays[f"triangles{k}"]))
        bodies[-1].name = names[-1] if names else None
    if len(bodies) == 1:
        return bodies[0]
    reading.notes += [note for body in bodies for note in body.notes]
    return Union(*bodies)


def _model(arrays: dict[str, np.ndarray], report: dict, scale: float) -> CadModel:
    sides, names = arrays["sides"], report["names"]
    lost = [
        (names.index(a), k) for k, own in enumerate(report["losers"]) for a in own if a in names
    ]
    points, cells = welded(scale * arrays["points"], arrays["triangles"])
    real = are_uncollapsed(cells)
    cells, patch, uv = cells[real], arrays["patch"][real], arrays["uv"][arrays["triangles"]][real]
    order = patch.argsort(kind="stable")
    surfaces = [
        surface_of(arrays["forms"][k], arrays.get(f"samples{k}"), scale, points[cells[at]], uv[at])
        for k, at in enumerate(np.split(order, patch[order].searchsorted(np.arange(1, len(sides)))))
    ]
    whole = Tessellation(
        points, cells, patch, surfaces, sides, arrays["smooth"], scale * arrays["bounds"], lost
    )
    return CadModel.named(whole, [tuple(path) for path in names])
