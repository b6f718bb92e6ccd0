"""Print the accuracy tables of docs/accuracy.md. Run it from the repository's root."""

import sys
import warnings

sys.path[:0] = ["tests", "examples"]

import flows
import numpy as np
from known_answers import KNOWN, judged
from manufactured import Advected, Manufactured, Nonlinear, errors
from mixed_conditions import Plate
from solid_cases import Cook
from thick_plate import ThickPlate

from ddfem_app import Solver
from ddfem_app.geometry import Ball, Box
from ddfem_app.problems.cases import Cantilever, Chemistry, Spinodal, StreamFunction, TwistedBeam
from ddfem_app.transformers.diffuse_domain import METHODS
from ddfem_app.workflows.settings import settings_for, solver_for, stepper_for

SIZES = (40, 80, 160)
FEWER = {
    "a layer of reaction": (1e-2, 1e-3),
    "a small cavity in 3D": (1e-2, 1e-3),
}
"""Tolerances for the problems that take minutes at the others."""

TOLERANCES = {ThickPlate: 0.03}
SPINODAL = (2.540, 2.32, 1.6, 1.25)


def row(name, *cells):
    print("|", " | ".join([name, *cells]), "|", flush=True)


def listed(problem, *method, sizes=SIZES, **settings):
    return ", ".join(
        f"{e:.1e}".replace("e-0", "e-") for e in errors(problem, sizes, *method, **settings)
    )


def slopes():
    warnings.filterwarnings("ignore", "Mix0DDM")
    for method in [name for name in METHODS if name != "Fitted"]:
        discs = (Manufactured(kinds={"all": kind}) for kind in ("value", "flux"))
        row(method, *(listed(disc, method, order=1) for disc in discs))
    plate = Box((-0.43, -0.31), (0.41, 0.37), name="edge") - Ball(0.15, (0.05, 0), name="hole")
    for name, problem, sizes in (
        ("values", Manufactured(), (10, 20, 40)),
        ("fluxes", Manufactured(kinds={"all": "flux"}), (10, 20, 40)),
        ("Robin", Manufactured(kinds={"all": "robin"}), (10, 20, 40)),
        ("through-flow", Advected(), (10, 20, 40)),
        ("1 + u²", Nonlinear(), (10, 20, 40)),
        (
            "plate",
            Manufactured(domain=plate, kinds={"edge": "flux", "hole": "value"}),
            (10, 20, 40),
        ),
        ("sphere", Manufactured(domain=Ball(0.4, (0, 0, 0), name="all")), (5, 10, 20)),
    ):
        sharp = (listed(problem, sizes=sizes, order=order) for order in (1, 2, 3))
        row(name, *sharp, listed(problem, "CompactDDM", sizes=sizes[1:]))


def high_orders():
    for name, problem, sizes in (
        ("values", Manufactured(), (5, 10, 20)),
        ("fluxes", Manufactured(kinds={"all": "flux"}), (5, 10, 20)),
        ("sphere", Manufactured(domain=Ball(0.4, (0, 0, 0), name="all")), (2.5, 5)),
    ):
        row(name, *(listed(problem, sizes=sizes, order=order) for order in (4, 5, 6)))


def references():
    first = lambda x, U, DU: U[0]
    for problem, quantity, reference in (
        (StreamFunction(), lambda u, _: u.integrate(first), -0.00536136),
        (Chemistry(), lambda u, _: u.integrate(lambda x, U, DU: U[2]), 0.34213),
        (Spinodal(), lambda _, history: history["energy"][[0, 5, 20, 40]], SPINODAL),
        (Cantilever(), lambda u, _: u((1.3, 0))[1], -0.75456),
        (TwistedBeam(), lambda u, _: u.energy, 122),
        (TwistedBeam(defaults={"order": 3}), lambda u, _: u.energy, 122),
        (Plate(), lambda u, _: u((0.6, 0.2))[0], 18.25),
        (Cook(), lambda u, _: u((48, 52))[1], 23.96),
        (ThickPlate(), lambda u, _: u.stress((2, 0, 0.6))[1, 1], -5.38),
    ):
        settings = settings_for(problem)
        solver = solver_for(problem, settings)
        stepper, end = stepper_for(solver, settings) or (None, None)
        solution = stepper.run(end) if stepper else solver.solve(TOLERANCES.get(type(problem)))
        misses = np.atleast_1d(quantity(solution, stepper and stepper.history) / reference - 1)
        row(type(problem).__name__, f"{solution.dofs:,}", ", ".join(f"{m:+.2%}" for m in misses))


def flow():
    for order in (2, 3):
        solve = lambda problem, order=order, **h: Solver(problem, order=order, **h).solve()
        rings = (solve(flows.behind_a_grid(), h=h) for h in (0.1, 0.05, 0.025))
        table = np.transpose([flows.errors(ring, flows.kovasznay) for ring in rings])
        row(f"ring, order {order}", *(", ".join(f"{e:.1e}" for e in own) for own in table))
        past = solve(flows.past_a_cylinder())
        drop = past.pressure((0.15, 0.2)) - past.pressure((0.25, 0.2))
        misses = np.array([*flows.coefficients(past), drop]) / (flows.DRAG, flows.LIFT, flows.DROP)
        row(f"cylinder, order {order}", f"{past.dofs:,}", *(f"{m - 1:+.3%}" for m in misses))


def estimates():
    """For docs/accuracy.md: the true error, its estimate and the unknowns."""
    for name in KNOWN:
        cells = []
        for tolerance in FEWER.get(name, (1e-2, 1e-3, 1e-4)):
            solution, error, estimate = judged(name, tolerance)
            cells.append(f"{error:.1e}, {estimate:.1e}, {solution.dofs:,}".replace("e-0", "e-"))
        if cells:
            row(name, *cells)


if __name__ == "__main__":
    for name in sys.argv[1:] or ("slopes", "high_orders", "references", "flow", "estimates"):
        globals()[name]()
