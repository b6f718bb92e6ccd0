"""Run a command in a fresh process, and measure its time and memory."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

HERE = Path(__file__).resolve().parent
PEERS = Path(os.environ.get("DDFEM_PEERS", Path.home() / ".cache/ddfem-app/peers"))
PACKAGES = {
    "ddfem": ["ddfem==1.1.0", "dune-fem", "dune-alugrid", "mpi4py", "matplotlib"],
    "xfem": ["xfem"],
    "ngsolve": ["ngsolve"],
}


def measured(command, python=sys.executable, cwd=None):
    """The JSON that it prints, if any, with `wall` seconds and the `peak` memory in GB."""
    settings = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "ALUGRID_VERBOSITY_LEVEL": "0"}
    settings["PATH"] = os.pathsep.join([str(Path(python).parent), os.environ["PATH"]])
    started = time.perf_counter()
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, text=True, env=os.environ | settings, cwd=cwd
    ) as process:
        lines = process.stdout.read().splitlines()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"failed: {' '.join(map(str, command))}")
    found = next((json.loads(line) for line in reversed(lines) if line.startswith("{")), {})
    return found | {"wall": time.perf_counter() - started, "peak": usage.ru_maxrss / 1e6}


def best(command, repeats, python=sys.executable):
    return min((measured(command, python) for _ in range(repeats)), key=lambda run: run["seconds"])


def ours(problem, ranks=1, repeats=3, **settings):
    launcher = ["mpirun", "-np", str(ranks)] * (ranks > 1)
    return best(
        [*launcher, sys.executable, HERE / "runners/ours.py", problem, json.dumps(settings)],
        repeats,
    )


def peer(name, *arguments, repeats=3, runner=None):
    """A run of a peer, in an environment of its own."""
    python = PEERS / name / "bin/python"
    if not (PEERS / name / ".installed").exists():
        subprocess.run([sys.executable, "-m", "venv", PEERS / name], check=True)
        measured([python, "-m", "pip", "install", "-q", *PACKAGES[name]], python)
        (PEERS / name / ".installed").touch()
    return best(
        [python, HERE / f"runners/peer_{runner or name}.py", *map(str, arguments)], repeats, python
    )
