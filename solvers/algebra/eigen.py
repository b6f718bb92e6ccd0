"""The lowest eigenpairs of K u = λ M u, by Davidson's method with the engine's linear solver.

Each round solves with K + σM for the residuals, and takes the best pairs in the span so far. That
needs no exact solve, no symmetry, and no M that has an inverse. The shift −σ follows the lowest
eigenvalue from below. The method cannot tell whether it has missed a pair, so that is checked: by
counting the eigenvalues below the last, or where that costs too much, by a search from noise.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from ...errors import InputError, SolveError
from ..engines.engine import skewness
from .components import ConnectedComponents
from .inertia import negative_eigenvalues
from .singular import find_freedoms
from .system import System

MOST_ROUNDS = 80
_SOLVE = {2: 1e-8, 3: 1e-4}  # the relative residual of each solve
_SPARE = 0.05  # the error that is left in the pairs beyond those asked for
_NOISE = 1e-14  # of the highest eigenvalue: what rounding leaves in the others
_BLOCKS = 6  # that the span holds, before it starts again from the best pairs
_FAR = 30.0  # a shift that is so many times the block's spread away slows the iteration
_APPROACH = 16.0  # by this factor it comes nearer in a round, since rough values are too high
_FALSE = 100.0  # times the highest eigenvalue: what is more negative lives on a massless sliver
_DISTINCT = 1e-3  # of its distance from the shift, by which a missed eigenvalue is below the last
_GUARD_STEPS = 6  # from noise; they enlarge a mode that is a third below the rest a thousandfold


class Pairs(NamedTuple):
    """Eigenvalues that rise, and a column for each with ∫ M u·u = 1."""

    values: np.ndarray
    vectors: np.ndarray


class Eigen:
    """Of a system's matrix and a `mass`. Eigenvalues should not lie below `least`. Collective."""

    def __init__(
        self, system: System, bodies: ConnectedComponents, matrix: Any, mass: Any, least: float
    ):
        self._system, self._bodies, self._sharing = system, bodies, system.sharing
        free = sparse.diags_array(1.0 * ~system.fixed)
        self._K, self._M = system.reduced(matrix), sparse.csr_array(free @ mass @ free)
        self._shares, space = self._sharing.shares(matrix.shape[0])[:, None], bodies.space
        skew = skewness(self._K) > 1e-9 * np.abs(self._K.data).max()
        self._is_symmetric = not any(space.ranks.gather(skew))
        stiffness, inertia = (np.abs(self._sharing.whole(a.diagonal())) for a in (self._K, self._M))
        inner = (bodies.embedding.distance < 0).repeat(space.m) & (inertia > 0)
        if not space.ranks.max(inner.any()):  # a wall so thin that no node lies in it
            inner = inertia > 0
        rates = stiffness[inner] / inertia[inner]
        self.highest = float(
            np.median(np.concatenate(space.ranks.gather(rates[:: len(rates) // 999 + 1])))
        )
        """About the eigenvalue of a mode that changes sign from node to node."""
        self._rigid = []
        for freedom in find_freedoms(bodies, self._K):
            self._rigid.append(np.zeros((len(inner), freedom.motions.shape[1])))
            self._rigid[-1][freedom.rows] = freedom.motions
        (lower, upper), h = bodies.embedding.spec.region.bounds, bodies.embedding.spec.h
        self._widest = self.highest * (h / space.order / (upper - lower).max()) ** 2
        """About the eigenvalue of a wave that spans the shape."""
        self.least, self._floor = least, least - _FALSE * self.highest
        self._shift = 1.01 * max(-least, 0.0) + 1e-5 * self._widest * bool(self._rigid)
        self._solver_shift, self._first_open = self._shift, 0
        """The shift of the solves, and the first pair that it aims at. Those below are done."""
        self._weights = self._shares * (stiffness + self._shift * inertia)[:, None]
        self._span, self._pushed, self._weighed = np.empty((3, len(inner), 0))

    @functools.cached_property
    def _solve(self) -> Any:
        shift, dim = self._solver_shift, self._bodies.space.dim
        matrix = self._K + shift * self._M if shift else self._K
        return self._system.inverse(matrix, self._bodies.modes, _SOLVE[dim], often=True)

    def _times(self, matrix: Any, columns: np.ndarray) -> np.ndarray:
        return self._sharing.whole(np.ascontiguousarray(matrix @ columns))

    def _dots(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return self._sharing.ranks.sum(a.T @ b)

    def _solved(self, columns: np.ndarray) -> np.ndarray:
        return np.column_stack([self._solve(column.copy()) for column in columns.T])

    def _extend(self, columns: np.ndarray) -> None:
        """Add what is new in them to the span."""
        for _ in range(2):
            sizes = np.sqrt(self._sharing.ranks.sum((self._weights * columns**2).sum(axis=0)))
            columns = columns[:, sizes > 0] / sizes[sizes > 0]
            columns = columns - self._span @ self._dots(self._span, self._weights * columns)
            strengths, axes = linalg.eigh(self._dots(columns, self._weights * columns))
            own = strengths > max(1e-14 * strengths.max(initial=0), 1e-22)
            columns = columns @ axes[:, own]
        if columns.size:
            columns = columns / np.sqrt(strengths[own])
            self._span = np.hstack([self._span, columns])
            self._pushed = np.hstack([self._pushed, self._times(self._K, columns)])
            self._weighed = np.hstack([self._weighed, self._times(self._M, columns)])

    def _best(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The lowest eigenvalues within the span, but for the rigid ones, and their mixtures."""
        K, M = (self._dots(self._shares * self._span, own) for own in (self._pushed, self._weighed))
        try:
            if not self._is_symmetric:
                raise linalg.LinAlgError
            inverses, mixes = linalg.eigh(M, K + self._shift * M)
        except linalg.LinAlgError:
            inverses, mixes = linalg.eig(M, K + self._shift * M)
        masses = np.einsum("ik,ij,jk->k", mixes.conj(), M, mixes).real
        own = np.flatnonzero((np.abs(inverses) > 1e-13 * np.abs(inverses).max()) & (masses > 0))
        values = 1 / inverses[own] - self._shift
        own, values = (array[values.real > self._floor] for array in (own, values))
        order = np.abs(values).argsort()[sum(part.shape[1] for part in self._rigid) :]
        order = order[values[order].real.argsort(kind="stable")][:count]
        mixes = (mixes / np.sqrt(np.abs(masses)))[:, own[order]]
        return values[order], np.where(values[order].imag < 0, mixes.imag, mixes.real)

    def _guesses(self, count: int) -> np.ndarray:
        """Waves, which all ranks draw alike, after one inverse iteration."""
        space, chance = self._bodies.space, np.random.default_rng(0)
        lower, upper = self._bodies.embedding.spec.region.bounds
        waves = chance.normal(size=(space.dim, space.m * count)) * (2 + count ** (1 / space.dim))
        phases = (space.nodes - lower) / (upper - lower) @ waves + chance.uniform(
            0, 7, len(waves.T)
        )
        return self._solved(self._times(self._M, np.sin(phases).reshape(-1, count)))

    def start(self, count: int, guesses: np.ndarray | None = None) -> None:
        """For so many pairs, and a few spare ones."""
        self._count, self._block = count, count + 1 + count // 4
        if 4 * self._block > self._sharing.count() * self._bodies.space.m:
            raise InputError(f"the grid is too coarse for {count} modes; use a smaller h")
        self._errors = np.full(self._block, np.inf)
        for columns in (*self._rigid, self._guesses(self._block) if guesses is None else guesses):
            self._extend(columns * ~self._system.fixed[:, None])
        if guesses is not None:
            self._follow(self._best(self._block)[0].real, np.inf)

    def _follow(self, values: np.ndarray, approach: float) -> None:
        """Move the shift if it is above the lowest value, or far below beside their spread."""
        lowest = min(values[0], 0.0) if self._rigid else values[0]
        distance, spread = lowest + self._shift, max(values[-1] - lowest, self._widest)
        if distance < 0:
            self._move(max(spread, -distance) - lowest)
        elif distance > _FAR * spread:
            self._move(max(spread, distance / approach) - lowest)

    def _move(self, shift: float) -> None:
        self._shift = shift
        self._aim(shift, 0)

    def _aim(self, shift: float, first: int) -> None:
        """Solve with this shift from now on. Errors are measured with it, so they are void."""
        self._solver_shift, self._first_open, self._errors[first:] = shift, first, np.inf
        vars(self).pop("_solve", None)

    def _pass_gap(self, values: np.ndarray, tolerance: float) -> None:
        """Aim beyond a wide gap once all below it is done, as after a deep bound state.

        From below the gap, the eigenvalues above it would all look alike.
        """
        spreads = np.maximum(values[-1] - values, self._widest)
        for k in range(self._first_open + 1, self._count if values[0] < 0 else 0):
            if values[k] - values[k - 1] > _FAR * spreads[k]:
                if (self._errors[:k] <= tolerance).all():
                    self._aim(spreads[k] - values[k], k)
                return

    def round(self, tolerance: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Improve the pairs that are not within it. Gives those, their residuals and errors."""
        values, mixes = self._best(self._block)
        self._follow(values.real, _APPROACH)
        limits = np.where(np.arange(len(values)) < self._count, tolerance, max(tolerance, _SPARE))
        own, noise = np.flatnonzero(self._errors[: len(values)] > limits), _NOISE * self.highest
        vectors, weighed = self._span @ mixes[:, own], self._weighed @ mixes[:, own]
        residuals = self._pushed @ mixes[:, own] - values[own].real * weighed
        errors = self._solved(residuals)
        sizes = self._sharing.total(errors * self._times(self._M, errors))
        self._errors[own] = np.sqrt(np.abs(sizes))
        is_noise = self._errors[own] * np.abs(values[own] + self._shift) < noise
        self._errors[own[(values[own].imag != 0) | is_noise]] = 0.0
        if self._span.shape[1] > _BLOCKS * self._block:
            kept = self._span @ self._best(2 * self._block)[1]
            self._span, self._pushed, self._weighed = np.empty((3, len(kept), 0))
            for columns in (*self._rigid, kept):
                self._extend(columns)
        self._extend(errors)
        later = self._best(self._block)[0][: len(values)].real
        # A pair whose value has moved may be another one now.
        moved = np.abs(later - values.real) > 10 * limits**2 * np.abs(later) + noise
        self._errors[: len(later)][moved & (self._errors[: len(later)] <= limits)] = np.inf
        return vectors, residuals, errors

    def residuals(self, pairs: Pairs) -> np.ndarray:
        """K u − λ M u for any pairs."""
        pushed, weighed = (self._times(matrix, pairs.vectors) for matrix in (self._K, self._M))
        return ~self._system.fixed[:, None] * (pushed - pairs.values * weighed)

    def pairs(self) -> Pairs:
        """As they stand, with the spare ones."""
        values, mixes = self._best(self._block)
        return Pairs(values.real, self._span @ mixes)

    def converged(self, tolerance: float) -> Pairs:
        """With each vector's error within the tolerance. That of a value is about its square."""
        for _ in range(MOST_ROUNDS):
            values = self._best(self._block)[0]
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

    def complete(self, tolerance: float) -> Pairs:
        """`converged`, and with no eigenvalue missed below the last that was asked for."""
        for _ in range(self._count + 2):
            pairs = self.converged(tolerance)
            last = pairs.values[self._count - 1]
            bound = last - _DISTINCT * abs(last + self._solver_shift)
            known = int(np.count_nonzero(pairs.values < bound))
            missed = self._missed(bound, known)
            if missed == 0:
                return pairs
            while missed and self._missed(-self._shift, 0):
                self._move(self._shift + _APPROACH * (last + self._shift))
            self._guard(pairs.vectors)
            if missed is None and -self.least - self._solver_shift > last + self._solver_shift:
                self._aim(max(self._shift, -1.01 * self.least), 0)  # a narrow well may lie deeper
                self._guard(pairs.vectors)
            if np.count_nonzero(self._best(self._block)[0].real < bound) > known:
                self._move(self._shift)
            elif missed is None:
                return pairs
        raise SolveError(
            f"an eigenvalue below {last:.6g} exists but its mode is not found; ask for more modes"
        )

    def _missed(self, bound: float, known: int) -> int | None:
        """How many eigenvalues below the bound are not among those `known`, if that can be told."""
        count = lambda value: negative_eigenvalues(self._K - value * self._M, self._bodies.space)
        if not self._is_symmetric or (below := count(bound)) is None:
            return None
        missed = below - known - (bound > 0) * sum(part.shape[1] for part in self._rigid)
        return max(missed - (count(self._floor) or 0), 0) if missed > 0 else 0

    def _guard(self, found: np.ndarray) -> None:
        """Add a Krylov space to the span that starts from noise, and has nothing of those found."""
        space, spec = self._bodies.space, self._bodies.embedding.spec
        waves = np.random.default_rng(self._span.shape[1]).normal(size=(space.dim, space.m))
        vector = np.sin(1e3 / spec.h * space.nodes @ waves).reshape(-1, 1)  # alike on all ranks
        basis = np.hstack([*self._rigid, found])
        weighed = self._shares * self._times(self._M, basis)
        for _ in range(_GUARD_STEPS):
            vector = self._solved(self._times(self._M, vector))
            vector -= basis @ np.linalg.solve(*(self._dots(weighed, a) for a in (basis, vector)))
            vector /= np.sqrt(self._sharing.total(self._weights * vector**2))
            basis = np.hstack([basis, vector])
            weighed = np.hstack([weighed, self._shares * self._times(self._M, vector)])
        self._extend(basis[:, -_GUARD_STEPS:])
