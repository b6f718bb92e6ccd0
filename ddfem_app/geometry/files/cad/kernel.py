"""A script: OpenCASCADE reads `given` in a folder, and leaves `report.json` and `arrays.npz` there.

It imports nothing of the package, and nothing imports it. Lengths are in millimetres.
"""

from __future__ import annotations

import json
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from igl.predicates import find_self_intersections
from OCP import GeomAbs, TopAbs
from OCP.Bnd import Bnd_Box
from OCP.BOPAlgo import BOPAlgo_Builder
from OCP.BRep import BRep_Builder, BRep_Tool
from OCP.BRepAdaptor import BRepAdaptor_Curve2d, BRepAdaptor_Surface
from OCP.BRepAlgoAPI import BRepAlgoAPI_Cut
from OCP.BRepBndLib import BRepBndLib
from OCP.BRepBuilderAPI import BRepBuilderAPI_Sewing
from OCP.BRepClass3d import BRepClass3d_SolidClassifier
from OCP.BRepExtrema import BRepExtrema_DistShapeShape
from OCP.BRepLProp import BRepLProp_SLProps
from OCP.BRepMesh import BRepMesh_IncrementalMesh
from OCP.BRepTools import BRepTools
from OCP.IFSelect import IFSelect_RetDone
from OCP.IGESCAFControl import IGESCAFControl_Reader
from OCP.Interface import Interface_Static
from OCP.ShapeFix import ShapeFix_Solid
from OCP.STEPCAFControl import STEPCAFControl_Reader
from OCP.TCollection import TCollection_ExtendedString
from OCP.TDataStd import TDataStd_Name
from OCP.TDF import TDF_ChildIterator, TDF_Label
from OCP.TDocStd import TDocStd_Document
from OCP.TopExp import TopExp_Explorer
from OCP.TopLoc import TopLoc_Location
from OCP.TopoDS import TopoDS, TopoDS_Compound, TopoDS_Shell
from OCP.XCAFDoc import XCAFDoc_DocumentTool, XCAFDoc_ShapeTool

TURN, SAGITTA = 0.25, 4e-4
"""How far a curved face turns across a triangle, and strays from it as a share of the whole size.
The triangles only say where cells are cut. What is integrated is bent onto the true face."""

FIT = 1e-7  # of the whole size: how near a spline through a free-form face's samples should be
SAMPLES = (17, 129)  # along each of its parameters: the fewest and the most
CONTACT = 1e-6  # of the whole size: faces that are closer touch
MOST_TRIANGLES = 300_000  # on faces that are meshed again for the sake of a clearance
SEWING = 1e-4  # of the whole size: the widest gap between surfaces that is closed

_AUTOMATIC = re.compile(
    r"Open CASCADE .*|=>.*|NAUO\d*|SOLID|COMPOUND|SHELL|FACE|ASSEMBLY|NONE|DEFAULT|[\d.\s]*"
)

Named = tuple[Any, list[str]]


class Refusal(Exception):
    """What the user is told."""


def _each(shape: Any, kind: str, outside: str = "SHAPE") -> Iterator[Any]:
    kinds = (getattr(TopAbs, f"TopAbs_{name.upper()}") for name in (kind, outside))
    explorer = TopExp_Explorer(shape, *kinds)
    while explorer.More():
        yield (getattr(TopoDS, kind, None) or getattr(TopoDS, f"{kind}_s"))(explorer.Current())
        explorer.Next()


def _compound(shapes: Any) -> Any:
    builder, whole = BRep_Builder(), TopoDS_Compound()
    builder.MakeCompound(whole)
    for shape in shapes:
        builder.Add(whole, shape)
    return whole


def _bounds(shape: Any) -> np.ndarray:
    BRepBndLib.AddOptimal_s(shape, box := Bnd_Box(), False, False)
    return np.array([box.CornerMin().Coord(), box.CornerMax().Coord()])


