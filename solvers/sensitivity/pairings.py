"""A residual tested with a function. Every quantity, and its Lagrangian, is a sum of those."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..algebra.system import System
from ..engines.engine import Assembler
from ..forms.batches import Batch, Coefficients, Moment
from ..forms.form import WeakForm


@dataclass(frozen=True, eq=False)
class Pairing:
    """The number z · R(U) for the residual R of a form. U and z are nodes × m."""

    assembler: Assembler
    form: WeakForm
    U: np.ndarray
    z: np.ndarray
    moment: Moment
    has_ghost: bool = False
    follows_state: bool = True
    """Whether U changes as the steady state does. A mode does not."""
    is_slope_only: bool = False
    """If so, another pairing has the same value, and this one adds what depends on its U."""

    def times(self, factor: float) -> Pairing:
        return replace(self, z=factor * self.z)

    def system(self) -> System:
        """That of its form, at its moment."""
        system = System(self.form, self.assembler, self.has_ghost)
        system.moment = self.moment
        return system

    def value(self) -> float:
        """The number itself. Collective."""
        system = self.system()
        return float(system.sharing.total(self.z.ravel() * system.residual(self.U.ravel())))

    def load(self) -> np.ndarray:
        """Its derivative by the nodal values of U, which takes no matrix. Collective."""

        def transposed(points: AtPoints) -> Coefficients:
            terms: dict[int, list] = {}
            for (j, b), slope in points.by_state.items():
                terms.setdefault(j, []).append((b, slope))
            return Coefficients(points.batch.quadrature, terms, {}, {}, ())

        own = self.assembler.assemble(map(transposed, self.at_points()), False)[0]
        return self.assembler.embedding.space.sharing.whole(own)

    def at_points(self, for_weights: bool = False) -> Iterator[AtPoints]:
        """Its integrand, batch by batch. `for_weights`, the rules suit any further factor."""
        form = self.form
        if for_weights:
            form = form.kept("weighted", lambda: replace(self.form, takes_full_rules=True))
        return (AtPoints(self, batch) for batch in System(form, self.assembler, False).batches)


class AtPoints:
    """A pairing's integrand at the points of one batch. Arrays end in the axes cells × q."""

    def __init__(self, pairing: Pairing, batch: Batch) -> None:
        self.pairing, self.batch = pairing, batch
        self._shape = batch.quadrature.weights.shape

    def read(self, values: np.ndarray) -> np.ndarray:
        """Components × (1 + d): the values and slopes, on an interface those of both sides."""
        space, quadrature = self.pairing.assembler.embedding.space, self.batch.quadrature
        sides = [cells for cells in (quadrature.cells, quadrature.neighbours) if cells is not None]
        pairs = (space.in_cells(values, cells, quadrature.points) for cells in sides)
        tables = [np.concatenate([U[..., None], DU], axis=3) for U, DU in pairs]
        return np.ascontiguousarray(np.concatenate(tables, axis=2).transpose(2, 3, 0, 1))

    @functools.cached_property
    def tests(self) -> np.ndarray:
        """What `read` gives for z."""
        return self.read(self.pairing.z)

    @functools.cached_property
    def table(self) -> Coefficients:
        return self.batch.coefficients(self.pairing.U, True, self.pairing.moment)

    def density(self, data: dict[Any, np.ndarray] | None = None) -> np.ndarray:
        """The integrand, perhaps with other values of x or of some Fields."""
        state = self.pairing.U, False, self.pairing.moment
        table = self.table if data is None else self.batch.changed(data).coefficients(*state)
        terms = (c * self.tests[i, a] for i, row in table.residual.items() for a, c in row)
        return sum(terms, np.zeros(self._shape))

    def slope(self, directions: dict[Any, np.ndarray], at: dict[Any, np.ndarray]) -> np.ndarray:
        """The change of the integrand over small steps of its data, by a central difference."""
        ends = (
            {key: at[key] + sign * step for key, step in directions.items()} for sign in (1, -1)
        )
        return np.subtract(*map(self.density, ends)) / 2

    @functools.cached_property
    def by_state(self) -> dict[tuple[int, int], np.ndarray]:
        """For (j, b), the integrand's derivative by D_b Uⱼ. D₀ is the value."""
        slopes: dict[tuple[int, int], np.ndarray] = {}
        for (i, j), row in self.table.tangent.items():
            for a, b, c in row:
                slopes[j, b] = slopes.get((j, b), 0.0) + c * self.tests[i, a]
        return slopes
