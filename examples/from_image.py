"""How well a porous sheet conducts, from a picture of it."""

from PIL import Image, ImageDraw

from ddfem_app import Solver
from ddfem_app.geometry import load
from ddfem_app.problems import Poisson

picture = Image.new("L", (1600, 800), "black")  # dark solid, light pores
for x in range(100, 1600, 400):
    for y in (100, 500):
        ImageDraw.Draw(picture).ellipse((x, y, x + 199, y + 199), "white")
picture.reduce(4).save("sheet.png")


class Sheet(Poisson):
    domain = load("sheet.png", pixel=0.005, inside="dark")
    box = ((0, -1), (2, 2))  # its walls 1 and 2 are the electrodes
    boundary = {1: 0.0, 2: 2.0}


if __name__ == "__main__":
    solution = Solver(Sheet(), h=0.01).solve()
    solution.plot("out/sheet.png")
    power = solution.integrate(lambda x, U, DU: DU**2)
    print(f"it conducts this share of a solid sheet: {power / 2:.4f}")
