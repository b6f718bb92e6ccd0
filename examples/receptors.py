"""A ligand in a cell binds to receptors, which diffuse along its membrane."""

from ddfem_app import BndFlux_v, Problem, Solver, TimeStepper
from ddfem_app.geometry import Ball

binding = lambda U: 2 * U[0] * (1 - U[1]) - U[1]


class Receptors(Problem):
    domain = Ball(1, (0, 0))
    components, names = 2, ("ligand", "bound")
    surfaces = {"bound": domain}
    boundary = {domain: BndFlux_v(lambda U: -binding(U))}

    def F_v(self, DU):
        return [DU[0, :], 0.2 * DU[1, :]]

    def S_i(self, U):
        return [0, binding(U)]

    def initial(self, x):
        return [1.5 + x[0], 0]


stepper = TimeStepper(Solver(Receptors(), h=0.1), dt=0.05)
stepper.run(0.3).plot("receptors.png")
print("share of the receptors that are bound in the end:", stepper.run(8)((1, 0))[1])
print("total of the ligand:", stepper.history["integral"][-1].sum())
