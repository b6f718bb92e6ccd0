"""Running Python in a process of its own, or in several."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def python(*arguments, ranks=1, timeout=900, **environment):
    """Run Python in a fresh process, or in several. Other tests have started MPI in this one."""
    launcher = ["mpirun", "--oversubscribe", "--bind-to", "none", "-np", str(ranks)] * (ranks > 1)
    return subprocess.run(
        [*launcher, sys.executable, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=timeout,
        env=os.environ | {"OMPI_MCA_mpi_yield_when_idle": "1"} | environment,
    )


def output(*arguments, **options):
    result = python(*arguments, **options)
    assert result.returncode == 0, result.stderr
    return result.stdout
