"""CAD solids: STEP, IGES and BREP."""

from .reader import read_brep, read_iges, read_step

__all__ = ["read_brep", "read_iges", "read_step"]
