"""Modes: the eigenpairs of a problem that is linearised at its steady state."""

from __future__ import annotations

import contextlib
import functools
import math
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse

from ..errors import InputError, quietly, warn
from ..problems.supports import Pressure
from ..symbolic import Expr, derivative, vector, zero
from .algebra.buckling import BucklingSolver
from .algebra.eigen import Davidson, Eigenpairs
from .algebra.null_space import Imbalance
from .algebra.system import System
from .equilibrium import SteadySolve
from .forms.batches import Moment, NotFinite
from .forms.form import WeakForm
from .forms.loading import stress_stiffness
from .forms.point_masses import point_masses
from .grid.cuts import CutDiscretisation, CutMeshSpec
from .results.estimate import Estimate
from .results.peak import samples
from .results.solution import Origin, Solution, solution_of
from .setup import Setup

MOST_MODES = 500
TOLERANCE = {2: 1e-6, 3: 1e-3}
"""The error that is left in a mode's shape. That in its eigenvalue is about the square."""


@dataclass(frozen=True)
class Sought:
    """The eigenpairs to find: the lowest `count`, and as many more as it takes to pass `reach`."""

    count: int
    use: Literal["modes", "prestress", "buckling", "harmonic"] = "modes"
    reach: float = -math.inf

    @property
    def quantity(self) -> str:
        return "factor" if self.use == "buckling" else "frequency"

    def check(self, values: np.ndarray, dim: int) -> None:
        """Raise `TooFew` unless these eigenvalues, which may be too high, pass the `reach`."""
        if (last := values[self.count - 1]) < self.reach:
            growth = min((self.reach / last) ** (dim / 4) if last > 0 else 3.0, 3.0)
            raise TooFew(replace(self, count=math.ceil(growth * self.count) + 1))


def check_sought(setup: Setup, sought: Sought) -> None:
    """Refuse what has no such eigenpairs."""
    if setup.form.shocks.is_hyperbolic:
        raise InputError(
            "a gas, or an equation that may have shocks, has no modes; step it in time"
        )
    if sought.count > MOST_MODES:
        raise InputError(
            f"{sought.count} modes are more than {MOST_MODES}, the limit; ask for fewer"
        )
    what = "a harmonic response" if sought.use == "harmonic" else sought.use
    if sought.use != "modes" and not setup.snapshot.family.has_density:
        raise InputError(f"{what} is for a solid; use Elasticity")
    if sought.use != "modes" and not isinstance(setup.spec, CutMeshSpec):
        raise InputError(f"{setup.method.name} takes no {what.removeprefix('a ')}; use SharpDDM")


class TooFew(Exception):
    """More pairs must be sought, as its argument says."""


class Linearised:
    """A setup's `system`, which is of this `form`, with its steady state `U` and its `mass_form`.

    That state is zero if it does not matter. `inertia` is the density or the capacity, if any.
    """

    def __init__(self, setup: Setup, sought: Sought, state: Solution | None = None) -> None:
        snapshot, form, use = setup.snapshot, setup.form, sought.use
        if snapshot.family.has_density and not snapshot.equation.density and use != "buckling":
            raise InputError("the modes of a solid need its mass; give density")
        if refusal := snapshot.family.lacks.get(use):
            raise InputError(refusal)
        if snapshot.equation.places.scalars:
            raise InputError("modes take no `scalars`; leave that component out")
        if snapshot.view.is_complex:
            raise InputError("modes take no complex numbers")
        if snapshot.equation.has_mass_matrix(form.dim):
            raise InputError("modes take no matrix as the mass; write the equation for M U")
        system, U = System(form, setup.assembler), setup.measure.space.zeros().ravel()
        self.moment, self.is_loaded = Moment(U0=U), False
        if use == "harmonic":  # a free body has no static response
            with contextlib.suppress(Imbalance), quietly():
                U, self.is_loaded = SteadySolve(setup).U.ravel(), True
        elif not system.is_linear or use != "modes":
            with contextlib.nullcontext() if use == "modes" else quietly():
                state = state or SteadySolve(setup).solution()
            U, self.is_loaded = state._values.ravel(), use != "modes"
            self.moment = replace(state._moment, U0=U)
            if state.time:
                system = System(form := setup.timed_form([state.time]), setup.assembler)
        self.setup, self.form, self.system, self.U, self.t = setup, form, system, U, self.moment.t
        self.use, system.moment = use, self.moment
        self.inertia = snapshot.equation.density or snapshot.equation.capacity
        self.mass_form = form.of_mass(snapshot.mass, self.inertia)
        forms = point_masses(form, isinstance(setup.spec, CutMeshSpec))
        self.hanging = [(own, System(own, setup.assembler, False).residual(U)) for own in forms]
        """The forms of `point_masses`, each with its residual."""

    def stress_stiffness(self) -> sparse.csr_array:
        """The symmetric part of the stiffness that the loads add."""
        form = stress_stiffness_of(self.setup, self.form, self.t)
        (system := System(form, self.setup.assembler, False)).moment = self.moment
        matrix = system.linearise(self.U)[1]
        is_skew = any(
            isinstance(c, Pressure) for _, c in form.model.BT.diffuse + form.model.BT.on_walls
        )
        return sparse.csr_array(matrix + matrix.T) / 2 if is_skew else matrix


