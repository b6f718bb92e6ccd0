"""Released programs and each format's checkpoints still work. `record.py` wrote the folders."""

import json
import pkgutil
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from record import PROBES, RUNS, flags, signature

from ddfem_app.timesteppers import Checkpoints, Probes

RELEASE = Path(__file__).parent / "839e3da"
FORMATS = {1: "1fcb35e", 2: "9a32cef", 3: "94542ae", 4: "dd6bdd9"}


def accepts(now, then):
    """Whether every call that suited the parameters `then` means the same `now`."""
    if now is None or then is None:
        return now == then
    by_place = lambda own: [p for p in own if "positional" in p.split()[1]]
    is_optional = lambda p: len(p.split()) > 2 or "var_" in p
    return (
        by_place(now)[: len(by_place(then))] == by_place(then)
        and set(then) <= set(now)
        and all(map(is_optional, set(now) - set(then)))
    )


@pytest.mark.parametrize(
    ("now", "holds"),
    [
        (lambda a, b=1, c=2: 0, True),
        (lambda a, c=2, b=1: 0, False),
        (lambda a, b=2: 0, False),
        (lambda a, b=1, *, c: 0, False),
        (lambda x, b=1: 0, False),
    ],
)
def test_a_break_is_recognised(now, holds):
    assert accepts(signature(now), signature(lambda a, b=1: 0)) == holds


def test_signatures():
    released = json.loads((RELEASE / "signatures.json").read_text())
    for name in filter(re.compile(":(Solver|DiffuseDomain|TimeStepper)$").search, released):
        # These defaults are ours to choose.
        released[name] = [
            re.sub(r"^((method|order|scheme) \S+) .+", r"\1 None", p) for p in released[name]
        ]
    now = {name: signature(pkgutil.resolve_name(name)) for name in released}
    assert {name: own for name, own in now.items() if not accepts(own, released[name])} == {}


def test_flags():
    assert set((RELEASE / "flags.txt").read_text().split()) <= set(flags())


@pytest.mark.long
@pytest.mark.parametrize("version", FORMATS)
@pytest.mark.parametrize("run", RUNS)
def test_a_checkpoint_opens_whole_and_goes_on(version, run, tmp_path):
    release = RELEASE.with_name(FORMATS[version])
    shutil.copy(release / f"{run}.npz", tmp_path / "checkpoint.npz")
    stepper, watchers = RUNS[run](), [Probes(PROBES), Checkpoints(tmp_path, resume=True)]
    opened = stepper.run(0.5, watchers)
    with np.load(release / f"{run}.npz") as stored:
        assert json.loads(str(stored["header"]))["format"] == version
        assert np.array_equal(opened.values, stored["values"])
        assert opened.grid.nodes == pytest.approx(stored["nodes"])
        kept = {name.removeprefix("history_") for name in stored if name.startswith("history_")}
        assert set(stepper.history) == kept | {"dofs"}
        assert set(stepper.history["dofs"]) == {opened.dofs}
        for name in kept:
            assert np.array_equal(stepper.history[name], stored[f"history_{name}"])
    unbroken = RUNS[run]()
    unbroken.run(0.5)
    assert stepper.run(1, watchers)(PROBES) == pytest.approx(unbroken.run(1)(PROBES), rel=1e-3)
