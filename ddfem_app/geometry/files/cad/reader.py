"""Check a CAD file, have OpenCASCADE read it in a process of its own, and make the shape.

That library crashes on some damaged files and prints as it goes, and Gmsh brings another copy.
"""

from __future__ import annotations

import importlib.util
import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from ....errors import InputError, show
from ....progress import stage
from ...arrays import norm
from ...shapes.cad import CadModel, Tessellation
from ...shapes.sdf import SDF
from ...shapes.surfaces import surface_of
from ...shapes.triangles.seams import open_edges, welded
from ..limits import check
from ..reading import Reading
from ..text import decode

SECONDS = 120, 20
"""That reading may take: at least, and more for each megabyte."""

_NEEDED_NEXT = "scipy.interpolate", "scipy.sparse.csgraph", "scipy.spatial"  # they load meanwhile


def read_step(data: bytes, reading: Reading) -> SDF:
    """AP203, AP214 or AP242."""
    text = decode(data)
    if (start := text.find("ISO-10303-21;")) < 0 or text[:start].endswith("END-"):
        raise InputError("it is no STEP file, which starts with ISO-10303-21; export it again")
    if "END-ISO-10303-21" not in text:
        raise InputError("it is truncated, since END-ISO-10303-21 is missing; export it again")
    check("CAD faces", text.count("ADVANCED_FACE"))
    return _read(text[start:].encode(), "STEP", reading)


def read_iges(data: bytes, reading: Reading) -> SDF:
    """Solids, or surfaces that close up. Its columns count bytes, so its text is left alone."""
    if data[:2] in (b"\xff\xfe", b"\xfe\xff"):
        data = decode(data).encode("latin-1", "replace")
    lines = [line for line in data.removeprefix(b"\xef\xbb\xbf").splitlines() if line.strip()]
    if not any(re.search(rb"G *0*1\s*$", line) for line in lines[:1000]):
        raise InputError("it is no IGES file, since it has no global section; export it again")
    if not any(re.search(rb"T *0*1\s*$", line) for line in lines[-3:]):
        raise InputError("it is truncated, since its last line is missing; export it again")
    check("CAD faces", sum(line[:8].strip() in (b"144", b"510") for line in lines) / 2)
    return _read(b"\n".join([*lines, b""]), "IGES", reading)


@stage("reading the CAD file")
def _read(data: bytes, kind: str, reading: Reading) -> SDF:
    if importlib.util.find_spec("OCP") is None:
        raise InputError("this needs OpenCASCADE; run make cad, or pip install 'ddfem-app[cad]'")
    seconds = SECONDS[0] + SECONDS[1] * len(data) / 1e6
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "given").write_bytes(data)
        command = [sys.executable, "-P", str(Path(__file__).with_name("kernel.py")), kind, folder]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as child:
            try:
                for name in _NEEDED_NEXT:
                    importlib.import_module(name)
                printed = child.communicate(timeout=seconds)[1]
            except subprocess.TimeoutExpired:
                raise InputError(f"reading it takes over {seconds:.0f} s; simplify it") from None
            finally:
                child.kill()
        if child.returncode:
            last = printed.decode(errors="replace").strip().rpartition("\n")[2][:120]
            if last.startswith(("ImportError", "ModuleNotFoundError")):
                raise InputError(f"OpenCASCADE does not start ({last}); run make cad")
            raise InputError(f"it is damaged or no {kind} ({last or 'a crash'}); export it again")
        report = json.loads(Path(folder, "report.json").read_text())
        if "refusal" in report:
            raise InputError(report["refusal"])
        check("triangles", report["triangles"])
        with np.load(Path(folder, "arrays.npz")) as stored:
            arrays = dict(stored)
    reading.units = "mm"
    reading.notes += report["notes"]
    return _model(arrays, report["names"], reading.scale)


def _model(arrays: dict[str, np.ndarray], names: list[list[str]], scale: float) -> CadModel:
    points, cells = welded(scale * arrays["points"], arrays["triangles"])
    real = (cells != np.roll(cells, 1, axis=1)).all(axis=1)
    cells, patch, uv = cells[real], arrays["patch"][real], arrays["uv"][arrays["triangles"]][real]
    surfaces, order = [], patch.argsort(kind="stable")
    rows = np.split(order, patch[order].searchsorted(np.arange(1, len(arrays["sides"]))))
    for k, own in enumerate(rows):
        samples = arrays.get(f"samples{k}")
        surfaces.append(surface_of(arrays["forms"][k], samples, scale, points[cells[own]], uv[own]))
    whole = Tessellation(
        points, cells, patch, surfaces, arrays["sides"], arrays["smooth"], scale * arrays["bounds"]
    )
    model = CadModel.named(whole, [tuple(own) for own in names])
    if len(rim := open_edges(model.triangles)[0]):
        ends = model.vertices[rim]
        place = ends[norm(ends[:, 0] - ends[:, 1]).argmax()].mean(axis=0)
        raise InputError(
            f"its faces do not close up, as near {show(place)}; heal it, and export it as a solid"
        )
    return model
