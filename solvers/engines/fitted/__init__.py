"""Meshes of the shape itself, by Gmsh, for the method `Fitted`."""

from .mesher import Mesh, make_mesh, require_gmsh

__all__ = ["Mesh", "make_mesh", "require_gmsh"]
