"""A finned aluminium heat sink takes 20 W, and its temperature strains it. In mm, W, N and K."""

from ddfem_app import BndFlux_v, Solver, TotalFlux
from ddfem_app.geometry import Box, Union
from ddfem_app.problems import Elasticity, Poisson, Roller

fins = [Box((0, y, 2), (40, y + 2, 20)) for y in (0, 9.5, 19, 28.5, 38)]
sink = Union(Box((0, 0, 0), (40, 40, 4)), *fins, name="air")
chip = TotalFlux(20.0, where=lambda x: abs(x[0] - 20) < 8)
air = BndFlux_v(lambda U: -50e-6 * U)  # U is the rise above the air's temperature
base = sink.face((20, 20, 0))

heat = Poisson(domain=sink, diffusivity=0.2, boundary={base: chip, "air": air}, names=["rise"])
rise = Solver(heat).solve()
print("heat in", -rise.flux(chip)[0])
print("heat out", rise.flux(air)[0])
print("largest rise", rise.peak("rise").value)

# It is wedged between two walls at its ends, and slides on its base and on one side.
walls = [sink.face(point) for point in ((0, 20, 2), (40, 20, 2), (20, 0, 10))]
wedged = Elasticity(
    domain=sink,
    young=70e3,
    poisson=0.33,
    expansion=23e-6,
    temperature=rise,
    boundary=dict.fromkeys([base, *walls], Roller),
)
strained = Solver(wedged).solve()
print("mean rise", rise.integrate(lambda x, U, DU: U[0]) / rise.measure)
print("force of a wall", strained.reaction(walls[0])[0])
print("stress under the chip", strained.von_mises((20, 20, 0)))
strained.save("heat_sink.html")
