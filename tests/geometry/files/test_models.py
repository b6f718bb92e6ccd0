"""Models with cracks, wrong counts and polygons keep their exact volume and area."""

import pickle
import struct

import numpy as np
import pytest
import trimesh

from ddfem_app import DDFEMWarning, InputError
from ddfem_app.geometry import Polyhedron, load

CUBE = trimesh.creation.box((2, 2, 2)).triangles
BALL = trimesh.creation.icosphere(2)


@pytest.fixture
def read(tmp_path):
    def read(name, data):
        (tmp_path / name).write_bytes(data)
        return load(tmp_path / name)

    return read


def measures(shape):
    a, b, c = shape.vertices[shape.triangles].swapaxes(0, 1)
    return (a * np.cross(b, c)).sum() / 6, np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2


def soup(corners):
    return Polyhedron(np.reshape(corners, (-1, 3)), np.arange(3 * len(corners)).reshape(-1, 3))


def stl(corners, count=None, order="<"):
    facets = b"".join(struct.pack(f"{order}12fH", 0, 0, 0, *own.ravel(), 0) for own in corners)
    return bytes(80) + struct.pack(f"{order}I", len(corners) if count is None else count) + facets


def shaken(corners, width):
    return corners + np.random.default_rng(0).uniform(-width, width, corners.shape)


