"""Tables, workbooks, GeoJSON and WKT, as programs write them."""

import io
import itertools
import json
import zipfile

import numpy as np
import openpyxl
import pytest

from ddfem_app import DDFEMWarning, InputError, show
from ddfem_app.geometry import Polygon, load
from ddfem_app.geometry.files.reading import MOST

ELL = [(0, 0), (4, 0), (4, 1), (1, 1), (1, 3), (0, 3)]
SQUARE, HOLE = [(0, 0), (10, 0), (10, 10), (0, 10)], [(4, 4), (4, 6), (6, 6), (6, 4)]
BESIDE = [(x + 20, y) for x, y in SQUARE]
TURNS = np.linspace(0, 2 * np.pi, 24, endpoint=False)
OVAL = np.column_stack([5 + 2 * np.cos(TURNS), 3 + np.sin(TURNS)]).round(9).tolist()
SMALL = (np.add(OVAL, [15, 9]) / 4).tolist()
OVAL_AREA = 24 * np.sin(np.pi / 12)


@pytest.fixture
def read(tmp_path):
    def read(data, name="shape.csv", **options):
        (tmp_path / name).write_bytes(data.encode() if isinstance(data, str) else data)
        return load(tmp_path / name, **options)

    return read


def rows(pattern, points=ELL):
    """`k` counts from 0, and `n` from 1."""
    return "".join(
        pattern.format(x=x, y=y, k=k, n=k + 1, odd=2 * k * k + 1) + "\n"
        for k, (x, y) in enumerate(points)
    )


def closed(points):
    return [*points, points[0]]


def beside(left, right):
    pairs = itertools.zip_longest(left, right, fillvalue=("", ""))
    return "".join(f"{a},{b},{c},{d}\n" for (a, b), (c, d) in pairs)


def area(shape):
    return shape.curves.areas.sum()


def assert_corners(shape, points):
    assert isinstance(shape, Polygon)
    assert np.array(sorted(shape.points.tolist())) == pytest.approx(np.array(sorted(points)))