def _size(shape: Any) -> float:
    BRepBndLib.Add_s(shape, box := Bnd_Box())
    return float(box.SquareExtent() ** 0.5)


def _shown(point: np.ndarray) -> str:
    return "(" + ", ".join(f"{x + 0.0:.4g}" for x in point.round(9)) + ") mm"


def _children(label: Any) -> Iterator[Any]:
    children = TDF_ChildIterator(label)
    while children.More():
        if XCAFDoc_ShapeTool.IsShape_s(children.Value()):
            yield children.Value()
        children.Next()


def _names(label: Any) -> list[str]:
    is_named = label.FindAttribute(TDataStd_Name.GetID_s(), name := TDataStd_Name())
    text = name.Get().ToExtString().strip() if is_named else ""
    return [] if _AUTOMATIC.fullmatch(text) else [text]


def _solids(label: Any, place: Any, names: list[str]) -> Iterator[Named]:
    """Each solid under a label, in its place, with its names from the widest to its own."""
    tool, instance = XCAFDoc_ShapeTool, []
    if tool.IsReference_s(label):
        place, instance = place.Multiplied(tool.GetLocation_s(label)), _names(label)
        tool.GetReferredShape_s(label, label := TDF_Label())
    names = [*names, *_names(label), *instance]
    if tool.IsAssembly_s(label):
        for child in _children(label):
            yield from _solids(child, place, [] if tool.IsFree_s(label) else names)
        return
    shape = tool.GetShape_s(label)
    solids = list(_each(shape, "Solid"))
    bodies = [(tool.GetShape_s(own), _names(own)) for own in _children(label) if len(solids) > 1]
    for solid in solids:
        own = next((own for body, own in bodies if body.IsSame(solid)), [])
        yield solid.Moved(place), [*names, *own]
    if loose := list(_each(shape, "Face", "Solid")):
        yield _compound(loose).Moved(place), names


def _sewn(faces: Any, size: float) -> tuple[list[Any], Any]:
    """The solids that these faces enclose, and a point on any edge that stays open."""
    for width in (SEWING / 100, SEWING):
        sewing = BRepBuilderAPI_Sewing(width * size)
        sewing.Add(faces)
        sewing.Perform()
        if not sewing.NbFreeEdges():
            break
    shells = list(_each(sewn := sewing.SewedShape(), "Shell"))
    for face in _each(sewn, "Face", "Shell"):  # a whole sphere or torus
        builder = BRep_Builder()
        builder.MakeShell(shell := TopoDS_Shell())
        builder.Add(shell, face)
        shells.append(shell)
    closed = [ShapeFix_Solid().SolidFromShell(s) for s in shells if BRep_Tool.IsClosed_s(s)]
    solids: list[Any] = []
    for solid in sorted(closed, key=_size, reverse=True):
        point = BRep_Tool.Pnt_s(next(_each(solid, "Vertex")))
        states = [BRepClass3d_SolidClassifier(own, point, 1e-7).State() for own in solids]
        if TopAbs.TopAbs_IN in states:
            k = states.index(TopAbs.TopAbs_IN)
            solids[k] = next(_each(BRepAlgoAPI_Cut(solids[k], solid).Shape(), "Solid"))
        else:
            solids.append(solid)
    return solids, _bounds(sewing.FreeEdge(1)).mean(axis=0) if sewing.NbFreeEdges() else None


