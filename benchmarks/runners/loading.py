"""Load one large or awkward file: `loading.py KIND`. Prints JSON.

The error is that of the area. Another process writes the file, so that the time includes imports.
"""

import json
import subprocess
import sys
import tempfile
import time

import numpy as np

from ddfem_app.geometry import load


def nurbs(path):
    import ezdxf
    from ezdxf.math import rational_bspline_from_arc

    document = ezdxf.new()
    circle = rational_bspline_from_arc((0, 0), 10, 0, 360)
    document.modelspace().add_spline().apply_construction_tool(circle)
    document.saveas(path)


def holes(path):
    import ezdxf

    document = ezdxf.new()
    sheet = document.modelspace()
    sheet.add_lwpolyline([(0, 0), (330, 0), (330, 330), (0, 330)], close=True)
    for place in np.ndindex(32, 32):
        sheet.add_circle(10 * np.add(place, 1), 3)
    document.saveas(path)


def picture(path):
    from PIL import Image, ImageDraw

    image = Image.new("RGBA", (14_000, 10_000), "white")
    ImageDraw.Draw(image).circle((7000, 5000), 3999.5, fill="navy")
    image.save(path, compress_level=1)


KINDS = {
    "nurbs": (nurbs, "a.dxf", 100 * np.pi),
    "holes": (holes, "a.dxf", 330**2 - 1024 * 9 * np.pi),
    "picture": (picture, "a.png", 4000**2 * np.pi),
}

write, name, area = KINDS[sys.argv[1]]
if len(sys.argv) > 2:
    write(sys.argv[2])
    sys.exit()
with tempfile.TemporaryDirectory() as folder:
    subprocess.run([sys.executable, *sys.argv, path := f"{folder}/{name}"], check=True)
    started = time.perf_counter()
    shape = load(path)
    seconds = time.perf_counter() - started
print(json.dumps({"seconds": seconds, "error": abs(shape.curves.areas.sum() / area - 1)}))
