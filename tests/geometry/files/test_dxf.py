"""DXF as CAD programs write it: the exact area, and a note only where due."""

import warnings

import ezdxf
import numpy as np
import pytest
from ezdxf.xclip import XClip

from ddfem_app import DDFEMWarning, InputError
from ddfem_app.geometry import load
from ddfem_app.geometry.summary import summarise
from ddfem_app.units import millimetres

CORNERS = [(0, 0), (40, 0), (40, 20), (0, 20)]
DISC = 25 * np.pi
PLATE = 800 - DISC


@pytest.fixture
def document():
    document = ezdxf.new(units=4)
    document.linetypes.add("VERDECKT", [1.0, 0.5, -0.5])
    document.linetypes.add("PUNKT", [0.5, 0.0, -0.5])
    document.linetypes.add("DASHBOARD", [0.0])
    document.layers.add("frozen").freeze()
    document.layers.add("off").off()
    document.layers.add("hidden", linetype="VERDECKT")
    document.layers.add("sketch", plot=False)
    document.blocks.new("plain").add_circle((10, 10), 5)
    document.blocks.new("own").add_circle((10, 10), 5, {"layer": "cut"})
    document.blocks.new("by").add_circle((10, 10), 5, {"linetype": "BYBLOCK"})
    document.blocks.new("outer").add_blockref("by", (0, 0), {"linetype": "BYBLOCK"})
    return document


@pytest.fixture
def sheet(document):
    return document.modelspace()


@pytest.fixture
def read(document, tmp_path):
    def read(**options):
        document.saveas(tmp_path / "a.dxf")
        with warnings.catch_warnings(action="ignore", category=DDFEMWarning):
            return load(tmp_path / "a.dxf", **options)

    return read


def assert_read(shape, area, words=None):
    assert shape.curves.areas.sum() == pytest.approx(area, rel=1e-4)
    assert words in " ".join(shape.notes) if words else not shape.notes


def box(sheet, x=0, y=0, width=40, height=20, **own):
    corners = [(x, y), (x + width, y), (x + width, y + height), (x, y + height)]
    sheet.add_lwpolyline(corners, close=True, dxfattribs=own)


def lines(sheet, *points):
    for ends in zip(points, points[1:], strict=False):
        sheet.add_line(*ends)


def plate(sheet):
    box(sheet)
    sheet.add_circle((10, 10), 5)


def hatch(sheet, *loops):
    fill = sheet.add_hatch()
    for loop in loops:
        fill.paths.add_polyline_path(loop)
    return fill


BORE = [(5, 10, 1), (15, 10, 1)]


@pytest.mark.parametrize(
    ("block", "own", "area", "words"),
    [
        ("own", {"layer": "frozen"}, 800, None),
        ("own", {"invisible": 1}, 800, None),
        ("plain", {"layer": "off"}, 800, None),
        ("own", {"layer": "off"}, PLATE, "freeze that layer"),
        ("outer", {"linetype": "VERDECKT"}, 800, "dashed"),
        ("by", {"layer": "hidden"}, 800, "dashed"),
        ("plain", {"layer": "hidden"}, 800, "dashed"),
        ("plain", {"linetype": "VERDECKT"}, PLATE, None),
        ("plain", {"xscale": 2, "yscale": 0.4}, 800 - 0.8 * DISC, None),
        ("plain", {"xscale": -1, "extrusion": (0, 0, -1)}, PLATE, None),
        ("plain", {"column_count": 2, "column_spacing": 20}, 800 - 2 * DISC, None),
        (None, {"linetype": "PUNKT"}, 800, "dashed"),
        (None, {"linetype": "DASHBOARD"}, PLATE, None),
        (None, {"layer": "hidden", "linetype": "Continuous"}, PLATE, None),
        (None, {"layer": "DEFPOINTS"}, 800, "--layers"),
        (None, {"layer": "sketch"}, 800, "not plotted"),
    ],
)
def test_what_shows(sheet, read, block, own, area, words):
    box(sheet)
    sheet.add_blockref(block, (0, 0), own) if block else sheet.add_circle((10, 10), 5, own)
    assert_read(read(), area, words)


