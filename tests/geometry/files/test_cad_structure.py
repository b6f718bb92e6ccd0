"""What a CAD file says besides its faces: bodies, instances, names, visibility and links."""

import random
import re
from math import pi

import numpy as np
import pytest

from ddfem_app import DDFEMWarning, InputError, Piecewise, Solver
from ddfem_app.geometry import load
from ddfem_app.problems import Poisson

pytestmark = pytest.mark.long
HERE = (0, 0, 0)


def volume(shape, h=3.0):
    return Solver(Poisson(domain=shape, reaction=lambda U: -U), h=h, order=2).solve().measure


def shuffled_iges(cad, path, *bodies):
    faces = cad.faces(*bodies)
    random.Random(0).shuffle(faces)
    return cad.write_iges(path, faces)


def test_iges_bodies_that_touch_are_bonded_materials(cad, tmp_path):
    rods = cad.cylinder(3, 8), cad.cylinder(3, 4, (0, 0, 8))
    rod = load(shuffled_iges(cad, tmp_path / "a.igs", *rods))
    assert rod.search("solid2").bounds[0][2] == pytest.approx(8)
    ends = {rod.face((0, 0, 0)): 1.0, rod.face((0, 0, 12)): 0.0}
    problem = Poisson(domain=rod, diffusivity=Piecewise({"solid2": 0.25}, default=1), boundary=ends)
    flow = Solver(problem, h=3).solve().flux(rod.face((0, 0, 12)))[0]
    assert flow == pytest.approx(9 * pi / (8 + 16), rel=1e-5)


def test_iges_bodies_beside_in_and_around_each_other(cad, tmp_path):
    cubes = [cad.box((x, y, 0), (x + 3, y + 3, 3)) for x in (0, 3) for y in (0, 3)]
    core, lid = cad.box((11, 1, 1), (12, 2, 2)), cad.box((20, 0, 3), (24, 4, 4))
    potted = cad.cut(cad.box((10, 0, 0), (16, 3, 3)), core, cad.box((13, 1, 1), (15, 2, 2)))
    pot = cad.cut(cad.box((20, 0, 0), (24, 4, 3)), cad.box((21, 1, 1), (23, 3, 3)))
    whole = load(shuffled_iges(cad, tmp_path / "a.igs", *cubes, potted, core, pot, lid))
    assert len(whole.solids) == 8 and volume(whole) == pytest.approx(108 + 52 + 40 + 16)


def test_an_iges_sphere_within_another_is_a_cavity(cad, tmp_path):
    hollow = load(shuffled_iges(cad, tmp_path / "a.igs", cad.cut(cad.sphere(5), cad.sphere(3))))
    assert volume(hollow) == pytest.approx(98 * 4 * pi / 3, rel=1e-4)


def test_an_iges_body_that_reaches_into_another_is_joined(cad, tmp_path):
    bodies = cad.sphere(5), cad.cylinder(1, 9)
    with pytest.warns(DDFEMWarning, match="overlap"):
        whole = load(shuffled_iges(cad, tmp_path / "a.igs", *bodies))
    within = 2 * pi / 3 * (125 - 24**1.5)
    assert volume(whole) == pytest.approx(500 * pi / 3 + 9 * pi - within, rel=1e-4)


def test_a_blanked_iges_body_is_left_out(cad, tmp_path):
    bodies = [cad.box(HERE, (4, 4, 4)), cad.box((4, 0, 0), (6, 2, 2))]
    lines = cad.write_iges(tmp_path / "a.igs", bodies, as_solid=True).read_text().splitlines()
    last = max(k for k, line in enumerate(lines) if line[:8].strip() == "186") - 1
    lines[last] = f"{lines[last][:64]}01{lines[last][66:]}"
    (path := tmp_path / "b.igs").write_text("\n".join(lines))
    with pytest.warns(DDFEMWarning, match="hides was left out"):
        assert volume(load(path), 1.5) == pytest.approx(64)


