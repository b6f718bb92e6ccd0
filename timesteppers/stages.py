"""One Runge–Kutta step of M ∂ₜU + I(t, U) + E(t, U) = 0, with I implicit and E explicit."""

from __future__ import annotations

import contextlib
import functools
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..errors import SolveError
from ..solvers.algebra.components import ConnectedComponents
from ..solvers.algebra.newton import (
    ApproximateNewton,
    Correct,
    Equations,
    ModifiedNewton,
    Residual,
    StageLineSearch,
    explaining,
    newton,
)
from ..solvers.algebra.null_space import NullSpace
from ..solvers.algebra.scalars import solver_of
from ..solvers.algebra.system import System
from ..solvers.forms.batches import Moment, NotFinite
from ..solvers.forms.form import WeakForm
from ..solvers.positivity import stepped_form
from ..solvers.setup import Setup
from ..symbolic import ARGUMENTS, REGION, Pointwise, inputs, rows, vector, walk
from ..symbolic.replay import UndefinedAt
from .operators import Operator, Recent
from .schemes import Tableau

Window = tuple[float, float]
"""The earliest and the latest time at which a step may read data."""

Taken = tuple[float, float, Window]
"""The start of a step, its length and its window."""


class Steps(ABC):
    """Takes Runge–Kutta steps. The methods that are not abstract suit a shape that stands still."""

    def step(self, t: float, dt: float, U: np.ndarray, window: Window = (0, np.inf)) -> np.ndarray:
        """The state at t + dt, with data read within the `window`. Raises `SolveError`."""
        try:
            return self._attempt(t, dt, U, window)
        except (NotFinite, UndefinedAt) as failure:
            if t == window[0] == 0:  # data may be infinite at the start; 1/√t has its mean at dt/4
                return self.step(t, dt, U, (dt / 4, window[1]))
            raise failure.explain() if isinstance(failure, NotFinite) else failure from None

    @abstractmethod
    def _attempt(self, t: float, dt: float, U: np.ndarray, window: Window) -> np.ndarray: ...

    @abstractmethod
    def stages_at(self, t: float) -> Stages:
        """The stage equations on the grid of the time t."""

    def bodies_at(self, t: float) -> ConnectedComponents:
        """The bodies of the shape at the time t."""
        return self.stages_at(t).setup.bodies

    def longest(self, t: float, dt: float) -> float:
        """dt, or as much of it as the shape's motion allows."""
        return dt

    def carried(self, t: float, U: np.ndarray, end: float) -> np.ndarray:
        """Transfer a state from the grid of the time t to that of `end`."""
        return U


class Factorisation(NamedTuple):
    """A stage's Jacobian, Newton's correction with it, and the pressures that it leaves free."""

    matrix: sparse.csr_array
    correct: Correct
    pressures: list[NullSpace]


