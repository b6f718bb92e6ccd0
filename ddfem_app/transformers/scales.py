"""Diffusivities and speeds, read off a model's fluxes by differentiation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import ufl

from ..symbolic import Expr, along, derivative, length, nothing, rows, zero


@dataclass(frozen=True)
class Scales:
    """Linearisations of a model's terms. A is ∂F_v/∂∇U, taken of `F_v_linear` if there is one."""

    F_c: Callable[..., Expr] | None
    F_v: Callable[..., Expr] | None
    F_v_linear: Callable[..., Expr] | None = None
    hoop: Callable[..., Expr] | None = None
    """The source that holds the hoop stress of an axisymmetric solid."""
    source: Callable[..., Expr] | None = None
    constraints: tuple[int, ...] = ()
    """The rows, such as ∇·u = 0, that determine a pressure."""

    def normal_speed(self, t: Expr, x: Expr, U: Expr, n: Expr) -> list[Expr]:
        """b·n for each row, with b = ∂F_c/∂U: negative on inflow."""
        if (F_c := self.F_c) is None:
            return [0.0] * len(U)
        speeds = derivative(lambda V: F_c(t, x, V) * n, U)
        return [speeds[i, i] for i in range(len(U))]

    def response(self, t: Expr, x: Expr, U: Expr, DU: Expr, jump: Expr, n: Expr) -> Expr:
        """A[jump ⊗ n], the m×d change of the flux for that change of ∇U."""
        if self.F_v_linear:
            return self.F_v_linear(t, x, U, ufl.outer(jump, n))
        if (F_v := self.F_v) is None:
            return zero(*DU.ufl_shape)
        return along(lambda G: F_v(t, x, U, G), DU, ufl.outer(jump, n))

    def hoop_response(self, t: Expr, x: Expr, jump: Expr, n: Expr) -> Expr:
        """The source that goes with A[jump ⊗ n], and keeps Nitsche's method symmetric."""
        if (source := self.hoop) is None:
            return zero(len(jump))
        rest = nothing(len(jump)), nothing(len(jump), len(n))
        return along(lambda G: source(t, x, rest[0], G), rest[1], ufl.outer(jump, n))

    def constraint_response(self, t: Expr, x: Expr, U: Expr, DU: Expr, jump: Expr, n: Expr) -> Expr:
        """The change of each constraint for the gradient jump ⊗ n; for ∇·u, that is jump·n."""
        if not self.constraints or (source := self.source) is None:
            return zero(len(jump))
        response = along(lambda G: source(t, x, U, G), DU, ufl.outer(jump, n))
        return rows([float(i in self.constraints) for i in range(len(jump))], response)

    def seepage(self, t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
        """For each constraint, Darcy's flux ±(∇p − f)/μ, with the constraint's own sign."""
        (m, dim), source, F_v = DU.ufl_shape, self.source, self.F_v
        assert source is not None and F_v is not None
        spreads = derivative(lambda G: source(t, x, U, G), DU)
        pushes = derivative(lambda V: F_v(t, x, V, DU), U)
        mu = self.diffusivity(t, x, U, DU, ufl.unit_vector(dim - 1, dim), 0)
        push = lambda i: pushes[0, 0, i] + spreads[0, i, 0]  # ∇p is a flux's or a source
        carried = [float(i >= dim and i not in self.constraints) for i in range(m)]
        force = source(t, x, rows(carried, U), nothing(m, dim))
        flux = lambda i, a: spreads[i, 0, 0] * (push(i) * DU[i, a] + force[a]) / mu
        row = lambda i: [flux(i, a) if i in self.constraints else 0.0 for a in range(dim)]
        return ufl.as_matrix([row(i) for i in range(m)])

    def normal_diffusivity(self, t: Expr, x: Expr, U: Expr, DU: Expr, n: Expr) -> list[Expr]:
        """n·A n for each row."""
        return [self.diffusivity(t, x, U, DU, n, i) for i in range(len(U))]

    def across(self, t: Expr, x: Expr, U: Expr, DU: Expr, n: Expr) -> Expr:
        """The size of the matrix n·A n, which bounds its eigenvalues."""
        columns = (self.response(t, x, U, DU, unit, n) * n for unit in ufl.unit_vectors(len(U)))
        return length([entry for column in columns for entry in column])

    def diffusivity(self, t: Expr, x: Expr, U: Expr, DU: Expr, n: Expr, row: int) -> Expr:
        """n·A n for one row."""
        return (self.response(t, x, U, DU, ufl.unit_vector(row, len(U)), n) * n)[row]

    def stiffness(self, t: Expr, x: Expr, U: Expr, DU: Expr, size: Expr) -> list[Expr]:
        """The size of each row of A. A row without diffusion takes |b| times `size`, or 1."""
        m, dim = DU.ufl_shape
        sizes, candidates = [1.0] * m, []
        if F_c := self.F_c:
            candidates.append((size, derivative(lambda V: F_c(t, x, V), U)))
        if F_v := self.F_v_linear or self.F_v:
            candidates.append((dim**-0.5, derivative(lambda G: F_v(t, x, U, G), DU)))
        for scale, tensor in candidates:
            for i in range(m):
                norm = length([tensor[i, *index] for index in np.ndindex(tensor.ufl_shape[1:])])
                sizes[i] = ufl.conditional(ufl.gt(norm, 1e-100), scale * norm, sizes[i])
        return sizes
