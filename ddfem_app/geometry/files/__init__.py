"""Shapes from files: lists of points, drawings, models and images."""

from .loading import load

__all__ = ["load"]