def stress_stiffness_of(setup: Setup, form: WeakForm, t: float = 0.0) -> WeakForm:
    """The form of the stiffness that a solid's loads add. Collective."""
    results, embedding = setup.snapshot.results, setup.measure.embedding
    assert isinstance(embedding, CutDiscretisation)
    stress = results["stress"]
    stress = functools.partial(stress, t) if stress.takes_time else stress  # type: ignore[assignment]
    return stress_stiffness(form, embedding, stress, results["spinning"])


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
    if problem.use == "buckling":
        softening = -problem.stress_stiffness()
        return BucklingSolver(system, setup.bodies, system.linearise(U)[1], softening)
    mass = System(problem.mass_form, setup.assembler, False)
    mass.moment = problem.moment
    try:
        (inertias := mass.linearise(U)[1]).eliminate_zeros()  # before K takes its memory
        matrices = system.linearise(U)[1], inertias
        if problem.use == "prestress" and not equation.finite_strain:  # which has it already
            matrices = matrices[0] + problem.stress_stiffness(), inertias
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


class Found(NamedTuple):
    """Eigenpairs on the grid of a problem, with the relative errors of what is sought."""

    problem: Linearised
    pairs: Eigenpairs
    eigen: Davidson
    errors: np.ndarray | None = None
    state_error: float = 0.0
    """That of the energy of the steady state."""

    def solutions(self, count: int) -> list[Solution]:
        """The lowest as Solutions, each with the sign that makes its largest value positive."""
        setup, modes = self.problem.setup, []
        ranks, is_buckling = setup.measure.space.ranks, self.problem.use == "buckling"
        for k, value in enumerate(self.pairs.values[:count].tolist()):
            if value >= self.eigen.limit:
                break
            column = self.pairs.vectors[:, k]
            inside = setup.bodies.readings @ column.reshape(-1, setup.form.m)
            high, low = (ranks.max((sign * inside).max(initial=0)) for sign in (1, -1))
            scale = 1 / max(high, low) if is_buckling else setup.snapshot.view.depth**0.5
            modes.append(mode := solution_of(setup, column * scale * (1 if high >= low else -1)))
            mode.eigenvalue, mode.factor = value, value if is_buckling else None
            gap = np.abs(np.delete(self.pairs.values, k) - value).min(initial=np.inf)
            state = self.problem.U.reshape(-1, setup.form.m)
            gap /= max(abs(value), 1e-290)
            mode._origin = Origin(self.problem.use, state, self.problem.t or None, gap)
            if self.errors is not None:
                name, size = (
                    ("factor", value)
                    if is_buckling
                    else ("frequency", abs(value) ** 0.5 / math.tau)
                )
                error = max(float(self.errors[k]), self.state_error)
                mode.estimates = {name: Estimate(size, error, None, False)}
        return modes


def screened(state: Solution, most: float) -> tuple[list[Solution], float]:
    """The first buckling mode on the grid of a static state, and how far it was sought."""
    assert state._setup is not None
    check_sought(state._setup, sought := Sought(1, "buckling"))
    eigen = eigen_of(problem := Linearised(state._setup, sought, state))
    eigen.limit = min(eigen.limit, most)
    eigen.start(1)
    return Found(problem, eigen.converged(0.05), eigen).solutions(1), eigen.limit


def on_own_grid(setup: Setup, sought: Sought) -> Found:
    """The pairs on the setup's own grid."""
    setup.check_surfaces()
    (eigen := eigen_of(problem := Linearised(setup, sought))).start(sought.count)
    pairs = eigen.complete(TOLERANCE[setup.form.dim])
    sought.check(pairs.values, setup.form.dim)
    share = 0.03 if setup.spec.order == 1 else 0.1  # beyond it, an eigenvalue is over 1 % off
    is_fine = pairs.values[: sought.count] > share * eigen.highest
    if is_fine.any() and sought.use != "buckling":
        warn(
            f"from mode {is_fine.argmax() + 1} on, a wave spans only a few cells, so the "
            "eigenvalue is too high; use a smaller h, a higher order or a tolerance"
        )
    return Found(problem, pairs, eigen)