def test_a_layer_that_is_asked_for_is_read_without_its_guides(sheet, read):
    box(sheet, layer="frozen")
    sheet.add_circle((30, 10), 5, {"layer": "frozen", "linetype": "PUNKT"})
    sheet.add_circle((10, 10), 5, {"layer": "hidden"})
    assert_read(read(layers=["frozen", "hidden"]), PLATE, "1 × dashed")


MARKS = {
    "centre": lambda s: (lines(s, (3, 10), (17, 10)), lines(s, (10, 3), (10, 17))),
    "axis": lambda s: lines(s, (-5, 10), (45, 10)),
    "bends": lambda s: [lines(s, (x, 0), (x, 20)) for x in (25, 26)],
    "thread": lambda s: s.add_arc((10, 10), 6, 10, 280),
    "leader": lambda s: lines(s, (15, 10), (25, 30), (35, 30)),
}


@pytest.mark.parametrize("kind", MARKS)
def test_marks_are_skipped(sheet, read, kind):
    plate(sheet)
    MARKS[kind](sheet)
    assert_read(read(), PLATE, "skipped as marks")


GAPS = {
    "rim": lambda s: lines(s, *CORNERS, (0, 1)),
    "two sides": lambda s: lines(s, *CORNERS[:3]),
    "every corner": lambda s: [
        s.add_line(a, np.add(a, 0.99 * np.subtract(b, a)))
        for a, b in zip(CORNERS, np.roll(CORNERS, 1, axis=0), strict=True)
    ],
    "hole": lambda s: (box(s), s.add_arc((30, 10), 3, 0, 350)),
    "hole in halves": lambda s: (box(s), [s.add_arc((30, 10), 3, a, a + 175) for a in (0, 180)]),
}


@pytest.mark.parametrize("kind", GAPS)
def test_a_gap_is_no_mark(sheet, read, kind):
    sheet.add_circle((10, 10), 5)
    GAPS[kind](sheet)
    with pytest.raises(InputError, match="open: it has a gap from"):
        read()


REPEATS = {
    "half a side": lambda s: lines(s, (0, 0), (20, 0)),
    "a side in two": lambda s: lines(s, (0, 0), (20, 0), (40, 0)),
    "within a side": lambda s: lines(s, (5, 0), (20, 0)),
    "a polyline": box,
    "arcs": lambda s: [s.add_arc((10, 10), 5, a, a + 180) for a in (17, 197)],
}


@pytest.mark.parametrize("kind", REPEATS)
def test_what_is_drawn_twice_counts_once(sheet, read, kind):
    lines(sheet, *CORNERS, CORNERS[0])
    sheet.add_circle((10, 10), 5)
    REPEATS[kind](sheet)
    assert_read(read(), PLATE, "twice")


def titled(sheet):
    lines(sheet, (-50, -50), (100, -50), (160, -50), (160, 100), (-50, 100), (-50, -50))
    lines(sheet, (100, -50), (100, -20), (160, -20))
    sheet.add_circle((110, -30), 3)
    sheet.add_text("plate", dxfattribs={"insert": (120, -40)})


FRAMES = {
    "named": lambda s: box(s, -50, -50, 210, 150, layer="BORDER"),
    "A4": lambda s: box(s, -50, -50, 297, 210),
    "double": lambda s: (box(s, -50, -50, 210, 150), box(s, -45, -45, 200, 140)),
    "title block": titled,
}


@pytest.mark.parametrize("kind", FRAMES)
def test_sheet_frames_are_skipped(sheet, read, kind):
    plate(sheet)
    FRAMES[kind](sheet)
    assert_read(read(), PLATE, "skipped as the sheet's frame")


def test_a_plain_rectangle_around_a_part_may_be_either(sheet, read):
    plate(sheet)
    box(sheet, -50, -50, 200, 100)
    assert_read(read(), 20000 - PLATE, "if it is the sheet's frame")
    assert_read(read(layers="0"), 20000 - PLATE)


def test_a_drilled_plate_of_a_paper_size_is_no_frame(sheet, read):
    box(sheet, width=297, height=210)
    for x in (10, 30):
        sheet.add_circle((x, 10), 5)
    assert_read(read(), 297 * 210 - 2 * DISC)


def test_bend_lines_with_their_labels_make_no_title_block(sheet, read):
    box(sheet, -30, -30, 100, 80)
    box(sheet)
    for x in (-20, 60):
        sheet.add_line((x, -30), (x, 50))
        sheet.add_text("UP 90°", dxfattribs={"insert": (x + 2, 0)})
    assert_read(read(), 7200, "skipped as marks")


