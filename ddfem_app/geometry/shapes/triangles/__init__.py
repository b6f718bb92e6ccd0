"""A surface of triangles: how they join, and how it is mended."""
