"""SVG as editors and plotting libraries write it: the exact area, and a note only where due."""

import warnings

import numpy as np
import pytest
from matplotlib.figure import Figure

from ddfem_app import DDFEMWarning, InputError
from ddfem_app.geometry import load
from ddfem_app.units import millimetres

PAGE = 'width="100mm" height="100mm" viewBox="0 0 100 100"'
DISC = 25 * np.pi


def rect(more="", x=10, y=10, width=40, height=20):
    return f'<rect x="{x}" y="{y}" width="{width}" height="{height}" {more}/>'


def hole(more="", x=30):
    return f'<circle cx="{x}" cy="20" r="5" {more}/>'


def other(more=""):
    return rect(more, 60, 60, 30, 30)


def page(more=""):
    return rect(more, 0, 0, 100, 100)


@pytest.fixture
def read(tmp_path):
    def read(body, head=PAGE):
        spaces = 'xmlns="http://www.w3.org/2000/svg" xmlns:xlink="http://www.w3.org/1999/xlink"'
        (tmp_path / "a.svg").write_text(f"<svg {spaces} {head}>{body}</svg>")
        with warnings.catch_warnings(action="ignore", category=DDFEMWarning):
            return load(tmp_path / "a.svg")

    return read


def area(shape):
    return shape.curves.areas.sum()


