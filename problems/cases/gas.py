"""The case `wedge`."""

import math
from typing import Any

from ...errors import positive
from ...geometry import SDF, Polygon
from ..gas import CompressibleFlow, FarField, GasState
from ..supports import Roller
from .flows import fitted

_HALF_ANGLE = math.radians(15)


class Wedge(CompressibleFlow):
    """Shocks around a double wedge at Mach 2. It takes a body as --geometry."""

    mach = 2.0
    box = ((-0.6, -0.9), (1.6, 0.9))

    def __init__(self, **parameters: Any) -> None:
        height = math.tan(_HALF_ANGLE) / 2
        self._put_on(Polygon([(0, 0), (0.5, -height), (1, 0), (0.5, height)]))
        stream = GasState(lambda: self.gamma, lambda: [positive("mach", self.mach), 0.0], 1.0)
        self.boundary = {"body": Roller, (1, 2, 3, 4): FarField(stream)}
        super().__init__(**parameters)

    def _put_on(self, shape: SDF) -> bool:
        self.domain = fitted(shape, 1.0, (0.5, 0.0), "wedge").invert(name="body")
        return True
