"""Checkpoints from before the defaults changed resume with no method, order or scheme named."""

import contextlib
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from default_runs import COMMANDS, RUNS, UNTIL, command, stepper, wall
from pytest import approx

from ddfem_app import DDFEMWarning, InputError
from ddfem_app.timesteppers import Checkpoints

STORED = Path(__file__).parent / "839e3da"


def stored(name):
    with np.load(STORED / f"{name}.npz") as file:
        return dict(file) | {"header": json.loads(str(file["header"]))}


def resumed(name, folder, run=None):
    """The stepper at the checkpoint's time, and its observers."""
    shutil.copy(STORED / f"{name}.npz", folder / "checkpoint.npz")
    run, observers = run or RUNS[name](), [Checkpoints(folder, resume=True)]
    is_doubtful = name == "heavy-solid"
    with pytest.warns(DDFEMWarning, match="from rest") if is_doubtful else contextlib.nullcontext():
        run.run(UNTIL, observers)
    return run, observers


@pytest.mark.parametrize("name", RUNS)
def test_it_opens_whole_and_goes_on(name, tmp_path):
    (run, observers), old = resumed(name, tmp_path), stored(name)
    known = old["header"]["identity"]
    assert (run.scheme_name, [run.solver.order]) == (known["scheme"], known["order"])
    for column, values in run.history.items():
        assert np.array_equal(values, old[f"history_{column}"])
    if name not in ("gap", "layer", "ring"):  # that release refined gaps, and parted at layers
        assert np.array_equal(run.solution.values, old["values"])
    integral = run.solution.integrate(lambda x, U, DU: U)
    assert integral == approx(old["history_integral"][-1], rel=1e-4, abs=1e-6)
    last = run.run(2 * UNTIL, observers)
    again = RUNS[name]().run(2 * UNTIL, [Checkpoints(tmp_path, resume=True)])
    assert np.array_equal(again.values, last.values)


@pytest.mark.long
@pytest.mark.parametrize("name", ["given-h", "adaptive", "materials", "moving", "load"])
def test_it_ends_as_an_unbroken_run_does(name, tmp_path):
    run, observers = resumed(name, tmp_path)
    unbroken = RUNS[name]()
    unbroken.solver._resume_with("SharpDDM", 1)
    unbroken._resume_with("imex-euler", {})
    unbroken.run(UNTIL)
    ends = [own.run(2 * UNTIL)((0.5, 0.4)) for own in (run, unbroken)]
    assert ends[0] == approx(ends[1], rel=0.005, abs=1e-9)


def test_the_sides_of_a_gap_keep_their_own_values(tmp_path):
    """The blocks began at y + 1 and y − 1, and are insulated."""
    run, _ = resumed("gap", tmp_path)
    for solution in (run.solution, run.run(0.4)):
        assert solution([(0.99, 0.5), (1.06, 0.5)])[:, 0] == approx([1.5, -0.5], abs=1e-3)


@pytest.mark.parametrize(
    ("name", "points", "values"),
    [
        ("layer", [(0.299, 0.5), (0.305, 0.5), (0.311, 0.5)], [0.763833, 0.497671, 0.229279]),
        ("ring", [(0.499, 0), (0.505, 0), (0.511, 0)], [0.185651, 0.179131, 0.165459]),
    ],
)
def test_a_layer_and_its_sides_keep_their_own_values(name, points, values, tmp_path):
    """These are what the release read in its own checkpoint."""
    assert resumed(name, tmp_path)[0].solution(points)[:, 0] == approx(values, abs=1e-6)


def test_another_problem_is_still_refused(tmp_path):
    with pytest.raises(InputError, match="formula for F_v"):
        resumed("conditional", tmp_path, stepper(wall(lambda x: 1 + x[0])))


@pytest.mark.long
@pytest.mark.parametrize("name", COMMANDS)
def test_the_command_line_goes_on(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path(name, "checkpoints").mkdir(parents=True)
    shutil.copy(STORED / f"{name}.npz", Path(name, "checkpoints/checkpoint.npz"))
    assert command(name, 2 * UNTIL, "--resume") == 0
    settings, old = json.loads(Path(name, "settings.json").read_text()), stored(name)
    assert (settings["time"], settings["scheme"]) == (2 * UNTIL, "imex-euler")
    assert [settings["order"]] == old["header"]["identity"]["order"]
    energies = np.loadtxt(Path(name, "history.csv"), delimiter=",", skiprows=1)[:, 2]
    assert np.array_equal(energies[: len(old["history_t"])], old["history_energy"])