LINE, WHITE = 'fill="none" stroke="black"', 'fill="white"'
CLIP = '<clipPath id="c"><rect width="30" height="100"/></clipPath>'
GLASS = '<linearGradient id="g"><stop stop-opacity="0"/></linearGradient>'
QUIET = {
    "opacity": (rect() + other('opacity="0"'), 800),
    "faint box": (page('fill="white" fill-opacity=".01"') + rect() + other('opacity="1%"'), 800),
    "no alpha": (rect() + other('fill="#0000"') + other('fill="rgb(0 0 0 / 0)"'), 800),
    "clear gradient": (GLASS + rect() + other('fill="url(#g)"'), 800),
    "lost gradient": (rect('fill="url(#no) red"') + other('fill="url(#no)"'), 800),
    "translucent": (rect('opacity=".3"'), 800),
    "collapsed": (
        '<g visibility="collapse">' + rect('visibility="visible"') + other() + "</g>",
        800,
    ),
    "hidden hole": (rect() + hole('style="fill:none;stroke:none"'), 800),
    "covered hole": (hole(LINE) + rect(), 800),
    "invisible frame": ('<path d="M0 0h100v100H0z" fill="none"/>' + rect(), 800),
    "invisible frame, lines": (page('fill="none"') + rect(LINE) + hole(LINE), 800 - DISC),
    "invisible box": (rect() + rect('fill="none"', 20, 0, 60, 60), 800),
    "grey page": ('<rect width="100%" height="100%" fill="#f0f0f0"/>' + rect(), 800),
    "hole of the page's colour": (page('fill="#eee"') + rect() + hole('fill="#eee"'), 800 - DISC),
    "white hole on grey": (page('fill="#eee"') + rect() + hole(WHITE), 800 - DISC),
    "dark page": (page('id="background"') + rect(WHITE) + hole(), 800 - DISC),
    "white page, lines": (page(WHITE) + rect(LINE) + hole(LINE), 800 - DISC),
    "white lines": (
        page(WHITE) + (rect() + hole()).replace("/", 'fill="#fff" stroke="red"/'),
        800 - DISC,
    ),
    "white with a copy": (rect(WHITE) + rect(LINE) + hole(WHITE) + hole(LINE), 800 - DISC),
    "all white": (rect(WHITE) + hole(WHITE), 800 - DISC),
    "white that overlaps": (rect(WHITE) + rect(WHITE, 30, 20), 1400),
    "fitted page": (page('fill="#ccc"') + hole(WHITE), 10000 - DISC),
    "fitted lines": (page(LINE) + hole(LINE) + rect(LINE, y=50), 9200 - DISC),
    "only the page": (page(), 10000),
    "rim": (rect('fill="#ccc"') + rect(LINE) + other(), 1700),
    "inner rim": (rect() + rect(LINE, 10.5, 10.5, 39, 19), 800),
    "outer rim": (rect() + rect(f'{LINE} stroke-width="2"', 9, 9, 42, 22), 800),
    "rim of a hole": (rect() + hole(WHITE) + hole(LINE) + rect(LINE), 800 - DISC),
    "rims that cross": (rect() + rect(LINE) + rect("", 30, 20) + rect(LINE, 30, 20), 1400),
    "fill and stroke": (rect('stroke="red" stroke-width="2"'), 800),
    "line beside a fill": (rect() + other(LINE) + hole(LINE), 1700 - DISC),
    "notch": (rect() + hole('fill="white" stroke="black"', 50), 800 - DISC / 2),
    "descendant": (
        f'<style>#h circle{{fill:#fff}}</style>{rect()}<g id="h">{hole()}</g>',
        800 - DISC,
    ),
    "important": (
        "<style><![CDATA[/* a */ .a,.b{fill:white!important} @media print{rect{display:none}}]]>"
        f"</style>{rect()}" + hole('class="x b" style="fill:red"'),
        800 - DISC,
    ),
    "variable": (
        "<style>:root{--p:#fff}</style>" + rect() + hole('style="fill:var(--p, red)"'),
        800 - DISC,
    ),
    "inherit": (f"{rect()}<g {WHITE}>" + hole('fill="inherit"') + "</g>", 800 - DISC),
    "current colour": (rect() + hole('color="#fff" fill="currentColor"'), 800 - DISC),
    "translucent group": (f'<g opacity=".5">{rect()}{hole(WHITE)}</g>', 800 - DISC),
    "clip": (CLIP + rect('clip-path="url(#c)"'), 400),
    "clipped lines": (f'{CLIP}<g clip-path="url(#c)">{rect(LINE)}{other(LINE)}</g>', 400),
    "clip by use": (
        '<defs><rect id="r" width="30" height="90"/></defs><clipPath id="c"><use xlink:href="#r"/>'
        "</clipPath>" + rect("style=\"clip-path:url('#c')\""),
        400,
    ),
    "mask": (f'<mask id="m">{page(WHITE)}{hole()}</mask>' + rect('mask="url(#m)"'), 800 - DISC),
    "symbol": (
        '<symbol id="s" viewBox="0 0 10 10"><rect width="50%" height="20"/></symbol>'
        '<use href="#s" x="10%" width="40%" height="40"/>',
        800,
    ),
    "switch": (
        '<switch><foreignObject requiredExtensions="x">a</foreignObject>'
        f"<g>{rect()}</g>{other()}</switch>",
        800,
    ),
    "about its centre": (
        rect('style="transform:scale(2,1);transform-origin:center;transform-box:fill-box"', 30),
        1600,
    ),
    "empty elements": (rect() + '<path/><path d=""/><polygon/><circle/><text> </text><g/>', 800),
    "no z": ('<path d="M10 10h40v20h-40"/>', 800),
    "terse": ('<path d="M010,10.h4e1v20H10zM25 20a5 5 0 1010 0 5 5 0 10-10 0"/>', 800 - DISC),
    "smooth after another kind": ('<path d="M0 0C0 0 30 0 30 0T30 30H0z"/>', 900),
    "odd numbers": ('<path d="M0010 1.e1h+4.E+01v020.0H100.e-001z"/>', 800),
    "padded arcs": ('<path d="M25 20a005 05.0 00 0 0 010 00 5,5,0,0010,0V80H25"/>', 1200 - DISC),
    "negative radii": ('<path d="M25 20a-5-5 0 0 0 10 0V80H25"/>', 600 - DISC / 2),
    "flat arcs": ('<path d="M9 9A0 5 0 0 0 49 9a1e11 1e11 0 0 0 0 20a5 5 0 1 1 0 0H9z"/>', 800),
    "empty commands": ('<path d="M10 10Lh40v20h-40z,M"/><path d="M Z"/>', 800),
    "on after z": ('<path d="M40 40h20v20H40zv10h-30v-10z"/>', 700),
    "parabolas": ('<path d="M10 50Q25 20 40 50T70 50V90H10z"/>', 2400),
    "keyhole": ('<path d="M0 0H30V30H0V10H10V20H20V10H0z"/>', 800),
}


