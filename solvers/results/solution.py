"""`Solution`: probe it, integrate it, save it, draw it, or use it in another problem."""

from __future__ import annotations

import contextlib
import functools
import inspect
import math
import pickle
import warnings
import zlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import ufl
from ufl import classes

from ...errors import DDFEMWarning, InputError, SolveError, show, unknown, warn
from ...geometry.arrays import search_tree
from ...geometry.cutting.simplices import snapped
from ...geometry.piecewise import choosing
from ...problems import Problem
from ...symbolic import Expr, Term, scalar_term, state_term, vector
from ...writing import PathLike
from ..forms.form import WeakForm
from ..forms.measure import Measure
from ..grid.cuts import CutDiscretisation
from ..grid.mesh_spec import ON_BOUNDARY
from ..setup import Setup
from .as_data import AsData
from .averaging import Averaged
from .boundary.conditions import AT_JUMP, ConditionFluxes
from .boundary.corners import singularity
from .boundary.fluxes import boundary_integral, inflow
from .boundary.keys import Asked
from .estimate import Estimate
from .peak import Peak, candidates, climbed, peak_name
from .pictures.pictured import Pictured
from .recovery import Recovery, recovery_of
from .tiles import Tiles, tiles_of
from .view import GridView
from .vtk import write_vtk

_STATE = ("x", "U", "DU")
_OVERSHOOT = 2.0  # cells around a jump in the given values, in which no peak of U is sought