HATCHES = {
    "alone": (lambda s: hatch(s, CORNERS, BORE), PLATE, None),
    "outlined": (lambda s: (plate(s), hatch(s, CORNERS, BORE)), PLATE, None),
    "in halves": (
        lambda s: [hatch(s, c) for c in (CORNERS[:3], CORNERS[2:] + [(0, 0)])],
        800,
        None,
    ),
    "in the hole": (lambda s: (plate(s), hatch(s, BORE)), PLATE, "1 × HATCH"),
    "drawn hole": (lambda s: (hatch(s, CORNERS), s.add_circle((9, 9), 5)), PLATE, "no outline"),
    "section": (
        lambda s: (hatch(s, CORNERS), lines(s, *CORNERS, (0, 0), (40, 20))),
        800,
        "the hatched area was read",
    ),
    "solid": (lambda s: s.add_solid([(0, 0), (40, 0), (0, 20), (40, 20)]), 800, None),
}


@pytest.mark.parametrize("kind", HATCHES)
def test_hatches(sheet, read, kind):
    HATCHES[kind][0](sheet)
    assert_read(read(), *HATCHES[kind][1:])


def test_the_edges_of_a_hatch(sheet, read):
    paths = hatch(sheet).paths
    rim = paths.add_edge_path()
    rim.add_line((0, 0), (0, 20))
    rim.add_spline(control_points=[(0, 20), (20, 35), (40, 20)], degree=2)
    rim.add_arc((40, 10), 10, -90, 90, ccw=False)
    rim.add_line((0, 0), (40, 0))
    paths.add_edge_path().add_ellipse((10, 10), (3, 4), 0.5)
    assert_read(read(), 800 + 200 + 2 * DISC - DISC / 2)


def test_paper_space_is_read_if_the_model_is_empty(document, sheet, read):
    plate(document.paperspace())
    assert_read(read(), PLATE)
    box(sheet, width=10)
    assert_read(read(), 200)


def spline(sheet, points, degree, knots=(), weights=(), flags=0):
    curve = sheet.add_spline(degree=degree, dxfattribs={"flags": flags})
    curve.control_points, curve.knots, curve.weights = [(*p, 0) for p in points], knots, weights


# The uniform cubic B-spline on a rectangle's corners encloses 61/90 of it.
SPLINES = {
    "wrapped": ((CORNERS + CORNERS[:3], 3, range(11), (), 3), 800 * 61 / 90),
    "one period": ((CORNERS, 3, range(5), (), 3), 800 * 61 / 90),
    "no knots": ((CORNERS, 3, (), (), 1), 800 * 61 / 90),
    "not wrapped": ((CORNERS, 3, range(8), (), 3), 800 * 61 / 90),
    "quadratic": ((CORNERS + CORNERS[:2], 2, range(9), (), 3), 800 * 5 / 6),
    "straight": ((CORNERS + CORNERS[:1], 1, (0, 0, 1, 2, 3, 4, 4)), 800),
}


@pytest.mark.parametrize("kind", SPLINES)
def test_splines(sheet, read, kind):
    spline(sheet, *SPLINES[kind][0])
    assert_read(read(), SPLINES[kind][1])


def test_a_nurbs_circle_takes_few_points(sheet, read):
    square = [(5, 0), (5, 5), (0, 5), (-5, 5), (-5, 0), (-5, -5), (0, -5), (5, -5), (5, 0)]
    spline(sheet, square, 2, [0, 0, 0, 1, 1, 2, 2, 3, 3, 4, 4, 4], [1, 0.5**0.5] * 4 + [1])
    shape = read()
    assert_read(shape, DISC)
    assert np.abs(shape.curves.starts) == pytest.approx(5) and len(shape.curves.starts) < 500


def test_a_closed_spline_through_fit_points_is_smooth(sheet, read):
    """Through four points of a circle it is the B-spline on a square 3/2 as wide as theirs."""
    sheet.add_spline([(5, 0), (0, 5), (-5, 0), (0, -5)]).closed = True
    assert_read(read(), 50 * 1.5**2 * 61 / 90)


def test_a_thin_donut_is_told(sheet, read):
    sheet.add_lwpolyline([(-5, 0, 1), (5, 0, 1)], "xyb", close=True).dxf.const_width = 0.3
    assert_read(read(), DISC, "read along its middle")


