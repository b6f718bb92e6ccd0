"""Quadrature rules, and batches of cells that are integrated at once."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...symbolic import CHUNK


@dataclass(frozen=True)
class Rule:
    """A quadrature rule on the reference simplex. A leading axis gives each cell its own."""

    points: np.ndarray
    weights: np.ndarray


class Rules(NamedTuple):
    """An engine's rules for a space. All their weights are positive."""

    deep: Rule
    band: Rule
    facet: Rule


def in_batches(cells: np.ndarray, points_each: int) -> list[np.ndarray]:
    """The cells in parts of about `CHUNK` quadrature points."""
    return np.array_split(cells, len(cells) * points_each // CHUNK + 1) if len(cells) else []
