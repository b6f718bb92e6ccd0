"""A shape of one's own: a capsule, as a shaft under torsion.

With no length it is a disc, whose torsion constant is πr⁴/2.
"""

import ufl

from ddfem_app import Solver
from ddfem_app.geometry import SDF
from ddfem_app.problems import Poisson


class Capsule(SDF):
    """All points within `radius` of the x axis between −`reach` and `reach`."""

    def __init__(self, reach, radius, **options):
        super().__init__(**options)
        self.reach, self.radius = reach, radius

    def sdf(self, x):
        beyond = ufl.max_value(abs(x[0]) - self.reach, 0.0)
        return ufl.sqrt(beyond**2 + x[1] ** 2) - self.radius


def twist(shape):
    return Solver(Poisson(domain=shape, boundary={shape: 0.0}, source=1.0)).solve()


if __name__ == "__main__":
    for reach in (0.0, 1.0):
        solution = twist(Capsule(reach, 1.0).rotate(0.3))
        print(
            f"reach {reach}: torsion constant {4 * solution.integrate(lambda x, U, DU: U[0]):.4f}"
        )
    solution.plot("out/own_shape.png")
