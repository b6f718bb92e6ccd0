"""A long solve names its stages on a terminal, and leaves other output alone."""

import io
import sys
import time

import pytest
from manufactured import bowl

from ddfem_app import progress
from ddfem_app.solvers.engines.embedded import sparse_solvers


@pytest.mark.parametrize("is_terminal", [True, False])
def test_stages(is_terminal, monkeypatch):
    stream, usual = io.StringIO(), sparse_solvers.factorised
    stream.isatty = lambda: is_terminal

    def slowly(matrix):
        for _ in range(200 if is_terminal else 5):
            if "linear solver" not in stream.getvalue():
                time.sleep(0.05)
        return usual(matrix)

    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "DELAY", 0.0)
    monkeypatch.setattr(sparse_solvers, "factorised", slowly)
    bowl()
    shown = stream.getvalue()
    assert ("s  preparing the linear solver" in shown) if is_terminal else not shown
    assert "\n" not in shown


def test_compiling_is_announced_only_while_it_lasts():
    from numba.core import event

    from ddfem_app.solvers.kernels import compiling

    with event.trigger_event("numba:compile"):
        assert "compiling" in progress.interruptions[-1]
    assert compiling.kernel(lambda x: 2 * x)(3) == 6
    assert not progress.interruptions
