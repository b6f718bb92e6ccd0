"""Surface models of triangles, which a default solve puts on boxes."""

from ddfem_app.geometry import Polyhedron

_SIDES = [(0, 1, 3, 2), (4, 6, 7, 5), (0, 4, 5, 1), (2, 3, 7, 6), (0, 2, 6, 4), (1, 5, 7, 3)]


def bricks(*bounds):
    """One model of separate bricks, each of which is given by its lower and its upper corner."""
    vertices, triangles = [], []
    for corners in bounds:
        xs, ys, zs = zip(*corners, strict=True)
        sides = [[len(vertices) + k for k in side] for side in _SIDES]
        triangles += [half for side in sides for half in (side[:3], (side[0], *side[2:]))]
        vertices += [(x, y, z) for x in xs for y in ys for z in zs]
    return Polyhedron(vertices, triangles)
