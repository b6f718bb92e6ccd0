"""Surface models: triangles (STL), polygons (OBJ, PLY, OFF) and scenes (3MF, glTF).

trimesh takes longer to import than most models take to read, so it is imported where it is used.
"""

from .ply import read_off, read_ply
from .polygons import read_obj
from .scenes import read_3mf, read_gltf
from .stl import read_stl

__all__ = ["read_3mf", "read_gltf", "read_obj", "read_off", "read_ply", "read_stl"]
