"""The parts of `make bench` that measure the Dune engine, alone and under MPI."""

import math
import os
import subprocess
import sys
from pathlib import Path

from harness import HERE, measured, ours, target

RANKS = (1, 2, 4, 8)


def mpi():
    """The case `poisson` at about 500,000 unknowns. The last column is over Dune on one rank."""
    found = {}
    for order, h in ((1, 0.0009), (2, 0.0018)):
        run = lambda engine, n, h=h, p=order: ours("poisson", n, 2, engine=engine, h=h, order=p)
        rows = {"embedded": run("embedded", 1), "dune": run("dune", 1), "two ranks": run("dune", 2)}
        for name, own in rows.items():
            figures = " | ".join(f"{own[key]:.2f}" for key in ("seconds", "wall", "peak"))
            print(
                f"| order {order}, {name} | {own['dofs']:,} | {own['error']:.1e} | {figures} "
                f"| {rows['dune']['seconds'] / own['seconds']:.2f} |",
                flush=True,
            )
            found[f"order {order}, {name}"] = own
        embedded, dune, two = (own["seconds"] for own in rows.values())
        target(f"Dune over embedded at order {order}, one core each", dune / embedded, most=1.5)
        target(f"two ranks over one at order {order}", dune / two, least=1.7)
    return found


def iterations():
    """Of CG or GMRES, to 1e-12, on 1, 2, 4 and 8 ranks; then the most over those on one."""
    launcher = [
        "mpirun",
        "--oversubscribe",
        "--bind-to",
        "none",
        "--mca",
        "mpi_yield_when_idle",
        "1",
    ]
    command = [sys.executable, HERE / "runners/iterations.py"]
    runs = [measured([*launcher, "-np", str(n), *command])["cases"] for n in RANKS]
    for name, first in runs[0].items():
        if not all(math.isclose(run[name]["norm"], first["norm"], rel_tol=1e-6) for run in runs):
            raise SystemExit(f"failed: the answer of {name} depends on the number of ranks")
        counts = [run[name]["iterations"] for run in runs]
        cells = [name, f"{first['dofs']:,}", *map(str, counts), f"{max(counts) / counts[0]:.2f}"]
        print(f"| {' | '.join(cells)} |", flush=True)
        target(f"iterations on 1 to 8 ranks: {name}", max(counts) / counts[0], most=1.5)
    return dict(zip(RANKS, runs, strict=True))


def paper():
    """The example that hands a model to Dune's own bindings. A first run compiles for minutes."""
    active = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    printed = subprocess.check_output(
        [sys.executable, HERE.parent / "examples/dune_galerkin.py"],
        env=os.environ | {"PATH": active, "CXXFLAGS": "-O0"},
        text=True,
    )
    errors = [float(line.split()[-1]) for line in printed.splitlines() if "largest" in line]
    bounds = {"NSDDM": 3.5 * 0.02, "CompactDDM": 3 * 0.02**2}  # below ε; and of second order
    for (name, bound), error in zip(bounds.items(), errors, strict=True):
        print(f"| {name} | {error:.1e} | {bound:.1e} |", flush=True)
        if not error < bound:
            raise SystemExit(f"failed: the error of {name} is above its bound")
