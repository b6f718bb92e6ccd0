"""SharpDDM on an octree of boxes, with truncated hierarchical B-splines.

`surface` has the shape's boundary as triangles, and `cutting` clips those to boxes. `octree` keeps
the pieces of all levels, `space` numbers the splines on them, and `embedding` has the quadratures.
"""

from .mesh_spec import BoxMeshSpec, NotOnBoxes

__all__ = ["BoxMeshSpec", "NotOnBoxes"]