def test_a_smoothed_polyline_is_read_without_its_frame(sheet, read):
    line = sheet.add_polyline2d([], close=True, dxfattribs={"flags": 4})
    line.append_vertices([(-9, -9), (60, -9), (20, 70)], {"flags": 16})
    with pytest.raises(InputError, match="only its frame"):
        read()
    line.append_vertices(CORNERS, {"flags": 8})
    assert_read(read(), 800)


def test_mirrored_arcs_and_bulges(sheet, read):
    behind = {"extrusion": (0, 0, -1)}
    sheet.add_lwpolyline(
        [(0, 0, 0), (-40, 0, -1), (-40, 20, 0), (0, 20, 0)], "xyb", dxfattribs=behind
    )
    sheet.add_arc((0, 10), 10, -90, 90, dxfattribs=behind)
    assert np.ravel(read().bounds) == pytest.approx([-10, 0, 50, 20])


@pytest.mark.parametrize("header", ["", "0 SECTION 2 HEADER 9 $ACADVER 1 AC1009 0 ENDSEC "])
def test_entities_without_subclass_markers(tmp_path, header):
    corners = " ".join(f"10 {x} 20 {y}" for x, y in CORNERS)
    text = (
        f"{header}0 SECTION 2 ENTITIES 0 LWPOLYLINE 8 rim 90 4 70 1 {corners} "
        "0 ELLIPSE 8 0 10 10 20 10 11 5 21 0 40 0.5 41 0 42 6.283185 0 ENDSEC 0 EOF"
    )
    (tmp_path / "a.dxf").write_text("\n".join(text.split()))
    shape = load(tmp_path / "a.dxf")
    assert_read(shape, 800 - DISC / 2)
    assert shape.units is None and "rim" in shape.names()


def test_many_small_holes_are_measured(sheet, read):
    box(sheet, 0, 0, 330, 330)
    for place in np.ndindex(32, 32):
        sheet.add_circle(10 * np.add(place, 1), 3)
    shape, area = read(), 330**2 - 1024 * 9 * np.pi
    assert_read(shape, area)
    assert len(shape.curves.starts) < 300 * 1024
    assert summarise(shape).measure == pytest.approx(area, rel=0.02)


def test_a_drawing_with_nothing_to_read_says_what_it_has(sheet, read):
    sheet.add_text("part")
    box(sheet, layer="off")
    with pytest.raises(InputError, match="only 1 × stroke that is switched off, 1 × TEXT"):
        read()


def test_a_counterbore_is_told(sheet, read):
    plate(sheet)
    sheet.add_circle((10, 10), 8)
    assert_read(read(), 800 - 64 * np.pi + DISC, "counterbore")


def test_further_views_are_told(sheet, read):
    plate(sheet)
    box(sheet, y=30, height=3)
    assert_read(read(), PLATE + 120)
    sheet.add_linear_dim((0, -5), (0, 0), (40, 0)).render()
    assert_read(read(), PLATE + 120, "2 separate bodies")


def rings(fill, *radii, x=0):
    """Every loop is flagged as external, and they run both ways."""
    for k, radius in enumerate(radii):
        bulge = (-1) ** k
        fill.paths.add_polyline_path([(x - radius, 0, bulge), (x + radius, 0, bulge)])


@pytest.mark.parametrize("kind", ["hatch", "mpolygon", "block"])
@pytest.mark.parametrize(("style", "area"), [(0, 81 - 49 + 25 - 9 + 3), (1, 32 + 3), (2, 81 + 4)])
def test_island_styles(document, sheet, tmp_path, kind, style, area):
    block = document.blocks.new("section")
    add = {"hatch": sheet.add_hatch, "mpolygon": sheet.add_mpolygon, "block": block.add_hatch}
    fill = add[kind](dxfattribs={"hatch_style": style})
    rings(fill, 5, 9, 3, 7)
    rings(fill, 1, 2, x=20)
    sheet.add_blockref("section", (4, 4), {"xscale": -2, "yscale": 0.5})
    document.saveas(path := tmp_path / "a.dxf")
    if kind == "mpolygon":  # ezdxf reads its style, but does not write it
        before, marker, after = path.read_text().rpartition("\nAcDbMPolygon\n")
        path.write_text(before + marker + after.replace("\n 76\n", f"\n 75\n{style}\n 76\n", 1))
    assert_read(load(path), np.pi * area)


