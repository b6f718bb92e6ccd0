"""`Solution`: probe it, integrate it, save it, draw it, or use it in another problem."""

from __future__ import annotations

import contextlib
import functools
import inspect
import math
import numbers
import pickle
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import ufl
from numpy.typing import ArrayLike
from ufl import classes

from ... import doors
from ...errors import InputError, SolveError, finite, quietly, show, unknown, warn
from ...geometry.cutting.simplices import snapped
from ...geometry.piecewise import choosing
from ...problems import Problem
from ...symbolic import Expr, Term, length, rows, scalar_term, state_term, vector
from ...symbolic.recipes import Recipe
from ...symbolic.replay import Replay
from ...symbolic.views import View
from ...units import Dimension
from ...writing import PathLike
from ..forms.batches import Moment
from ..forms.form import WeakForm
from ..forms.history import History
from ..forms.measure import Measure
from ..grid import EmbeddedDiscretisation, Lagrange
from ..grid.cuts import CutDiscretisation
from ..grid.mesh_spec import ON_BOUNDARY
from ..grid.selection import SharedCells
from ..setup import Setup
from .balance import Acting, acting_on
from .boundary import BoundarySelection, boundary_integral, facets_of, inflow
from .coefficients import AsCoefficient
from .conditions import AT_JUMP, ConditionFluxes
from .crossing import crossing, pairs_meant, through_contact
from .estimate import Estimate
from .outline import SUFFIXES, write_outline
from .peak import Maximum, Peak, maximum_of, maximum_on, peak_name
from .plotting import Plottable
from .recovery import GradientRecovery, recovery_of
from .replaying import Replayed
from .report import page_of, save_page
from .singularities import singularity
from .superposition import check_superposition, superposed
from .vtk import write_vtk

StateFunction = Callable[..., Expr]
"""A function of x, U and DU that gives UFL."""


_NOWHERE = 1e300  # so far below its value is a component sought where it is absent


class GridView:
    """The nodes and cells that go with a Solution's `values`. Under MPI, those of this rank.

    Splines have no nodal values, so they are shown on the tetrahedra of their VTK files.
    """

    def __init__(self, embedding: EmbeddedDiscretisation) -> None:
        self._embedding, space = embedding, embedding.space
        self._mesh = None if isinstance(space.element, Lagrange) else embedding.output_mesh
        self.nodes, self.cells = self._mesh[:2] if self._mesh else (space.nodes, space.cells)
        self.dim, self.order, self.plan, self.ranks = (
            space.dim,
            space.order,
            embedding.spec,
            space.ranks,
        )
        if self._mesh is None:
            self.at_points = space.at_points

    @property
    def distance(self) -> np.ndarray:
        """The signed distance from each node to the boundary."""
        return (self._mesh or self._embedding).distance


class Origin(NamedTuple):
    """What a mode is of: its use, the steady state at its load, and the gap to the next mode."""

    use: str
    state: np.ndarray
    time: float | None
    gap: float