def test_an_iges_solid_is_mirrored_by_its_own_matrix(cad, tmp_path):
    bodies = [cad.box((1, 2, 3), (4, 6, 8)), cad.box((5, 0, 0), (7, 2, 2))]
    lines = cad.write_iges(tmp_path / "a.igs", bodies, as_solid=True).read_text().splitlines()
    head, entries, data, tail = ([x for x in lines if x[72] in k] for k in ("SG", "D", "P", "T"))
    entry, place = len(entries) + 1, len(data) + 1
    entries[0] = f"{entries[0][:48]}{entry:8}{entries[0][56:]}"
    entries.append(f"{124:8}{place:8}".ljust(64) + f"00000000D{entry:07}")
    entries.append(f"{124:8}{1:24}{1:8}".ljust(72) + f"D{entry + 1:07}")
    data.append("124,-1.,0.,0.,0.,0.,1.,0.,0.,0.,0.,1.,9.;".ljust(65) + f"{entry:07}P{place:07}")
    (path := tmp_path / "b.igs").write_text("\n".join(head + entries + data + tail))
    both = load(path)
    assert np.ravel(both.search("solid1").bounds) == pytest.approx([-4, 2, 12, -1, 6, 17])
    assert volume(both) == pytest.approx(68)


def test_hidden_parts_and_layers_are_left_out(cad, tmp_path):
    names = ["housing", "cutter", "stock"]
    parts = [(name, cad.box(HERE, (3, 3, 3)), (3 * k, 0, 0)) for k, name in enumerate(names)]
    layers = {"housing": "parts", "stock": "blanks"}
    path = cad.write_step(tmp_path / "a.step", parts, hidden=["cutter"], layers=layers)
    blanks = r"(#\d+) = PRESENTATION_LAYER_ASSIGNMENT\('blanks'"
    path.write_text(re.sub(blanks, r"#7000=INVISIBILITY((\1));\n\g<0>", path.read_text()))
    with pytest.warns(DDFEMWarning, match=r"left out \('cutter', 'stock'\)"):
        assert volume(load(path), 1) == pytest.approx(27)
    assert volume(load(cad.write_step(path, parts, hidden=names))) == pytest.approx(81)


@pytest.mark.parametrize(
    ("axes", "scale", "bounds"),
    [
        ([(1, 0, 0), (0, -1, 0), (0, 0, 1)], 1, [21, -5, 3, 24, -2, 7]),
        ([(0, 1, 0), (1, 0, 0), (0, 0, 1)], 1, [22, 1, 3, 25, 4, 7]),
        ([(0, 1, 0), (-1, 0, 0), (0, 0, 1)], 2, [10, 2, 6, 16, 8, 14]),
        ([(0, 1, 0), (-1, 0, 0), (0, 0, 1)], 1, [15, 1, 3, 18, 4, 7]),
    ],
)
def test_an_instance_is_mirrored_turned_and_scaled(cad, tmp_path, axes, scale, bounds):
    block = cad.cut(cad.box((1, 2, 3), (4, 5, 7)), cad.cylinder(1, 9, (2.5, 3.5, 0)))
    path = cad.write_step(tmp_path / "a.step", [("left", block, HERE), ("left", block, (9, 9, 9))])
    head, _, tail = path.read_text().rpartition("ITEM_DEFINED_TRANSFORMATION")
    lines = [
        f"CARTESIAN_TRANSFORMATION_OPERATOR_3D('','','',#7001,#7002,#7000,{scale}.,#7003);",
        "#7000=CARTESIAN_POINT('',(20.,0.,0.));",
        *(f"#700{k}=DIRECTION('',{tuple(map(float, a))});" for k, a in enumerate(axes, start=1)),
    ]
    path.write_text(head + "\n".join(lines) + tail.partition(";")[2])
    both = load(path)
    assert np.ravel(both.part([1]).bounds) == pytest.approx(bounds)
    assert volume(both) == pytest.approx((1 + scale**3) * (36 - 4 * pi), rel=1e-4)


