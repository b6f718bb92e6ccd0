"""Integrals of a weak form over a batch of cells, as a few large matrix products.

A test or trial function enters through its value or through a derivative. A derivative is a
combination of the functions of `element.derivative`. The coefficients are integrated against
products of those reference functions first, and the cells' geometry comes last.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Hashable
from typing import Any

import numpy as np

from ...grid import FunctionSpace, Quadrature

Terms = list[tuple[int, int, Any]]


class Integrals:
    """Local vectors and matrices on one batch of cells."""

    def __init__(self, space: FunctionSpace, quadrature: Quadrature) -> None:
        self._rule, self._scale = quadrature.rule, quadrature.scale
        self._weights = quadrature.weights
        self._element, self._reference = space.element, space.element.gradient_table
        self._inverse = space.grid.inverse[quadrature.cells]
        self._kept: dict[Hashable, np.ndarray] = {}

    def _span(self, lower: int) -> np.ndarray:
        """The polynomials that span the shape functions, or with 1 their derivatives."""
        if lower not in self._kept:
            element = self._element.derivative if lower else self._element
            self._kept[lower] = element.values(self._rule.points)
        return self._kept[lower]

    @property
    def _slopes(self) -> np.ndarray:
        """[c, a, p, k] is polynomial p's share in the derivative along a of node k's function."""
        if "slopes" not in self._kept:
            self._kept["slopes"] = np.tensordot(self._inverse, self._reference, (1, 2))
        return self._kept["slopes"]

    def _moments(self, weights: np.ndarray, test: bool, trial: bool) -> np.ndarray:
        """Each cell's sums of a left times a right polynomial."""
        left, right = self._span(int(test)), self._span(int(trial))
        if left.ndim == 3:
            if left.shape[2] < right.shape[2]:
                return (weights[:, :, None] * left).transpose(0, 2, 1) @ right
            return left.transpose(0, 2, 1) @ (weights[:, :, None] * right)
        products = left[:, :, None] * right[:, None, :]
        return (weights @ products.reshape(len(left), -1)).reshape(-1, *products.shape[1:])

    def vector(self, terms: list[tuple[int, Any]]) -> np.ndarray:
        """The local vectors of Σ c Dₐv over the terms (a, c): cells × nodes."""
        (count, dim, _), (lower, nodes, _) = self._inverse.shape, self._reference.shape
        total, along = np.zeros((count, nodes)), None
        for a, entry in terms:
            weights, span = entry * self._weights, self._span(int(a > 0))
            moments = weights @ span if span.ndim == 2 else (weights[:, None] @ span)[:, 0]
            if a:
                along = np.zeros((count, dim, lower)) if along is None else along
                along[:, a - 1] += moments
            else:
                total += moments
        if along is not None:
            slopes = self._reference.transpose(2, 0, 1).reshape(-1, nodes)
            total += (self._inverse @ along).reshape(count, -1) @ slopes
        return total

    def block(self, terms: Terms) -> np.ndarray:
        """The local matrices of Σ c D_b u Dₐv over the terms (a, b, c): cells × nodes × nodes."""
        parts = []
        for kind in sorted({(a > 0, b > 0) for a, b, _ in terms}):
            chosen = [(a - kind[0], b - kind[1], c) for a, b, c in terms if (a > 0, b > 0) == kind]
            is_constant = all(np.shape(entry)[-1:] in ((), (1,)) for _, _, entry in chosen)
            parts.append((self._constant if is_constant else self._varying)(chosen, *kind))
        return functools.reduce(operator.iadd, parts)

    def _varying(self, terms: Terms, test: bool, trial: bool) -> np.ndarray:
        (count, dim, _), (lower, nodes, _) = self._inverse.shape, self._reference.shape
        rows, columns = ((dim, lower) if is_slope else (1, nodes) for is_slope in (test, trial))
        moments = np.zeros((count, *rows, *columns))
        for a, b, entry in terms:
            moments[:, a, :, b] = self._moments(entry * self._weights, test, trial)
        part = moments.reshape(count, rows[0] * rows[1], -1)
        return self._tested(part @ self._slopes.reshape(count, -1, nodes) if trial else part, test)

    def _tested(self, part: np.ndarray, test: bool) -> np.ndarray:
        return self._slopes.reshape(part.shape).transpose(0, 2, 1) @ part if test else part

    def _constant(self, terms: Terms, test: bool, trial: bool) -> np.ndarray:
        """Where each coefficient is one number in a cell, all components share the sums."""
        (count, dim, _), nodes = self._inverse.shape, self._reference.shape[1]
        table = np.zeros((count, dim**test, dim**trial))
        for a, b, entry in terms:
            table[:, a, b] = np.reshape(entry, -1)
        if self._rule.weights.ndim == 1 and self._rule.points.ndim == 2:
            table = self._inverse @ table if test else table
            table = table @ self._inverse.transpose(0, 2, 1) if trial else table
            table = self._scale[:, None] * table.reshape(count, -1)
            return (table @ self._on_reference(test, trial)).reshape(count, nodes, nodes)
        if (test, trial) not in self._kept:
            moments = self._moments(self._weights, test, trial)[:, None]
            moments = moments @ self._slopes if trial else moments
            self._kept[test, trial] = moments.reshape(count, dim**trial, -1)
        return self._tested((table @ self._kept[test, trial]).reshape(count, -1, nodes), test)

    def _on_reference(self, test: bool, trial: bool) -> np.ndarray:
        """For each pair of the reference cell's axes, its matrix as a row."""
        if (key := ("reference", test, trial)) not in self._kept:
            slopes, plain = self._reference.transpose(2, 0, 1), np.eye(self._reference.shape[1])
            left, right = (slopes if is_slope else plain[None] for is_slope in (test, trial))
            moments = self._moments(self._rule.weights[None], test, trial)
            table = left.transpose(0, 2, 1)[:, None] @ moments @ right
            self._kept[key] = table.reshape(len(left) * len(right), -1)
        return self._kept[key]
