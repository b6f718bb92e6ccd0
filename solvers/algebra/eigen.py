"""The lowest eigenpairs of K u = λ M u, by a block Davidson method (Davidson, 1975).

Each iteration solves with K + σM for the residuals, adds the results to a search space, and takes
the Ritz pairs there. That needs no exact solve, no symmetry, and no M that has an inverse. The
shift −σ follows the lowest eigenvalue from below. The method cannot tell whether it has missed a
pair, so that is checked: by counting the eigenvalues below the last, or where that costs too much,
by a Krylov search from a random vector.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from ...errors import InputError, SolveError
from ..engines.embedded.sparse_solvers import DIRECT_IN_2D, DIRECT_IN_3D
from ..engines.engine import NEARLY_SYMMETRIC, Solve, skewness
from ..engines.multigrid import cholesky
from ..grid import FunctionSpace
from ..rows import RowBands
from .components import ConnectedComponents
from .null_space import find_null_spaces
from .system import System

MOST_ROUNDS = 80
_SOLVE = {2: 1e-8, 3: 1e-4}  # the relative residual of each solve
_SPARE = 0.05  # the error that is left in the pairs beyond those asked for
_NOISE = 1e-14  # of the highest eigenvalue: what rounding leaves in the others
_BLOCKS = 6  # that the basis holds, before it restarts from the best Ritz vectors
_FAR = 30.0  # a shift that is so many times the block's spread away slows the iteration
_APPROACH = 16.0  # by this factor it comes nearer in a round, since rough values are too high
_FALSE = 100.0  # times the highest eigenvalue: what is more negative lives on a massless sliver
_DISTINCT = 1e-3  # of its distance from the shift, by which a missed eigenvalue is below the last
_LEFT = 1e-7  # the share of its energy that the error of a response may have
_GUARD_STEPS = 6  # from noise; they enlarge a mode that is a third below the rest a thousandfold

MOST_ENTRIES = 40_000_000
"""The largest factor that is made only to count. A larger one costs more than the modes."""


class Eigenpairs(NamedTuple):
    """Eigenvalues in ascending order, and the eigenvectors as columns with ∫ M u·u = 1."""

    values: np.ndarray
    vectors: np.ndarray


def block_size(count: int, spare: int) -> int:
    """How many pairs are followed to find `count`."""
    return count + spare + count // 4


class Davidson:
    """The eigensolver for K = `matrix` and M = `mass`. Every method is collective.

    `least` is an estimate of a lower bound on the eigenvalues. Each column b of `hanging` adds
    b bᵀ to M, which the shifted solves can do without.
    """

    limit = np.inf
    """An eigenvalue that is as large stands for none."""

    def __init__(
        self,
        system: System,
        bodies: ConnectedComponents,
        matrix: sparse.csr_array,
        mass: sparse.csr_array,
        least: float,
        hanging: np.ndarray,
    ):
        self._hanging = hanging * ~system.fixed[:, None]
        self._system, self._bodies, self._sharing = system, bodies, system.sharing
        free = sparse.diags_array(1.0 * ~system.fixed)
        self._K = system.reduced(matrix)
        self._M = sparse.csr_array(free @ mass @ free) if system.fixed.any() else mass
        self._shares, space = self._sharing.shares(matrix.shape[0])[:, None], bodies.space
        stiffness, inertia = (
            np.abs(self._sharing.whole(RowBands(a).diagonal())) for a in (self._K, self._M)
        )
        skew = space.ranks.max(skewness(self._K, np.where(stiffness > 0, stiffness, 1.0) ** -0.5))
        self._is_symmetric = skew < 100 * NEARLY_SYMMETRIC
        inner = (bodies.embedding.distance < 0).repeat(space.m) & (inertia > 0)
        if not space.ranks.max(inner.any()):  # a wall so thin that no node lies in it
            inner = inertia > 0
        rates = stiffness[inner] / inertia[inner]
        rates = np.concatenate(space.ranks.gather(rates[:: len(rates) // 999 + 1]))
        self.highest = float(np.median(rates)) if len(rates) else 1.0
        """About the eigenvalue of a mode that changes sign from node to node."""
        self._rigid = []
        for kernel in find_null_spaces(bodies, self._K, skew, stiffness):
            self._rigid.append(kernel.padded(len(inner)))
        (lower, upper), h = bodies.embedding.spec.region.bounds, bodies.embedding.spec.h
        self._widest = self.highest * (h / space.order / (upper - lower).max()) ** 2
        """About the eigenvalue of a wave that spans the shape."""
        self.least, self._floor = least, least - _FALSE * self.highest
        self._shift = 1.01 * max(-least, 0.0) + 1e-5 * self._widest * bool(self._rigid)
        self._solver_shift, self._first_open = self._shift, 0
        """The shift in the solves, and the first pair that it aims at. Those below converged."""
        self._solve: Solve | None = None
        self._weights = self._shares * (stiffness + self._shift * inertia)[:, None]
        self._basis, self._K_basis, self._M_basis = np.empty((3, len(inner), 0))

    def _times(self, matrix: sparse.csr_array, columns: np.ndarray) -> np.ndarray:
        product = self._sharing.whole(np.ascontiguousarray(RowBands(matrix) @ columns))
        if matrix is self._M and self._hanging.size:
            product += self._hanging @ self._dots(self._shares * self._hanging, columns)
        return product

    def _dots(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return self._sharing.ranks.sum(a.T @ b)

    def solved(self, columns: np.ndarray) -> np.ndarray:
        """Solve with K + σM for each column."""
        if self._solve is None:
            shift, tolerance = self._solver_shift, _SOLVE[self._bodies.space.dim]
            matrix = self._K + shift * self._M if shift else self._K
            self._solve = self._system.inverse(matrix, self._bodies.modes, tolerance, often=True)
        return np.column_stack([self._solve(column.copy()) for column in columns.T])

    def _extend(self, columns: np.ndarray) -> None:
        """Orthonormalise the columns against the basis, and append those that are independent."""
        for _ in range(2):
            sizes = np.sqrt(self._sharing.ranks.sum((self._weights * columns**2).sum(axis=0)))
            columns = columns[:, sizes > 0] / sizes[sizes > 0]
            columns = columns - self._basis @ self._dots(self._basis, self._weights * columns)
            strengths, axes = linalg.eigh(self._dots(columns, self._weights * columns))
            is_new = strengths > max(1e-14 * strengths.max(initial=0), 1e-22)
            columns = columns @ axes[:, is_new]
        if columns.size:
            columns = columns / np.sqrt(strengths[is_new])
            self._basis = np.hstack([self._basis, columns])
            self._K_basis = np.hstack([self._K_basis, self._times(self._K, columns)])
            self._M_basis = np.hstack([self._M_basis, self._times(self._M, columns)])

    def _grow(self, columns: np.ndarray) -> None:
        """Like `_extend`, after a restart from the best Ritz vectors if the basis is full."""
        if self._basis.shape[1] > _BLOCKS * self._block:
            kept = self._basis @ self._ritz(2 * self._block)[1]
            self._basis, self._K_basis, self._M_basis = np.empty((3, len(kept), 0))
            for earlier in (*self._rigid, kept):
                self._extend(earlier)
        self._extend(columns)

    def projected(self) -> list[np.ndarray]:
        """K and M in the basis."""
        return [self._dots(self._shares * self._basis, a) for a in (self._K_basis, self._M_basis)]

    def _ritz(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The lowest Ritz values, without those of the null space, and their coefficients Y."""
        K, M = self.projected()
        try:
            if not self._is_symmetric:
                raise linalg.LinAlgError
            inverses, Y = linalg.eigh(M, K + self._shift * M)
        except linalg.LinAlgError:
            inverses, Y = linalg.eig(M, K + self._shift * M)
        masses = np.einsum("ik,ij,jk->k", Y.conj(), M, Y).real
        kept = np.flatnonzero((np.abs(inverses) > 1e-13 * np.abs(inverses).max()) & (masses > 0))
        values = 1 / inverses[kept] - self._shift
        kept, values = (array[values.real > self._floor] for array in (kept, values))
        order = np.abs(values).argsort()[sum(part.shape[1] for part in self._rigid) :]
        order = order[values[order].real.argsort(kind="stable")][:count]
        Y = (Y / np.sqrt(np.abs(masses)))[:, kept[order]]
        return values[order], np.where(values[order].imag < 0, Y.imag, Y.real)

    def _guesses(self, count: int) -> np.ndarray:
        return self.solved(self._times(self._M, self._waves(count)))

    def _waves(self, count: int) -> np.ndarray:
        """Random waves, the same on all ranks."""
        space, random = self._bodies.space, np.random.default_rng(0)
        lower, upper = self._bodies.embedding.spec.region.bounds
        waves = random.normal(size=(space.dim, space.m * count)) * (2 + count ** (1 / space.dim))
        phases = (space.nodes - lower) / (upper - lower) @ waves
        phases += random.uniform(0, 7, len(waves.T))
        return np.sin(phases).reshape(-1, count)

    def start(self, count: int, guesses: np.ndarray | None = None, spare: int = 1) -> None:
        """Begin a search for `count` pairs and some `spare` ones, from the columns `guesses`."""
        self._count, self._block = count, block_size(count, spare)
        if 4 * self._block > self._sharing.count() * self._bodies.space.m:
            raise InputError(f"the grid is too coarse for {count} modes; use a smaller h")
        self._errors = np.full(self._block, np.inf)
        for columns in (*self._rigid, self._guesses(self._block) if guesses is None else guesses):
            self._extend(columns * ~self._system.fixed[:, None])
        if guesses is not None:
            self._update_shift(self._ritz(self._block)[0].real, np.inf)

    def _update_shift(self, values: np.ndarray, approach: float) -> None:
        """Move the shift if it is above the lowest value, or far below beside their spread."""
        lowest = min(values[0], 0.0) if self._rigid else values[0]
        distance, spread = lowest + self._shift, max(values[-1] - lowest, self._widest)
        if distance < 0:
            self._set_shift(max(spread, -distance) - lowest)
        elif distance > _FAR * spread:
            self._set_shift(max(spread, distance / approach) - lowest)

    def _set_shift(self, shift: float) -> None:
        self._shift = shift
        self._aim_solver(shift, 0)

    def _aim_solver(self, shift: float, first: int) -> None:
        """Solve with this shift from now on. It weights the errors, so they are reset."""
        self._solver_shift, self._first_open, self._errors[first:] = shift, first, np.inf
        self._solve = None

    def _pass_gap(self, values: np.ndarray, tolerance: float) -> None:
        """Aim beyond a wide gap once all below it is done, as after a deep bound state.

        From below the gap, the eigenvalues above it would all look alike.
        """
        spreads = np.maximum(values[-1] - values, self._widest)
        for k in range(self._first_open + 1, self._count if values[0] < 0 else 0):
            if values[k] - values[k - 1] > _FAR * spreads[k]:
                if (self._errors[:k] <= tolerance).all():
                    self._aim_solver(spreads[k] - values[k], k)
                return

    def round(self, tolerance: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """One iteration. Returns the unconverged Ritz vectors, their residuals and corrections."""
        values, Y = self._ritz(self._block)
        self._update_shift(values.real, _APPROACH)
        limits = np.where(np.arange(len(values)) < self._count, tolerance, max(tolerance, _SPARE))
        active, noise = np.flatnonzero(self._errors[: len(values)] > limits), _NOISE * self.highest
        vectors, MV = self._basis @ Y[:, active], self._M_basis @ Y[:, active]
        residuals = self._K_basis @ Y[:, active] - values[active].real * MV
        errors = self.solved(residuals)
        sizes = self._sharing.total(errors * self._times(self._M, errors))
        self._errors[active] = np.sqrt(np.abs(sizes))
        is_noise = self._errors[active] * np.abs(values[active] + self._shift) < noise
        self._errors[active[(values[active].imag != 0) | is_noise]] = 0.0
        self._grow(errors)
        later = self._ritz(self._block)[0][: len(values)].real
        # A pair whose value has moved may be another one now.
        moved = np.abs(later - values.real) > 10 * limits**2 * np.abs(later) + noise
        self._errors[: len(later)][moved & (self._errors[: len(later)] <= limits)] = np.inf
        return vectors, residuals, errors

    def residuals(self, pairs: Eigenpairs) -> np.ndarray:
        """The residuals K u − λ M u of any pairs, as columns."""
        K_vectors, M_vectors = (self._times(matrix, pairs.vectors) for matrix in (self._K, self._M))
        return ~self._system.fixed[:, None] * (K_vectors - pairs.values * M_vectors)

    def pairs(self) -> Eigenpairs:
        """The present Ritz pairs, with the spare ones."""
        values, Y = self._ritz(self._block)
        return Eigenpairs(values.real, self._basis @ Y)

    def converged(self, tolerance: float) -> Eigenpairs:
        """Iterate until each vector's error is within the tolerance. A value's is its square."""
        for _ in range(MOST_ROUNDS):
            values = self._ritz(self._block)[0]
            self._pass_gap(values.real, tolerance)
            if (self._errors[: self._count] <= tolerance).all() and self._errors.max() <= _SPARE:
                if (np.abs(values.imag) > 1e-3 * np.abs(values))[: self._count].any():
                    raise SolveError(
                        "some of the lowest eigenvalues are complex, as where a flow turns; modes "
                        "gives real ones alone, so ask for fewer"
                    )
                return self.pairs()
            self.round(tolerance)
        raise SolveError(f"the {self._count} lowest modes do not converge; ask for fewer")

    def complete(self, tolerance: float) -> Eigenpairs:
        """Like `converged`, and make sure that no eigenvalue below the last one is missed."""
        for _ in range(self._count + 2):
            pairs = self.converged(tolerance)
            last = pairs.values[self._count - 1]
            bound = last - _DISTINCT * abs(last + self._solver_shift)
            known = int(np.count_nonzero(pairs.values < bound))
            missed = self._missed(bound, known)
            if missed == 0:
                return pairs
            while missed and self._missed(-self._shift, 0):
                self._set_shift(self._shift + _APPROACH * (last + self._shift))
            self._search_randomly(pairs.vectors)
            if missed is None and -self.least - self._solver_shift > last + self._solver_shift:
                self._aim_solver(
                    max(self._shift, -1.01 * self.least), 0
                )  # a narrow well may lie deeper
                self._search_randomly(pairs.vectors)
            if np.count_nonzero(self._ritz(self._block)[0].real < bound) > known:
                self._set_shift(self._shift)
            elif missed is None:
                return pairs
        raise SolveError(
            f"an eigenvalue below {last:.6g} exists but its mode is not found; ask for more modes"
        )

    def _missed(self, bound: float, known: int) -> int | None:
        """How many eigenvalues below the bound are not among those `known`, if that can be told."""
        count = lambda value: negative_eigenvalues(self._K - value * self._M, self._bodies.space)
        is_too_large = self._K.nnz > MOST_ENTRIES  # a factor has more entries than its matrix
        can_count = self._is_symmetric and not is_too_large and not self._hanging.size
        if not can_count or (below := count(bound)) is None:
            return None
        missed = below - known - (bound > 0) * sum(part.shape[1] for part in self._rigid)
        return max(missed - (count(self._floor) or 0), 0) if missed > 0 else 0

    def _noise(self) -> np.ndarray:
        """A random column that is alike on all ranks."""
        space, spec = self._bodies.space, self._bodies.embedding.spec
        waves = np.random.default_rng(self._basis.shape[1]).normal(size=(space.dim, space.m))
        return np.sin(1e3 / spec.h * space.nodes @ waves).reshape(-1, 1)

    def _search_randomly(self, known: np.ndarray) -> None:
        """Extend the basis by a Krylov space of a random vector, M-orthogonal to those `known`."""
        vector = self._noise()
        basis = np.hstack([*self._rigid, known])
        M_basis = self._shares * self._times(self._M, basis)
        for _ in range(_GUARD_STEPS):
            vector = self.solved(self._times(self._M, vector))
            vector -= basis @ np.linalg.solve(*(self._dots(M_basis, a) for a in (basis, vector)))
            vector /= np.sqrt(self._sharing.total(self._weights * vector**2))
            basis = np.hstack([basis, vector])
            M_basis = np.hstack([M_basis, self._shares * self._times(self._M, vector)])
        self._extend(basis[:, -_GUARD_STEPS:])

    def responses(
        self, loads: np.ndarray, weights: np.ndarray, shifts: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Solve (K − s M) u = `loads` w for each of the complex `shifts` and row of `weights`.

        Returns a basis, and a row of coefficients for each u. The basis has the modes, and gains
        the static response to what they leave of the load, until that is negligible.
        """
        loads = loads * ~self._system.fixed[:, None]
        self._extend(self.solved(loads))
        probed = np.unique(np.abs(shifts).argsort()[[0, len(shifts) // 2, -1]])
        for _ in range(MOST_ROUNDS):
            (K, M), pushes = self.projected(), self._dots(self._shares * self._basis, loads)
            pairs = zip(shifts, weights, strict=True)
            rows = np.array([np.linalg.solve(K - s * M, pushes @ w) for s, w in pairs])
            Y, left = rows[probed].T, loads @ weights[probed].T
            left = left - self._K_basis @ Y + self._M_basis @ Y * shifts[probed]
            energies = np.einsum("ik,ij,jk->k", Y.conj(), K + self._widest * M, Y).real
            left = np.hstack([left.real, left.imag]) / np.tile(energies + 1e-290, 2) ** 0.5
            sizes, axes = linalg.eigh(self._dots(self._shares * left, left))
            changes = self.solved(left := left @ axes[:, sizes >= 1e-6 * sizes.max()])
            if np.abs(self._sharing.total(changes * left)).sum() < _LEFT:
                return self._basis, rows
            self._extend(changes)
        raise SolveError("the response does not converge; leave out the highest frequencies")


def negative_eigenvalues(matrix: sparse.sparray, space: FunctionSpace) -> int | None:
    """Count a symmetric matrix's negative eigenvalues, by Sylvester's law of inertia.

    They are as many as the negative pivots of L D Lᵀ. Returns None if one rank cannot afford that
    factor, or if it needs pivoting. The matrix is overwritten.
    """
    if space.ranks.size > 1 or space.is_mixed:
        return None
    if not space.dofs.is_nodal:
        matrix = space.restricted(matrix, np.zeros(len(space.dofs.entries), dtype=bool))[0]
    matrix = RowBands(matrix).scaled(np.abs(matrix.diagonal()).clip(min=1e-290) ** -0.5, True)
    try:
        if matrix.shape[0] <= (DIRECT_IN_2D if space.dim == 2 else DIRECT_IN_3D):
            factors = splu(
                sparse.csc_array(matrix), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}
            )
            is_symmetric = np.array_equal(factors.perm_r, factors.perm_c)
            return int((factors.U.diagonal() < 0).sum()) if is_symmetric else None
        factor = cholesky(matrix, space.points_of(space.dofs))
        return factor.computed().negative_pivots if factor.entries <= MOST_ENTRIES else None
    except (RuntimeError, np.linalg.LinAlgError):  # a pivot is zero
        return None