LAYOUTS = {
    "pandas": ",x,y\n" + rows("{k},{x:.1f},{y:.1f}"),
    "pandas with tabs": "\ty\tx\n" + rows("{k}\t{y}\t{x}"),
    "pandas, filtered": ",x,y\n" + rows("{odd},{x},{y}"),
    "pandas, saved twice": ",Unnamed: 0,x,y\n" + rows("{k},{k},{x},{y}"),
    "pandas, no names": "0,1\n" + rows("{x:.1f},{y:.1f}"),
    "pandas, no names, index": ",0,1\n" + rows("{k},{x},{y}"),
    "pandas, no names, z": "0,1,2\n" + rows("{x:.1f},{y:.1f},5.0"),
    "MATLAB, printed": "P =\n\n   1.0e+03 *\n\n" + rows("    0.00{x}0    0.00{y}0"),
    "MATLAB, typed": "P = [" + "; ".join(f"{x} {y}" for x, y in ELL) + "; ];",
    "a list of NumPy's numbers": str([tuple(point) for point in np.array(ELL, float)]),
    "ImageJ, with centres of mass": " ,X,Y,XM,YM\n" + rows("{n},{x},{y},{x}.1,{y}.1"),
    "scikit-image": "row,col\n" + rows("{y},{x}"),
    "napari": "index,shape-type,vertex-index,axis-0,axis-1\n" + rows("0,polygon,{k},{y},{x}"),
    "a survey": "P,N,E,Z,D\n" + rows("{n},{y},{x},10{k}.5,FENCE"),
    "edges": "Start X,Start Y,End X,End Y\n" + beside(ELL, closed(ELL)[1:]),
    "pandas, no header": rows("{k},{x},{y}"),
    "pandas, printed": "     x    y\n" + rows("{odd}  {x:.1f}  {y:.1f}") + "\n[6 rows x 2 columns]",
    "pandas, printed, no names": "     0    1\n" + rows("{k}  {x:.1f}  {y:.1f}"),
    "pandas, Windows": ("x,y\n" + rows("{x},{y}")).replace("\n", "\r\r\n"),
    "markdown": "|    |  x |  y |\n|---:|---:|---:|\n" + rows("| {k} | {x} | {y} |"),
    "R csv2": '"";"x";"y"\n' + rows('"{n}";{x},0;{y},0'),
    "R table": '"x" "y"\n' + rows('"{n}" {x} {y}'),
    "R table with commas": '"y","x"\n' + rows('"p{n}",{y},{x}'),
    "R matrix": '"","V1","V2"\n' + rows('"{n}",{x},{y}'),
    "R, saved twice": '"","X","x","y"\n' + rows('"{n}",{n},{x},{y}'),
    "R, printed": "     [,1] [,2]\n" + rows("[{n},]    {x}    {y}"),
    "savetxt": "# y x\n" + rows("{y:.18e} {x:.18e}"),
    "savetxt, commas in the header": "# id, y, x\n" + rows("{k} {y} {x}"),
    "savetxt, turned": "0 4 4 1 1 0\n0 0 1 1 3 3\n",
    "turned, with names": "y,0,0,1,1,3,3\nx,0,4,4,1,1,0\n",
    "NumPy, printed": repr(np.array(ELL, dtype=float)),
    "a list": json.dumps(ELL),
    "MATLAB": "P = [" + rows("{x} {y};")[:-2] + "];",
    "COMSOL": "% Model: a.mph\n% Dimension: 2\n% X      Y     T (K)\n" + rows("{x} {y} 29{odd}.5"),
    "ParaView": '"T","Points:0","Points:1","Points:2"\n' + rows("{odd}.5,{x},{y},0"),
    "ImageJ": " ,Area,Mean,X,Y\n" + rows("{n},0,{odd},{x},{y}"),
    "AutoCAD": rows("at point  X=   {x:.4f}  Y=   {y:.4f}  Z=   0.0000"),
    "Tecplot": 'VARIABLES = "Y" "X"\nZONE I=6\n' + rows("{y} {x}"),
    "survey": "Point,Northing,Easting,Elevation,Code\n" + rows("10{n},{y},{x},{odd}.2,FENCE"),
    "prose in a comment": "# y and x were measured twice\n" + rows("{x} {y}"),
    "hash for the index": "#,x,y\n" + rows("{n},{x},{y}"),
    "hash after a word": "Point #,Y,X\n" + rows("{odd},{y},{x}"),
    "names of two words": "Point No Y X Wall type\n" + rows("{n} {y} {x} steel"),
    "long names": "Y Coordinate (mm),X Coordinate (mm)\n" + rows("{y},{x}"),
    "prefixes": "pos_y,pos_x,x_err,y_err\n" + rows("{y},{x},0.{n},0.{odd}"),
    "units after spaces": "y mm x mm\n" + rows("{y} {x}"),
    "a row of units": "y;x\nmm;mm\n" + rows("{y};{x}"),
    "units in cells": rows("{x} mm,{y} mm"),
    "numbers above the header": "Date,2024,12\nScale,1,1\n\nx,y\n" + rows("{x},{y}"),
    "numbers in the title": "Section 120 450\n" + rows("{x} {y}"),
    "xz": "x,y,z\n" + rows("{x},{k}e-17,{y}"),
    "xz alone": "z,x\n" + rows("{y},{x}"),
    "yz, unnamed": rows("7 {x} {y}"),
    "index and z": rows("{n} {x} {y} 0"),
    "labels": rows("P{n},{x},{y}"),
    "labels of two words": "name x y\nleft foot 0 0\n" + rows("p {x} {y}", ELL[1:]),
    "labels with separators": 'name,x,y\na;b\tc,0,0\n"two\nlines",4,0\n'
    + rows("p,{x},{y}", ELL[2:]),
    "some labels": "name\tx\ty\tz\nfoot\t0\t0\t0\n" + rows("\t{x}\t{y}\t0", ELL[1:]),
    "some labels, spaces": "name x y\nfoot 0 0\n" + rows("     {x} {y}", ELL[1:]),
    "some weights": "w\tx\ty\tv\n.5\t0\t0\t\n" + rows("\t{x}\t{y}\t7", ELL[1:]),
    "fixed width": " w  x  y  v\n.5  0  0  7\n" + rows("    {x}  {y}  7", ELL[1:]),
    "a remark on the first": "0 0 start here\n" + rows("{x} {y}", ELL[1:]),
    "sides": "side,x,y\n" + rows("a,{x},{y}", ELL[:3]) + rows("b,{x},{y}", ELL[3:]),
    "padding tabs": "x\t\ty\n0\t\t0\n" + rows("{x}\t{y}", ELL[1:]),
    "a margin": ",,\n,Bracket,\n,x,y,\n" + rows(",{x},{y},"),
    "rows in quotes": '"x,y"\n' + rows('"{x},{y}"'),
    "count": "6\n" + rows("{x} {y}"),
    "count and dimension": "6 2\n" + rows("{x:.3f} {y:.3f}"),
    "Triangle": "6 2 0 0\n" + rows("{n} {x} {y}"),
    "Surfer": "7,1\n" + rows("{x},{y}", closed(ELL)),
    "footer": rows("{x},{y}") + "\nEND\nDrawn by A. N. Other in 2019\n",
}


