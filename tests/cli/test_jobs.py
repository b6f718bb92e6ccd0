"""The cases stress, heat and modes."""

import json

import numpy as np
import pytest

from ddfem_app.run import main


@pytest.fixture
def run(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "bar.csv").write_text("0,0\n40,0\n40,2\n0,2\n")

    def run(words, status=0):
        file = ["--geometry", "bar.csv"] * ("--geometry" not in words)
        assert main([*words.split(), *file]) == status
        printed = capfd.readouterr()
        return (
            printed.err if status else json.loads(printed.out) if "--json" in words else printed.out
        )

    return run


def test_stress(run, engine):
    found = run(f"stress --clamp -0.1,1 --force 4=0,-1 --set plane=stress --engine {engine} --json")
    assert found["reactions"]["clamp face1"] == pytest.approx([0, 1], abs=1e-6)
    assert found["peaks"]["displacement"]["value"] == pytest.approx(4 * 20**3 / 210e3, rel=0.005)
    assert found["peaks"]["von_mises"]["singularity"] == "the edge of a support"
    assert found["error_estimate"] < 0.01 and "out/stress/solution.html" in found["files"]


@pytest.mark.long
def test_heat_in_a_fin(run, engine):
    printed = run(
        f"heat --temperature 1=100 --cool rest=0.1,20 --set conductivity=200 --engine {engine}"
    )
    m = (0.1 / 200) ** 0.5
    flows = [float(line.split()[-2]) for line in printed.splitlines() if "heat flow" in line]
    assert flows == pytest.approx([80 * 400 * m * np.tanh(m * 41)] * 2, rel=1e-3)
    assert "peak temperature" in printed and "% at most" in printed


@pytest.mark.long
def test_one_grid_is_of_order_two_and_names_its_faces(run):
    found = run("stress --clamp 1 --force 41,1=0,-1 --set plane=stress --h 1 --json")
    assert found["peaks"]["displacement"]["value"] == pytest.approx(4 * 20**3 / 210e3, rel=0.005)
    assert found["faces"]["face4"] == {
        "area": pytest.approx(2),
        "point": pytest.approx([40, 1], abs=0.2),
    }


@pytest.mark.long
def test_heat_in_time_starts_where_it_is_told(run):
    printed = run("heat --heat 1=160 --set initial=20 --set conductivity=1e8 --h 1 --until 1")
    assert "capacity = 1, initial = 20" in printed and "peak temperature  22 at" in printed


@pytest.mark.long
def test_modes(run, engine):
    found = run(f"modes --clamp face1 --set plane=stress --set count=2 --engine {engine} --json")
    speed = (210e3 / 7.85e-9 / 3) ** 0.5 / (2 * np.pi * 1600)
    assert found["frequencies"] == pytest.approx([3.516 * speed, 22.03 * speed], rel=0.015)


@pytest.mark.long
def test_an_assembly_takes_a_material_for_each_part(run, cad):
    block = lambda: cad.box((0, 0, 0), (10, 5, 5))
    cad.write_step("a.step", [("left", block(), (0, 0, 0)), ("right", block(), (10, 0, 0))])
    flags = "--heat 0,2,2=50 --temperature 20,2,2=0 --part right:conductivity=4 --h 3"
    flags += " --set conductivity=1"
    found = run(f"heat --geometry a.step {flags} --json")
    assert found["peaks"]["temperature"]["value"] == pytest.approx(2 * (10 + 10 / 4))
    assert list(found["flows"].values()) == pytest.approx([50, -50])
    found = run(f"heat --geometry a.step {flags} --resistance left,right=3 --json")
    assert found["peaks"]["temperature"]["value"] == pytest.approx(2 * (10 + 10 / 4 + 3))
    assert found["flows"]["from left to right"] == pytest.approx(50)
    flags = "--roller 1 --roller 20,2,2 --part left:expansion=1e-5 --set temperature=4 --h 3"
    found = run(f"stress --geometry a.step {flags} --set poisson=0 --json")
    assert found["reactions"]["roller face1"][0] == pytest.approx(210e3 * 2e-5 * 25, rel=1e-4)


