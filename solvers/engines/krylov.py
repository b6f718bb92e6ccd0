"""Arnoldi's process and GMRES, for vectors that are spread over ranks."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .engine import Solve

Dots = Callable[[np.ndarray, np.ndarray], Any]
"""The products of some rows, or of one, with a vector."""

RESTART = 150


class Arnoldi:
    """An orthonormal `basis` of what `times` makes of a start, and `times` in it as `table`."""

    def __init__(self, times: Solve, dots: Dots, start: np.ndarray, most: int) -> None:
        self._times, self._dots, self.size = times, dots, 0
        self.basis, self.table = np.empty((most + 1, len(start))), np.zeros((most + 1, most))
        self.length = float(np.sqrt(dots(start, start)))
        self.basis[0] = start / (self.length or 1.0)

    def extend(self) -> np.ndarray:
        """By one vector. Gives the table so far, which has one more row than columns."""
        k = self.size = self.size + 1
        new = self._times(self.basis[k - 1])
        for _ in range(2):
            self.table[:k, k - 1] += (parts := self._dots(self.basis[:k], new))
            new = new - parts @ self.basis[:k]
        self.table[k, k - 1] = np.sqrt(self._dots(new, new))
        self.basis[k] = new / (self.table[k, k - 1] or 1.0)
        return self.table[: k + 1, :k]


def gmres(
    times: Solve, precondition: Solve, dots: Dots, b: np.ndarray, tolerance: float, most: int
) -> np.ndarray:
    """Preconditioned from the right, so that the tolerance is of the true residual."""
    x, goal = np.zeros_like(b), tolerance * np.sqrt(dots(b, b))
    for count in (min(RESTART, most - done) for done in range(0, most, RESTART)):
        process = Arnoldi(lambda v: times(precondition(v)), dots, b - times(x), count)
        left = np.ones(1)  # at a right angle to the table's columns, so it tells the residual
        while process.size < count and process.length / np.linalg.norm(left) > goal:
            if not np.isfinite(table := process.extend()).all():
                return x
            left = np.append(left, -(left @ table[:-1, -1]) / max(table[-1, -1], 1e-100))
        if process.size:
            mix = np.linalg.lstsq(table, process.length * np.eye(len(table))[0], rcond=None)[0]
            x = x + precondition(mix @ process.basis[: process.size])
        if process.size < count or process.length / np.linalg.norm(left) > process.length / 2:
            break
    return x
