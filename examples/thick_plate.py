"""NAFEMS LE10: a quarter of a thick elliptic plate with a hole, under pressure."""

from ddfem_app import Solver
from ddfem_app.geometry import Ellipse, HalfSpace
from ddfem_app.problems import Clamp, Elasticity, Pressure, Symmetry

ring = (Ellipse((3.25, 2.75), name="rim") - Ellipse((2, 1))).extrude(0.6, name="ring")


class ThickPlate(Elasticity):
    domain = (
        ring
        & HalfSpace((0, 0, 0), (-1, 0, 0), name="x")
        & HalfSpace((0, 0, 0), (0, -1, 0), name="y")
    )
    young, poisson = 210e3, 0.3
    boundary = {
        "ring": Pressure(1.0, where=lambda x: x[2] >= 0.6),
        "x": Symmetry(),
        "y": Symmetry(),
        "rim": [Clamp([0, 1]), Clamp([2], where=lambda x: abs(x[2] - 0.3) <= 0.01)],
    }


if __name__ == "__main__":
    # The energy beside the narrow support takes minutes to reach the default 1 %.
    solution = Solver(ThickPlate()).solve(tolerance=0.03)
    print("stress along y at the hole:", solution.stress((2, 0, 0.6))[1, 1])
    print("force on the support:", solution.reaction("rim")[2])
    solution.save("thick_plate.vtu")
    solution.plot("thick_plate.png")
