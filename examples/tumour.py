"""A tumour grows by the pressure of its dividing cells, and surface tension rounds it."""

import ufl

from ddfem_app import Solver, TimeStepper
from ddfem_app.geometry import Ellipse
from ddfem_app.problems import Poisson


class Tumour(Poisson):
    domain = Ellipse((1.0, 0.5))
    names, mass = ("pressure",), 0.0  # the pressure follows the shape at once
    source = 1.0  # the rate of growth
    boundary = {domain: 0.0}

    def speed(self, t, x, U, DU, n):
        return -ufl.dot(DU[0, :], n) - 0.05 * ufl.div(n)


last = TimeStepper(Solver(Tumour(), h=0.08), dt=0.05).run(1.0)
print("area:", last.measure)
last.plot("tumour.png")
