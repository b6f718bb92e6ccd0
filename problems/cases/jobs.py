"""The cases `stress`, `heat` and `modes`, which take their shape and conditions from flags."""

from __future__ import annotations

from typing import Any

from ...errors import positive, whole
from ...symbolic import Expr
from ..coefficients import Coefficient, coefficient, numbers_of
from ..diffusion import Poisson
from ..solid import Elasticity


class Stress(Elasticity):
    """A part under loads; steel in mm, N and t by default. It takes --geometry and --clamp."""

    young: Coefficient = 210e3
    density: Coefficient = 7.85e-9
    axisymmetric = False


class Modes(Stress):
    """Natural frequencies; of steel in mm, N and t, in Hz. It takes --geometry and --clamp."""

    count = 3

    def model(self) -> Any:
        whole("count", self.count, 1)
        return super().model()


class Heat(Poisson):
    """The temperature in a part. It takes --geometry, --temperature, --heat and --cool."""

    names = ("temperature",)
    conductivity: Coefficient = 1.0
    initial: Coefficient = 0.0
    axisymmetric = False

    def model(self) -> Any:
        for name in ("conductivity", "capacity"):
            for number in numbers_of(getattr(self, name)):
                positive(name, number)
        return super().model()

    def diffusivity(self, t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:  # type: ignore[override]
        return coefficient(self, "conductivity", t=t, x=x, U=U, DU=DU)
