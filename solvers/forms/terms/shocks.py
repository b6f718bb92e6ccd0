"""Shock capturing: an artificial viscosity, and streamline upwinding for a system of waves.

Both are fluxes, so they conserve. Their coefficients are nodal data, which a `ShockSensor` finds.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import ufl

from ....errors import InputError
from ....symbolic import Expr, Field, Pointwise, along, derivative, inputs, rows, vector, walk, zero
from ....symbolic.nodes import coordinate, space
from ....transformers.model import Transformed
from .advection import Advection

_ACROSS = 30.0  # widths of a strip, which is more than a cell is long


class ShockData(NamedTuple):
    """The columns of a form's symbol Z, as UFL or as arrays over the nodes."""

    viscosity: Any
    tau: Any
    """The time scale of the upwinding."""
    frequency: Any
    """The fastest wave's speed over the spacing of the nodes."""
    rate: Any
    """M ∂ₜU, as far as F_c and the sources drive it."""

    @staticmethod
    def of(Z: Any) -> ShockData:
        if isinstance(Z, np.ndarray):
            return ShockData(Z[:, 0], Z[:, 1], Z[:, 2], Z[:, 3:])
        return ShockData(Z[0], Z[1], Z[2], vector([Z[i] for i in range(3, len(Z))]))


def _obstacle(model: Transformed) -> str | None:
    """What of a problem rules shock capturing out, if anything."""
    equation = model.BT.equation
    obstacles = {
        "a problem with no F_c": "F_c" not in equation.terms,
        "an incompressible flow, or lower_order": equation.lower_order,
        "a shape that moves": equation.motion,
        "a mass that varies": equation.capacity or equation.density,
        "complex numbers": equation.is_complex,
        equation.places.stated: equation.places,
    }
    return next((name for name, is_there in obstacles.items() if is_there), None)


def _structure(model: Transformed, m: int, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """m×m: whether row i of F_c reads component j, and whether it is nonlinear in that."""
    t, *U = (ufl.Coefficient(space(dim, ())) for _ in range(m + 1))
    flux = model.BT.equation.terms["F_c"](t, coordinate(dim), vector(U))
    fixed = ufl.classes.ConstantValue | ufl.classes.MultiIndex | ufl.classes.Label | Field
    given = [n for n in walk([flux], inputs) if n._ufl_is_terminal_ and not isinstance(n, fixed)]
    program = Pointwise([flux[i, :] for i in range(m)], given)
    each = [program.only(slice(i, i + 1)) for i in range(m)]
    reads = np.array([[u in row.needs for u in U] for row in each])
    return reads, reads & np.array([[not row.is_affine([u]) for u in U] for row in each])


class ShockCapturing:
    """The terms that a model's F_c needs if it can make shocks. It is false if it needs none."""

    def __init__(self, model: Transformed, advection: Advection, x: Expr, Z: Expr) -> None:
        equation, m = model.BT.equation, len(Z) - 3
        self._model, self._advection, self._x, self.data = model, advection, x, ShockData.of(Z)
        self._point, self._terms = model.BT.domain.external_projection(x), equation.terms
        self.mass = list(equation.mass or [1.0] * m)
        self.rows: list[int] = []
        """The rows that get the viscosity."""
        self.is_system = False
        """Whether its waves couple several components, with no diffusion to rely on."""
        if (obstacle := _obstacle(model)) and equation.shock_capturing:
            raise InputError(f"shock capturing, as a gas has it, cannot serve {obstacle}")
        if obstacle or equation.shock_capturing is False:
            return
        reads, is_nonlinear = _structure(model, m, len(x))
        evolves = np.array(self.mass) > 0
        reads &= np.outer(evolves, evolves)
        is_coupled = (reads & reads.T & ~np.eye(m, dtype=bool)).any()
        steepens = (is_nonlinear & reads & (is_coupled | np.eye(m, dtype=bool))).any()
        if steepens or equation.shock_capturing:
            self.rows = np.flatnonzero(reads.any(axis=1)).tolist()
            self.is_system = bool(
                is_coupled and (equation.shock_capturing or "F_v" not in self._terms)
            )

    def __bool__(self) -> bool:
        return bool(self.rows)

    @property
    def is_hyperbolic(self) -> bool:
        """Whether a shock may stay a jump on any grid that could be afforded."""
        return self.is_system or (bool(self) and "F_v" not in self._terms)

    def _shares(self, power: int) -> list[float]:
        return [mass**power if i in self.rows else 0.0 for i, mass in enumerate(self.mass)]

    def residual(self, t: Expr, U: Expr, DU: Expr) -> Expr:
        """∇·F_c − S, over each row's mass. Diffusion is left out, as it is of the data's `rate`."""
        total = self._advection.divergence(t, self._point, U, DU, with_drift=True)
        for source in (self._terms[name] for name in ("S_i", "S_e") if name in self._terms):
            total -= source(t, self._point, U, DU)
        return rows(self._shares(-1), total)

    def speed(self, t: Expr, U: Expr) -> Expr:
        """A bound on the waves' speeds, from the mean and the variance of the eigenvalues.

        That is Samuelson's inequality. It needs only traces, and for a gas gives about |u| + 1.2 c.
        """
        A, count = derivative(lambda V: self._terms["F_c"](t, self._point, V), U), len(self.rows)
        entry = lambda i, a, j: A[i, a, j] / self.mass[i]
        drift, variance = 0.0, 0.0
        for a in range(len(self._x)):
            mean = sum(entry(i, a, i) for i in self.rows) / count
            square = sum(entry(i, a, j) * entry(j, a, i) for i in self.rows for j in self.rows)
            drift, variance = drift + mean**2, ufl.max_value(variance, square / count - mean**2)
        return ufl.sqrt(drift) + ufl.sqrt((count - 1) * variance)

    def across_strip(self, slopes: Expr) -> Expr:
        """A flux in the mass term that keeps U the same across the strip of a line.

        Without it, the viscosity across so thin a strip would need a far shorter explicit step.
        """
        if not self or not (width := self._model.BT.equation.strip_width):
            return zero(*slopes.ufl_shape)
        across = slopes * ufl.as_matrix([[0.0, 0.0], [0.0, (_ACROSS * width) ** 2]])
        return rows(self._model.weight(self._x, slopes.ufl_shape[0]), across)

    def source(self, U: Expr) -> Expr:
        """About an axis, the Laplacian of a gas's momentum has −m_r/r², which holds m_r at zero."""
        equation = self._model.BT.equation
        if not (self and equation.axisymmetric and equation.positive):
            return zero(len(U))
        hoop = self.data.viscosity * U[1] / ufl.max_value(self._point[0], 1e-50) ** 2
        return -rows(self._model.weight(self._x, len(U)), hoop * ufl.unit_vector(1, len(U)))

    def flux(self, t: Expr, U: Expr, DU: Expr) -> Expr:
        """ν M ∇U, and for a system τ A R, with A = ∂F_c/∂U and the strong residual R."""
        if not self:
            return zero(*DU.ufl_shape)
        flux = self.data.viscosity * rows(self._shares(1), DU)
        if self.is_system:
            residual = self.residual(t, U, DU) + rows(self._shares(-1), self.data.rate)
            flux += along(
                lambda V: self._terms["F_c"](t, self._point, V), U, self.data.tau * residual
            )
        return rows(self._model.weight(self._x, len(U)), flux)
