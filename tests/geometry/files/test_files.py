"""Drawings, models and images give one shape however they were saved."""

import contextlib
import io
import json
import sys
import warnings

import ezdxf
import numpy as np
import pytest
import trimesh
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from ddfem_app import DDFEMWarning, InputError, Solver, run, show
from ddfem_app.geometry import Ball, Box, Ellipse, load
from ddfem_app.problems import Poisson

PLATE = Box((1, 1), (9, 5)) - Ball(1, (3, 2.5))
BRICK = Box((-1, -1.5, -2), (1, 1.5, 2))


@pytest.fixture(autouse=True, scope="module")
def folder(tmp_path_factory):
    with contextlib.chdir(tmp_path_factory.mktemp("files")):
        yield


def loaded(name, data, **options):
    with open(name, "wb") as file:
        file.write(data.encode() if isinstance(data, str) else data)
    return load(name, **options)


def assert_same(shape, exact, tolerance=1e-3):
    lower, upper = exact.bounds
    points = np.random.default_rng(0).uniform(lower - 0.5, upper + 0.5, (500, len(lower)))
    assert shape(points) == pytest.approx(exact(points), abs=tolerance)


def svg(body, head='viewBox="0 0 10 6" width="20mm" height="12mm"'):
    return f'<svg xmlns="http://www.w3.org/2000/svg" {head}>{body}</svg>'


RECT, HOLE = '<rect x="1" y="1" width="8" height="4" {}/>', '<circle cx="3" cy="3.5" r="1" {}/>'
BOTH = "M1 1H9V5H1Z M2 3.5a1 1 0 0 {0} 2 0a1 1 0 0 {0} -2 0z"
SVGS = {
    "even-odd": svg(f'<path fill-rule="evenodd" d="{BOTH.format(1)}"/>'),
    "non-zero": svg(f'<path d="{BOTH.format(0)}"/>', 'height="6"'),
    "no fill": svg(f'<g style="fill:none">{RECT}{HOLE}</g>'.format("", "")),
    "white": svg(
        '<rect width="100%" height="100%" fill="#fff"/>' + (RECT + HOLE).format("", 'fill="white"')
    ),
    "loose": svg(
        '<g fill="none"><polyline points="1,1 9,1 9,5"/><path d="M1 1V5H9"/>'
        + HOLE.format("")
        + "</g>"
    ),
    "used": svg(
        '<defs><circle id="c" r="2" fill="none"/></defs>'
        '<use href="#c" transform="translate(3 3.5) scale(.5)"/>'
        '<rect x="1" y="-9" width="4" height="8" transform="rotate(90)"/>'
        '<rect width="9" height="9" display="none"/>'
    ),
    "shifted": svg((RECT + HOLE).format("", 'fill="none"'), 'viewBox="-5 -2 30 10"'),
}


