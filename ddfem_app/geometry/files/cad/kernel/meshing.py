"""Triangles for the faces of solids, and the true surfaces that they stand for."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterable, Sequence

import numpy as np
from igl.predicates import find_self_intersections
from OCP import GeomAbs, TopAbs
from OCP.BRep import BRep_Tool
from OCP.BRepAdaptor import BRepAdaptor_Surface
from OCP.BRepExtrema import BRepExtrema_DistShapeShape
from OCP.BRepMesh import BRepMesh_IncrementalMesh
from OCP.BRepTools import BRepTools
from OCP.ShapeUpgrade import ShapeUpgrade_ShapeDivideClosed
from OCP.TopLoc import TopLoc_Location

from .topology import (
    CONTACT,
    Refusal,
    Same,
    Shape,
    area,
    bendings,
    bounds,
    compound,
    each,
    shown,
    size_of,
)

TURN, SAGITTA = 0.25, 4e-4
"""How far a curved face turns across a triangle, and strays from it as a share of the whole size.
The triangles only say where cells are cut. What is integrated is bent onto the true face."""

FIT = 1e-7  # of the whole size: how near a spline through a free-form face's samples should be
SAMPLES = (17, 129)  # along each of its parameters: the fewest and the most
MOST_TRIANGLES = 300_000  # on faces that are meshed again for the sake of a clearance


def _rows(tuples: Iterable[tuple], width: int, dtype: type = float) -> np.ndarray:
    """As `np.array` of a list of tuples, in half the time."""
    return np.fromiter(itertools.chain.from_iterable(tuples), dtype).reshape(-1, width)


def _triangles(face: Shape) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Its points, their parameters, and triangles that face as it does."""
    if (mesh := BRep_Tool.Triangulation_s(face, place := TopLoc_Location())) is None:
        return np.empty((0, 3)), np.empty((0, 2)), np.empty((0, 3), dtype=int)
    nodes, move = range(1, mesh.NbNodes() + 1), place.Transformation()
    cells = _rows((mesh.Triangle(k + 1).Get() for k in range(mesh.NbTriangles())), 3, int) - 1
    return (
        _rows((mesh.Node(k).Transformed(move).Coord() for k in nodes), 3),
        _rows((mesh.UVNode(k).Coord() for k in (nodes if mesh.HasUVNodes() else ())), 2),
        cells[:, :: -1 if face.Orientation() == TopAbs.TopAbs_REVERSED else 1],
    )


