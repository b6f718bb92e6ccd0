"""The cases stress, heat and modes on files that state their units."""

import json

import ezdxf
import numpy as np
import pytest
import trimesh

from ddfem_app.run import main

LENGTH, HEIGHT = 304.8, 12.7  # of the strip, in mm
BEAM = 1.8751**2 / (2 * np.pi * LENGTH**2) * HEIGHT / 12**0.5  # its frequency, over √(E/ρ)
STEEL = BEAM * (210e3 / 7.85e-9) ** 0.5


@pytest.fixture
def run(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    for name, code, unit in ("in", 1, 25.4), ("mm", 4, 1), ("m", 6, 1000):
        corners = np.array([(0, 0), (1, 0), (1, 1), (0, 1)]) * (LENGTH, HEIGHT) / unit
        drawing = ezdxf.new(units=code)
        drawing.modelspace().add_lwpolyline(corners, close=True)
        drawing.saveas(f"{name}.dxf")
    (tmp_path / "cm.csv").write_text("x (cm),y (cm)\n0,0\n30.48,0\n30.48,1.27\n0,1.27\n")
    (tmp_path / "page.svg").write_text(
        '<svg xmlns="http://www.w3.org/2000/svg" width="12in" height="0.5in" viewBox="0 0 240 10">'
        '<rect width="240" height="10"/></svg>'
    )

    def run(words, status=0):
        case, file, *flags = words.split()
        assert main([case, "--geometry", file, "--replace", *flags]) == status
        printed = capfd.readouterr()
        return json.loads(printed.out) if "--json" in flags else printed.out + printed.err

    return run


@pytest.mark.long
@pytest.mark.parametrize(
    ("flags", "frequency", "results"),
    [
        ("in.dxf --h 0.25", STEEL, "mm"),
        ("m.dxf --h 0.006", STEEL, "mm"),
        ("cm.csv --h 0.6", STEEL, "mm"),
        ("page.svg --h 5", STEEL, "mm"),
        ("in.dxf --h 6 --scale 25.4", STEEL, "mm"),
        ("in.dxf --h 0.006 --scale 0.0254", STEEL, "m"),
        ("mm.dxf --h 0.006 --scale 0.001 --set young=840e9", 2 * STEEL, "m"),
        ("mm.dxf --h 12 --scale 2", STEEL / 2, None),
        ("m.dxf --h 0.006 --scale 1", 1000 * STEEL, None),
        ("m.dxf --h 0.006 --set young=70e3 --set density=2.8e-9", BEAM * 5e6, "mm"),
        ("m.dxf --h 0.006 --set young=70e9 --set density=2800", BEAM * 5e6, "m"),
        ("m.dxf --h 0.006 --set young=840e9", 2 * STEEL, "m"),
        ("in.dxf --h 0.25 --set young=10e6 --set density=2.5e-4", BEAM * 25.4 * 2e5, "inches"),
    ],
)
def test_the_frequency_of_a_strip(run, flags, frequency, results):
    found = run(f"modes {flags} --clamp 1 --set plane=stress --set count=1 --json")
    assert found["frequencies"] == pytest.approx([frequency], rel=0.005)
    assert found["units"]["results"] == results


@pytest.mark.long
def test_points_are_in_the_files_units_and_results_in_mm(run):
    flags = "--roller 0,0.25 --roller 6,0 --force 12,0.25=127,0 --probe 6,0.25 --h 0.25"
    found = run(f"stress in.dxf {flags} --set plane=stress --json")
    assert found["peaks"]["von_mises"]["value"] == pytest.approx(10)
    assert found["probes"][0][0] == pytest.approx(10 / 210e3 * LENGTH / 2)
    assert found["faces"]["face4"]["point"] == pytest.approx([LENGTH, HEIGHT / 2])
    assert (found["faces"]["face4"]["area"], found["h"]) == pytest.approx((HEIGHT, 6.35))


@pytest.mark.long
def test_a_fin_in_inches(run):
    flags = "--temperature 1=100 --cool rest=2e-5,20 --set conductivity=0.2 --h 0.25"
    printed, m = run(f"heat in.dxf {flags}"), (2 * 2e-5 / (0.2 * HEIGHT)) ** 0.5
    flows = [float(line.split()[-3]) for line in printed.splitlines() if "heat flow" in line]
    flow = 80 * 0.2 * HEIGHT * m * np.tanh(m * (LENGTH + HEIGHT / 2))
    assert flows == pytest.approx([flow] * 2, rel=1e-3)
    assert "results and loads in mm; points and --h in inches" in printed


@pytest.mark.long
def test_a_bar_in_gltf(run):
    trimesh.creation.box(bounds=[(0, 0, 0), (0.04, 0.01, 0.02)]).export("bar.glb")
    found = run("heat bar.glb --temperature 0,0.005,0.01=0 --heat 6=10 --h 0.01 --json")
    assert found["measure"] == pytest.approx(8000, rel=1e-6)
    assert found["peaks"]["temperature"]["value"] == pytest.approx(2 / 0.043, rel=1e-5)  # of steel


def test_a_conductivity_that_suits_metres_and_mm_is_refused(run):
    assert "--scale 1 to solve in m" in run(
        "heat m.dxf --temperature 1=0 --set conductivity=1.5", 2
    )


def test_a_modulus_in_psi_needs_its_density(run):
    assert "default density is for mm" in run("modes in.dxf --clamp 1 --set young=30e6", 2)


def test_a_giant_is_told_and_so_are_the_units_of_an_error(run):
    drawing = ezdxf.new(units=6)
    drawing.modelspace().add_lwpolyline([(0, 0), (200, 0), (200, 50), (0, 50)], close=True)
    drawing.saveas("giant.dxf")
    printed = run("modes giant.dxf --clamp 1 --until 1", 2)
    assert "200 m long; if it was drawn in mm, give --scale 1" in printed
    assert "points and --h in meters" in printed