def panels(sides, counts):
    """A box whose faces are each cut into a grid of their own."""
    corners = []
    for face, count in enumerate(counts):
        u, v = np.meshgrid(*[np.linspace(0, 1, count + 1)] * 2, indexing="ij")
        grid = np.roll(np.dstack([u, v, 0 * u + face % 2]), face // 2, axis=2) * sides
        a, b, c, d = grid[:-1, :-1], grid[1:, :-1], grid[1:, 1:], grid[:-1, 1:]
        own = np.stack([a, b, c, a, c, d], axis=2).reshape(-1, 3, 3)
        corners.append(own if face % 2 else own[:, ::-1])
    return np.vstack(corners)


@pytest.mark.parametrize("width", [1e-7, 1e-6, 1e-5, 5e-5])
def test_hairline_cracks_are_welded(width):
    shape = soup(shaken(BALL.triangles, width))
    assert len(shape.triangles) == len(BALL.faces)
    assert measures(shape) == pytest.approx((BALL.volume, BALL.area), rel=10 * width)


def test_wider_cracks_are_told():
    with pytest.warns(DDFEMWarning, match="cracks up to 0.002 wide were welded"):
        shape = soup(shaken(BALL.triangles, 4e-4))
    assert len(shape.notes) == 1 and measures(shape)[0] == pytest.approx(BALL.volume, rel=1e-3)


@pytest.mark.parametrize("width", [0, 1e-6])
@pytest.mark.parametrize("sides", [(1, 2, 3), (2, 2, 1e-3)])
@pytest.mark.parametrize("counts", [(4, 4, 1, 1, 1, 1), (1, 2, 3, 5, 7, 4), (60, 1, 1, 1, 1, 1)])
def test_t_junctions_are_welded(counts, sides, width):
    shape, (a, b, c) = soup(shaken(panels(sides, counts), width)), sides
    assert measures(shape) == pytest.approx((a * b * c, 2 * (a * b + b * c + c * a)), rel=2e-3)
    assert trimesh.Trimesh(shape.vertices, shape.triangles, process=False).is_volume


def test_a_narrow_slot_stays_and_a_hole_is_capped():
    two = np.vstack([CUBE, CUBE + [2.0002, 0, 0]])
    assert soup(two)((1.0001, 0, 0)) == pytest.approx(1e-4)
    with pytest.warns(DDFEMWarning, match="3 edges are open.*1 hole was capped"):
        assert measures(soup(shaken(CUBE, 1e-6)[1:]))[0] == pytest.approx(8, rel=1e-5)


SMALL = CUBE / 2 + 5


@pytest.mark.parametrize(
    ("data", "volume"),
    [
        (stl(CUBE, 0), 8),
        (stl(CUBE, 0) + b"\r\n", 8),
        (stl(CUBE) + bytes(340), 8),
        (stl(CUBE, order=">"), 8),
        (stl(CUBE) + stl(SMALL), 9),
    ],
    ids=range(5),
)
def test_binary_stl(read, data, volume):
    assert measures(read("a.stl", data))[0] == pytest.approx(volume)


@pytest.mark.parametrize("count", [1, 12, 23, 25, 72, 2**32 - 1])
def test_a_wrong_count(read, count):
    with pytest.warns(DDFEMWarning, match=f"announces {count:,} triangles but holds 24"):
        assert measures(read("a.stl", stl([*CUBE, *SMALL], count)))[0] == pytest.approx(9)


def test_too_much_and_too_little(read):
    with pytest.warns(DDFEMWarning, match="bytes after the 12 triangles"):
        assert measures(read("a.stl", stl(CUBE) + b"Exported by a scanner. " * 9))[0] == 8
    with pytest.raises(InputError, match="truncated"):
        read("a.stl", stl(CUBE)[:-100])


ELL = [(4, 0), (4, 1), (1, 1), (1, 3), (0, 3), (0, 0)]
POINTS = [(x, y, z) for z in (0, 2) for x, y in ELL]
FACES = [[k, (k + 1) % 6, (k + 1) % 6 + 6, k + 6] for k in range(1, 6)]
FACES += [[0, 1, 7], [5, 4, 3, 2, 1, 0], [0, 7, 6], [6, 7, 8, 9, 10, 11]]


def ply(form, faces, element="face"):
    """With properties before and after those that matter, as MeshLab writes them."""
    header = (
        f"ply\nformat {form} 1.0\ncomment TextureFile none.png\nelement vertex 12\n"
        "property uchar red\nproperty float x\nproperty double y\nproperty float z\n"
        f"element {element} {len(faces)}\nproperty short flags\n"
        "property list uchar int vertex_index\nproperty list uint8 float32 texcoord\n"
        "element edge 1\nproperty int vertex1\nend_header\n"
    )
    rows = [("Bfdf", (9, *point)) for point in POINTS]
    rows += [(f"hB{len(f)}iB2f", (1, len(f), *f, 2, 0.5, 0.5)) for f in faces] + [("i", (3,))]
    if form == "ascii":
        return (header + "\n".join(" ".join(map(str, row)) for _, row in rows)).encode()
    order = "<" if "little" in form else ">"
    return header.encode() + b"".join(struct.pack(order + code, *row) for code, row in rows)


@pytest.mark.parametrize("form", ["ascii", "binary_little_endian", "binary_big_endian"])
def test_ply_with_mixed_polygons(read, form):
    for faces in (FACES, FACES[::-1]):
        assert measures(read("a.ply", ply(form, faces))) == pytest.approx((12, 40))
    with pytest.raises(InputError, match="truncated"):
        read("a.ply", ply(form, FACES)[:-30])
    sides = [k for j in (*range(6), 0) for k in (j + 6, j)]
    strips = [[*sides, -1, 4, 3, 5, 2, 0, 1], [9, 10, 8, 11, 7, 6]]
    assert measures(read("a.ply", ply(form, strips, "tristrips"))) == pytest.approx((12, 40))


def test_a_face_that_goes_round_a_hole(read):
    ring = [(0, 0), (3, 0), (3, 3), (0, 3), (1, 1), (1, 2), (2, 2), (2, 1)]
    text = "".join(f"v {x} {y} {z}\n" for z in (0, 1) for x, y in ring)
    top = [9, 10, 11, 12, 9, 13, 14, 15, 16, 13]
    walls = [(k + j + 1, (k + 1) % 4 + j + 1) for j in (0, 4) for k in range(4)]
    faces = [top, [k - 8 for k in top[::-1]], *([a, b, b + 8, a + 8] for a, b in walls)]
    text += "".join(f"f {' '.join(map(str, face))}\n" for face in faces)
    assert measures(read("a.obj", text.encode())) == pytest.approx((8, 32))


def test_a_polyhedron_can_be_pickled():
    assert pickle.loads(pickle.dumps(soup(CUBE)))((0, 0, 3)) == pytest.approx(2)


def test_a_shell_within_another_is_told():
    with pytest.warns(DDFEMWarning, match="1 shell lies within others.*flip its normals"):
        assert soup(np.vstack([CUBE, CUBE / 2]))((0.1, 0.2, 0.1)) < 0
    assert measures(soup(np.vstack([CUBE, CUBE[:, ::-1] / 2])))[0] == pytest.approx(7)


@pytest.mark.parametrize("seed", range(3))
def test_the_side_beside_sharp_edges_is_that_of_the_solid_angle(seed):
    chance, ball = np.random.default_rng(seed), trimesh.creation.icosphere(1)
    spiky = ball.vertices * chance.uniform(0.1, 1.5, (len(ball.vertices), 1))
    points = np.vstack([spiky + chance.normal(0, size, (20, *spiky.shape)) for size in (0.01, 0.3)])
    points = points.reshape(-1, 3)
    rays = spiky[ball.faces] - points[:, None, None]
    rays /= np.linalg.norm(rays, axis=3, keepdims=True)
    below = 1 + (rays * np.roll(rays, 1, axis=2)).sum(axis=(2, 3))
    is_inside = 2 * np.arctan2(np.linalg.det(rays), below).sum(axis=1) > 2 * np.pi
    assert np.array_equal(Polyhedron(spiky, ball.faces).measure(points)[0] < 0, is_inside)


def off(head="OFF\n", extra="", colours=("",)):
    rows = [f"{x} {y} {z}{extra}" for x, y, z in POINTS]
    for k, face in enumerate(FACES):
        rows.append(" ".join(map(str, [len(face), *face])) + colours[k % len(colours)])
    return f"{head}12 {len(FACES)} 0\n" + "\n".join(rows)


@pytest.mark.parametrize(
    "data",
    [
        off().encode(),
        off("OFF").encode(),  # as in ModelNet
        off("").encode(),
        off("# by Müller\noff\n\n# counts\n").replace("\n", "\r\n").encode("cp1252"),
        off("COFF\n", " 9 9 9 255", ("", " 7", " 0.5 0.5 0.5")).replace(" ", "\t").encode("utf-16"),
    ],
    ids=range(5),
)
def test_off_with_concave_faces(read, data):
    assert measures(read("a.off", data)) == pytest.approx((12, 40))


def test_a_colour_in_off_is_no_corner(read):
    """Each row has five numbers."""
    text = "OFF\n5 5 0\n0 0 0\n2 0 0\n2 2 0\n0 2 0\n1 1 3\n4 3 2 1 0\n"
    text += "".join(f"3 {k} {(k + 1) % 4} 4 2\n" for k in range(4))
    assert measures(read("a.off", text.encode()))[0] == pytest.approx(4)


@pytest.mark.parametrize(
    ("data", "cause"),
    [(off()[:-20], "announces 21 rows"), (off("4OFF\n"), "3D OFF"), (off() + "9", "beyond the 12")],
    ids=range(3),
)
def test_a_damaged_off(read, data, cause):
    with pytest.raises(InputError, match=cause):
        read("a.off", data.encode())


def test_negative_numbers_in_obj_count_from_the_last_vertex_so_far(read):
    text = "".join(
        "".join(f"  v\t{x} {y} {z}\nvn 0 0 1\n" for x, y, z in triangle)
        + "f -3//1 -2//1 \\\n-1//1\n"
        for triangle in [*CUBE, *SMALL]
    )
    assert measures(read("a.obj", text.encode())) == pytest.approx((9, 30))


def test_a_ply_in_text_keeps_its_digits_far_from_the_origin(read):
    rows = [f"{x + 5e6 + 0.1} {y} {z}" for x, y, z in 0.1 * CUBE.reshape(-1, 3)]
    rows += [f"3 {k} {k + 1} {k + 2}" for k in range(0, 36, 3)]
    header = "ply\nformat ascii 1.0\nelement vertex 36\n"
    header += "".join(f"property float {axis}\n" for axis in "xyz")
    header += "element face 12\nproperty list uchar int vertex_indices\nend_header\n"
    lower, upper = read("a.ply", (header + "\n\n".join(rows)).encode()).bounds
    assert upper - lower == pytest.approx(0.2)


def test_a_ply_whose_last_face_is_cut_short(read):
    text = BALL.export(file_type="ply", encoding="ascii").rstrip()
    with pytest.raises(InputError, match="truncated"):
        read("a.ply", text[: text.rfind(b" ")])
