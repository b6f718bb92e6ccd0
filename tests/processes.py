"""Running Python in a process of its own, or in several."""

import multiprocessing
import os
import runpy
import subprocess
import sys
import tempfile
import types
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


def _run_module(module, arguments, path, errors):
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    os.dup2(os.open(errors, os.O_WRONLY), 2)
    sys.path[:], sys.argv[1:] = path, arguments
    runpy.run_module(module, run_name="__main__")


class ForkedKernel:
    """As `Popen` of `python -m`, but forked from a server that has only imported OpenCASCADE."""

    def __init__(self, command, env, **streams):
        module, *arguments = command[command.index("-m") + 1 :]
        self._job = module, arguments, env["PYTHONPATH"].split(os.pathsep)

    def __enter__(self):
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(["OCP", "numpy", "igl.predicates"])
        self._errors = tempfile.NamedTemporaryFile()
        self._child = context.Process(target=_run_module, args=(*self._job, self._errors.name))
        self._child.start()
        return self

    def __exit__(self, *exception):
        self._child.join()
        self._errors.close()

    def communicate(self, timeout):
        self._child.join(timeout)
        self.returncode = self._child.exitcode
        if self.returncode is None:
            raise subprocess.TimeoutExpired(self._job[0], timeout)
        return None, self._errors.read()

    def kill(self):
        self._child.kill()


FORKING = types.SimpleNamespace(**vars(subprocess) | {"Popen": ForkedKernel})
"""Stands in for the module `subprocess`."""
