"""The stress in a wrench from a DXF, held at its ring and pushed down at its end."""

import ezdxf

from ddfem_app import Solver
from ddfem_app.geometry import load
from ddfem_app.problems import Clamp, Elasticity, Traction

drawing = ezdxf.new()  # or take a file of your own
sheet = drawing.modelspace()
sheet.add_lwpolyline([(100, 6, 0), (12, 6, 4.236), (12, -6, 0), (100, -6, 0)], format="xyb")
sheet.add_line((100, -6), (100, 6), dxfattribs={"layer": "grip"})
sheet.add_lwpolyline([(7, 0), (3.5, 6), (-3.5, 6), (-7, 0), (-3.5, -6), (3.5, -6)], close=True)
drawing.saveas("wrench.dxf")


class Wrench(Elasticity):
    domain = load("wrench.dxf")
    boundary = {"holes": Clamp, "grip": Traction((0, -20 / 12))}
    young, poisson, plane = 210e3, 0.3, "stress"


if __name__ == "__main__":
    solution = Solver(Wrench(), h=1.0, order=2, refine=1).solve()
    solution.plot("out/wrench.png")
    print(f"the nut holds {solution.reaction('holes')[1]:.2f}")
    print(f"40 mm from the end the stress is {solution.von_mises((60, 6)):.2f}")
