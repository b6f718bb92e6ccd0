"""Iterations of the Dune engine's multigrid, for a run under mpirun. Prints JSON."""

import json

import ufl
from ours import exact, poisson, solid

from ddfem_app import Solver
from ddfem_app.geometry import Ball
from ddfem_app.problems import ReactionAdvection


def advected():
    """−0.1 Δu + (3, 1)·∇u = f in a disc, with `exact` as its solution."""
    shape, velocity = Ball(0.4, (0, 0)), ufl.as_vector([3.0, 1.0])
    source = lambda x: ufl.dot(velocity, ufl.grad(exact(x))) - 0.1 * ufl.div(ufl.grad(exact(x)))
    return ReactionAdvection(
        domain=shape, boundary={shape: exact}, diffusivity=0.1, velocity=(3.0, 1.0), source=source
    )


CASES = {
    "`poisson`, order 1": (poisson, 0.002, 1),
    "`poisson`, order 2": (poisson, 0.004, 2),
    "advection, order 1": (advected, 0.0022, 1),
    "advection, order 2": (advected, 0.0044, 2),
    "a 3D solid, order 2": (solid, 0.11, 2),
}

if __name__ == "__main__":
    found = {}
    for name, (problem, h, order) in CASES.items():
        solver = Solver(problem(), h=h, order=order, engine="dune")
        solution = solver.solve()
        found[name] = {
            "dofs": solution.dofs,
            "iterations": solver._setup.assembler.linear.iterations,
            "norm": float(solution.integrate(lambda x, U, DU: ufl.dot(U, U))),
        }
    print(json.dumps({"cases": found}))