@pytest.mark.parametrize("way", LAYOUTS)
def test_layouts(read, way):
    assert_corners(read(LAYOUTS[way]), ELL)


@pytest.mark.parametrize(
    "points",
    [
        [(0, 1), (0, 0), (4, 0), (4, 2), (2, 2), (2, 1)],
        [(0, 1), (-1, 0), (0, -1), (1, 0)],
        [(4, 0), (4, 2), (2, 3), (0, 2), (0, 0)],
        [(0, 0), (1, 2), (2, 3), (3, 2), (4, 0)],
    ],
)
def test_points_that_only_look_like_a_header_or_an_index(read, points):
    assert_corners(read(rows("{x},{y}", points)), points)
    assert_corners(read("x y\n" + rows("{x} {y} 0", points)), points)


def test_an_empty_row_within_a_curve(read):
    assert_corners(read(rows("{x},{y}", OVAL[:11]) + "\n" + rows("{x},{y}", OVAL[11:])), OVAL)


def test_polar(read):
    for name, turn in (("theta", 360), ("theta (rad)", 2 * np.pi)):
        text = f"{name},r\n" + "".join(f"{turn * k / 4},2\n" for k in range(4))
        assert area(read(text)) == pytest.approx(8)


LOOPS = {
    "closed": lambda a, b: rows("{x},{y}", closed(a) + closed(b)),
    "closed, blank": lambda a, b: rows("{x} {y}", closed(a)) + "\n" + rows("{x} {y}", b),
    "NaN": lambda a, b: rows("{x},{y}", a) + "NaN,NaN\n" + rows("{x},{y}", b) + "NaN,NaN\n",
    "column": lambda a, b: "x,y,loop\n" + rows("{x},{y},0", a) + rows("{x},{y},1", b),
    "unnamed column": lambda a, b: rows("1 {x} {y}", a) + rows("2 {x} {y}", b),
    "names": lambda a, b: "what,x,y\n" + rows("rim,{x},{y}", a) + rows("other,{x},{y}", b),
    "index": lambda a, b: ",x,y\n" + rows("{k},{x},{y}", a) + rows("{k},{x},{y}", b),
    "titles": lambda a, b: "Loop 1\n" + rows("{x} {y}", a) + "Loop 2\n" + rows("{x} {y}", b),
    "counts": lambda a, b: "2\n4\n" + rows("{x} {y}", a) + "4\n" + rows("{x} {y}", b),
    "Surfer": lambda a, b: "".join("5,1\n" + rows("{x},{y}", closed(p)) for p in (a, b)),
    "GMT": lambda a, b: ">\n" + rows("{x} {y}", a) + ">\n" + rows("{x} {y}", b),
    "side by side": lambda a, b: "x,y,x_hole,y_hole\n-,-,-,-\n" + beside(closed(a), b),
    "MSES": lambda a, b: rows("{x} {y}", a) + "999.0 999.0\n" + rows("{x} {y}", b),
}


@pytest.mark.parametrize("way", LOOPS)
def test_several_loops(read, way):
    plate = read(LOOPS[way](SQUARE, HOLE))
    assert area(plate) == 96 and "hole1" in plate.names()
    assert area(read(LOOPS[way](SQUARE, BESIDE), scale=2)) == 800


