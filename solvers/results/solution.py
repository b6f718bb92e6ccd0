"""`Solution`: probe it, integrate it, save it, draw it, or use it in another problem."""

from __future__ import annotations

import contextlib
import functools
import pickle
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import ufl
from ufl import classes

from ...errors import DDFEMWarning, InputError, SolveError
from ...problems import Problem
from ...symbolic import Expr, Term, state_term
from ...writing import PathLike
from ..forms.measure import Measure
from ..setup import Setup
from .as_data import AsData
from .averaging import Averaged
from .estimate import Estimate
from .recovery import Recovery, recovery_of
from .tiles import Tiles, tiles_of
from .view import GridView
from .vtk import write_vtk


class Solution:
    """U on the shape. `values` has one row for each row of `grid.nodes`.

    Under MPI those are one rank's part; every method is collective and gives the global answer.
    """

    is_displacement = False
    """Whether U is one vector, which pictures show as a deformed body."""
    _variable = "t"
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
        self._overlay, self._space = measure.overlay, measure.space
        self.names = problem.component_names()
        self.dofs = self._space.sharing.count() * values.shape[1]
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
        for replay in setup.statement.replays:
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
        return self._setup.statement.results if self._setup else self.problem._results()

    def _density(self, name: str) -> Callable[..., Expr]:
        """One of the problem's results as a function of x, U and DU."""
        self._recall()
        term = self._results[name]
        return functools.partial(term, self.time or 0.0) if term.takes_time else term

    @functools.cached_property
    def grid(self) -> GridView:
        """The refined and filtered grid."""
        return GridView(self._overlay)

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

    def integrate(self, density: Callable[..., Expr]) -> Any:
        """The integral over Ω of `density(x, U, DU)`: a float, or an array for a tensor."""
        return self._integral(Term("the integrand", density, ("x", "U", "DU")))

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
    def measure(self) -> float:
        """The area or volume of Ω."""
        own = sum(part.weights.sum() for part in self._measure.samples())
        return float(self._space.ranks.sum(own))

    @property
    def energy(self) -> float | None:
        """The integral of the problem's `energy`, or None if it has none."""
        return self._integral(self._density("energy")) if "energy" in self._results else None

    def save(self, path: PathLike) -> Path:
        """Write a `.vtu` or `.vtk` file with the components, φ and the signed distance.

        Returns its path. Under MPI that is a `.pvtu` index, beside a piece for each rank.
        """
        tiles = tiles_of(self._overlay)
        components = dict(zip(self.names, (tiles.reader @ self.values).T, strict=True))
        return write_vtk(path, tiles, self._space.ranks, components, self._extras(tiles))

    def _extras(self, tiles: Tiles) -> dict[str, np.ndarray]:
        return {"phi": self._measure.phi(tiles.distance), "distance": tiles.distance}

    def plot(self, path: PathLike | None = None, limits: Any = None) -> Any:
        """Draw each component on the shape, and save the picture if `path` is given.

        `limits` fixes each colour scale, as one (low, high) a component. Returns the figure.
        """
        from ...pictures.field import draw_field

        figure = draw_field(self._overlay.plan.region, self.sampler(), self.titles(), limits)
        return self._finish(figure, path)

    def sampler(self) -> Callable[[np.ndarray], np.ndarray]:
        """What pictures show, as a function of points."""
        return lambda points: self._space.at_points(self.values, points)[0]

    def titles(self) -> list[str]:
        """What pictures call it."""
        return [self._title(name) for name in self.names]

    def _title(self, name: str) -> str:
        return name if self.time is None else f"{name}, {self._variable} = {self.time:.4g}"

    def _finish(self, figure: Any, path: PathLike | None) -> Any:
        from ...pictures.canvas import finish

        with self._space.ranks.together():
            return finish(figure, None if self._space.ranks.rank else path)

    def _repr_png_(self) -> bytes:
        return self.plot()._repr_png_()

    @functools.cached_property
    def _recovery(self) -> Recovery | Averaged:
        return recovery_of(self._overlay, self.values)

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
        points = self._overlay.plan.probes(given)
        values = read(points.reshape(-1, self._space.dim))
        return values.reshape(points.shape[:-1] + values.shape[1:])

    def _as_field(self, x: Expr, order: int) -> Expr:
        if x.ufl_shape != (dim := self._space.dim,):
            raise InputError(
                f"this solution is {dim}D, but is read at a point of shape {x.ufl_shape}"
            )
        # UFL would take the derivative of a bare Field to be zero.
        return ufl.variable(self._as_data.field(x, order))

    @functools.cached_property
    def _as_data(self) -> AsData:
        return AsData(self._overlay, self.values)

    def _integral(self, density: Callable[..., Expr], precise: bool = False) -> Any:
        at_points = self._measure.compiled(density, self.values.shape[1])
        total = self._measure.integrate(self.values, at_points, precise)
        if not np.isfinite(total).all():
            raise SolveError(
                "the integrand is NaN or infinite somewhere in the shape; look for a root or "
                "logarithm of a negative number, or a division by zero"
            )
        return total if np.ndim(total) else float(total)


Quantities = Mapping[str, Callable[[Solution], Any]]
"""Functions of a Solution, by name."""


def solution_of(
    setup: Setup, U: np.ndarray, iterations: int = 0, time: float | None = None
) -> Solution:
    """The Solution, of its family's kind, with these nodal values."""
    problem, kind = setup.statement.problem, setup.statement.family.solution
    solution = kind(problem, setup.measure, U.reshape(-1, setup.form.m), iterations, time)
    solution._belong_to(setup)
    return solution