def stored_triangles(shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """The points and the triangles that all its faces have."""
    points, _, cells = zip(*map(_triangles, each(shape, "Face")), strict=True)
    return np.vstack(points), _renumbered(points, cells)


def _renumbered(points: Sequence[np.ndarray], cells: Sequence[np.ndarray]) -> np.ndarray:
    """The triangles of several faces, in the numbers of their stacked points."""
    starts = np.cumsum([0, *map(len, points[:-1])])
    return np.vstack([rows + start for rows, start in zip(cells, starts, strict=True)])


def _meshed(whole: Shape, faces: list[Shape], size: float) -> dict[str, np.ndarray]:
    """Triangles for all faces, finer where those on the two sides of a clearance would cross."""
    sagittas = np.full(len(faces), SAGITTA * size)
    while True:
        BRepTools.Clean_s(whole)
        for k in sagittas.argsort()[: np.count_nonzero(sagittas < SAGITTA * size)]:
            BRepMesh_IncrementalMesh(faces[k], sagittas[k], False, 2 * TURN, False)
        BRepMesh_IncrementalMesh(whole, SAGITTA * size, False, 2 * TURN, False)  # it keeps those
        points, uv, cells = zip(*map(_triangles, faces), strict=True)
        counts = np.array([len(rows) for rows in cells])
        mesh = {
            "points": np.vstack(points),
            "uv": np.vstack(uv),
            "triangles": _renumbered(points, cells),
            "patch": np.arange(len(faces)).repeat(counts),
        }
        if not (clearances := _crossed_clearances(faces, mesh, size)):
            forms = [_form(face, nodes, size) for face, nodes in zip(faces, points, strict=True)]
            return mesh | {"forms": np.array(forms, dtype=float)}
        crossed = np.unique([pair for pair, _, _ in clearances])
        _, width, point = min(clearances, key=lambda clearance: clearance[1])
        if 4 * counts[crossed].sum() > MOST_TRIANGLES or sagittas[crossed].min() < width / 100:
            raise Refusal(
                f"a curved gap or layer near {shown(point)} is {width:.2g} mm wide, too thin for "
                "its size to keep its sides apart; widen it, or close it"
            )
        sagittas[crossed] /= 4


def _crossed_clearances(
    faces: list[Shape], mesh: dict[str, np.ndarray], size: float
) -> list[tuple[list[int], float, np.ndarray]]:
    """Pairs of faces that do not touch although their triangles do, how far apart, and where."""
    crossing = find_self_intersections(mesh["points"], mesh["triangles"].astype(np.int64))[1]
    a, b = mesh["patch"][crossing.reshape(-1, 2)].T
    pairs = np.unique((np.minimum(a, b) * len(faces) + np.maximum(a, b))[a != b])
    vertices = [set(map(Same, each(face, "Vertex"))) for face in faces]
    found = []
    for pair in np.column_stack(np.divmod(pairs, len(faces))).tolist():
        if vertices[pair[0]].isdisjoint(vertices[pair[1]]):
            gap = BRepExtrema_DistShapeShape(faces[pair[0]], faces[pair[1]])
            if gap.IsDone() and gap.Value() > CONTACT * size:
                found.append((pair, gap.Value(), np.array(gap.PointOnShape1(1).Coord())))
    return found


def _form(face: Shape, points: np.ndarray, size: float) -> list[float]:
    """As `surfaces.surface_of` takes it."""
    surface = BRepAdaptor_Surface(face, False)  # without the face's ends, which are slow to find
    if (kind := surface.GetType()) == GeomAbs.GeomAbs_Plane or _is_flat(points, size):
        return [0.0] * 9
    if kind == GeomAbs.GeomAbs_Cylinder:
        analytic = surface.Cylinder()
        form = 1, analytic.Radius(), 0.0
    elif kind == GeomAbs.GeomAbs_Cone:
        analytic = surface.Cone()
        form = 1, analytic.RefRadius(), analytic.SemiAngle()
    elif kind == GeomAbs.GeomAbs_Sphere:
        analytic = surface.Sphere()
        form = 2, 0.0, analytic.Radius()
    elif (
        kind == GeomAbs.GeomAbs_Torus
        and (analytic := surface.Torus()).MajorRadius() > analytic.MinorRadius()
    ):
        form = 2, analytic.MajorRadius(), analytic.MinorRadius()
    else:
        return [3, *BRepTools.UVBounds_s(face), 0, 0, 0, 0]
    frame = analytic.Position()
    return [*form, *frame.Location().Coord(), *frame.Direction().Coord()]


def _is_flat(points: np.ndarray, size: float) -> bool:
    """Three or four points may lie in a plane by chance, so those are not asked."""
    offsets = points - points[:1]
    return len(points) > 4 and np.linalg.svd(offsets, compute_uv=False)[-1] < 1e-10 * size


@functools.cache
def _interpolation(count: int) -> np.ndarray:
    """The matrix from every other one of `count` values to all, by a quintic spline."""
    from scipy.interpolate import make_interp_spline

    steps = np.arange(count)
    return make_interp_spline(steps[::2], np.eye(count // 2 + 1), 5)(steps)


def _samples(face: Shape, size: float) -> np.ndarray:
    """Points on a lattice of its parameters, along each as many as a spline needs."""
    surface, ends = BRepAdaptor_Surface(face), np.reshape(BRepTools.UVBounds_s(face), (2, 2))
    counts = [SAMPLES[0]] * 2
    while True:
        us, vs = (np.linspace(a, b, count) for (a, b), count in zip(ends, counts, strict=True))
        lattice = itertools.product(us.tolist(), vs.tolist())
        points = _rows((surface.Value(u, v).Coord() for u, v in lattice), 3).reshape(*counts, 3)
        asked = counts[:]
        for axis, rows in enumerate((points, points.swapaxes(0, 1))):
            miss = np.abs(np.tensordot(_interpolation(len(rows)), rows[::2], 1) - rows).max()
            if miss > 8 * FIT * size and len(rows) < SAMPLES[-1]:
                counts[axis] = 2 * len(rows) - 1
        if counts == asked:
            return points


def _smooth_pairs(faces: list[Shape], size: float) -> np.ndarray:
    """Faces that meet with neither a kink nor a jump in curvature, as a cylinder's halves do."""
    meetings = [
        (i, j, a, b)
        for entries in bendings(faces).values()
        for (i, a), (j, b) in itertools.combinations(entries, 2)
        if i < j
    ]
    a, b = np.reshape([meeting[2:] for meeting in meetings], (-1, 2, 5)).swapaxes(0, 1)
    largest = np.maximum(np.abs(a), np.abs(b))[:, 3:].max(axis=1)
    is_smooth = np.abs(a - b)[:, 3:].max(axis=1) < 0.05 * largest + 1e-3 / size
    is_smooth &= (a * b)[:, :3].sum(axis=1) > np.cos(0.01)
    return _rows((meeting[:2] for meeting in meetings), 2, int)[is_smooth]


def described(solids: list[Shape], may_split: bool = True) -> dict[str, np.ndarray]:
    """The arrays of a `Tessellation`, before its points are welded."""
    size = size_of(whole := compound(solids))
    sides: dict[Same, list[int]] = {}
    for number, solid in enumerate(solids):
        for face in each(solid, "Face"):
            sides.setdefault(Same(face), []).append(number)
    faces = [key.shape for key in sides]
    mesh = _meshed(whole, faces, size)
    bare = compound(faces[k] for k in np.setdiff1d(range(len(faces)), mesh["patch"]))
    if may_split and any(each(bare, "Face")):
        # The mesher fails on some faces that go all the way round, and copes with their halves.
        (splitter := ShapeUpgrade_ShapeDivideClosed(whole)).Perform()
        return described(list(each(splitter.Result(), "Solid")), may_split=False)
    if area(bare) > (size / 100) ** 2:  # a smaller hole is capped later
        place = shown(bounds(bare).mean(axis=0))
        raise Refusal(f"a face near {place} cannot be meshed; heal it, and export it again")
    free_forms = np.flatnonzero(mesh["forms"][:, 0] == 3)
    return mesh | {
        "sides": np.array([[*numbers, -1][:2] for numbers in sides.values()]),
        "smooth": _smooth_pairs(faces, size),
        "bounds": np.array([bounds(solid) for solid in solids]),
        **{f"samples{k}": _samples(faces[k], size) for k in free_forms},
    }
