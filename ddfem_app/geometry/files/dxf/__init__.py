"""DXF drawings, by ezdxf."""

from .reader import read

__all__ = ["read"]
