"""Streamline upwinding (SUPG): where advection dominates, test with v + τ b·∇v instead of v.

The added term has no effect for a constant v, so what the equation conserves stays conserved.
The method is that of Brooks and Hughes (1982).
"""

from __future__ import annotations

import numpy as np
import ufl

from ....symbolic import Expr, Term, derivative, inputs, length, rows, vector, walk, zero
from ....transformers.model import Transformed
from ....transformers.scales import Scales
from .advection import Advection
from .shocks import ShockCapturing

GHOST = 0.1
"""The weight of `ghost`. With less, the band limits explicit steps more than the interior does."""

COURANT = 0.25
"""The longest explicit step of advection, in units of h/|b|."""

FLOW_PECLET = 4.0
"""A flow's velocity is stabilised from this cell Péclet number on. It needs none below."""


def _reads_gradient(source: Term, t: Expr, m: int, dim: int) -> bool:
    symbols = source.trace(dim, m).symbols
    formula = source(t, symbols["x"], symbols["U"], symbols["DU"])
    return any(isinstance(node, ufl.classes.Grad) for node in walk([formula], inputs))


class Streamlines:
    """The stabilisation of a transformed model, with τ b taken in the state (t, U, DU).

    τ = max(h |b| / 2 − D, 0) / |b|² for a node spacing h: nothing up to a cell Péclet number of 1,
    and beyond it the least that keeps P1 monotone in one dimension.
    """

    def __init__(
        self, model: Transformed, advection: Advection, shocks: ShockCapturing,
        x: Expr, h: Expr, LU: Expr, t: Expr, U: Expr, DU: Expr,
    ) -> None:  # fmt: skip
        self._terms, self._advection = model.BT.equation.terms, advection
        scales = Scales(self._terms.get("F_c"), self._terms.get("F_v"))
        self._is_axisymmetric = model.BT.equation.axisymmetric
        self._has_hoop = model.BT.equation.hoop is not None
        self._point = model.BT.domain.external_projection(x)
        weights, self._shape = model.weight(x, len(U)), DU.ufl_shape
        self._pressures, self._laplacian = model.BT.constraints, LU
        self._flowing = range(len(x) if self._pressures else 0)
        self._grad_div: Expr = 0.0
        self._shifts: dict[int, Expr] = {}
        self._ghosts: list[Expr] = [0.0] * len(U)
        self.drifts: dict[int, tuple[Expr, Expr]] = {}
        """For each row that is carried along, its velocity and its diffusivity that way."""
        self.explicit_rate: Expr = 0.0
        """One over the longest stable step, if advection is explicit and diffusion implicit."""
        others = [*model.BT.equation.places.lacking_volume, *shocks.rows * shocks.is_system]
        for i, b in enumerate(self._velocities(t, U, DU)):
            if i and i in self._flowing and 0 in self.drifts:  # the velocity is one vector
                self.drifts[i], self._shifts[i] = self.drifts[0], self._shifts[0]
                self._ghosts[i] = self._ghosts[0]
            elif not isinstance(b, ufl.classes.Zero) and i not in others:
                speed = length(b)
                # A flow's viscosity is the stiffness against shear; against stretching it is twice.
                way = ufl.unit_vector(len(x) - 1, len(x)) if i in self._flowing else b / speed
                D = scales.diffusivity(t, self._point, U, DU, way, i)
                self.drifts[i] = b, abs(ufl.as_ufl(D))
                excess = (
                    h * speed / 2 - (FLOW_PECLET if i in self._flowing else 1) * abs(D) - 1e-100
                )
                weight = rows(weights, ufl.unit_vector(i, len(U)))[i]
                self._shifts[i] = weight * ufl.conditional(excess > 0.0, excess / speed**2, 0.0) * b
                if i in self._flowing:
                    self._grad_div = weight * ufl.conditional(excess > 0.0, excess, 0.0)
                share = ufl.conditional(excess > 0.0, 2 * excess / (h * speed), 0.0)
                own = weights[i] if isinstance(weights, list) else weights
                if own is not model.BT.domain.limit(x).phi:  # cut cells have their own
                    self._ghosts[i] = GHOST * h**2 * (1 - weight) ** 2 * share
                longest = ufl.max_value(COURANT * h / speed, 2 * abs(D) / speed**2)
                self.explicit_rate = ufl.max_value(self.explicit_rate, 1 / longest)

    def _velocities(self, t: Expr, U: Expr, DU: Expr) -> list[Expr]:
        """For each row, b from F_c and from a source that is written as −b·∇u."""
        terms, x, (m, dim) = self._terms, self._point, self._shape
        found = [zero(dim)] * m
        if "F_c" in terms:
            b = derivative(lambda V: terms["F_c"](t, x, V), U)
            found = [found[i] + vector([b[i, a, i] for a in range(dim)]) for i in range(m)]
        for source in (terms[name] for name in ("S_i", "S_e") if name in terms):
            # A solid's hoop stress has DU in it, but carries nothing.
            if self._has_hoop or not _reads_gradient(source, t, m, dim):
                continue
            b = derivative(lambda G, source=source: source(t, x, U, G), DU)  # type: ignore[misc]
            found = [found[i] - vector([b[i, i, a] for a in range(dim)]) for i in range(m)]
        if self._flowing:  # u ⊗ u would count each row's own direction twice
            found[0] = vector([found[(a + 1) % dim][a] for a in range(dim)])
        return found

    def flux(self, residual: Expr) -> Expr:
        """The flux that tests a part of the strong residual with τ b·∇v."""
        m, dim = self._shape
        return ufl.as_tensor([residual[i] * self._shifts.get(i, zero(dim)) for i in range(m)])

    def ghost(self, gradient: Expr) -> Expr:
        """A flux that gives inertia to nodes that the shape barely touches.

        Without it their mass is so small that explicit advection has no usable step. On an inflow
        it is even negative, since τ b·∇v outweighs v there, and then every scheme is unstable.
        """
        return rows(self._ghosts, gradient)

    def _of_pressures(self, t: Expr, U: Expr, DU: Expr) -> Expr:
        """A flow's stress in the residual, and grad-div stabilisation unless there is an axis."""
        (m, dim), x, F_v = self._shape, self._point, self._terms["F_v"]
        slopes = derivative(lambda V: F_v(t, x, V, DU), U)
        pairs = [(a, j) for a in range(dim) for j in self._pressures]
        pushes = vector([-sum(slopes[i, a, j] * DU[j, a] for a, j in pairs) for i in range(m)])
        viscosities = [self.drifts[i][1] if i in self.drifts else 0.0 for i in range(m)]
        pushes -= rows(viscosities, self._laplacian)
        divergence = sum(DU[a, a] for a in range(dim))
        if self._is_axisymmetric:
            r = ufl.max_value(x[0], 1e-100)
            pushes -= F_v(t, x, U, DU)[:, 0] / r
            # μ ∇uᵀ gives μ ∇ of the divergence within the plane, which is −u_r/r.
            transposed = derivative(lambda G: F_v(t, x, U, G)[0, 1], DU)[1, 0]
            hoop_slopes = [DU[0, 0] - U[0] / r, DU[0, 1], *[0.0] * (m - dim)]
            pushes += transposed / r * vector(hoop_slopes)
            return self.flux(pushes)
        return self.flux(pushes) + self._grad_div * divergence * ufl.as_matrix(
            np.eye(m, dim).tolist()
        )

    def of_term(self, name: str, t: Expr, U: Expr, DU: Expr) -> Expr:
        """The `flux` of one term. Diffusion is left out: where τ > 0 it adds only O(h²)."""
        if not self._shifts or name not in self._terms:
            return zero(*self._shape)
        if name == "F_v":
            return self._of_pressures(t, U, DU) if self._pressures else zero(*self._shape)
        if name != "F_c":
            return self.flux(-self._terms[name](t, self._point, U, DU))
        return self.flux(self._advection.divergence(t, self._point, U, DU, with_drift=True))