@pytest.mark.long
def test_a_remote_force_with_units_on_a_patch_gives_its_moment_and_a_safety_factor(run, engine):
    loads = (
        "--force 3:x=30..=0,-10N/mm@50,2 --moment 4=0.1N --mass 4=1kg/mm --set gravity=0,-2m/s^2"
    )
    words = f"stress --units mm --material steel-s355 --set density=0 --clamp 1 {loads}"
    found = run(f"{words} --set plane=stress --engine {engine} --json")
    assert found["reactions"]["clamp face1"] == pytest.approx([0, 12], abs=1e-5)
    assert found["moments"]["clamp face1"]["value"] == pytest.approx(500 - 0.1 + 80, rel=1e-5)
    spot = found["hot_spots"][0]
    assert spot["value"] == pytest.approx(1.5 * (579.9 - 12 * spot["point"][0]), rel=0.03)
    assert found["safety_factor"] == pytest.approx(355 / spot["value"])
    assert {place["cause"] for place in found["singular_places"]} == {"the edge of a support"}


@pytest.mark.long
def test_a_held_bar_is_stressed_by_the_heat_that_it_conducts(run, tmp_path):
    held = "--roller 1|4 --roller 2 --set plane=stress --set reference=10degC"
    printed = run(f"stress --units mm --material steel {held} --temperature 1=60 --cool 4=1e-9,60")
    assert "hot spot 1" in printed and "126 MPa" in printed and "60 °C" in printed
    assert "Peaks of the temperature" in (tmp_path / "out/stress/solution.html").read_text()


@pytest.mark.long
def test_load_cases_have_their_reactions_and_an_envelope(run):
    cases = "--load-case ../up --force 4=0,1 --load-case down --force 4=0,-2"
    found = run(f"stress --clamp 1 --set plane=stress --set yield_stress=240 {cases} --json")
    reactions = [case["reactions"]["clamp face1"][1] for case in found["cases"].values()]
    assert reactions == pytest.approx([-1, 2]) and found["hot_spots"][0]["case"] == "down"
    assert found["safety_factor"] == pytest.approx(2, rel=0.06)
    assert found["files"][:2] == ["out/stress/solution-1.vtu", "out/stress/solution-2.vtu"]


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("stress --clamp 9", "unknown face '9'; choose from face1 at (0, 1), face2 at (20, 0)"),
        (
            "stress --clamp left",
            "unknown face 'left'; give a point, or one of rest, or choose from",
        ),
        ("stress --clamp 1 --force 4=1", "--force takes FACE=X,Y[@POINT], not '4=1'"),
        ("stress --clamp 1 --force 0,-1", "--force takes FACE=X,Y"),
        ("stress", "give some faces a condition, with --clamp, --roller"),
        ("heat --clamp 1", "--clamp is for the case stress or modes"),
        ("heat --temperature 1=0 --part lid:conductivity=2", "unknown part 'lid'"),
        ("heat --temperature 1=0 --resistance lid=2", "--resistance takes PART,PART=R"),
        ("heat --temperature 1=0 --resistance lid,base=2", "unknown part 'lid'"),
        ("stress --clamp 1", "nothing loads the part"),
        ("heat --heat 1=5", "no heat can leave the part; give --cool"),
        ("heat --temperature 1=0 --set conductivity=-1", "conductivity must be positive"),
        ("stress --clamp 1 --force 4=0,1kN/m", "the shape has none; set shape.units"),
        ("stress --units mm --clamp 1 --pressure 4=3kg", "give one like MPa"),
        ("stress --clamp 1 --force 4:x=5=0,1", "x= takes a range"),
        ("stress --clamp cylinder:diameter=3 --force 4=0,1", "no face has that kind"),
        ("stress --clamp 1 --temperature 4=9", "a thermal stress needs --material"),
        ("stress --clamp 1 --load-case a --force 4=0,1 --load-case b", "nothing loads the part"),
        ("heat --temperature 1=0 --load-case a", "--load-case is for the case stress"),
        ("modes --until 1", "neither --compare nor --until"),
    ],
)
def test_bad_flags_are_named(run, words, said):
    assert said in run(words, 2)
