"""`Setup`: a problem with its method and its grid, which is all that a solve needs."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..errors import InputError, OutOfReach, SolveError, show
from ..geometry.cutting import Uncuttable
from ..geometry.field_domain import FieldDomain, MovingDomain
from ..geometry.motion import Motion
from ..problems.snapshot import ProblemSnapshot
from ..progress import stage
from ..symbolic import coordinate
from ..transformers.diffuse_domain import DiffuseDomain
from .algebra.components import ConnectedComponents
from .engines.engine import Assembler, load_engine
from .forms.checks import check_keys, saddle_doubt, spread_totals
from .forms.density import Density
from .forms.form import WeakForm
from .forms.interfaces import unbonded
from .forms.jumps import without_overshoot
from .forms.measure import Measure, measure_of
from .grid import Components, MeshSpec
from .grid.cuts import CutSimplices
from .grid.cuts.fitting import continued
from .grid.memory import Size, check_size
from .grid.periodic import check_walls
from .grid.planning import moved_to
from .grid.selection import SharedCells

USUAL_ORDERS = range(1, 4)
"""The orders that every method has, on every engine."""


@dataclass(frozen=True)
class Options:
    """The arguments of a `Solver`. None stands for what the user has left open."""

    method: DiffuseDomain
    h: float | None
    order: int | None
    refine: int
    engine: str
    cells: str | None = None
    follows_conditionals: bool = True
    """Whether a conditional on x divides the shape into materials. An old checkpoint's does not."""

    @property
    def leaves_grid_open(self) -> bool:
        return self.h is None and not self.refine


_MOST_SHARED = 0.05  # of a surface: sharp corners have less
_OF_CASES = 1.8  # times the memory: load cases keep two factorisations, and each case's last grid


class Common:
    """What load cases share on their present grids. Cases of one `group` have the same matrix."""

    def __init__(self) -> None:
        self.cells, self.groups = SharedCells(), dict[ProblemSnapshot, int]()
        self._grids: dict[Hashable, tuple[Assembler, dict[int, dict]]] = {}

    def __reduce__(self) -> tuple[type, tuple]:
        return type(None), ()

    def clear(self) -> None:
        """Forget the grids and their factorisations."""
        self._grids = {}

    def on(
        self, spec: MeshSpec, snapshot: ProblemSnapshot, build: Callable[[], Assembler]
    ) -> tuple[Assembler, dict]:
        """The assembler of a grid, and the store for the tangents of this case's group there."""
        marks = spec.marks.table().tobytes() if spec.marks else b""
        key = spec.h, spec.order, getattr(spec, "extra_cut_order", 0), marks
        if key not in self._grids:
            self._grids[key] = build(), {}
        assembler, tangents = self._grids[key]
        return assembler, tangents.setdefault(self.groups.get(snapshot, id(snapshot)), {})


def share_for_bends(snapshot: ProblemSnapshot) -> float:
    """The share of its budget that a default grid spends on holes. A solid needs their peaks."""
    return 1.0 if snapshot.family.is_displacement else 0.5


