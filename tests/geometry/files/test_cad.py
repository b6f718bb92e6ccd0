"""STEP and IGES: true volumes, units, names, and files that are no good."""

import pickle
from math import pi

import numpy as np
import pytest
import ufl

from ddfem_app import DDFEMWarning, InputError, Piecewise, Solver
from ddfem_app.geometry import Box, load
from ddfem_app.geometry.files.reading import MOST
from ddfem_app.problems import Poisson


def volume(shape, h=3.0):
    return Solver(Poisson(domain=shape, reaction=lambda U: -U), h=h, order=2).solve().measure


def faces(shape):
    return [shape.face(name) for name in shape.names() if name.startswith("face")]


@pytest.fixture(scope="module")
def tube_file(cad, tmp_path_factory):
    tube = cad.in_halves(cad.cut(cad.cylinder(10, 8), cad.cylinder(4, 8)))
    return cad.write_step(tmp_path_factory.mktemp("cad") / "tube.STEP", tube, "INCH")


@pytest.mark.long
def test_a_tube_in_inches_is_in_millimetres_with_whole_cylinders(tube_file):
    assert "INCH" in tube_file.read_text()
    tube = load(tube_file)
    assert tube.units == "mm" and np.array(tube.bounds).ravel() == pytest.approx(
        [-10, -10, 0, 10, 10, 8]
    )
    assert len(faces(tube)) == 4 and tube.face((4, 0, 4)) == tube.face((-4.2, 0, 1))
    inner, outer = tube.face((0, 4, 4)), tube.face((0, 11, 4))
    problem = Poisson(domain=tube, boundary={inner: 1.0, outer.name: 0.0})
    solution = Solver(problem, h=3).solve(1e-3, quantities={"flow": lambda u: u.flux(outer)})
    assert solution.flux(outer)[0] == pytest.approx(2 * pi * 8 / np.log(2.5), rel=1e-3)
    assert solution.integrate(lambda x, U, DU: 1.0, over=inner) == pytest.approx(64 * pi, rel=1e-5)
    assert pickle.loads(pickle.dumps(solution)).flux(outer) == pytest.approx(solution.flux(outer))
    moved = tube.rotate(0.4, (1, 0, 0)).scale(0.5) & Box((0, -9, -9), (9, 9, 9))
    assert volume(moved, 1.2) == pytest.approx(84 * 8 * pi / 16, rel=1e-5)


@pytest.mark.long
def test_curved_faces_keep_the_order(cad, tmp_path, engine):
    ball = load(cad.write_step(tmp_path / "ball.stp", cad.sphere(1000)), 1e-3, name="skin")
    exact = lambda x: ufl.cos(ufl.sqrt(ufl.dot(x, x) + 1))
    source = lambda x: -ufl.div(ufl.grad(exact(x)))
    problem = Poisson(domain=ball, source=source, boundary={"skin": np.cos(2**0.5)})
    coarse, fine = (Solver(problem, h=h, order=2, engine=engine).solve() for h in (0.44, 0.22))
    assert np.log2(coarse.error(exact) / fine.error(exact)) > 2.7
    assert fine.measure == pytest.approx(4 * pi / 3, rel=1e-6)