@pytest.mark.parametrize("case", QUIET)
def test_good_drawings_are_right_and_quiet(read, case):
    shape = read(QUIET[case][0])
    assert (area(shape), shape.notes) == (pytest.approx(QUIET[case][1], rel=2e-5), [])


FRAME = rect(LINE, 2, 2, 96, 96)
NOTED = {
    "frame": (FRAME + rect(), 800, "skipped as the page's frame"),
    "frame around lines": (FRAME + rect(LINE), 96**2 - 800, "if it is the page's frame"),
    "named frame": (
        FRAME.replace("x=", 'id="border" x=') + rect(LINE) + hole(LINE),
        800 - DISC,
        "skipped as the page's frame",
    ),
    "fills in an outline": (rect(LINE) + hole(), 800 - DISC, "read as a hole"),
    "outline across a fill": (rect() + rect(LINE, 30, 20), 1400, "overlaps a filled shape"),
    "beside the page": (rect() + rect("", 200), 800, "beside the page"),
    "over the edge": (rect("", 80), 400, "50.0% of the shape lies beyond the page"),
    "lines over the edge": (rect(LINE, 80) + hole(LINE, 110), 800 - DISC, "read whole"),
    "loose lines over the edge": (
        "".join(f'<path d="M{d}" {LINE}/>' for d in ("80 0h40", "120 0v20", "80 20h40", "80 0v20")),
        800,
        "read whole",
    ),
    "large outline on grey": (page('fill="#eee"') + FRAME, 96**2, "as a background"),
    "dots in a plate": (FRAME + hole() + hole(x=60), 96**2 - 2 * DISC, "read as a hole"),
    "coloured page": (page('fill="navy"') + rect('fill="gold"'), 800, "as a background"),
    "black page": (page() + rect(WHITE), 9200, 'give it the id "background"'),
    "veil": (rect() + hole('fill="white" opacity=".5"'), 800, "translucent"),
    "invisible rectangle": (rect() + rect('fill="none"', 20, 15, 10, 10), 700, "does not show"),
    "dashes": (rect(LINE) + hole(f'{LINE} stroke-dasharray="2"'), 800, "dashed"),
    "wide pen": (hole(f'{LINE} stroke-width="4"'), DISC, "4 wide"),
    "fill on a fill": (rect() + hole('fill="red"'), 800, "1 filled shape lies within"),
    "clip by CSS": (rect('style="clip-path:circle(40%)"'), 800, "clip-path"),
    "markers": (rect('marker-start="url(#a)" marker-end="url(#a)"'), 800, "1 × marker"),
    "filter": (rect('style="filter:url(#grow)"'), 800, "1 × filter"),
    "outer style": ("<style>@import url(a.css);</style>" + rect(), 800, "style sheet"),
}


@pytest.mark.parametrize("case", NOTED)
def test_ambiguous_drawings_say_how_they_were_read(read, case):
    body, exact, words = NOTED[case]
    shape = read(body)
    assert area(shape) == pytest.approx(exact, rel=1e-4)
    assert len(shape.notes) == 1 and words in shape.notes[0]