def test_part_numbers_are_names_and_instances_that_overlap_are_told(cad, tmp_path):
    bolt = cad.cylinder(1, 4)
    parts = [("40017", bolt, HERE), ("40017", bolt, (0, 0, 3)), ("2.5", cad.sphere(1), (5, 0, 0))]
    with pytest.warns(DDFEMWarning, match="'40017' and '40017' overlap"):
        whole = load(cad.write_step(tmp_path / "a.step", parts))
    assert whole.names()[:3] == ["40017", "2.5", "face1"]


@pytest.mark.parametrize("is_absolute", [False, True])
def test_parts_in_other_files_are_named_and_never_read(cad, tmp_path, monkeypatch, is_absolute):
    monkeypatch.chdir(tmp_path)
    parts = [("hub", cad.cylinder(2, 2), HERE), ("rim", cad.torus(5, 1), HERE)]
    path = cad.write_step(tmp_path / "wheel.step", parts, prefix="w_")
    if is_absolute:
        path.write_text(path.read_text().replace("'w_", f"'{tmp_path}/w_"))
    with pytest.raises(InputError, match=r"other files.*w_hub\.stp.*w_rim\.stp"):
        load(path)


def linked(path, name, document):
    """Attach a file to the part of this name."""
    text = re.sub(r"\s*\n\s+", "", path.read_text())
    number = re.search(rf"(#\d+) = PRODUCT\('{name}'", text)[1]
    for entity in ("PRODUCT_DEFINITION_FORMATION", "PRODUCT_DEFINITION"):
        number = re.search(rf"(#\d+) = {entity}\('\w*','',{number}\b", text)[1]
    lines = (
        "#7000=DOCUMENT_TYPE('');",
        f"#7001=DOCUMENT_FILE('{document}','',$,#7000,'',$);",
        f"#7002=APPLIED_DOCUMENT_REFERENCE(#7001,'',({number}));",
    )
    head, end, tail = text.rpartition("ENDSEC;")
    path.write_text("\n".join([head, *lines, end + tail]))
    return path


def test_a_link_beside_a_part_is_ignored_and_one_in_its_place_is_not(cad, tmp_path):
    other = cad.write_step(tmp_path / "other.step", cad.sphere(9))
    hub = ("hub", cad.box(HERE, (2, 2, 2)), HERE)
    path = linked(cad.write_step(tmp_path / "a.step", [hub]), "hub", other)
    assert volume(load(path), 1) == pytest.approx(8)
    linked(cad.write_step(path, [hub, ("rim", cad.together(), HERE)]), "rim", other)
    with pytest.raises(InputError, match="other files.*other.step"):
        load(path)


def test_an_ap203_part_in_another_file_is_named(cad, tmp_path):
    parts = [("hub", cad.box(HERE, (2, 2, 2)), HERE), ("rim", cad.together(), HERE)]
    text = cad.write_step(path := tmp_path / "a.step", parts).read_text()
    head, _, tail = text.rpartition("= PRODUCT_DEFINITION(")
    link = ",(#7001));#7000=DOCUMENT_TYPE('cad_filename');#7001=DOCUMENT('','rim.stp','',#7000);"
    tail = tail.replace(");", link, 1)
    path.write_text(f"{head}= PRODUCT_DEFINITION_WITH_ASSOCIATED_DOCUMENTS({tail}")
    with pytest.raises(InputError, match="other files.*rim.stp"):
        load(path)


