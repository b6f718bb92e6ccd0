"""The examples and the code in the docs run, and give the right values."""

import importlib
import re
import runpy
import subprocess
import sys

import numpy as np
import pytest
from processes import ROOT
from scipy.integrate import solve_bvp


@pytest.fixture
def printed(tmp_path, monkeypatch, capsys):
    """Runs an example and gives the last number of each line that it prints."""
    monkeypatch.chdir(tmp_path)

    def run(name):
        runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
        return [float(line.split()[-1]) for line in capsys.readouterr().out.splitlines()]

    return run


def centre_of_the_papers_example():
    """Around a circle the boundary data has mean zero, so u(0) solves a radial equation."""

    def slopes(r, y):
        return [y[1] / (r * (0.1 - 0.05 * r**2)), r * (0.01 * y[0] - 0.1 * (1 - r**2))]

    r = np.linspace(1e-4, 1, 200)
    return solve_bvp(slopes, lambda a, b: [a[1], b[0]], r, np.zeros((2, len(r))), tol=1e-6).y[0, 0]


@pytest.mark.long
def test_plain_model(printed):
    *papers, compact = printed("plain_model.py")
    assert compact == pytest.approx(centre_of_the_papers_example(), rel=1e-3)
    misses = np.array(papers) / centre_of_the_papers_example() - 1
    assert misses == pytest.approx([-0.0164, -0.002, 0.009, -0.0016], abs=0.002)


def test_shock_tube(printed):
    assert printed("shock_tube.py") == pytest.approx([0.30313], rel=1e-3)


def test_mixed_conditions(printed):
    assert printed("mixed_conditions.py") == pytest.approx([18.25], rel=0.005)


def test_own_shape(printed):
    disc, capsule = printed("own_shape.py")
    assert disc == pytest.approx(np.pi / 2, rel=1e-3)
    assert np.pi * 8 / 5 < capsule < 0.229 * 4 * 2**3  # the ellipse inside, the rectangle around


@pytest.mark.long
def test_reaction_advection(printed):
    assert printed("reaction_advection.py") == pytest.approx([np.exp(-1)], rel=0.04)


@pytest.mark.long
def test_cahn_hilliard(printed):
    assert printed("cahn_hilliard.py") == pytest.approx([0.4 * np.sqrt(1 / 18)], rel=0.02)


@pytest.mark.long
def test_from_a_drawing(printed):
    reaction, stress = printed("from_drawing.py")
    assert reaction == pytest.approx(20, rel=0.01)
    assert stress == pytest.approx(6 * 20 * 40 / 12**2, rel=0.02)  # a beam's, 6 M / depth²


@pytest.mark.long
def test_from_a_model(printed):
    assert printed("from_model.py") == pytest.approx([1.5 * 0.4**2], rel=0.05)


@pytest.mark.long
def test_from_an_image(printed):
    share = np.pi * 0.25**2  # Rayleigh's formula for a square array of holes
    expected = 1 - 2 * share / (1 + share - 0.3058 * share**4)
    assert printed("from_image.py") == pytest.approx([expected], rel=0.003)


@pytest.mark.long
def test_permeability(printed):
    # Sangani and Acrivos, 1982: a square array's drag is 51.53 at a share of 0.2, and 102.9 at 0.3.
    drag = 51.53 * (102.9 / 51.53) ** ((np.pi / 16 - 0.2) / 0.1)
    assert printed("permeability.py") == pytest.approx([1e-4**2 / drag], rel=0.005, abs=0)
    assert len((ROOT / "examples/permeability.py").read_text(encoding="utf-8").splitlines()) < 30


@pytest.mark.long
def test_thick_plate(printed):
    stress, force = printed("thick_plate.py")
    assert stress == pytest.approx(-5.38, rel=0.01)
    assert force == pytest.approx(np.pi / 4 * (3.25 * 2.75 - 2), rel=1e-4)


@pytest.mark.long
def test_a_heat_sink(printed):
    entering, leaving, largest, mean, force, stress = printed("heat_sink.py")
    assert entering == pytest.approx(20, rel=1e-9) and leaving == pytest.approx(20, rel=1e-6)
    # Its 9,920 mm² beside the chip are nearly at one temperature, and each fibre is held.
    assert mean == pytest.approx(20 / 50e-6 / 9_920, rel=0.02) and mean < largest < 1.15 * mean
    assert force == pytest.approx(70e3 * 23e-6 * mean * (160 + 5 * 32), rel=1e-5)
    assert stress == pytest.approx(70e3 * 23e-6 * largest, rel=0.1)
    assert len((ROOT / "examples/heat_sink.py").read_text(encoding="utf-8").splitlines()) < 40


@pytest.mark.long
def test_own_transformer(printed):
    coarse, middle, fine = printed("own_transformer.py")
    assert fine < middle / 1.7 < coarse / 1.7**2 < 0.05


