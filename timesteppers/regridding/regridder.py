"""`Regrid`, and the strategy that the adaptive loop takes for it in a run in time."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError, OutOfReach, SolveError, whole
from ...solvers.adaptivity.loop import Strategy, adapt
from ...solvers.forms.roughness import resolving
from ...solvers.grid import MeshSpec
from ...solvers.grid.marks import MOST_LEVELS, Marks
from ...solvers.grid.memory import Size, TooLarge
from ...solvers.grid.planning import make_spec
from ...solvers.setup import Setup
from ...symbolic import Expr, rows
from ...transformers.profile import Cells
from .indicator import TOLERANCE, RefinementIndicator, density_of

OUTRUN = 0.75
"""A step is taken again on a new grid if it leaves a cell short of so many halvings."""

LINGER = 0.4
"""A cube stays halved until it has so many halvings too many, or the grid would flicker."""

WORTH = 0.1
"""Cubes are joined only if this share of them can be, or if others are halved."""

FADED = 0.1
"""A component that has faded below this share of its widest range is no longer magnified."""

LARGE = 0.1
"""A user's indicator asks for the finest cells above this share of its largest value, and for one
level less with each further factor of 4."""

_WIDEST = 6  # the most cubes of each level that lie ahead of a moving front


class Regrid:
    """Cells are halved up to `levels` times below h, and joined again, `every` so many steps.

    `indicator(x, U, DU)` replaces the built-in one. It is large, or true, where cells should be
    small.
    """

    def __init__(
        self, levels: int = 3, every: int = 5, indicator: Callable[..., Expr] | None = None
    ) -> None:
        self.levels, self.every = whole("levels", levels, 1), whole("every", every, 1)
        if indicator is not None and not callable(indicator):
            raise InputError(f"an indicator is a function of x, U and DU, not {indicator!r}")
        self.indicator = indicator

    def __repr__(self) -> str:
        return f"Regrid(levels={self.levels}, every={self.every})"


class Trial(NamedTuple):
    """A state U at the time t, which may have to be computed again on a finer grid."""

    setup: Setup
    U: np.ndarray
    t: float = 0.0
    dt: float = 0.0
    start: np.ndarray | None = None
    """The state that the step began with, or None if U is the initial state."""


class Regridder(Strategy):
    """Keeps the grid of a run fine enough. To solve is to take a step, or to sample `initial`.

    The loop only refines. Cubes are joined again by `renewed`, between steps.
    """

    def __init__(self, regrid: Regrid, given: Setup, check_size: Callable[[Size], None]) -> None:
        self.regrid, self._check_size, spec, levels = regrid, check_size, given.spec, regrid.levels
        if levels > (most := MOST_LEVELS[dim := spec.region.dim]):
            raise InputError(f"a grid in {dim}D takes at most {most} levels, not {levels}")
        if spec.band.traits.cells is Cells.MESH:
            raise InputError(f"{given.method.name} keeps its mesh; regrid with another method")
        if spec.has_band and spec.refine < levels:  # a band's cells are among the finest
            settings = spec.h, spec.order, levels, spec.stretch
            spec = make_spec(MeshSpec, spec.region.summary, given.method, check_size, *settings)
        self._fixed = spec.as_marks()  # what the shape asks for, whatever the state
        self._spec = replace(spec.with_marks(Marks(spec.lattice), levels), marks_only=True)
        self._density = density_of(regrid.indicator) if regrid.indicator else None
        self.is_idle = self._density is not None
        """Whether a user's indicator has been zero all along."""
        self.notes: dict[str, Any] = {"pace": 0.0, "ranges": 0.0}
        """How far the last step moved U, and its widest ranges so far. A checkpoint keeps them."""
        self._cubes = functools.lru_cache(1)(self._find_cubes)
        self._for_sources = functools.lru_cache(1)(
            lambda snapshot, t: resolving(snapshot, self._spec, levels, t)
        )

    def first_setup(self, given: Setup) -> Setup:
        """The setup on the grid that the shape and the data ask for."""
        marks = self._fixed | resolving(given.snapshot, given.spec, self.regrid.levels)
        return Setup(given.snapshot, given.method, self._checked(marks), given.engine)

    def resumed(self, setup: Setup, halved: np.ndarray) -> Setup:
        """The setup on a checkpoint's grid, whose marks have the table `halved`."""
        self.is_idle = False
        return setup.on(self._checked(self._fixed.plus(halved[:, 0], halved[:, 1:])))

    def renewed(self, setup: Setup, U: np.ndarray, t: float) -> MeshSpec:
        """The grid for this state, with cubes joined where they can be. It may be the present."""
        wanted, present = self._wanted(self.indicator(setup, U), t), setup.spec.marks
        assert present is not None
        marks = self._fixed | self._marks(setup, wanted) | self._for_sources(setup.snapshot, t)
        # A cut cell that grew by more than one level would rest on too little of the old ones.
        marks |= present & (self._marks(setup, wanted + LINGER) | present.inner())
        if (marks | present).count > present.count or marks.count < (1 - WORTH) * present.count:
            return self._checked(marks)
        return setup.spec

    def resolved(self, spec: MeshSpec, compute: Callable[[MeshSpec], Trial]) -> Trial:
        """What `compute` gives on the first grid, from `spec` on, that resolves its result."""
        self._compute = compute
        adapt(self, spec, self._check_memory)
        trial = self._trial
        del self._trial, self._indicator  # they would keep this grid alive beside the next
        return trial

    def initial_state(self, first: Setup) -> Trial:
        """`initial` at the nodes of a grid that resolves it."""

        def sampled(spec: MeshSpec) -> Trial:
            setup = first if spec is first.spec else self._trial.setup.moved(spec, self._trial.U)[0]
            return Trial(setup, setup.initial_values())

        return self.resolved(first.spec, sampled)

    def solve(self, spec: MeshSpec) -> None:
        self._trial = self._compute(spec)

    def estimate(self) -> None:
        self._indicator = self.indicator(self._trial.setup, self._trial.U)
        if self._trial.start is not None:
            self.notes = self.notes | {"pace": self._indicator.travel(self._trial.start)}

    def mark(self) -> Marks | None:
        (setup, _, t, _, start), indicator = self._trial, self._indicator
        wanted, marks = self._wanted(indicator, t), setup.spec.marks
        assert marks is not None
        count = marks.count
        lacks = (wanted - indicator.depths)[indicator.depths < self.regrid.levels]
        if indicator.ranks.max(lacks.max(initial=0.0)) > (0.0 if start is None else OUTRUN):
            marks |= self._marks(setup, wanted)
        # A source that starts late or moves may be too narrow for the cells to show it in U.
        if (marks | (sources := self._for_sources(setup.snapshot, t))).count > marks.count:
            marks |= sources.grown(lambda level: 1)
        if marks.count == count and start is None:
            marks |= self._between_nodes(setup, indicator)
        if marks.count > count:
            return marks  # U may have overshot, so its range is not noted
        self.notes["ranges"] = np.maximum(indicator.ranges, self.notes["ranges"]).tolist()
        return None

    def refine(self, marks: Marks) -> MeshSpec:
        return replace(self._spec, marks=marks)

    def _checked(self, marks: Marks) -> MeshSpec:
        self._check_memory((spec := self.refine(marks)).size())
        return spec

    def _check_memory(self, size: Size) -> None:
        try:
            self._check_size(size)
        except TooLarge as reason:
            raise SolveError(f"{reason}, or fewer levels") from None

    def _between_nodes(self, setup: Setup, indicator: RefinementIndicator) -> Marks:
        """The cubes in which `initial` does something that its nodal values do not show."""
        if (initial := setup.snapshot.initial) is None or self._density:
            return self._fixed
        scales = 1 / indicator.ranges.clip(min=1e-100)
        units = np.where(setup.bodies.mass > 0, scales, 0.0).tolist()
        missed = lambda x, U, DU: rows(units, initial(x, m=len(units)) - U)
        try:
            is_missed = indicator.largest_of(missed, self.regrid.levels) > 4 * TOLERANCE[1]
        except (OutOfReach, SolveError):  # `initial` is undefined in places
            return self._fixed
        return self._marks(setup, is_missed * (np.floor(indicator.depths) + 1))

    def _find_cubes(self, setup: Setup) -> tuple[np.ndarray, ...]:
        """For each cell, how often it was halved, and the level and the place of its cube."""
        corners = setup.measure.space.grid.corners(slice(None))
        return self._fixed.generations(corners) / corners.shape[2], *self._fixed.cubes_of(corners)

    def indicator(self, setup: Setup, U: np.ndarray) -> RefinementIndicator:
        """The refinement indicator of a state."""
        values, least = U.reshape(-1, setup.form.m), FADED * np.array(self.notes["ranges"])
        return RefinementIndicator(setup.bodies, values, self._cubes(setup)[0], least)

    def _wanted(self, indicator: RefinementIndicator, t: float) -> np.ndarray:
        """For each cell, how often it should have been halved."""
        if self._density is None:
            return indicator.wanted_depths(self.regrid.levels)
        sizes = indicator.largest_of(functools.partial(self._density, t), self.regrid.levels)
        largest = indicator.ranks.max(sizes.max())
        self.is_idle = self.is_idle and not largest
        return self.regrid.levels - 1 + np.log2(sizes.clip(min=1e-300) / (LARGE * largest or 1)) / 2

    def _marks(self, setup: Setup, wanted: np.ndarray) -> Marks:
        """The marks for cells of these depths, with room to move. None is halved over twice."""
        _, levels, places = self._cubes(setup)
        targets = np.minimum(np.ceil(wanted).clip(0, self.regrid.levels).astype(int), levels + 2)
        twice, rest = targets == levels + 2, (targets > 0) & (targets <= levels + 1)
        parents = places[rest] >> (levels + 1 - targets)[rest, None]
        marks = Marks(self._fixed.lattice).plus(targets[rest] - 1, parents)
        marks = marks.plus_children(levels[twice], places[twice])
        marks = functools.reduce(Marks.__or__, setup.measure.space.ranks.gather(marks))
        travel = self.notes["pace"] * self.regrid.every
        return marks.grown(lambda level: min(1 + int(travel * 2**level), _WIDEST))
