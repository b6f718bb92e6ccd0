"""The DDFEM paper's first example as a plain model class: advection and diffusion on a disc.

−∇·(D∇u) + ∇·(bu) + 0.01 u = 0.1 (1 − |x|²),   u = sin πx sin πy on the boundary
"""

from ufl import as_vector, dot, outer, pi, sin

from ddfem_app import BndValue, Problem, Solver
from ddfem_app.geometry import Ball

disc = Ball(1, (0, 0), name="rim")


class Model:
    boundary = {"rim": BndValue(lambda t, x: [sin(pi * x[0]) * sin(pi * x[1])])}

    def F_c(t, x, U):
        return outer(U, 3 * as_vector([x[1], -x[0]]))

    def F_v(t, x, U, DU):
        return (0.1 - 0.05 * dot(x, x)) * DU

    def S_i(t, x, U, DU):
        return -0.01 * U

    def S_e(t, x, U, DU):
        return [0.1 * (1 - dot(x, x))]


if __name__ == "__main__":
    for method in ("DDM1", "Mix0DDM", "NDDM", "NSDDM", "CompactDDM"):
        solution = Solver(Problem.from_model(Model, disc), method, h=0.025, refine=2).solve()
        print(f"{method:10}  u(0, 0) = {solution((0, 0))[0]:.5f}")
    solution.plot("out/plain_model.png")