@pytest.mark.parametrize(
    "text",
    [
        '0,0\n"1,200.5",0\n"1,200.5",500\n0,500',
        "0;0\n1.200,5;0\n1.200,5;500\n0;500",
        "0;0\n1\u202f200,5;0\n1 200,5;500\n0;500",
        "0\t0\n1'200.5\t0\n1’200.5\t500\n0\t500",
        "0 0\n1,200.5 0\n1,200.5 500\n0 500",
        "-0,5;0\n1.200;0\n1.200;500\n-0,5;500",
    ],
)
def test_thousands(read, text):
    assert area(read(text)) == 600_250


X = ((1 - np.cos(np.linspace(0, np.pi, 12))) / 2).round(6)
UPPER, LOWER = (np.column_stack([X, k * X * (1 - X)]).round(6).tolist() for k in (0.4, -0.1))
SELIG = rows("{x} {y}", UPPER[::-1] + LOWER[1:])
BOTH = [(x, f"{a} {b}") for (x, a), (_, b) in zip(UPPER, LOWER, strict=True)]
AIRFOILS = {
    "Selig": "NACA 63 412\n" + SELIG + "\nDigitised from a drawing of 1931\n",
    "Lednicer": "foil\n12. 12.\n\n" + rows("{x} {y}", UPPER) + "\n" + rows("{x} {y}", LOWER),
    "wrong counts": "foil\n13. 12.\n" + rows("{x} {y}", UPPER + LOWER),
    "no counts": rows("{x} {y}", UPPER + LOWER),
    "one nose": rows("{x} {y}", UPPER + LOWER[1:]),
    "tail to nose": rows("{x} {y}", UPPER[::-1] + LOWER[::-1]),
    "titles": "Upper\n" + rows("{x} {y}", UPPER[::-1]) + "Lower\n" + rows("{x} {y}", LOWER[1:]),
    "MSES": "foil\n-2.0 3.0 -2.5 3.0\n" + SELIG,
    "one x": "x/c y_upper y_lower\n" + rows("{x} {y}", BOTH),
    "side by side": beside(UPPER, LOWER),
    "side by side, named": "x,y,x,y\n" + beside(UPPER, LOWER),
    "one side named": "x y y_lower\n" + rows("{x} {y}", BOTH),
    "a column of camber": "x yc yu yl\n" + rows("{x} 0.00{k} {y}", BOTH),
    "fixed width": rows("{x:9.6f}{y:9.6f}", UPPER[::-1] + LOWER[1:]),
    "with camber": "Name,foil\nChord(mm),1\n,\nAirfoil surface,\nX(mm),Y(mm)\n"
    + SELIG.replace(" ", ",")
    + ",\nCamber line,\nX(mm),Y(mm)\n"
    + rows("{x},{y}", [(x, y / 3) for x, y in UPPER])
    + ",\nChord line,\nX(mm),Y(mm)\n0,0\n1,0\n",
}


@pytest.mark.parametrize("way", AIRFOILS)
def test_airfoils(read, way):
    assert_corners(read(AIRFOILS[way], "foil.dat"), UPPER + LOWER[1:-1])


