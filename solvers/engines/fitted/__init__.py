"""Meshes of the shape itself, by Gmsh, for the method `Fitted`."""

from .meshed import FittedMeshSpec
from .mesher import require_gmsh

__all__ = ["FittedMeshSpec", "require_gmsh"]
