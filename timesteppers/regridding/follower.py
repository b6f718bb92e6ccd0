"""Which cubes a run has halved, and which it should have."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ...errors import InputError, OutOfReach, SolveError
from ...geometry.lattice import halves
from ...solvers.forms.roughness import resolving
from ...solvers.grid import MeshSpec
from ...solvers.grid.marks import MOST_LEVELS, Marks
from ...solvers.grid.memory import Size
from ...solvers.setup import Setup
from ...symbolic import rows
from .indicator import TOLERANCE, RefinementIndicator, density_of
from .regrid import Regrid
from .transfer import completed

OUTRUN = 0.75
"""A step is taken again on a new grid if it leaves a cell short of so many halvings."""

LINGER = 0.4
"""A cube stays halved until it has so many more than it needs, or the grid would flicker."""

WORTH = 0.1
"""Cubes are joined only if this share of them can be, or if others are halved."""

FADED = 0.1
"""What has faded below this share of its widest range is no longer magnified."""

LARGE = 0.1
"""A user's indicator asks for the finest cells above this share of its largest value, and for one
level less with each further factor of 4."""

_WIDEST = 6  # cubes of each level that lie ahead of a moving front, at most


class Follower:
    """For a run on the grid of `given`. `check` refuses a size that would not fit in memory."""

    def __init__(self, regrid: Regrid, given: Setup, check: Callable[[Size], None]) -> None:
        self.regrid, self._check = regrid, check
        if regrid.levels > (most := MOST_LEVELS[dim := given.spec.region.dim]):
            raise InputError(f"a grid in {dim}D takes at most {most} levels, not {regrid.levels}")
        self._spec = given.spec_for(regrid.levels, check)
        self._own = self._spec.as_marks()
        self._density = density_of(regrid.indicator) if regrid.indicator else None
        self.is_idle = self._density is not None
        """Whether a user's indicator has been zero all along."""
        self._sources: tuple[Any, Marks] = None, self._own
        self.notes: dict[str, Any] = {"pace": 0.0, "ranges": 0.0}
        """How far the last step moved U, and its widest ranges so far. A checkpoint keeps them."""
        self._depths: tuple[Setup | None, tuple[np.ndarray, ...]] = None, ()

    def start(self, given: Setup) -> Setup:
        """On the grid that the shape and the data ask for."""
        marks = self._own | resolving(given.snapshot, given.spec, self.regrid.levels)
        return Setup(given.snapshot, given.method, self._planned(marks), given.engine)

    def settled(self, setup: Setup) -> Setup:
        """On one that also resolves the initial state."""
        while True:
            values = setup.initial_values()
            demand = self.demand(setup, values)
            if not (
                marks := self._extended(setup, demand, 0.0, 0.0) or self._between(setup, demand)
            ):
                self.notes["ranges"] = demand.ranges.tolist()
                return setup
            setup = setup.moved(self._planned(marks), values)[0]

    def _between(self, setup: Setup, demand: RefinementIndicator) -> Marks | None:
        """More marks, if `initial` does between the nodes what they do not show."""
        initial, present, levels = setup.snapshot.initial, setup.spec.marks, self.regrid.levels
        if initial is None or present is None or self._density:
            return None
        units = np.where(setup.bodies.mass > 0, 1 / demand.ranges.clip(min=1e-100), 0.0).tolist()
        missed = lambda x, U, DU: rows(units, initial(x, m=len(units)) - U)
        try:
            is_missed = demand.sizes_of(missed, levels) > 4 * TOLERANCE[1]
        except (OutOfReach, SolveError):  # it is undefined in places, and read elsewhere there
            return None
        marks = present | self._marks(setup, is_missed * (np.floor(demand.depths) + 1))
        return marks if marks.count > present.count else None

    def resumed(self, setup: Setup, halved: np.ndarray) -> Setup:
        """On the grid whose marks have this table."""
        self.is_idle = False
        return setup.on(self._planned(self._own.plus(halved[:, 0], halved[:, 1:])))

    def moved(self, setup: Setup, marks: Marks, U: np.ndarray) -> tuple[Setup, np.ndarray]:
        """On the grid with these marks, and U interpolated there."""
        space, values = setup.measure.space, U.reshape(-1, setup.form.m)
        other, given = setup.moved(self._planned(marks), values)
        return other, completed(space, values, other.measure.embedding, given)

    def _planned(self, marks: Marks) -> MeshSpec:
        spec = self._spec.following(marks, self.regrid.levels)
        try:
            self._check(spec.size())
        except InputError as reason:
            raise SolveError(f"{reason}, or fewer levels") from None
        return spec

    def _cubes(self, setup: Setup) -> tuple[np.ndarray, ...]:
        """For each cell, how often it was halved, and the level and the place of its cube."""
        if self._depths[0] is not setup:
            own = setup.measure.space.grid.corners(slice(None))
            depths = self._own.generations(own) / own.shape[2]
            self._depths = setup, (depths, *self._own.cubes_of(own))
        return self._depths[1]

    def demand(self, setup: Setup, U: np.ndarray) -> RefinementIndicator:
        """That of a state."""
        values, least = U.reshape(-1, setup.form.m), FADED * np.array(self.notes["ranges"])
        return RefinementIndicator(setup.bodies, values, self._cubes(setup)[0], least)

    def _wanted(self, demand: RefinementIndicator, t: float) -> np.ndarray:
        if self._density is None:
            return demand.built_in(self.regrid.levels)
        sizes = demand.sizes_of(functools.partial(self._density, t), self.regrid.levels)
        largest = demand.ranks.max(sizes.max())
        self.is_idle = self.is_idle and not largest
        return self.regrid.levels - 1 + np.log2(sizes.clip(min=1e-300) / (LARGE * largest or 1)) / 2

    def _for_sources(self, setup: Setup, t: float) -> Marks:
        """One that starts late or moves may be too narrow for the cells to show it in U."""
        if self._sources[0] != (now := (setup.snapshot, t)):
            self._sources = now, resolving(setup.snapshot, self._spec, self.regrid.levels, t)
        return self._sources[1]

    def _marks(self, setup: Setup, wanted: np.ndarray) -> Marks:
        """For cells of these depths, with room to move. A cube is halved twice at most."""
        (_, levels, places), space = self._cubes(setup), setup.measure.space
        targets = np.minimum(np.ceil(wanted).clip(0, self.regrid.levels).astype(int), levels + 2)
        twice, own = targets == levels + 2, (targets > 0) & (targets <= levels + 1)
        above = places[own] >> (levels + 1 - targets)[own, None]
        marks = Marks(self._own.lattice).plus(targets[own] - 1, above)
        marks = marks.plus(levels[twice].repeat(2**space.dim) + 1, halves(places[twice]))
        marks = functools.reduce(Marks.__or__, space.ranks.gather(marks))
        travel = self.notes["pace"] * self.regrid.every
        return marks.grown(lambda level: min(1 + int(travel * 2**level), _WIDEST))

    def renewed(self, setup: Setup, U: np.ndarray, t: float) -> Marks | None:
        """The marks for a state, or None if the present ones will do."""
        wanted, present = self._wanted(self.demand(setup, U), t), setup.spec.marks
        assert present is not None
        marks = self._own | self._marks(setup, wanted) | self._for_sources(setup, t)
        # A cut cell that grew by more would rest on too little of the old ones.
        marks |= present & (self._marks(setup, wanted + LINGER) | present.inner())
        if (marks | present).count > present.count or marks.count < (1 - WORTH) * present.count:
            return marks
        return None

    def outrun(self, setup: Setup, start: np.ndarray, U: np.ndarray, t: float) -> Marks | None:
        """Note a step. If it has outrun the grid, these are the marks to take it again with."""
        demand = self.demand(setup, U)
        self.notes = self.notes | {"pace": demand.travel(start.reshape(-1, setup.form.m))}
        if not (marks := self._extended(setup, demand, OUTRUN, t)):  # else it may have overshot
            self.notes["ranges"] = np.maximum(demand.ranges, self.notes["ranges"]).tolist()
        return marks

    def _extended(
        self, setup: Setup, demand: RefinementIndicator, short: float, t: float
    ) -> Marks | None:
        """More marks, if a cell that could be smaller is `short` of so many halvings."""
        wanted, present = self._wanted(demand, t), setup.spec.marks
        assert present is not None
        lacks = (wanted - demand.depths)[demand.depths < self.regrid.levels]
        marks = present
        if demand.ranks.max(lacks.max(initial=0.0)) > short:
            marks |= self._marks(setup, wanted)
        if (marks | (sources := self._for_sources(setup, t))).count > marks.count:
            marks |= sources.grown(lambda level: 1)
        return marks if marks.count > present.count else None
