"""The cases `stress`, `heat` and `modes`, which take their shape and conditions from flags."""

from __future__ import annotations

from typing import Any

from ...errors import positive, whole
from ...symbolic import Expr
from ..coefficients import coefficient, numbers_of
from ..elasticity import Elasticity
from ..poisson import Poisson


class Stress(Elasticity):
    """A part under loads; steel in mm, N and t by default. It takes --geometry and --clamp."""

    young: Any = 210e3
    density: Any = 7.85e-9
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
    conductivity: Any = 1.0
    initial: Any = 0.0
    axisymmetric = False

    def model(self) -> Any:
        for name in ("conductivity", "capacity"):
            for own in numbers_of(getattr(self, name)):
                positive(name, own)
        return super().model()

    def diffusivity(self, t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:  # type: ignore[override]
        return coefficient(self, "conductivity", t=t, x=x, U=U, DU=DU)
