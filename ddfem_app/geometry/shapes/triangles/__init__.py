"""A surface of triangles: how they join, how it is mended, and which side of it a point is on."""
