"""The flags of stress and modes for buckling, vibration, anisotropy, contact and yield."""

import json
import runpy
import sys

import numpy as np
import pytest
from processes import ROOT

from ddfem_app import run

EULER = np.pi**2 * 210e3 * 2**3 / 12 / 0.91 / (4 * 100**2)
"""Of the strip, in plane strain, if it is clamped at one end."""


@pytest.fixture
def job(tmp_path, capfd):
    """Runs a case, by default on a strip of 100 by 2. Gives its JSON, its warnings and its page."""
    (strip := tmp_path / "strip.txt").write_text("0 0\n100 0\n100 2\n0 2\n")

    def call(case, flags, geometry=strip, status=0):
        out = ["--geometry", str(geometry), "--units", "mm", "--out", str(tmp_path / "out")]
        assert run.main([case, *flags.split(), *out, "--json", "--replace"]) == status
        printed, page = capfd.readouterr(), tmp_path / "out/solution.html"
        return printed.err if status else (json.loads(printed.out), printed.err, page.read_text())

    return call


def test_stress_warns_of_a_bar_that_buckles(job):
    result, warnings, page = job("stress", "--clamp 0.0,1.0 --force 100.0,1.0=-60,0")
    assert result["buckling"][0]["factor"] == pytest.approx(EULER / 60, rel=0.01)
    assert "the part buckles at 0.63" in warnings and "Buckling" in page
    assert any(file.endswith("buckling.png") for file in result["files"])
    result, warnings, _ = job("stress", "--clamp 0.0,1.0 --force 100.0,1.0=60,0")
    assert result["buckling"] == [] and "buckles" not in warnings


def test_stress_ranks_the_faces_by_their_use(job):
    """Bending's energy goes as the cube of the length over the depth."""
    result, _, page = job("stress", "--clamp 0.0,1.0 --force 100.0,1.0=0,0.01 --sensitivity")
    assert list(result["sensitivity"].values()) == pytest.approx([3, 3, -3, -3], rel=0.01)
    assert "Use of material" in page and any("sensitivity.png" in f for f in result["files"])


def test_a_response_and_prestressed_modes(job):
    first = 3.516 / (2 * np.pi * 100**2) * (210e3 / 0.91 / 3 / 7.85e-9) ** 0.5
    flags = "--clamp 0.0,1.0 --force 100.0,1.0=0,0.01 --frequencies 100..0.3kHz --set damping=40,0"
    result, _, page = job("stress", flags)
    curve = result["response"]
    assert curve["frequencies"][np.argmax(curve["amplitudes"])] == pytest.approx(first, rel=0.01)
    assert "Harmonic response" in page
    pulled, _, page = job(
        "modes", "--clamp 0.0,1.0 --force 100.0,1.0=20,0 --prestress --near 150 --set count=1"
    )
    assert pulled["frequencies"][0] / first == pytest.approx(
        (1 + 0.926 * 20 / EULER) ** 0.5, rel=0.01
    )
    assert "effective mass" in page


def test_an_orthotropic_strip(job):
    flags = "--orthotropic 12GPa,1GPa,1GPa,500,500,500,0,0,0 --axes 0,1,1,0"
    result, *_ = job("stress", f"--clamp 0.0,1.0 --force 100.0,1.0=2,0 {flags}")
    assert result["peaks"]["displacement"]["value"] == pytest.approx(0.1)


def test_a_strip_that_yields_and_collapses(job):
    flags = "--roller 0.0,1.0 --roller 50.0,0.0 --force 100.0,1.0=600,0 --plastic"
    flags += " --set plane=stress --set yield_stress=200"
    result, _, page = job("stress", flags + " --set hardening=10GPa")
    assert result["nonlinear"]["peak plastic strain"] == pytest.approx(0.01, rel=1e-3)
    assert result["safety_factor"] is None and "peak plastic strain" in page
    assert "limit load of 0.66" in job("stress", flags, status=1)


def test_a_strip_on_a_seat_with_friction(job):
    result, *_ = job("stress", "--contact 50.0,0.0=0.4 --force 50.0,2.0=10,-100 --h 1")
    (reaction,) = (force for label, force in result["reactions"].items() if "contact" in label)
    assert reaction == pytest.approx([-10, 100], rel=1e-4)


@pytest.mark.long
def test_a_press_fit_in_a_step_file(cad, job, tmp_path):
    hub = cad.cut(cad.cylinder(10, 6), cad.cylinder(5, 6))
    cad.write_step(
        tmp_path / "fit.step", [("hub", hub, (0, 0, 0)), ("pin", cad.cylinder(5.005, 6), (0, 0, 0))]
    )
    flags = "--contact hub,pin --set poisson=0 --probe 0,0,3 --probe 9,0,3 --h 3"
    result, *_ = job("stress", flags, tmp_path / "fit.step")
    pressure = 210e3 * 0.001 / (1 + 125 / 75)
    assert result["energy"] == pytest.approx(pressure * 0.005 * np.pi * 10 * 6 / 2, rel=0.02)


@pytest.mark.parametrize(
    ("case", "flags", "words"),
    [
        ("heat", "--temperature 1=0 --plastic", "--plastic is for the case stress"),
        ("modes", "--force 1=1,0", "--force is for the case stress"),
        ("stress", "--clamp 1 --force 4=1,0 --orthotropic 1,2", "takes nine numbers"),
        ("stress", "--clamp 1 --force 4=1,0 --frequencies low..high", "takes numbers"),
        ("stress", "--clamp 1 --preload 4=1", "no free stretch"),
    ],
)
def test_bad_flags(job, case, flags, words):
    assert words in job(case, flags, status=2)


@pytest.mark.long
def test_the_bolted_bracket_lifts_off(cad, tmp_path, monkeypatch, capsys):
    holes = (cad.cylinder(3.3, 9, (-2, y, 45), (1, 0, 0)) for y in (10, 30))
    angle = cad.cut(cad.box((0, 0, 0), (60, 40, 60)), cad.box((5, -1, 5), (61, 41, 61)), *holes)
    cad.write_step(tmp_path / "bracket.step", angle)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["bolted_bracket.py", "bracket.step"])
    runpy.run_path(str(ROOT / "examples/bolted_bracket.py"), run_name="__main__")
    rows = np.array([line.split()[1::5] for line in capsys.readouterr().out.splitlines()], float)
    (_, first), (pull, last) = rows[0], rows[-1]
    assert 3000 < first < 3500 and 1 < len(rows) < 6
    assert 0.5 < (last - 3000) / (pull * 60 / 45 / 2) < 2  # the lever of the foot, and prying