class Solution(Pictured):
    """U on the shape. `values` has one row for each row of `grid.nodes`.

    Under MPI those are one rank's part; every method is collective and gives the global answer.
    """

    _pickles_whole = True

    def __init__(
        self,
        problem: Problem,
        measure: Measure,
        values: np.ndarray,
        iterations: int = 0,
        time: float | None = None,
    ) -> None:
        self.problem, self.values = problem, values
        self._embedding, self._space = measure.embedding, measure.space
        self.names = problem.component_names()
        self.dofs = self._space.count()
        """The number of unknowns."""
        self.iterations = iterations
        """The Newton steps that it took."""
        self.time = time
        """The time that it holds at, or None for a steady state."""
        self.estimates: dict[str, Estimate] = {}
        """After a solve to a tolerance, each quantity with its error and its observed order."""
        self.study: Any = None
        """After such a solve, the convergence study that led here."""
        self._measure = measure
        self._setup: Setup | None = None
        self._recipes: list[Any] = []

    def _belong_to(self, setup: Setup) -> None:
        """Keep also what terms in plain Python give at this time, since they may change."""
        self._setup = setup
        for replay in setup.snapshot.replays:
            with contextlib.suppress(SolveError):
                self._recipes.append((replay, replay.at(self.time or 0.0)))

    def _recall(self) -> None:
        for replay, recipe in self._recipes:
            replay.recent[self.time or 0.0] = recipe

    @functools.cached_property
    def _measure(self) -> Measure:
        """Made again after a pickle."""
        assert self._setup is not None
        with warnings.catch_warnings(action="ignore", category=DDFEMWarning):
            return self._setup.measure

    def __getstate__(self) -> dict[str, Any]:
        kind = type(self)
        is_kept = lambda name: isinstance(getattr(kind, name, None), functools.cached_property)
        return {name: value for name, value in vars(self).items() if not is_kept(name)}

    def __reduce__(self) -> tuple[Any, ...]:
        from .pickling import packed

        return pickle.loads, (packed(self),)

    def __copy__(self) -> Solution:
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    @functools.cached_property
    def _results(self) -> dict[str, Term]:
        return self._setup.snapshot.results if self._setup else self.problem._results()

    def _density(self, name: str) -> Callable[..., Expr]:
        """One of the problem's results as a function of x, U and DU."""
        self._recall()
        term = self._results[name]
        return functools.partial(term, self.time or 0.0) if term.takes_time else term

    @functools.cached_property
    def grid(self) -> GridView:
        """The refined and filtered grid."""
        return GridView(self._embedding)

    def __repr__(self) -> str:
        return f"<Solution of {type(self.problem).__name__}, {self.dofs} unknowns>"

    def __call__(self, point: Any) -> Any:
        """The m values at a point of Ω; for many points, one row each; for a UFL point, UFL."""
        if isinstance(point, classes.Expr):
            return self._as_field(point, 0)
        return self._probe(point, self._values_at)

    def gradient(self, point: Any) -> Any:
        """The m×d gradient, recovered from inside Ω. For a UFL point, the cells' own, as UFL."""
        if isinstance(point, classes.Expr):
            return self._as_field(point, 1)
        return self._probe(point, self._gradients_at)

    def integrate(self, density: Callable[..., Expr], over: Any = None) -> Any:
        """The integral over Ω of `density(x, U, DU)`: a float, or an array for a tensor.

        With a key for `over`, it is over that part of the boundary, and `density` may take n too.
        """
        if over is None:
            return self._integral(Term("the integrand", density, ("x", "U", "DU")))
        names = ("x", "U", "DU", "n")[: 3 + _takes_normal(density)]
        term, form = Term("the integrand", density, names), self._form
        asked = Asked(form, self._embedding.spec, over, "an integral")
        read = lambda *state: term(*state[: len(names)])
        with choosing(self._embedding.spec.region.shape):
            total = boundary_integral(form, self._measure, self.values, self._recovery, read, asked)
        return _checked(total)

    def flux(self, key: Any) -> np.ndarray:
        """The m outflows ∮ (F_c − F_v)·n through a piece, a face, a wall, or one of the problem's
        conditions. They are the equations' own terms, and relative to a boundary that moves."""
        return 0.0 - self._inflow(key, "a flux")

    def _inflow(self, key: Any, what: str, is_viscous: bool = False) -> np.ndarray:
        assert self._setup is not None
        if self.eigenvalue is not None:
            raise InputError(f"{what} belongs to a solve with its loads, and a mode has none")
        form = self._form.literal
        asked = Asked(form, self._embedding.spec, key, what)
        if cause := self._flux_singularity(key):
            warn(
                f"{what} is singular there: the piece ends at {cause}, so it grows without end as "
                "the grid is refined; model how the values really change, or ask for both sides"
            )
        state = self.values, self.time or 0.0
        return inflow(form, self._setup.assembler, *state, asked, is_viscous)

    def _flux_singularity(self, key: Any) -> str | None:
        """What leaves the flux through a key with no limit, if a tolerance has found any such."""
        causes = (estimate.singularity or "" for estimate in self.estimates.values())
        if not any(cause.startswith(AT_JUMP) for cause in causes):
            return None
        assert isinstance(self._embedding, CutDiscretisation)
        boundary = ConditionFluxes(self._embedding, self._form, self.time or 0.0)
        weights = vector(Asked(self._form, self._embedding.spec, key, "a flux").exactly())
        boundary.groups = {"asked": boundary.at_middles([weights])[0] > 0.5}
        return boundary.jumps(self._vector_length > 0).get("asked")

    @property
    def _vector_length(self) -> int:
        """How many of the first components are a displacement or a velocity."""
        return self._space.dim * (self.is_displacement or hasattr(self, "velocity"))

    @property
    def _form(self) -> WeakForm:
        """That which it solves."""
        assert self._setup is not None
        self._recall()
        return self._setup.form if self.time is None else self._setup.timed_form([self.time])

    def peak(self, what: Any) -> Peak:
        """The largest value in Ω of a component, by its name, or of a function of x, U and DU.

        A solid also knows "von_mises" and "displacement". It warns of a peak that is singular.
        """
        name = what if isinstance(what, str) else "the function"
        space, (value, point, layer, size, is_slope) = self._space, self._summit(what)
        place, cause = space.in_material(point[None], np.array([layer])), None
        vars(self).get("_reads", []).append((place, is_slope))
        if is_slope and self._setup:
            cause = singularity(
                self._setup.form, self._embedding.spec, point, size, self.is_displacement
            )
            estimate = self.estimates.get(peak_name(name))  # if a tolerance has watched it
            if cause := cause or (estimate.singularity if estimate else None):
                warn(
                    f"the peak of {name} at {show(point)} is singular: it sits at {cause}, where "
                    "it grows without end as the grid is refined; judge the part a little away "
                    "from there, or model the real radius or support"
                )
            elif isinstance(self._embedding, CutDiscretisation) and not estimate:
                self._embedding.check_peak(peak_name(name), point[None])
        return Peak(name, value, snapped(point, 1e-9 * size), cause)

    def _summit(self, what: Any) -> tuple[Any, ...]:
        """That of a name is kept for the report, the picture and the page, while U is the same."""
        if not isinstance(what, str):
            return self._climb(scalar_term("the function", what, _STATE))
        key = what, *self._space.ranks.gather(zlib.crc32(self.values.tobytes()))
        if key not in self._summits:
            self._summits[key] = self._climb(self._named(what))
        return self._summits[key]

    @functools.cached_property
    def _summits(self) -> dict[Any, tuple[Any, ...]]:
        return {}

    def _climb(self, density: Callable[..., Expr]) -> tuple[Any, ...]:
        """As `climbed`, and whether the density reads DU."""
        space, m = self._space, len(self.names)
        program = self._measure.compiled(density, m)
        is_slope = any(len(symbol.ufl_shape) == 2 for symbol in program.needs)
        gradients = lambda read, x: read(x) if is_slope else np.zeros((len(x), m, space.dim))
        reader, points, material_ids = candidates(self._embedding)
        nodal = lambda x: (reader @ self._recovery.at_nodes.reshape(len(self.values), -1)).reshape(
            -1, m, space.dim
        )
        values = program(
            points, reader @ self.values, gradients(nodal, points), material_ids=material_ids
        )

        def read(x: np.ndarray, material_ids: np.ndarray) -> np.ndarray:
            places = space.in_material(x, material_ids)
            U = space.at_points(self.values, places)[0]
            return program(x, U, gradients(self._recovery, places), material_ids=material_ids)

        summit = climbed(self._embedding, points, material_ids, values, read)
        if not is_slope and len(jumps := self._jumps_near(summit[1], summit[3])):
            # A polynomial overshoots where the given values jump, however small its cell is.
            tree, reach = search_tree(jumps), _OVERSHOOT * self._embedding.sizes_at(jumps)

            def beyond(x: np.ndarray, found: np.ndarray) -> np.ndarray:
                distances, nearest = tree.query(x)
                return np.where(distances > reach[nearest], found, np.nan)

            if space.ranks.sum(np.isfinite(values := beyond(points, values)).sum()):
                away = lambda x, material_ids: beyond(x, read(x, material_ids))
                summit = climbed(self._embedding, points, material_ids, values, away)
        return *summit, is_slope

    def _jumps_near(self, point: np.ndarray, size: float) -> np.ndarray:
        """All points where the given values jump, if one is in the cells at this point."""
        embedding, none = self._embedding, np.empty((0, len(point)))
        if not (
            isinstance(embedding, CutDiscretisation) and self._setup and self.eigenvalue is None
        ):
            return none
        if embedding.spec.region.distance(point[None])[0] < -size:
            return none
        boundary = ConditionFluxes(embedding, self._form, self.time or 0.0)
        jumps = boundary.jump_points(self._vector_length > 0)[0]
        return jumps if (np.linalg.norm(jumps - point, axis=1) < _OVERSHOOT * size).any() else none

    def _named(self, name: str) -> Callable[..., Expr]:
        """What `peak` knows by this name."""
        if name not in self.names:
            raise unknown("quantity", name, self._quantities())
        return lambda x, U, DU: U[self.names.index(name)]

    def _quantities(self) -> list[str]:
        return self.names

    def _usual(self, sizes: np.ndarray) -> np.ndarray:
        """From each component's size, what its error is relative to."""
        return np.maximum(sizes, sizes.max() * (1.0 if self.is_displacement else 1e-6))

    def error(self, exact: Callable[[Expr], Expr]) -> float:
        """The relative L2 error against `exact(x)`; the absolute one if `exact` is zero."""
        term = state_term("the exact solution", exact)

        def squares(x: Expr, U: Expr, DU: Expr) -> Expr:
            truth = term(x, m=len(U))
            return ufl.as_vector([ufl.dot(U - truth, U - truth), ufl.dot(truth, truth)])

        difference, size = self._integral(squares, precise=True)
        return float(np.sqrt(difference / (size or 1.0)))

    @property
    def error_estimate(self) -> float | None:
        """The largest relative error in `estimates`, of those that have a limit, or None."""
        errors = (estimate.error for estimate in self.estimates.values())
        return max(filter(np.isfinite, errors), default=None)

    @property
    def frequency(self) -> float | None:
        """If it is a mode, √eigenvalue / 2π."""
        if self.eigenvalue is not None and self.eigenvalue < 0:
            raise SolveError(
                f"this mode has no frequency: its eigenvalue is {self.eigenvalue:.4g}, so it grows"
            )
        return None if self.eigenvalue is None else math.sqrt(self.eigenvalue) / (2 * math.pi)

    @property
    def measure(self) -> float:
        """The area or volume of Ω."""
        own = sum(part.weights.sum() for part in self._measure.quadratures(degree=0))
        return float(self._space.ranks.sum(own))

    @property
    def energy(self) -> float | None:
        """The integral of the problem's `energy`, or None if it has none."""
        return self._integral(self._density("energy")) if "energy" in self._results else None

    def save(self, path: PathLike) -> Path:
        """Write a `.vtu` or `.vtk` file with the components, φ and the signed distance, or a
        `.html` page to turn in the hand.

        Returns its path. Under MPI, that of VTK is a `.pvtu` index beside a piece for each rank.
        """
        if Path(path).suffix.lower() in (".html", ".htm"):
            from .pictures.showing import save_page

            return save_page(path, [self])
        tiles = tiles_of(self._embedding)
        components = dict(zip(self.names, (tiles.reader @ self.values).T, strict=True))
        return write_vtk(path, tiles, self._space.ranks, components, self._extras(tiles))

    def _extras(self, tiles: Tiles) -> dict[str, np.ndarray]:
        return {"phi": self._measure.phi(tiles.distance), "distance": tiles.distance}

    @functools.cached_property
    def _recovery(self) -> Recovery | Averaged:
        return recovery_of(self._embedding, self.values)

    @contextlib.contextmanager
    def _noting(self) -> Iterator[list[tuple[np.ndarray, bool]]]:
        """The points that are read within the block, each time with whether it is the gradient."""
        reads: list[tuple[np.ndarray, bool]] = []
        self._reads = reads
        try:
            yield reads
        finally:
            del self._reads

    def _values_at(self, points: np.ndarray) -> np.ndarray:
        vars(self).get("_reads", []).append((points, False))
        return self._space.at_points(self.values, points)[0]

    def _gradients_at(self, points: np.ndarray) -> np.ndarray:
        vars(self).get("_reads", []).append((points, True))
        return self._recovery(points)

    def _probe(self, given: Any, read: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        points = self._embedding.spec.probes(given)
        values = read(points.reshape(-1, self._space.dim))
        return values.reshape(points.shape[:-1] + values.shape[1:])

    def _where_present(self, given: Any) -> np.ndarray:
        """U at some points. Where a shape that moves is not now, it is NaN."""
        spec, points = self._embedding.spec, np.reshape(given, (-1, self._space.dim)).astype(float)
        if not spec.region.summary.pose:
            return self(points)
        is_there = spec.region.beyond(points) <= ON_BOUNDARY * spec.finest
        found = np.full((len(points), len(self.names)), np.nan)
        found[is_there] = self._values_at(points[is_there])
        return found

    def _as_field(self, x: Expr, order: int) -> Expr:
        if x.ufl_shape != (dim := self._space.dim,):
            raise InputError(
                f"this solution is {dim}D, but is read at a point of shape {x.ufl_shape}"
            )
        # UFL would take the derivative of a bare Field to be zero.
        return ufl.variable(self._as_data.field(x, order))

    @property
    def _is_turned(self) -> bool | None:
        return self._setup.form.is_axisymmetric if self._setup else None

    @functools.cached_property
    def _as_data(self) -> AsData:
        return AsData(self._embedding, self.values)

    def _integral(self, density: Callable[..., Expr], precise: bool = False) -> Any:
        at_points = self._measure.compiled(density, self.values.shape[1])
        return _checked(self._measure.integrate(self.values, at_points, precise))


def _checked(total: Any) -> Any:
    if not np.isfinite(total).all():
        raise SolveError(
            "the integrand is NaN or infinite somewhere in the shape; look for a root or "
            "logarithm of a negative number, or a division by zero"
        )
    return total if np.ndim(total) else float(total)


def _takes_normal(density: Any) -> bool:
    names = inspect.signature(density).parameters if inspect.isroutine(density) else ()
    return "n" in names or len(names) > 3


Quantities = Mapping[str, Callable[[Solution], Any]]
"""Functions of a Solution, by name."""


def solution_of(
    setup: Setup, U: np.ndarray, iterations: int = 0, time: float | None = None
) -> Solution:
    """The Solution, of its family's kind, with these nodal values."""
    problem, kind = setup.snapshot.problem, setup.snapshot.family.solution
    solution = kind(problem, setup.measure, U.reshape(-1, setup.form.m), iterations, time)
    solution._belong_to(setup)
    return solution
