"""`python -m ddfem_app.run`."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from ddfem_app.run import main

SCRIPT = """
import os
from ddfem_app.geometry import Ball
from ddfem_app.problems import Poisson
print("chatter")
os.write(1, b"more chatter")

class Bowl(Poisson):
    domain = Ball(1, (0, 0), name="rim")
    boundary = {"rim": 0.0}
    source = 4.0
    defaults = {"h": 0.05}

    def energy(self, x, U, DU):
        return DU**2 / 2

class Loose(Bowl):
    boundary = {}

class Buggy(Bowl):
    def source(self, x):
        return undefined

class Stopped(Bowl):
    def source(self, x):
        raise KeyboardInterrupt

if __name__ == "__main__":
    raise SystemExit("must not run")
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("my script.py").write_text(SCRIPT)


def run(*arguments):
    command = [sys.executable, "-m", "ddfem_app.run", *arguments, "--json"]
    result = subprocess.run(command, capture_output=True, text=True, env=dict(os.environ))
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


def test_poisson_with_its_defaults(engine):
    result = run("poisson", "--engine", engine, "--probe", "0,0", "--probe", "-0.2,0.1")
    keys = "case method engine dofs h epsilon seconds measure integral probes energy "
    keys += "time steps error_estimate files"
    assert list(result) == keys.split()
    assert result["integral"] == pytest.approx([-0.00536136], rel=0.003)
    assert result["probes"][0] == pytest.approx([-0.0265066], rel=0.003)
    assert result["dofs"] < 20_000
    assert result["energy"] is result["time"] is result["steps"] is None
    assert {Path(file).suffix for file in result["files"]} == {".vtu", ".png", ".json"}
    assert sorted(map(str, Path("out/poisson").iterdir())) == sorted(result["files"])
    assert json.loads(Path("out/poisson/settings.json").read_text())["refine"] == 2


@pytest.mark.long
def test_a_script_with_settings():
    result = run("my script.py:Bowl", "--set", "source=8", "--order", "2", "--out", "there")
    assert (result["case"], result["h"]) == ("Bowl", 0.05)
    assert result["energy"] == pytest.approx(4 * np.pi, rel=0.005)
    assert Path("there/solution.png").exists()


@pytest.mark.long
def test_geometry_from_a_list_of_points(engine):
    angles = np.linspace(0, 2 * np.pi, 200)
    np.savetxt(
        "foil.dat", np.column_stack([np.cos(angles) / 2, np.sin(angles) / 16]), header="FOIL"
    )
    a, b = 1 / 2, 1 / 16
    torsion = np.pi * a**3 * b**3 / (a**2 + b**2) / 4
    assert run("poisson", "--geometry", "foil.dat", "--engine", engine)[
        "integral"
    ] == pytest.approx([-torsion], rel=0.005)


def test_summary_listing_and_preview(capsys):
    assert main(["POISSON", "--method", "nsddm", "--h", "0.03", "--epsilon", "0.025"]) == 0
    printed = capsys.readouterr().out
    assert "NSDDM" in printed and "epsilon = 0.025" in printed and "solution.png" in printed
    assert main(["--list"]) == 0
    assert "--set source=-1.0" in capsys.readouterr().out
    assert main(["poisson", "--preview"]) == 0
    assert Path("out/poisson/conditions.png").exists()


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ([], 2, "nothing to solve"),
        (["poison"], 2, "did you mean 'poisson'"),
        (["poisson", "--method", "x"], 2, "CompactDDM"),
        (["poisson", "--set", "sorce=1"], 2, "diffusivity, reaction, source"),
        (["poisson", "--set", "source=__import__('os')"], 2, "takes a number"),
        (["poisson", "--set", "source=nan"], 2, "takes a number"),
        (["poisson", "--set", "source=1,5"], 2, "decimal mark"),
        (["poisson", "--h", "-1e-2"], 2, "positive"),
        (["poisson", "--h", "fine"], 2, "--h"),
        (["poisson", "--h", "1e-7"], 2, "memory"),
        (["poisson", "--probe", "5,5"], 2, "outside"),
        (["poisson", "--geometry", "absent.dat"], 2, "cannot read"),
        (["poisson", "--out", "my script.py"], 2, "cannot write"),
        (["absent.py"], 2, "cannot read"),
        (["my script.py"], 2, "Bowl, Loose"),
        (["my script.py:Cup"], 2, "Bowl, Loose"),
        (["my script.py:Loose"], 1, "singular"),
        (["my script.py:Stopped"], 130, "interrupted"),
    ],
)
def test_a_failure_is_one_line_and_keeps_earlier_output(capsys, arguments, status, message):
    Path("kept").mkdir()
    Path("kept/solution.png").write_text("earlier")
    assert main(["--out", "kept", *arguments]) == status
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert [file.read_text() for file in Path("kept").iterdir()] == ["earlier"]


def test_a_scripts_own_error_shows_its_traceback(capsys):
    assert main(["my script.py:Buggy"]) == 2
    printed = capsys.readouterr().err
    assert "my script.py" in printed and "NameError" in printed
    assert "ddfem_app" not in printed