class Setup:
    """Builds the form, the grid and the quadrature when they are first needed, and keeps them.

    If the problem changes, its Solver makes another Setup. That takes the grid of the `earlier`
    one, if both have the same spec.
    """

    def __init__(
        self,
        snapshot: ProblemSnapshot,
        method: DiffuseDomain,
        spec: MeshSpec,
        engine: str,
        earlier: Setup | None = None,
        common: Common | None = None,
    ) -> None:
        self.common = common
        self.snapshot, self.method, self.spec, self.engine = snapshot, method, spec, engine
        self._assembler: Assembler | None = None
        self._timed: tuple[list[int], WeakForm] | None = None
        has_grid = earlier and earlier.spec is spec and earlier.components == self.components
        if earlier and has_grid and earlier._assembler:
            self._take(earlier._assembler)

    def __getstate__(self) -> dict[str, Any]:
        """The grid is kept, for the order of its nodes. Its engine may be missing on loading."""
        from .engines.embedded.assembly import EmbeddedAssembler

        bare = Setup(self.snapshot, self.method, self.spec, self.engine)
        bare._assembler = self._assembler and EmbeddedAssembler(self._assembler.embedding)
        return vars(bare)

    def on(
        self, spec: MeshSpec, shared: SharedCells | None = None, common: Common | None = None
    ) -> Setup:
        """The same form on another grid of the same region. With `shared`, it is built at once."""
        other = Setup(self.snapshot, self.method, spec, self.engine, common=common or self.common)
        other.form, other._timed = self.form, self._timed
        if shared:
            other._build_grid(shared)
        return other

    def moved(self, spec: MeshSpec, values: np.ndarray) -> tuple[Setup, np.ndarray]:
        """Like `on`, but the engine changes its grid in place. See `Assembler.moved`."""
        other = self.on(spec)
        assembler, values = self.assembler.moved(spec, values)
        other._take(assembler)
        return other, values

    def at(self, t: float, step: float | None = None, motion: Motion | None = None) -> Setup:
        """The setup of a moving shape at the time t, which a `step` of this length has reached."""
        motion = motion or self.snapshot.equation.motion
        assert motion is not None
        summary = motion.summary(self.spec.region.summary, t, step)
        check_keys(self.form.model.BT, summary.shape, t)
        try:
            check_walls(spec := moved_to(self.spec, summary))
            return self.on(spec)
        except Uncuttable as reason:
            raise InputError(
                f"the shape at t = {t:g} cannot be cut, since {reason}; use NSDDM"
            ) from None

    @property
    def is_nearly_incompressible(self) -> bool:
        """Whether it is a solid whose family advises against order 2, since that would lock."""
        return bool(self.snapshot.family.advice(2))

    def check_memory(self, size: Size, factors: int = 0) -> None:
        """Raise `TooLarge` unless a grid of this size fits. A run in time keeps some `factors`."""
        m, advects = self.snapshot.model.components, "F_c" in self.snapshot.equation.terms
        size = replace(size, coupling=_OF_CASES * size.coupling) if self.common else size
        check_size(size, m, load_engine(self.engine), factors, advects)

    def check_surfaces(self) -> None:
        """Refuse a grid on which a component on a surface would leak through a thin wall."""
        if not self.snapshot.equation.places.surfaces:
            return
        if (share := self.measure.presence.share_on_both_sides()[0]) > _MOST_SHARED:
            raise InputError(
                f"on {100 * share:.0f} % of a piece in `surfaces`, one cell holds both sides "
                "of a thin wall, and would join them; use refine, or a smaller h"
            )

    def saddle_doubt(self, is_steady: bool) -> str | None:
        """A warning of a constraint that the elements cannot keep."""
        if self.form.m == 1 or self.snapshot.equation.F_v_linear:
            return None
        return saddle_doubt(self.snapshot, self.form, self.assembler.embedding, is_steady)

    def form_of(self, model: type) -> WeakForm:
        """The steady form of a model on this shape."""
        region, epsilon, motion = self.spec.region, self.spec.epsilon, self.snapshot.equation.motion
        domain = MovingDomain(motion, region, epsilon) if motion else FieldDomain(region, epsilon)
        transformed = self.method.transform(model, domain)
        return WeakForm.of(transformed, self.snapshot.model.components, region.dim)

    @functools.cached_property
    def form(self) -> WeakForm:
        """The steady form."""
        return self.form_of(self.snapshot.model)

    def timed_form(self, times: Iterable[float] = ()) -> WeakForm:
        """`form` with t as a symbol, valid at these times.

        It stays the same object unless a term in plain Python takes a new turn at one of them.
        """
        replays = self.snapshot.replays
        for t in times if replays else ():
            for replay in replays:
                replay.meet(t)
        versions = [replay.version for replay in replays]
        if self._timed is None or self._timed[0] != versions:
            self._timed = versions, WeakForm.of(self.form.model, self.form.m, self.form.dim, True)
        return self._timed[1]

    def form_at(self, t: float | None) -> WeakForm:
        """The form of a state at the time t, or for None the steady one."""
        return self.form if t is None else self.timed_form([t])

    @property
    def assembler(self) -> Assembler:
        """The engine's grid, with its assembly and its solvers."""
        return self._assembler or self._build_grid(None)

    @property
    def components(self) -> Components:
        """What the function space needs to know of the equation."""
        BT, is_rubber = self.form.model.BT, self.is_nearly_incompressible
        return Components(self.form.m, BT.equation.lower_order, BT.constraints, is_rubber)

    def _build_grid(self, shared: SharedCells | None) -> Assembler:
        build = lambda: load_engine(self.engine).discretise(self.spec, self.components, shared)
        with stage("building the grid"):
            return self._take(
                self.common.on(self.spec, self.snapshot, build)[0] if self.common else build()
            )

    @property
    def tangents(self) -> dict | None:
        """Where this load case and others with its matrix keep that, and its factor."""
        assembler = self.assembler
        found = self.common and self.common.on(self.spec, self.snapshot, lambda: assembler)
        return found[1] if found and found[0] is assembler else None

    def _take(self, assembler: Assembler) -> Assembler:
        spread_totals(self.form, assembler.embedding)
        self._assembler = assembler
        return assembler

    def release(self) -> None:
        """Free what the grid and its engine have cached. It is made again if it is needed."""
        for holder in () if self.common else (self, self.assembler, self.assembler.embedding):
            for name in [*vars(holder)]:
                is_cached = isinstance(getattr(type(holder), name, None), functools.cached_property)
                if is_cached and name not in ("form", "measure"):
                    delattr(holder, name)

    @functools.cached_property
    def measure(self) -> Measure:
        """Quadrature over the shape."""
        return measure_of(self.assembler.embedding, self.form)

    @functools.cached_property
    def bodies(self) -> ConnectedComponents:
        """The shape's connected parts."""
        snapshot, names = self.snapshot, self.snapshot.names
        loose = (
            unbonded(self.form, self.measure.embedding) if snapshot.equation.has_contact else None
        )
        return ConnectedComponents(
            self.measure, names, snapshot.mass, snapshot.family.is_displacement, loose
        )

    def initial_values(self) -> np.ndarray:
        """`initial` at the nodes, or zero. Where it is undefined outside Ω, it is read inside.

        Collective. Periodic images take their mean.
        """
        embedding = self.measure.embedding
        space, sharing = embedding.space, embedding.space.sharing
        if self.snapshot.initial is None:
            return space.zeros()
        with sharing.ranks.together():
            x = coordinate(self.form.dim)
            initial = self.measure.program(self.snapshot.initial(x, m=self.form.m), [x])
            values = space.interpolant(
                read := functools.partial(_at_points, initial, embedding.spec)
            )
        presence = self.measure.presence
        for trace in filter(presence.fields_on, presence.traces):  # constant along the normals
            (nodes, feet), table = presence.feet(trace), np.zeros((len(values), space.m + 1))
            table[nodes] = np.column_stack([initial(feet), np.ones(len(nodes))])
            table, rows = sharing.whole(table), presence.fields_on(trace)
            values[:, rows] = table[:, rows] / table[:, -1:].clip(min=1)
        values = sharing.whole(values * sharing.share[:, None]) if sharing.images else values
        if self.form.shocks and initial.may_jump:
            values = without_overshoot(space, values, read)
        elif isinstance(embedding, CutSimplices) and initial.may_jump:
            with contextlib.suppress(OutOfReach):
                values = continued(embedding, values, initial)
        return presence.placed(space.interpolated(values))


def _at_points(
    initial: Density, spec: MeshSpec, nodes: np.ndarray, material_ids: np.ndarray
) -> np.ndarray:
    """The initial state at some nodes, or at the nearest points of Ω where it must be."""
    is_exact, values = spec.band.traits.is_exact, None
    with contextlib.suppress(OutOfReach):
        # A cut cell needs the function's own continuation to keep its order.
        values = initial(nodes, material_ids=material_ids) if is_exact else None
    if values is None:
        pulled = spec.region.pulled_in(nodes, 0.0, beyond=spec.finest * (not is_exact))
        values = initial(pulled, material_ids=material_ids)
    undefined = ~np.isfinite(values).all(axis=1)
    inside = spec.region.pulled_in(nodes[undefined], spec.finest / 50)
    values[undefined] = initial(inside, material_ids=material_ids[undefined])
    for point in nodes[~np.isfinite(values).all(axis=1)][:1]:
        raise SolveError(f"initial is NaN or infinite at {show(point)}; define it on all the shape")
    return values
