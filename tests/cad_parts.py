"""CAD files that the tests write for themselves, with OpenCASCADE. Lengths are in millimetres."""

from OCP.BRepAlgoAPI import BRepAlgoAPI_Cut, BRepAlgoAPI_Fuse
from OCP.BRepBuilderAPI import BRepBuilderAPI_NurbsConvert
from OCP.BRepFilletAPI import BRepFilletAPI_MakeFillet
from OCP.BRepPrimAPI import (
    BRepPrimAPI_MakeBox,
    BRepPrimAPI_MakeCone,
    BRepPrimAPI_MakeCylinder,
    BRepPrimAPI_MakeSphere,
)
from OCP.gp import gp_Ax1, gp_Ax2, gp_Dir, gp_Pnt, gp_Trsf, gp_Vec
from OCP.IGESControl import IGESControl_Writer
from OCP.Interface import Interface_Static
from OCP.Message import Message, Message_Gravity
from OCP.ShapeUpgrade import ShapeUpgrade_ShapeDivideClosed
from OCP.STEPCAFControl import STEPCAFControl_Writer
from OCP.TCollection import TCollection_ExtendedString
from OCP.TDataStd import TDataStd_Name
from OCP.TDocStd import TDocStd_Document
from OCP.TopAbs import TopAbs_EDGE, TopAbs_FACE
from OCP.TopExp import TopExp_Explorer
from OCP.TopLoc import TopLoc_Location
from OCP.TopoDS import TopoDS
from OCP.XCAFDoc import XCAFDoc_DocumentTool

for printer in Message.DefaultMessenger_s().Printers():
    printer.SetTraceLevel(Message_Gravity.Message_Fail)


def box(lower, upper):
    return BRepPrimAPI_MakeBox(gp_Pnt(*lower), gp_Pnt(*upper)).Shape()


def cylinder(radius, height, base=(0, 0, 0), axis=(0, 0, 1)):
    return BRepPrimAPI_MakeCylinder(gp_Ax2(gp_Pnt(*base), gp_Dir(*axis)), radius, height).Shape()


def sphere(radius):
    return BRepPrimAPI_MakeSphere(radius).Shape()


def cone(bottom, top, height):
    return BRepPrimAPI_MakeCone(bottom, top, height).Shape()


def turned(shape, angle):
    """About the z axis."""
    (turn := gp_Trsf()).SetRotation(gp_Ax1(), angle)
    return shape.Moved(TopLoc_Location(turn))


def cut(shape, *tools):
    for tool in tools:
        shape = BRepAlgoAPI_Cut(shape, tool).Shape()
    return shape


def fused(shape, other):
    return BRepAlgoAPI_Fuse(shape, other).Shape()


def rounded(shape, radius):
    maker, edges = BRepFilletAPI_MakeFillet(shape), TopExp_Explorer(shape, TopAbs_EDGE)
    while edges.More():
        maker.Add(radius, TopoDS.Edge(edges.Current()))
        edges.Next()
    return maker.Shape()


def in_halves(shape):
    """As most CAD programs write a cylinder."""
    splitter = ShapeUpgrade_ShapeDivideClosed(shape)
    splitter.Perform()
    return splitter.Result()


def as_nurbs(shape):
    return BRepBuilderAPI_NurbsConvert(shape).Shape()


def write_step(path, parts, unit="MM"):
    """One shape, or an assembly from a list of (name, shape, offset)."""
    document = TDocStd_Document(TCollection_ExtendedString("XCAF"))
    XCAFDoc_DocumentTool.SetLengthUnit_s(document, 0.001)
    tool = XCAFDoc_DocumentTool.ShapeTool_s(document.Main())
    if isinstance(parts, list):
        root = tool.NewShape()
        for name, shape, offset in parts:
            label, move = tool.AddShape(shape, False), gp_Trsf()
            TDataStd_Name.Set_s(label, TCollection_ExtendedString(name, True))
            move.SetTranslation(gp_Vec(*offset))
            tool.AddComponent(root, label, TopLoc_Location(move))
        tool.UpdateAssemblies()
    else:
        tool.AddShape(parts, False)
    STEPCAFControl_Writer()  # it declares the setting
    Interface_Static.SetCVal_s("write.step.unit", unit)
    writer = STEPCAFControl_Writer()
    writer.Transfer(document)
    writer.Write(str(path))
    return path


def write_iges(path, shape, unit="MM", as_solid=False):
    writer = IGESControl_Writer(unit, int(as_solid))
    writer.AddShape(shape)
    writer.Write(str(path))
    return path


def sheet(shape):
    """One of its faces."""
    return TopExp_Explorer(shape, TopAbs_FACE).Current()