@pytest.mark.parametrize(
    ("head", "units", "width"),
    [
        ('width="100mm" height="100mm"', "0.5 × mm", 200),
        ('width="400mm" height="100mm"', "mm", 200),
        ('width="10cm" height="100mm"', "0.5 × mm", 200),
        ('width="4in"', "0.02 × in", 200),
        ('width="100%" height="100%"', None, 200),
        ('width="400mm" height="100mm" preserveAspectRatio="none"', "mm", 400),
        ('width="100mm" height="100mm" preserveAspectRatio="xMinYMin slice"', "mm", 100),
    ],
)
def test_units_and_percentages(read, head, units, width):
    shape = read('<rect width="100%" height="50%"/>', f'viewBox="0 0 200 100" {head}')
    assert shape.units == units
    assert np.ravel(shape.bounds) == pytest.approx([0, 50, width, 100])


def test_a_background_on_a_page_of_no_size(read):
    assert area(read('<rect width="100%" height="100%" fill="#eee"/>' + rect(), "")) == 800


def test_fills_that_abut_leave_no_crack(read):
    shape = read(rect(width=19.9999) + rect(x=30, width=20))
    assert shape((30, 80)) == pytest.approx(-10)


def test_ids_name_the_edges_that_a_clip_leaves(read):
    shape = read(f'{CLIP}<g id="plate" clip-path="url(#c)">{rect()}</g>' + other('id="pad"'))
    assert shape.search("plate")([(30, 80), (50, 80)]) == pytest.approx([0, 20])


@pytest.mark.parametrize("way", ["fill", "plot"])
@pytest.mark.parametrize("axes", ["on", "off", "grey"])
def test_matplotlib(tmp_path, way, axes):
    figure = Figure(figsize=(2, 2))
    plot = figure.add_axes((0.25, 0.25, 0.5, 0.5), xlim=(0, 72), ylim=(0, 72))
    style = "o-" if way == "plot" else "b"
    getattr(plot, way)([10, 50, 50, 10, 10], [10, 10, 30, 30, 10], style)
    plot.set_facecolor("0.8" if axes == "grey" else "white")
    plot.grid()
    plot.axis(axes != "off")
    figure.savefig(tmp_path / "a.svg")
    with warnings.catch_warnings(action="ignore", category=DDFEMWarning):
        shape = load(tmp_path / "a.svg")
    assert area(shape) == pytest.approx(800) and len(shape.notes) == (axes != "off")


@pytest.mark.parametrize(
    "paint",
    ['style="fill: light-dark(#fff, var(--dark, #121212))"', 'fill="white" style="fill: paper"'],
)
def test_paints_of_newer_and_older_viewers(read, paint):
    shape = read(rect() + hole(paint))
    assert area(shape) == pytest.approx(800 - DISC, rel=1e-4) and not shape.notes


def test_a_figure_of_text_alone_is_that_text(read):
    assert area(read(f'<g id="figure_1"><g id="text_1">{rect()}</g></g>')) == 800


CLIPS = "".join(
    f'<clipPath id="c{k}">' + 10 * rect(f'clip-path="url(#c{k + 1})"') + "</clipPath>"
    for k in range(9)
)


@pytest.mark.parametrize(
    ("body", "words"),
    [
        (CLIPS + rect('clip-path="url(#c0)"'), "more than 1,000,000 elements"),
        ('<mask id="m">' + rect('mask="url(#m)"') + "</mask>", "nesting"),
        ("<text>part</text>", "only 1 × <text>"),
        ('<path d="M0 0L4 NaN"/>', "damaged at"),
        ('<path d="M0 0L4 4 5z"/>', "too few or too many numbers in 'L4 4 5'"),
        ('<path d="4 4h4v4z"/>', "no first M"),
        (rect(width="4furlong"), "no length"),
    ],
    ids=range(7),
)
def test_refused(read, body, words):
    with pytest.raises(InputError, match=words):
        read(body)


INKSCAPE = 'xmlns:i="http://www.inkscape.org/namespaces/inkscape" i:version='


