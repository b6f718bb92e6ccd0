"""Steps on a shape that moves: each stage on its own grid, and the state from one to the next."""

from .extension import carried
from .stepper import MovingDomainStepper

__all__ = ["MovingDomainStepper", "carried"]