@pytest.mark.parametrize(
    ("text", "note", "measure"),
    [
        ('x,y\n0,0\n"1,200",0\n"1,200",500\n0,500', "1,200 was read as 1200.*decimal=", 600_000),
        ("0;0\n1.200;0\n1.200;500\n0;500", "read as 1200, but may mean 1.2", 600_000),
        (rows("{x},000\t{y},000", HOLE), "may mean 4000", 4),
        ("x,y,x.1,y.1\n" + beside(SQUARE, HOLE), "2 pairs of columns.*columns=", 96),
        ("x,y,bulge\n" + rows("{x},{y},1", SQUARE), "'bulge' was not used.*DXF", 100),
        ("2412 12\n" + rows("{x} {y}", OVAL), "line 1.*taken for a title", OVAL_AREA),
        (rows("{x},{y}", OVAL + [(5.0, 3.0)]), "line 25.*remove it", OVAL_AREA * 23 / 24),
        (rows("{x},{y}", OVAL + SMALL), "line 25.*start of another", OVAL_AREA * 15 / 16),
        (rows("{x} {y}", [(k, k * k) for k in range(11)]), "one side of a profile", 165),
        (rows("{x},{y}", SQUARE) + "\n" + rows("{x},{y}", HOLE), "line 5.*another loop", 96),
        ("0,1\n1,0\n5,0\n5,2\n1,2", "line 1.*numbers of the columns", 9),
        ("9\n" + rows("{x} {y}"), "announces 9 points but holds 6", 6),
        ("name,x,y\n" + rows("p,{x},{y}") + "Total,10,8", "summary", 6),
        ("about 0,0\n4,0\n4,2\n0,2", "line 1.*taken for a title", 4),
        ("loop,x,y\n" + rows("a,{x},{y}", ELL[:5]) + "b,0,3", "'loop' was not used", 6),
    ],
)
def test_what_is_ambiguous_is_told(read, text, note, measure):
    with pytest.warns(DDFEMWarning, match=note):
        assert area(read(text)) == pytest.approx(measure)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y,w\n0,0,1\n4,,1\n4,2,1\n0,2,1", "line 3 is not a point"),
        ("x\ty\tw\n0\t0\t1\n\t0\t1\n4\t2\t1\n0\t2\t1", "line 3 is not a point"),
        (",0\n4,0\n4,2\n0,2", "line 1 is not a point"),
        ("n/a 0\n4 0\n4 2\n0 2", "line 1 is not a point"),
        ("x,y\n0.5,\n4,0\n4,2\n0,2", "line 2 is not a point"),
        ("0 0\n4 0\n4 2\n0 2;*", "line 4 is not a point"),
        ("0 0\n4 0\nX4.5 Y1.5\n4 2\n0 2\n0 1", "line 3 is not a point"),
        ("about " + rows("{x},{y}"), "crosses.*line 1.*taken for a title"),
        ("x,y\n0,0\n4,0\n4,2\n0", "line 5 is not a point"),
        ("x,y\n0,0\n1,200,0\n1,200,500\n0,500", "is not a point|commas"),
        ("x,y\n0,5,0,5\n4,5,0,5\n4,5,2,25\n0,5,2,5", "commas were both"),
        (rows("{x},{y}", OVAL[:9]) + "nan,nan\n" + rows("{x},{y}", OVAL[10:]), "line 10 is not"),
        (
            rows("{k} {x} {y}", OVAL[:5]) + ".. ... ...\n" + rows("2{k} {x} {y}", OVAL[19:]),
            "line 6",
        ),
        ("x_old,y_old,x_new,y_new\n" + beside(SQUARE, HOLE), "several columns.*columns="),
        ("x camber thickness\n" + rows("{x} {y}", BOTH), "columns="),
        ("x,y,z\n" + rows("{x},{y},{odd}"), "third varies.*columns="),
        ("0 0\n2 1\n2 -1\n0 0\n-2 1\n-2 -1\n0 0", "touches"),
        (LOOPS["column"](SQUARE, [(x + 5, y) for x, y in HOLE]), "crosses"),
    ],
)
def test_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.long
def test_options(read, tmp_path, capsys):
    text = "u;v;w\n" + rows("{odd};{y};{x}.000")
    assert area(read(text, columns=("W", "v"), decimal=".")) == 6
    flags = ["--columns", "3,2", "--decimal", ",", "--json", "--out", str(tmp_path)]
    read(text.replace(";0.000", ";0"), columns=(3, 2), decimal=".")
    assert show.main([str(tmp_path / "shape.csv"), *flags]) == 0
    assert json.loads(capsys.readouterr().out)["upper"] == [4000, 3]
    assert read("x [mm],y [mm]\n" + rows("{x},{y}")).units == "mm"
    with pytest.raises(InputError, match="unknown column.*choose from u, v, w"):
        read(text, columns=("x", "y"))
    with pytest.raises(InputError, match="sheet is an option for workbooks"):
        read(text, sheet=1)


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the part"])
    for name, lines in sheets.items():
        sheet = book.create_sheet(name)
        for line in lines:
            sheet.append(line)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


@pytest.mark.parametrize(
    "lines",
    [
        ELL,
        [["Bracket"], [], [None, "no.", "Y (mm)", "X (mm)"]]
        + [[None, k or None, y, x] for k, (x, y) in enumerate(ELL)],
        [["x", "y"], [*ELL[0], None, "thickness", 3], *ELL[1:]],
        [[f"{x},0", f"{y},0"] for x, y in ELL],
        [[f"{x},{y},0"] for x, y in ELL],
    ],
)
def test_workbooks(read, lines):
    assert_corners(read(workbook(Outline=lines), "Part.XLSX"), ELL)