@pytest.mark.parametrize("way", SVGS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_svg(way, encoding):
    text = f'<?xml version="1.0"?>\r\n<!-- Blech für Tür -->\r\n{SVGS[way]}'
    assert_same(loaded("Plate.SVG", text.encode(encoding)), PLATE)


def test_svg_ids_units_and_notes():
    body = (RECT + HOLE).format('id="rim"', 'id="bore" fill="none"')
    with pytest.warns(DDFEMWarning) as caught:
        shape = loaded("a.svg", svg(body + '<text>A</text><image href="b.png"/><line x2="4"/>'))
    assert "1 × <text>, 1 × <image>" in str(caught[0].message) and "open" in shape.notes[1]
    assert shape.units == "2 × mm" and shape.search("bore")((3, 2.5)) == pytest.approx(1, abs=1e-3)


def test_the_fill_rule_decides_a_crossing():
    bow = '<path d="M0 0L4 4V0L0 4Z" {}/>'
    with pytest.warns(DDFEMWarning, match=r"crosses itself near \(2, 4\)"):
        assert loaded("a.svg", svg(bow.format("")))([(1, 4), (2, 5)]) == pytest.approx(
            [-(0.5**0.5), 0.5**0.5], abs=1e-5
        )
    with pytest.raises(InputError, match=r"crosses.*\(2, 4\)"):
        loaded("a.svg", svg(bow.format('fill="none"')))


def dxf(draw, version="R2010", binary=False):
    document = ezdxf.new(version, setup=["linetypes"], units=0 if version == "R12" else 4)
    draw(document, document.modelspace())
    stream = io.BytesIO() if binary else io.StringIO()
    document.write(stream, "bin" if binary else "asc")
    return stream.getvalue()


def loose(document, sheet, gap=0.0):
    for ends in ([(1, 1), (9, 1)], [(1, 5), (9, 5)], [(1, 1 + gap), (1, 5)], [(9, 5), (9, 1)]):
        sheet.add_line(*ends)
    for angles in ((30, 200), (200, 30)):
        sheet.add_arc((3, 2.5), 1, *angles, dxfattribs={"layer": "Bohrung ü"})


def blocks(document, sheet):
    document.blocks.new("inner").add_lwpolyline([(2, 0, 1), (-2, 0, 1)], "xyb", close=True)
    document.blocks.new("outer").add_blockref("inner", (2, 0))
    sheet.add_blockref("outer", (4, 2.5), {"xscale": -0.5, "yscale": 0.5, "layer": "Bohrung ü"})
    sheet.add_lwpolyline([(1, 1), (9, 1), (9, 5), (1, 5), (1, 1)])


def curves(document, sheet):
    sheet.add_ellipse((3, 2.5), (0, 1), 1.0, dxfattribs={"layer": "Bohrung ü"})
    sheet.add_open_spline([(1, 1), (2, 1), (7, 1), (9, 1)])
    sheet.add_polyline2d([(9, 1), (9, 5), (1, 5), (1, 1)])


@pytest.mark.parametrize(
    "save",
    [
        lambda: dxf(loose),
        lambda: dxf(loose, "R12").replace("\n", "\r\n").encode("cp1252"),
        lambda: dxf(loose).encode("utf-16"),
        lambda: dxf(loose).replace("\n", "  \n").encode(),
        lambda: dxf(loose, binary=True),
        lambda: dxf(blocks).encode("utf-8-sig"),
        lambda: dxf(curves),
    ],
)
def test_dxf(save):
    shape = loaded("Plate.DXF", save())
    assert_same(shape, PLATE)
    assert shape.search("Bohrung ü")((3, 2.5)) == pytest.approx(1, abs=1e-3)


def test_dxf_reports_what_it_skips_and_repairs():
    def untidy(document, sheet):
        loose(document, sheet, gap=1e-4)
        sheet.add_line((9, 1), (1, 1))
        sheet.add_text("part 7")
        sheet.add_line((0, 3), (10, 3), dxfattribs={"linetype": "CENTER"})

    with pytest.warns(DDFEMWarning):
        shape = loaded("a.dxf", dxf(untidy))
    assert_same(shape, PLATE)
    assert all(word in " ".join(shape.notes) for word in ("TEXT", "centre line", "twice", "gaps"))
    assert shape.units == "millimeters"
    assert_same(load("a.dxf", 2, layers="bohrung Ü"), Ball(2, (6, 5)))


def model(kind, mesh=None, **options):
    return (mesh or trimesh.creation.box((2, 3, 4))).export(file_type=kind, **options)


QUADS = "mtllib none.mtl\n" + "".join(
    f"v {x} {y} {z}\n" for x in (-1, 1) for y in (-1.5, 1.5) for z in (-2, 2)
)
QUADS += "f 1 2 4 3\nf 5/1 7/1 8/1 6/1\nf 1 5 6 2\nf 3 4 8 7 # top\nf 1 3 7 5\nf -7 -3 -1 -5\n"


@pytest.mark.parametrize(
    ("name", "data"),
    [
        ("a.stl", model("stl")),
        ("a.STL", b"solid" + model("stl")[5:]),
        ("a.stl", model("stl_ascii").upper().replace("\n", "\r\n").encode("utf-16")),
        ("a.obj", QUADS.encode("utf-8-sig")),
        ("a.ply", model("ply")),
        ("a.Ply", model("ply", encoding="ascii").replace(b"\n", b"\r\n")),
    ],
    ids=range(6),
)
def test_models(name, data):
    assert_same(loaded(name, data, scale=2), BRICK.scale(2), 1e-12)


@pytest.mark.parametrize("fault", ["wound the wrong way", "not watertight", "repeated"])
def test_models_are_repaired(fault):
    mesh = trimesh.creation.box((2, 3, 4))
    faces = mesh.faces.copy()
    faces[:5] = faces[:5, ::-1] if "wound" in fault else faces[:5]
    mesh.faces = {"not": faces[1:], "rep": np.vstack([faces, faces[:2]])}.get(fault[:3], faces)
    with pytest.warns(DDFEMWarning, match=fault):
        assert_same(loaded("a.stl", model("stl", mesh)), BRICK, 1e-12)


@pytest.mark.filterwarnings("ignore:.*wound the wrong way")
@pytest.mark.parametrize(
    ("shift", "inverted", "volume"), [(0, True, 23), (1.2, False, 24.7), (3, True, 25)]
)
def test_cavities_overlaps_and_second_bodies(shift, inverted, volume):
    cube = trimesh.creation.box().apply_translation((shift, 0, 0))
    cube.faces = cube.faces[:, ::-1] if inverted else cube.faces
    shape = loaded("a.obj", model("obj", trimesh.creation.box((2, 3, 4)) + cube))
    solution = Solver(Poisson(domain=shape, reaction=lambda U: 1 - U[0]), h=0.2).solve()
    assert solution.measure == pytest.approx(volume, rel=0.005)


def test_a_quadratic_on_a_model(engine):
    shape = loaded("ring.stl", model("stl", trimesh.creation.annulus(0.4, 1, 0.7)))
    exact = lambda x: 1 + x[0] ** 2 + x[1] * x[2]
    problem = Poisson(domain=shape, boundary={shape: exact}, source=-2.0)
    assert Solver(problem, h=0.1, engine=engine).solve().error(exact) < 0.003


def coverage():
    """The plate at ten pixels a unit, shaded by how much of each pixel it covers."""
    y, x = (np.mgrid[0:60, 0:100] + 0.5) / 10
    return np.clip(0.5 - 10 * PLATE(np.stack([x, 6 - y], axis=-1)), 0, 1)


def picture(array, kind="PNG", mode=None, **options):
    stream, image = io.BytesIO(), Image.fromarray(array)
    (image.convert(mode) if mode else image).save(stream, kind, **options)
    return stream.getvalue()


def npy(array):
    np.save(stream := io.BytesIO(), array)
    return stream.getvalue()


def tinted(c, colour):
    return np.uint8(np.dstack([np.broadcast_to(colour, (*c.shape, 3)), 255 * c]))


PICTURES = {
    "dark.png": lambda c: picture(np.uint8(255 - 255 * c)),
    "light.PNG": lambda c: picture(np.uint8(40 + 100 * c), mode="RGB"),
    "deep.png": lambda c: picture(np.uint16(60000 - 50000 * c)),
    "palette.png": lambda c: picture(np.uint8(255 * c), mode="P"),
    "black on glass.png": lambda c: picture(tinted(c, 0)),
    "white on glass.png": lambda c: picture(tinted(c, 255)),
    "photo.JPG": lambda c: picture(np.uint8(255 - 255 * c), "JPEG", "RGB", quality=90),
    "float.tif": lambda c: picture(np.float32(c), "TIFF"),
    "array.npy": npy,
}


@pytest.mark.parametrize("name", PICTURES)
def test_images(name):
    shape = loaded(name, PICTURES[name](coverage()), pixel=0.1)
    assert_same(shape, PLATE, 0.05)  # corners are cut within their pixel
    assert shape((3, 2.5)) == pytest.approx(1, abs=0.02 if "JPG" in name else 0.01)


def test_stacks():
    z, y, x = np.mgrid[0:12, 0:24, 0:30] + 0.5
    egg = Ellipse((12, 9, 10), (15, 11, 12))
    values = np.uint8(np.clip(128 - 30 * egg(np.stack([x, 24 - y, 2 * z], axis=-1)), 0, 255))
    pages = [Image.fromarray(page) for page in values[1:]]
    stack = picture(values[0], "TIFF", save_all=True, append_images=pages)
    assert_same(loaded("a.tiff", stack, pixel=(1, 1, 2), threshold=127.5), egg, 0.15)
    assert_same(load(values > 127, pixel=(1, 1, 2)), egg, 1.0)


def nest(document, sheet):
    for k in range(9):
        block = document.blocks.new(f"b{k}")
        for _ in range(10):
            block.add_blockref(f"b{k - 1}", (0, 0)) if k else block.add_circle((0, 0), 1)
    sheet.add_blockref("b8", (0, 0))


HUGE = bytearray(picture(np.eye(8, dtype=np.uint8), "BMP"))
HUGE[18:26] = (60_000).to_bytes(4, "little") * 2
REFUSED = {
    "gap.dxf": (
        lambda: dxf(lambda *parts: loose(*parts, gap=0.5)),
        r"gap from \(1, 1\) to \(1, 1.5\)",
    ),
    "cut.dxf": (lambda: dxf(loose)[:9000], "truncated"),
    "bomb.dxf": (lambda: dxf(nest), "more than 1,000,000 elements"),
    "open.svg": (lambda: svg('<path fill="none" d="M0 0H4V4"/>'), "open.*gap"),
    "cut.svg": (lambda: SVGS["white"][:-9], "truncated"),
    "loop.svg": (lambda: svg('<g id="a"><use href="#a"/></g>'), "nesting"),
    "entity.svg": (
        lambda: '<!DOCTYPE svg [<!ENTITY e SYSTEM "other.txt">]>' + svg("&e;"),
        "entities",
    ),
    "blank.svg": (lambda: svg(""), "no lines or shapes"),
    "empty.stl": (lambda: "solid a\nendsolid a\n", "no triangles"),
    "cut.stl": (lambda: model("stl")[:-70], "truncated"),
    "cut text.stl": (lambda: model("stl_ascii")[:900], "truncated"),
    "cut.ply": (lambda: model("ply")[:-20], "truncated"),
    "huge.ply": (
        lambda: model("ply").replace(b"face 12", b"face 99999999999"),
        "triangles, the limit",
    ),
    "cut.png": (lambda: PICTURES["dark.png"](coverage())[:-90], "truncated"),
    "huge.bmp": (lambda: bytes(HUGE), "pixels, the limit"),
    "plain.png": (lambda: picture(np.zeros((9, 9), np.uint8)), "one shade"),
    "half.png": (lambda: picture(np.uint8(255 * np.tri(9))), "inside="),
    "pickle.npy": (lambda: npy(np.array([[None]])), "plain numbers"),
    "nothing.obj": (lambda: "", "empty"),
    "part.sldprt": (lambda: "a part", "export it as STEP"),
    "part.step": (lambda: "ISO-10303-21;", "truncated"),
    "notes.stp": (lambda: "solid cube", "no STEP file"),
    "notes.igs": (lambda: "solid cube", "no IGES file"),
    "letter.doc": (lambda: "Dear reader", "unknown type"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_refused_in_one_line(name):
    with pytest.raises(InputError, match=f"^{name}: [^\n]*{REFUSED[name][1]}[^\n]*$"):
        loaded(name, REFUSED[name][0]())


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "igl", None)
    with pytest.raises(InputError, match=r"ddfem-app\[files\]"):
        loaded("a.obj", QUADS)


SAMPLES = {
    "a.csv": "x;y\n0;0\n2,5;0\n2;1,5\n0;1\n",
    "a.obj": QUADS,
    "a.stl": model("stl_ascii"),
    "a.ply": model("ply", encoding="ascii").decode(),
    "a.svg": SVGS["used"],
    "b.svg": SVGS["even-odd"],
    "a.dxf": "0\nSECTION\n2\nENTITIES\n0\nCIRCLE\n10\n1\n20\n2\n40\n3\n0\nENDSEC\n0\nEOF\n",
}
SLIPS = st.sampled_from(
    ["", "0", "-", "9e999", "1e300", "nan", "\n", " ", ",", "é", "/", '"', "77"]
)


@pytest.mark.parametrize("name", SAMPLES)
@settings(max_examples=80)
@given(st.lists(st.tuples(st.integers(0, 3000), st.integers(0, 3), SLIPS), min_size=1, max_size=3))
def test_mangled_text_gives_a_shape_or_our_own_error(name, edits):
    text = SAMPLES[name]
    for place, length, slip in edits:
        place %= len(text)
        text = text[:place] + slip + text[place + length :]
    with (
        contextlib.suppress(InputError),
        warnings.catch_warnings(action="ignore", category=DDFEMWarning),
    ):
        shape = loaded(name, text)
        assert np.isfinite(shape(np.array(shape.bounds))).all()


def test_a_number_that_overflows_is_named_by_its_line():
    with pytest.raises(InputError, match="line 2"):
        loaded("a.csv", "x;y\n9e9990;0\n2,5;0\n2;1,5\n0;1\n")


@pytest.mark.long
def test_show_and_solve_from_the_command_line(capsys):
    loaded("square.svg", svg('<rect id="rim" width="2" height="2"/>'))
    assert show.main(["square.svg", "--scale", "0.5", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["pieces"], found["upper"]) == (["rim"], [1, 3])
    assert (
        found["measure"] == pytest.approx(1, rel=0.01) and Image.open(found["files"][0]).width > 99
    )
    assert run.main(["poisson", "--geometry", "square.svg", "--scale", "0.5", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["integral"] == pytest.approx(
        [-0.140577 / 4], rel=0.002
    )
    assert show.main(["absent.svg"]) == 2


def test_a_console_that_knows_only_ascii(monkeypatch):
    loaded("square.svg", svg('<rect id="größe" width="2" height="2"/>'))
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True))
    assert show.main(["square.svg"]) == 0
    assert rb"gr\xf6\xdfe" in sys.stdout.buffer.getvalue()
