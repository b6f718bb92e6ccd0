"""Where two materials meet: Nitsche's method, with each side weighted by its resistance.

With J = U₁ − U₂, n out of the first, ρ each cell's trace ratio and a = |n·A n|, side 1 has the
weight κ₁ = ρ₂a₂ / (ρ₁a₁ + ρ₂a₂). The flux through the joint is Σ κ (F_v n − β A[κ J⊗n] n). That
is stable for any contrast and any cut, and a soft side is never locked to a stiff one.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import ufl
from ufl import classes

from ...symbolic import Expr, Field, length, rows, space, vector, zero
from ...transformers.scales import Scales
from ..grid.cuts import CutDiscretisation
from .batches import Batch, Integrand
from .form import WeakForm
from .surface import penalty_margin

_FACETS = 20_000  # whose points are held at once


class InterfaceCoupling:
    """The `form` of the terms that `whole` has, in 2m components: those of each side in turn."""

    def __init__(self, whole: WeakForm) -> None:
        equation, m, dim = whole.model.BT.equation, whole.m, whole.dim
        U, DU = (classes.Coefficient(space(dim, shape)) for shape in ((2 * m,), (2 * m, dim)))
        self.form = form = replace(whole, U=U, DU=DU)
        given = lambda *shape: Field(np.asarray, form.x, shape)
        self.points, self.penalties = [given(dim), given(dim)], [given(), given()]
        self.n, self._terms = given(dim), equation.terms
        F_c, F_v = map(self._terms.get, ("F_c", "F_v"))
        self._scales = Scales(F_c, F_v, equation.F_v_linear, equation.hoop)
        half = lambda whole, k: ufl.as_tensor([whole[k * m + i, ...] for i in range(m)])
        self._sides = [
            (form.t, x, half(form.U, k), half(form.DU, k)) for k, x in enumerate(self.points)
        ]
        sources, tested = [zero(m)] * 2, [zero(m, dim)] * 2
        if "F_v" in self._terms and any(shares := whole.shares.get("F_v", ())):
            sources, tested = ([rows(shares, own) for own in pair] for pair in self._viscous())
            if pressure := whole.pressure:
                first, second = (rows(shares, pressure(own[2]) * self.n) for own in self._sides)
                sources = [sources[0] - first, sources[1] + second]
        if F_c and any(shares := whole.shares.get("F_c", ())):
            points = [side[:3] for side in self._sides]
            fluxes, by_parts = [F_c(*point) for point in points], [zero(m, dim)] * 2
            if whole.advection:
                fluxes, by_parts = whole.advection.at_joint(points)
            carried = self._upwinded(*(flux * self.n for flux in fluxes))
            first, second = (rows(shares, carried - flux * self.n) for flux in by_parts)
            sources = [sources[0] - first, sources[1] + second]
        source = vector([own[i] for own in sources for i in range(m)])
        flux = ufl.as_matrix([[-own[i, a] for a in range(dim)] for own in tested for i in range(m)])
        fields = [*self.points, *self.penalties, self.n]
        self.integrand = Integrand(form, form.expanded(source, flux), given=fields)
        self.integrand.sides_of = {id(x): k for k, x in enumerate(self.points)}

    def _viscous(self) -> tuple[list[Expr], list[Expr]]:
        """What enters each side, and what each tests with ∇v."""
        n, scales, jump = self.n, self._scales, self._sides[0][2] - self._sides[1][2]
        stiffness = []
        for side, beta in zip(self._sides, self.penalties, strict=True):
            columns = [scales.response(*side, unit, n) * n for unit in ufl.unit_vectors(len(jump))]
            stiffness.append([beta * length([c[i] for c in columns]) for i in range(len(jump))])
        through, tested, hoops = zero(len(jump)), [], []
        for k, (side, beta) in enumerate(zip(self._sides, self.penalties, strict=True)):
            weights = [b / (a + b) for a, b in zip(stiffness[k], stiffness[1 - k], strict=True)]
            tested.append(scales.response(*side, rows(weights, jump), n))
            hoops.append(scales.hoop_response(*side[:2], rows(weights, jump), n))
            through += rows(weights, (self._terms["F_v"](*side) - beta * tested[k]) * n)
        return [through - hoops[0], -through - hoops[1]], tested

    def _upwinded(self, first: Expr, second: Expr) -> Expr:
        speeds = zip(
            *(self._scales.normal_speed(*own[:3], self.n) for own in self._sides), strict=True
        )
        return vector(
            [ufl.conditional(a + b > 0.0, first[i], second[i]) for i, (a, b) in enumerate(speeds)]
        )

    def batches(self, embedding: CutDiscretisation) -> Iterator[Batch]:
        """Pair by pair of materials."""
        (skin, others), layers = embedding.joints, embedding.grid.layers
        if not self.integrand.residual.nonzero_anywhere:
            return
        nudge, margin = embedding.cutter.touch, penalty_margin(self.form)
        pairs = layers[skin.cells] * len(embedding.cuts) + layers[others]
        for pair in np.unique(pairs):
            own = np.flatnonzero(pairs == pair)
            for part in np.array_split(own[skin.cells[own].argsort()], len(own) // _FACETS + 1):
                cloud, normals = skin[part].rule(embedding.space.order)
                across = others[part].repeat(len(cloud) // len(part))
                known = {self.n: normals}
                for k, cells in enumerate((cloud.cells, across)):
                    known[self.points[k]] = cloud.points + (2 * k - 1) * 1e-3 * nudge * normals
                    known[self.penalties[k]] = margin * embedding.trace_ratios(cells)
                for quadrature, places in cloud.batches(embedding.grid):
                    data = {f: np.moveaxis(a[places], (0, 1), (-2, -1)) for f, a in known.items()}
                    quadrature = replace(quadrature, neighbours=across[places[:, 0]])
                    yield Batch(self.integrand, embedding, quadrature, data)
