"""The interfaces between materials, coupled by Nitsche's method with weighted averages.

With J = U₁ − U₂, n out of the first, ρ each cell's trace ratio and a = |n·A n|, side 1 has the
weight κ₁ = ρ₂a₂ / (ρ₁a₁ + ρ₂a₂). The flux across is Σ κ (F_v n − β A[κ J⊗n] n). That is
stable for any contrast and any cut, and a soft side is never locked to a stiff one.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import ufl
from ufl import classes

from ...geometry.arrays import by_number
from ...symbolic import Expr, Field, length, rows, space, vector, zero
from ...transformers.scales import Scales
from ..grid.cuts import CutDiscretisation
from .batches import Batch, Integrand
from .form import WeakForm
from .surface import penalty_margin

_FACETS = 20_000  # whose points are held at once


class InterfaceCoupling:
    """The interface terms of the form `whole`, as a `form` in the 2m components of both sides."""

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
            sources, tested = ([rows(shares, term) for term in pair] for pair in self._viscous())
            if pressure := whole.pressure:
                first, second = (rows(shares, pressure(s[2]) * self.n) for s in self._sides)
                sources = [sources[0] - first, sources[1] + second]
        if F_c and any(shares := whole.shares.get("F_c", ())):
            points = [side[:3] for side in self._sides]
            fluxes, by_parts = [F_c(*point) for point in points], [zero(m, dim)] * 2
            if whole.advection:
                fluxes, by_parts = whole.advection.at_interface(points)
            carried = self._upwinded(*(flux * self.n for flux in fluxes))
            first, second = (rows(shares, carried - flux * self.n) for flux in by_parts)
            sources = [sources[0] - first, sources[1] + second]
        source = vector([side[i] for side in sources for i in range(m)])
        flux = ufl.as_matrix([[-F[i, a] for a in range(dim)] for F in tested for i in range(m)])
        fields = [*self.points, *self.penalties, self.n]
        self.integrand = Integrand(form, form.expanded(source, flux), given=fields)
        self.integrand.sides_of = {id(x): k for k, x in enumerate(self.points)}

    def _viscous(self) -> tuple[list[Expr], list[Expr]]:
        """The viscous flux into each side, and the symmetry term that each tests with ∇v."""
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
        """In each row, the convective flux of the side that the flow comes from."""
        a, b = (self._scales.normal_speed(*side[:3], self.n) for side in self._sides)
        is_out = [a[i] + b[i] > 0.0 for i in range(len(first))]
        return vector([ufl.conditional(out, first[i], second[i]) for i, out in enumerate(is_out)])

    def batches(self, embedding: CutDiscretisation) -> Iterator[Batch]:
        """The interface terms, in batches that each couple one pair of materials."""
        facets, ids = embedding.interfaces, embedding.grid.material_ids
        if not self.integrand.residual.nonzero_anywhere:
            return
        nudge, margin = 1e-3 * embedding.cutter.touch, penalty_margin(self.form)
        pairs = ids[facets.cells] * len(embedding.cutters) + ids[facets.neighbours]
        for _, same in by_number(pairs):
            same = same[facets.cells[same].argsort()]
            for part in np.array_split(same, len(same) // _FACETS + 1):
                surface, normals = facets[part].rule(embedding.space.order, embedding.facet_degree)
                across = facets.neighbours[part].repeat(len(surface) // len(part))
                known = {self.n: normals}
                for k, cells in enumerate((surface.cells, across)):
                    known[self.points[k]] = surface.points + (2 * k - 1) * nudge * normals
                    known[self.penalties[k]] = margin * embedding.trace_ratios(cells)
                for quadrature, places in surface.batches(embedding.grid):
                    data = {f: np.moveaxis(a[places], (0, 1), (-2, -1)) for f, a in known.items()}
                    quadrature = replace(quadrature, neighbours=across[places[:, 0]])
                    yield Batch(self.integrand, embedding, quadrature, data)
