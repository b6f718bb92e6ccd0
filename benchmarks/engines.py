"""Time both engines on the case `poisson`, each run in a fresh process.

Needs `make dune`. Prints the table of docs/engines.md.
"""

import json
import subprocess
import sys
import tempfile
import time

REPEATS = 3
RUNS = [("embedded", 1), ("dune", 1), ("dune", 2)]


def run(engine, ranks, h):
    """The best of a few runs: seconds to solve, and for the whole command with its files."""
    launcher = ["mpirun", "-np", str(ranks)] * (ranks > 1)
    flags = ["--engine", engine, "--h", str(h), "--json"]
    found = []
    for _ in range(REPEATS):
        with tempfile.TemporaryDirectory() as out:
            started = time.perf_counter()
            command = [*launcher, sys.executable, "-m", "ddfem_app.run", "poisson", *flags]
            result = json.loads(subprocess.check_output([*command, "--out", out]))
            found.append((result["seconds"], time.perf_counter() - started, result["dofs"]))
    return min(found)


def main():
    for h in (0.0082, 0.0015):
        times = [run(engine, ranks, h) for engine, ranks in RUNS]
        for (engine, ranks), (solve, whole, dofs) in zip(RUNS, times, strict=True):
            ratio = solve / times[0][0]
            print(f"| {dofs:,} | {engine} | {ranks} | {solve:.1f} | {ratio:.2f} | {whole:.1f} |")


if __name__ == "__main__":
    main()
