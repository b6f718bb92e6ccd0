"""CAD files that the tests write for themselves, with OpenCASCADE. Lengths are in millimetres."""

import tempfile

from OCP.BinTools import BinTools
from OCP.BRep import BRep_Builder
from OCP.BRepAdaptor import BRepAdaptor_Surface
from OCP.BRepAlgoAPI import BRepAlgoAPI_Cut, BRepAlgoAPI_Fuse
from OCP.BRepBuilderAPI import (
    BRepBuilderAPI_Copy,
    BRepBuilderAPI_MakeEdge,
    BRepBuilderAPI_MakeWire,
    BRepBuilderAPI_NurbsConvert,
    BRepBuilderAPI_Transform,
)
from OCP.BRepFilletAPI import BRepFilletAPI_MakeFillet
from OCP.BRepGProp import BRepGProp
from OCP.BRepMesh import BRepMesh_IncrementalMesh
from OCP.BRepOffsetAPI import BRepOffsetAPI_ThruSections
from OCP.BRepPrimAPI import (
    BRepPrimAPI_MakeBox,
    BRepPrimAPI_MakeCone,
    BRepPrimAPI_MakeCylinder,
    BRepPrimAPI_MakeSphere,
    BRepPrimAPI_MakeTorus,
)
from OCP.BRepTools import BRepTools
from OCP.gp import gp_Ax1, gp_Ax2, gp_Dir, gp_Elips, gp_Pnt, gp_Trsf, gp_Vec
from OCP.GProp import GProp_GProps
from OCP.IGESControl import IGESControl_Writer
from OCP.Interface import Interface_Static
from OCP.Message import Message, Message_Gravity
from OCP.Quantity import Quantity_Color, Quantity_NOC_BLUE
from OCP.RWStl import RWStl
from OCP.ShapeUpgrade import ShapeUpgrade_ShapeDivideClosed
from OCP.STEPCAFControl import STEPCAFControl_Writer
from OCP.STEPControl import STEPControl_AsIs
from OCP.StlAPI import StlAPI_Writer
from OCP.TCollection import TCollection_ExtendedString
from OCP.TDataStd import TDataStd_Name
from OCP.TDocStd import TDocStd_Document
from OCP.TopAbs import TopAbs_EDGE, TopAbs_FACE, TopAbs_SHELL
from OCP.TopExp import TopExp_Explorer
from OCP.TopLoc import TopLoc_Location
from OCP.TopoDS import TopoDS, TopoDS_Compound, TopoDS_Face, TopoDS_Solid
from OCP.XCAFDoc import XCAFDoc_ColorSurf, XCAFDoc_DocumentTool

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


def torus(radius, tube):
    return BRepPrimAPI_MakeTorus(radius, tube).Shape()


def loft(*sections):
    """Through level ellipses, each given as (centre, long radius, short radius)."""
    maker = BRepOffsetAPI_ThruSections(True)
    for centre, *radii in sections:
        ellipse = gp_Elips(gp_Ax2(gp_Pnt(*centre), gp_Dir(0, 0, 1)), *radii)
        maker.AddWire(BRepBuilderAPI_MakeWire(BRepBuilderAPI_MakeEdge(ellipse).Edge()).Wire())
    return maker.Shape()


def moved(shape, offset):
    (move := gp_Trsf()).SetTranslation(gp_Vec(*offset))
    return BRepBuilderAPI_Transform(shape, move, True).Shape()


def together(*shapes):
    builder, whole = BRep_Builder(), TopoDS_Compound()
    builder.MakeCompound(whole)
    for shape in shapes:
        builder.Add(whole, shape)
    return whole


def one_solid(*solids):
    """With all their shells, however those lie."""
    builder, whole = BRep_Builder(), TopoDS_Solid()
    builder.MakeSolid(whole)
    for solid in solids:
        builder.Add(whole, TopExp_Explorer(solid, TopAbs_SHELL).Current())
    return whole


def faces(*shapes):
    """Copies, which share no edges."""
    found, explorer = [], TopExp_Explorer(together(*shapes), TopAbs_FACE)
    while explorer.More():
        found.append(BRepBuilderAPI_Copy(explorer.Current()).Shape())
        explorer.Next()
    return found


def volume(shape):
    BRepGProp.VolumeProperties_s(shape, properties := GProp_GProps(), 1e-7)
    return properties.Mass()


def area(shape):
    BRepGProp.SurfaceProperties_s(shape, properties := GProp_GProps())
    return properties.Mass()


def is_ruled(face):
    kind = BRepAdaptor_Surface(TopoDS.Face(face)).GetType().name
    return kind.endswith(("Plane", "Cylinder", "Cone"))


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


def write_step(path, parts, unit="MM", hidden=(), layers=None, triangles="Off", prefix=None):
    """One shape, or an assembly from a list of (name, shape, offset).

    `hidden` names parts, and `layers` gives the layers of some. `triangles` says whether the
    faces' own are written too. With a `prefix` each part gets its own file.
    """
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
            _style(document, label, name in hidden, (layers or {}).get(name))
        tool.UpdateAssemblies()
    else:
        tool.AddShape(parts, False)
    STEPCAFControl_Writer()  # it declares the setting
    Interface_Static.SetCVal_s("write.step.unit", unit)
    Interface_Static.SetCVal_s("write.step.schema", "AP214IS" if triangles == "Off" else "AP242DIS")
    Interface_Static.SetCVal_s("write.step.tessellated", triangles)
    writer = STEPCAFControl_Writer()
    writer.Transfer(document, STEPControl_AsIs, *[prefix] * bool(prefix))
    writer.Write(str(path))
    return path


def _style(document, label, is_hidden, layer):
    if is_hidden:
        colours = XCAFDoc_DocumentTool.ColorTool_s(document.Main())
        colours.SetColor(label, Quantity_Color(Quantity_NOC_BLUE), XCAFDoc_ColorSurf)
        colours.SetVisibility(label, False)
    if layer:
        layers = XCAFDoc_DocumentTool.LayerTool_s(document.Main())
        layers.SetLayer(label, TCollection_ExtendedString(layer))


def write_brep(path, shape, is_binary=False):
    (BinTools if is_binary else BRepTools).Write_s(shape, str(path))
    return path


def meshed(shape, sagitta=0.01):
    BRepMesh_IncrementalMesh(shape, sagitta)
    return shape


def as_triangles(shape):
    """One face that has no surface, only the shape's triangles."""
    with tempfile.TemporaryDirectory() as folder:
        StlAPI_Writer().Write(meshed(shape), f"{folder}/a.stl")
        BRep_Builder().MakeFace(face := TopoDS_Face(), RWStl.ReadFile_s(f"{folder}/a.stl"))
    return face


def write_iges(path, shapes, unit="MM", as_solid=False):
    """One shape, or a list of shapes that are each an entity of their own."""
    writer = IGESControl_Writer(unit, int(as_solid))
    for shape in shapes if isinstance(shapes, list) else [shapes]:
        writer.AddShape(shape)
    writer.Write(str(path))
    return path


def sheet(shape):
    """One of its faces."""
    return TopExp_Explorer(shape, TopAbs_FACE).Current()
