"""The cases `cell` and `melting`, and a tolerance for a run in time."""

import numpy as np
import pytest
from PIL import Image
from test_flow_cases import kill_after_two_checkpoints, result

from ddfem_app import Solver, TimeStepper
from ddfem_app.problems.cases import Cell, Melting
from ddfem_app.timesteppers.checkpoints.file_format import read


@pytest.mark.long
def test_cell_takes_an_image_and_makes_an_animation(tmp_path, capsys):
    y, x = np.mgrid[-60:60, -60:60]
    Image.fromarray(np.uint8(255 * np.clip(50 - np.hypot(x, y), 0, 1))).save(tmp_path / "cell.png")
    flags = "--geometry", tmp_path / "cell.png", "--until", 0.02, "--h", 0.1
    assert result(capsys, "cell", *flags, "--out", tmp_path)["measure"] == pytest.approx(
        1.21 * np.pi, rel=0.01
    )
    assert Image.open(tmp_path / "animation.gif").n_frames == 2


@pytest.mark.long
def test_the_membrane_of_cell_grows_a_pattern():
    last = TimeStepper(Solver(cell := Cell(), h=0.1), 0.01).run(0.4)
    moments = last.integrate(lambda x, U, DU: [1, U[0], U[1], U[1] ** 2], over=cell.domain)
    _, food, mean, square = moments / moments[0]
    assert mean == pytest.approx(0.1 + food, rel=0.02) and square - mean**2 > 0.25


@pytest.mark.long
def test_the_ice_of_melting_falls_in_two():
    last = TimeStepper(Solver(Melting(), h=0.07), 0.003).run(0.06)
    is_water = last.grid.plan.region.beyond(np.array([(-0.35, 0), (0.03, 0), (0.4, 0)])) < 0
    assert is_water.tolist() == [False, True, False]


@pytest.mark.long
def test_a_killed_melting_resumes_to_the_same_state(tmp_path, capsys):
    flags = ["melting", "--until", "0.003", "--checkpoint-every", "2"]
    kill_after_two_checkpoints(flags, tmp_path / "killed")
    resumed = result(capsys, *flags, "--out", tmp_path / "killed", "--resume")
    whole = result(capsys, *flags, "--out", tmp_path / "whole")
    assert all(resumed[name] == whole[name] for name in ("measure", "integral", "steps"))
    first, second = (
        read(tmp_path / run / "checkpoints/checkpoint.npz")[1] for run in ("killed", "whole")
    )
    assert all(np.array_equal(first[name], second[name]) for name in ("values", "shape_distance"))
    assert Image.open(tmp_path / "killed/animation.gif").n_frames == whole["steps"] + 1


@pytest.mark.long
def test_a_run_in_time_takes_a_tolerance_and_a_complex_line(tmp_path, capsys):
    (tmp_path / "line.py").write_text(
        "import ufl\nfrom ddfem_app.geometry import Box\nfrom ddfem_app.problems import Poisson\n"
        "class Well(Poisson):\n    domain = Box((0,), (1,))\n    boundary = {domain: 0}\n"
        "    diffusivity = 1j\n    initial = lambda x: ufl.sin(ufl.pi * x[0])\n"
    )
    flags = "--until", 0.1, "--dt", 0.05, "--h", 0.1, "--tolerance", 0.003, "--probe", 0.5
    found = result(capsys, tmp_path / "line.py", *flags, "--out", tmp_path)
    miss = abs(complex(*found["probes"][0]) - np.exp(-0.1j * np.pi**2))
    assert miss < found["error_estimate"] <= 0.003
