"""`Past`: what a formula reads of the load steps that came before."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from .nodes import Expr, Field, inputs, walk


@dataclass(frozen=True)
class Past:
    """The `compute` of a Field that a solver fills from its history. By itself, it knows none.

    That is a material's "state" or the "displacement" after the last step, the "shortening" of
    each bolt, or the present share of the "load".
    """

    what: Literal["state", "displacement", "shortening", "load"]
    size: int = 1

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return np.full((len(points), self.size), float(self.what == "load"))

    def at(self, x: Expr) -> Expr:
        """The vector of its numbers, as UFL."""
        return Field(self, x, (self.size,))


def is_past(node: Expr) -> bool:
    """Whether a node is such a Field."""
    return isinstance(node, Field) and isinstance(node.compute, Past)


def pasts_in(expressions: Iterable[Expr]) -> list[Field]:
    """Those that some formulas read."""
    return list(filter(is_past, walk(expressions, inputs)))