class Solution(Plottable):
    """U on the shape. `values` has one row for each row of `grid.nodes`.

    Under MPI those are one rank's part; every method is collective and gives the global answer.
    """

    factor: float | None = None
    """That on the loads, if it is a buckling mode. Its largest component is 1."""

    parameters: Mapping[str, Any] | None = None
    """If `optimise` has found it, the best value of each parameter."""
    history: Sequence[Any] = ()
    """And each solve on the way, with its `parameters`, `objective` and `constraints`."""

    _tolerance: float | None = None  # if its grid follows it on cut cells
    _shared: SharedCells | None = None  # what a finer grid can take from its own
    _summed: tuple[tuple[float, Solution], ...] = ()
    _warnings: Sequence[str] = ()
    _past = History()
    _origin: Origin | None = None
    _is_solved = True  # whether its values are a root of its setup's equations, or a mode
    _run: Any = None  # the steps that led to it, or False if they cannot be taken backwards
    __array_ufunc__ = None  # so that a NumPy number leaves its product with a Solution to that
    _has_vector = False  # whether the first d components are a displacement or a velocity

    def __init__(
        self,
        problem: Problem,
        measure: Measure,
        values: np.ndarray,
        iterations: int = 0,
        time: float | None = None,
    ) -> None:
        self.problem, self._values, self.names = problem, values, problem.component_names()
        self._measure, self._embedding, self._space = measure, measure.embedding, measure.space
        self.dofs = measure.presence.count()
        """The number of unknowns."""
        self.iterations = iterations
        """The number of Newton steps that the solve took."""
        self.time = time
        """The time of this state, or None for a steady state."""
        self.eigenvalue = None
        """The eigenvalue of a mode, which is scaled so that ∫ M U·U = 1."""
        self.estimates: dict[str, Estimate] = {}
        """After a solve to a tolerance, each quantity with its error and its observed order."""
        self._study: Any = None
        self._setup: Setup | None = None
        self._recipes: list[tuple[Replay, Recipe]] = []
        self._maxima: dict[tuple, Maximum] = {}
        self._probe_log: list[tuple[np.ndarray, bool]] | None = None

    @property
    def _view(self) -> View:
        return self._setup.snapshot.view if self._setup else View()

    @property
    def _names(self) -> list[str]:
        """Those of the columns of `_values`, in which a complex component is two."""
        return self._view.names(self.names)

    def __repr__(self) -> str:
        return f"<Solution of {type(self.problem).__name__}, {self.dofs} unknowns>"

    def __reduce__(self) -> tuple[Callable, tuple[bytes]]:
        from .pickling import packed

        return pickle.loads, (packed(self, Solution),)

    def __copy__(self) -> Solution:
        other = object.__new__(type(self))
        other.__dict__ = self.__dict__.copy()
        return other

    @property
    def _terms(self) -> tuple[tuple[float, Solution], ...]:
        """The solved states that it is the sum of, each with its factor."""
        return self._summed or ((1.0, self),)

    def _like(self, terms: Sequence[tuple[float, Solution]]) -> Solution:
        """The sum of these states on one grid, with this solution's tolerance."""
        if is_sum := len(terms) > 1 or terms[0][0] != 1:
            check_superposition([term for _, term in terms])
        first, values = terms[0][1], sum(factor * term._values for factor, term in terms)
        other = type(self)(first.problem, first._measure, values, time=first.time)  # type: ignore[arg-type]
        other._setup, other._recipes, other._shared = first._setup, first._recipes, self._shared
        other._tolerance, other._warnings = self._tolerance, self._warnings
        other._past = first._past
        other._summed = tuple(terms) if is_sum else ()
        return other

    def __add__(self, other: Solution) -> Solution:
        """Solutions of linear problems on one grid add and scale, and so do all their loads."""
        if not isinstance(other, Solution):
            return self if isinstance(other, int) and other == 0 else NotImplemented  # as by `sum`
        return self._like(self._terms + other._terms)

    def __mul__(self, factor: float) -> Solution:
        if not isinstance(factor, numbers.Real):
            return NotImplemented
        return self._like([(finite("a factor", factor) * own, term) for own, term in self._terms])

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Solution:
        return self * -1.0

    def __sub__(self, other: Solution) -> Solution:
        return self + -other if isinstance(other, Solution) else NotImplemented

    def __truediv__(self, divisor: float) -> Solution:
        return self * (1 / divisor)

    @property
    def study(self) -> Any:
        """After a solve to a tolerance, the convergence study that led here."""
        return self._study and self._study.ending_in(self)

    @functools.cached_property
    def grid(self) -> GridView:
        """The refined and filtered grid."""
        return GridView(self._embedding)

    @property
    def values(self) -> np.ndarray:
        """U at the nodes of the `grid`."""
        mesh = self.grid._mesh
        return self._view.joined(mesh.reader @ self._values if mesh else self._values)

    @values.setter
    def values(self, values: np.ndarray) -> None:
        if self.grid._mesh:
            raise InputError('splines have no nodal values to set; use Solver(cells="simplices")')
        self._is_solved = False
        self._values = np.array(values, complex).view(float) if self._view.is_complex else values

    def __call__(self, point: ArrayLike | Expr) -> np.ndarray | Expr:
        """The m values at a point of Ω; for many points, one row each; for a UFL point, UFL."""
        if isinstance(point, classes.Expr):
            return self._view.joined(self._coefficient.at(self._in_strip(point), 0))
        return self._view.joined(self._probe(point, self._values_at))

    def _in_strip(self, x: Expr) -> Expr:
        """A UFL point. If the shape is a line, that of its strip with the same first coordinate."""
        return x if self._view.width is None else vector([x[0], self._view.width / 2])

    def gradient(self, point: ArrayLike | Expr) -> np.ndarray | Expr:
        """The m×d gradient, recovered from inside Ω. For a UFL point, the cells' own, as UFL."""
        view = self._view
        if isinstance(point, classes.Expr):
            return view.joined(view.along_line(self._coefficient.at(self._in_strip(point), 1)))
        return view.joined(view.along_line(self._probe(point, self._gradients_at)), -2)

    def integrate(self, density: StateFunction, over: object = None) -> Any:
        """The integral over Ω of `density(x, U, DU)`: a float, or an array for a tensor.

        With a key for `over`, it is over that part of the boundary, and `density` may take n too.
        """
        names = ("x", "U", "DU", "n")[: 3 + (over is not None and _takes_normal(density))]
        is_complex: list[bool] = []
        term = self._view.of_density(Term("the integrand", density, names), is_complex)
        read = lambda *state: term(*state[: len(names)])
        total = self._integral(term) if over is None else self._over(over, read)
        return total[0] + 1j * total[1] if is_complex[-1] else total

    def _over(self, key: object, density: StateFunction) -> Any:
        spec = self._embedding.spec
        selection = BoundarySelection(self._form, spec, key, "an integral")
        with choosing(spec.region.shape):
            total = boundary_integral(
                selection, self._measure, self._values, self._recovery, density
            )
        return _checked(total / self._view.depth)

    def error(self, exact: Callable[[Expr], Expr]) -> float:
        """The relative L2 error against `exact(x)`; the absolute one if `exact` is zero."""
        term = self._view.of_state(state_term("the exact solution", exact))
        surfaces = self._measure.presence.places.surfaces

        def squares(chosen: list[int], x: Expr, U: Expr, *_: Expr) -> Expr:
            truth = rows(self._measure.is_present(x), term(x, m=len(U)))
            return vector([sum(V[i] ** 2 for i in chosen) for V in (U - truth, truth)])

        others = [i for i in range(len(self._names)) if i not in surfaces]
        sums = self._integral(functools.partial(squares, others), precise=True)
        for i, key in surfaces.items():
            sums = sums + self._over(key, functools.partial(squares, [i]))
        difference, size = sums
        return float(np.sqrt(difference / (size or 1.0)))

    @property
    def measure(self) -> float:
        """The area or volume of Ω."""
        volume = sum(part.weights.sum() for part in self._measure.quadratures(degree=0))
        return float(self._space.ranks.sum(volume)) / self._view.depth

    @property
    def energy(self) -> float | None:
        """The integral of the problem's `energy`, or None if it has none."""
        return self._integral(self._density("energy")) if "energy" in self._results else None

    @property
    def error_estimate(self) -> float | None:
        """The largest relative error in `estimates`, of those that have a limit, or None."""
        errors = (estimate.error for estimate in self.estimates.values())
        return max(filter(np.isfinite, errors), default=None)

    @property
    def frequency(self) -> float | None:
        """If it is a mode, √eigenvalue / 2π."""
        if self.factor is not None:
            return None
        if self.eigenvalue is not None and self.eigenvalue < 0:
            raise SolveError(
                f"this mode has no frequency: its eigenvalue is {self.eigenvalue:.4g}, so it grows"
            )
        return None if self.eigenvalue is None else math.sqrt(self.eigenvalue) / (2 * math.pi)

    def flux(self, key: object) -> np.ndarray:
        """The m outflows ∮ (F_c − F_v)·n through a piece, a face, a wall, or one of the problem's
        conditions; or for two materials (a, b), from a to b. They are the equations' own terms, and
        relative to a boundary that moves."""
        return self._view.joined(0.0 - self._inflow(key, "a flux"))

    def peak(self, what: str | StateFunction, over: object = None) -> Peak:
        """The largest value in Ω of a component, by its name, or of a function of x, U and DU.

        A solid also knows "von_mises", "principal" and "displacement". With a key for `over`, it
        is on that part of the boundary. It warns of a peak that is singular.
        """
        name, cause = what if isinstance(what, str) else "the function", None
        value, point, material, size, reads_gradient = self._maximum(what, over)
        self._log(self._space.in_material(point[None], np.array([material])), reads_gradient)
        if reads_gradient and self._setup:
            cause = singularity(self._setup.form, self._embedding.spec, point, size, self._is_solid)
            estimate = self.estimates.get(peak_name(name)) if over is None else None
            if cause := cause or (estimate.singularity if estimate else None):
                warn(
                    f"the peak of {name} at {show(point)} is singular: it sits at {cause}, where "
                    "it grows without end as the grid is refined; judge the part a little away "
                    "from there, or model the real radius or support"
                )
            elif not estimate:
                self._embedding.check_peak(peak_name(name), point[None])
        units = self._units, self._dimension_of(name)
        return Peak(name, value, self._view.along_line(snapped(point, 1e-9 * size)), cause, *units)

    def smooth_peak(self, what: str | StateFunction, power: float = 16, over: Any = None) -> float:
        """The root of the mean `power` of the size of what `peak` takes, in Ω or `over` a key.

        It has a derivative, and rises to the peak as the power does.
        """
        if not 2 <= finite("power", power) <= 100:
            raise InputError(f"the power of a smooth peak is from 2 to 100, not {power:g}")
        density = self._density_of(what)
        summed = self._integral if over is None else functools.partial(self._over, over)
        size, squares = summed(lambda *state: vector([1.0, density(*state[:3]) ** 2]))
        scale = 2.0 ** round(math.log2(squares / size)) if squares > 0 else 1.0
        powers = summed(lambda *state: (density(*state[:3]) ** 2 / scale + 1e-30) ** (power / 2))
        return float(scale**0.5 * (powers / size) ** (1 / power))

    def sensitivity(self, quantity: str | Callable[[Solution], Any], by: Any) -> Any:
        """Derivatives of "energy", "measure", "frequency", "factor" or a function of a Solution.

        `by` lists names of the problem's attributes, or faces, each moved outward by one unit. The
        result has an entry for each, which for an array is an array.
        """
        return doors.sensitivity(self, quantity, by)

    def shape_sensitivity(self, quantity: str | Callable[[Solution], Any]) -> Any:
        """The quantity's change per added volume on the boundary, to call at points or `plot`."""
        return doors.ShapeSensitivity(self, quantity)

    def save(self, path: PathLike) -> Path:
        """Write a `.vtu` or `.vtk` file with the components, φ and the signed distance, or a
        `.html` report with a view to turn in the hand. `.stl`, or `.dxf` in 2D, is the shape alone.

        Returns its path. Under MPI, that of VTK is a `.pvtu` index beside a piece for each rank.
        """
        if Path(path).suffix.lower() in (".html", ".htm"):
            return save_page(path, {"": self})
        if Path(path).suffix.lower() in SUFFIXES:
            with self._space.ranks.together():
                is_first = not self._space.ranks.rank
                return write_outline(path, self._embedding.spec.region) if is_first else Path(path)
        columns = (self._embedding.output_mesh.reader @ self._values).T
        components = dict(zip(self._names, columns, strict=True))
        return write_vtk(path, self._embedding, components, self._vtk_fields())

    def _repr_html_(self) -> str:
        from ...pictures.page import in_frame

        return in_frame(page_of({"": self}))

    # What a family of problems may add to.

    def _quantities(self) -> dict[str, StateFunction]:
        """The quantities that `peak` knows by name."""
        own = lambda i, x, U, DU: U[i] - _NOWHERE * (1 - self._measure.is_present(x)[i])
        known = {name: functools.partial(own, i) for i, name in enumerate(self._names)}
        size = lambda i, x, U, DU: length([U[2 * i], U[2 * i + 1]])
        pairs = enumerate(self.names if self._view.is_complex else ())
        return known | {name: functools.partial(size, i) for i, name in pairs}

    def _density(self, name: str) -> StateFunction:
        """One of the problem's results, such as its energy density."""
        self._restore_recipes()
        term = self._results[name]
        density = functools.partial(term, self.time or 0.0) if term.takes_time else term
        if self._setup and self._setup.snapshot.equation.has_path:
            if (is_raw := name in ("energy", "bolt_forces")) not in self._replayed:
                self._replayed[is_raw] = Replayed(self._form, self._embedding, self._moment, is_raw)
            return lambda *state: self._replayed[is_raw].within(density(*state))
        total = sum(factor for factor, _ in self._terms)
        return density if total == 1 else superposed(density, total, is_quadratic=name == "energy")

    @functools.cached_property
    def _replayed(self) -> dict[bool, Replayed]:
        return {}

    @property
    def _moment(self) -> Moment:
        return Moment(self.time or 0.0, self.time or 0.0, past=self._past)

    @functools.cached_property
    def _acting(self) -> list[Acting]:
        return acting_on(self)

    def _dimension_of(self, name: str) -> Dimension | None:
        """That of a quantity that `peak` knows, if it has a fixed one."""
        return self._units.value if name in self._names and self.eigenvalue is None else None

    def _error_scales(self, sizes: np.ndarray) -> np.ndarray:
        """From each component's size, the size that its error is relative to."""
        sizes = np.hypot(sizes[::2], sizes[1::2]).repeat(2) if self._view.is_complex else sizes
        return np.maximum(sizes, sizes.max() * (1.0 if self._is_solid else 1e-6))

    def _vtk_fields(self) -> dict[str, np.ndarray]:
        """The fields that a VTK file has beside the components."""
        distance = self._embedding.output_mesh.distance
        return {"phi": self._measure.phi(distance), "distance": distance}

    @functools.cached_property
    def _for_derivatives(self) -> dict[str, Any]:
        """The factorisations that the sensitivities of all its quantities share."""
        return {}

    @functools.cached_property
    def _coefficient(self) -> AsCoefficient:
        return AsCoefficient(self._measure, self._values)

    # The problem as it was solved.

    @functools.cached_property
    def _measure(self) -> Measure:
        """A pickle drops the measure, which is then made again."""
        assert self._setup is not None
        with quietly():
            return self._setup.measure

    @functools.cached_property
    def _results(self) -> dict[str, Term]:
        return self._setup.snapshot.results if self._setup else self.problem._results()

    @property
    def _form(self) -> WeakForm:
        assert self._setup is not None
        self._restore_recipes()
        return self._setup.form_at(self.time)

    @property
    def _is_axisymmetric(self) -> bool:
        return bool(self._setup and self._setup.form.is_axisymmetric)

    def _restore_recipes(self) -> None:
        """Terms in plain Python may have changed since the solve; put back what they gave then."""
        for replay, recipe in self._recipes:
            replay.recent[self.time or 0.0] = recipe

    # Probes.

    @functools.cached_property
    def _recovery(self) -> GradientRecovery:
        return recovery_of(self._embedding, self._values)

    def _probe(self, given: ArrayLike, read: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Apply `read` to a user's point or points, and keep their leading axes."""
        points = self._embedding.spec.probes(given)
        values = read(points.reshape(-1, self._space.dim))
        return values.reshape(points.shape[:-1] + values.shape[1:])

    def _values_at(self, points: np.ndarray) -> np.ndarray:
        self._log(points, False)
        return self._read(points)

    def _read(self, points: np.ndarray) -> np.ndarray:
        """U at points that need no check, and that no tolerance is to watch."""
        return self._measure.presence.at_points(self._values, points)[0]

    def _gradients_at(self, points: np.ndarray) -> np.ndarray:
        self._log(points, True)
        gradients, presence = self._recovery(points), self._measure.presence
        if rows := presence.places.lacking_volume:
            gradients[:, rows] = presence.at_points(self._values, points)[1][:, rows]
        return gradients

    def _where_present(self, given: ArrayLike) -> np.ndarray:
        """U at some points, with NaN at those that a moving shape does not cover now."""
        spec, points = self._embedding.spec, np.atleast_2d(self._embedding.spec.watched(given))
        if not spec.region.summary.pose:
            return self._values_at(points)
        is_there = spec.region.beyond(points) <= ON_BOUNDARY * spec.finest
        values = np.full((len(points), len(self._names)), np.nan)
        values[is_there] = self._values_at(points[is_there])
        return values

    @contextlib.contextmanager
    def _logging_probes(self) -> Iterator[list[tuple[np.ndarray, bool]]]:
        """List the points that the block reads, each time with whether it reads the gradient."""
        self._probe_log = []
        try:
            yield self._probe_log
        finally:
            self._probe_log = None

    def _log(self, points: np.ndarray, reads_gradient: bool) -> None:
        if self._probe_log is not None:
            self._probe_log.append((points, reads_gradient))

    # Integrals, fluxes and peaks.

    def _integral(self, density: StateFunction, precise: bool = False) -> Any:
        compiled = self._measure.compiled(density, self._values.shape[1])
        values = self._measure.presence.in_volume(self._values)
        return _checked(self._measure.integrate(values, compiled, precise) / self._view.depth)

    def _totals(self) -> tuple[np.ndarray, np.ndarray]:
        """Each component's integral over its own place, and the size of that. A number's is 1."""
        places, m = self._measure.presence.places, len(self._names)
        totals = self._integral(lambda x, U, DU: ufl.as_vector([*U, 1.0]))
        totals, sizes = totals[:-1], np.full(m, totals[-1])
        if rows := places.lacking_volume:
            sizes[rows] = (
                self._measure.integral(np.ones_like(self._values))[rows] / self._view.depth
            )
            totals[rows] = self._measure.integral(self._values)[rows] / self._view.depth
            scalars = list(places.scalars)
            totals[scalars], sizes[scalars] = totals[scalars] / sizes[scalars], 1.0
        return totals, sizes

    def _inflow(
        self, key: object, what: str, is_viscous: bool = False, arms: np.ndarray | None = None
    ) -> np.ndarray:
        assert self._setup is not None
        if self._summed:
            return np.sum(
                [f * term._inflow(key, what, is_viscous, arms) for f, term in self._summed], 0
            )
        if self.eigenvalue is not None:
            raise InputError(f"{what} belongs to a solve with its loads, and a mode has none")
        form, state = self._form.literal, (self._setup.assembler, self._values, self._moment)
        if (force := through_contact(key, form, *state, arms)) is not None:
            return force
        if pairs := pairs_meant(key, form, self._embedding):
            return -crossing(form, *state, pairs, is_viscous, arms) / self._view.depth
        selection = BoundarySelection(form, self._embedding.spec, key, what)
        if cause := self._flux_singularity(key):
            warn(
                f"{what} is singular there: the piece ends at {cause}, so it grows without end as "
                "the grid is refined; model how the values really change, or ask for both sides"
            )
        return inflow(selection, *state, is_viscous, arms) / self._view.depth

    def _conditions(self) -> ConditionFluxes | None:
        """The boundary's facets by condition. Only cut cells have those, and a mode has none."""
        embedding = self._embedding
        if isinstance(embedding, CutDiscretisation) and self._setup and self.eigenvalue is None:
            return ConditionFluxes(embedding, self._form, self._moment, self._has_vector)
        return None

    def _flux_singularity(self, key: object) -> str | None:
        """What leaves the flux through a key with no limit, if a tolerance has found any such."""
        causes = (estimate.singularity or "" for estimate in self.estimates.values())
        conditions = self._conditions() if any(c.startswith(AT_JUMP) for c in causes) else None
        return conditions.jump_at_end(key) if conditions else None

    def _density_of(self, what: str | StateFunction) -> StateFunction:
        """What `peak` takes, as a function."""
        if not isinstance(what, str):
            return self._view.of_real(scalar_term("the function", what, ("x", "U", "DU")))
        if what not in (quantities := self._quantities()):
            raise unknown("quantity", what, list(quantities))
        return quantities[what]

    def _maximum(self, what: str | StateFunction, over: object = None) -> Maximum:
        """A named quantity's is kept while U is the same, since a report and a plot both ask."""
        presence = self._measure.presence
        rows_of = {
            name: i
            for names in (self._view.each(self.names), self._names)
            for i, name in enumerate(names)
        }
        if over is None and isinstance(what, str) and what in rows_of:
            over = presence.places.surfaces.get(rows_of[what])
        inside = presence.in_volume(self._values)
        search = functools.partial(
            maximum_of, self._measure, inside, self._recovery, self._conditions
        )
        density, is_named = self._density_of(what), isinstance(what, str)
        if over is not None:
            selection = BoundarySelection(self._form, self._embedding.spec, over, "a peak")
            place = facets_of(selection, self._embedding)
            return maximum_on(*place, self._measure, self._values, self._recovery, density)
        if not is_named:
            return search(density)
        key = what, *self._space.ranks.gather(zlib.crc32(self._values.tobytes()))
        if key not in self._maxima:
            self._maxima[key] = search(density)
        return self._maxima[key]


def _checked(total: np.ndarray) -> np.ndarray | float:
    if not np.isfinite(total).all():
        raise SolveError(
            "the integrand is NaN or infinite somewhere in the shape; look for a root or "
            "logarithm of a negative number, or a division by zero"
        )
    return total if np.ndim(total) else float(total)


def _takes_normal(density: StateFunction) -> bool:
    names = inspect.signature(density).parameters if inspect.isroutine(density) else ()
    return "n" in names or len(names) > 3


Quantities = Mapping[str, Callable[[Solution], Any]]
"""Functions of a Solution, by name."""


def solution_of(
    setup: Setup,
    U: np.ndarray,
    iterations: int = 0,
    time: float | None = None,
    past: History | None = None,
) -> Solution:
    """The Solution, of its family's kind, with these nodal values."""
    problem, kind = setup.snapshot.problem, setup.snapshot.family.solution
    solution = kind(problem, setup.measure, U.reshape(-1, setup.form.m), iterations, time)
    solution._setup, solution._past = setup, past or History()
    for replay in setup.snapshot.replays:
        with contextlib.suppress(SolveError):
            solution._recipes.append((replay, replay.at(time or 0.0)))
    return solution
