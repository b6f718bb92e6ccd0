"""Arnoldi's process and GMRES (Saad and Schultz, 1986), for vectors distributed over ranks."""

from collections.abc import Callable

import numpy as np

from .engine import Solve

Dots = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""The inner products of one or several rows with a vector, summed over the ranks."""

RESTART = 150


class Arnoldi:
    """An orthonormal `basis` of the Krylov space of the operator `times`, of `most` steps."""

    def __init__(self, times: Solve, dots: Dots, start: np.ndarray, most: int) -> None:
        self._times, self._dots, self.size = times, dots, 0
        self.basis, self.hessenberg = np.empty((most + 1, len(start))), np.zeros((most + 1, most))
        self.length = float(np.sqrt(dots(start, start)))
        self.basis[0] = start / (self.length or 1.0)

    def extend(self) -> np.ndarray:
        """Add one vector to the basis. Returns the Hessenberg matrix so far, (k + 1) × k."""
        k = self.size = self.size + 1
        new = self._times(self.basis[k - 1])
        for _ in range(2):
            self.hessenberg[:k, k - 1] += (parts := self._dots(self.basis[:k], new))
            new = new - parts @ self.basis[:k]
        self.hessenberg[k, k - 1] = np.sqrt(self._dots(new, new))
        self.basis[k] = new / (self.hessenberg[k, k - 1] or 1.0)
        return self.hessenberg[: k + 1, :k]


def gmres(
    times: Solve, precondition: Solve, dots: Dots, b: np.ndarray, tolerance: float, most: int
) -> np.ndarray:
    """Restarted GMRES, preconditioned from the right so that it measures the true residual."""
    x, goal = np.zeros_like(b), tolerance * np.sqrt(dots(b, b))
    for count in (min(RESTART, most - done) for done in range(0, most, RESTART)):
        process = Arnoldi(lambda v: times(precondition(v)), dots, b - times(x), count)
        left = np.ones(1)  # orthogonal to the Hessenberg matrix's columns: gives the residual
        while process.size < count and process.length / np.linalg.norm(left) > goal:
            if not np.isfinite(H := process.extend()).all():
                return x
            left = np.append(left, -(left @ H[:-1, -1]) / max(H[-1, -1], 1e-100))
        if process.size:
            y = np.linalg.lstsq(H, process.length * np.eye(len(H))[0], rcond=None)[0]
            x = x + precondition(y @ process.basis[: process.size])
        if process.size < count or process.length / np.linalg.norm(left) > process.length / 2:
            break
    return x
