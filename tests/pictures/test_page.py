"""The page in a real browser, and the marks in pictures."""

import html
import io
import json
import re
import runpy
import shlex
import subprocess

import browser
import numpy as np
import pytest
from PIL import Image
from selenium.webdriver.support.ui import Select

from ddfem_app import Solver, run
from ddfem_app.geometry import Ball, Box
from ddfem_app.geometry.arrays import total_area
from ddfem_app.pictures.shape import region_of
from ddfem_app.pictures.slices import sliced
from ddfem_app.pictures.surface import hull
from ddfem_app.problems import Clamp, Elasticity, Force, Poisson, Roller
from ddfem_app.show import main

ODD = "</script><img src=x onerror=\"document.title='run'\"><b>T</b> %{x} @@DATA@@ °C"


def coloured(window):
    """Where the picture is neither white nor grey, without the colour bar."""
    image = Image.open(io.BytesIO(window.find_element("id", "view").screenshot_as_png))
    return np.ptp(np.array(image.convert("RGB")), axis=2)[:, :-150] > 40


def errors(window):
    return [entry for entry in window.get_log("browser") if entry["level"] == "SEVERE"]


@pytest.fixture(scope="module")
def pulled():
    cube = Box((0, 0, 0), (1, 1, 1), name=ODD)
    boundary = dict.fromkeys(map(cube.face, (1, 2, 3)), Roller) | {"face6": Force((7, 0, 0))}
    return Solver(Elasticity(domain=cube, young=1e3, boundary=boundary), h=0.3, order=2).solve()


@pytest.mark.long
@pytest.mark.browser
def test_a_solid_turns_deforms_and_tells_its_values(pulled, tmp_path):
    with browser.opened(pulled.save(tmp_path / "cube.HTML")) as window:
        browser.wait(window, "document.body.dataset.drawn")
        value, name, _ = browser.text_under_pointer(window, -40, 40).split("\n")
        assert value == "von Mises stress = 7" and name == f"face2, {ODD}"
        Select(window.find_element("id", "field")).select_by_visible_text("displacement")
        browser.wait(window, "document.body.dataset.drawn == 1")
        assert "peak 0.0076039 at (1, 1, 1)" in window.find_element("id", "peak").text
        assert 0.05 < (before := coloured(window)).mean() < 0.9
        longest = "Math.max(...document.getElementById('view').data[0].x)"
        assert browser.wait(window, longest) == pytest.approx(1 + 10 * 0.007)
        window.find_element("id", "amount").send_keys(browser.webdriver.Keys.END)
        browser.wait(window, f"Math.abs({longest} - 1.21) < 1e-4")
        drag = browser.webdriver.ActionChains(window).click_and_hold(
            window.find_element("id", "view")
        )
        drag.move_by_offset(60, 10).move_by_offset(60, 10).release().perform()
        assert (coloured(window) != before).mean() > 0.01
        assert window.title == "Elasticity" and not errors(window)
        assert not window.execute_script("return performance.getEntriesByType('resource')")


@pytest.mark.long
@pytest.mark.browser
def test_a_notebook_shows_a_field_whose_name_stays_text(tmp_path):
    disc = Ball(1, (0, 0))
    solution = Solver(Poisson(domain=disc, source=4, boundary={disc: 0}, names=[ODD])).solve()
    (page := tmp_path / "notebook.html").write_text(solution._repr_html_(), encoding="utf-8")
    inner = html.unescape(re.search(r'srcdoc="([^"]*)"', page.read_text(encoding="utf-8"))[1])
    assert inner == solution.save(tmp_path / "a.html").read_text(encoding="utf-8")
    with browser.opened(page) as window:
        window.switch_to.frame(0)
        browser.wait(window, "document.body.dataset.drawn")
        name, _, value = browser.text_under_pointer(window, -40).split("\n")[0].rpartition(" = ")
        assert name == ODD and 0.9 < float(value) <= 1 and not errors(window)


@pytest.mark.long
@pytest.mark.browser
def test_a_field_is_grey_where_it_does_not_live(tmp_path):
    left, right = Box((0, 0, 0), (1, 1, 1)), Box((1, 0, 0), (3, 1, 1))
    problem = Poisson(domain=left | right, components=2, regions={"u1": left})
    problem.reaction = lambda x, U: [x[0] - U[0], x[1] - U[1]]
    solution = Solver(problem, h=0.4).solve()
    with browser.opened(solution.save(tmp_path / "a.html")) as window:
        browser.wait(window, "document.body.dataset.drawn")
        whole = coloured(window).mean()
        Select(window.find_element("id", "field")).select_by_visible_text("u1")
        browser.wait(window, "document.body.dataset.drawn == 1")
        assert 0.15 < coloured(window).mean() / whole < 0.7 and not errors(window)
    pixels = solution.plot().axes[3].images[0].get_array()
    assert (pixels == 0xD9).all(axis=2).mean() > 0.1


@pytest.mark.long
@pytest.mark.browser
def test_show_names_the_faces_of_a_part(cad, tmp_path):
    cad.write_step(tmp_path / "a.step", [("<i>pin</i>", cad.cylinder(5, 20), (0, 0, 0))])
    assert main([str(tmp_path / "a.step"), "--out", str(tmp_path)]) == 0
    with browser.opened(tmp_path / "a-shape.html") as window:
        browser.wait(window, "document.body.dataset.drawn")
        name, form, place = browser.text_under_pointer(window).split("\n")
        assert form.startswith("cylinder, radius 5 mm")
        assert name == "face2, <i>pin</i>" and coloured(window).mean() > 0.03
        x, y, _ = map(float, place[4:-1].split(","))
        assert np.hypot(x, y) == pytest.approx(5, rel=1e-4)


