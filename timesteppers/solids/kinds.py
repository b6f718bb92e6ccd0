"""Which equation a solid obeys in time."""

from __future__ import annotations

import copy

from ...problems.snapshot import ProblemSnapshot
from ...solvers.setup import Setup


def has_inertia(snapshot: ProblemSnapshot) -> bool:
    """Whether the problem is a solid with a density."""
    return snapshot.equation.density is not None


def is_quasi_static(snapshot: ProblemSnapshot) -> bool:
    """Whether it is a solid with no density. One with a `mass` keeps the M ∂ₜU of any Problem."""
    is_solid = snapshot.family.has_density
    return is_solid and not has_inertia(snapshot) and snapshot.problem.mass is None


def with_loads_in_full(setup: Setup) -> Setup:
    """For a solid that takes load steps: the setup in which t is the time, not a share of load."""
    problem = copy.copy(setup.snapshot.problem)
    vars(problem).update(_ramps_loads=False, prepare=lambda solve: None)  # it has been prepared
    snapshot = ProblemSnapshot(problem, lambda other: None, setup.snapshot)
    return Setup(snapshot, setup.method, setup.spec, setup.engine, setup)
