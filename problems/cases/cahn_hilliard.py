"""The case `cahn-hilliard`."""

from __future__ import annotations

import ufl

from ...symbolic import Expr, indicator, length
from ..cahn_hilliard import CahnHilliard
from .shapes import three_balls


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
