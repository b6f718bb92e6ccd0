"""What a table, a workbook or a GIS file states about its numbers is applied."""

import json
import warnings

import numpy as np
import openpyxl
import pytest

from ddfem_app import InputError
from ddfem_app.geometry import load

CORNERS = [(0, 0), (3, 0), (3, 2), (1, 2), (0, 1)]  # an area of 5.5
A, E2 = 6_378_137.0, 0.00669437999014  # WGS 84


@pytest.fixture
def read(tmp_path):
    def read(text, name="shape.csv", **options):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return quietly(tmp_path / name, **options)

    return read


def quietly(path, **options):
    with warnings.catch_warnings(action="ignore"):
        return load(path, **options)


def area(shape):
    return shape.curves.areas.sum()


def size(shape):
    return shape.bounds[1] - shape.bounds[0]


def rows(pattern, factor=10, points=CORNERS):
    """With y in a unit that is `factor` times smaller than that of x."""
    return "".join(
        pattern.format(x=x, y=y * factor, n=n) + "\n" for n, (x, y) in enumerate(points, start=1)
    )


HOLE = [(1, 0.5), (2, 0.5), (2, 1), (1, 1), (1, 0.5)]
MIXED = {
    "brackets": ("x (cm),y (mm)\n" + rows("{x},{y}"), "cm"),
    "y first": ("Y [mm];X [cm]\n" + rows("{y};{x}"), "cm"),
    "suffixes": ("x_ft,y_in\n" + rows("{x},{y}", 12), "ft"),
    "words": ("x in Metres,y in centimetres\n" + rows("{x},{y}", 100), "metres"),
    "micrometres": ("x/mm y/µm\n" + rows("{x} {y}", 1000), "mm"),
    "a rare unit": ("x (in),y (pt)\n" + rows("{x},{y}", 72), "in"),
    "x and z": ("x (cm),y (m),z (mm)\n" + rows("{x},0,{y}"), "cm"),
    "a row of units": ("no,x,y,p\n-,cm,mm,MPa\n" + rows("{n},{x},{y},7"), "cm"),
    "a row of units, spaces": ("no x y\n  [cm] [mm]\n" + rows("{n} {x} {y}"), "cm"),
    "a row of units, comment": ("# x y\n# cm mm\n" + rows("{x} {y}"), "cm"),
    "a row of units alone": ("cm;mm\n" + rows("{x};{y}"), "cm"),
    "a row of units, survey": ("N,E\nmm,cm\n" + rows("{y},{x}"), "cm"),
    "cells": (rows("{x} cm,{y}mm"), "cm"),
    "cells, spaces": ("x y\n" + rows("{x} cm {y} mm"), "cm"),
    "cells of one column": ("0,0\n3 cm,0\n30 mm,2 cm\n0.01 m,20 mm\n0,1 cm", "cm"),
    "a cell against its header": ("x (cm),y (cm)\n0,0\n3,0\n3,20 mm\n1,2\n0,1", "cm"),
    "signs in a title": ("Rib 3' long, bent 30° 40°\n" + rows("{x},{y}", 1), None),
    "sizes in a title": ("Plate 3 m long, 20 mm thick\n" + rows("{x},{y}", 1), None),
    "prose about the axes": ("x and y in plan\nx,y\n" + rows("{x},{y}", 1), None),
    "a column of one unit": ("x,y,unit\n" + rows("{x},{y},ft", 1), "ft"),
    "labels in and out": ("0,0,in\n3,0,in\n3,2,out\n1,2,in\n0,1,out", None),
    "turned": ("x (cm),0,3,3,1,0\ny (mm),0,0,20,20,10", "cm"),
    "a statement": ("# Units: inches\n" + rows("{x} {y}", 1), "inches"),
    "a sentence": ("All dimensions in mm\nx y\n" + rows("{x} {y}", 1), "mm"),
    "in is no inch": ("x in m,y in plan\n" + rows("{x},{y}", 1), "m"),
    "lateral is no latitude": ("long (cm),lat (mm)\n" + rows("{x},{y}"), "cm"),
}


