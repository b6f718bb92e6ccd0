"""The shapes and the five experiments of the DDFEM paper."""

import math
from collections.abc import Callable
from typing import Any

import ufl

from ...conditions import BndValue
from ...geometry import SDF, Ball
from ...symbolic import Expr, indicator, length
from .. import CahnHilliard, Clamp, Displacement, Elasticity, Hyperelasticity, Problem
from ..diffusion import Poisson, ReactionAdvection

_WIDE = {"h": 0.1, "epsilon": 0.1}  # the usual ε of a tanh band would be as wide as the beam


def three_balls() -> SDF:
    """Two overlapping discs, trimmed by a third. The area is 0.40655604."""
    pair = Ball(0.3, (0.15, 0.15), name="Upper") | Ball(0.3, (-0.15, -0.15), name="Lower")
    return pair.intersection(Ball(0.4, (0, 0), name="Cutoff"), name="boundary")


def five_balls() -> SDF:
    """A disc with two bites and two lobes, trimmed by a larger disc. The area is 2.8143757."""
    bitten = (
        Ball(1, (0, 0), name="Center")
        - Ball(0.5, (0, 0.8), name="TopCut")
        - Ball(0.5, (0, -0.8), name="BotCut")
    )
    lobed = bitten | Ball(0.5, (1, 0), name="RightAdd") | Ball(0.5, (-1, 0), name="LeftAdd")
    return lobed.intersection(Ball(1.4, (0, 0), name="Cutoff"), name="boundary")


class StreamFunction(Poisson):
    """A stream function on three balls: −Δψ = −1, with ψ = 0 on the boundary."""

    domain = three_balls()
    boundary = {"boundary": BndValue(0.0)}
    names = ("psi",)
    source = -1.0
    defaults = {"method": "CompactDDM", "refine": 2}


class Chemistry(ReactionAdvection):
    """Two species, fed until t = 10 and stirred by the flow of `poisson`, react to a third."""

    domain = three_balls()
    components = 3
    diffusivity = 1e-3
    feed = 5.0
    rate = 10.0
    implicit_advection = True
    defaults = {
        "method": "CompactDDM", "h": 0.01, "refine": 1, "scheme": "imex-euler", "dt": 0.05,
        "until": 26.0,
    }  # fmt: skip

    def prepare(self, solve: Callable[[Problem], Any]) -> None:
        self._psi = solve(StreamFunction(domain=self.domain, boundary={self.domain: 0.0}))

    def velocity(self, x: Expr) -> Expr:
        slope = self._psi.gradient(x)
        return [-slope[0, 1], slope[0, 0]]

    def source(self, t: Expr, x: Expr) -> Expr:
        inlets = [indicator((x[0] - c) ** 2 + (x[1] - c) ** 2 < 0.04**2) for c in (-0.25, 0.25)]
        return self.feed * indicator(ufl.lt(t, 10.0)) * ufl.as_vector([*inlets, 0.0])

    def reaction(self, U: Expr) -> Expr:
        return self.rate * U[0] * U[1] * ufl.as_vector([-1.0, -1.0, 2.0])


class Spinodal(CahnHilliard):
    """An even mixture on three balls separates, starting from a ripple at the centre."""

    domain = three_balls()
    ripple = 0.1
    drops = 0.0
    """If not zero, it starts separated instead: two drops of this radius touch, and then merge."""
    defaults = {
        "method": "CompactDDM",
        "h": 0.0125,
        "scheme": "crank-nicolson",
        "dt": [(0.001, 5e-6), (0.008, 4e-5)],
        "until": 0.008,
    }

    def concentration(self, x: Expr) -> Expr:
        if self.drops:
            depths = [
                self.drops - length([y - side * self.drops * 0.7 for y in x]) for side in (1, -1)
            ]
            return 0.5 + 0.5 * ufl.tanh(ufl.max_value(*depths) * (50 / self.stiffness) ** 0.5)
        waves = [indicator(abs(y) < 0.1) * ufl.sin(20 * ufl.pi * y) for y in x]
        return 0.5 + self.ripple * waves[0] * waves[1]


class Cantilever(Elasticity):
    """Five balls, clamped at their left end, sag under their own weight."""

    domain = five_balls()
    boundary = {"Cutoff": Clamp(where=lambda x: x[0] < 0)}
    lame = (0.1, 1.0)
    density = 1e-3
    gravity = (0.0, -9.8)
    defaults = {
        "method": "CompactDDM",
        "h": 0.02,
        "refine": 2,
        "by_method": dict.fromkeys(("Fitted", "SharpDDM"), {"h": 0.04, "order": 2, "refine": 3}),
    }


class TwistedBeam(Hyperelasticity):
    """A neo-Hookean beam over three balls, whose top is turned clockwise by `angle`."""

    domain = three_balls().extrude(3.2)
    box = ((-2, -2, 0), (2, 2, 3.2))
    stretch = (1, 1, 2)
    young, poisson = 1e4, 0.4
    angle = math.pi
    defaults = {
        "method": "CompactDDM",
        "h": 0.08,
        "order": 2,
        "by_method": dict.fromkeys(("DDM1", "Mix0DDM", "NDDM", "NSDDM"), _WIDE)
        | {"CompactDDM": {"epsilon": 0.02}, "SharpDDM": {"h": None, "order": 3}},
        "compare": ("CompactDDM", "SharpDDM", "DDM1", "NSDDM"),
    }

    def __init__(self, **parameters: Any) -> None:
        self.boundary = {5: Clamp(), 6: Displacement(self._turned)}
        super().__init__(**parameters)

    def _turned(self, t: Expr, x: Expr) -> Expr:
        cos, sin = ufl.cos(t * self.angle), ufl.sin(t * self.angle)
        return [cos * x[0] + sin * x[1] - x[0], cos * x[1] - sin * x[0] - x[1], 0.0]
