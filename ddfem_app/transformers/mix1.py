"""Mix1DDM: a mixed method for φU + (1 − φ) ḡ, like Mix0DDM, whose flux is weighted by φ alone.

The name is that of Benfield and Dedner's `ddfem`.
"""

from __future__ import annotations

from ..symbolic import Expr
from .base import transformer
from .ddm2 import DDM2
from .mix0 import mixed_gradient
from .model import Extended
from .profile import TANH


@transformer(band=TANH)
def Mix1DDM(Model: type[Extended]) -> type[Extended]:
    """DDM2 with F_v(σ), for σ = ∇U + J ⊗ ∇φ/φ."""

    class Mixed(Model):  # type: ignore[misc, valid-type]
        @staticmethod
        def F_v(t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
            return Model.F_v(t, x, U, mixed_gradient(Model, t, x, U, DU))

    return DDM2.rewrite(Mixed)
