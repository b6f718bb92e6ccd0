"""The cases `stress`, `heat` and `modes`, which take their shape and conditions from flags."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ...errors import InputError, finite, whole
from ...units import CONDUCTIVITY, TEMPERATURE
from .. import heat
from ..coefficients import Coefficient
from ..elasticity import Elasticity
from ..plasticity import Plasticity
from ..problem import Problem


class _Steel(Elasticity):
    """In mm, N and t, unless there is a material."""

    young: Coefficient = 210e3
    density: Coefficient = 7.85e-9
    axisymmetric = False


class Stress(_Steel):
    """A part under loads; steel in mm, N and t by default. It takes --geometry and --clamp."""

    hot_spots = 5
    conductivity: Coefficient = None
    reference: Any = 20.0
    """The temperature at which the part has no thermal stress."""

    _dimensions = Elasticity._dimensions | {"conductivity": CONDUCTIVITY, "reference": TEMPERATURE}
    _thermal: dict | None = None
    """The conditions of the temperature, if that is to be found first."""
    _joints: dict | None = None
    """The `interfaces` of that temperature."""
    _heat: Any = None

    def prepare(self, solve: Callable[[Problem], Any]) -> None:
        whole("hot_spots", self.hot_spots, 1)
        reference = finite("reference", self.reference)
        if not self._thermal or self._heat:
            return
        if self.temperature is not None:
            raise InputError("the temperature follows from its conditions; do not set it too")
        given = {name: getattr(self, name) for name in ("material", "conductivity", "axisymmetric")}
        if self.material is None and None in (self.conductivity, self.expansion):
            raise InputError("a thermal stress needs --material, or expansion and conductivity")
        given = {name: value for name, value in given.items() if value is not None}
        self._heat = found = solve(
            Heat(domain=self.domain, boundary=self._thermal, interfaces=self._joints, **given)
        )
        self.temperature = lambda x: found(x)[0] - reference


class Yielding(Stress, Plasticity):
    """The case stress with --plastic."""

    _dimensions = Stress._dimensions | Plasticity._dimensions


class Modes(_Steel):
    """Natural frequencies; of steel in mm, N and t, in Hz. It takes --geometry and --clamp."""

    count = 3

    def model(self) -> Any:
        whole("count", self.count, 1)
        return super().model()


class Heat(heat.Heat):
    """The temperature in a part; of steel, if its file has a unit. It takes --geometry."""

    axisymmetric = False
