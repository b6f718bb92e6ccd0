"""Wavefront OBJ."""

from __future__ import annotations

import re

import numpy as np

from ....errors import InputError, counted
from ...shapes.sdf import SDF
from ..limits import check
from ..reading import Reading, parsing
from ..text import decode
from .faces import solid


def read_obj(data: bytes, reading: Reading) -> SDF:
    """Only vertices and faces are read, so no material file is ever opened."""
    text = decode(data).replace("\\\n", " ")
    lines = re.findall(r"(?m)^[ \t]*([vf])[ \t]+([^#\n]*)", text)
    check("triangles", len(lines) / 2)
    vertices, corners, sizes = [], [], []
    with parsing("OBJ", "numpy"):
        for kind, rest in lines:
            if kind == "v":
                vertices.append(rest.replace(",", ".").split()[:3])
                continue
            # Negative numbers count back from the last vertex so far.
            numbers = [int(word.partition("/")[0]) for word in rest.split()]
            corners += [k - 1 if k >= 0 else len(vertices) + k for k in numbers]
            sizes.append(len(numbers))
        if count := len(re.findall(r"(?m)^[ \t]*surf[ \t]", text)):
            if not sizes:
                raise InputError("it has NURBS surfaces and no triangles; export it as a mesh")
            reading.notes.append(
                counted(count, "NURBS surface was", "NURBS surfaces were")
                + " skipped; export the model as a mesh"
            )
        points = reading.scale * np.array(vertices, dtype=float)
        return solid(points, np.array(corners, dtype=np.int64), np.array(sizes, dtype=np.int64))
