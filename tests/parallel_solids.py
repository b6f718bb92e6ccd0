"""Buckling, vibration, contact, a bolt and plasticity on the Dune engine. Prints JSON."""

import json
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent / "solids"))
import test_buckling as buckling
import test_contact as contact
import test_dynamics as dynamics
import test_plasticity as plasticity

from ddfem_app import SolveError, Solver
from ddfem_app.geometry import Ball, Box
from ddfem_app.problems import Clamp, Contact, Elasticity, Plasticity, Pressure, Roller, Traction
from ddfem_app.timesteppers import Checkpoints, LoadStepper

on = lambda problem, h=None: Solver(problem, h=h, engine="dune")
folder, column = Path(sys.argv[1]), on(buckling.pinned(0.1, density=1.0), 0.008)
found = {"factors": [mode.factor for mode in column.buckling(2)]}
(mode,) = column.modes(1, prestress=True)
found["prestress"] = [mode.frequency, mode.effective_mass[1]]
bent = lambda s: s((0.5, 0.05))[0] + s.energy + s.reaction(dynamics.LEFT)[0]
held = dynamics.rod({dynamics.LEFT: Clamp, dynamics.RIGHT: Traction((1e-3, 0))})
found["sensitivities"] = [on(held, 0.05).solve().sensitivity(bent, "young")]
rod = dynamics.rod({dynamics.LEFT: Clamp, dynamics.RIGHT: Traction((1e-3, 0))}, damping=(0.1, 0.01))
(response := on(rod).harmonic([0.1, 0.3])).plot(folder / "curve.png")
found["response"] = [*response.amplitudes(), response[1].peak("von_mises").value]
found["friction"] = [*on(contact.sheared(0.02), 0.2).solve().reaction(contact.BASE)]
(joint := contact.bolted(20.0)).interfaces = {}  # its gap would lie between ranks
found["bolt"] = [on(joint, 0.3).solve().bolt_force("bolt")]
stack = Box((0, 0), (2, 1), name="base") | Box((0, 1), (2, 2), name="top")
pressed = Elasticity(domain=stack, young=1.0, interfaces={("base", "top"): Contact(friction=0.3)})
pressed.boundary = {stack.face((1, 0)): Clamp, stack.face((1, 2)): Traction((1e-4, -1e-3))}
found["parts"] = [*(parts := on(pressed, 0.2).solve())((1, 2)), parts.contact_pressure((1, 1))]
sphere = plasticity.sphere(lambda t: 232.20e6 * plasticity.up_and_down(t))
kept = folder / f"kept-{column.ranks.size}"
LoadStepper(on(sphere, 0.02)).run(0.75, [Checkpoints(kept)])
last = LoadStepper(on(sphere, 0.02)).run(1, [Checkpoints(kept, resume=True)])
found["residual"] = [
    last.stress((0.07, 0.08))[2, 2],
    last.plastic_strain((0.07, 0.08)),
    last.energy,
]
pipe = Plasticity(domain=Ball(1.3, (0, 0)) - Ball(1, (0, 0), name="bore"), box=((0, 0), (2, 2)))
pipe.boundary, pipe.young, pipe.yield_stress = {"bore": Pressure(100.0), (1, 3): Roller}, 2e5, 250.0
try:
    on(pipe, 0.1).solve()
except SolveError as error:
    found["limit"] = [error.limit_load]
if column.ranks.rank == 0:
    print(json.dumps(found))
