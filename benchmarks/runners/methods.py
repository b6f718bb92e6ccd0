"""The disc test by our transformers and by the `ddfem` package's: `methods.py FOLDER METHOD CELLS`.

FOLDER holds that package. Its forms are plain UFL, so our engine assembles them too, on a box of
linear elements. Both have ε = 3.5 h and κ = 1. Prints the errors in L2 as JSON.
"""

import json
import sys
import warnings

import ufl

from ddfem_app import BndValue, Problem, Solver
from ddfem_app.geometry import Ball, Box

RADIUS = 0.4


def exact(x):
    return ufl.as_vector([ufl.sin(2 * ufl.pi * x[0] + 0.3) * ufl.cos(ufl.pi * x[1]) + x[0] * x[1]])


def model(value):
    class Disc:
        dimRange, outFactor_i = 1, 1
        boundary = {"rim": value(lambda t, x: exact(x))}

        def F_v(t, x, U, DU):
            return DU

        def S_i(t, x, U, DU):
            return (1 + 5 * ufl.pi**2) * exact(x) - ufl.as_vector([5 * ufl.pi**2 * x[0] * x[1]]) - U

    return Disc


def ours(name, h):
    problem = Problem.from_model(model(BndValue), Ball(RADIUS, (0, 0), name="rim"))
    return Solver(problem, name, h=h).solve().error(exact)


def theirs(name, h):
    import ddfem

    disc = ddfem.geometry.Ball(RADIUS, [0, 0], epsilon=3.5 * h, name="rim")
    transformed = getattr(ddfem.transformers, name)(model(ddfem.boundary.BndValue), disc)
    end = h * round(RADIUS / h + 14)
    box = Box((-end + h / 7,) * 2, (end + h / 7,) * 2)  # no node at the disc's centre

    class OnBox(Problem):
        domain, boundary = box, {box: lambda x: exact(RADIUS * x / ufl.sqrt(ufl.dot(x, x)))}
        F_v, S_i = staticmethod(transformed.F_v), staticmethod(transformed.S_i)

    OnBox.box = box.bounds
    solution = Solver(OnBox(), "CompactDDM", h=h).solve()
    inside = lambda x: ufl.conditional(ufl.dot(x, x) < RADIUS**2, 1.0, 0.0)
    squares = lambda x, U, DU: inside(x) * ufl.as_vector([(U - exact(x))[0] ** 2, exact(x)[0] ** 2])
    missed, size = solution.integrate(squares)
    return (missed / size) ** 0.5


if __name__ == "__main__":
    folder, name, cells = sys.argv[1:]
    sys.path.append(folder)
    warnings.simplefilter("ignore")
    print(json.dumps({side.__name__: side(name, 1 / int(cells)) for side in (ours, theirs)}))
