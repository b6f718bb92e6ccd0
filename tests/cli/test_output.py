"""A run of the command line writes a whole folder or nothing, and earlier results survive."""

import errno
import json
import os
import resource
import shutil
from pathlib import Path
from xml.etree import ElementTree

import pytest
from processes import output

from ddfem_app import InputError, Solver, TimeStepper
from ddfem_app.geometry import Ball
from ddfem_app.problems import Poisson
from ddfem_app.run import main
from ddfem_app.solvers import Solution
from ddfem_app.timesteppers import VTKSeries
from ddfem_app.writing import GrowingFile

SCRIPT = """
from ddfem_app.geometry import Ball
from ddfem_app.problems import Poisson

class Pan(Poisson):
    domain = Ball(1, (0, 0), name="rim")
    boundary = {"rim": 0.0}
    power = 1.0
    defaults = {"h": 0.3, "order": 1, "frames": 2}

    def source(self):
        return self.power
"""
OUT, STEPS = Path("out/Pan"), ("--until", "0.4", "--dt", "0.1")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("pan.py").write_text(SCRIPT)


def run(*flags):
    return main(["pan.py", *flags])


def results(folder=OUT):
    """The contents of its files by name, without earlier results and checkpoints."""
    names = (file.relative_to(folder) for file in folder.rglob("*") if file.is_file())
    is_result = lambda name: not str(name).startswith(("earlier-", "checkpoints"))
    return {str(name): (folder / name).read_bytes() for name in filter(is_result, names)}


def frames(folder=OUT):
    entries = list(ElementTree.parse(folder / "series.pvd").iter("DataSet"))
    assert all((folder / entry.get("file")).exists() for entry in entries)
    return [float(entry.get("timestep")) for entry in entries]


def fail_with(monkeypatch, error):
    def failing(*arguments):
        raise error

    monkeypatch.setattr(Solution, "plot", failing)


@pytest.mark.long
def test_earlier_results_move_aside_whole_unless_they_are_to_be_replaced(capsys):
    assert run(*STEPS) == 0
    first = results()
    (OUT / "notes.txt").write_text("mine")
    assert run("--set", "power=2") == 0
    assert f"moved to {OUT / 'earlier-1'}" in capsys.readouterr().out
    assert results(OUT / "earlier-1") == first
    assert set(results()) == {"solution.vtu", "solution.png", "settings.json", "notes.txt"}
    assert run("--set", "power=3", "--replace") == 0
    assert json.loads(results()["settings.json"])["set"] == ["power=3"]
    assert {entry.name for entry in OUT.iterdir()} == {*results(), "earlier-1"}
    assert results()["notes.txt"] == b"mine"


@pytest.mark.long
def test_a_file_of_the_users_is_never_replaced():
    Path("settings.json").write_text('{"files": ["pan.py"]}')
    assert run("--out", ".", "--replace") == 0
    assert results(Path("earlier-1")) == {"settings.json": b'{"files": ["pan.py"]}'}
    assert Path("pan.py").exists()


@pytest.mark.parametrize(
    ("error", "status"), [(KeyboardInterrupt(), 130), (InputError("No space left"), 2)]
)
def test_a_run_that_fails_while_it_writes_leaves_nothing(monkeypatch, error, status):
    fail_with(monkeypatch, error)
    assert run() == status
    assert not Path("out").exists()


@pytest.mark.long
def test_files_that_cannot_all_move_are_put_back(monkeypatch, capsys):
    assert run() == 0
    first, usual, moves = results(), shutil.move, []

    def move(source, target):
        moves.append(source)
        if len(moves) == 5:
            raise OSError(errno.EIO, "Input/output error")
        return usual(source, target)

    monkeypatch.setattr(shutil, "move", move)
    assert run("--set", "power=2", "--replace") == 2
    assert results() == first
    assert set(results(Path(capsys.readouterr().err.split()[-1]))) == set(first)


@pytest.mark.long
def test_a_failed_run_in_time_keeps_the_earlier_results_and_resumes_with_its_frames(monkeypatch):
    assert run(*STEPS, "--set", "power=2") == 0
    first = results()
    with monkeypatch.context() as broken:
        broken.setattr("ddfem_app.cli.job.Job._write", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            run(*STEPS, "--replace")
    assert results() == first
    assert run(*STEPS, "--resume") == 0
    assert frames() == [0, 0.2, 0.4]
    assert results(OUT / "earlier-1") == first
    assert results()["series-frames/000002.vtu"] != first["series-frames/000002.vtu"]
    assert not list(OUT.glob("checkpoints/unfinished*"))


@pytest.mark.long
def test_a_finished_run_goes_on_with_its_own_frames_after_another():
    assert run(*STEPS, "--checkpoint-every", "9") == 0
    first = results()
    assert run(*STEPS, "--set", "power=2") == 0
    assert run("--until", "0.5", "--dt", "0.1", "--resume") == 0
    assert frames() == [0, 0.2, 0.4, 0.5]
    assert results()["series-frames/000002.vtu"] == first["series-frames/000002.vtu"]


@pytest.mark.long
@pytest.mark.dune
def test_the_pieces_of_two_ranks_move_together():
    command = "-m", "ddfem_app.run", "pan.py", "--engine", "dune"
    output(*command, *STEPS, ranks=2)
    first = results()
    assert frames() == [0, 0.2, 0.4] and "solution_1.vtu" in first
    output(*command, ranks=2)
    assert results(OUT / "earlier-1") == first
    assert len(results()) == 5


def test_a_series_looks_at_each_frame_a_few_times(monkeypatch):
    """So its cost is linear in their number."""
    looks, usual = [], os.stat
    monkeypatch.setattr(os, "stat", lambda path, **k: looks.append(str(path)) or usual(path, **k))
    stepper = TimeStepper(Solver(Poisson(domain=Ball(1, (0, 0)), source=1.0), h=0.7), 0.125)
    stepper.run(5, [VTKSeries("series.pvd")])
    assert 0 < sum(path.endswith("000001.vtu") for path in looks) < 5
    assert frames(Path()) == [k / 8 for k in range(41)]


def test_a_growing_file_stays_whole_on_a_full_disk():
    file, limits = GrowingFile("list.xml", "<a>", "</a>"), resource.getrlimit(resource.RLIMIT_FSIZE)
    file.add("one")
    resource.setrlimit(resource.RLIMIT_FSIZE, (12, limits[1]))
    try:
        with pytest.raises(InputError, match="cannot write"):
            file.add("and far more")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert Path("list.xml").read_text() == "<a>one</a>"
