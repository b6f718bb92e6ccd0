"""Joining an MPI run, and leaving it when something fails."""

from __future__ import annotations

import functools
import os
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

from ...threads import launched as launched
from ..grid import Ranks

GRACE = 5.0
"""Seconds that a failed rank waits to learn whether all have failed, before it ends the rest."""

_ALONE = {"OMPI_MCA_ess_singleton_isolated": "1", "OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": "self"}

_farewell: Any = None  # a communicator of its own, since the others may be in any collective call


def _started() -> Any:
    """Start mpi4py's MPI. A lone process skips the search for a network, a third of a second."""
    alone = not any(name.startswith(("OMPI_COMM", "PMI")) for name in os.environ)
    added = {name: value for name, value in _ALONE.items() if alone and name not in os.environ}
    os.environ.update(added)
    try:
        from mpi4py import MPI
    finally:
        for name in added:
            del os.environ[name]
    return MPI


@functools.cache
def world() -> Ranks:
    """All ranks. From here on rank 0 alone prints, and an uncaught error ends them all."""
    global _farewell
    MPI = _started()
    ranks = Ranks(MPI.COMM_WORLD.Dup())
    if ranks.size > 1:
        _farewell, usual = MPI.COMM_WORLD.Dup(), sys.excepthook
        sys.excepthook = lambda *error: fail(lambda: usual(*error), 1)
    if ranks.rank > 0:
        sys.stdout = open(os.devnull, "w")  # noqa: SIM115
        warnings.showwarning = lambda *args, **options: None
    return ranks


def is_first() -> bool:
    """Whether this process is rank 0, the one that prints."""
    return _farewell is None or _farewell.rank == 0


def _all_come() -> bool:
    """Whether all ranks reach this point within `GRACE` seconds."""
    everyone, deadline = _farewell.Ibarrier(), time.monotonic() + GRACE
    while not (together := everyone.Test()) and time.monotonic() < deadline:
        time.sleep(0.01)
    return together


def end_if_alone(message: str) -> None:
    """After a failure within a collective call: end the run, unless all ranks have failed there."""
    if _farewell is not None and not _all_come():
        print(f"error: {message}", file=sys.stderr, flush=True)
        _farewell.Abort(1)


def fail(report: Callable[[], object], status: int) -> None:
    """Report an error once. If other ranks are still at work, end the run with `status`."""
    if _farewell is None:
        report()
        return
    together = _all_come()
    if is_first() or not together:
        report()
        sys.stderr.flush()
    if not together:
        _farewell.Abort(status)
    _farewell.Barrier()  # mpirun ends every rank once one has failed, so let the report out first
