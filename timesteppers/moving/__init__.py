"""Steps on a shape that moves: each stage on its own grid, and the state from one to the next."""

from .course import Course
from .extension import carried

__all__ = ["Course", "carried"]
