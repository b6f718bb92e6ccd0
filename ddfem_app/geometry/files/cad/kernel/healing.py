"""Sew the gaps between faces, and rebuild the faces that a shell lacks."""

from __future__ import annotations

import itertools
from collections import Counter
from dataclasses import dataclass

import numpy as np
from OCP.BOPAlgo import BOPAlgo_Tools
from OCP.BRep import BRep_Builder, BRep_Tool
from OCP.BRepAdaptor import BRepAdaptor_Curve, BRepAdaptor_Surface
from OCP.BRepBuilderAPI import BRepBuilderAPI_Sewing
from OCP.BRepFill import BRepFill
from OCP.BRepGProp import BRepGProp
from OCP.BRepOffsetAPI import BRepOffsetAPI_MakeFilling, BRepOffsetAPI_ThruSections
from OCP.BRepTools import BRepTools_WireExplorer
from OCP.GeomAbs import GeomAbs_C0, GeomAbs_Plane
from OCP.GProp import GProp_GProps
from OCP.ShapeAnalysis import ShapeAnalysis_FreeBounds
from OCP.ShapeCustom import ShapeCustom
from OCP.TopoDS import TopoDS_Shell

from .topology import (
    Refusal,
    Same,
    Shape,
    area,
    bendings,
    bounds,
    compound,
    connected,
    each,
    edges_of,
    shown,
    size_of,
)

_WIDTHS = (1e-6, 1e-4, 1e-3, 1e-2)  # of the whole size: the gaps that are sewn, in turn
HAIRLINE = 1e-4  # sewing a narrower gap changes nothing that a grid can see, so it gets no note
_MOST_REBUILT = 1 / 2  # of a shell's area; a shell that lacks more is a surface, and no solid
_MOST_GUESSED = 0.05  # the same for faces whose form is a guess


@dataclass(eq=False)
class Rim:
    """The closed wire around a hole in the shell of this number. A flat one has a `normal`."""

    wire: Shape
    shell: int
    point: np.ndarray
    bounds: np.ndarray
    normal: np.ndarray | None
    beside: set[Same]

    @property
    def is_in_plane(self) -> bool:
        """Whether the faces beside it are flat, so that a wall there is likely to be straight."""
        return all(BRepAdaptor_Surface(f.shape).GetType() == GeomAbs_Plane for f in self.beside)


def rim_of(shape: Shape) -> list[Shape]:
    """The edges that have a face on one side only."""
    return [edge.shape for edge, uses in Counter(edges_of(shape)).items() if uses == 1]


def is_open(shell: Shape) -> bool:
    """False also if only a speck is open, which is capped once the shell has triangles."""
    BRepGProp.LinearProperties_s(compound(rim_of(shell)), rim := GProp_GProps())
    return rim.Mass() ** 2 > area(shell) / 100


def _stitched(shape: Shape, width: float) -> Shape:
    (sewing := BRepBuilderAPI_Sewing(width)).Add(shape)
    sewing.Perform()
    return shape if sewing.SewedShape().IsNull() else sewing.SewedShape()


def tidied(face: Shape, width: float) -> Shape:
    """IGES gives a cylinder as a swept line, and its seam as two edges. This undoes both."""
    has_pole = any(map(BRep_Tool.Degenerated_s, each(face, "Edge")))  # the conversion would crash
    return _stitched(face if has_pole else ShapeCustom.SweptToElementary_s(face), width)


def _shells(shape: Shape) -> list[Shape]:
    """A face on its own, such as a whole sphere, is a shell too."""
    shells, builder = list(each(shape, "Shell")), BRep_Builder()
    for face in each(shape, "Face", "Shell"):
        builder.MakeShell(shell := TopoDS_Shell())
        builder.Add(shell, face)
        shells.append(shell)
    return shells


