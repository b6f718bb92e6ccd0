"""Run a command in a fresh process, measure its time and memory, and print what was found."""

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
    "cholmod": ["cvxopt", "numpy"],
}
CORES = 2
EITHER = (1, CORES)
"""Threads. On a small problem one may be the quicker, for us or for a peer."""
TARGETS = []
os.environ["DDFEM_CACHE"] = "off"  # so that every run reads its CAD file


def measured(command, python=sys.executable, cwd=None, threads=1):
    """The JSON that it prints, if any, with `wall` seconds and the `peak` memory in GB."""
    names = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NGS_NUM_THREADS", "DUNE_NUM_THREADS"
    settings = dict.fromkeys(names, str(threads)) | {"ALUGRID_VERBOSITY_LEVEL": "0"}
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


def best(command, repeats, python=sys.executable, threads=(1,)):
    runs = (measured(command, python, threads=n) for _ in range(repeats) for n in threads)
    return min(runs, key=lambda run: run["seconds"])


def ours(problem, ranks=1, repeats=3, threads=(1,), **settings):
    launcher = ["mpirun", "-np", str(ranks)] * (ranks > 1)
    command = [*launcher, sys.executable, HERE / "runners/ours.py", problem, json.dumps(settings)]
    return best(command, repeats, threads=threads)


def peer(name, *arguments, repeats=3, runner=None, threads=EITHER):
    """A run of a peer, in an environment of its own."""
    python = PEERS / name / "bin/python"
    if not (PEERS / name / ".installed").exists():
        subprocess.run([sys.executable, "-m", "venv", PEERS / name], check=True)
        measured([python, "-m", "pip", "install", "-q", *PACKAGES[name]], python)
        (PEERS / name / ".installed").touch()
    command = [python, HERE / f"runners/peer_{runner or name}.py", *map(str, arguments)]
    return best(command, repeats, python, threads)


def models():
    """The files that the variable MODELS lists."""
    return [Path(name) for name in os.environ.get("MODELS", "").split()]


def table(rows):
    """Print runs by name. The last column is the first run's time over this one's."""
    reference = next(iter(rows.values()))
    for name, run in rows.items():
        error = f"{run['error']:.1e}" if run["error"] else ""
        figures = [f"{run['seconds']:.3g}", f"{run['wall']:.3g}", f"{run['peak']:.2f}"]
        cells = [name, f"{run['dofs']:,}", error, *figures]
        print(f"| {' | '.join(cells)} | {reference['seconds'] / run['seconds']:.2f} |", flush=True)
    return rows


def fastest(rows, error):
    """The name and the run that is quickest among those within the error."""
    if not (within := {name: run for name, run in rows.items() if run["error"] <= error}):
        raise SystemExit(f"failed: none of {', '.join(rows)} is within {error:g}")
    return min(within.items(), key=lambda row: row[1]["seconds"])


def target(what, value, least=None, most=None):
    """Note a ratio that has a bound, for the last table."""
    is_met = value >= least if most is None else value <= most
    bound = f"at least {least}" if most is None else f"at most {most}"
    TARGETS.append(f"| {what} | {bound} | {value:.3g} | {'met' if is_met else 'missed'} |")