@pytest.mark.parametrize(
    ("head", "width", "length"),
    [
        ('width="80mm" height="5cm"', "50%", 40),
        ('width="400" height="300"', "2in", 50.8),
        (f'width="80mm" height="50mm" {INKSCAPE}"0.48.4"', "90", 25.4),
        (f'width="80mm" height="50mm" {INKSCAPE}"0.92.1"', "96", 25.4),
        ('width="72pt" height="96px" viewBox="0 0 100 100"', "50", 12.7),
        ('width="400px" height="300px"', "90", None),
        ('width="400" height="400" viewBox="0 0 100 100"', "90", None),
    ],
)
def test_the_real_width_of_a_rectangle(read, head, width, length):
    shape = read(rect(width=width), head)
    unit = millimetres(shape.units)
    found = unit and unit * np.ptp(shape.bounds, axis=0)[0]
    assert found == (length and pytest.approx(length, rel=1e-5))


@pytest.mark.parametrize("encoding", ["windows-1251", "Shift_JIS", "UTF-16"])
def test_ids_are_in_the_declared_encoding(tmp_path, encoding):
    text = f'<?xml version="1.0" encoding="{encoding}"?><svg {PAGE}><g id="край">{rect()}</g></svg>'
    (tmp_path / "a.svg").write_bytes(text.encode(encoding))
    assert "край" in load(tmp_path / "a.svg").names()


@pytest.mark.parametrize(
    ("declared", "encoding"),
    [(None, "cp1252"), (None, "utf-16-le"), ("UTF-16", "utf-16-be"), ("UTF-16", "utf-8")]
    + [("UTF-8", "cp1252"), ("ISO-8859-1", "utf-8")],
)
def test_ids_in_an_encoding_that_is_not_declared(tmp_path, declared, encoding):
    head = f'<?xml version="1.0" encoding="{declared}"?>' if declared else ""
    text = f'{head}<svg {PAGE}><g id="Außen">{rect()}</g></svg>'
    (tmp_path / "a.svg").write_bytes(text.encode(encoding))
    assert "Außen" in load(tmp_path / "a.svg").names()


def test_entities_and_instructions_as_illustrator_writes_them(tmp_path):
    body = '<?xpacket end="w"?><!-- a -->' + rect() + hole('style="&st1;"')
    (tmp_path / "a.svg").write_text(
        '<!DOCTYPE svg [<!ENTITY ns "http://www.w3.org/2000/svg"><!ENTITY st1 "fill:#FFF;">]>'
        f'<svg xmlns="&ns;" {PAGE}>{body}</svg>'
    )
    assert area(load(tmp_path / "a.svg")) == pytest.approx(800 - DISC, rel=1e-4)


LAUGHS = "".join(f'<!ENTITY e{k + 1} "{10 * f"&e{k};"}">' for k in range(9))


@pytest.mark.parametrize(
    "doctype",
    [
        '[<!ENTITY e9 SYSTEM "FOLDER/shape.xml">]',
        'SYSTEM "FOLDER/entities.dtd"',
        '[<!ENTITY % more SYSTEM "FOLDER/entities.dtd"> %more;]',
        f'[<!ENTITY e0 "laugh">{LAUGHS}]',
    ],
    ids=range(4),
)
def test_entities_neither_read_other_files_nor_fill_the_memory(tmp_path, doctype):
    (tmp_path / "shape.xml").write_text(other())
    (tmp_path / "entities.dtd").write_text(f"<!ENTITY e9 '{other()}'>")
    doctype = doctype.replace("FOLDER", str(tmp_path))
    (tmp_path / "a.svg").write_text(f"<!DOCTYPE svg {doctype}><svg {PAGE}>{rect()}&e9;</svg>")
    with pytest.raises(InputError, match="its entities cannot be read"):
        load(tmp_path / "a.svg")


def test_a_linked_style_sheet_is_told(tmp_path):
    (tmp_path / "a.svg").write_text(f'<?xml-stylesheet href="a.css"?><svg {PAGE}>{rect()}</svg>')
    with pytest.warns(DDFEMWarning, match="style sheet is another file"):
        assert area(load(tmp_path / "a.svg")) == 800