def sewn(faces: list[Shape], size: float, notes: list[str]) -> list[Shape]:
    """The faces as shells, by the narrowest width that leaves the fewest holes.

    Each width is tried afresh, since a gap that is half sewn has slivers in it. Shells that are
    closed are spared the wider ones.
    """
    fewest = np.inf
    for width in _WIDTHS:
        trial = _shells(_stitched(compound(faces), width * size))
        holes = sum(len(_wires(shell)) for shell in trial if rim_of(shell))
        if holes < fewest and (width <= HAIRLINE or not _is_pinched(compound(trial), size)):
            shells, fewest, widest = trial, holes, width
            if closed := [shell for shell in shells if not rim_of(shell)]:
                break
    if widest > HAIRLINE:
        edge = max(each(compound(shells), "Edge"), key=BRep_Tool.Tolerance_s)
        notes.append(
            f"gaps of up to {BRep_Tool.Tolerance_s(edge):.1g} mm between its faces were sewn, as "
            f"near {shown(bounds(edge).mean(axis=0))}"
        )
    rest = list(each(compound(filter(rim_of, shells)), "Face"))
    return closed + sewn(rest, size, notes) if closed and rest else shells


def _is_pinched(shape: Shape, size: float) -> bool:
    """Whether the two sides of a thin wall or a slit were sewn together, where its edge is lost."""
    return any(
        first[:3] @ second[:3] < -0.99
        for edge, beside in bendings(each(shape, "Face")).items()
        if BRep_Tool.Tolerance_s(edge.shape) > HAIRLINE * size
        for (_, first), (_, second) in itertools.combinations(beside, 2)
    )


def completed(shells: list[Shape], size: float, notes: list[str], is_alone: bool) -> list[Shape]:
    """Open shells with their missing faces, or as they are if they have no likely inside.

    Beside a sound solid, a shell with few faces for its holes is taken for a construction surface.
    """
    slack = HAIRLINE * size
    rims = [_rim(wire, k, shell, slack) for k, shell in enumerate(shells) for wire in _wires(shell)]
    walls = []
    for pair in itertools.combinations(rims.copy(), 2):
        if pair[0] in rims and pair[1] in rims and _are_ends_of_a_wall(*pair):
            walls.append(pair)
            rims = [rim for rim in rims if rim not in pair]
    found = []
    pairs = itertools.permutations(rims, 2)
    links = [[k] for k in range(len(shells))] + [[a.shell, b.shell] for a, b in walls]
    links += [[a.shell, b.shell] for a, b in pairs if _surrounds(a, b, slack)]
    for group in connected(links):
        given = [shells[k] for k in group]
        holes: list[tuple[Rim, ...]] = [(rim,) for rim in rims if rim.shell in group]
        holes += [pair for pair in walls if pair[0].shell in group]
        is_body = is_alone or len(list(each(compound(given), "Face"))) >= 3 * len(holes) - 1
        found += _patched(given, holes, size, notes) if is_body else given
    return found


def _patched(
    shells: list[Shape], holes: list[tuple[Rim, ...]], size: float, notes: list[str]
) -> list[Shape]:
    """The shells as one, with a face in each hole. A hole has one rim, or two for a wall."""
    sure: list[Shape] = []
    guessed: list[Shape] = []
    for rim, *other in holes:
        if other:
            loft = BRepOffsetAPI_ThruSections(False, True)
            for end in (rim, *other):
                loft.AddWire(end.wire)
            (sure if rim.is_in_plane or other[0].is_in_plane else guessed).append(loft.Shape())
        elif rim.normal is None and (rails := _rails(rim.wire, HAIRLINE * size)):
            sure.append(BRepFill.Face_s(*rails))
        elif rim.normal is None:
            filling = BRepOffsetAPI_MakeFilling()
            for edge in edges_of(rim.wire):
                filling.Add(edge.shape, GeomAbs_C0)
            filling.Build()
            guessed += [filling.Shape()] if filling.IsDone() else []
    sure += _caps([rim.wire for rim, *other in holes if rim.normal is not None and not other])
    before = area(compound(shells))
    share, doubt = (area(compound(faces)) / before for faces in (sure + guessed, guessed))
    if share > _MOST_REBUILT or not holes:
        return shells
    place = shown(max((hole[0] for hole in holes), key=lambda rim: size_of(rim.wire)).point)
    whole = sewn([*shells, *sure, *guessed], size, [])
    if share and doubt <= _MOST_GUESSED and len(whole) == 1 and not rim_of(whole[0]):
        notes.append(
            f"missing faces were rebuilt from their rims, which adds {100 * share:.2g} % to a "
            f"body's area, as near {place}"
        )
        return whole
    if 0 < share < _MOST_REBUILT / 2 and any(map(is_open, shells)):  # skipping would lose a body
        raise Refusal(f"its faces do not close up, as near {place}; export it as a solid")
    return shells


