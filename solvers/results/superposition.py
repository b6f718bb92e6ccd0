"""Sums and multiples of solutions, which linear problems allow."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from ...errors import InputError
from ...problems.watch import states
from ...symbolic import Expr, nothing
from ..forms.batches import Integrand
from ..forms.surface import CutBoundary
from ..grid.cuts import CutDiscretisation

_LOADS = {"body_force", "gravity", "spin", "source", "initial"}


def check_superposition(solutions: Sequence[Any]) -> None:
    """Refuse solutions whose sum solves no problem."""
    first = solutions[0]
    constants = lambda s: states(s.problem, set(s.problem.parameters()) - _LOADS)
    for solution in solutions:
        if solution._embedding is not first._embedding or not solution._setup:
            raise InputError("only solutions of one grid add; get them from one solve_cases")
        integrands = [Integrand.deep_in(solution._form)]
        if isinstance(solution._embedding, CutDiscretisation):
            integrands.append(CutBoundary(solution._embedding, solution._form).integrand)
        equation = solution._setup.snapshot.equation
        is_linear = all(own.is_linear for own in integrands) and not (
            equation.has_contact or equation.has_path
        )
        if solution.eigenvalue is not None or not is_linear:
            raise InputError("modes, and solutions of nonlinear problems, neither add nor scale")
        if constants(solution) != constants(first) or solution.time != first.time:
            raise InputError("only solutions that differ in nothing but their loads add")


def superposed(
    density: Callable[..., Expr], total: float, is_quadratic: bool
) -> Callable[..., Expr]:
    """A result's density, where what all terms have at U = 0 counts `total` times.

    That is a thermal strain, say. The density is affine in U, or `is_quadratic` as an energy is.
    """

    def summed(x: Expr, U: Expr, DU: Expr) -> Expr:
        ahead, rest = density(x, U, DU), density(x, nothing(len(U)), nothing(*DU.ufl_shape))
        if not is_quadratic:
            return ahead + (total - 1) * rest
        return ahead + (total - 1) * (ahead - density(x, -U, -DU)) / 2 + (total**2 - 1) * rest

    return summed
