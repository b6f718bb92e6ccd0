"""SVG drawings. Lengths are the user units of the viewBox, and y points up."""

from .reader import read

__all__ = ["read"]
