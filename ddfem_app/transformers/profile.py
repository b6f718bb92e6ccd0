"""Phase-field profiles, and what each asks of the grid."""

from __future__ import annotations

import math
from dataclasses import dataclass

import ufl

from ..symbolic import Expr


@dataclass(frozen=True)
class Band:
    """Where a method acts. Distances are values of r in units of ε. The defaults suit tanh."""

    epsilon: float = 3.5
    """The default ε, in edges of the finest cells."""
    refine: tuple[float, float] = (-2.0, 2.0)
    """Cells that reach between these are refined."""
    keep: float = 4.0
    """Cells beyond this are dropped. At 4ε the tanh profile is already below its floor."""
    depth: float = math.inf
    """Further inside than this, the method leaves the equation as it is."""
    compact: bool = False
    """Whether φ has compact support. Then weights are sharp and there is no outer boundary."""
    fitted: bool = False
    """Whether there is no band, but a mesh of the shape."""


TANH = Band(depth=5.0)  # 1 − φ is below 1e-13 there
COMPACT = Band(epsilon=0.5, refine=(-2.0, 1.0), keep=1.3, depth=2.0, compact=True)
FITTED = Band(epsilon=0.5, refine=(-2.0, 0.0), keep=0.0, depth=0.0, compact=True, fitted=True)


def compact_profile(r: Expr, epsilon: Expr, omega: Expr = 0.0) -> tuple[Expr, Expr]:
    """φ and δ = −dφ/dr, across −ε < r < ε for ω = 0 and across −2ε < r < 0 for ω = 1."""
    z = ufl.min_value(ufl.max_value(0.5 * (1.0 - omega - r / epsilon), 0.0), 1.0)
    return z * z * (3.0 - 2.0 * z), 3.0 * z * (1.0 - z) / epsilon


def missing_strip(r: Expr, epsilon: Expr) -> tuple[Expr, Expr]:
    """χ and −dχ/dr. Added to the profile for ω = 1, χ makes up the volume that it lacks."""
    z = ufl.min_value(ufl.max_value(-0.5 * r / epsilon, 0.0), 1.0)
    bump = z * (1.0 - z)
    return 15.0 * bump * bump, 15.0 * bump * (1.0 - 2.0 * z) / epsilon
