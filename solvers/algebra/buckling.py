"""The lowest positive eigenvalues of K u = λ M u, where K is definite and M is not."""

from __future__ import annotations

import numpy as np
from scipy import linalg, sparse

from ...errors import InputError, SolveError
from .components import ConnectedComponents
from .eigen import MOST_ROUNDS, Davidson, Eigenpairs
from .null_space import find_null_spaces, springs_for
from .system import System

_LOCAL = 0.15
"""Of the factor at which a single basis function buckles. Beyond it the largest strain is over
about a tenth, and a singular stress has modes of its own, which change with the grid."""
_SHIFT_EVERY = 6  # rounds
_SPARE = 0.1  # the error that is left in the pairs beyond those asked for


class BucklingSolver(Davidson):
    """Seeks the largest μ = 1/λ. A factor above the `limit` is given as that.

    Tension gives large negative μ, which slow the search. A shift towards the first factor then
    bounds them. It grows in steps, so that it never passes a factor that has not been seen.
    """

    def __init__(
        self,
        system: System,
        bodies: ConnectedComponents,
        matrix: sparse.csr_array,
        mass: sparse.csr_array,
    ) -> None:
        free, sharing = find_null_spaces(bodies, system.reduced(matrix)), system.sharing
        for kernel in free:
            motions = kernel.padded(matrix.shape[0])
            net, gross = (
                sharing.ranks.max(np.abs(sharing.whole(side)).max(initial=0))
                for side in (mass @ motions, abs(mass) @ np.abs(motions))
            )
            if net > 1e-6 * gross:
                raise InputError(
                    f"nothing holds {kernel.body} against {kernel.what}, so it has no buckling "
                    "factor; give it a support"
                )
        pins, springs = springs_for(bodies, free, matrix)
        matrix = sparse.csr_array(matrix + springs @ pins.T) if free else matrix
        super().__init__(system, bodies, matrix, mass, 0.0, np.empty((matrix.shape[0], 0)))
        stiffness, softening = (sharing.whole(a.diagonal()) for a in (self._K, self._M))
        rates = np.maximum(softening, -softening / 4) / np.where(stiffness > 0, stiffness, np.inf)
        self.limit = _LOCAL / float(sharing.ranks.max(rates.max(initial=1e-100)))

    def _inverses(self) -> tuple[np.ndarray, np.ndarray]:
        """All Ritz values μ, the largest first, and their coefficients for u·K u = 1."""
        K, M = self.projected()
        try:
            inverses, Y = linalg.eigh(M + M.T, K + K.T)
        except linalg.LinAlgError:
            raise SolveError("the solid is not stable even without its loads") from None
        return inverses[::-1], Y[:, ::-1] * 2**0.5

    def _ritz(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        inverses, Y = self._inverses()
        values = np.minimum(1 / inverses[:count].clip(min=1e-300), self.limit)
        return values, Y[:, :count] * values**0.5

    def _guesses(self, count: int) -> np.ndarray:
        return self.solved(self._weights / self._shares * self._waves(count))

    def _update_shift(self, values: np.ndarray, approach: float) -> None:
        """`converged` moves it."""

    def _limits(self, tolerance: float) -> np.ndarray:
        """The error that each pair may keep."""
        values = self._ritz(self._block)[0]
        is_sought = (np.arange(len(values)) < self._count) & (values < self.limit)
        return np.where(is_sought, tolerance, _SPARE)

    def round(self, tolerance: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        inverses, Y = (array[..., : self._block] for array in self._inverses())
        values = 1 / inverses.clip(min=1 / self.limit)
        Y = Y * values**0.5
        residuals = (self._K_basis @ Y * inverses - self._M_basis @ Y) * values
        limits = self._limits(tolerance)
        is_open = self._errors[: len(values)] > limits
        errors, vectors = np.zeros_like(residuals), self._basis @ Y
        if is_open.any():
            errors[:, is_open] = self.solved(residuals[:, is_open])
        sizes = np.abs(self._sharing.total(errors * residuals)) / values
        self._errors[np.flatnonzero(is_open)] = sizes[is_open] ** 0.5
        self._grow(errors[:, is_open])
        moved = np.abs(self._ritz(len(values))[0] / values - 1) > 10 * limits**2
        self._errors[np.flatnonzero(moved & (self._errors[: len(values)] <= limits))] = np.inf
        return vectors, residuals, errors

    def converged(self, tolerance: float) -> Eigenpairs:
        for done in range(MOST_ROUNDS):
            if (self._errors <= self._limits(tolerance)).all():
                return self.pairs()
            if done and not done % _SHIFT_EVERY:
                self._approach()
            self.round(tolerance)
        raise SolveError(f"the {self._count} lowest buckling modes do not converge; ask for fewer")

    def _approach(self) -> None:
        inverses, now = self._inverses()[0], -self._solver_shift
        safe = 10 * max(now, 1 / np.abs(inverses).max(initial=1e-300))
        shift = min(0.8 / max(inverses[0], 1 / self.limit), safe)
        if not shift / 1.5 < now < shift / 0.8:
            self._aim_solver(-shift, 0)

    def complete(self, tolerance: float) -> Eigenpairs:
        """Like `converged`, after a Krylov search from a random vector for any missed mode."""
        before, vector = self.converged(tolerance).values, self._noise()
        for _ in range(2 * self._block):
            self._extend(self.solved(self._times(self._M, vector)))
            vector = self._basis[:, -1:]
        self._errors[self._ritz(self._block)[0] < 0.999 * before] = np.inf
        return self.converged(tolerance)