def give(window, place, flag, value=""):
    """Click on the face at so many pixels from the middle, and give it a condition."""
    window.execute_script("document.getElementById('tip').hidden = true")
    name = browser.text_under_pointer(window, *place).partition(",")[0]
    browser.webdriver.ActionChains(window).click().perform()
    assert window.find_element("id", "picked").text == name
    Select(window.find_element("id", "condition")).select_by_visible_text(flag)
    if value:
        window.find_element("id", "value").send_keys(value)
    window.find_element("id", "add").click()
    return name


@pytest.mark.long
@pytest.mark.browser
def test_two_clicks_give_a_command_and_a_script_that_run(cad, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    file = "it's $(touch run) <b>.step"
    cad.write_step(tmp_path / file, [("block", cad.box((0, 0, 0), (10, 10, 10)), (0, 0, 0))])
    assert main([file]) == 0
    with browser.opened(next(tmp_path.glob("out/*.html"))) as window:
        browser.wait(window, "document.body.dataset.drawn")
        held = give(window, (-80, 60), "clamp")
        assert give(window, (0, -170), "force", "0, 0.1, -0.2 kN") != held
        command, script = (
            window.find_element("id", n).get_property("value") for n in ("command", "script")
        )
        assert not errors(window)
    words = subprocess.check_output(
        ["sh", "-c", f"printf '%s\\n' {command}"], text=True
    ).splitlines()
    capfd.readouterr()
    assert words[:3] == ["python", "-m", "ddfem_app.run"] and not (tmp_path / "run").exists()
    assert run.main([*words[3:], "--json", "--tolerance", "0.05"]) == 0
    found = json.loads(capfd.readouterr().out)
    assert found["reactions"][f"clamp {held}"] == pytest.approx([0, -100, 200], abs=1e-3)
    with browser.opened(tmp_path / "out/stress/solution.html") as window:
        assert shlex.join(words[3:]) in window.find_element("tag name", "article").text
    (tmp_path / "job.py").write_text(script.replace(".solve()", ".solve(0.05)"))
    runpy.run_path("job.py")
    assert "(0, -100, 200) N" in (tmp_path / "report.html").read_text()


@pytest.mark.long
@pytest.mark.browser
def test_a_report_has_a_section_plane_and_prints_its_tables(tmp_path):
    ball = Ball(1, (0, 0, 0), name=ODD)
    warm = Solver(Poisson(domain=ball, source=6, boundary={ODD: 0}), h=0.4).solve()
    with browser.opened(warm.save(tmp_path / "ball.html")) as window:
        browser.wait(window, "document.body.dataset.drawn")
        outside = float(browser.text_under_pointer(window).split()[2])
        Select(window.find_element("id", "axis")).select_by_visible_text("y")
        browser.wait(window, "document.getElementById('place').textContent")
        window.execute_script("document.getElementById('tip').hidden = true")
        value, place = browser.text_under_pointer(window, 3, 3).split("\n")
        inside, point = float(value.split()[2]), np.array(place[4:-1].split(","), dtype=float)
        assert abs(outside) < 0.02 and 0.7 < inside == pytest.approx(1 - point @ point, abs=1e-3)
        window.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": "print"})
        printed = window.find_element("tag name", "body").text
        assert ODD in printed and "-25.1" in printed and "Section" not in printed
        assert window.title == "Poisson" and not errors(window)


@pytest.mark.long
def test_a_singular_edge_does_not_set_the_colours():
    beam = Box((0, 0), (20, 2)) - Box((9.9, 1.5), (10.1, 3))
    boundary = {beam.face((0, 1)): Clamp, beam.face((20, 1)): Force((0, -1))}
    bent = Solver(Elasticity(domain=beam, young=1e5, boundary=boundary)).solve(2e-3)
    scale = next(p for p in bent.plot().axes if "Mises" in p.get_title()).collections[0].norm
    assert scale.vmax == pytest.approx(bent.hot_spots()[0].value, rel=0.05)
    with pytest.warns(match="is singular"):
        assert bent.peak("von_mises").value > 2 * scale.vmax


def test_a_section_of_a_hollow_shape_has_its_area():
    tube = Box((0, 0, 0), (3, 2, 1)) - Ball(0.6, (1, 1)).extrude(1)
    points, triangles = hull(region_of(tube, None), 2000)
    points, triangles = sliced(points[triangles], 2, 0.4)
    assert total_area(points[triangles]) == pytest.approx(6 - 0.36 * np.pi, rel=3e-3)
    assert tube(points).max() < 0.01


@pytest.mark.long
def test_a_picture_has_axes_the_peak_and_a_second_view(pulled):
    panels = [panel for panel in pulled.plot().axes if panel.get_title()]
    assert [panel.get_title() for panel in panels[1::2]] == ["back, from below"] * 3
    assert "Force (7, 0, 0) on face6" in [text.get_text() for text in panels[4].get_legend().texts]
    texts = [text.get_text() for text in panels[0].texts]
    assert texts == ["x", "y", "z", "peak 0.007604"]
    assert panels[0].figure.get_supxlabel().startswith("x from 0 to 1, y from")


def test_a_shape_that_fills_its_box_has_a_surface_to_draw():
    points, triangles = hull(region_of(Box((0, 0, 0), (1, 1, 1)), ((0, 0, 0), (1, 1, 1))), 300)
    edges = points[triangles[:, 1:]] - points[triangles[:, :1]]
    areas = np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1) / 2
    assert areas.sum() == pytest.approx(6)
