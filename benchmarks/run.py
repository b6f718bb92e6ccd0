"""`make bench`: the tables and the plot of docs/performance.md. Needs `make dune`.

    python benchmarks/run.py [--out DIR] [PART ...]

Run it on an idle machine. The first run installs the peers, and `cold` takes half an hour.
The variable MODELS lists files for the parts `torsion`, `sharp` and `showing`.
CORPUS is the folder for `corpus`, `vibration`, `heat`, `housing` and `command`.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from cold import cold
from harness import HERE, TARGETS, measured, models, ours, table
from matplotlib.figure import Figure
from parallel import iterations, mpi, paper
from peers import cylinder, ddfem, methods, torsion, voxels, xfem
from real_parts import SIDES, command, corpus, heat, housing, signing_off, vibration
from scaling import beyond_statics, coupled, factors, gas, growth, sensitivities, steps, sweep


def sharp():
    """LE10, and −Δψ = 1 in each model, with the defaults of CompactDDM and of SharpDDM."""
    for problem in ("LE10", *models()):
        runs = {m: ours(problem, repeats=1, method=m) for m in ("CompactDDM", "SharpDDM")}
        total = lambda run: "" if run["total"] is None else f", ∫ψ = {run['total']:.5g}"
        table({f"{Path(problem).name}, {m}{total(run)}": run for m, run in runs.items()})


def files():
    """Ten times the points of an outline, and ten times the triangles of a surface."""
    for dim, counts in ((2, (10_000, 100_000)), (3, (50_000, 505_000))):
        runs = [
            measured([sys.executable, HERE / "runners/large_files.py", str(dim), str(n)])
            for n in counts
        ]
        table({f"{run['size']:,} {'points' if dim == 2 else 'triangles'}": run for run in runs})


def loading():
    """Awkward files: a NURBS circle, 1,024 holes and 140 megapixels. The error is the area's."""
    for kind in ("nurbs", "holes", "picture"):
        run = measured([sys.executable, HERE / "runners/loading.py", kind])
        print(f"| {kind} | {run['error']:.0e} | {run['seconds']:.1f} | {run['peak']:.2f} |")


def showing():
    """Seconds to load each model, to get the list of `show --faces`, and its pictures too."""
    for model in models():
        script = "import sys, ddfem_app.geometry as g; g.load(sys.argv[1])"
        reading = measured([sys.executable, "-c", script, model])["wall"]
        with tempfile.TemporaryDirectory() as folder:
            show = [sys.executable, "-m", "ddfem_app.show", model, "--faces", "--out", folder]
            started = time.perf_counter()
            with subprocess.Popen(show, stdout=subprocess.PIPE) as process:
                times = [time.perf_counter() - started for _ in process.stdout]
        listing, whole = times[0] / reading, times[-1] / reading
        print(f"| {Path(model).name} | {reading:.1f} | × {listing:.2f} | × {whole:.2f} |")


def regrid():
    """`cahn-hilliard` with --regrid, against the uniform finest grid; then its balance."""
    drops = "--set stiffness=0.001 --set drops=0.1 --scheme backward-euler --dt 5e-6"

    def run(flags, *launcher):
        return measured([*launcher, sys.executable, HERE / "runners/regrid.py", *flags.split()])

    for name, flags, h, levels in (
        ("drops, embedded", f"{drops} --until 2e-4", 0.025, 3),
        ("drops, dune", f"{drops} --until 2e-4 --engine dune", 0.025, 3),
        ("ripple, embedded", "--until 5e-4", 0.05, 2),
    ):
        uniform, own = (
            run(f"{flags} --h {h / 2**levels}"),
            run(f"{flags} --h {h} --regrid {levels}"),
        )
        gap = max(abs(a / b - 1) for a, b in zip(own["energy"], uniform["energy"], strict=True))
        print(
            f"| {name} | {uniform['dofs']:,} | {uniform['seconds']:.0f} | {own['dofs']:,} "
            f"| {own['seconds']:.0f} | {uniform['seconds'] / own['seconds']:.1f} | {gap:.2%} "
            f"| {own['drift']:.0e} |",
            flush=True,
        )
    own = run(f"{drops} --until 5.5e-5 --engine dune --h 0.025 --regrid 3", "mpirun", "-np", "2")
    print(f"two ranks: {own['seconds']:.0f} s, {own['grids']} grids, {own['imbalance']:.1%} apart")


def shedding():
    """Their unsteady flow: St in 0.295 to 0.305, drag in 3.22 to 3.24, lift in 0.98 to 1.01."""
    settings = '{"h": 0.03, "order": 3, "refine": 2}'
    run = measured([sys.executable, HERE / "runners/cylinder.py", "unsteady", settings])
    print(", ".join(f"{name} {value:.5g}" for name, value in run.items()))


def draw(results, path):
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    titles = {"ddfem": "poisson: error in ∫ψ", "xfem": "the disc test: L2 error"}
    for panel, (part, title) in zip(figure.subplots(1, 2), titles.items(), strict=True):
        for name, runs in results[part].items():
            style = "s--" if "fem" in name else "o-"
            panel.loglog(
                [r["seconds"] for r in runs], [r["error"] for r in runs], style, label=name
            )
        panel.set(title=title, xlabel="seconds")
        panel.legend(fontsize=8)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    against_targets = (
        ddfem,
        methods,
        xfem,
        torsion,
        voxels,
        growth,
        steps,
        coupled,
        gas,
        beyond_statics,
        sensitivities,
        mpi,
        iterations,
    )
    others = sweep, factors, cylinder, sharp, files, loading, showing, regrid, shedding, paper, cold
    on_corpus = corpus, vibration, heat, housing, signing_off, command
    parts = {part.__name__: part for part in (*on_corpus, *against_targets, *others)}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("names", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--out", type=Path, default=Path("out/bench"))
    options, results = parser.parse_args(), {}
    if set(options.names) - set(parts):
        parser.error(f"choose from {', '.join(parts)}")
    options.out.mkdir(parents=True, exist_ok=True)
    if "ours" in SIDES:  # the first use of the kernels compiles them
        ours("solid", repeats=1, h=0.15, order=2)
        ours("sphere", repeats=1, h=0.1, order=3)
    for name in options.names or parts:
        print(f"\n{name}: {parts[name].__doc__}", flush=True)
        results[name] = parts[name]()
    print("\nTargets:", *TARGETS, sep="\n")
    (options.out / "results.json").write_text(json.dumps(results, indent=1))
    if "ddfem" in results and "xfem" in results:
        draw(results, options.out / "performance.png")
