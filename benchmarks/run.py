"""`make bench`: the tables and the plot of docs/performance.md. Needs `make dune`.

    python benchmarks/run.py [--out DIR] [PART ...]

Run it on an idle machine. The first run installs the peers, and `cold` takes half an hour.
The variable MODELS lists files for the parts `sharp` and `block`.
"""

import argparse
import json
import os
import sys
from pathlib import Path

from cold import cold
from harness import HERE, best, measured, ours, peer
from matplotlib.figure import Figure


def table(rows):
    """Print runs by name. The last column is the first run's time over this one's."""
    reference = next(iter(rows.values()))
    for name, run in rows.items():
        error = f"{run['error']:.1e}" if run["error"] else ""
        cells = [
            name,
            f"{run['dofs']:,}",
            error,
            *(f"{run[k]:.2f}" for k in ("seconds", "wall", "peak")),
        ]
        print(f"| {' | '.join(cells)} | {reference['seconds'] / run['seconds']:.2f} |", flush=True)
    return rows


def ddfem():
    """The case `poisson`, warm, at about 10,000 and 100,000 unknowns."""
    found = {}
    for cells, h, repeats in ((100, 0.009, 3), (400, 0.0023, 2)):
        rows = {"ddfem": peer("ddfem", cells, repeats=repeats)}
        for engine in ("embedded", "dune"):
            rows[engine] = ours(
                "poisson", repeats=repeats, method="CompactDDM", engine=engine, h=h, refine=2
            )
        for name, run in table(rows).items():
            found.setdefault(name, []).append(run)
    return found


def xfem():
    """The disc test at errors of 1e-4 and 1e-6, and on a sphere at 1e-3, on the coarsest grids."""
    found = {}
    for dim, theirs, own in (
        (2, {3: 11, 2: 26}, {3: 10, 2: 26}),
        (2, {4: 16, 3: 32}, {3: 30}),
        (3, {3: 7, 2: 12}, {3: 5, 2: 12}),
    ):
        problem = "disc" if dim == 2 else "sphere"
        rows = {f"ngsxfem P{p}": peer("xfem", n, p, dim) for p, n in theirs.items()}
        rows |= {f"embedded P{p}": ours(problem, h=1 / n, order=p) for p, n in own.items()}
        rows["dune P3"] = ours(problem, h=1 / own[3], order=3, engine="dune")
        for name, run in table(rows).items():
            found.setdefault(name, []).extend([run] * (dim == 2))
    return found


def sharp():
    """LE10, and −Δψ = 1 in each model, with the defaults of CompactDDM and of SharpDDM."""
    for problem in ("LE10", *os.environ.get("MODELS", "").split()):
        runs = {m: ours(problem, repeats=1, method=m) for m in ("CompactDDM", "SharpDDM")}
        total = lambda run: "" if run["total"] is None else f", ∫ψ = {run['total']:.5g}"
        table({f"{Path(problem).name}, {m}{total(run)}": run for m, run in runs.items()})


def growth():
    """Ten times the unknowns, on the embedded engine."""
    for problem, sizes in (
        ("poisson", (0.00203, 0.00063)),
        ("sphere", (0.028, 0.012)),
        ("solid", (0.066, 0.0285)),
    ):
        table({f"{problem}, h = {h}": ours(problem, repeats=1, h=h) for h in sizes})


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


def steps():
    """Milliseconds."""
    for name, seconds in list(measured([sys.executable, HERE / "runners/steps.py"]).items())[:-2]:
        print(f"| {name} | {1e3 * seconds:.1f} |")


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


def block():
    """The bent block to 1 %, if MODELS has featuretype.STL or .STEP. Its energy is 30.35."""
    for path in os.environ.get("MODELS", "").split():
        if Path(path).stem == "featuretype":
            run = measured([sys.executable, HERE / "runners/block.py", path])
            for dofs, energy, estimate in run["rows"]:
                print(f"| {dofs:,.0f} | {energy:.2f} | {1 - energy / 30.35:.2%} | {estimate:.2%} |")
            print(f"{run['seconds']:.0f} s, {run['peak']:.1f} GB")
            if Path(path).suffix.lower() == ".step":
                theirs = peer("ngsolve", path, 3, 1, repeats=1, runner="block")
                run |= {"dofs": int(dofs), "error": abs(energy / 30.35 - 1)}
                table({"NGSolve P3": theirs, "embedded": run})


def cylinder():
    """Schäfer and Turek's steady flow, to 0.1 % in drag. The peer's time includes its mesh."""
    command = [sys.executable, HERE / "runners/cylinder.py", "steady"]
    rows = {"NGSolve P3": peer("ngsolve", 3, 0.2, 0.03, repeats=5)}
    rows["embedded P3"] = best([*command, '{"h": 0.14, "order": 3, "refine": 3}'], 5)
    rows["embedded P3, default grid"] = own = measured([*command, '{"order": 3}'])
    table(rows)
    print(f"on that grid, the lift is {own['lift']:.2%} off and the pressure {own['drop']:.3%}")


def shedding():
    """Their unsteady flow: St in 0.295 to 0.305, drag in 3.22 to 3.24, lift in 0.98 to 1.01."""
    settings = '{"h": 0.03, "order": 3, "refine": 2}'
    run = measured([sys.executable, HERE / "runners/cylinder.py", "unsteady", settings])
    print(", ".join(f"{name} {value:.5g}" for name, value in run.items()))


def mpi():
    """The case `poisson` at about 500,000 unknowns."""
    table({f"{n} ranks": ours("poisson", n, repeats=1, engine="dune", h=0.0009) for n in (1, 2)})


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
    every = (
        cold,
        ddfem,
        xfem,
        sharp,
        growth,
        files,
        loading,
        steps,
        regrid,
        block,
        cylinder,
        shedding,
    )
    parts = {part.__name__: part for part in (*every, mpi)}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("names", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--out", type=Path, default=Path("out/bench"))
    options, results = parser.parse_args(), {}
    if set(options.names) - set(parts):
        parser.error(f"choose from {', '.join(parts)}")
    options.out.mkdir(parents=True, exist_ok=True)
    for name in options.names or parts:
        print(f"\n{name}: {parts[name].__doc__}", flush=True)
        results[name] = parts[name]()
    (options.out / "results.json").write_text(json.dumps(results, indent=1))
    if "ddfem" in results and "xfem" in results:
        draw(results, options.out / "performance.png")
