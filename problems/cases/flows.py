"""The cases `cylinder` and `stirrer`."""

from typing import Any

import numpy as np
import ufl

from ...conditions import Outflow
from ...errors import InputError, finite, positive
from ...geometry import SDF, Ball, Box
from ...symbolic import Expr, vector
from ..flow import NavierStokes, NoSlip, Velocity

HEIGHT = 0.41


def fitted(shape: SDF, size: float, centre: tuple[float, float], case: str) -> SDF:
    """A user's shape, scaled so that its longest side is `size`, and moved to `centre`."""
    if shape.dimension == 3:
        raise InputError(f"the case {case} is 2D; give it a drawing, an image or a list of points")
    lower, upper = shape.bounds
    factor = size / float(np.max(upper - lower))
    return shape.scale(factor).translate(tuple(np.array(centre) - factor * (lower + upper) / 2))


class Cylinder(NavierStokes):
    """Vortices behind a cylinder in a channel, at Re = 100. It takes an obstacle as --geometry."""

    domain = ~Ball(0.05, (0.2, 0.2), name="obstacle")
    box = ((0.0, 0.0), (2.2, HEIGHT))
    viscosity: Any = 1e-3
    speed = 1.5
    defaults = {
        "h": 0.04, "refine": 2, "scheme": "sdirk2", "dt": 0.0125, "until": 3.0, "frames": 48,
    }  # fmt: skip

    def __init__(self, **parameters: Any) -> None:
        self.boundary = {"obstacle": NoSlip, 1: Velocity(self._profile), 2: Outflow}
        super().__init__(**parameters)

    def _profile(self, x: Expr) -> list[Expr]:
        return [4 * finite("speed", self.speed) * x[1] * (HEIGHT - x[1]) / HEIGHT**2, 0.0]

    def initial(self, x: Expr) -> Expr:  # type: ignore[override]
        """With a push across the wake, so that it sheds at once."""
        push = self.speed * ufl.exp(-((x[0] - 0.35) ** 2 + (x[1] - 0.2) ** 2) / 0.07**2)
        return [self._profile(x)[0], push]

    def _put_on(self, shape: SDF) -> bool:
        self.domain = fitted(shape, 0.1, (0.2, 0.2), "cylinder").invert(name="obstacle")
        self.defaults = {**self.defaults, "refine": 3}
        return True


class Stirrer(NavierStokes):
    """A paddle turns in a round tank, and mixes a dye. It takes a paddle as --geometry."""

    names = ("ux", "uy", "p", "dye")
    boundary = {"paddle": NoSlip}
    viscosity: Any = 0.05
    diffusivity = 0.01
    turns = 1.0
    defaults = {"h": 0.08, "scheme": "sdirk2", "dt": 0.00625, "until": 1.0, "frames": 32}

    _paddle: SDF = Box((-0.55, -0.01), (0.55, 0.01)).round(0.14)

    def domain(self, t: float) -> SDF:  # type: ignore[override]
        """The paddle starts gently, and soon makes so many `turns` in a unit of time."""
        angle = 2 * np.pi * finite("turns", self.turns) * (t - 0.1 * (1 - np.exp(-t / 0.1)))
        return Ball(1, (0, 0), name="tank") - self._paddle.rotate(angle, name="paddle")

    def initial(self, x: Expr) -> Expr:  # type: ignore[override]
        return [0.0, 0.0, 0.0, (1 + ufl.tanh(x[0] / 0.08)) / 2]

    def F_c(self, t: Expr, x: Expr, U: Expr) -> Expr:
        return super().F_c(t, x, U) + ufl.outer(_DYE, U[3] * vector([U[0], U[1]]))

    def F_v(self, t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
        spreading = positive("diffusivity", self.diffusivity) * DU[3, :]
        return super().F_v(t, x, U, DU) + ufl.outer(_DYE, spreading)

    def _put_on(self, shape: SDF) -> bool:
        self._paddle = fitted(shape, 1.3, (0.0, 0.0), "stirrer")
        return True


_DYE = ufl.unit_vector(3, 4)
