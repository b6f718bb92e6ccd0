"""The band in which a method acts, and what the method asks of the solver."""

from __future__ import annotations

import enum
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import ufl

from ..conditions import Equation
from ..symbolic import Expr


class Cells(enum.Enum):
    """Where a grid's cells come from."""

    LATTICE = "cut from the box's lattice"
    CUTS = "those of the lattice, cut by the true boundary"
    MESH = "fitted to the shape"


@dataclass(frozen=True)
class MethodTraits:
    """What a kind of profile asks of the conditions, the grid, the integrals and the algebra.

    The defaults suit tanh.
    """

    cells: Cells = Cells.LATTICE
    sharp: bool = False
    """Whether each point of the boundary has one owner. If not, conditions blend."""
    floor: Callable[[Equation], float] = lambda equation: equation.tanh_floor
    """The least φ."""
    clearance: float = 2
    """The thinnest wall or gap, in units of ε, whose two bands do not disturb each other."""
    reaches_cut: bool = True
    """Whether φ goes on to where cells were dropped, so that conditions must hold there."""
    weak_rim: bool = False
    """Whether φ barely touches the functions outside the shape, which multigrid must know."""
    width: Callable[[float, float], float] = lambda epsilon, finest: finest / 2
    """From ε and the finest cell, how far to each side of the boundary `weight` changes."""
    weight: Callable[[Expr, float], Expr] = lambda r, width: compact_profile(r, width)[0]
    """From r and that width, the weight of an integral over Ω."""
    conserves_weight: bool = False
    """Whether the method conserves ∫ `weight` U. If not, it conserves ∫ φ U."""
    order: int = 1
    """The order of the elements where the user gives none."""
    is_exact: bool = False
    """Whether the boundary adds no error to that of the elements, so that order p gives p + 1."""


_OF_COMPACT = MethodTraits(
    sharp=True,
    floor=lambda equation: equation.compact_floor,
    clearance=4,
    reaches_cut=False,
    weak_rim=True,
    width=lambda epsilon, finest: epsilon,
    conserves_weight=True,
)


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
    cut: bool = False
    """Whether there is no band, but cells that the boundary cuts."""

    @property
    def traits(self) -> MethodTraits:
        """What the three flags imply. The solver reads these traits, never the flags."""
        traits = _OF_COMPACT if self.compact else MethodTraits()
        if self.cut:
            return replace(traits, cells=Cells.CUTS, order=2, is_exact=True)
        return replace(traits, cells=Cells.MESH, weight=lambda *_: 1.0) if self.fitted else traits


TANH = Band(depth=5.0)  # 1 − φ is below 1e-13 there
COMPACT = Band(epsilon=0.5, refine=(-2.0, 1.0), keep=1.3, depth=2.0, compact=True)
SHARP = Band(epsilon=0.5, refine=(0.0, 0.0), keep=0.1, depth=0.0, compact=True, cut=True)
FITTED = Band(epsilon=0.5, refine=(-2.0, 0.0), keep=0.0, depth=0.0, compact=True, fitted=True)


def compact_profile(r: Expr, epsilon: Expr, omega: Expr = 0.0) -> tuple[Expr, Expr]:
    """φ and δ = −dφ/dr, across −ε < r < ε for ω = 0 and across −2ε < r < 0 for ω = 1."""
    z = ufl.min_value(ufl.max_value(0.5 * (1.0 - omega - r / epsilon), 0.0), 1.0)
    return z * z * (3.0 - 2.0 * z), 3.0 * z * (1.0 - z) / epsilon
