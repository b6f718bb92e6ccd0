"""The parts of `make bench` that set the embedded engine beside itself."""

import sys
import tempfile

from harness import CORES, HERE, measured, ours, peer, table, target

# Each problem's settings, and its h for one size and for ten times the unknowns.
SIZES = {
    "poisson": ({"order": 2}, 0.004, 0.00126),
    "solid": ({"order": 2}, 0.093, 0.0405),
}


def growth():
    """Ten times the unknowns on two threads, and then the larger grid on one."""
    for problem, (settings, *sizes) in SIZES.items():
        rows = {
            f"{problem}, h = {h}, threads = {n}": ours(problem, 1, 2, [n], h=h, **settings)
            for h, n in zip([*sizes, sizes[1]], (CORES, CORES, 1), strict=True)
        }
        small, large, alone = table(rows).values()
        for key, what, most in (("seconds", "time", 12), ("peak", "memory", 11)):
            each = [run[key] / run["dofs"] for run in (small, large)]
            target(
                f"`{problem}`, {what} for ten times the unknowns", 10 * each[1] / each[0], most=most
            )
        target(f"`{problem}`, two threads over one", alone["seconds"] / large["seconds"], least=1.6)
    target("`solid`, kB an unknown", 1e6 * large["peak"] / large["dofs"], most=4)


def factors():
    """Seconds to load, factorise and solve on one thread, for a matrix in 2D and a rim in 3D."""
    for problem in ("poisson", "sphere"):
        with tempfile.TemporaryDirectory() as folder:
            file = f"{folder}/matrix.npz"
            rows = measured([sys.executable, HERE / "runners/factors.py", problem, file])
            rows["CHOLMOD"] = peer("cholmod", file, repeats=1, threads=[1])["CHOLMOD"]
        for name in ("SuperLU", "CHOLMOD", "ours"):
            figures = " | ".join(f"{seconds:.3f}" for seconds in rows[name])
            print(f"| {problem} | {rows['dofs']:,} | {name} | {figures} |", flush=True)


def steps():
    """Milliseconds."""
    run = measured([sys.executable, HERE / "runners/steps.py"])
    for name, seconds in list(run.items())[:-2]:
        print(f"| {name} | {1e3 * seconds:.1f} |")
    target("a step of `chemistry`, in bare solves", run["step"] / run["bare solve"], most=3)


def coupled():
    """A solve with a surface field over one without; a step of a free boundary over a given one."""
    run = measured([sys.executable, HERE / "runners/coupled.py"], threads=CORES)
    for dim in ("2D", "3D"):
        target(f"a solve with a surface field in {dim}", run[f"surface in {dim}"], most=4 / 3)
        target(f"a step of a free boundary in {dim}", run[f"free in {dim}"], most=2)


def gas():
    """An explicit stage of a gas over one residual, and the case `wedge` over `cylinder`."""
    run = measured([sys.executable, HERE / "runners/gas.py"])
    target("an explicit stage of a gas, in residuals", run["stage"], most=3)
    with tempfile.TemporaryDirectory() as folder:
        command = lambda case: [
            sys.executable,
            "-m",
            "ddfem_app.run",
            case,
            "--out",
            f"{folder}/{case}",
        ]
        wedge, cylinder = (
            measured(command(c), threads=CORES)["wall"] for c in ("wedge", "cylinder")
        )
    print(f"wedge {wedge:.1f} s, cylinder {cylinder:.1f} s")
    target("`wedge` over `cylinder`", wedge / cylinder, most=1)


def beyond_statics():
    """Buckling, a harmonic response and contact on an angle bracket, over its static solve."""
    run = measured([sys.executable, HERE / "runners/beyond_statics.py"], threads=CORES)
    print(f"static: {run['seconds']:.2f} s; plastic: {run['plastic']:.0f} times as long")
    target("three buckling factors, in static solves", run["buckling"], most=3)
    target("200 frequencies, in static solves", run["harmonic"], most=5)
    target("contact, in static solves", run["contact"], most=15)


def sensitivities():
    """Derivatives by many parameters, and by all faces of a part, over the solve."""
    run = measured([sys.executable, HERE / "runners/sensitivities.py"], threads=CORES)
    target("derivatives by 100 values of a field, in solves", run["field"], most=0.5)
    target("by 100 parameters of a shape", run["shape"], most=0.5)
    target("by all faces of featuretype.step", run["faces"], most=1)


def sweep():
    """Milliseconds for a first solve, and for a later parameter, shape or attribute."""
    for family in ("heat", "solid", "flow"):
        run = measured([sys.executable, HERE / "runners/sweep.py", family])
        figures = (f"{1e3 * run[k]:.0f}" for k in ("first", "parameter", "shape", "attribute"))
        print(f"| {family} | {run['dofs']:,} | {' | '.join(figures)} |", flush=True)
