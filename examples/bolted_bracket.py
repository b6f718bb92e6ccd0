"""Bolt an angle bracket to a rigid wall, and pull on its foot until it lifts off at the bolts.

Run it as `python bolted_bracket.py lbracket.step`. The wall is x = 0, and lengths are in mm.
"""

import sys

from ddfem_app import Solver
from ddfem_app.geometry import Cylinder, load
from ddfem_app.problems import Clamp, Contact, Elasticity, Force, Preload
from ddfem_app.timesteppers import LoadStepper

shape = load(sys.argv[1])
for y in (10, 30):  # an M5 bolt, whose head sticks to the bracket
    shank = Cylinder(2.5, (-3, y, 45), (6, y, 45), name=f"bolt{y}")
    shape = shape | shank | Cylinder(5.5, (4.5, y, 45), (9, y, 45))


class Bolted(Elasticity):
    domain, young = shape, 210e3
    boundary = {
        shape.face((0, 20, 30)): Contact,
        (shape.face((-3, 10, 45)), shape.face((-3, 30, 45))): Clamp,
        ("bolt10", "bolt30"): Preload(3000.0),
        shape.face((60, 20, 2.5)): Force((0, 0, -500)),
    }


stepper, beside_bolt = LoadStepper(Solver(Bolted(), h=5)), (0, 14.5, 45)
for load_share in range(1, 20):
    solution = stepper.run(load_share)
    print(f"at {500 * load_share} N a bolt carries {solution.bolt_force('bolt10'):.0f}")
    if solution.contact_pressure(beside_bolt) == 0:
        break
solution.plot("out/bolted_bracket.png")
