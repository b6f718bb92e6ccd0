"""The cases `cell` and `melting`."""

from typing import Any

import numpy as np
import ufl

from ...conditions import BndFlux_v
from ...errors import positive
from ...geometry import SDF, Ball, Box
from ...symbolic import Expr, rows, vector
from ..diffusion import Poisson
from ..problem import Problem
from .flows import fitted


def _micrograph() -> np.ndarray:
    """A grey picture of a cell with three lobes, light on dark."""
    y, x = np.mgrid[-1.5:1.5:240j, -1.5:1.5:240j]
    angle = np.arctan2(y, x)
    rim = 1 + 0.16 * np.cos(3 * angle) + 0.07 * np.sin(2 * angle)
    return (1 + np.tanh((rim - np.hypot(x, y)) / 0.04)) / 2


class Cell(Problem):
    """A Turing pattern on a membrane that is fed from inside. It takes an image as --geometry."""

    components, names = 3, ("food", "activator", "substrate")
    rate = 150.0
    """That of the reactions on the membrane, which are Schnakenberg's."""
    ratio = 20.0
    """How much faster the substrate diffuses than the activator."""
    supply = 2.0
    """The food that a unit of area makes."""
    defaults = {"h": 0.06, "dt": 0.005, "until": 0.4, "frames": 20}

    def __init__(self, **parameters: Any) -> None:
        from ...geometry import load

        self._put_on(load(_micrograph(), inside="light"))
        super().__init__(**parameters)

    def _put_on(self, shape: SDF) -> bool:
        self.domain = cell = fitted(shape, 2.2, (0.0, 0.0), "cell")
        self.surfaces = {("activator", "substrate"): cell}
        self.boundary = {cell: BndFlux_v(lambda U: -U[0])}
        return True

    def F_v(self, t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
        return rows([1.0, 1.0, positive("ratio", self.ratio)], DU)

    def S_i(self, t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
        (food, activator, substrate), rate = U, positive("rate", self.rate)
        made = activator**2 * substrate
        return vector([self.supply, rate * (0.1 - activator + made), rate * (food - made)])

    def initial(self, x: Expr) -> Expr:
        """Near the uniform state, with a ripple."""
        return [1.0, 1.1 + 0.05 * ufl.sin(7 * x[0] + 3 * x[1]), 0.8]


class Melting(Poisson):
    """Ice melts in a warm bath, and falls in two. It takes the ice as --geometry."""

    names = ("temperature",)
    stefan = 1.0
    """The water's heat at the bath's temperature, over the latent heat."""
    defaults = {"h": 0.07, "dt": 0.003, "until": 0.06, "frames": 20}

    def __init__(self, **parameters: Any) -> None:
        neck = Box((-0.4, -0.01), (0.4, 0.01)).round(0.035)
        self._put_on(Ball(0.3, (-0.43, 0)) | Ball(0.25, (0.47, 0)) | neck)
        super().__init__(**parameters)

    def _put_on(self, shape: SDF) -> bool:
        bath, self.free = Ball(1, (0, 0)), fitted(shape, 1.45, (0.0, 0.0), "melting")
        self.domain, self.boundary = bath - self.free, {bath: 1.0, self.free: 0.0}
        return True

    def initial(self, x: Expr) -> Expr:  # type: ignore[override]
        """The water has cooled in a thin layer."""
        return ufl.tanh(self.free.sdf(x) / 0.1)

    def speed(self, t: Expr, x: Expr, U: Expr, DU: Expr, n: Expr) -> Expr:
        return -positive("stefan", self.stefan) * ufl.dot(DU[0, :], n)
