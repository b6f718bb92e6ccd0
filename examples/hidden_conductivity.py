"""Recover a conductivity of 20 × 20 values from the temperatures at 361 probes."""

import numpy as np
import ufl

from ddfem_app import Sampled, Solver, optimise
from ddfem_app.geometry import Box
from ddfem_app.problems import Poisson


class Plate(Poisson):
    domain, values, source = Box((0, 0), (1, 1), name="edge"), np.zeros((20, 20)), 10.0
    boundary = {"edge": 0.0}

    def diffusivity(self, x):
        return ufl.exp(Sampled(self.values, self.domain)(x))


x, y = np.meshgrid(*[np.linspace(0, 1, 20)] * 2, indexing="ij")
truth = 0.8 * np.exp(-((x - 0.3) ** 2 + (y - 0.65) ** 2) / 0.03)
probes = np.stack([x, y], axis=-1)[1:, 1:].reshape(-1, 2) - 1 / 38
measured = Solver(Plate(values=truth), h=1 / 40).solve()(probes)


def misfit(solution):
    roughness = sum((np.diff(solution.problem.values, axis=a) ** 2).sum() for a in (0, 1))
    return ((solution(probes) - measured) ** 2).sum() + 1e-4 * roughness


best = optimise(Plate(), misfit, {"values": (-2, 2)}, h=1 / 25, tolerance=0.01)
print(f"largest error {np.abs(best.parameters['values'] - truth).max():.3f} of {truth.max():.3f}")
