"""Which equation a solid obeys in time."""

from __future__ import annotations

import copy

from ...problems.statement import Statement
from ...solvers.setup import Setup


def has_inertia(statement: Statement) -> bool:
    """Whether the problem is a solid with a density."""
    return statement.equation.density is not None


def is_quasi_static(statement: Statement) -> bool:
    """Whether it is a solid with no density. One with a `mass` keeps the M ∂ₜU of any Problem."""
    is_solid = statement.family.has_density
    return is_solid and not has_inertia(statement) and statement.problem.mass is None


def with_loads_in_full(setup: Setup) -> Setup:
    """For a solid that takes load steps: the setup in which t is the time, not a share of load."""
    problem = copy.copy(setup.statement.problem)
    vars(problem).update(_ramps_loads=False, prepare=lambda solve: None)  # it has been prepared
    statement = Statement(problem, lambda other: None, setup.statement)
    return Setup(statement, setup.method, setup.plan, setup.engine, setup)
