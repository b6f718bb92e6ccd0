"""3MF and glTF: meshes that a scene places, each perhaps several times, in a stated unit."""

from __future__ import annotations

import functools
import io
import json
import re
import zipfile
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator
from typing import Any

import numpy as np
from lxml import etree

from ...errors import InputError, counted
from ..shapes.polyhedron import Polyhedron
from .reading import Reading, check, parsing

_PATH = "{http://schemas.microsoft.com/3dmanufacturing/production/2015/06}path"
_SLICER_VOLUMES = (  # of PrusaSlicer, and of Bambu Studio
    '="(ParameterModifier|NegativeVolume|SupportEnforcer|SupportBlocker'
    '|modifier_part|negative_part|support_enforcer|support_blocker)"'
)
_HARMLESS = "material|texture|light|production|quantization|visibility"  # in an extension's name
_TRIANGLE_FAN = 6  # the mode of a glTF primitive that trimesh skips


class _Scene:
    """Nodes that place other nodes by 4 × 4 matrices, and may have vertices and triangles."""

    def __init__(self) -> None:
        self.children: dict[Hashable, list[tuple[Hashable, np.ndarray]]] = defaultdict(list)
        self.meshes: dict[Hashable, tuple[np.ndarray, np.ndarray]] = {}
        self.left_out = 0

    def shape(self, root: Hashable, reading: Reading) -> Polyhedron:
        """All that `root` places. It is counted first, since instances may multiply."""

        @functools.cache
        def counts(node: Hashable, depth: int) -> np.ndarray:
            check("levels of nesting", depth)
            triangles = len(self.meshes[node][1]) if node in self.meshes else 0
            below = (counts(child, depth + 1) for child, _ in self.children[node])
            return sum(below, np.array([triangles, 1.0]))

        check("triangles", counts(root, 0)[0])
        check("elements", counts(root, 0)[1])
        if self.left_out:
            objects = counted(self.left_out, "object was", "objects were")
            reading.notes.append(f"{objects} left out, as hidden, a support or no solid")
        points = reading.scale * np.vstack([np.empty((0, 3)), *self._corners(root, np.eye(4))])
        return Polyhedron(points, np.arange(len(points)).reshape(-1, 3))

    def _corners(self, node: Hashable, matrix: np.ndarray) -> Iterator[np.ndarray]:
        if node in self.meshes:
            vertices, triangles = self.meshes[node]
            if np.linalg.det(matrix) < 0:  # a mirror turns a surface inside out
                triangles = triangles[:, ::-1]
            yield vertices[triangles.ravel()] @ matrix[:3, :3].T + matrix[:3, 3]
        for child, step in self.children[node]:
            yield from self._corners(child, matrix @ step)


def _refuse(features: Iterable[str]) -> None:
    """Name what changes the shape and cannot be read."""
    if names := ", ".join(sorted(set(features))):
        raise InputError(f"it uses {names}, which cannot be read; export it without, or as STL")


def read_3mf(data: bytes, reading: Reading) -> Polyhedron:
    """The items of the build. trimesh would read supports as parts, and lose some instances."""
    scene = _Scene()
    with parsing("3MF", "lxml"):
        models = _models(data)
        units = {model.get("unit", "millimeter") for model in models.values()}
        _refuse(["several units"] * (len(units) > 1))
        reading.units = units.pop()
        nodes = {
            (entry, node.get("id", "build")): node
            for entry, model in models.items()
            for node in model.iter("{*}object", "{*}build")
        }
        for key, node in nodes.items():
            vertices = [(v.get("x"), v.get("y"), v.get("z")) for v in node.iter("{*}vertex")]
            cells = [(t.get("v1"), t.get("v2"), t.get("v3")) for t in node.iter("{*}triangle")]
            if cells:
                scene.meshes[key] = np.array(vertices, dtype=float), np.array(cells, dtype="u4")
            for link in node.iter("{*}item", "{*}component"):
                child = link.get(_PATH, key[0]).lower().lstrip("/"), link.get("objectid")
                matrix = np.eye(4)
                if numbers := link.get("transform", "").split():
                    matrix[:3] = np.array(numbers, dtype=float).reshape(4, 3).T
                if nodes[child].get("type", "model") == "model" and link.get("printable") != "0":
                    scene.children[key].append((child, matrix))
                else:
                    scene.left_out += 1
        builds = [key for key in nodes if key[1] == "build" and scene.children[key]]
        _refuse(["several builds"] * (len(builds) > 1))
        return scene.shape(next(iter(builds), None), reading)


