"""Expressions that read a computed flow, with what is known of the true flow put in."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import ufl

from .helpers import vector
from .nodes import Expr, Field, inputs, rebuilt, walk, with_operands


def reads_flow(expr: Expr) -> bool:
    """Whether it has a flow's Solution in it."""
    return any(map(_is_flow, walk([expr], inputs)))


def with_velocity(U: Expr, velocity: Expr, dim: int) -> Expr:
    """A flow's U with its first `dim` components from `velocity`."""
    return vector([velocity[i] if i < dim else U[i] for i in range(len(U))]) if dim else U


def without_flows(expr: Expr) -> Expr:
    """`expr` with every flow at rest."""
    return _with_velocities(expr, lambda U: [0.0] * len(U))


def with_given_velocities(expr: Expr) -> Expr:
    """`expr` with each flow's velocity as its conditions give it, where they do."""
    return _with_velocities(expr, lambda U: U - Field(U.flow.miss, U.at, U.ufl_shape))


def with_solenoidal_flows(expr: Expr) -> Expr:
    """`expr` with each flow's gradient made `solenoidal`."""

    def rule(node: Expr, operands: list[Expr]) -> Expr | None:
        if not _is_flow(node) or len(node.ufl_shape) != 2:
            return None
        DU = with_operands(node, operands)
        U = Field(DU.compute, DU.at, DU.ufl_shape[:1])  # the values come first in the same table
        return solenoidal(DU.at, U, DU, DU.flow.is_axisymmetric)

    return rebuilt(expr, rule)


def solenoidal(x: Expr, U: Expr, DU: Expr, is_axisymmetric: bool) -> Expr:
    """A flow's DU, with as much taken from its diagonal as leaves ∇·u = 0."""
    m, dim = DU.ufl_shape
    divergence = sum(DU[a, a] for a in range(dim))
    if is_axisymmetric:
        divergence += U[0] / ufl.max_value(x[0], 1e-100)
    return DU - divergence / dim * ufl.as_matrix(np.eye(m, dim).tolist())


def _is_flow(node: Expr) -> bool:
    return isinstance(node, Field) and node.flow is not None


def _with_velocities(expr: Expr, velocity_of: Callable[[Expr], Expr]) -> Expr:
    def rule(node: Expr, operands: list[Expr]) -> Expr | None:
        if not _is_flow(node) or len(node.ufl_shape) != 1:
            return None
        U = with_operands(node, operands)
        return with_velocity(U, velocity_of(U), len(U.at))

    return rebuilt(expr, rule)
