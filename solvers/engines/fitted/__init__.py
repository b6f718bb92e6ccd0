"""Meshes of the shape itself, by Gmsh, for the method `Fitted`."""

from .meshed import MeshPlan
from .mesher import require_gmsh

__all__ = ["MeshPlan", "require_gmsh"]