FRUSTUM = """
#901=CARTESIAN_POINT('',(0.,0.,0.)); #902=CARTESIAN_POINT('',(0.,0.,4.));
#903=CARTESIAN_POINT('',(5.,0.,0.)); #904=CARTESIAN_POINT('',(2.,0.,4.));
#905=DIRECTION('',(0.,0.,-1.)); #906=DIRECTION('',(-1.,1.E-14,0.));
#907=DIRECTION('',(0.6,6.E-15,-0.8)); #908=VECTOR('',#907,1.);
#911=AXIS2_PLACEMENT_3D('',#901,#905,#906); #912=AXIS2_PLACEMENT_3D('',#902,#905,#906);
#913=VERTEX_POINT('',#903); #914=VERTEX_POINT('',#904);
#921=CIRCLE('',#911,5.); #922=CIRCLE('',#912,2.); #923=LINE('',#903,#908);
#931=EDGE_CURVE('',#913,#913,#921,.T.); #932=EDGE_CURVE('',#914,#914,#922,.T.);
#933=EDGE_CURVE('',#914,#913,#923,.T.);
#941=ORIENTED_EDGE('',*,*,#931,.T.); #942=ORIENTED_EDGE('',*,*,#932,.T.);
#943=ORIENTED_EDGE('',*,*,#933,.T.); #944=ORIENTED_EDGE('',*,*,#931,.F.);
#945=ORIENTED_EDGE('',*,*,#932,.F.); #946=ORIENTED_EDGE('',*,*,#933,.F.);
#951=EDGE_LOOP('',(#941)); #952=EDGE_LOOP('',(#945)); #953=EDGE_LOOP('',(#942,#943,#944,#946));
#961=FACE_BOUND('',#951,.T.); #962=FACE_BOUND('',#952,.T.); #963=FACE_BOUND('',#953,.T.);
#971=PLANE('',#911); #972=PLANE('',#912); #973=CONICAL_SURFACE('',#911,5.,0.643501108793284);
#981=ADVANCED_FACE('',(#961),#971,.T.); #982=ADVANCED_FACE('',(#962),#972,.F.);
#983=ADVANCED_FACE('',(#963),#973,.T.); #990=CLOSED_SHELL('',(#981,#982,#983));
"""


def test_a_cone_that_the_mesher_skips_is_halved(cad, tmp_path):
    """Rounding makes its face reach a little more than once around."""
    text = cad.write_step(path := tmp_path / "a.step", cad.sphere(1)).read_text()
    path.write_text(re.sub(r"(MANIFOLD_SOLID_BREP\('',)#\d+\);", rf"\1#990);{FRUSTUM}", text))
    assert volume(load(path), 2) == pytest.approx(52 * pi, rel=1e-5)


def test_ap242_keeps_true_surfaces_beside_triangles(cad, tmp_path):
    path = cad.write_step(tmp_path / "a.step", cad.meshed(cad.cylinder(4, 3), 0.5), triangles="On")
    assert "TESSELLATED" in path.read_text()
    assert volume(load(path)) == pytest.approx(48 * pi, rel=1e-5)


def test_a_part_of_triangles_alone_joins_an_assembly(cad, tmp_path):
    foot = cad.as_triangles(cad.box((-5, -5, -2), (5, 5, 0)))
    parts = [("post", cad.cylinder(2, 6), HERE), ("foot", foot, HERE)]
    whole = load(cad.write_step(tmp_path / "a.step", parts, triangles="OnNoBRep"))
    assert {"post", "foot"} <= set(whole.names())
    assert volume(whole) == pytest.approx(200 + 24 * pi, rel=1e-5)


def test_a_lone_part_of_triangles_keeps_its_name(cad, tmp_path):
    parts = [("foot", cad.as_triangles(cad.box((-5, -5, -2), (5, 5, 0))), HERE)]
    assert "foot" in load(cad.write_step(tmp_path / "a.step", parts, triangles="OnNoBRep")).names()


@pytest.mark.parametrize("is_binary", [False, True])
def test_brep(cad, tmp_path, is_binary):
    bodies = cad.together(cad.cone(4, 2, 3), cad.cylinder(2, 1, (0, 0, 3)))
    shape = load(path := cad.write_brep(tmp_path / "a.BREP", bodies, is_binary), scale=2)
    assert shape.names()[:2] == ["solid1", "solid2"]
    assert volume(shape) == pytest.approx(8 * 32 * pi, rel=1e-5)
    path.write_bytes(path.read_bytes()[:700])
    with pytest.raises(InputError, match="damaged|truncated"):
        load(path)


