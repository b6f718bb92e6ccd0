"""From a file to the bodies that show in it, each in its place and with its names."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from OCP.BinTools import BinTools
from OCP.BRep import BRep_Builder
from OCP.BRepBuilderAPI import BRepBuilderAPI_Transform
from OCP.BRepTools import BRepTools
from OCP.gp import gp_Trsf
from OCP.IFSelect import IFSelect_RetDone
from OCP.IGESCAFControl import IGESCAFControl_Reader
from OCP.Interface import Interface_Static
from OCP.STEPCAFControl import STEPCAFControl_Reader
from OCP.TCollection import TCollection_ExtendedString
from OCP.TDataStd import TDataStd_Name
from OCP.TDF import TDF_ChildIterator, TDF_Label
from OCP.TDocStd import TDocStd_Document
from OCP.TopAbs import TopAbs_COMPOUND
from OCP.TopLoc import TopLoc_Location
from OCP.XCAFDoc import XCAFDoc_ColorTool, XCAFDoc_DocumentTool
from OCP.XCAFDoc import XCAFDoc_ShapeTool as Tool

from .step import Operators, linked_models
from .topology import Body, Refusal, Shape, compound, each, listed

_AUTOMATIC = r"Open CASCADE .*|=>.*|NAUO\d*|SOLID|COMPOUND|ASSEMBLY|NONE|DEFAULT|"
_COUNTER = r"|[\d.\s]*|SHELL|FACE"  # only a part of a STEP file is given such a name on purpose


def bodies_in(kind: str, path: Path, notes: list[str]) -> list[Body]:
    """Hidden bodies are left out, unless all are hidden."""
    found = {"STEP": _step, "IGES": _iges, "BREP": _brep}[kind](path)
    found = [(body, is_hidden) for body, is_hidden in found if any(each(body.shape, "Face"))]
    if not found:
        raise Refusal("it has no faces, only curves or points; export it as a solid")
    hidden = [body for body, is_hidden in found if is_hidden]
    if len(hidden) in (0, len(found)):
        return [body for body, _ in found]
    names = list(dict.fromkeys(body.names[-1] for body in hidden if body.names))
    notes.append(
        f"what the file hides was left out ({listed(names) or 'faces with no name'}); "
        "to solve on it, show it and export again"
    )
    return [body for body, is_hidden in found if not is_hidden]


def _step(path: Path) -> list[tuple[Body, bool]]:
    reader = STEPCAFControl_Reader()
    Interface_Static.SetIVal_s("read.stepcaf.subshapes.name", 1)
    Interface_Static.SetCVal_s("read.step.tessellated", "OnNoBRep")
    _require(reader.ReadFile(str(path)) == IFSelect_RetDone, "STEP")
    files, operators = linked_models(reader.Reader()), Operators(reader.Reader())
    document = _Document(operators, has_part_numbers=True)
    is_read = reader.Transfer(document.handle)
    found = document.bodies()
    if files and not (found and all(any(each(body.shape, "Face")) for body, _ in found)):
        raise Refusal(
            f"its parts are in other files, which are never opened: {listed(files, 20)}; "
            "export the assembly as one file"
        )
    _require(is_read, "STEP")
    if operators.unused:
        raise Refusal("it mirrors or scales something other than a part; export it without that")
    return found


def _iges(path: Path) -> list[tuple[Body, bool]]:
    reader = IGESCAFControl_Reader()
    _require(reader.ReadFile(str(path)) == IFSelect_RetDone, "IGES")
    roots = range(1, reader.NbRootsForTransfer() + 1)
    hidden = [
        (Body(part, []), True)
        for root in roots
        if reader.RootForTransfer(root).BlankStatus() and reader.TransferOneRoot(root)
        for part in _parts(reader.Shape(reader.NbShapes()))
    ]
    if hidden:
        (reader := IGESCAFControl_Reader()).SetReadVisible(True)
        reader.ReadFile(str(path))
    document = _Document(Operators(), has_part_numbers=False)
    _require(reader.Transfer(document.handle) or bool(hidden), "IGES")
    return hidden + _with_matrices(document.bodies(), reader)


def _with_matrices(
    found: list[tuple[Body, bool]], reader: IGESCAFControl_Reader
) -> list[tuple[Body, bool]]:
    """OpenCASCADE ignores a matrix that stands on an IGES solid itself, not on an instance."""
    model = reader.IGESModel()
    entities = (model.Entity(k + 1) for k in range(model.NbEntities()))
    places = [e.Location() for e in entities if e.TypeNumber() == 186 and not e.BlankStatus()]
    matrices = np.array([[p.Value(i + 1, j + 1) for i, j in np.ndindex(3, 4)] for p in places])
    if all(np.allclose(matrix, np.eye(3, 4).ravel()) for matrix in matrices):
        return found
    roots = (reader.RootForTransfer(k + 1) for k in range(reader.NbRootsForTransfer()))
    if not len(found) == len(matrices) == sum(root.TypeNumber() == 186 for root in roots):
        raise Refusal("a matrix moves a solid among other kinds of body; export it as STEP")
    return [
        (Body(_transformed(body.shape, matrix), body.names), is_hidden)
        for (body, is_hidden), matrix in zip(found, matrices, strict=True)
    ]


def _brep(path: Path) -> list[tuple[Body, bool]]:
    shape = Shape()
    if path.read_bytes().lstrip().startswith(b"Open CASCADE"):
        BinTools.Read_s(shape, str(path))
    else:
        BRepTools.Read_s(shape, str(path), BRep_Builder())
    _require(not shape.IsNull(), "BREP")
    return [(Body(_placed(part, Operators()), []), False) for part in _parts(shape)]


def _require(is_read: bool, kind: str) -> None:
    if not is_read:
        raise Refusal(f"it is damaged, or has no shape that {kind} knows; export it again")


def _parts(shape: Shape) -> list[Shape]:
    """Each solid, and then the loose faces together. A shape with neither gives an empty one."""
    solids, loose = list(each(shape, "Solid")), list(each(shape, "Face", "Solid"))
    return [*solids, compound(loose)] if loose or not solids else solids


def _placed(shape: Shape, operators: Operators) -> Shape:
    """A location may only move and turn, so a shape that is mirrored or scaled is made anew."""
    if shape.ShapeType() == TopAbs_COMPOUND:
        return compound(_placed(face, operators) for face in each(shape, "Face"))
    if abs(np.linalg.det(matrix := operators.matrix(shape.Location())) - 1) < 1e-9:
        return shape
    return _transformed(shape.Located(TopLoc_Location()), matrix[:3])


def _transformed(shape: Shape, matrix: np.ndarray) -> Shape:
    (motion := gp_Trsf()).SetValues(*matrix.ravel())
    return BRepBuilderAPI_Transform(shape, motion, True, True).Shape()


def _children(label: TDF_Label) -> Iterator[TDF_Label]:
    children = TDF_ChildIterator(label)
    while children.More():
        yield children.Value()
        children.Next()


class _Document:
    """The tree of assemblies, parts and their instances that a reader fills."""

    def __init__(self, operators: Operators, has_part_numbers: bool) -> None:
        Tool.SetAutoNaming_s(False)
        self.handle = TDocStd_Document(TCollection_ExtendedString("XCAF"))
        XCAFDoc_DocumentTool.SetLengthUnit_s(self.handle, 0.001)
        self._operators, self._has_part_numbers = operators, has_part_numbers
        self._layers = XCAFDoc_DocumentTool.LayerTool_s(self.handle.Main())

    def bodies(self) -> list[tuple[Body, bool]]:
        """Each body, and whether it is hidden."""
        layers = _children(self._layers.BaseLabel())
        self._hidden_layers = [layer for layer in layers if not self._layers.IsVisible(layer)]
        labels = _children(XCAFDoc_DocumentTool.ShapesLabel_s(self.handle.Main()))
        roots = [label for label in labels if Tool.IsShape_s(label) and Tool.IsFree_s(label)]
        return [found for root in roots for found in self._walk([root], TopLoc_Location())]

    def _walk(self, path: list[TDF_Label], place: TopLoc_Location) -> Iterator[tuple[Body, bool]]:
        """The bodies under the last label of a path from the root."""
        if Tool.IsReference_s(instance := path[-1]):
            place = place.Multiplied(Tool.GetLocation_s(instance))
            Tool.GetReferredShape_s(instance, label := TDF_Label())
            path = [*path[:-1], label, instance]
        else:
            label = instance
        children = [child for child in _children(label) if Tool.IsShape_s(child)]
        if Tool.IsAssembly_s(label) and children:
            for child in children:
                yield from self._walk([*path, child], place)
            return
        parts = _parts(Tool.GetShape_s(label))
        for part in parts:
            labels = [child for child in children if Tool.GetShape_s(child).IsSame(part)]
            named = [*path[len(path) > 1 :], *(labels if len(parts) > 1 else [])]
            names = list(dict.fromkeys(filter(None, map(self._name, named))))
            shape = _placed(part.Moved(place, False), self._operators)
            yield Body(shape, names), any(map(self._is_hidden, [*path, *labels]))

    def _name(self, label: TDF_Label) -> str:
        if not label.IsAttribute(TDataStd_Name.GetID_s()):
            return ""
        label.FindAttribute(TDataStd_Name.GetID_s(), name := TDataStd_Name())
        text = name.Get().ToExtString().strip()
        is_part = self._has_part_numbers and not Tool.IsShape_s(label.Father())
        return "" if re.fullmatch(_AUTOMATIC + _COUNTER * (not is_part), text) else text

    def _is_hidden(self, label: TDF_Label) -> bool:
        is_on_hidden_layer = any(self._layers.IsSet(label, k) for k in self._hidden_layers)
        return is_on_hidden_layer or not XCAFDoc_ColorTool.IsVisible_s(label)