@pytest.mark.parametrize(("style", "area"), [(1, 32), (2, 81)])
def test_the_island_style_holds_where_the_loops_are_drawn_too(sheet, read, style, area):
    rings(sheet.add_hatch(dxfattribs={"hatch_style": style}), 9, 7, 5)
    for radius in (9, 7, 5):
        sheet.add_circle((0, 0), radius)
    assert_read(read(), np.pi * area, "island style")


def test_an_mpolygon_has_an_offset(sheet, read):
    sheet.add_mpolygon(dxfattribs={"offset_vector": (7, -3)}).paths.add_polyline_path(CORNERS)
    assert np.ravel(read().bounds) == pytest.approx([7, -3, 47, 17])


@pytest.mark.parametrize("draw", [plate, lambda block: hatch(block, CORNERS, BORE)])
@pytest.mark.parametrize(
    ("state", "area"), [("on", 200 - DISC / 2), ("off", PLATE), ("inverted", 600 - DISC / 2)]
)
def test_a_clipped_block_is_what_the_clip_shows(document, sheet, read, draw, state, area):
    draw(document.blocks.new("part"))
    clip = XClip(document.blocks.new("holder").add_blockref("part", (5, 5), {"rotation": 30}))
    clip.set_block_clipping_path([(-1, -1), (10, 21)])
    if state == "off":
        clip.disable_clipping()
    elif state == "inverted":
        clip.invert_clipping_path([(-9, -9), (50, 30)], ignore_acad_compatibility=True)
    sheet.add_blockref("holder", (100, 0), {"xscale": 2})
    assert_read(read(), 2 * area)


@pytest.mark.parametrize(("code", "length"), [(0, None), (1, 25.4), (5, 10), (6, 1e3), (13, 1e-3)])
def test_units(document, sheet, read, code, length):
    document.units = code
    plate(sheet)
    assert millimetres(read().units) == pytest.approx(length)


def test_the_unit_of_a_block_is_in_the_scale_of_its_reference(document, sheet, read):
    document.blocks.get("plain").units = 1
    sheet.add_blockref("plain", (0, 0)).set_scale(25.4)
    assert_read(read(), 25.4**2 * DISC)


def test_dimensions_that_are_scaled_are_told(sheet, read):
    plate(sheet)
    sheet.add_linear_dim((0, -5), (0, 0), (40, 0), override={"dimlfac": 2}).render()
    assert_read(read(), PLATE, "show 2 times the lengths")
    assert read(scale=2).notes == ["skipped 1 × DIMENSION"]


SAVED = {
    "as it is": lambda data: data,
    "decimal commas": lambda data: data.replace(b"\n10.25\n", b"\n1,025E+1\n"),
    "old line ends": lambda data: b"\r" + data.replace(b"\n", b" \r") + b"\x1a",
    "UTF-8 with a mark": lambda data: data.decode("cp1251").encode("utf-8-sig"),
    "UTF-8": lambda data: data.decode("cp1251").encode("utf-8"),
    "UTF-16 without a mark": lambda data: data.decode("cp1251").encode("utf-16-le"),
    "UTF-16": lambda data: data.decode("cp1251").encode("utf-16"),
}


@pytest.mark.parametrize("way", SAVED)
@pytest.mark.parametrize("version", ["R12", "R2004"])
def test_layer_names_are_in_the_stated_code_page(tmp_path, version, way):
    document, path = ezdxf.new(version, units=0), tmp_path / "a.dxf"
    document.encoding = "cp1251"
    document.modelspace().add_circle((0, 0), 10.25, {"layer": "Край 外"})
    document.saveas(path)
    path.write_bytes(SAVED[way](path.read_bytes()))
    assert_read(load(path, layers="Край 外"), np.pi * 10.25**2)


def test_a_damaged_number_is_not_guessed(tmp_path):
    text = "0 SECTION 2 ENTITIES 0 CIRCLE 10 0 20 0 40 1O.5 0 ENDSEC 0 EOF"
    (tmp_path / "a.dxf").write_text("\n".join(text.split()))
    with pytest.raises(InputError, match="damaged.*1O.5"):
        load(tmp_path / "a.dxf")
