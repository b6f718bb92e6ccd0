"""Heat in a rod from an STL, with a source inside and its skin at zero.

In a long rod of radius R with the source 6, the axis reaches 1.5 R².
"""

import trimesh

from ddfem_app import Solver
from ddfem_app.geometry import load
from ddfem_app.problems import Poisson

trimesh.creation.cylinder(radius=400, height=2000, sections=64).export("rod.stl")  # in mm


class Rod(Poisson):
    domain = load("rod.stl", scale=1e-3, name="skin")
    boundary = {"skin": 0.0}
    source = 6.0


if __name__ == "__main__":
    solution = Solver(Rod(), h=0.06).solve()
    solution.plot("out/rod.png")
    print(f"the middle reaches {solution((0, 0, 0))[0]:.3f}")
