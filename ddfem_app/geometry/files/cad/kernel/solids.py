"""From a file's bodies to closed solids that share a face wherever they touch."""

from __future__ import annotations

import itertools
from collections import Counter, defaultdict

import numpy as np
from OCP import TopAbs
from OCP.BOPAlgo import BOPAlgo_Builder, BOPAlgo_MakerVolume
from OCP.BRep import BRep_Tool
from OCP.BRepAlgoAPI import BRepAlgoAPI_Cut
from OCP.BRepClass3d import BRepClass3d_SolidClassifier
from OCP.BRepExtrema import BRepExtrema_DistShapeShape
from OCP.ShapeFix import ShapeFix_Solid

from .healing import HAIRLINE, completed, is_open, rim_of, sewn, tidied
from .topology import (
    CONTACT,
    Body,
    Refusal,
    Same,
    Shape,
    area,
    bounds,
    compound,
    connected,
    each,
    edges_of,
    listed,
    shown,
    size_of,
    volume,
)


def solids_of(bodies: list[Body], notes: list[str]) -> list[Body]:
    """The solids among the bodies, and those that their loose faces enclose."""
    size, solids, unfinished = size_of(compound(body.shape for body in bodies)), [], []
    for body in bodies:
        if body.shape.ShapeType() == TopAbs.TopAbs_SOLID and not rim_of(body.shape):
            solids.append(body)
            continue
        remarks: list[str] = []
        is_one_face = len(list(each(body.shape, "Face"))) == 1  # a sphere may be another's cavity
        closed, shells = ([], [body.shape]) if is_one_face else _enclosed(body.shape, size, remarks)
        if shells:
            unfinished.append(body)
        else:
            solids += [Body(solid, body.names) for solid in _nested(closed, CONTACT * size)]
            notes += remarks
    if not unfinished:
        return solids
    # Each face may be an entity of its own.
    closed, shells = _enclosed(compound(body.shape for body in unfinished), size, notes)
    shells = completed(shells, size, notes, is_alone=not solids + closed)
    sheets = list(filter(is_open, shells))
    closed = _nested(closed + [_solid(s) for s in shells if s not in sheets], CONTACT * size)
    solids += [Body(solid, _names_of(solid, unfinished, size)) for solid in closed]
    if rim := rim_of(compound(sheets)):
        place = shown(bounds(rim[0]).mean(axis=0))
        if not solids:
            raise Refusal(f"its faces do not close up, as near {place}; export it as a solid")
        notes.append(f"surfaces that enclose no solid were skipped, as near {place}")
    return solids


def _names_of(solid: Shape, bodies: list[Body], size: float) -> list[str]:
    """Those of the body that has the solid's extent."""
    named = [body for body in bodies if body.names]
    box = bounds(solid) if named else np.empty(0)
    return next((b.names for b in named if np.allclose(bounds(b.shape), box, 0, size / 100)), [])


def _enclosed(loose: Shape, size: float, notes: list[str]) -> tuple[list[Shape], list[Shape]]:
    """The solids that loose faces enclose, and the shells that stay open."""
    faces = [tidied(face, CONTACT * size) for face in each(loose, "Face")]
    groups, cells = _told_apart(faces, size)
    shells = [shell for group in groups for shell in sewn(group, size, notes)]
    return cells + [_solid(s) for s in shells if not rim_of(s)], list(filter(rim_of, shells))


def _solid(shell: Shape) -> Shape:
    return ShapeFix_Solid().SolidFromShell(shell)


def _intersected(builder: BOPAlgo_Builder, shapes: list[Shape], width: float) -> BOPAlgo_Builder:
    """Split the shapes by each other, and merge the parts that are closer than `width`."""
    for shape in shapes:
        builder.AddArgument(shape)
    builder.SetFuzzyValue(width)
    builder.SetNonDestructive(True)
    builder.Perform()
    return builder


def _images(builder: BOPAlgo_Builder, shape: Shape) -> list[Same]:
    """The parts that a shape has become."""
    parts = builder.Modified(shape)  # running off this list's end costs a C++ exception, of 0.2 ms
    return [Same(part) for part in list(itertools.islice(parts, parts.Size())) or [shape]]


def _faces_at_edges(faces: list[Shape], width: float) -> dict[Same, list[int]]:
    """The numbers of the faces that end at each stretch of an edge."""
    rims = [[edge.shape for edge in edges_of(face)] for face in faces]
    joined = _intersected(BOPAlgo_Builder(), [edge for rim in rims for edge in rim], width)
    faces_at = defaultdict(list)
    for k, rim in enumerate(rims):
        for stretch, uses in Counter(s for edge in rim for s in _images(joined, edge)).items():
            # A seam comes twice, and so does a sliver. Edges that cross share a short stretch.
            if uses % 2 and size_of(stretch.shape) > 10 * width:
                faces_at[stretch].append(k)
    return faces_at