@pytest.mark.long
def test_a_fillet_is_a_face_of_its_own(cad, tmp_path):
    block = load(
        cad.write_step(tmp_path / "a.step", cad.rounded(cad.box((0, 0, 0), (20, 12, 10)), 2))
    )
    assert len(faces(block)) == 26 and block.face((10, 6, 10)).area == pytest.approx(16 * 8)
    assert volume(block) == pytest.approx(768 + 1088 + (120 + 32 / 3) * pi, rel=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("as_solid", [False, True])
def test_iges_with_free_forms_and_a_cavity(cad, tmp_path, as_solid):
    hollow = cad.cut(cad.as_nurbs(cad.cone(10, 6, 9)), cad.box((-2, -2, 3), (2, 2, 6)))
    shape = load(cad.write_iges(tmp_path / "a.IGES", hollow, "IN", as_solid))
    assert volume(shape, 4.0) == pytest.approx(3 * pi * 196 - 48, rel=1e-5)


@pytest.mark.long
def test_the_solids_of_an_assembly_are_materials(cad, tmp_path, engine):
    ring = lambda a, b: cad.cut(cad.cylinder(b, 5), cad.cylinder(a, 5))
    names = ["Hülse <1>", "glue", "jacket"]
    rings = [ring(3, 6), ring(6, 6.05), cad.in_halves(ring(6.05, 10))]
    parts = [(name, shape, (1, 2, 3)) for name, shape in zip(names, rings, strict=True)]
    whole = load(cad.write_step(tmp_path / "a.step", parts))
    assert whole.names()[:3] == names and len(faces(whole)) == 4
    whole = whole.translate((-1, -2, -3))
    inner, outer = whole.face((3, 0, 2)), whole.face((10, 0, 2))
    conductivity = Piecewise({"glue": 0.01, "Hülse <1>": 50.0}, default=1.0)
    problem = Poisson(domain=whole, diffusivity=conductivity, boundary={inner: 1.0, outer: 0.0})
    resistance = np.log([2, 6.05 / 6, 10 / 6.05]) @ [1 / 50, 100, 1]
    found = Solver(problem, h=1.7, order=2, engine=engine).solve().flux(outer)[0]
    assert found == pytest.approx(10 * pi / resistance, rel=3e-3)


@pytest.mark.long
def test_solids_that_overlap_are_named(cad, tmp_path):
    cube = lambda: cad.box((0, 0, 0), (4, 4, 4))
    path = cad.write_step(tmp_path / "a.step", [("a", cube(), (0, 0, 0)), ("b", cube(), (3, 0, 0))])
    with pytest.warns(DDFEMWarning, match="'a' and 'b' overlap"):
        both = load(path)
    assert volume(both) == pytest.approx(112) and both.search("b").bounds[0][0] == pytest.approx(3)


@pytest.mark.long
def test_a_file_as_other_programs_save_it(tube_file, tmp_path):
    (path := tmp_path / "ü b.StP").write_text(tube_file.read_text(), "utf-16", newline="\r\n")
    assert len(faces(load(path))) == 4


@pytest.mark.long
def test_what_is_no_solid_is_refused(cad, tube_file, tmp_path, monkeypatch):
    text = tube_file.read_text()
    (path := tmp_path / "a.step").write_text(text.replace("CYLINDRICAL_SURFACE", "NO_SUCH"))
    with pytest.raises(InputError, match="a.step: .*(do not close up, as near|damaged)"):
        load(path)
    path.write_text("ISO-10303-21;\nrubbish\nEND-ISO-10303-21;")
    with pytest.raises(InputError, match="damaged"):
        load(path)
    with pytest.raises(InputError, match=r"do not close up, as near \("):
        load(cad.write_iges(tmp_path / "a.igs", cad.sheet(cad.box((0, 0, 0), (1, 2, 3)))))
    monkeypatch.setitem(MOST, "CAD faces", 3)
    with pytest.raises(InputError, match="more than 3 CAD faces"):
        load(tube_file)


def shaft_in_sleeve(cad, path, clearance):
    """Their seams are turned against each other, so that their first triangles cross."""
    sleeve = cad.cut(cad.cylinder(14, 6), cad.cylinder(10 + clearance, 6))
    shaft = cad.turned(cad.cylinder(10, 6), 0.4)
    return load(cad.write_step(path, [("sleeve", sleeve, (0, 0, 0)), ("shaft", shaft, (0, 0, 0))]))


@pytest.mark.long
def test_a_shaft_exchanges_no_heat_across_its_clearance(cad, tmp_path):
    both = shaft_in_sleeve(cad, tmp_path / "fit.step", 0.004)
    outer, end = both.face((14, 0, 3)), both.face((0, 0, 0))
    solution = Solver(Poisson(domain=both, boundary={outer: 1.0, end: 0.0}), h=4, order=1).solve()
    assert solution([(9, 0, 5), (0, -11, 5)])[:, 0] == pytest.approx([0, 1], abs=1e-6)
