"""The evaluator of UFL."""

import numpy as np
import pytest
import ufl

from ddfem_app.symbolic.pointwise import Pointwise, evaluate
from ddfem_app.symbols import coordinate, space

i, j = ufl.indices(2)


def cube(x):
    return ufl.as_matrix([[2 + x[0], x[1], 0], [ufl.sin(x[0]), 3, 1], [x[1] ** 2, -x[0], 4]])


def matrix(x):
    return ufl.as_matrix([[2 + x[0], x[1]], [ufl.sin(x[0]), 3]])


@pytest.mark.parametrize(
    "formula",
    [
        lambda x: ufl.det(matrix(x)) * ufl.tr(ufl.inv(matrix(x)).T * ufl.sym(matrix(x))),
        lambda x: ufl.div(ufl.grad(ufl.exp(x[0] * x[1]))) + ufl.erf(x[0]) + abs(x[1]) ** 1.5,
        lambda x: ufl.conditional(ufl.Or(x[0] < 0.3, x[1] > 0.8), ufl.atan2(x[0], x[1]), x**2),
        lambda x: ufl.inner(ufl.outer(x, x), ufl.dev(matrix(x))) + ufl.max_value(x[0], x[1]),
        lambda x: ufl.dot(ufl.dot(ufl.perp(x), ufl.cofac(matrix(x)) + ufl.skew(matrix(x))), x),
        lambda x: ufl.cross(cube(x)[0, :], ufl.dot(ufl.inv(cube(x)), ufl.dev(cube(x)))[:, 1])[2],
        lambda x: ufl.det(cube(x)) + ufl.dot(matrix(x)[i, :], matrix(x)[:, j]) * x[i] * x[j],
        lambda x: ufl.inner(ufl.nabla_grad(matrix(x) * x), matrix(x)) + ufl.curl(matrix(x) * x),
        lambda x: ufl.dot(ufl.div(matrix(x)) + 2 * ufl.nabla_div(matrix(x)), ufl.curl(x[0] / x[1])),
        lambda x: (matrix(x)[i, j] * x[j]).dx(i) + ufl.grad(x[i] * matrix(x)[j, :])[i, j],
        lambda x: ufl.diff(ufl.det(F := ufl.variable(matrix(x))) * ufl.tr(F.T * F), F)[0, 1],
        lambda x: ufl.div(ufl.grad(abs(x[0] - 0.5) * ufl.min_value(x[0] ** 3, x[1]))),
    ],
)
def test_the_evaluator_agrees_with_ufls_own(formula):
    points = np.random.default_rng(0).uniform(0.1, 1, (20, 2))
    expected = [formula(coordinate(2))(tuple(point)) for point in points]
    assert evaluate(formula, points) == pytest.approx(expected)


def test_the_curl_in_space():
    turned = lambda x: ufl.curl(ufl.as_vector([x[1] * x[2], 2 * x[0] * x[2], 5 * x[0] * x[1]]))
    assert evaluate(turned, (1, 2, 3)) == pytest.approx([3, -8, 3])


@pytest.mark.parametrize(
    ("formula", "affine"),
    [
        (lambda x, u: ufl.sin(x[0]) * u / (1 + x[1]) + 3, True),
        (lambda x, u: ufl.conditional(x[0] > 0, u, 1.0), True),
        (lambda x, u: u * u, False),
        (lambda x, u: ufl.conditional(u > 0, 1.0, 0.0), False),
        (lambda x, u: 1 / u, False),
    ],
)
def test_linearity_is_recognised(formula, affine):
    x, u = coordinate(2), ufl.Coefficient(space(2, ()))
    assert Pointwise([formula(x, u)], [x, u]).is_affine([u]) == affine


FUNCTIONS = [ufl.sqrt, ufl.exp, ufl.ln, ufl.sin, ufl.cos, ufl.tan, ufl.sinh, ufl.cosh, ufl.tanh]
FUNCTIONS += [ufl.asin, ufl.acos, ufl.atan, ufl.erf, lambda a: abs(a - 0.3), lambda a: a**2.5]
FUNCTIONS += [lambda a, own=own: own(1, a) for own in (ufl.bessel_J, ufl.bessel_Y)]
FUNCTIONS += [lambda a, own=own: own(2, a) for own in (ufl.bessel_I, ufl.bessel_K)]
PAIRS = [ufl.atan2, ufl.max_value, ufl.min_value, lambda a, b: a**b, lambda a, b: a / b]
PAIRS += [lambda a, b: ufl.conditional(ufl.And(a < b, ufl.Not(b > 0.7)), a * a, b)]


def test_the_chain_rule_agrees_with_differences():
    x, points = coordinate(2), np.random.default_rng(0).uniform(0.3, 0.9, (40, 2))
    formula = ufl.as_vector([f(x[0] * x[1]) for f in FUNCTIONS] + [f(*x) for f in PAIRS])
    program = Pointwise([formula], [x], by=[x])
    read = lambda at: program({x: at}, len(at))
    slopes = [(read(points + step)[0] - read(points - step)[0]) / 2e-7 for step in 1e-7 * np.eye(2)]
    assert read(points)[1] == pytest.approx(np.stack(slopes, axis=2), rel=1e-6, abs=1e-7)
