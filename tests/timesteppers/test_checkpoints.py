"""A run that is stopped and resumed ends as an unbroken one does."""

import errno
import json
import os
import random
import signal
import subprocess
import sys
import time
from pathlib import Path
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest
import ufl
from processes import output

from ddfem_app import DDFEMWarning, InputError, Piecewise, Solver, TimeStepper
from ddfem_app.geometry import Ball, Box
from ddfem_app.problems import Clamp, Displacement, Elasticity, Poisson, ReactionAdvection
from ddfem_app.run import main
from ddfem_app.timesteppers import Checkpoints, Probes

SCRIPT = """
import sys
from pathlib import Path
import ufl
from ddfem_app import Adaptive, Solver, TimeStepper
from ddfem_app.geometry import Ball
from ddfem_app.problems import ReactionAdvection
from ddfem_app.timesteppers import Checkpoints, HistoryFiles, Probes, VTKSeries

class Pulsed(ReactionAdvection):
    domain = Ball(0.5, (0, 0), name="rim")
    boundary = {"rim": lambda t, x: 1 + ufl.sin(5 * t) * x[0]}
    diffusivity = 0.05
    reaction = lambda U: -U[0] ** 3
    defaults = {"h": 0.1, "dt": 0.02}

    def initial(self, x):
        return 1.0

if __name__ == "__main__":
    out, dt = Path(sys.argv[1]), Adaptive(1e-4) if sys.argv[2] == "adaptive" else 0.04
    resume = any(out.glob("checkpoint*"))
    TimeStepper(Solver(Pulsed(), h=0.1), dt, "crank-nicolson").run(2, [
        Checkpoints(out, 3, resume), HistoryFiles(out / "history.csv", 7), Probes((0.2, 0.1)),
        VTKSeries(out / "series.pvd", interval=0.1), lambda solution: print(flush=True),
    ])
"""


class Decay(ReactionAdvection):
    domain = Ball(0.5, (0, 0), name="rim")
    boundary = {"rim": 0.0}
    source = 1.0


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("pulsed.py").write_text(SCRIPT)


def run(until, resume=False, problem=None, scheme=None, every=2, watch=(), **settings):
    stepper = TimeStepper(Solver(problem or Decay(), **{"h": 0.1} | settings), 0.01, scheme)
    stepper.run(until, [Checkpoints("kept", every, resume), *watch])
    return stepper


def stored(path):
    with np.load(path) as file:
        return dict(file)


