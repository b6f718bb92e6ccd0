"""Redraw the comparisons of the DDFEM paper. Needs `make fitted`.

    python examples/paper/redraw.py [--quick] [--out DIR] [EXPERIMENT ...]

Everything takes about 20 minutes, most of it for Cahn–Hilliard and the twisted beam. `--quick`
takes coarse grids and short runs.
"""

import argparse
from pathlib import Path

import numpy as np
from geometry_figures import draw_grid, draw_weights
from matplotlib.figure import Figure

from ddfem_app import compare
from ddfem_app.pictures.side_by_side import draw_fields, draw_solutions
from ddfem_app.problems.cases import Cantilever, Chemistry, Spinodal, StreamFunction, TwistedBeam
from ddfem_app.timesteppers import Every

MIXED = ["CompactDDM", "DDM1", "Mix0DDM"]
NITSCHE = ["CompactDDM", "DDM1", "NSDDM"]


def poisson(out, quick):
    runs = compare(StreamFunction(), MIXED, h=0.04 if quick else 0.01)
    runs.plot(out / "psi.png")

    def velocity(psi):
        return lambda x: psi.grid.at_points(psi.values, x)[1][:, 0, ::-1] * [-1, 1]

    samples = {name: velocity(run.solution) for name, run in runs.items()}
    figure = draw_fields(runs["Fitted"].solution.grid.plan.region, samples, ["V_x", "V_y"])
    figure.savefig(out / "velocity.png", dpi=130, bbox_inches="tight")
    return runs


def chemistry(out, quick):
    runs = compare(Chemistry(), MIXED, **{"h": 0.04, "until": 0.2} if quick else {})
    runs.plot(out / "species.png")
    return runs


def cahn_hilliard(out, quick):
    early = {}

    def keep_step_40(name):
        def keep(solution):
            if solution.time <= 2.01e-4:
                early[name] = solution

        return [Every(keep)]

    runs = compare(Spinodal(), NITSCHE, keep_step_40, **{"h": 0.04, "until": 1e-5} if quick else {})
    draw_solutions({name: early[name] for name in runs}, out / "phases-early.png")
    runs.plot(out / "phases.png")
    panel = Figure(figsize=(6, 3.5), layout="tight").subplots()
    for name, run in runs.items():
        panel.semilogx(run.history["t"][1:], run.history["energy"][1:], label=name)
    panel.set(xlabel="t", ylabel="energy")
    panel.legend()
    panel.figure.savefig(out / "energy.png", dpi=130)
    return runs


def cantilever(out, quick):
    runs = compare(Cantilever(), MIXED, **{"h": 0.1, "refine": 1} if quick else {})
    runs.plot(out / "cantilever.png")
    return runs


def twisted_beam(out, quick):
    beam = (
        TwistedBeam(angle=np.pi / 16, load_steps=1, stretch=(1, 1, 8)) if quick else TwistedBeam()
    )
    runs = compare(beam, NITSCHE[:1] if quick else NITSCHE, order=1 if quick else None)
    runs.plot(out / "twisted-beam.png")
    return runs


def geometry(out, quick):
    draw_weights(out / "weights.png")
    draw_grid(out / "grid.png")
    return ""


EXPERIMENTS = [geometry, poisson, chemistry, cahn_hilliard, cantilever, twisted_beam]

if __name__ == "__main__":
    by_name = {draw.__name__.replace("_", "-"): draw for draw in EXPERIMENTS}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("names", nargs="*", metavar="EXPERIMENT", help=", ".join(by_name))
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--out", type=Path, default=Path("out/paper"))
    options = parser.parse_args()
    if set(options.names) - set(by_name):
        parser.error(f"choose from {', '.join(by_name)}")
    options.out.mkdir(parents=True, exist_ok=True)
    for name in options.names or by_name:
        print(f"{name}\n{by_name[name](options.out, options.quick)}\n", flush=True)
