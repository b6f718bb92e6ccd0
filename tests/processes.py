"""Running Python in a process of its own, or in several."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
# Ranks share the cores, and need not search for a network.
ON_ONE_MACHINE = {
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "self,vader",
}


def python(*arguments, ranks=1, timeout=900, **environment):
    """Run Python in a fresh process, or in several. Other tests have started MPI in this one."""
    launcher = ["mpirun", "--oversubscribe", "--bind-to", "none", "-np", str(ranks)] * (ranks > 1)
    return subprocess.run(
        [*launcher, sys.executable, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=timeout,
        env=os.environ | ON_ONE_MACHINE | environment,
        # Linux schedules each session as one. Else a rank that waits yields to the other tests for
        # a whole turn, and a collective call takes milliseconds.
        start_new_session=ranks > 1,
    )


def output(*arguments, **options):
    result = python(*arguments, **options)
    assert result.returncode == 0, result.stderr
    return result.stdout
