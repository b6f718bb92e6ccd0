"""Nothing is lost when a run fails, and nothing else in the process is harmed."""

import os
import stat
import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import pytest

from ddfem_app import Adaptive, InputError, Solver, TimeStepper
from ddfem_app.geometry import Ball
from ddfem_app.problems import Poisson
from ddfem_app.solvers.grid import memory
from ddfem_app.timesteppers import Checkpoints, VTKSeries
from ddfem_app.timesteppers.stages import Stages

DISC = Ball(1, (0, 0))


def stepper(dt=0.125):
    return TimeStepper(Solver(Poisson(domain=DISC, boundary={DISC: 0.0}, source=4.0), h=0.2), dt)


def fail_once(monkeypatch, owner, name, at, error):
    usual, calls = getattr(owner, name), []

    def failing(*arguments, **options):
        calls.append(None)
        if len(calls) == at:
            raise error
        return usual(*arguments, **options)

    monkeypatch.setattr(owner, name, failing)


def stored_time(folder):
    with np.load(folder / "checkpoint.npz") as file:
        return file["history_t"][-1]


@pytest.mark.parametrize("error", [MemoryError(), ZeroDivisionError("in a user's code")])
def test_any_failure_of_a_step_leaves_a_checkpoint(tmp_path, monkeypatch, error):
    fail_once(monkeypatch, Stages, "step", 4, error)
    with pytest.raises(type(error)) as caught:
        stepper().run(1, [Checkpoints(tmp_path, every=None)])
    assert "checkpoint.npz" in caught.value.__notes__[0]
    assert stored_time(tmp_path) == 0.375
    resumed = stepper().run(1, [Checkpoints(tmp_path, resume=True)])
    assert (resumed.values == stepper().run(1).values).all()


def test_a_frame_that_failed_is_written_on_resuming(tmp_path, monkeypatch):
    observers = lambda resume: [Checkpoints(tmp_path, 100, resume), VTKSeries(tmp_path / "u.pvd")]
    fail_once(monkeypatch, os, "replace", 5, OSError(28, "No space left on device"))
    with pytest.raises(InputError, match="No space left.*checkpoint.npz"):
        stepper().run(1, observers(False))
    assert 0 < stored_time(tmp_path) < 1
    stepper().run(1, observers(True))
    frames = list(ElementTree.parse(tmp_path / "u.pvd").iter("DataSet"))
    assert [float(frame.get("timestep")) for frame in frames] == [k / 8 for k in range(9)]
    assert all((tmp_path / frame.get("file")).exists() for frame in frames)


def test_a_checkpoint_is_named_and_then_its_folder_is_synced(tmp_path, monkeypatch):
    seen, usual = [], os.fsync

    def fsync(descriptor):
        is_folder = stat.S_ISDIR(os.fstat(descriptor).st_mode)
        seen.append((is_folder, (tmp_path / "checkpoint.npz").exists()))
        usual(descriptor)

    monkeypatch.setattr(os, "fsync", fsync)
    stepper().run(0.125, [Checkpoints(tmp_path)])
    assert seen[:2] == [(False, False), (True, True)]


def test_a_run_in_time_is_refused_where_only_a_steady_solve_fits(monkeypatch):
    solver = Solver(Poisson(domain=DISC, boundary={DISC: 0.0}), h=0.002)
    monkeypatch.setattr(memory, "available", lambda: 1.2 * memory.needed(solver.spec.size(), 1))
    solver._setup.check_memory(solver.spec.size())
    with pytest.raises(InputError, match="GB of memory for a run in time"):
        TimeStepper(solver, Adaptive(1e-3))


MESHING = """
import os, signal, subprocess, threading
from ddfem_app import Solver
from ddfem_app.geometry import Ball
from ddfem_app.problems import Poisson

environment = lambda: subprocess.run(["/usr/bin/env"], capture_output=True).stdout
before, disc = environment(), Ball(1, (0, 0))
solve = lambda: Solver(Poisson(domain=disc, boundary={disc: 1.0}), "Fitted", h=0.3).solve()
%s
assert environment() == before
reader, writer = os.pipe()
os.close(reader)
for event in (lambda: os.write(writer, b"x"), lambda: signal.raise_signal(signal.SIGINT)):
    try:
        event()
    except (BrokenPipeError, KeyboardInterrupt) as error:
        print(type(error).__name__)
"""


@pytest.mark.fitted
@pytest.mark.parametrize(
    "call", ["solve()", "(t := threading.Thread(target=solve)).start(); t.join()"]
)
def test_gmsh_leaves_signals_and_the_environment_alone(call):
    script = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)" + MESHING
    done = subprocess.run([sys.executable, "-c", script % call], capture_output=True, text=True)
    assert (done.stdout.split(), done.stderr) == (["BrokenPipeError", "KeyboardInterrupt"], "")
