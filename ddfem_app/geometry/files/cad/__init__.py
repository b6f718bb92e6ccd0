"""CAD solids: STEP and IGES."""

from .reader import read_iges, read_step

__all__ = ["read_iges", "read_step"]
