"""Write the parts that warm up each timed job: `small_part.py FOLDER`.

The jobs solve on a bar with a bore, along z from 0 to 30. The free-form parts are only read.
"""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[2] / "tests"))
import cad_parts as cad

folder, bore = Path(sys.argv[1]), cad.cylinder(2, 30)
cad.write_step(folder / "bar.step", cad.cut(cad.box((-8, -6, 0), (8, 6, 30)), bore))
loft = cad.loft(((0, 0, 0), 8, 6), ((0, 0, 15), 7, 6), ((0, 0, 30), 8, 6))
cad.write_step(folder / "free.step", loft)
cad.write_iges(folder / "free.iges", loft)
