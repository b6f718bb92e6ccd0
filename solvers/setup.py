"""A statement with its method and its grid: all that a solve and its results need."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ..errors import InputError, OutOfReach, SolveError, show
from ..geometry.cutting import Uncuttable
from ..geometry.field_domain import FieldDomain, MovingDomain
from ..problems.snapshot import ProblemSnapshot
from ..progress import stage
from ..symbolic import coordinate
from ..transformers.diffuse_domain import DiffuseDomain
from ..transformers.profile import Cells
from .algebra.components import ConnectedComponents
from .engines.engine import Assembler, load_engine
from .forms.checks import check_keys, spread_totals
from .forms.density import Density
from .forms.form import WeakForm
from .forms.measure import Measure, measure_of
from .forms.roughness import unresolved
from .forms.saddles import saddle_doubt
from .grid import EmbeddedDiscretisation, MeshSpec
from .grid.cuts import CutDiscretisation
from .grid.cuts.fitting import continued
from .grid.memory import Size
from .grid.periodic import check_walls
from .grid.planning import make_spec, moved_to


class Setup:
    """It never changes. If the problem does, its Solver makes another, perhaps on the same grid."""

    def __init__(
        self,
        snapshot: ProblemSnapshot,
        method: DiffuseDomain,
        spec: MeshSpec,
        engine: str,
        earlier: Setup | None = None,
    ) -> None:
        self.snapshot, self.method, self.spec, self.engine = snapshot, method, spec, engine
        self._embedding: EmbeddedDiscretisation | None = None
        self._timed: tuple[list[int], WeakForm] | None = None
        if earlier and earlier.spec is spec and "assembler" in vars(earlier):
            self.assembler = self._taken(earlier.assembler)

    def __getstate__(self) -> dict[str, Any]:
        state = {name: vars(self)[name] for name in ("snapshot", "method", "spec", "engine")}
        embedding = self.assembler.embedding if "assembler" in vars(self) else self._embedding
        return state | {"_embedding": embedding, "_timed": None}

    def on(self, spec: MeshSpec) -> Setup:
        """The same equations on another grid of the same region."""
        other = Setup(self.snapshot, self.method, spec, self.engine)
        vars(other).update(form=self.form, _timed=self._timed)
        return other

    def moved(self, spec: MeshSpec, values: np.ndarray) -> tuple[Setup, np.ndarray]:
        """The same, with the engine's own grid changed. See `Assembler.moved`."""
        other = self.on(spec)
        assembler, values = self.assembler.moved(spec, values)
        other.assembler = self._taken(assembler)
        return other, values

    def at(self, t: float, step: float | None = None) -> Setup:
        """For a shape that moves: on the same lattice at this time, after such a step."""
        motion = self.snapshot.equation.motion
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

    def _taken(self, assembler: Assembler) -> Assembler:
        space, BT = assembler.embedding.space, self.form.model.BT
        space.lower, space.constraints = BT.equation.lower_order, BT.constraints
        space.is_nearly_incompressible = self.is_nearly_incompressible
        spread_totals(self.form, assembler.embedding)
        return assembler

    def spec_for(self, levels: int, check: Callable[[Size], None]) -> MeshSpec:
        """This plan for cells that are halved so often. A band is among the finest of them."""
        spec, cells = self.spec, self.spec.band.traits.cells
        if cells is Cells.MESH:
            raise InputError(f"{self.method.name} keeps its mesh; regrid with another method")
        if cells is Cells.CUTS or spec.refine >= levels:
            return spec
        settings = spec.h, spec.order, levels, spec.stretch
        return make_spec(MeshSpec, spec.region.summary, self.method, *settings, check)

    @functools.cached_property
    def rough_data(self) -> str | None:
        """A warning of data that the grid does not resolve."""
        return unresolved(self.snapshot, self.spec)

    def saddle_doubt(self, is_steady: bool) -> str | None:
        """A warning of a constraint that the elements cannot keep."""
        if self.form.m == 1 or self.snapshot.equation.F_v_linear:
            return None
        return saddle_doubt(self.snapshot, self.form, self.assembler.embedding, is_steady)

    def form_of(self, model: Any) -> WeakForm:
        """The steady form of a model on this shape."""
        region, epsilon, motion = (
            self.spec.region,
            self.spec.epsilon,
            self.snapshot.equation.motion,
        )
        domain = MovingDomain(motion, region, epsilon) if motion else FieldDomain(region, epsilon)
        transformed = self.method.transform(model, domain)
        return WeakForm(transformed, model.components, self.spec.region.dim)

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
            self._timed = versions, WeakForm(self.form.model, self.form.m, self.form.dim, True)
        return self._timed[1]

    @functools.cached_property
    def assembler(self) -> Assembler:
        """The engine's grid, with its assembly and its solvers."""
        if self._embedding is None:
            with stage("building the grid"):
                return self._taken(load_engine(self.engine).discretise(self.spec, self.form.m))
        from .engines.embedded.assembly import EmbeddedAssembler

        # After a pickle the nodes must keep their order, and the first engine may be missing.
        return EmbeddedAssembler(self._embedding)

    @functools.cached_property
    def measure(self) -> Measure:
        """Quadrature over the shape."""
        return measure_of(self.assembler.embedding, self.form)

    @functools.cached_property
    def bodies(self) -> ConnectedComponents:
        """The shape's connected parts."""
        snapshot, names = self.snapshot, self.snapshot.problem.component_names()
        return ConnectedComponents(
            self.measure, names, snapshot.mass, snapshot.family.is_displacement
        )

    def initial_values(self) -> np.ndarray:
        """`initial` at the nodes, or zero. Where it is undefined outside Ω, it is read inside.

        Collective. Periodic images take their mean.
        """
        sharing = self.measure.space.sharing
        with sharing.ranks.together():
            values = self._initial_values()
        values = sharing.whole(values * sharing.share[:, None]) if sharing.images else values
        if (
            isinstance(embedding := self.measure.embedding, CutDiscretisation)
            and self.snapshot.initial
        ):
            with contextlib.suppress(OutOfReach):
                is_smooth = not self._initial.may_jump
                values = values if is_smooth else continued(embedding, values, self._initial)
        return self.measure.space.lowered(values)

    @functools.cached_property
    def _initial(self) -> Density:
        term, m, x = self.snapshot.initial, self.form.m, coordinate(self.form.dim)
        assert term is not None
        return self.measure.program(term(x, m=m), [x])

    def _initial_values(self) -> np.ndarray:
        space, spec = self.measure.space, self.spec
        if self.snapshot.initial is None:
            return space.zeros()
        nodes, program = space.nodes, self._initial
        read = lambda points, own=slice(None): program(points, layers=space.layers[own])
        is_exact = spec.band.traits.is_exact
        # A cut cell needs the function's own continuation to keep its order.
        try:
            values = read(nodes) if is_exact else None
        except OutOfReach:
            values = None
        if values is None:
            values = read(spec.region.pulled_in(nodes, 0.0, beyond=spec.finest * (not is_exact)))
        undefined = ~np.isfinite(values).all(axis=1)
        values[undefined] = read(
            spec.region.pulled_in(nodes[undefined], spec.finest / 50), undefined
        )
        if not np.isfinite(values).all():
            point = nodes[~np.isfinite(values).all(axis=1)][0]
            raise SolveError(
                f"initial is NaN or infinite at {show(point)}; define it on all the shape"
            )
        return values