def test_a_lost_face_of_a_solid_is_rebuilt_and_told(cad, tmp_path):
    tube = cad.in_halves(cad.cut(cad.cylinder(10, 8), cad.cylinder(4, 8)))
    path = cad.write_step(tmp_path / "a.step", [("bush", tube, HERE)])
    path.write_text(path.read_text().replace("CYLINDRICAL_SURFACE", "NO_SUCH", 1))
    with pytest.warns(DDFEMWarning, match=r"rebuilt.*adds 26 %"):
        shape = load(path)
    assert "bush" in shape.names() and volume(shape) == pytest.approx(84 * 8 * pi, rel=1e-4)


def test_a_lost_face_keeps_its_pocket_and_its_slit(cad, tmp_path):
    slit, pocket = cad.box((15, 0, 0), (15.1, 12, 6)), cad.cylinder(3, 2, (7, 10, 4))
    faces = cad.faces(cad.cut(cad.box(HERE, (30, 20, 6)), slit, pocket))
    faces.sort(key=cad.area)
    del faces[-2]  # the top, which the pocket makes smaller than the bottom
    with pytest.warns(DDFEMWarning, match="rebuilt"):
        block = load(cad.write_iges(tmp_path / "a.igs", faces))
    assert len(block.notes) == 1 and block((15.05, 6, 5.9)) == pytest.approx(0.05)
    assert volume(block) == pytest.approx(3600 - 7.2 - 18 * pi, rel=1e-6)


def test_a_thin_wall_that_has_lost_its_edge_is_not_pinched(cad, tmp_path):
    faces = sorted(cad.faces(cad.box(HERE, (100, 40, 0.5))), key=cad.area)
    with pytest.warns(DDFEMWarning, match="rebuilt"):
        plate = load(cad.write_iges(tmp_path / "a.igs", faces[1:]))
    assert volume(plate, 10) == pytest.approx(2000)


def test_a_lost_groove_has_no_likely_form(cad, tmp_path):
    faces = cad.faces(cad.cut(cad.cylinder(8, 12, (0, 0, -6)), cad.torus(8, 3)))
    with pytest.raises(InputError, match="do not close up"):
        load(cad.write_iges(tmp_path / "a.igs", list(filter(cad.is_ruled, faces))))


def test_a_construction_surface_beside_a_solid_stays_out(cad, tmp_path):
    bodies = cad.together(cad.box(HERE, (3, 3, 3)), cad.sheet(cad.cylinder(1, 30, (9, 0, 0))))
    with pytest.warns(DDFEMWarning, match="enclose no solid were skipped"):
        assert volume(load(cad.write_step(tmp_path / "a.step", bodies)), 1) == pytest.approx(27)


def test_a_solid_that_passes_through_itself_counts_once(cad, tmp_path):
    """Two bars that cross, as the two shells of one solid."""
    bars = cad.box((-5, -1, 0), (5, 1, 2)), cad.box((-1, -5, 1), (1, 5, 3))
    with pytest.warns(DDFEMWarning, match="pass through each other"):
        cross = load(cad.write_brep(tmp_path / "a.brep", cad.one_solid(*bars)))
    assert volume(cross) == pytest.approx(80 - 4)


def test_a_fit_that_a_gap_has_skewed_keeps_its_volume(cad, tmp_path):
    """The pin's wall is out of place by 0.01 mm, so that it crosses the bore's."""
    pin = cad.cylinder(2.9, 12, (10, 7, 0))
    wall, *rest = cad.faces(pin, cad.cut(cad.box(HERE, (20, 17, 8)), pin))
    path = cad.write_iges(tmp_path / "a.igs", [cad.moved(wall, (0.002, 0.01, -0.001)), *rest])
    with pytest.warns(DDFEMWarning):
        shape = load(path)
    assert any("gaps of up to 0.01 mm" in note for note in shape.notes)
    assert volume(shape, 5) == pytest.approx(20 * 17 * 8 + 4 * pi * 2.9**2, rel=1e-3)