def test_sheets_formulas_and_bombs(read, monkeypatch):
    data = workbook(Ell=ELL, Square=SQUARE)
    with pytest.warns(DDFEMWarning, match="'Ell' was read.*'Square'.*sheet="):
        assert area(read(data, "a.xlsx")) == 6
    assert area(read(data, "a.xlsx", sheet="square")) == area(read(data, "a.xlsx", sheet=3)) == 100
    with pytest.raises(InputError, match="formula in A7 has no stored result"):
        read(workbook(Ell=[*ELL, ["=-1", "=2"]]), "a.xlsx")
    with pytest.raises(InputError, match="truncated"):
        read(data[:-99], "a.xlsx")
    with zipfile.ZipFile(stream := io.BytesIO(data), "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/padding.xml", " " * 10**6)
    monkeypatch.setitem(MOST, "bytes when unpacked", 10**6)
    with pytest.raises(InputError, match="bytes when unpacked"):
        read(stream.getvalue(), "a.xlsx")


def ring(points, extra=""):
    return "(" + ", ".join(f"{x} {y}{extra}" for x, y in closed(points)) + ")"


def features(*geometries, **more):
    own = [{"type": "Feature", "properties": {"a": "[["}, "geometry": g} for g in geometries]
    return json.dumps({"type": "FeatureCollection", "features": own, **more})


def polygon(*loops):
    return {"type": "Polygon", "coordinates": [closed(loop) for loop in loops]}


NEIGHBOUR = [(x + 10, y) for x, y in SQUARE]
PLATE = f"({ring(SQUARE)}, {ring(HOLE)})"


@pytest.mark.parametrize(
    ("name", "text", "measure"),
    [
        ("a.geojson", json.dumps(polygon(SQUARE, HOLE)), 96),
        ("a.json", features(polygon(SQUARE, HOLE), None, polygon(BESIDE)), 196),
        ("a.geojson", features(polygon(SQUARE), polygon(NEIGHBOUR)), 200),
        ("a.geojson", features(polygon([(x + 5e5, y + 6e6, 12) for x, y in ELL])), 6),
        ("a.geojson", features({"type": "LineString", "coordinates": closed(ELL)}), 6),
        ("a.wkt", f"POLYGON {PLATE}", 96),
        ("a.txt", f"SRID=25832;multipolygon({PLATE},\n({ring(BESIDE)}))", 196),
        ("a.wkt", f"POLYGON Z ({ring(ELL, ' 7')})\nPOLYGON ({ring(BESIDE)})", 106),
        ("a.csv", f'WKT,id\n"MULTIPOLYGON ({PLATE})",1\n', 96),
        ("a.wkt", f"POLYGON ({ring(SQUARE)}, {ring([(0, 5), (2, 4), (2, 6)])})", 98),
    ],
    ids=range(10),
)
def test_geojson_and_wkt(read, name, text, measure):
    assert area(read(text.encode("utf-8-sig"), name)) == pytest.approx(measure, rel=1e-5)


def test_gis_notes_and_refusals(read):
    with pytest.warns(DDFEMWarning, match="1 polygon lies within.*inner ring"):
        assert area(read(features(polygon(SQUARE), polygon(HOLE)), "a.wkt")) == 100
    with pytest.warns(DDFEMWarning, match="1 × Point"):
        assert area(read(f"GEOMETRYCOLLECTION (POINT (1 2), POLYGON {PLATE})", "a.wkt")) == 96
    for text, message in [
        ('{"a":' + "[" * 10**5, "levels of nesting"),
        ("GEOMETRYCOLLECTION (" * 10**4, "levels of nesting"),
        (features(polygon(ELL))[:-9], "truncated"),
        (f"POLYGON {PLATE}"[:-4], "truncated"),
        ("POLYGON ((0 0, 2 2, 2 0, 0 2, 0 0))", r"invalid near \(1, 1\)"),
        ("LINESTRING (0 0, 1 1)", "no polygon"),
        ("CURVEPOLYGON (CIRCULARSTRING (0 0, 2 0, 0 0))", "straight segments"),
    ]:
        with pytest.raises(InputError, match=message):
            read(text, "a.wkt")
