"""Walk over OpenCASCADE's shapes, and measure them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from OCP import TopAbs
from OCP.Bnd import Bnd_Box
from OCP.BRep import BRep_Builder, BRep_Tool
from OCP.BRepAdaptor import BRepAdaptor_Curve2d, BRepAdaptor_Surface
from OCP.BRepBndLib import BRepBndLib
from OCP.BRepGProp import BRepGProp
from OCP.BRepLProp import BRepLProp_SLProps
from OCP.GProp import GProp_GProps
from OCP.TopExp import TopExp_Explorer
from OCP.TopoDS import TopoDS, TopoDS_Compound
from OCP.TopoDS import TopoDS_Shape as Shape

CONTACT = 1e-6  # of the whole size: faces that are closer touch


class Refusal(Exception):
    """What the user is told."""


class Body(NamedTuple):
    """A solid or some loose faces, with names that run from the subassembly's to its own."""

    shape: Shape
    names: list[str]


class Same:
    """A shape as the key of a dict, whichever way it faces."""

    def __init__(self, shape: Shape) -> None:
        self.shape = shape

    def __hash__(self) -> int:
        return hash(self.shape)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and self.shape.IsSame(other.shape)


def each(shape: Shape, kind: str, outside: str = "Shape") -> Iterator[Shape]:
    """The parts of a kind, such as "Face", that lie in no part of the kind `outside`."""
    kinds = (getattr(TopAbs, f"TopAbs_{name.upper()}") for name in (kind, outside))
    explorer, cast = TopExp_Explorer(shape, *kinds), getattr(TopoDS, kind)
    while explorer.More():
        yield cast(explorer.Current())
        explorer.Next()


def edges_of(shape: Shape) -> list[Same]:
    """Each use of an edge, so a seam comes twice. The pole of a sphere or a cone is no edge."""
    return [Same(edge) for edge in each(shape, "Edge") if not BRep_Tool.Degenerated_s(edge)]


def compound(shapes: Iterable[Shape]) -> Shape:
    """Several shapes as one."""
    builder, whole = BRep_Builder(), TopoDS_Compound()
    builder.MakeCompound(whole)
    for shape in shapes:
        builder.Add(whole, shape)
    return whole


def connected(links: list[list[int]]) -> list[list[int]]:
    """The groups of numbers that the links join."""
    from scipy.cluster.hierarchy import DisjointSet

    groups = DisjointSet(k for link in links for k in link)
    for link in links:
        for k in link[1:]:
            groups.merge(link[0], k)
    return [sorted(group) for group in groups.subsets()]


def has_surfaces(shape: Shape) -> bool:
    """False for a body that the file gives as triangles alone."""
    return any(BRep_Tool.Surface_s(face) is not None for face in each(shape, "Face"))


def bounds(shape: Shape) -> np.ndarray:
    """The lower and the upper corner of the tight box around it."""
    BRepBndLib.AddOptimal_s(shape, box := Bnd_Box(), False, False)
    return np.array([box.CornerMin().Coord(), box.CornerMax().Coord()])


def size_of(shape: Shape) -> float:
    """The diagonal of a rough box around it."""
    BRepBndLib.Add_s(shape, box := Bnd_Box())
    return float(box.SquareExtent() ** 0.5)


def area(shape: Shape) -> float:
    """That of all its faces."""
    BRepGProp.SurfaceProperties_s(shape, properties := GProp_GProps())
    return abs(properties.Mass())


def volume(shape: Shape) -> float:
    """That of all its solids."""
    BRepGProp.VolumeProperties_s(shape, properties := GProp_GProps())
    return abs(properties.Mass())


def bendings(faces: Iterable[Shape]) -> dict[Same, list[tuple[int, np.ndarray]]]:
    """For each edge, the number of each face beside it, with its normal and its two curvatures in
    the middle of the edge."""
    beside: dict[Same, list[tuple[int, np.ndarray]]] = {}
    for k, face in enumerate(faces):
        surface = BRepAdaptor_Surface(face)
        sign = -1.0 if face.Orientation() == TopAbs.TopAbs_REVERSED else 1.0
        for edge in edges_of(face):
            curve = BRepAdaptor_Curve2d(edge.shape, face)
            u, v = curve.Value((curve.FirstParameter() + curve.LastParameter()) / 2).Coord()
            local = BRepLProp_SLProps(surface, u, v, 2, 1e-9)
            if local.IsNormalDefined() and local.IsCurvatureDefined():
                bends = sorted([sign * local.MinCurvature(), sign * local.MaxCurvature()])
                normal = (sign * x for x in local.Normal().Coord())
                beside.setdefault(edge, []).append((k, np.array([*normal, *bends])))
    return beside


def shown(point: np.ndarray) -> str:
    """A point, for a message."""
    return "(" + ", ".join(f"{x + 0.0:.4g}" for x in point.round(9)) + ") mm"


def listed(names: list[str], most: int = 5) -> str:
    """The first few names, for a message."""
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + rest
