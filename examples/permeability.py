"""The permeability of a porous material, from a picture of it."""

from PIL import Image, ImageDraw

from ddfem_app import Solver
from ddfem_app.geometry import load
from ddfem_app.problems import Pressure, Stokes, Symmetry

picture = Image.new("L", (1600, 800), "white")  # light pores, dark fibres
for x in range(100, 1600, 400):
    for y in (100, 500):
        ImageDraw.Draw(picture).ellipse((x, y, x + 199, y + 199), "black")
picture.reduce(4).save("fibres.png")
LENGTH, WIDTH, DROP = 400e-6, 200e-6, 10.0  # m, m and Pa


class Sample(Stokes):
    domain = load("fibres.png", pixel=1e-6, inside="light")
    box = ((0, 0), (LENGTH, WIDTH))
    viscosity = 1e-3
    boundary = {1: Pressure(DROP), 2: Pressure(0.0), (3, 4): Symmetry}


if __name__ == "__main__":
    flow = Solver(Sample()).solve()
    flow.plot("out/permeability.png")
    darcy = flow.flux(2)[2] / WIDTH
    print(f"permeability in m²: {Sample.viscosity * darcy * LENGTH / DROP:.4g}")
