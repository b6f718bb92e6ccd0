"""The discrete adjoint of a run: its Runge–Kutta stages, transposed and taken from last to first.

A run keeps no states. They are computed again: of N steps, every √N-th is kept, and the stages
between two of those.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..errors import InputError, quietly
from ..solvers.algebra.scalars import solver_of
from ..solvers.engines.engine import Solve
from ..solvers.forms.batches import Moment
from ..solvers.setup import Setup
from .operators import Operator, Recent
from .schemes import Tableau
from .stages import Stages, Taken

MASS, IMPLICIT, EXPLICIT = range(3)


class Term(NamedTuple):
    """One summand z · R(U) of a run's Lagrangian, where R is one of the stages' `operators`."""

    part: int
    moment: Moment
    U: np.ndarray
    z: np.ndarray


class _Stage(NamedTuple):
    moment: Moment
    weight: float
    U: np.ndarray


class _Keeping(Stages):
    """Lists the stages that it has `solved`."""

    solved: list[_Stage]

    def solve(self, moment: Moment, weight: float, known: np.ndarray, U: np.ndarray) -> np.ndarray:
        self.solved.append(_Stage(moment, weight, U := super().solve(moment, weight, known, U)))
        return U


@dataclass(frozen=True)
class Run:
    """The steps that have led to a Solution: the first `count` of those `taken`."""

    scheme: Tableau
    taken: Sequence[Taken]
    count: int

    def reversal(self, setup: Setup, last: np.ndarray) -> Reversal:
        """Take them again. Refused unless that leads to the `last` state."""
        return Reversal(setup, self.scheme, self.taken[: self.count], last)


class Reversal:
    """Goes through a run backwards, as often as it is asked to."""

    def __init__(
        self, setup: Setup, scheme: Tableau, steps: Sequence[Taken], last: np.ndarray
    ) -> None:
        self._scheme, self._steps, self._stages = scheme, steps, _Keeping(setup, scheme)
        stages, form = self._stages, setup.timed_form()
        batches = (batch for part in stages.operators for batch in part.system.batches)
        lagging = {form.U0, form.DU0, form.LU}
        lags = any(lagging & batch.integrand.residual.needs for batch in batches)
        if setup.measure.space.ranks.any(np.array(lags or stages.capacity_varies)):
            raise InputError("a run with advection, or a mass that varies, has no sensitivities")
        self._every, self._kept = math.isqrt(len(steps)) + 1, []
        self._inverses: dict[float, Solve] = Recent()
        stages.solved = []
        self._initial = setup.initial_values().ravel()
        with quietly():
            U, self._first = stages.consistent(0.0, self._initial), stages.solved
            for number, (t, dt, window) in enumerate(steps):
                self._kept += [U] * (number % self._every == 0)
                stages.solved = []
                U = stages.step(t, dt, U, window)
        gap, size = setup.measure.space.ranks.max(np.abs([U - last, last]).max(axis=1))
        if not gap <= 1e-5 * size:
            raise InputError(
                "this run has no sensitivities, since it was resumed, or its problem, grid or "
                "scheme changed on the way; run it in one go, with h given"
            )
        self.by_start = np.zeros(0)
        """After a sweep, the quantity's derivative by the initial values."""

    def stages_of(self, setup: Setup | None = None) -> Stages:
        """The run's own, or those of a slightly different problem."""
        return Stages(setup, self._scheme) if setup else self._stages

    def sweep(self, load: np.ndarray) -> Iterator[tuple[list[float], list[Term]]]:
        """Each step's times and terms, for a quantity whose derivative by the last U is given."""
        stages = self._stages
        for number, U in reversed(list(enumerate(self._kept))):
            segment = []
            for t, dt, window in itertools.islice(self._steps[number * self._every :], self._every):
                stages.solved, start = [], U
                U = stages.step(t, dt, U, window)
                segment.append((stages.times_of(t, dt, window), dt, start, stages.solved))
            for times, dt, start, solved in reversed(segment):
                stages.prepare_for(*times)
                opening = _Stage(Moment(times[0], times[0], start), math.nan, start)
                own = [opening] * (len(solved) < len(times) - 1) + solved
                terms, load = self._back(opening, own, dt, load)
                yield times, terms
        if self._first:  # rows with no mass were solved for at the start
            opening = _Stage(Moment(0.0, 0.0, self._initial), math.nan, self._initial)
            terms, load = self._back(opening, self._first, 0.0, load)
            yield [0.0], terms
        self.by_start = load

    def _back(
        self, opening: _Stage, own: list[_Stage], dt: float, load: np.ndarray
    ) -> tuple[list[Term], np.ndarray]:
        """The terms of one step, and the derivative by the state that it began with."""
        evolves, scheme, terms = self._stages.evolves, self._scheme, []
        multipliers, passed = np.zeros((len(own), len(load))), np.zeros(len(load))
        for i, stage in reversed(list(enumerate(own))):
            for part, table in ((IMPLICIT, scheme.implicit), (EXPLICIT, scheme.explicit)):
                if table is not None and (weights := dt * table[i + 1 : len(own), i]).any():
                    z = evolves * (weights @ multipliers[i + 1 :])
                    terms.append(Term(part, stage.moment, stage.U, z))
                    load = load + self._transposed(terms[-1])
            if stage is opening:
                passed = load
            else:
                solve, scales = self._inverse(stage), np.where(evolves, stage.weight, 1.0)
                z = -solve(load)
                if not self._stages.operators[IMPLICIT].system.is_linear:
                    z -= solve(self._lacking(Term(IMPLICIT, stage.moment, stage.U, scales * z)))
                multipliers[i], weighted = z, scales * z
                terms += [Term(MASS, stage.moment, stage.U, z)]
                terms += [Term(IMPLICIT, stage.moment, stage.U, weighted)]
            load = np.zeros(len(load))
        terms.append(
            Term(MASS, opening.moment, opening.U, -1.0 * evolves * multipliers.sum(axis=0))
        )
        return terms, passed + self._transposed(terms[-1])

    def _transposed(self, term: Term) -> np.ndarray:
        operator: Operator = self._stages.operators[term.part]
        product = operator.matrix(term.moment, term.U).T @ term.z
        return operator.system.sharing.whole(product) + self._lacking(term)

    def _lacking(self, term: Term) -> np.ndarray:
        (system := self._stages.operators[term.part].system).moment = term.moment
        return system.lacking(term.U, term.z)

    def _inverse(self, stage: _Stage) -> Solve:
        """What solves with the transposed Jacobian of a stage."""
        mass, implicit, _ = self._stages.operators
        if not (solve := self._inverses.get(stage.weight)) or not implicit.is_constant:
            weights = sparse.diags_array(np.where(self._stages.evolves, stage.weight, 1.0))
            matrix = mass.matrix(stage.moment, stage.U)
            matrix = (matrix + weights @ implicit.matrix(stage.moment, stage.U)).T.tocsr()
            bodies, reduced = self._stages.setup.bodies, implicit.system.reduced(matrix)
            solve = solver_of(implicit.system, bodies, reduced, often=implicit.is_constant)
            self._inverses[stage.weight] = solve
        is_free = ~implicit.system.fixed
        return lambda load: is_free * solve(is_free * load)
