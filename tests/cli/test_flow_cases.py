"""The cases `cylinder` and `stirrer`, for their first steps."""

import csv
import json
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from PIL import Image

from ddfem_app.run import main
from ddfem_app.timesteppers.checkpoints.file_format import read


def kill_after_two_checkpoints(flags, folder):
    command = [sys.executable, "-m", "ddfem_app.run", *flags, "--out", folder]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        while not (folder / "checkpoints/checkpoint.previous.npz").exists():
            assert process.poll() is None
            time.sleep(0.02)
        process.kill()
    assert process.returncode == -signal.SIGKILL


def result(capsys, *arguments):
    assert main([*map(str, arguments), "--json"]) == 0
    printed = capsys.readouterr()
    assert not printed.err
    return json.loads(printed.out)


@pytest.mark.long
def test_cylinder_takes_an_obstacle(tmp_path, capsys):
    (tmp_path / "square.csv").write_text("7,7\n9,7\n9,9\n7,9\n")
    flags = "--geometry", tmp_path / "square.csv", "--refine", 1, "--until", 0.05
    found = result(capsys, "cylinder", *flags, "--out", tmp_path)
    assert found["measure"] == pytest.approx(2.2 * 0.41 - 0.1**2)
    assert found["integral"][0] == pytest.approx(2.2 * 0.41, rel=1e-4)  # a mean speed of 1
    with (tmp_path / "history.csv").open() as file:
        last = list(csv.DictReader(file))[-1]
    assert float(last["force on obstacle: x"]) == found["forces"]["obstacle"][0] > 0
    assert Image.open(tmp_path / "animation.gif").n_frames == 2


@pytest.mark.long
def test_a_killed_stirrer_resumes_to_the_same_digits(tmp_path, capsys):
    flags = ["stirrer", "--until", "0.025", "--checkpoint-every", "1", "--probe", "0,0.5"]
    flags += ["--probe", "0.3,0"]
    kill_after_two_checkpoints(flags, tmp_path / "killed")
    resumed = result(capsys, *flags, "--out", tmp_path / "killed", "--resume")
    whole = result(capsys, *flags, "--out", tmp_path / "whole")
    for name in ("integral", "probes", "forces", "energy", "steps"):
        assert resumed[name] == whole[name], name
    assert whole["probes"][1] is None  # it is in the paddle
    assert whole["integral"][3] == pytest.approx(whole["measure"] / 2, rel=1e-4)
    files = (tmp_path / run / "checkpoints/checkpoint.npz" for run in ("killed", "whole"))
    assert np.array_equal(*(read(file)[1]["values"] for file in files))
