"""Surfaces of triangles: STL, OBJ and PLY."""

from .obj import read_obj
from .ply import read_ply
from .stl import read_stl

__all__ = ["read_obj", "read_ply", "read_stl"]