def read(kind: str, path: Path, notes: list[str]) -> list[Named]:
    """The file's solids. Surfaces that close up count as solids."""
    reader = (STEPCAFControl_Reader if kind == "STEP" else IGESCAFControl_Reader)()
    Interface_Static.SetIVal_s("read.stepcaf.subshapes.name", 1)
    document = TDocStd_Document(TCollection_ExtendedString("XCAF"))
    XCAFDoc_DocumentTool.SetLengthUnit_s(document, 0.001)
    if reader.ReadFile(str(path)) != IFSelect_RetDone or not reader.Transfer(document):
        raise Refusal(f"it is damaged, or has no shape that {kind} knows; export it again")
    roots = filter(
        XCAFDoc_ShapeTool.IsFree_s, _children(XCAFDoc_DocumentTool.ShapesLabel_s(document.Main()))
    )
    found = [own for root in roots for own in _solids(root, TopLoc_Location(), [])]
    if not found:
        raise Refusal("it has no faces, only curves or points; export it as a solid")
    size = _size(_compound(shape for shape, _ in found))
    solids, rest, gap = (
        [own for own in found if own[0].ShapeType() == TopAbs.TopAbs_SOLID],
        [],
        None,
    )
    for faces, names in (own for own in found if own[0].ShapeType() != TopAbs.TopAbs_SOLID):
        closed, gap = _sewn(faces, size)
        solids += [(solid, names) for solid in closed if gap is None]
        rest += [faces] * (gap is not None)
    if rest:  # each face may be an entity of its own
        closed, gap = _sewn(_compound(rest), size)
        solids += [(solid, []) for solid in closed]
    if rest and gap is not None:
        place = _shown(gap)
        if not solids:
            raise Refusal(f"its faces do not close up, as near {place}; export it as a solid")
        notes.append(f"surfaces that enclose no solid were skipped, as near {place}")
    return solids


def fused(solids: list[Named], notes: list[str]) -> list[Named]:
    """Solids that share a face wherever they touch, so that their triangles agree there."""
    if len(solids) == 1:
        return solids
    builder = BOPAlgo_Builder()
    for solid, _ in solids:
        builder.AddArgument(solid)
    builder.SetFuzzyValue(CONTACT * _size(_compound(solid for solid, _ in solids)))
    builder.Perform()
    if builder.HasErrors():
        raise Refusal("its solids cannot be joined; heal them, or export one at a time")
    found: dict[Any, Named] = {}
    for number, (solid, names) in enumerate(solids, 1):
        names = names or [f"solid{number}"]
        for piece in list(builder.Modified(solid)) or [solid]:
            if (key := _Same(piece)) in found and found[key][1][-1] != names[-1]:
                note = (
                    f"{found[key][1][-1]!r} and {names[-1]!r} overlap; they are joined with no "
                    f"stress, and the overlap counts as {names[-1]!r}"
                )
                notes += [note] * (note not in notes and len(notes) < 5)
            found[key] = piece, names
    return list(found.values())


class _Same:
    """A shape as a key, whichever way it faces."""

    def __init__(self, shape: Any) -> None:
        self.shape = shape

    def __hash__(self) -> int:
        return hash(self.shape)

    def __eq__(self, other: Any) -> bool:
        return bool(self.shape.IsSame(other.shape))