@pytest.mark.long
@pytest.mark.fitted
def test_the_papers_figures(tmp_path):
    command = [sys.executable, ROOT / "examples/paper/redraw.py", "--quick", "--out", tmp_path]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert printed.count("difference from Fitted") == 5 and "failed" not in printed
    shown = {file.name for file in ROOT.glob("docs/gallery/*.png")}
    assert {file.name for file in tmp_path.iterdir()} == shown


# Faxén's drag over viscosity × speed, on a cylinder that fills a quarter of a channel.
FAXEN = 4 * np.pi / (np.log(4) - 0.9157 + 1.7244 / 4**2 - 1.7302 / 4**4 + 2.4056 / 4**6)


def centre_of_a_quenched_square(t):
    k = np.arange(1, 20, 2)
    return (4 / np.pi * np.sin(k * np.pi / 2) / k @ np.exp(-((k * np.pi / 2) ** 2) * t)) ** 2


@pytest.mark.parametrize(
    ("name", "expected", "error"),
    [
        ("contact_resistance", [2 * np.pi, 20 + 20 + 5 * np.log(2) + 5 + 1 / 800], 1e-4),
        ("conjugate_heat", [0.5 / 0.4 + 5 / 8], 1e-3),
        ("receptors", [0.5, 1.5 * np.pi], 1e-3),
        ("tumour", [(np.pi / 2 - 0.1 * np.pi) * np.e + 0.1 * np.pi], 5e-3),
        ("quarter_wave", [(0.52 / 2.52) ** 2, ((1.52 - 1.38**2) / (1.52 + 1.38**2)) ** 2], 1e-3),
        ("quenching", [centre_of_a_quenched_square(0.4)], 3e-3),
        ("sinking_disc", [-5 * np.pi / 16 / FAXEN, 1], 0.01),
    ],
)
@pytest.mark.long
def test_a_coupled_example(name, expected, error, printed):
    assert printed(f"{name}.py")[: len(expected)] == pytest.approx(expected, rel=error)
    assert len((ROOT / f"examples/{name}.py").read_text(encoding="utf-8").splitlines()) < 35


def test_the_api_reference_is_current():
    written = runpy.run_path(str(ROOT / "docs/api.py"))["page"]()
    assert (ROOT / "docs/api.md").read_text(encoding="utf-8") == written, "run docs/api.py"


PAGES = [
    pytest.param(page, id=page.name, marks=[pytest.mark.fitted] * (page.name == "fitted.md"))
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if page.name != "tutorial.md"
]


@pytest.mark.long
def test_the_tutorial(cad, tmp_path, monkeypatch, capsys):
    inside = cad.cut(cad.box((6, 0, 6), (50, 30, 50)), cad.box((6, 0, 6), (12, 30, 12)))
    solid = cad.cut(cad.box((0, 0, 0), (50, 30, 50)), inside)
    tools = [cad.cylinder(6, 30, (12, 0, 12), (0, 1, 0)), cad.cylinder(4.5, 6, (40, 15, 0))]
    for tool in tools + [cad.cylinder(3.3, 6, (0, y, 38), (1, 0, 0)) for y in (8, 22)]:
        solid = cad.cut(solid, tool)
    cad.write_step(tmp_path / "bracket.step", solid)
    test_docs(page := ROOT / "docs/tutorial.md", tmp_path, monkeypatch)
    text = page.read_text(encoding="utf-8")
    assert len(re.search(r"```python\n(.*?)```", text, re.DOTALL)[1].splitlines()) < 15
    for module, words in re.findall(r"(?m)^python -m (\S+) (.*)", text.replace("\\\n", "")):
        assert importlib.import_module(module).main(words.split()) == 0
    printed = capsys.readouterr()
    assert not printed.err
    assert "force on the part (0, 0, 500) N, moment (0, -18500, 0) N·mm" in printed.out
    # The upright's 30 × 6 mm bear that moment, and the fillet raises their stress a little.
    spot = float(re.search(r"hot spot 1 +(\S+) MPa", printed.out)[1])
    assert 1.05 < spot / (18500 / 180 + 500 / 180) < 1.3
    for name in re.findall(r"`(out/\S+)`", page.read_text(encoding="utf-8")):
        assert (tmp_path / name).exists()


@pytest.mark.parametrize("page", PAGES)
def test_docs(page, tmp_path, monkeypatch):
    """A page's code runs, `x  # ≈ 1.23` holds to its last digit, and its links lead on."""
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {"__name__": "docs"}

    def checked(claim):
        digits = len(claim[2].partition(".")[2])
        return f"assert abs({claim[1]} - {claim[2]}) <= 1e-{digits}, {claim[1]}"

    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(re.sub(r"(?m)^(?:print)?(\S.*?) +# ≈ (-?[\d.]+)$", checked, block), names)
    for link in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / link).exists(), link
