"""A user's method reaches the solver as ours do, by what it declares."""

import numpy as np
import pytest
import ufl

from ddfem_app import InputError, Solver
from ddfem_app.geometry import Ball
from ddfem_app.problems import Poisson
from ddfem_app.transformers import Band, CompactDDM, Fitted, Transformer

BOWL = Poisson(domain=Ball(1, (0, 0), name="rim"), boundary={"rim": 0.0}, source=4.0)


@pytest.mark.parametrize("method", [CompactDDM, pytest.param(Fitted, marks=pytest.mark.fitted)])
def test_a_band_decides_and_not_a_name(method):
    own = Transformer(lambda Model: method.__wrapped__(Model), Band(**vars(method.band)))
    solution = Solver(BOWL, own, h=0.05).solve()
    assert np.array_equal(solution.values, Solver(BOWL, method, h=0.05).solve().values)
    assert solution.error(lambda x: 1 - ufl.dot(x, x)) < 3e-3


@pytest.mark.fitted
def test_a_transformed_model_can_be_subclassed():
    def stiffer(Model, omega):
        class Twice(once := Fitted(Model, omega)):
            def F_v(t, x, U, DU):
                return 2 * once.F_v(t, x, U, DU)

        return Twice

    stiffer.band = Fitted.band
    assert Solver(BOWL, stiffer, h=0.05).solve()((0, 0)) == pytest.approx([0.5], rel=3e-3)


def test_a_bare_function_is_no_method():
    with pytest.raises(InputError, match="put @transformer on it"):
        Solver(BOWL, lambda Model, omega: Model, h=0.1)