def _triangles(face: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Its points, their parameters, and triangles that face as it does."""
    if (mesh := BRep_Tool.Triangulation_s(face, place := TopLoc_Location())) is None:
        return np.empty((0, 3)), np.empty((0, 2)), np.empty((0, 3), dtype=int)
    nodes, move = range(1, mesh.NbNodes() + 1), place.Transformation()
    cells = np.array([mesh.Triangle(k).Get() for k in range(1, mesh.NbTriangles() + 1)]) - 1
    return (
        np.array([mesh.Node(k).Transformed(move).Coord() for k in nodes]),
        np.array([mesh.UVNode(k).Coord() for k in nodes]),
        cells[:, :: -1 if face.Orientation() == TopAbs.TopAbs_REVERSED else 1],
    )


def _meshed(whole: Any, faces: list[Any], size: float) -> dict[str, np.ndarray]:
    """Triangles for all faces, finer where those on the two sides of a clearance would cross."""
    sagittas = np.full(len(faces), SAGITTA * size)
    while True:
        BRepTools.Clean_s(whole)
        for k in sagittas.argsort()[: np.count_nonzero(sagittas < SAGITTA * size)]:
            BRepMesh_IncrementalMesh(faces[k], sagittas[k], False, 2 * TURN, False)
        BRepMesh_IncrementalMesh(whole, SAGITTA * size, False, 2 * TURN, False)  # it keeps those
        points, uv, cells = zip(*map(_triangles, faces), strict=True)
        starts, counts = np.cumsum([0, *map(len, points)]), np.array([len(own) for own in cells])
        mesh = {
            "points": np.vstack(points),
            "uv": np.vstack(uv),
            "triangles": np.vstack([a + b for a, b in zip(cells, starts, strict=False)]),
            "patch": np.arange(len(faces)).repeat(counts),
        }
        if not (clearances := _crossed_clearances(faces, mesh, size)):
            forms = [_form(*own, size) for own in zip(faces, points, strict=True)]
            return mesh | {"forms": np.array(forms, dtype=float)}
        crossed = np.unique([pair for pair, _, _ in clearances])
        _, width, point = min(clearances, key=lambda clearance: clearance[1])
        if 4 * counts[crossed].sum() > MOST_TRIANGLES or sagittas[crossed].min() < width / 100:
            raise Refusal(
                f"a curved gap or layer near {_shown(point)} is {width:.2g} mm wide, too thin for "
                "its size to keep its sides apart; widen it, or close it"
            )
        sagittas[crossed] /= 4


def _crossed_clearances(
    faces: list[Any], mesh: dict[str, np.ndarray], size: float
) -> list[tuple[list[int], float, np.ndarray]]:
    """Pairs of faces that do not touch although their triangles do, how far apart, and where."""
    crossing = find_self_intersections(mesh["points"], mesh["triangles"].astype(np.int64))[1]
    pairs = np.unique(np.sort(mesh["patch"][crossing.reshape(-1, 2)], axis=1), axis=0)
    vertices = [set(map(_Same, _each(face, "Vertex"))) for face in faces]
    found = []
    for pair in pairs.tolist():
        if vertices[pair[0]].isdisjoint(vertices[pair[1]]) and pair[0] != pair[1]:
            gap = BRepExtrema_DistShapeShape(faces[pair[0]], faces[pair[1]])
            if gap.IsDone() and gap.Value() > CONTACT * size:
                found.append((pair, gap.Value(), np.array(gap.PointOnShape1(1).Coord())))
    return found


def _form(face: Any, points: np.ndarray, size: float) -> list[float]:
    """As `surfaces.surface_of` takes it."""
    surface = BRepAdaptor_Surface(face)
    if (kind := surface.GetType()) == GeomAbs.GeomAbs_Plane or _is_flat(points, size):
        return [0.0] * 9
    if kind == GeomAbs.GeomAbs_Cylinder:
        own, form = (own := surface.Cylinder()), (1, own.Radius(), 0.0)
    elif kind == GeomAbs.GeomAbs_Cone:
        own, form = (own := surface.Cone()), (1, own.RefRadius(), own.SemiAngle())
    elif kind == GeomAbs.GeomAbs_Sphere:
        own, form = (own := surface.Sphere()), (2, 0.0, own.Radius())
    elif (
        kind == GeomAbs.GeomAbs_Torus and (own := surface.Torus()).MajorRadius() > own.MinorRadius()
    ):
        form = 2, own.MajorRadius(), own.MinorRadius()
    else:
        return [3, *BRepTools.UVBounds_s(face), 0, 0, 0, 0]
    frame = own.Position()
    return [*form, *frame.Location().Coord(), *frame.Direction().Coord()]


def _is_flat(points: np.ndarray, size: float) -> bool:
    """Three or four points may lie in a plane by chance, so those are not asked."""
    offsets = points - points[:1]
    return len(points) > 4 and np.linalg.svd(offsets, compute_uv=False)[-1] < 1e-10 * size


def _samples(face: Any, size: float) -> np.ndarray:
    """Points on a lattice of its parameters, along each as many as a spline needs."""
    from scipy.interpolate import make_interp_spline

    surface, ends = BRepAdaptor_Surface(face), np.reshape(BRepTools.UVBounds_s(face), (2, 2))
    counts = [SAMPLES[0]] * 2
    while True:
        us, vs = (np.linspace(a, b, count) for (a, b), count in zip(ends, counts, strict=True))
        points = np.array([[surface.Value(u, v).Coord() for v in vs] for u in us])
        asked = counts[:]
        for axis, own in enumerate((points, points.swapaxes(0, 1))):
            steps = np.arange(len(own))
            miss = np.abs(make_interp_spline(steps[::2], own[::2], 5)(steps) - own).max()
            if miss > 8 * FIT * size and len(own) < SAMPLES[-1]:
                counts[axis] = 2 * len(own) - 1
        if counts == asked:
            return points


def _bending(face: Any, edge: Any) -> np.ndarray | None:
    """Its normal and its two curvatures, in the middle of an edge."""
    curve = BRepAdaptor_Curve2d(edge, face)
    u, v = curve.Value((curve.FirstParameter() + curve.LastParameter()) / 2).Coord()
    local = BRepLProp_SLProps(BRepAdaptor_Surface(face), u, v, 2, 1e-9)
    if not (local.IsNormalDefined() and local.IsCurvatureDefined()):
        return None
    sign = -1.0 if face.Orientation() == TopAbs.TopAbs_REVERSED else 1.0
    bends = sorted([sign * local.MinCurvature(), sign * local.MaxCurvature()])
    return np.array([*(sign * x for x in local.Normal().Coord()), *bends])


def _smooth_pairs(faces: list[Any], size: float) -> np.ndarray:
    """Faces that meet with neither a kink nor a jump in curvature, as a cylinder's halves do."""
    beside: dict[Any, list[tuple[int, np.ndarray]]] = {}
    for k, face in enumerate(faces):
        for edge in _each(face, "Edge"):
            if not BRep_Tool.Degenerated_s(edge) and (own := _bending(face, edge)) is not None:
                beside.setdefault(_Same(edge), []).append((k, own))
    pairs = [
        (i, j)
        for entries in beside.values()
        for i, a in entries
        for j, b in entries
        if i < j
        and a[:3] @ b[:3] > np.cos(0.01)
        and np.abs(a[3:] - b[3:]).max() < 0.05 * np.abs([a[3:], b[3:]]).max() + 1e-3 / size
    ]
    return np.array(pairs, dtype=int).reshape(-1, 2)


def described(solids: list[Any]) -> dict[str, np.ndarray]:
    """The arrays of a `Tessellation`, before its points are welded."""
    size = _size(whole := _compound(solids))
    sides: dict[Any, list[int]] = {}
    for number, solid in enumerate(solids):
        for face in _each(solid, "Face"):
            sides.setdefault(_Same(face), []).append(number)
    faces = [key.shape for key in sides]
    mesh = _meshed(whole, faces, size)
    free_forms = np.flatnonzero(mesh["forms"][:, 0] == 3)
    return mesh | {
        "sides": np.array([[*own, -1][:2] for own in sides.values()]),
        "smooth": _smooth_pairs(faces, size),
        "bounds": np.array([_bounds(solid) for solid in solids]),
        **{f"samples{k}": _samples(faces[k], size) for k in free_forms},
    }


def main(kind: str, folder: Path) -> None:
    """Write the two files, or a report with the refusal alone."""
    notes: list[str] = []
    try:
        solids = fused(read(kind, folder / "given", notes), notes)
        arrays: dict[str, Any] = described([solid for solid, _ in solids])
        np.savez(folder / "arrays.npz", **arrays)
        names = [list(dict.fromkeys(own)) for _, own in solids]
        report = {"names": names, "notes": notes, "triangles": len(arrays["triangles"])}
    except Refusal as refusal:
        report = {"refusal": str(refusal)}
    (folder / "report.json").write_text(json.dumps(report))


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))