def _models(data: bytes) -> dict[str, etree._Element]:
    """The XML of each model in the archive, by its entry's name in lower case."""
    parser, models = etree.XMLParser(resolve_entities=False, no_network=True), {}
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        entries = [e for e in archive.infolist() if re.search(r"(?i)\.(model|config)$", e.filename)]
        check("bytes when unpacked", sum(entry.file_size for entry in entries))
        for entry in entries:
            with archive.open(entry) as file:
                content = file.read(entry.file_size)  # no more than was checked
            if entry.filename.lower().endswith(".config"):
                volumes = re.findall(_SLICER_VOLUMES, content.decode("latin-1"))
                _refuse(f"a slicer's {volume}" for volume in volumes)
                continue
            models[entry.filename.lower().lstrip("/")] = model = etree.fromstring(content, parser)
            required = (model.nsmap[name] for name in model.get("requiredextensions", "").split())
            _refuse(name for name in required if not re.search(_HARMLESS, name))
    if not models:
        raise ValueError("its archive holds no model")
    return models


def read_gltf(data: bytes, reading: Reading) -> Polyhedron:
    """The default scene, in metres. trimesh is given no way to open a file or an address."""
    from trimesh.exchange.gltf import load_gltf

    scene, reading.units = _Scene(), "m"
    with parsing("glTF", "trimesh"):
        binary = b""
        if data.startswith(b"glTF"):  # a header, a chunk of JSON, and a chunk of binary data
            end = 20 + int.from_bytes(data[12:16], "little")
            data, binary = data[20:end].rstrip(b"\0"), data[end + 8 :]
        tree = json.loads(data)
        _check_gltf(tree)
        for buffer in tree.get("buffers", ()):
            buffer.setdefault("uri", "binary")
        for node in tree.get("nodes", ()):
            node.pop("camera", None)  # trimesh would skip the node's mesh and children
            if not node.get("extensions", {}).get("KHR_node_visibility", {}).get("visible", True):
                node.clear()
                scene.left_out += 1
        loaded = load_gltf(io.StringIO(json.dumps(tree)), {"binary": binary}, skip_materials=True)
        for link in loaded["graph"]:
            scene.children[link["frame_from"]].append((link["frame_to"], link["matrix"]))
            if "faces" in (mesh := loaded["geometry"].get(link.get("geometry"), {})):
                scene.meshes[link["frame_to"]] = mesh["vertices"], mesh["faces"]
        return scene.shape(loaded["base_frame"], reading)


def _check_gltf(tree: dict[str, Any]) -> None:
    """Refuse what trimesh would read as zeros, leave out, or look for in other files."""
    if not str(tree["asset"]["version"]).startswith("2"):
        _refuse([f"glTF {tree['asset']['version']}"])
    for buffer in tree.get("buffers", ()):
        if not (uri := buffer.get("uri", "data:")).startswith("data:"):
            raise InputError(f"its geometry is in another file, {uri[:80]}; export it as one .glb")
    _refuse(name for name in tree.get("extensionsRequired", ()) if not re.search(_HARMLESS, name))
    _refuse(name for name in tree.get("extensionsUsed", ()) if "instancing" in name)
    accessors, meshes, nodes = (tree.get(key, []) for key in ("accessors", "meshes", "nodes"))
    check("bytes", 16 * sum(abs(accessor["count"]) for accessor in accessors))
    _refuse("a skin" for node in nodes if "skin" in node)
    _refuse("morph targets" for owner in meshes + nodes if any(owner.get("weights", ())))
    triangles = 0
    for primitive in (primitive for mesh in meshes for primitive in mesh["primitives"]):
        _refuse(["fans of triangles"] * (primitive.get("mode") == _TRIANGLE_FAN))
        positions = primitive["attributes"]["POSITION"]
        indices = primitive.get("indices", positions)
        check("triangles", triangles := triangles + accessors[indices]["count"] // 3)
        for accessor in accessors[positions], accessors[indices]:
            _refuse(f"{kind} accessors" for kind in ("sparse", "normalized") if accessor.get(kind))
            if "bufferView" not in accessor:
                _refuse(primitive.get("extensions") or ["accessors without data"])
