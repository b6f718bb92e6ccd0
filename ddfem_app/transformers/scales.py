"""Diffusivities and speeds, read off a model's fluxes by differentiation."""

from __future__ import annotations

from typing import Any

import ufl

from ..symbolic import Expr, along, derivative, length
from ..symbolic.terms import has


def normal_speed(Model: Any, t: Expr, x: Expr, U: Expr, n: Expr) -> list[Expr]:
    """b·n for each row, with b = ∂F_c/∂U: negative on inflow."""
    speeds = derivative(lambda V: Model.F_c(t, x, V) * n, U)
    return [speeds[i, i] for i in range(len(U))]


def response(Model: Any, t: Expr, x: Expr, U: Expr, DU: Expr, jump: Expr, n: Expr) -> Expr:
    """A[jump ⊗ n], with A = ∂F_v/∂∇U, or with the model's `F_v_linear` if it has one."""
    if has(Model, "F_v_linear"):
        return Model.F_v_linear(t, x, U, ufl.outer(jump, n))
    return along(lambda G: Model.F_v(t, x, U, G), DU, ufl.outer(jump, n))


def normal_diffusivity(Model: Any, t: Expr, x: Expr, U: Expr, DU: Expr, n: Expr) -> list[Expr]:
    """n·A n for each row."""
    if not has(Model, "F_v"):
        return [0.0] * len(U)
    units = ufl.unit_vectors(len(U))
    return [(response(Model, t, x, U, DU, e, n) * n)[i] for i, e in enumerate(units)]


def stiffness(Model: Any, t: Expr, x: Expr, U: Expr, DU: Expr) -> list[Expr]:
    """The size of each row of A. A row without diffusion takes |b| times the shape's size, or 1."""
    m, dim = DU.ufl_shape
    sizes = [1.0] * m
    candidates = []
    if has(Model, "F_c"):
        candidates.append((Model.domain.size, derivative(lambda V: Model.F_c(t, x, V), U)))
    if has(Model, "F_v"):
        flux = getattr(Model, "F_v_linear", Model.F_v)
        candidates.append((dim**-0.5, derivative(lambda G: flux(t, x, U, G), DU)))
    for scale, tensor in candidates:
        for i in range(m):
            row = tensor[(i, *[slice(None)] * (len(tensor.ufl_shape) - 1))]
            size = length([row[index] for index in ufl.permutation.compute_indices(row.ufl_shape)])
            sizes[i] = ufl.conditional(ufl.gt(size, 1e-100), scale * size, sizes[i])
    return sizes
