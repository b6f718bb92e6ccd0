"""The parts of `make bench` on CAD files in the folder CORPUS, against Netgen and NGSolve.

docs/performance.md describes that folder and the variables JOBS and SIDE.
"""

import functools
import json
import os
import sys
import tempfile
from pathlib import Path
from statistics import geometric_mean

import numpy as np
from harness import CORES, HERE, measured, peer, target

SIDES = {"ours": ["ours"], "peer": ["peer"], "": ["ours", "peer"]}[os.environ.get("SIDE", "")]

# Bending is from NGSolve on a fine mesh. Torsion converges slowly there, so it is from Vlasov's
# beam theory, with the section's constants from a 2D solve. The peer is still 2 % above it.
VSLOT = {
    "kind": "vibration", "clamp": [[[0.364, 2.708, 0]]], "count": 3, "right": [72.11, 72.11, 377],
    "material": {"young": 69e3, "poisson": 0.33, "density": 2.7e-9},
    "peer": [3, 0.2], "meshing": {"optsteps3d": 1},
}  # fmt: skip
HEATSINK = {
    "kind": "heat", "load": [[[0, -2.54, 17.5]]], "power": 20, "conductivity": 0.2,
    "transfer": 1e-5, "ambient": 25, "right": [65.6],
    "peer": [2, 0.01], "curving": 3, "meshing": {"optsteps3d": 0},
}  # fmt: skip
HOUSING = VSLOT | {"clamp": [[[-18.45, 48.22, 134.8]]], "right": [np.nan] * 3}
WARM_UP = {
    "clamp": [[[4, 0, 0]]], "load": [[[4, 0, 30]]], "peak_on": [], "tolerance": 0.2,
    "peer": [2, 1], "meshing": {},
}  # fmt: skip


def _file(name):
    """The file of this name in CORPUS. Without one, the part that needs it is skipped."""
    folder = os.environ.get("CORPUS")
    if folder and (path := Path(folder, name).absolute()).exists():
        return path
    print(f"skipped, since the variable CORPUS names no folder with {name}")
    return None


def _jobs():
    jobs = json.loads(path.read_text()) if (path := _file("jobs.json")) else {}
    names = os.environ.get("JOBS", "").split() if jobs else []
    if unknown := set(names) - set(jobs):
        raise SystemExit(f"failed: {path} has no job for {', '.join(unknown)}")
    return {
        name: jobs[name] | {"kind": "stress", "right": [jobs[name]["energy"]]}
        for name in names or jobs
    }


@functools.cache
def _small_parts():
    folder = tempfile.TemporaryDirectory()
    measured([sys.executable, HERE / "runners/small_part.py", folder.name])
    return folder


def _run(side, name, job):
    """One side's run in a fresh process, after the same kind of job on a small part."""
    warm_up = job | WARM_UP | {"file": f"{_small_parts().name}/bar.step"}
    jobs = json.dumps([warm_up, job | {"file": str(_file(name))}])
    if side == "peer":
        run = peer("ngsolve", jobs, repeats=1, runner="job", threads=[CORES])
    else:
        run = measured([sys.executable, HERE / "runners/job.py", jobs], threads=CORES)
    errors = [value / right - 1 for value, right in zip(run["values"], job["right"], strict=True)]
    return run | {"error": max(errors, key=abs), "peak": run["peak"] + run.get("reader", 0)}


def _compared(jobs):
    """Print a row for each job and side, and return the runs by side and by file."""
    print("| part | side | seconds | reading | unknowns | error | estimate | GB | ours / peer |")
    runs = {side: {} for side in SIDES}
    for name, job in jobs.items():
        for side in SIDES:
            runs[side][name] = run = _run(side, name, job)
            estimate = f"{run['estimate']:.2%}" if side == "ours" else ""
            ratio = runs[SIDES[0]][name]["seconds"] / run["seconds"]
            print(
                f"| {name} | {side} | {run['seconds']:.3g} | {run['reading']:.2g} "
                f"| {run['dofs']:,} | {run['error']:+.2%} | {estimate} | {run['peak']:.2f} "
                f"| {f'{ratio:.2f}' if side != SIDES[0] else ''} |",
                flush=True,
            )
    return runs


