"""Models in the style of the `ddfem` package run with only their imports changed."""

import numpy as np
import pytest
from ufl import Identity, as_vector, cos, dot, exp, outer, sym, tr, zero

from ddfem_app import Problem, Solver, transformers
from ddfem_app.boundary import BndFlux_c, BndFlux_v, BndValue
from ddfem_app.geometry import Ball
from ddfem_app.model2ufl import model2ufl
from ddfem_app.symbols import space


def ring():
    outer_rim, bore = Ball(radius=1, center=(0, 0), name="Outer"), Ball(0.4, [0, 0], name="Bore")
    shape = outer_rim - bore
    shape.name = "Ring"
    return shape


class Plume:
    """A class that reads its own attributes, with both kinds of flux on one piece."""

    dimRange = 1
    outFactor_i = 1
    wind = as_vector([1.0, 0.0])

    def exact(x):
        return as_vector([exp(x[0] / 2) * cos(x[1])])

    def F_c(t, x, U):
        return outer(U, Plume.wind)

    def F_v(t, x, U, DU):
        return DU

    def S_i(t, x, U, DU):
        return 1.25 * Plume.exact(x)

    def entering(t, x, U, DU, n):
        return Plume.exact(x) * n[0] / 2 - as_vector([exp(x[0] / 2) * cos(x[1] - np.pi / 2) * n[1]])

    boundary = {
        "Outer": BndValue(lambda t, x: Plume.exact(x)),
        "Bore": [
            BndFlux_c(lambda t, x, U, n: Plume.exact(x) * dot(Plume.wind, n)),
            BndFlux_v(entering),
        ],
    }


class Sleeve:
    """Lamé's ring, with bare values as its conditions."""

    dimRange = 2
    outFactor_i = 1
    lamb, mu = 1.0, 1.0

    def exact(x):
        return x * (1 - 1 / dot(x, x))

    def sigma(U, DU):
        return Sleeve.lamb * tr(DU) * Identity(2) + 2 * Sleeve.mu * sym(DU)

    def F_v(t, x, U, DU):
        return Sleeve.sigma(U, DU)

    def S_i(t, x, U, DU):
        return zero(2)

    boundary = {"Outer": BndValue([0, 0]), "Bore": lambda t, x: Sleeve.exact(x)}


@pytest.mark.parametrize("Model", [Plume, Sleeve])
@pytest.mark.parametrize("name", ["DDM2", "MDDM1", "MDDM3", "SBM", "Mix1DDM"])
def test_a_listing_gives_a_form_and_its_solution(Model, name):
    (shape := ring()).epsilon = 0.05
    equation, *_ = model2ufl(getattr(transformers, name)(Model, shape), space(2, (Model.dimRange,)))
    assert len(equation.lhs.arguments()) == 2
    solution = Solver(Problem.from_model(Model, shape), name, h=0.06, refine=2).solve()
    assert solution.error(Model.exact) < 0.1
