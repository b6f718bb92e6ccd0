"""Modes: the eigenpairs of a problem that is linearised at its steady state."""

from __future__ import annotations

import numpy as np

from ..errors import InputError, warn
from ..symbolic import Expr, derivative, vector, zero
from .algebra.eigen import Davidson, Eigenpairs
from .algebra.system import System
from .equilibrium import SteadySolve
from .forms.batches import Moment, NotFinite
from .forms.point_masses import point_masses
from .grid.cuts import CutMeshSpec
from .results.peak import samples
from .results.solution import Solution, solution_of
from .setup import Setup

TOLERANCE = {2: 1e-6, 3: 1e-3}
"""The error that is left in a mode's shape. That in its eigenvalue is about the square."""


class Linearised:
    """A setup's `system`, which is of this `form`, with its steady state `U` and its `mass_form`.

    A linear problem's state is zero. `inertia` is the density or the capacity, if there is one.
    """

    def __init__(self, setup: Setup) -> None:
        snapshot, form, t = setup.snapshot, setup.form, 0.0
        if snapshot.family.has_density and not snapshot.equation.density:
            raise InputError("the modes of a solid need its mass; give density")
        if lacking := snapshot.family.lacks.get("modes"):
            raise InputError(f"modes do not take the stiffening by a {lacking}; leave that out")
        if snapshot.equation.places.scalars:
            raise InputError("modes take no `scalars`; leave that component out")
        if snapshot.view.is_complex:
            raise InputError("modes take no complex numbers")
        if snapshot.equation.has_mass_matrix(form.dim):
            raise InputError("modes take no matrix as the mass; write the equation for M U")
        system, U = System(form, setup.assembler), setup.measure.space.zeros().ravel()
        if not system.is_linear:
            steady = SteadySolve(setup)
            U, t = steady.U.ravel(), steady.time or 0.0
            system = System(form := setup.timed_form([t]), setup.assembler) if t else system
        self.setup, self.form, self.system, self.U, self.t = setup, form, system, U, t
        self.inertia = snapshot.equation.density or snapshot.equation.capacity
        self.mass_form = form.of_mass(snapshot.mass, self.inertia)
        self.moment = system.moment = Moment(t, t, U)
        forms = point_masses(form, isinstance(setup.spec, CutMeshSpec))
        self.hanging = [(own, System(own, setup.assembler, False).residual(U)) for own in forms]
        """The forms of `point_masses`, each with its residual."""


def eigen_of(problem: Linearised) -> Davidson:
    """The eigenproblem K u = λ M u.

    M has no ghost penalty, which would give small cut cells modes of their own.
    """
    setup, form, system, U, t = problem.setup, problem.form, problem.system, problem.U, problem.t
    snapshot, equation, inertia, m = (
        setup.snapshot,
        setup.snapshot.equation,
        problem.inertia,
        form.m,
    )
    mass = System(problem.mass_form, setup.assembler, False)
    mass.moment = problem.moment
    try:
        (inertias := mass.linearise(U)[1]).eliminate_zeros()  # before K takes its memory
        matrices = system.linearise(U)[1], inertias
    except NotFinite as failure:
        raise failure.explain() from None

    def growth(x: Expr, U: Expr, DU: Expr) -> Expr:
        """For each row, a bound on the rate at which the sources feed it."""
        sources = [equation.terms[name] for name in ("S_i", "S_e") if name in equation.terms]
        slopes = derivative(lambda V: sum((S(t, x, V, DU) for S in sources), zero(m)), U)
        factors = inertia(t, x, U, DU) if inertia else [1.0] * m
        rates = [
            sum(abs(slopes[i, j]) if i != j else slopes[i, i] for j in range(m)) for i in range(m)
        ]
        weighed = zip(rates, factors, snapshot.mass, strict=True)
        return vector([rate / (c * weight) if weight else 0.0 for rate, c, weight in weighed])

    reader, points, ids = samples(setup.measure.embedding)
    state = points, reader @ U.reshape(-1, m), np.zeros((len(points), m, form.dim))
    rates = np.nan_to_num(setup.measure.compiled(growth, m)(*state, material_ids=ids), posinf=0)
    least = -system.sharing.ranks.max(rates.max(initial=0))
    hanging = np.array([column for _, column in problem.hanging]).reshape(-1, len(U)).T
    return Davidson(system, setup.bodies, *matrices, least, hanging)


def solutions_of(setup: Setup, pairs: Eigenpairs, count: int) -> list[Solution]:
    """The lowest pairs as Solutions, each with the sign that makes its largest value positive."""
    modes, ranks, scale = [], setup.measure.space.ranks, setup.snapshot.view.depth**0.5
    for value, column in zip(pairs.values[:count], pairs.vectors.T, strict=False):
        inside = setup.bodies.readings @ column.reshape(-1, setup.form.m)
        high, low = (ranks.max((sign * inside).max(initial=0)) for sign in (1, -1))
        modes.append(solution_of(setup, column * scale * (1.0 if high >= low else -1.0)))
        modes[-1].eigenvalue = float(value)
    return modes


def lowest_modes(setup: Setup, count: int) -> list[Solution]:
    """The lowest modes on the setup's own grid."""
    setup.check_surfaces()
    (eigen := eigen_of(Linearised(setup))).start(count)
    pairs = eigen.complete(TOLERANCE[setup.form.dim])
    share = 0.03 if setup.spec.order == 1 else 0.1  # beyond it, an eigenvalue is over 1 % off
    if (is_fine := pairs.values[:count] > share * eigen.highest).any():
        warn(
            f"from mode {is_fine.argmax() + 1} on, a wave spans only a few cells, so the "
            "eigenvalue is too high; use a smaller h, a higher order or a tolerance"
        )
    return solutions_of(setup, pairs, count)