def corpus():
    """Each job of CORPUS to an estimated 1 % in energy, with reading the file on the clock."""
    if not (jobs := _jobs()):
        return None
    runs = _compared(jobs)
    for what, summary, most in (
        ("total", sum, 1),
        ("geometric mean", geometric_mean, 1.5),
    ):
        times = {side: summary(run["seconds"] for run in runs[side].values()) for side in SIDES}
        print(f"{what}: " + ", ".join(f"{side} {time:.3g} s" for side, time in times.items()))
        if len(times) == 2:
            target(f"the corpus, {what} over NGSolve's", times["ours"] / times["peer"], most=most)
    if ours := runs.get("ours", {}).values():
        target("the corpus, most GB", max(run["peak"] for run in ours), most=1.5)
        excess = max(abs(run["error"]) / run["estimate"] for run in ours)
        target("the corpus, true error over the estimate", excess, most=1)
    return runs


def _one_job(name, job):
    if not _file(name):
        return None
    runs = _compared({name: job})
    if len(runs) == 2:
        ratio = runs["ours"][name]["seconds"] / runs["peer"][name]["seconds"]
        target(f"{job['kind']} of `{name}`, time over NGSolve's", ratio, most=1)
    return runs


def vibration():
    """The three lowest frequencies of vslot.step in CORPUS. The error is the largest of theirs."""
    return _one_job("vslot.step", VSLOT)


def heat():
    """heatsink.step in CORPUS. The error is that of the heated face's mean rise in temperature."""
    return _one_job("heatsink.step", HEATSINK)


def housing():
    """Three modes of box_sides.step in CORPUS, for their memory. They have no reference."""
    if "ours" not in SIDES or not _file("box_sides.step"):
        return None
    run = _run("ours", "box_sides.step", HOUSING)
    frequencies = ", ".join(f"{value:.4g}" for value in run["values"])
    print(
        f"| {frequencies} Hz | {run['estimate']:.2%} | {run['dofs']:,} | {run['seconds']:.3g} s |"
    )
    target("vibration of `box_sides.step`, GB", run["peak"], most=4)
    return run


def signing_off():
    """Hot spots over the plain solve, and five load cases over the mean time of each alone."""
    runs, runner = {}, [sys.executable, HERE / "runners/signing_off.py"]
    print("| part | seconds | unknowns | with hot spots | first | bar | five cases | unknowns |")
    for name, job in _jobs().items() if "ours" in SIDES else ():
        warm_up = job | WARM_UP | {"file": f"{_small_parts().name}/bar.step", "tolerance": 0.02}
        jobs = json.dumps([warm_up, job | {"file": str(_file(name))}])
        runs[name] = run = measured([*runner, jobs], threads=CORES)
        print(
            f"| {name} | {run['seconds']:.3g} | {run['dofs']:,} | × {run['spots']:.2f} "
            f"| {run['value']:.4g} | {run['bar']:.1%} | × {run['five']:.2f} | {run['shared']:,} |",
            flush=True,
        )
        if "peak" in job:
            error = abs(run["value"] / job["peak"] - 1)
            target(
                f"the first hot spot of `{name}`, error over its bar", error / run["bar"], most=1
            )
    for key, what in (("spots", "hot spots"), ("five", "five load cases")) if runs else ():
        ratio = geometric_mean(run[key] for run in runs.values())
        target(f"{what} over one solve, geometric mean", ratio, most=2)
    return runs


def command():
    """The whole `stress` command for each job of CORPUS, from a cold start, and its own solve."""
    joined = lambda faces: "|".join(",".join(map(str, face[0])) for face in faces)
    runs = {}
    for name, job in _jobs().items() if "ours" in SIDES else ():
        force = ",".join(map(str, job["force"]))
        flags = f"--clamp={joined(job['clamp'])}", f"--force={joined(job['load'])}={force}"
        with tempfile.TemporaryDirectory() as folder:
            arguments = "stress", "--geometry", _file(name), *flags, "--out", folder
            runner = [sys.executable, HERE / "runners/command.py"]
            runs[name] = run = measured([*runner, *arguments], threads=CORES)
        run["rest"] = run["wall"] - run["seconds"]
        print(
            f"| {name} | whole {run['wall']:.3g} s | solve {run['seconds']:.3g} s "
            f"| rest {run['rest']:.3g} s | {run['peak']:.2f} GB |",
            flush=True,
        )
    if runs:
        worst = max(run["rest"] / max(3, run["seconds"] / 3) for run in runs.values())
        target("a command's time beyond its solve, over 3 s or a third of that", worst, most=1)
    return runs
