"""The parts of `make bench` that set us beside what a user would pick instead.

Each side has the settings that were found to be its quickest, with the answer known.
"""

import functools
import sys
import tempfile
from pathlib import Path

from harness import (
    CORES,
    EITHER,
    HERE,
    PACKAGES,
    PEERS,
    best,
    fastest,
    measured,
    models,
    ours,
    peer,
    table,
    target,
)

# By dimension and error: for each order, the peer's cells a unit, and ours.
CUTS = {
    (2, 1e-6): ({4: 16, 5: 12}, {5: 7.5, 6: 5}),
    (2, 1e-8): ({4: 40, 5: 24, 6: 16}, {6: 8.5}),
    (3, 1e-3): ({3: 7}, {3: 5, 4: 3}),
    (3, 1e-4): ({3: 11}, {4: 5, 5: 3}),
}
# By file: ∫ψ on a fine fitted mesh, the peer's order on its coarsest mesh, and our settings.
TORSION = {
    "plate_holes.STL": (9.569e6, 4, {"h": 16, "order": 3}),
    "angle_block.STL": (0.01060, 4, {"h": 0.115, "order": 3}),
    "fandisk.obj": (0.00600, 5, {}),
    "featuretype.STL": (0.431, 4, {"h": 0.1, "order": 2}),
    "featuretype.STEP": (4.555e6, 4, {}),
}


def methods():
    """The disc test's L2 error at h = 1/40, 1/80 and 1/160: ours, and by `ddfem`'s transformers."""
    if not (folder := PEERS / "ddfem-forms").exists():
        install = ["install", "-q", "--no-deps", "--target", folder, PACKAGES["ddfem"][0]]
        measured([sys.executable, "-m", "pip", *install])
    for name in ("DDM2", "DDM3", "MDDM1", "MDDM2", "MDDM3", "SBM", "Mix1DDM"):
        command = [sys.executable, HERE / "runners/methods.py", folder, name]
        runs = [measured([*command, str(cells)]) for cells in (40, 80, 160)]
        listed = lambda side, runs=runs: ", ".join(f"{run[side]:.1e}" for run in runs)
        print(f"| {name} | {listed('ours')} | {listed('theirs')} |", flush=True)
        worst = max(run["ours"] / run["theirs"] for run in runs)
        target(f"{name}, its error over that of `ddfem`", worst, most=1.5)


def ddfem():
    """The case `poisson`, warm: on as many unknowns as `ddfem`, and at its error or better."""
    found = {}
    for cells, h, repeats in ((100, 0.009, 3), (400, 0.0023, 1)):
        rows = {"ddfem": peer("ddfem", cells, repeats=repeats)}
        for engine in ("embedded", "dune"):
            settings = {"method": "CompactDDM", "engine": engine, "h": h, "refine": 2}
            rows[engine] = ours("poisson", repeats=repeats, threads=EITHER, **settings)
        if cells == 100:
            rows["SharpDDM"] = own = ours("poisson", repeats=5, h=0.15, order=2)
            fastest({"SharpDDM": own}, rows["ddfem"]["error"])
            target("`poisson`, times faster", rows["ddfem"]["seconds"] / own["seconds"], least=20)
        for name, run in table(rows).items():
            found.setdefault(name, []).append(run)
    return found


def xfem():
    """The disc test at errors of 1e-6 and 1e-8, and on a sphere at 1e-3 and 1e-4."""
    found, ahead = {"ngsxfem": [], "embedded": []}, 0
    for (dim, error), (theirs, cells) in CUTS.items():
        problem, repeats = ("disc", 3) if dim == 2 else ("sphere", 3)
        runs = {f"P{p}": peer("xfem", n, p, dim, repeats=repeats) for p, n in theirs.items()}
        order, other = fastest(runs, error)
        run = functools.partial(ours, problem, repeats=repeats, threads=EITHER)
        degree, own = fastest({f"P{p}": run(h=1 / n, order=p) for p, n in cells.items()}, error)
        table({f"{problem}, {error:.0e}, ngsxfem {order}": other, f"embedded {degree}": own})
        ahead += own["seconds"] < other["seconds"]
        for name, quickest in zip(found, (other, own), strict=True):
            found[name] += [quickest] * (dim == 2)
    target("the disc and the sphere, ahead in so many of four", ahead, least=3)
    return found


def torsion():
    """∫ψ for −Δψ = 1 to 0.5 %, from each file of MODELS that has a reference."""
    for path in (path for path in models() if path.name in TORSION):
        reference, order, settings = TORSION[path.name]
        with tempfile.TemporaryDirectory() as folder:
            arguments = _for_netgen(path, folder), order, "very_coarse"
            rows = {
                f"{path.name}, NGSolve P{order}": peer(
                    "ngsolve", *arguments, runner="model", repeats=2
                )
            }
        rows["embedded"] = ours(path, repeats=2, threads=EITHER, **settings)
        for name, run in rows.items():
            run["error"] = abs(run["total"] / reference - 1)
            fastest({name: run}, 0.005)
        theirs, own = table(rows).values()
        target(f"∫ψ on `{path.name}`, times faster", theirs["seconds"] / own["seconds"], least=1)


def _for_netgen(path, folder):
    """It reads no OBJ, nor a binary STL that starts with "solid"."""
    if path.suffix.lower() == ".step":
        return path
    import trimesh

    trimesh.load(path).export(plain := Path(folder, "part.stl"))
    return plain


def voxels():
    """The conductivity of 128³ voxels with 30 % of pores, to 2 %, and by finite volumes."""
    run = lambda side: measured([sys.executable, HERE / "runners/voxels.py", side], threads=CORES)
    rows = {"finite volumes with PyAMG": run("volumes"), "embedded": run("ours")}
    table({f"{name}, {run['conductivity']:.4f}": run for name, run in rows.items()})
    target("128³ porous voxels, GB", rows["embedded"]["peak"], most=8)
    return rows


def cylinder():
    """Schäfer and Turek's steady flow, to 0.1 % in drag. The peer's time includes its mesh."""
    command = [sys.executable, HERE / "runners/cylinder.py", "steady"]
    rows = {"NGSolve P3": peer("ngsolve", 3, 0.2, 0.03, repeats=5)}
    rows["embedded P3"] = best([*command, '{"h": 0.14, "order": 3, "refine": 3}'], 5)
    rows["embedded P3, default grid"] = own = measured([*command, '{"order": 3}'])
    table(rows)
    print(f"on that grid, the lift is {own['lift']:.2%} off and the pressure {own['drop']:.3%}")