def _wires(shell: Shape) -> list[Shape]:
    return list(each(ShapeAnalysis_FreeBounds(shell, True).GetClosedWires(), "Wire"))


def _rim(wire: Shape, number: int, shell: Shape, slack: float) -> Rim:
    points = np.vstack([_points(edge.shape) for edge in edges_of(wire)])
    normal = np.linalg.svd(points - points[0], full_matrices=False)[2][-1]
    edges = set(edges_of(wire))
    beside = {Same(face) for face in each(shell, "Face") if not edges.isdisjoint(edges_of(face))}
    is_flat = np.ptp(points @ normal) < slack
    return Rim(wire, number, points[0], bounds(wire), normal if is_flat else None, beside)


def _caps(wires: list[Shape]) -> list[Shape]:
    """The flat faces within these wires. A wire within another in its plane is a hole."""
    BOPAlgo_Tools.WiresToFaces_s(compound(wires), faces := compound([]), 1e-4)
    caps: list[Shape] = []
    for face in sorted(each(faces, "Face"), key=size_of, reverse=True):
        caps += [face] * set(edges_of(face)).isdisjoint(edges_of(compound(caps)))
    return caps


def _points(edge: Shape) -> np.ndarray:
    curve = BRepAdaptor_Curve(edge)
    steps = np.linspace(curve.FirstParameter(), curve.LastParameter(), 65)
    return np.array([curve.Value(step).Coord() for step in steps])


def _rails(rim: Shape, slack: float) -> tuple[Shape, Shape] | None:
    """If two opposite edges of four are straight, the other two, running side by side."""
    edges, walker = [], BRepTools_WireExplorer(rim)
    while walker.More():
        edges.append(walker.Current())
        walker.Next()
    bows = [np.linalg.svd((p := _points(edge)) - p[0], compute_uv=False)[1] for edge in edges]
    for k in (0, 1) if len(edges) == 4 else ():
        if max(bows[k::2]) < slack:
            first, second = edges[1 - k :: 2]
            second.Reverse()
            return first, second
    return None


def _are_ends_of_a_wall(first: Rim, second: Rim) -> bool:
    """Whether two flat rims lie squarely over each other with no face between, as a bore's do."""
    if first.normal is None or second.normal is None or first.beside & second.beside:
        return False
    axis = (second.bounds - first.bounds).mean(axis=0)
    heights = np.abs([axis @ first.normal, axis @ second.normal])
    return bool(heights.min() > 0.999 * np.linalg.norm(axis) > 0)


def _surrounds(outer: Rim, inner: Rim, slack: float) -> bool:
    """Whether one flat rim lies within another in its plane, as a pocket's does in a lost face."""
    if outer.normal is None or inner.normal is None or abs(outer.normal @ inner.normal) < 0.999:
        return False
    margins = inner.bounds - outer.bounds
    is_level = abs((inner.point - outer.point) @ outer.normal) < slack
    return bool(is_level and margins[0].min() > -slack and margins[1].max() < slack)
