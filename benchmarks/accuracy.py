"""Print the accuracy tables of docs/accuracy.md. Run it from the repository's root."""

import sys
import warnings

sys.path[:0] = ["tests", "examples"]

from manufactured import Advected, Manufactured, Nonlinear, errors
from mixed_conditions import Plate

from ddfem_app import Solver
from ddfem_app.diffuse_domain import METHODS
from ddfem_app.geometry import Ball, Box
from ddfem_app.problems.cases import StreamFunction

SIZES = (40, 80, 160)


def row(name, *cells):
    print("|", " | ".join([name, *cells]), "|", flush=True)


def listed(problem, *method, **settings):
    return ", ".join(
        f"{e:.1e}".replace("e-0", "e-") for e in errors(problem, SIZES, *method, **settings)
    )


def main():
    warnings.filterwarnings("ignore", "Mix0DDM")
    for method in [name for name in METHODS if name != "Fitted"]:
        row(method, *(listed(Manufactured(kinds={"all": k}), method) for k in ("value", "flux")))
    plate = Box((-0.43, -0.31), (0.41, 0.37), name="edge") - Ball(0.15, (0.05, 0), name="hole")
    row("Robin", listed(Manufactured(kinds={"all": "robin"})))
    row("through-flow", listed(Advected()))
    row("1 + u²", listed(Nonlinear()))
    row("plate", listed(Manufactured(domain=plate, kinds={"edge": "flux", "hole": "value"})))
    row("P2", listed(Manufactured(), order=2))
    sphere = Manufactured(domain=Ball(0.4, (0, 0, 0), name="all"))
    solution = Solver(sphere, h=1 / 56).solve()
    row("sphere", str(solution.dofs), f"{solution.error(sphere.exact):.1e}")
    solution = Solver(StreamFunction(), **StreamFunction.defaults).solve()
    miss = solution.integrate(lambda x, U, DU: U[0]) / -0.00536136 - 1
    row("poisson", str(solution.dofs), f"{abs(miss):.2%}")
    solution = Solver(Plate()).solve()
    row("NAFEMS T4", str(solution.dofs), f"{abs(solution((0.6, 0.2))[0] / 18.25 - 1):.2%}")


if __name__ == "__main__":
    main()