def _told_apart(faces: list[Shape], size: float) -> tuple[list[list[Shape]], list[Shape]]:
    """Groups of faces that can be sewn in one way only, and the cells that the others enclose.

    Where bodies touch, more than two faces meet at an edge, and sewing would pair them by chance.
    """
    for width in (CONTACT * size, HAIRLINE * size):
        faces_at = _faces_at_edges(faces, width)
        if all(len(users) != 1 for users in faces_at.values()):
            break
    crowded = {k for users in faces_at.values() if len(users) > 2 for k in users}
    if not crowded:
        return [faces], []
    groups, rest = [], set(range(len(faces)))
    for piece in connected([users for users in faces_at.values() if len(users) == 2]):
        members = set(piece)
        if not any(len(members.intersection(users)) % 2 for users in faces_at.values()):
            groups.append([faces[k] for k in piece])
            rest -= members
    cells = []
    for cluster in connected([[k for k in users if k in rest] for users in faces_at.values()]):
        if crowded.intersection(cluster):
            found, used = _cells([faces[k] for k in cluster], width)
            cells += found
            rest -= {cluster[k] for k in used}
    for edge in (edge for edge, users in faces_at.items() if len(rest.intersection(users)) > 3):
        raise Refusal(
            f"its bodies touch near {shown(bounds(edge.shape).mean(axis=0))}, and their faces "
            "cannot be told apart; export it as solids"
        )
    return [*groups, [faces[k] for k in sorted(rest)]] if rest else groups, cells


def _cells(faces: list[Shape], width: float) -> tuple[list[Shape], set[int]]:
    """The regions between faces that are material, and the numbers of the faces around them.

    A region is material if it reaches the outside, or if a neighbour has a face on one of its own.
    """
    (maker := BOPAlgo_MakerVolume()).SetAvoidInternalShapes(True)
    _intersected(maker, faces, width)
    sources = defaultdict(list)
    for k, face in enumerate(faces):
        for part in _images(maker, face):
            sources[part].append(k)
    regions = [] if maker.HasErrors() else list(each(maker.Shape(), "Solid"))
    # Faces that merely cross enclose slivers, which are thinner than the widest gap.
    regions = [region for region in regions if volume(region) > 10 * width * area(region)]
    walls = [[Same(face) for face in each(region, "Face")] for region in regions]
    sides = Counter(wall for around in walls for wall in around)
    cells = [
        region
        for region, around in zip(regions, walls, strict=True)
        if any(sides[wall] == 1 or len(sources[wall]) > 1 for wall in around)
    ]
    # Of two faces that coincide, one is left over unless both sides have a region.
    return cells, {k for wall, count in sides.items() for k in sources[wall][:count]}


def _nested(candidates: list[Shape], gap: float) -> list[Shape]:
    """The solids, where one that lies wholly within another is a cavity in it."""
    solids: list[Shape] = []
    for solid in sorted(candidates, key=size_of, reverse=True):
        if volume(solid) < gap * area(solid):  # two faces that lie on each other
            continue
        holder = next((k for k, outer in enumerate(solids) if _is_within(solid, outer, gap)), None)
        if holder is None:
            solids.append(solid)
        else:
            solids[holder] = next(each(BRepAlgoAPI_Cut(solids[holder], solid).Shape(), "Solid"))
    return solids


def _is_within(inner: Shape, outer: Shape, gap: float) -> bool:
    point = BRep_Tool.Pnt_s(next(each(inner, "Vertex")))
    if BRepClass3d_SolidClassifier(outer, point, gap).State() != TopAbs.TopAbs_IN:
        return False
    skins = (compound(each(solid, "Shell")) for solid in (inner, outer))
    return BRepExtrema_DistShapeShape(*skins).Value() > gap


def fused(solids: list[Body], notes: list[str]) -> tuple[list[Body], list[list[list[str]]]]:
    """Solids that share a face wherever they touch, so that their triangles agree there.

    An overlap is a solid of its own. Also returns, for each, the names of those that have lost it.
    """
    if len(solids) == 1:
        return solids, [[]]
    shapes = [solid.shape for solid in solids]
    builder = _intersected(BOPAlgo_Builder(), shapes, CONTACT * size_of(compound(shapes)))
    if builder.HasErrors():
        raise Refusal("its solids cannot be joined; heal them, or export one at a time")
    pieces: dict[Same, Body] = {}
    losers: dict[Same, list[list[str]]] = defaultdict(list)
    overlapped: dict[str, list[str]] = defaultdict(list)
    for number, (solid, names) in enumerate(solids, 1):
        names = names or [f"solid{number}"]
        for piece in _images(builder, solid):
            if earlier := pieces.get(piece):
                overlapped[names[-1]].append(earlier.names[-1])
                losers[piece].append(earlier.names)
            pieces[piece] = Body(piece.shape, names)
    pairs = [
        f"{listed(list(dict.fromkeys(earlier)))} and {name!r} overlap"
        for name, earlier in overlapped.items()
    ]
    if pairs:
        notes.append(
            f"{'; '.join(pairs[:5])}{', and more' * (len(pairs) > 5)}; they are joined with no "
            "stress unless they have a Contact, and what they have in common counts as the one "
            "that is named last"
        )
    return list(pieces.values()), [losers[piece] for piece in pieces]