@pytest.mark.parametrize("way", MIXED)
def test_everything_comes_in_the_unit_of_x(read, way):
    text, units = MIXED[way]
    shape = read(text)
    assert np.array(sorted(shape.points.tolist())) == pytest.approx(np.array(sorted(CORNERS)))
    assert (shape.units, shape.notes) == (units, [])


def test_each_loop_has_its_own_units(read):
    hole = [(10 * x, 10 * y) for x, y in HOLE]
    outer = rows("{x},{y}", 1, [*CORNERS, CORNERS[0]])
    below = f"x (cm),y (cm)\n{outer}x (mm),y (mm)\n" + rows("{x},{y}", 1, hole)
    pairs = "".join(f"{a},{b},{c},{d}\n" for (a, b), (c, d) in zip(CORNERS, hole, strict=True))
    for text in below, "x,y,x_hole,y_hole\ncm,cm,mm,mm\n" + pairs:
        assert area(read(text)) == pytest.approx(5)


def test_a_radius_and_an_angle_have_their_units(read):
    shape = read("r,theta\ncm,deg\n0,0\n2,0\n20 mm,6")
    assert (area(shape), shape.units) == (pytest.approx(2 * np.sin(np.radians(6))), "cm")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x (px),y (mm)\n" + rows("{x},{y}"), "px and mm, and some have no unit"),
        ("x (mm),y (Zoll)\n" + rows("{x},{y}"), "mm and Zoll, and some have no unit"),
        ("x,y\nmm,Zoll\n" + rows("{x},{y}"), "mm and Zoll, and some have no unit"),
        ("0,0\n3 cm,0\n30 mm,2 cm\n1,20 mm", "cm and mm, and some have no unit"),
        ("x (m),y (10^-3 m)\n" + rows("{x},{y}"), "has a factor"),
        ("x [mm],y [mm*10]\n" + rows("{x},{y}"), "has a factor"),
        ("x y\n[1e-2 m] [1e-3 m]\n" + rows("{x} {y}"), "line 2 has a factor"),
        ("x [mm],y [0.5 mm]\n" + rows("{x},{y}"), "has a factor"),
        ("x,y\n(m),(10^-3 m)\n" + rows("{x},{y}"), "some have no unit"),
        (rows("{x}'\t{y}\""), "units \" and ' beside the numbers"),
        (rows('{x}\',"{y}"""'), "units \" and ' beside the numbers"),
        ("x,unit,y,unit\n" + rows("{x},cm,{y},mm"), "cm and mm beside the numbers"),
        ("x,y,unit\n0,0,cm\n30,0,mm\n3,2,cm", "cm and mm beside the numbers"),
        ("lat lon\n48° S 11° W\n48° S 12° W\n49° S 12° W", "no points"),
        ("lon,lat\n35,139\n36,139\n36,140", "latitude of 140.*swapped"),
        ("lon,lat\n-120,0\n0,-60\n120,0\n0,60", "hemisphere"),
    ],
)
def test_what_cannot_be_converted(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def zone(width, south, north):
    """The exact area of the ellipsoid between two meridians and two parallels."""
    sine, e = np.sin(np.radians([south, north])), np.sqrt(E2)
    primitive = sine / (1 - E2 * sine**2) + np.arctanh(e * sine) / e
    return np.radians(width) * A**2 * (1 - E2) / 2 * np.diff(primitive)[0]


def box(west, south, east, north):
    return [(west, south), (east, south), (east, north), (west, north), (west, south)]


def geojson(*rings, **more):
    return json.dumps({"type": "MultiPolygon", "coordinates": [[ring] for ring in rings], **more})


def wkt(ring):
    return "POLYGON ((" + ", ".join(f"{x} {y}" for x, y in ring) + "))"


def named(name):
    return {"type": "name", "properties": {"name": name}}


WRITERS = {
    "GeoJSON": geojson,
    "CRS84": lambda ring: geojson(ring, crs=named("urn:ogc:def:crs:OGC:1.3:CRS84")),
    "NAD83": lambda ring: geojson(ring, crs={"type": "EPSG", "properties": {"code": 4269}}),
    "no crs": lambda ring: geojson(ring, crs=None),
    "WKT": wkt,
    "EWKT": lambda ring: f"SRID=4326;{wkt(ring)}",
    "lon, lat": lambda ring: "lon,lat\n" + rows("{x},{y}", 1, ring),
    "lat, lon": lambda ring: "id;Latitude (°);Longitude (°)\n" + rows("{n};{y}°;{x}°", 1, ring),
    "west": lambda ring: "lat (°N),lon (°W)\n" + rows("{y},{x}", 1, [(-x, y) for x, y in ring]),
}


@pytest.mark.parametrize("way", WRITERS)
@pytest.mark.parametrize(
    ("west", "south"), [(-71.3, -41.1), (179.99, -16.8), (15.6, 78.2), (40, -89.9)]
)
def test_a_field_has_its_true_size(read, way, west, south):
    east = (west + 0.03 + 180) % 360 - 180
    ring = box(west, south, east, south + 0.01)
    shape = read(WRITERS[way](ring), "field.txt")
    middle = np.radians(south + 0.005)
    meridian = np.radians(0.01) * A * (1 - E2) / (1 - E2 * np.sin(middle) ** 2) ** 1.5
    assert area(shape) == pytest.approx(zone(0.03, south, south + 0.01), rel=1e-5)
    assert size(shape)[1] == pytest.approx(meridian, rel=1e-4)
    assert shape.units == "m" and "projected to metres" in shape.notes[-1]


def test_east_is_x_and_north_is_y(read):
    text = "lat,lon\n48,11\n48,11.03\n48.01,11\n"
    for shape in read(text), read(text, columns=("lat", "lon")):
        assert shape((-900, -400)) < 0 < shape((900, 400))


def test_parts_that_are_cut_at_the_date_line_are_joined(read):
    shape = read(geojson(box(179.9, 65, 180, 65.1), box(-180, 65.02, -179.8, 65.1)), "a.geojson")
    assert area(shape) == pytest.approx(zone(0.1, 65, 65.1) + zone(0.2, 65.02, 65.1), rel=1e-4)
    assert len(shape.curves.areas) == 1


def test_the_edges_of_a_state_follow_its_parallels(read):
    shape = read(geojson(box(-111, 41, -104, 45), crs=named("EPSG:4326")), "a.geojson")
    assert area(shape) == pytest.approx(zone(7, 41, 45), rel=5e-4)


def test_around_a_pole(read):
    corners = [(lon, 89.99) for lon in (-135, -45, 45, 135, -135)]
    radius = np.radians(0.01) * A / np.sqrt(1 - E2)
    assert area(read(WRITERS["lon, lat"](corners))) == pytest.approx(2 * radius**2, rel=1e-6)
    for ring in corners, box(-180, -90, 180, -89), box(-180, 10, 180, 20):
        with pytest.raises(InputError, match="surrounds a pole"):
            read(geojson(ring, crs=named("EPSG:4326")), "a.geojson")
    sheet = read(f"SRID=3031;{wkt(box(-1e3, -1e3, 1e3, 1e3))}", "a.wkt")
    assert area(sheet) == pytest.approx((2e3 / 0.97276901) ** 2, rel=1e-6)  # the scale at the pole


def test_grads_are_refused(read):
    with pytest.raises(InputError, match="in grad"):
        read(f"SRID=4807;{wkt(box(2, 50, 2.1, 50.1))}", "a.wkt")


def test_web_mercator_is_brought_to_the_ground(read):
    x, y = A * np.radians([24.9, 24.92]), A * np.arcsinh(np.tan(np.radians([60.1, 60.11])))
    shape = read(f"SRID=3857;{wkt(box(x[0], y[0], x[1], y[1]))}", "a.wkt")
    assert (area(shape), shape.units) == (pytest.approx(zone(0.02, 60.1, 60.11), rel=1e-5), "m")


@pytest.mark.parametrize(
    ("text", "corner", "units"),
    [
        (geojson(box(0, 0, 1, 1)), (0, 0), None),
        (geojson(box(0.25, 0.125, 1.25, 1.125)), (0.25, 0.125), None),
        (geojson(box(50.25, 40, 51.25, 41), crs="plane"), (50.25, 40), None),
        (wkt(box(70, 50, 71, 51)), (70, 50), None),
        (f"SRID=0;{wkt(box(70.25, 50, 71.25, 51))}", (70.25, 50), None),
        (geojson(box(5e5, 6e6, 5e5 + 1, 6e6 + 1), crs=named("EPSG:32632")), (5e5, 6e6), "m"),
        (f"SRID=2263;{wkt(box(1e6, 2e5, 1e6 + 1, 2e5 + 1))}", (1e6, 2e5), "US survey foot"),
        (f"SRID=2218;{wkt(box(1e4, 2e4, 1e4 + 1, 2e4 + 1))}", (1e4, 2e4), "m"),
    ],
    ids=range(8),
)
def test_lengths_stay_as_they_are(read, text, corner, units):
    shape = read(text, "a.geojson")
    assert np.array(shape.bounds) == pytest.approx(np.add(corner, [[0], [1]]), rel=1e-12)
    assert (shape.units, shape.notes) == (units, [])


def test_a_sequence_of_json_texts(read):
    records = [f"\x1e{geojson(box(0, y, 1, y + 1))}\n" for y in (0, 1)]
    assert area(read("".join(records), "a.geojson")) == 2


def test_doubt_about_the_system_is_told(read):
    for text, note in [
        (geojson(box(2.1, 3, 3.1, 4)), "taken for lengths"),
        (geojson(box(7.03125, 9, 8.03125, 10)), "taken for lengths"),
        (f"SRID=999999;{wkt(box(2, 3, 3, 4))}", "999999 is unknown"),
        (f"SRID=4326;{wkt(box(2000, 3, 2001, 4))}", "beyond 360"),
    ]:
        shape = read(text, "a.wkt")
        assert area(shape) == pytest.approx(1) and note in shape.notes[0]
    with pytest.raises(InputError, match="mixes the coordinate systems 3857 and 4326"):
        read("".join(f"SRID={code};{wkt(box(2, 3, 3, 4))}\n" for code in (4326, 3857)), "a.wkt")


def sheet_with(lines):
    sheet = openpyxl.Workbook().active
    for line in lines:
        sheet.append(line)
    return sheet


def saved(sheet, folder, /, **options):
    sheet.parent.save(folder / "a.xlsx")
    return quietly(folder / "a.xlsx", **options)


def test_hidden_rows_are_left_out(tmp_path):
    points = [(y, x) for x, y in CORNERS]
    sheet = sheet_with([("y", "x"), (7, 7), *points[:2], ("#N/A", 1), ("=1", 2), *points[2:]])
    sheet.auto_filter.ref = "A1:B9"
    for number in 1, 2, 5, 6:
        sheet.row_dimensions[number].hidden = True
    shape = saved(sheet, tmp_path)
    assert sorted(map(tuple, shape.points)) == sorted(CORNERS)
    assert "4 numbers in hidden cells" in shape.notes[0]


def test_hidden_columns_count_only_if_they_are_asked_for(tmp_path):
    sheet = sheet_with([("x", "y", "x", "y"), *[(2 * x, 2 * y, x, y) for x, y in CORNERS]])
    sheet.column_dimensions.group("A", "B", hidden=True)
    assert area(saved(sheet, tmp_path)) == 5.5
    assert area(saved(sheet, tmp_path, columns=(1, 2))) == 22
    sheet.column_dimensions.group("A", "D", hidden=True)
    with pytest.raises(InputError, match="no points.*20 numbers in hidden cells"):
        saved(sheet, tmp_path)


def test_a_hidden_sheet_counts_only_if_it_is_asked_for(tmp_path):
    draft = sheet_with([(2 * x, 2 * y) for x, y in CORNERS])
    final = draft.parent.create_sheet("final")
    for corner in CORNERS:
        final.append(corner)
    draft.parent.active, draft.sheet_state = 1, "hidden"
    assert (area(saved(draft, tmp_path)), area(saved(draft, tmp_path, sheet=1))) == (5.5, 22)


def test_units_in_the_formats_of_cells(tmp_path):
    sheet = sheet_with([(x, 10 * y) for x, y in CORNERS])
    for x, y in sheet.iter_rows():
        x.number_format, y.number_format = '0.0\\ "cm"', '#,##0" mm"'
    shape = saved(sheet, tmp_path)
    assert (area(shape), shape.units) == (pytest.approx(5.5), "cm")
