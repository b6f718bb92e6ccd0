"""3MF and glTF: units, instances, what is not the part, and what cannot be read."""

import base64
import json
import struct
import zipfile

import numpy as np
import pytest
import trimesh

from ddfem_app import DDFEMWarning, InputError
from ddfem_app.geometry import load

CORNERS = [(0, 0, 0), (3, 0, 0), (0, 2, 0), (0, 0, 1)]  # of a tetrahedron with the volume 1
FACES = [(0, 2, 1), (0, 1, 3), (1, 2, 3), (2, 0, 3)]
SCHEMAS = "http://schemas.microsoft.com/3dmanufacturing"


def volume(shape):
    return np.linalg.det(shape.vertices[shape.triangles]).sum() / 6


def mesh(number, attributes=""):
    vertices = "".join(f'<vertex x="{x}" y="{y}" z="{z}"/>' for x, y, z in CORNERS)
    triangles = "".join(f'<triangle v1="{a}" v2="{b}" v3="{c}"/>' for a, b, c in FACES)
    return (
        f'<object id="{number}" {attributes}><mesh><vertices>{vertices}</vertices>'
        f"<triangles>{triangles}</triangles></mesh></object>"
    )


def group(number, *links):
    components = "".join(f"<component {own}/>" for own in links)
    return f'<object id="{number}"><components>{components}</components></object>'


def link(number, x=0, stretch=1, attributes=""):
    return f'objectid="{number}" transform="{stretch} 0 0 0 1 0 0 0 1 {x} 0 0" {attributes}'


def model(objects, *links, attributes=""):
    items = "".join(f"<item {own}/>" for own in links)
    return (
        f'<model xmlns="{SCHEMAS}/core/2015/02" xmlns:p="{SCHEMAS}/production/2015/06" '
        f'xmlns:b="{SCHEMAS}/beamlattice/2017/02" {attributes}>'
        f"<resources>{objects}</resources><build>{items}</build></model>"
    )


