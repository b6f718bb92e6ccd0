"""Under mpirun: a grid that follows a run, its checkpoints, and real signals."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from processes import ON_ONE_MACHINE, output

pytestmark = pytest.mark.dune

SCRIPT = """
import json, sys, time
from pathlib import Path
import ufl
from ddfem_app import Solver, TimeStepper
from ddfem_app.geometry import Ball
from ddfem_app.problems import ReactionAdvection
from ddfem_app.solvers.grid import FunctionSpace
from ddfem_app.timesteppers import Checkpoints, Regrid

del FunctionSpace.gathered  # which would give every rank the whole grid
out, dim, order, until, pause = Path(sys.argv[1]), *map(json.loads, sys.argv[2:])
problem = ReactionAdvection(
    domain=Ball(1, (0,) * dim),
    diffusivity=2e-3,
    velocity=lambda x: [-x[1], x[0], 0][:dim],
    initial=lambda x: ufl.exp(-(ufl.dot(x, x) - 1.8 * x[0] + 0.81) / 0.01 / dim),
    implicit_advection=True,
)
solver = Solver(problem, h={2: 0.1, 3: 0.25}[dim], order=order, engine="dune")
stepper, kept = TimeStepper(solver, 0.05, "crank-nicolson", Regrid(2, 2)), []

def watch(solution):
    kept.append((solution, solution.integrate(lambda x, U, DU: U[0])))
    if pause and solution.time > 0.12:
        print(flush=True)
        time.sleep(pause)

stepper.run(until, [Checkpoints(out, None, any(out.glob("checkpoint*"))), watch])
print(json.dumps({
    "history": {name: column.tolist() for name, column in stepper.history.items()},
    "cells": [solver.ranks.gather(len(solution.grid.cells)) for solution, _ in kept],
    "old": kept[0][0].gradient((0.8, 0.1, 0)[:dim]).tolist(),
}))
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("blob.py").write_text(SCRIPT)


def run(out, dim, order, until, ranks):
    return json.loads(output("blob.py", out, dim, order, until, 0, ranks=ranks))


def assert_same_history(first, second):
    for name, column in first["history"].items():
        assert np.array(second["history"][name]) == pytest.approx(np.array(column), rel=1e-7), name


@pytest.mark.long
@pytest.mark.parametrize(("dim", "order", "ranks"), [(2, 1, 2), (2, 3, 3), (3, 1, 2)])
def test_ranks_agree_and_stay_balanced(dim, order, ranks):
    one, several = (run("kept", dim, order, 0.4, n) for n in (1, ranks))
    assert_same_history(one, several)
    assert len(set(one["history"]["dofs"])) > 2
    assert np.array(several["old"]) == pytest.approx(np.array(one["old"]), rel=1e-7)
    assert all(max(cells) < 1.2 * min(cells) for cells in several["cells"])
    assert not list(Path().glob("kept/*"))


@pytest.mark.long
@pytest.mark.parametrize(
    ("number", "pause", "left"),
    [(signal.SIGINT, 0.1, "checkpoint*.npz"), (signal.SIGTERM, 30, "checkpoint.spare.npz")],
)
def test_a_signal_to_mpirun_leaves_a_checkpoint_however_long_the_step(number, pause, left):
    launcher = ["mpirun", "--oversubscribe", "--bind-to", "none", "-np", "2", sys.executable]
    command = [*launcher, "blob.py", "broken", "2", "2", "0.6", str(pause)]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, env=os.environ | ON_ONE_MACHINE, start_new_session=True
    ) as process:
        process.stdout.readline()
        process.send_signal(number)
        assert b"history" not in process.communicate(timeout=25)[0]
    assert list(Path("broken").glob(left))
    assert_same_history(run("whole", 2, 2, 0.6, 1), run("broken", 2, 2, 0.6, 2))
    assert not Path("broken/checkpoint.spare.npz").exists()
    assert not list(Path("broken").glob("earlier*"))