class Stages(Steps):
    """Solves the stages of a diagonally implicit or IMEX scheme on one grid.

    Rows with zero mass are algebraic constraints: all their terms are implicit, at the new time
    alone. If the grid `stays` for the whole run, it pays to tabulate the explicit terms.
    """

    def __init__(
        self, setup: Setup, scheme: Tableau, earlier: Stages | None = None, stays: bool = False
    ) -> None:
        self._stays, self.taken = stays, list[Taken]()
        """The steps that lead to the latest state. One that is taken again is replaced."""
        self.setup, self._scheme, self._bodies = setup, scheme, setup.bodies
        self._mass = setup.snapshot.mass_diagonal()
        self.evolves = np.tile(np.array(self._mass) > 0, len(self._bodies.space.nodes))
        self.factorisations: int = earlier.factorisations if earlier else 0
        self._forms: dict[tuple, tuple[WeakForm, ...]] = earlier._forms if earlier else {}
        equation = setup.snapshot.equation
        self._capacity, self.capacity_varies = equation.capacity or equation.density, False
        if self._capacity:
            trace = self._capacity.trace(setup.form.dim, setup.form.m)
            read = set(map(id, walk([trace.expression()], inputs)))
            self.capacity_varies = any(id(trace.symbols[name]) in read for name in ("t", "U"))
        self._split(stepped_form(setup))

    def _split(self, form: WeakForm) -> None:
        setup, mass = self.setup, self._mass
        names = ["S_e"] if setup.snapshot.problem.implicit_advection else ["S_e", "F_c"]
        implicit, explicit = self._shares(names if self._scheme.explicit is not None else [])
        if (key := (form, self._scheme)) not in self._forms:  # they keep their programs
            of_mass = form.of_mass(mass, self._capacity, self.capacity_varies)
            self._forms = {key: (of_mass, form.part(implicit), form.part(explicit))}
        systems = [System(part, setup.assembler) for part in self._forms[key]]
        self.mass, self._implicit = map(Operator, systems[:2])
        self._explicit = self._tabulated(systems[2])
        self._factors: dict[float, Factorisation] = Recent()
        self._constant_factors: dict[float, Factorisation] = Recent()
        vars(self).pop("_constant_and_rest", None)
        self._form, self._advects_explicitly = form, "F_c" in explicit and bool(form.model.F_c)

    def _shares(self, names: list[str]) -> tuple[dict[str, list[float]], dict[str, list[float]]]:
        """Weights for `WeakForm.part`: of all other terms, and of those named in rows with mass."""
        named = {name: [float(weight > 0) for weight in self._mass] for name in names}
        none = [0.0] * len(self._mass)
        return {name: [1 - share for share in named.get(name, none)] for name in ARGUMENTS}, named

    def _tabulated(self, system: System) -> Operator:
        space = self._bodies.space
        return Operator(system, space if self._stays and space.order == 1 else None)

    @functools.cached_property
    def _constant_and_rest(self) -> tuple[Operator, Operator] | None:
        """The implicit terms in two parts, if all but S_e and F_c have a constant matrix."""
        is_worthwhile = self._stays and self.mass.is_constant and not self._implicit.is_constant
        if not is_worthwhile or self._scheme.explicit is not None:
            return None
        system = lambda shares: System(self._form.part(shares), self.setup.assembler)
        names = [name for name in ("S_e", "F_c") if name in self.setup.snapshot.equation.terms]
        for count in range(1, len(names) + 1):
            others, named = self._shares(names[:count])
            if (constant := Operator(system(others))).is_constant:
                return constant, self._tabulated(system(named))
        return None

    def prepare_for(self, *times: float) -> None:
        """Make the form valid at these times, for terms that need t as a number."""
        if (form := stepped_form(self.setup, times)) is not self._form:
            self._split(form)

    def stages_at(self, t: float) -> Stages:
        return self

    @functools.cached_property
    def weights(self) -> np.ndarray:
        """The weight of each nodal value in ∫ M U, as nodes × m, if the capacity is fixed."""
        return self._column_sums(0.0, np.zeros(len(self.evolves)))

    def _column_sums(self, t: float, U: np.ndarray) -> np.ndarray:
        matrix, space = self.mass.matrix(Moment(t, t, U), U), self._bodies.space
        return space.sharing.whole(matrix.T @ np.ones(len(U))).reshape(-1, space.m)

    def swept(self, moment: Moment, U: np.ndarray) -> np.ndarray:
        """The rate at which a moving boundary takes in M U."""
        form, swept = self._form, self._form.model.swept
        assert swept is not None
        make = lambda: form.with_terms(-swept(form.t, form.x, form.U, form.DU))
        system = System(form.kept("swept", make), self.setup.assembler, has_ghost=False)
        system.moment = moment
        return system.residual(U)

    def amount(self, t: float, U: np.ndarray) -> np.ndarray:
        """The vector M U, tested with each basis function."""
        with contextlib.suppress(SolveError):  # a term that is undefined at t is hardly in it
            self.prepare_for(t)
        if self.capacity_varies:
            return self._bodies.space.sharing.whole(self.mass.matrix(Moment(t, t, U), U) @ U)
        return self.mass(Moment(t, t, U), U)

    def holding(self, t: float, U: np.ndarray) -> np.ndarray | None:
        """The nodes' weights in what a run conserves, or None if they are the measure's.

        A capacity that follows U is left out: ∫ c U is no heat, and leaps at a peak of c.
        """
        if not self._capacity or not self.mass.system.is_linear:
            return self.conserved
        evolves, plain = np.array(self._mass) > 0, self._bodies.measure.weights[:, None]
        return np.where(evolves, self._column_sums(t, U), plain)

    @functools.cached_property
    def conserved(self) -> np.ndarray | None:
        """The nodes' weights in what a band's tails or its δ conserve, if no value is given."""
        form, BT = self.setup.form, self.setup.form.model.BT
        traits = self.setup.spec.band.traits
        has_delta = BT.equation.places.on_boundary and not traits.is_exact
        if (traits.conserves_weight and not has_delta) or BT.BndValueExt or BT.has_supports:
            return None
        weight = rows(form.model.weight(form.x, form.m), vector([1.0] * form.m))
        part = form.kept("weight", lambda: form.with_terms(-weight))
        ones = np.ones((len(self._bodies.space.nodes), form.m))
        return System(part, self.setup.assembler).residual(ones).reshape(ones.shape)

    def stable_step(self, t: float, U: np.ndarray) -> float:
        """About the longest step that the CFL condition of explicit advection allows here."""
        if not self._advects_explicitly:
            return np.inf
        form, embedding, space = self._form, self._bodies.embedding, self._bodies.space
        cells = np.flatnonzero(embedding.is_inner)
        centre = np.full((1, form.dim), 1 / (form.dim + 1))
        arrays = space.state(U.reshape(-1, form.m), cells, centre)
        state = {s: a[:, 0] for s, a in zip((form.x, form.U0, form.DU0), arrays, strict=True)}
        # Upwinding makes up for what Euler's step adds to a wave, but less so above order 1.
        share = 0.5 if self._scheme.order == 1 < space.order else 1.0
        state |= {form.h: share * space.spacing(cells), form.t0: t, REGION: embedding.spec.region}
        rates = Pointwise([form.streamlines.explicit_rate], list(state))(state, len(cells))[0]
        if self._capacity:
            capacity = self._capacity(form.t0, form.x, form.U0, form.DU0)
            sizes = Pointwise([capacity], list(state))(state, len(cells))[0]
            sizes = np.linalg.norm(sizes.reshape(len(cells), form.m, -1), axis=2)
            rates /= np.where(sizes > 0, sizes, np.inf).min(axis=1)
        return 1 / float(space.ranks.max(np.nan_to_num(rates).max(initial=1e-300)))

    def decay_rates(self, t: float, U: np.ndarray, error: np.ndarray) -> np.ndarray:
        """For each component, the rate at which its own terms wear its `error` away.

        It is a Rayleigh quotient without the coupling to other components, which for a wave only
        passes the error on. A constraint follows each, and a flow's velocity counts as one.
        """
        space, moment, mass = self._bodies.space, Moment(t, t, U), np.array(self._mass)
        groups = np.arange(space.m) * (np.arange(space.m) >= min(space.constraints, default=0))
        error, rates = error.reshape(-1, space.m), np.zeros(space.m)
        work = lambda forces: space.sharing.total(error * forces.reshape(error.shape))
        is_split = self._scheme.explicit is not None
        parts = [self._implicit, *[self._explicit] * is_split]
        terms = lambda U: sum(part(moment, U) for part in parts)
        with contextlib.suppress(SolveError):  # the terms may be undefined there
            amounts = work(self.mass(moment, U + error.ravel()) - self.mass(moment, U))
            forces = terms(U)
            for members in (groups == group for group in np.unique(groups[mass > 0])):
                moved = U + (error * (members | (mass == 0))).ravel()
                loss = work(terms(moved) - forces)[members].sum()
                rates[members] = loss / max(amounts[members].sum(), 1e-290)
        return rates

    def consistent(self, t: float, U: np.ndarray) -> np.ndarray:
        """A consistent initial state: U with its Dirichlet values set and constraints solved."""
        with contextlib.suppress(SolveError):  # values such as 1/√t take hold with the first step
            self.prepare_for(t)
            (system := self._implicit.system).hold(t)
            U = np.where(system.fixed, system.values, U)
        if self.evolves.all():
            return U
        with explaining():
            return self.solve(Moment(t, t, U), 0.0, self.mass(Moment(t, t, U), U), U)

    def _attempt(self, t: float, dt: float, U: np.ndarray, window: Window) -> np.ndarray:
        self.prepare_for(*(times := self.times_of(t, dt, window)))
        U = self._stages(times, dt, U)
        while self.taken and self.taken[-1][0] + self.taken[-1][1] / 2 > t:
            self.taken.pop()
        self.taken.append((t, dt, window))
        return U

    def times_of(self, t: float, dt: float, window: Window) -> list[float]:
        """Those at which a step reads its data: at its start, and then in each stage."""
        return np.clip(t + dt * np.append(0.0, self._scheme.times), *window).tolist()

    @property
    def operators(self) -> tuple[Operator, Operator, Operator]:
        """The mass, the implicit terms and the explicit ones."""
        return self.mass, self._implicit, self._explicit

    def _moment(self, t: float, t0: float, start: np.ndarray) -> Moment:
        return Moment(t, t0, start)

    def _stages(self, times: list[float], dt: float, start: np.ndarray) -> np.ndarray:
        """The last stage. `times` has the start of the step, and then the time of each stage."""
        scheme, U, t = self._scheme, start, times[0]
        pairs = [(scheme.implicit, self._implicit), (scheme.explicit, self._explicit)]
        known = np.tile(self.mass(Moment(t, t, start), start), (len(scheme.times), 1))
        for i, time in enumerate(times[1:]):
            moment = self._moment(time, t, start)
            if i or scheme.implicit[0, 0]:
                U = self.solve(moment, dt * scheme.implicit[i, i], known[i], U)
            for weights, part in pairs:
                if weights is not None and weights[i + 1 :, i].any():
                    known[i + 1 :] -= dt * np.outer(weights[i + 1 :, i], part(moment, U))
        is_watched = self._form.model.BT.equation.positive  # by a `ShockSensor`
        systems = [part.system for _, part in pairs if not (part.system.is_linear or is_watched)]
        if any(system.crosses_pole(start, U) for system in systems):
            raise SolveError("U steps across a pole, where a denominator in the equation is zero")
        return U

    def solve(self, moment: Moment, weight: float, known: np.ndarray, U: np.ndarray) -> np.ndarray:
        """Solve one stage, M U + weight · I(U) = known, from the guess U.

        No Jacobian of a nonlinear part outlives its stage, so a resumed run repeats every digit.
        Where S_e and F_c are mild, that of the other terms serves, and is factorised only once.
        """
        if parts := self._constant_and_rest:
            with contextlib.suppress(SolveError):
                return self._solved(parts, moment, weight, known, U)
        return self._solved((self._implicit,), moment, weight, known, U)

    def _solved(
        self,
        parts: tuple[Operator, ...],
        moment: Moment,
        weight: float,
        known: np.ndarray,
        U: np.ndarray,
    ) -> np.ndarray:
        """Solve a stage in which I is the sum of the `parts`. Only the first is in the Jacobian."""
        system, weights = parts[0].system, np.where(self.evolves, weight, 1.0)
        system.hold(moment.t)
        known, is_whole = self.evolves * known, len(parts) == 1
        if self._has_kinks:  # a search along a correction must not move the Dirichlet values
            U = np.where(system.fixed, system.values, U)

        def residual(U: np.ndarray) -> np.ndarray:
            return self.mass(moment, U) + weights * sum(part(moment, U) for part in parts) - known

        def linearised(U: np.ndarray) -> tuple[np.ndarray, Correct]:
            factors = self._factorised(parts[0], moment, weight, U)  # first: it brings I(U) along
            return residual(U), factors.correct

        is_linear = is_whole and system.is_linear and self.mass.system.is_linear
        strategy = self._strategy(residual) if is_whole else ApproximateNewton(self._bodies)
        return newton(Equations(is_linear, residual, linearised), U, strategy)[0]

    def _strategy(self, residual: Residual) -> ModifiedNewton:
        if self._has_kinks:
            return StageLineSearch(self._bodies, residual)
        return ModifiedNewton(self._bodies)

    @property
    def _has_kinks(self) -> bool:
        """Whether the capacity changes within a step, or `stepped_form` has clipped a law."""
        return self.capacity_varies or self._form.model is not self.setup.form.model

    def _factorised(
        self, part: Operator, moment: Moment, weight: float, U: np.ndarray
    ) -> Factorisation:
        if part.system.is_empty and self.evolves.all():
            weight = 0.0  # the mass matrix serves for a step of any length
        factors = self._factors if part is self._implicit else self._constant_factors
        kept = factors.get(weight)
        if kept and self.mass.is_constant and part.is_constant:
            return kept
        system, weights = part.system, sparse.diags_array(np.where(self.evolves, weight, 1.0))
        stiffness = part.matrix(moment, U)
        matrix = self.mass.matrix(moment, U) + weights @ stiffness
        # A stabilisation that could follow the state may well be zero all along.
        if kept and not any(system.sharing.ranks.gather((matrix != kept.matrix).nnz)):
            return kept
        solve = solver_of(system, self._bodies, system.reduced(matrix), often=True)
        new = Factorisation(matrix, functools.partial(system.correction, matrix, solve), [])
        self.factorisations += 1
        if system.is_linear:
            factors[weight] = new
        return new