@pytest.fixture
def read_3mf(tmp_path):
    def read(root, others=()):
        with zipfile.ZipFile(tmp_path / "a.3mf", "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in {**dict(others), "3D/3dmodel.model": root}.items():
                archive.writestr(name, content)
        return load(tmp_path / "a.3mf")

    return read


@pytest.mark.parametrize(("suffix", "units"), [("3mf", "millimeter"), ("glb", "m")])
def test_a_scene_that_trimesh_writes(tmp_path, suffix, units):
    scene, turn = trimesh.Scene(), trimesh.transformations.rotation_matrix(np.pi / 2, (0, 0, 1))
    scene.add_geometry(trimesh.creation.box((1, 2, 3)))
    turn[:3, 3] = 5, 0, 0
    scene.add_geometry(trimesh.creation.box((1, 4, 1)), transform=turn)
    scene.export(path := tmp_path / f"a.{suffix}")
    shape = load(path)
    assert shape.units == units and volume(shape) == pytest.approx(10)
    assert np.ravel(shape.bounds) == pytest.approx([-0.5, -1, -1.5, 7, 1, 1.5])


def test_3mf_instances_and_mirrors(read_3mf):
    objects = mesh(1) + group(2, link(1, 1), link(1, -1, -2)) + mesh(3)
    same = 'partnumber="7"'
    links = link(2, 0, 1, same), link(2, 20, -1, same)
    shape = read_3mf(model(objects, *links, attributes='unit="inch"'))
    assert shape.units == "inch" and volume(shape) == pytest.approx(6)
    assert np.ravel(shape.bounds) == pytest.approx([-7, 0, 0, 27, 2, 1])


def test_3mf_with_its_meshes_in_other_entries(read_3mf):
    root = model(
        group(1, link(1, 5, 2, 'p:path="/3D/Objects/A.model"')),
        link(1),
        attributes='requiredextensions="p"',
    )
    other = ('<?xml version="1.0" encoding="UTF-16"?>' + model(mesh(1))).encode("utf-16")
    assert volume(read_3mf(root, {"3D/objects/a.model": other})) == pytest.approx(2)


def test_3mf_supports_are_not_the_part(read_3mf):
    objects = mesh(1) + mesh(2, 'type="support"')
    with pytest.warns(DDFEMWarning, match="2 objects were left out"):
        shape = read_3mf(model(objects, link(1), link(2, 5), link(1, 9, 1, 'printable="0"')))
    assert volume(shape) == pytest.approx(1)


DOUBLING = mesh(0) + "".join(group(k + 1, link(k), link(k)) for k in range(40))
REFUSED = {
    "triangles, the limit": (model(DOUBLING, link(40)),),
    "levels of nesting": (model(group(1, link(1)), link(1)),),
    "beamlattice": (model(mesh(1), link(1), attributes='requiredextensions="b"'),),
    "NegativeVolume": (model(mesh(1), link(1)), {"Metadata/a.config": '<a v="NegativeVolume"/>'}),
    "no triangles": (model(mesh(1)),),
    "damaged": (model(mesh(1).replace('v1="2"', 'v1="-2"'), link(1)),),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_3mf_is_refused(read_3mf, cause):
    with pytest.raises(InputError, match=cause):
        read_3mf(*REFUSED[cause])


def test_3mf_is_not_unpacked_beyond_the_limit(read_3mf, monkeypatch):
    from ddfem_app.geometry.files.reading import MOST

    monkeypatch.setitem(MOST, "bytes when unpacked", 5000)
    with pytest.raises(InputError, match="bytes when unpacked"):
        read_3mf(model(mesh(1) + " " * 5000, link(1)))


BUFFER = np.float32(CORNERS).tobytes() + np.uint16(FACES).tobytes()


def gltf(*nodes, roots=(0,), **changes):
    uri = "data:application/octet-stream;base64," + base64.b64encode(BUFFER).decode()
    return {
        "asset": {"version": "2.0"},
        "scenes": [{"nodes": roots}],
        "nodes": nodes or [{"mesh": 0}],
        "meshes": [{"primitives": [{"attributes": {"POSITION": 0}, "indices": 1}]}],
        "accessors": [
            {"bufferView": 0, "componentType": 5126, "count": 4, "type": "VEC3"},
            {"bufferView": 1, "componentType": 5123, "count": 12, "type": "SCALAR"},
        ],
        "bufferViews": [
            {"buffer": 0, "byteLength": 48},
            {"buffer": 0, "byteOffset": 48, "byteLength": 24},
        ],
        "buffers": [{"uri": uri, "byteLength": 72}],
    } | changes


@pytest.fixture
def read_gltf(tmp_path):
    def read(tree):
        (tmp_path / "a.gltf").write_text(json.dumps(tree), encoding="utf-8-sig")
        return load(tmp_path / "a.gltf")

    return read


def test_gltf_nodes_place_and_mirror(read_gltf):
    tree = gltf(
        {"children": [1, 2], "rotation": [0, 0, 0.5**0.5, 0.5**0.5], "camera": 0, "name": "a"},
        {"mesh": 0, "translation": [1, 0, 0], "name": "a"},
        {"mesh": 0, "translation": [-1, 0, 0], "scale": [-2, 1, 1], "name": "world"},
        {"mesh": 0, "translation": [50, 0, 0]},  # in no scene
        cameras=[{"type": "perspective", "perspective": {"yfov": 1, "znear": 1, "aspectRatio": 1}}],
        images=[{"uri": "absent.png"}],
    )
    shape = read_gltf(tree)
    assert shape.units == "m" and volume(shape) == pytest.approx(3)
    assert np.ravel(shape.bounds) == pytest.approx([-2, -7, 0, 0, 4, 1])


def test_a_hidden_node_is_left_out_with_its_children(read_gltf):
    hidden = {"children": [2], "extensions": {"KHR_node_visibility": {"visible": False}}}
    tree = gltf({"mesh": 0}, hidden, {"mesh": 0, "translation": [9, 0, 0]}, roots=(0, 1))
    with pytest.warns(DDFEMWarning, match="1 object was left out"):
        assert volume(read_gltf(tree)) == pytest.approx(1)


def test_a_glb_that_is_cut_short(tmp_path):
    text = json.dumps(gltf(buffers=[{"byteLength": 72}])).encode()
    chunks = struct.pack("<I4s", len(text), b"JSON") + text + struct.pack("<I4s", 72, b"BIN")
    data = struct.pack("<4sII", b"glTF", 2, 84 + len(chunks)) + chunks + BUFFER
    (path := tmp_path / "a.GLB").write_bytes(data)
    assert volume(load(path)) == pytest.approx(1)
    path.write_bytes(data[:-6])
    with pytest.raises(InputError, match="truncated"):
        load(path)


def test_gltf_opens_no_other_file(read_gltf, tmp_path):
    (other := tmp_path / "part.bin").write_bytes(BUFFER)
    for uri in other.name, str(other):
        with pytest.raises(InputError, match=r"in another file, .*part\.bin"):
            read_gltf(gltf(buffers=[{"uri": uri, "byteLength": 72}]))


POSITIONS, INDICES = gltf()["accessors"]
PRIMITIVE = gltf()["meshes"][0]["primitives"][0]
UNREADABLE = {
    "EXT_meshopt_compression": gltf(extensionsRequired=["EXT_meshopt_compression"]),
    "KHR_draco_mesh_compression": gltf(
        meshes=[{"primitives": [PRIMITIVE | {"extensions": {"KHR_draco_mesh_compression": {}}}]}],
        accessors=[{"componentType": 5126, "count": 4, "type": "VEC3"}, INDICES],
    ),
    "EXT_mesh_gpu_instancing": gltf(extensionsUsed=["EXT_mesh_gpu_instancing"]),
    "sparse": gltf(accessors=[POSITIONS | {"sparse": {"count": 1}}, INDICES]),
    "fans": gltf(meshes=[{"primitives": [PRIMITIVE, PRIMITIVE | {"mode": 6}]}]),
    "a skin": gltf({"mesh": 0, "skin": 0}),
    "morph targets": gltf({"mesh": 0, "weights": [0.5]}),
    "glTF 1.0": gltf(asset={"version": "1.0"}),
    "the limit": gltf(accessors=[POSITIONS | {"count": 10**10}, INDICES]),
    "levels of nesting": gltf({"mesh": 0, "children": [0]}),
}


@pytest.mark.parametrize("cause", UNREADABLE)
def test_gltf_is_refused(read_gltf, cause):
    with pytest.raises(InputError, match=cause):
        read_gltf(UNREADABLE[cause])