def stopped(command, steps, number, delay=0.0):
    """Run until so many steps are printed, and send a signal. Gives the status and the errors."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, *command], **pipes) as process:
        for _ in range(steps):
            process.stdout.readline()
        time.sleep(delay)
        process.send_signal(number)
        errors = process.communicate()[1]
    return process.returncode, errors


def assert_same_run(first, second):
    a, b = (stored(f"{out}/checkpoint.npz") for out in (first, second))
    for name in set(a) - {"header"}:
        assert b[name] == pytest.approx(a[name], rel=1e-10, abs=1e-13), name
    for name in ("history.csv", "series.pvd"):
        assert Path(first, name).read_text() == Path(second, name).read_text()
    frames = [e.get("file") for e in ElementTree.parse(f"{second}/series.pvd").iter("DataSet")]
    assert len(set(frames)) == 21
    for frame in frames:
        a, b = (meshio.read(Path(out, frame)).point_data["u"] for out in (first, second))
        assert b == pytest.approx(a, rel=1e-10)


@pytest.mark.long
@pytest.mark.parametrize("steps", ["fixed", "adaptive"])
def test_killed_at_random_moments(steps):
    output("pulsed.py", "whole", steps)
    chance, command = random.Random(1), ["pulsed.py", "broken", steps]
    for _ in range(4):
        status, _ = stopped(command, chance.randint(2, 8), signal.SIGKILL, chance.uniform(0, 0.03))
        assert status == -signal.SIGKILL
    for number in (signal.SIGINT, signal.SIGTERM):
        status, errors = stopped(command, 1, number)
        assert status == 130 and errors.startswith("interrupted at t = ")
        assert f"t = {stored('broken/checkpoint.npz')['history_t'][-1]:g};" in errors
    output(*command)
    assert_same_run("whole", "broken")


@pytest.mark.long
def test_the_command_line_resumes(capsys):
    def result(*flags):
        assert main(["pulsed.py", "--json", "--probe", "0,0.3", *flags]) == 0
        return json.loads(capsys.readouterr().out)

    whole = result("--until", "0.06", "--out", "whole")
    assert main(["pulsed.py", "--until", "0.06", "--resume"]) == 2
    assert "nothing to resume" in capsys.readouterr().err
    result("--until", "0.02", "--checkpoint-every", "5")
    resumed = result("--until", "0.06", "--resume")
    assert (resumed["time"], resumed["steps"]) == (0.06, 3)
    assert resumed["probes"] == whole["probes"]
    assert all(Path(file).exists() for file in resumed["files"])
    assert Path("whole/history.csv").read_text() == Path("out/Pulsed/history.csv").read_text()


@pytest.mark.long
@pytest.mark.dune
def test_a_checkpoint_of_two_ranks_resumes_on_one_and_on_the_embedded_engine():
    def integral(until, out, *flags, ranks=1):
        command = f"-m ddfem_app.run chemistry --h 0.02 --json --probe -0.2,-0.2 --until {until}"
        result = json.loads(output(*command.split(), "--out", out, *flags, ranks=ranks))
        return [*result["integral"], *result["probes"][0]]

    whole = integral(0.5, "whole")
    integral(0.2, "a", "--engine", "dune", "--checkpoint-every", 2, ranks=2)
    subprocess.run(["cp", "-r", "a", "b"], check=True)
    for out, engine in (("a", "dune"), ("b", "embedded")):
        assert integral(0.5, out, "--engine", engine, "--resume") == pytest.approx(whole, abs=1e-7)


@pytest.mark.parametrize("damage", ["cut", "empty", "flipped", "pickle"])
def test_a_damaged_checkpoint_falls_back_to_the_one_before(damage):
    expected = run(0.06).values
    data = bytearray(Path("kept/checkpoint.npz").read_bytes())
    data[len(data) // 2] ^= 1
    Path("kept/checkpoint.npz").write_bytes({"cut": data[:-99], "empty": b""}.get(damage, data))
    if damage == "pickle":
        np.savez("kept/checkpoint.npz", header=np.array([{}], dtype=object))
    with pytest.warns(DDFEMWarning, match="damaged.*t = 0.04"):
        assert (run(0.06, resume=True).values == expected).all()
    assert stored("kept/checkpoint.previous.npz")["history_t"][-1] == 0.04


@pytest.mark.parametrize(
    ("changes", "difference"),
    [
        ({"problem": Decay(source=2.0)}, r"parameter source differs \(1 there, 2 here\)"),
        ({"problem": Decay(source=lambda x: x[0])}, "formula for S_e"),
        ({"problem": Decay(boundary={"rim": 1.0})}, "BndValue on 'rim'"),
        ({"problem": Decay(boundary={})}, "list of terms and conditions"),
        ({"problem": Decay(domain=Ball(0.51, (0, 0), name="rim"))}, "shape"),
        ({"problem": ReactionAdvection(domain=Decay.domain)}, "Decay there"),
        ({"h": 0.05}, "h differs"),
        ({"scheme": "ars222"}, "scheme"),
    ],
)
def test_a_checkpoint_of_another_run_is_refused(changes, difference):
    run(0.02)
    with pytest.raises(InputError, match=difference):
        run(0.04, resume=True, **changes)


def test_a_support_is_known_by_its_data():
    def block(pull):
        ends = [Clamp(where=lambda x: x[0] < -0.3), Displacement(pull, [0], lambda x: x[0] > 0.3)]
        return Elasticity(domain=Decay.domain, boundary={"rim": ends}, young=1.0)

    run(0.02, problem=block(0.1))
    with pytest.raises(InputError, match="Displacement on 'rim'"):
        run(0.04, resume=True, problem=block(0.2))
    assert run(0.04, resume=True, problem=block(0.1)).steps == 4


def test_format_1_counts_a_node_of_two_ranks_once():
    dofs = run(0.02).solution.dofs
    arrays = stored("kept/checkpoint.npz")
    arrays["header"] = json.dumps(json.loads(str(arrays["header"])) | {"format": 1})
    del arrays["velocities"], arrays["halved"], arrays["history_dofs"]
    for name in ("nodes", "values"):
        arrays[name] = np.vstack([arrays[name], arrays[name][:7], arrays[name][:3]])
    np.savez("kept/checkpoint.npz", **arrays)
    assert list(run(0.03, resume=True).history["dofs"]) == [dofs] * 4


def test_a_newer_format_is_refused():
    run(0.02)
    np.savez("kept/checkpoint.npz", header=json.dumps({"format": 99}))
    with pytest.raises(InputError, match="format 99.*upgrade"):
        run(0.04, resume=True)


def test_a_new_run_leaves_the_checkpoints_of_another():
    run(0.02)
    before = Path("kept/checkpoint.npz").read_bytes()
    with pytest.raises(InputError, match="earlier run"):
        run(0.04)
    interrupt = lambda solution: os.kill(os.getpid(), signal.SIGINT)
    with pytest.warns(DDFEMWarning, match="moved"), pytest.raises(KeyboardInterrupt):
        run(0.04, every=None, watch=[interrupt])
    assert Path("kept/earlier-1/checkpoint.npz").read_bytes() == before


def test_a_spare_is_resumed_and_leaves_the_checkpoints_of_another_run():
    """A parallel run that was killed has left it beside them."""
    run(0.06, problem=Decay(source=2.0))
    other = Path("kept/checkpoint.npz").read_bytes()
    killed, keeper = TimeStepper(Solver(Decay(), h=0.1), 0.01), Checkpoints("kept", None)
    killed.run(0.02, [keeper])
    keeper._write(killed, is_spare=True)
    with pytest.warns(DDFEMWarning, match="moved"):
        assert (run(0.04, resume=True).values == killed.run(0.04).values.ravel()).all()
    assert Path("kept/earlier-1/checkpoint.npz").read_bytes() == other
    assert not Path("kept/checkpoint.spare.npz").exists()


def test_probes_go_on_after_a_resume():
    run(0.02, watch=[Probes((0, 0))])
    assert run(0.04, resume=True).history["probes"].shape == (5, 1, 1)
    with pytest.warns(DDFEMWarning, match="other probes"):
        run(0.05, resume=True, watch=[Probes((0.1, 0))])


def test_a_full_disk_loses_nothing(monkeypatch):
    run(0.04)
    before = {path: path.read_bytes() for path in Path("kept").iterdir()}

    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="No space left"):
        run(0.08, resume=True)
    assert {path: path.read_bytes() for path in Path("kept").iterdir()} == before


def test_a_solid_goes_on_at_its_speed(engine):
    def falling(density=2.0):
        return Elasticity(domain=Decay.domain, young=1.0, density=density, body_force=(0, -20.0))

    run(0.02, problem=falling(), h=0.2, engine=engine)
    with pytest.raises(InputError, match="its solid has a density"):
        run(0.04, resume=True, problem=falling(None), h=0.2)
    fallen = run(0.04, resume=True, problem=falling(), h=0.2).solution((0, 0))
    assert fallen == pytest.approx([0, -5 * 0.04**2], abs=1e-10)


@pytest.mark.parametrize("kind", ["gap", "layer"])
def test_pieces_of_one_cell_keep_their_own_values(kind, engine):
    """What is 1e-4 wide insulates. Only the left side is heated, at the rate 1."""
    between = Box((0.53, -1), (0.5301, 2))
    source = lambda x: ufl.conditional(x[0] < 0.53, 1.0, 0.0)
    square = Box((0, 0), (1, 1))
    problem = Poisson(domain=square - between, source=source)
    if kind == "layer":
        problem.domain, problem.diffusivity = square, Piecewise({between: 1e-12}, default=1.0)
    run(0.02, problem=problem, h=0.25, engine=engine)
    last = run(0.04, resume=True, problem=problem, h=0.25).solution
    assert last([(0.529, 0.4), (0.531, 0.4)])[:, 0] == pytest.approx([0.04, 0], abs=1e-6)
