"""Lists of points give one shape however they were saved."""

import numpy as np
import pytest

from ddfem_app import InputError
from ddfem_app.geometry import load
from ddfem_app.geometry.files.reading import MOST

POINTS = [(0.0, 0.0), (2.5, -0.5), (2.0, 1.5), (0.25, 1.0)]


def rows(pattern, points=POINTS):
    return "".join(pattern.format(*point) for point in points)


SAVED = {
    "csv": rows("{},{}\n").encode(),
    "columns": rows("  {:8.3f} {:.4E}\n").encode(),
    "title and empty rows": ("NACA 0012\n\n" + rows("{}\t{}\r\n\r\n")).encode(),
    "excel": ("X;Y\n" + rows("{};{}\n").replace(".", ",") + ";\n").encode("utf-8-sig"),
    "utf-16": ("x\ty\n" + rows("{}\t{}\n")).encode("utf-16"),
    "code page": ("Flügel\n" + rows('"{}","{}"\r')).encode("cp1252"),
    "comments": ("# outline\n" + rows("{}, {}  # corner\n")).encode(),
    "named columns": ("id,y,x\n" + rows("7,{1},{0}\n")).encode(),
    "flat z": rows("{} {} 0\n").encode(),
    "closed and reversed": rows("{} {}\n", [POINTS[0], *POINTS[::-1], POINTS[0]]).encode(),
    "lednicer": (
        "foil\n3. 3.\n" + rows("{} {}\n", [POINTS[k] for k in (0, 3, 2, 0, 1, 2)])
    ).encode(),
}


@pytest.mark.parametrize("way", SAVED)
def test_same_shape(tmp_path, way):
    (tmp_path / "Shape.TXT").write_bytes(SAVED[way])
    assert sorted(map(tuple, load(tmp_path / "Shape.TXT").points)) == sorted(POINTS)


def test_scale(tmp_path):
    np.savetxt(tmp_path / "mm.dat", POINTS)
    assert load(tmp_path / "mm.dat", scale=1e-3).bounds[1] == pytest.approx([2.5e-3, 1.5e-3])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "no points"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(200)), "not a text file"),
        (b"0 0\n1 0\n1 oops\n0 1\n", "line 3 is not a point"),
        (b"x,y\n#DIV/0!,0\n1,0\n1,1\n0,1\n", "line 2 is not a point"),
        (b"#N/A,0\n1,0\n1,1\n0,1\n", "is not a point"),
        (b"0 0\n1 0\n", "three different points"),
        (b"0 0\n1 1\n1 0\n0 1\n", "crosses"),
        (b"0 0 0\n1 0 1\n1 1 2\n", "third varies"),
        (b"0 0\n" * 300, "more than 1,000 bytes"),
    ],
)
def test_refused(tmp_path, monkeypatch, data, message):
    monkeypatch.setitem(MOST, "bytes of points or of a drawing", 1000)
    (tmp_path / "bad.csv").write_bytes(data)
    with pytest.raises(InputError, match=f"bad.csv.*{message}"):
        load(tmp_path / "bad.csv")
