"""A heated wire in a loose sleeve: the temperature jumps where the two touch."""

from ddfem_app import Piecewise, Resistance, Solver
from ddfem_app.geometry import Ball
from ddfem_app.problems import Convection, Heat

wire = Ball(1, (0, 0), name="wire")
cable = wire | Ball(2, (0, 0)).subtraction(wire, name="sleeve")
cable.units = "mm"


class Cable(Heat):
    domain = cable
    conductivity = Piecewise({"wire": "400 W/m/K", "sleeve": "0.2 W/m/K"})
    source = Piecewise({"wire": "2 MW/m^3"}, default=0.0)
    interfaces = {("wire", "sleeve"): Resistance("5e-3 m^2*K/W")}
    boundary = {"sleeve": Convection("25 W/m^2/K", 20)}


solution = Solver(Cable()).solve()
print("heat from wire to sleeve, in W/m:", 1000 * solution.flux(("wire", "sleeve"))[0])
print("temperature of the wire, in °C:", solution((0, 0))[0])
solution.plot("cable.png")
