"""A weak form on a grid: the residual, the Jacobian, and the values on walls."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from ufl import classes

from ... import threads
from ...progress import stage
from ...symbolic import REGION, Pointwise, zero
from ..engines.engine import Assembler, Solve
from ..forms.batches import Batch, Integrand, Moment, NotFinite
from ..forms.form import WeakForm
from ..forms.ghost import GhostPenalty
from ..forms.layout import lay_out
from ..forms.presence import Presence
from ..grid import Quadrature, gauss
from .inverse import TOLERANCE, Inverse


class DirichletDofs(NamedTuple):
    """Nodal values that a condition fixes on a wall, with the centres of their facets."""

    nodes: np.ndarray
    rows: np.ndarray
    data: Pointwise
    wall: int
    centres: np.ndarray


class System:
    """The discrete equations of a form on a grid.

    Vectors hold nodal values, node after node, and are whole on every rank.
    """

    tangents: dict | None = None
    """Those of other load cases with the same matrix, by the tolerance of their solves."""

    def __init__(self, form: WeakForm, assembler: Assembler, has_ghost: bool = True):
        self._form, self._engine, self._embedding = form, assembler, assembler.embedding
        self._space = self._embedding.space
        self.sharing = self._space.sharing
        layout = lay_out(self._embedding, form)
        self._batches = layout.batches
        self.contacts = layout.contacts
        self._penalties: list[Any] = [*layout.penalties, *layout.contacts] if has_ghost else []
        self._presence = Presence.of(self._embedding, form)
        self.holds: list[DirichletDofs] = []
        equation = form.model.BT.equation
        if form.walls.entries or (form.is_by_parts and not form.model.rim):
            cells, opposite, walls = self._embedding.wall_facets
            for wall in sorted(set(np.unique(walls).tolist()) - equation.inner_walls):
                facets = cells[walls == wall], opposite[walls == wall]
                self.holds += self._held_nodes(wall, *facets)
                self._batches += self._facet_batches(wall, *facets)
        if equation.hoop:  # a solid stays on its axis
            nodes = np.flatnonzero(np.abs(self._space.nodes[:, 0]) < 1e-9 * self._embedding.spec.h)
            nodes, none = (
                nodes if equation.inner_walls else nodes[:0],
                Pointwise([zero(form.m)], []),
            )
            self.holds.append(DirichletDofs(nodes, 0 * nodes, none, 1, self._space.nodes[nodes]))
        self._has_holds = bool(form.walls.entries or equation.hoop or equation.places)
        self.moment = Moment()
        """When the residual and the Jacobian are taken."""
        holders = self._holders()
        self._shared_by = holders.clip(min=1)
        self.fixed = (holders > 0) | self._presence.is_absent.ravel()
        """The unknowns that walls prescribe, and those of a component that is absent there."""
        is_scalar = np.isin(np.arange(form.m), list(equation.places.scalars))
        self.is_scalar = np.tile(is_scalar, len(self._space.nodes))
        self.values = np.zeros(len(self.fixed))
        """Their values, once `hold` has set them."""
        self.is_linear = not self._anywhere(lambda integrand: not integrand.is_linear)
        self.is_linear &= not layout.contacts
        self.is_empty = not self._anywhere(lambda integrand: integrand.residual.nonzero_anywhere)
        changing = {form.time, form.t0, form.U0, form.DU0, form.LU, form.Z}
        self.matrix_changes = self._anywhere(lambda integrand: integrand.matrix_needs & changing)
        self.load_changes = self._anywhere(lambda integrand: integrand.residual.needs & changing)

    @property
    def form(self) -> WeakForm:
        return self._form

    @property
    def ghosts(self) -> list[GhostPenalty]:
        """Its ghost penalty, if it has one."""
        return [own for own in self._penalties if isinstance(own, GhostPenalty)]

    @property
    def batches(self) -> list[Batch]:
        """The batches that this rank integrates."""
        return self._batches

    def without(self, batches: list[Batch]) -> System | None:
        """The system without these batches, or None if no rank has any others. Collective."""
        rest = copy.copy(self)
        rest._batches = [batch for batch in self._batches if batch not in batches]
        return (
            rest if any(self.sharing.ranks.gather(bool(rest._batches or self._penalties))) else None
        )

    def _anywhere(self, test: Callable[[Integrand], Any]) -> bool:
        return any(self.sharing.ranks.gather(any(test(batch.integrand) for batch in self._batches)))

    def _facet_batches(self, wall: int, cells: np.ndarray, opposite: np.ndarray) -> Iterator[Batch]:
        space, flux = self._space, self._form.wall_flux(wall)
        if isinstance(flux, classes.Zero):
            return
        integrand = Integrand(self._form, self._form.expanded(flux, None))
        rule = gauss(space.dim - 1, max(8, 2 * space.order))
        for k in np.unique(opposite).tolist():
            quadrature = Quadrature.on_facets(space.grid, cells[opposite == k], k, rule)
            yield Batch(integrand, self._embedding, quadrature)

    def _held_nodes(
        self, wall: int, cells: np.ndarray, opposite: np.ndarray
    ) -> Iterator[DirichletDofs]:
        """A facet's centre decides which condition holds on its nodes."""
        form, space = self._form, self._space
        on_facet = space.lagrange.barycentric_nodes.T[opposite] == 0
        nodes = space.cells[cells][on_facet].reshape(len(cells), -1)
        centres = {form.x: space.nodes[nodes].mean(axis=1), REGION: self._embedding.spec.region}
        for weights, data in form.wall_values(wall):
            facet, row = np.nonzero(Pointwise([weights], [form.x])(centres, len(cells))[0] > 0.5)
            program = Pointwise([data], [form.x, form.time])
            each = (np.repeat(a, nodes.shape[1], axis=0) for a in (row, centres[form.x][facet]))
            yield DirichletDofs(nodes[facet].ravel(), next(each), program, wall, next(each))

    def _holders(self) -> np.ndarray:
        """For each unknown, the number of ranks that hold it."""
        holders = self._space.zeros()
        for hold in self.holds:
            holders[hold.nodes, hold.rows] = 1
        return self.sharing.whole(holders.ravel())

    def hold(self, t: float) -> None:
        """Set the `values` of the walls at the time t."""
        form, sharing = self._form, self.sharing
        values = self._space.zeros()
        region = self._embedding.spec.region
        with sharing.ranks.together():
            for nodes, row, program, *_ in self.holds:
                state = {form.x: self._space.nodes[nodes], form.time: t, REGION: region}
                data = program(state, len(nodes))[0][np.arange(len(nodes)), row]
                if not np.isfinite(data).all():
                    point = self._space.nodes[nodes][~np.isfinite(data)][0]
                    raise form.blame(region, {form.x: point, form.time: t})
                values[nodes, row] = data
        self.values = sharing.whole(values.ravel()) / self._shared_by

    def reduced(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """The matrix with only a diagonal entry in each fixed unknown's row and column."""
        if not self.sharing.total(self.fixed):
            return matrix
        free = sparse.diags_array(1.0 * ~self.fixed)
        sizes = np.abs(self.sharing.whole(matrix.diagonal()))
        diagonal = self.fixed * np.where(sizes == 0, 1.0, sizes) * self.sharing.shares(len(sizes))
        return free @ matrix @ free + sparse.diags_array(diagonal)

    @property
    def is_free(self) -> bool:
        """Whether no unknown is fixed or follows others, so that a `correction` needs no matrix."""
        return not self._has_holds and not self._space.is_mixed

    def correction(
        self, matrix: sparse.csr_array, solve: Solve, U: np.ndarray, residual: np.ndarray
    ) -> np.ndarray:
        """Newton's step, which takes fixed unknowns to their values. `solve` is for `reduced`."""
        if self.is_free:
            return solve(-residual)
        gap = self.fixed * (self.values - U)
        if self._space.is_mixed:  # and a guess from another grid to its own degree
            gap = self._space.interpolated(U + gap) - U
        if self.is_scalar.any():  # and a number to one value, from which rounding may take it
            gap = np.where(self.is_scalar, self._presence.placed(U) - U, gap)
        b = np.where(self.fixed, 0.0, -residual - self.sharing.whole(matrix @ gap))
        return gap + ~self.fixed * solve(b)

    @stage("assembling")
    def _assemble(self, U: np.ndarray, tangent: bool) -> tuple[np.ndarray, Any]:
        values, ranks, failure = U.reshape(-1, self._form.m), self.sharing.ranks, None
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                read = lambda batch: batch.coefficients(values, tangent, self.moment)
                batches = threads.streamed(read, self._batches, self._space.is_large)
                with contextlib.closing(batches):
                    residual, matrix = self._engine.assemble(batches, tangent)
                for penalty in self._penalties:
                    matrix = penalty.add(values, self.moment, residual, matrix)
        except NotFinite as error:
            failure = error
        if any(ranks.gather(failure is not None)):
            raise NotFinite(lambda: next(filter(None, ranks.gather(failure and failure.explain()))))
        return residual, matrix

    def residual(self, U: np.ndarray) -> np.ndarray:
        """The residual, as if nothing were fixed. Raises `NotFinite`."""
        return self.sharing.whole(self.own_residual(U))

    def own_residual(self, U: np.ndarray) -> np.ndarray:
        """This rank's share of the residual, with each periodic image's apart."""
        return self._assemble(U, tangent=False)[0]

    def linearise(self, U: np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
        """The residual, and this rank's share of its Jacobian."""
        residual, matrix = self._assemble(U, tangent=True)
        return self.sharing.whole(residual), matrix

    def lacking(self, U: np.ndarray, z: np.ndarray) -> np.ndarray:
        """What the transposed Jacobian times z lacks of the true derivative. Collective."""
        states = U.reshape(-1, self._form.m), z.reshape(-1, self._form.m), self.moment
        terms = [table for ghost in self.ghosts for table in ghost.through_factors(*states)]
        return self.sharing.whole(self._engine.assemble(terms, False)[0] if terms else 0 * U)

    def crosses_pole(self, U: np.ndarray, other: np.ndarray) -> bool:
        """Whether a term is infinite somewhere on the straight way between two states."""
        ends = [state.reshape(-1, self._form.m) for state in (U, other)]
        crosses = any(batch.crosses_pole(ends, self.moment) for batch in self._batches)
        return any(self.sharing.ranks.gather(crosses))

    def inverse(
        self,
        matrix: sparse.csr_array,
        modes: np.ndarray,
        tolerance: float = TOLERANCE,
        often: bool = False,
        is_spent: bool = False,
    ) -> Solve:
        """What solves with a `reduced` matrix. The columns of `modes` are nearly in its kernel.

        If the matrix `is_spent`, the caller has no more use for it, and it may be overwritten.
        """
        dofs, shares = self._space.dofs, self.sharing.shares(len(self.fixed))
        # Multigrid fails on waves, so a factor pays as soon as it does for many solves.
        often = often or self._form.model.BT.equation.is_complex
        if dofs.is_nodal:
            return self._inverse(matrix, modes, tolerance, often, is_spent)
        small, up, down = self._space.restricted(
            matrix, (self.fixed | self.is_scalar)[dofs.entries]
        )
        is_spent = is_spent or small.data is not matrix.data
        solve = self._inverse(small, modes[dofs.entries], tolerance, often, is_spent)
        return lambda b: up(solve(dofs.whole(down(shares * b))))

    def _inverse(self, matrix: sparse.csr_array, modes: np.ndarray, *settings: Any) -> Solve:
        """That of a matrix between the space's `dofs`, which leaves out those that are absent."""
        dofs, places = self._space.dofs, self._presence.places
        if not (places.regions or places.lacking_volume) or self._space.constraints:
            return Inverse(self._engine, dofs, matrix, modes, *settings)
        is_kept = ~(self._presence.is_absent.ravel() | self.is_scalar)[dofs.entries]
        if not dofs.total(is_kept):
            return np.zeros_like
        kept, present = np.flatnonzero(is_kept), dofs.subset(is_kept)
        if places.regions or places.surfaces:
            present.block = 1  # also on a rank whose nodes all have the same components
        solve = Inverse(self._engine, present, matrix[kept][:, kept], modes[kept], *settings)

        def solved(b: np.ndarray) -> np.ndarray:
            (x := np.zeros_like(b))[kept] = solve(b[kept])
            return x

        return solved
