"""Data that is finer than the cells: a narrow source, a thin layer, a rough start.

In each cube, the mean by a rule like the elements' is compared with that of many more samples.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple, cast

import numpy as np
import ufl
from ufl import classes

from ...errors import OutOfReach, SolveError, show
from ...geometry.lattice import grid_points, halves
from ...geometry.piecewise import Choice, labels_in
from ...problems.snapshot import ProblemSnapshot
from ...symbolic import (
    Expr,
    Field,
    coordinate,
    function_of_points,
    inputs,
    length,
    substitute,
    walk,
    zero,
)
from ...symbolic.traces import Trace
from ..grid import MeshSpec
from ..grid.marks import Marks
from ..grid.quadrature import gauss
from .density import Density
from .measure import Measure

MISSED = 0.2
"""The share of a function's integral that the cells may misplace without a warning."""

RESOLVED = 0.03
"""The share that they may misplace when the error of a solution is first estimated."""

ACROSS = {2: 9, 3: 4}
"""Samples along each edge of a cube. What is narrower than they are apart may escape."""

_MOST_SAMPLES = {False: 500_000, True: 100_000}  # by whether NumPy computes a part of the data


class Data(NamedTuple):
    """A function of points, with one row for each."""

    name: str
    read: Callable[[np.ndarray], np.ndarray]
    is_costly: bool
    is_resistance: bool
    """True for 1/k. A cell averages k, although a layer across it acts by the mean of 1/k."""


def _conductivity(snapshot: ProblemSnapshot, x: Expr) -> Expr:
    """The size of F_v over that of a small gradient."""
    if (F_v := snapshot.equation.terms.get("F_v")) is None:
        return ufl.as_ufl(0.0)
    gradient = np.full((m := snapshot.model.components, len(x)), 0.01)
    term = snapshot.equation.F_v_linear or F_v  # a solid may have a stress at rest
    flux = term(0.0, x, zero(m), ufl.as_matrix(gradient.tolist()))
    size = length([flux[index] for index in np.ndindex(gradient.shape)])
    return ufl.as_ufl(size / float(np.linalg.norm(gradient)))


def _jumps(formula: Expr) -> bool:
    kinds = {type(node) for node in walk([formula], inputs)}
    return classes.Conditional in kinds and classes.SpatialCoordinate in kinds


def conductivity_of(snapshot: ProblemSnapshot, measure: Measure) -> Density:
    """The size of ∂F_v/∂∇U, as a function of points and their materials."""
    return measure.program(_conductivity(snapshot, x := coordinate(snapshot.summary.dim)), [x])


def jumps_within_cells(snapshot: ProblemSnapshot, spec: MeshSpec) -> bool:
    """Whether the conductivity may jump elsewhere than between two materials."""
    return _jumps(_by_material(_conductivity(snapshot, coordinate(snapshot.summary.dim)), spec))


def _changes(trace: Trace) -> bool:
    nodes = () if trace.replay else walk([trace.expression()], inputs)
    return bool(trace.replay) or any(node is trace.symbols["t"] for node in nodes)


def _formulas(
    snapshot: ProblemSnapshot, x: Expr, t: float | None
) -> Iterator[tuple[str, Expr, bool]]:
    """The name, formula and `is_resistance` of all data; or at a time t, of changing sources."""
    m, dim, terms = snapshot.model.components, len(x), snapshot.equation.terms
    for term in (terms[name] for name in ("S_i", "S_e") if name in terms):
        if t is None or _changes(term.trace(dim, m)):
            with contextlib.suppress(SolveError):  # undefined then, which the run reports
                source = term(t or 0.0, x, zero(m), zero(m, dim))
                yield "the source", source * (x[0] if snapshot.equation.axisymmetric else 1), False
    if t is not None:
        return
    yield "the material", (size := _conductivity(snapshot, x)), False
    if _jumps(size):
        yield "the material", 1 / size, True
    if snapshot.initial:
        yield "the initial state", snapshot.initial(x, m=m), False


def _by_material(formula: Expr, spec: MeshSpec) -> Expr:
    """The formula summed over the materials, if the cells follow those and so resolve its jumps."""
    if spec.materials is None or not (labels := labels_in([formula := ufl.as_ufl(formula)])):
        return formula
    numbers = np.arange(len(spec.materials.all))
    table = {field: spec.materials.labels(cast(Choice, field.compute), numbers) for field in labels}
    known = {field: column.tolist() for field, column in table.items() if column is not None}
    rows = {tuple(column[k] for column in known.values()) for k in numbers}
    branches = (dict(zip(known, map(ufl.as_ufl, row), strict=True)) for row in rows)
    parts = [substitute(formula, branch) for branch in branches]
    return sum(parts[1:], parts[0])


def _data(snapshot: ProblemSnapshot, spec: MeshSpec, t: float | None) -> Iterator[Data]:
    x = coordinate(snapshot.summary.dim)
    for name, formula, is_resistance in _formulas(snapshot, x, t):
        formula = _by_material(formula, spec)
        nodes = list(walk([ufl.as_ufl(formula)], inputs))
        if any(node is x for node in nodes):
            is_costly = any(isinstance(node, Field) for node in nodes)
            read = function_of_points(lambda _, formula=formula: formula, len(x))  # type: ignore[misc]
            yield Data(name, read, is_costly, is_resistance)


def _misses(
    data: Data, spec: MeshSpec, level: int, places: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each cube and component, what the cells miss of the integral, and that of its size."""
    dim, spacing = spec.region.dim, spec.lattice.spacing / 2**level
    across = min(ACROSS[dim], int((_MOST_SAMPLES[data.is_costly] / len(places)) ** (1 / dim)))
    if across <= spec.order + 1:
        return np.zeros((len(places), 1)), np.zeros((len(places), 1))
    line, steps = gauss(1, 2 * spec.order), grid_points(np.full(dim, spec.order + 1))
    shifts = np.outer(np.arange(across**dim) + 1, [0.7548776662, 0.5698402910, 0.4142135624]) % 1
    many = (grid_points(np.full(dim, across)) + shifts[:, :dim]) / across
    middles = spec.lattice.lower + (places + 0.5) * spacing
    (r, n), box, means = spec.region.nearest(middles), spec.region.bounds, []
    for local, weights in ((line.points[steps, 0], line.weights[steps].prod(axis=1)), (many, 1.0)):
        offsets = (local - 0.5) * spacing
        along, inside = middles.T[..., None] + offsets.T[:, None], n @ offsets.T < -r[:, None]
        for x, low, high in zip(along, *box, strict=True):
            inside &= (x > low) & (x < high)
        samples = data.read(along.reshape(dim, -1).compress(inside.ravel(), axis=1).T)
        values = np.zeros((*inside.shape, int(np.prod(samples.shape[1:]))))
        values[inside] = np.where(np.isfinite(samples), samples, 0.0).reshape(-1, values.shape[2])
        totals = (weights := inside * weights).sum(axis=1, keepdims=True)
        means.append((np.einsum("cq,cqk->ck", weights, values) / totals.clip(min=1e-30), totals))
    (rough, seen), (fine, count) = means
    if data.is_resistance:
        conductivities = np.divide(1.0, values, out=0 * values, where=values > 0)
        rough = np.where(fine > 0, count / conductivities.sum(axis=1).clip(min=1e-290), 0.0)
    volumes = (seen > 0) * count / len(many) * spacing.prod()
    return np.abs(fine - rough) * volumes, np.abs(values).mean(axis=1) * spacing.prod()


def _shares(misses: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The share of the integral that each cube misses, in the component that misses the most."""
    shares = misses / sizes.clip(min=1e-300)
    return shares[:, shares.sum(axis=0).argmax()]


def _descent(data: Data, spec: MeshSpec, places: np.ndarray) -> Iterator[tuple[np.ndarray, float]]:
    """Level by level, the cubes that miss the most, the worst last; and the share that all miss."""
    total: float | np.ndarray = 0.0
    with contextlib.suppress(OutOfReach):  # the solve reports it, if it matters
        for level in itertools.count():
            misses, sizes = _misses(data, spec, level, places)
            shares = _shares(misses, total := np.maximum(total, sizes.sum(axis=0)))
            if shares.sum() < RESOLVED:
                return
            order = shares.argsort()
            yield (places := places[order[shares[order].cumsum() > RESOLVED / 10]]), shares.sum()
            places = halves(places)


def unresolved(
    snapshot: ProblemSnapshot, spec: MeshSpec, level: int = 0, t: float | None = None
) -> str | None:
    """A warning of data that is finer than the cells, if those may be halved `level` times.

    With a time, only of the sources that change.
    """
    cubes = functools.cache(spec.cubes)
    for data in _data(snapshot, spec, t):
        for places, missed in itertools.islice(_descent(data, spec, cubes()), level, level + 1):
            if missed > MISSED:
                place = show(spec.lattice.position((places[-1] + 0.5) / 2**level))
                remedy = "more levels" if level else "solve(tolerance=0.01), or Regrid in time"
                return (
                    f"{data.name} near {place} is finer than the cells of h = "
                    f"{spec.h / 2**level:.2g}, so the answer may be far off; "
                    f"use a smaller h, or {remedy}"
                )
    return None


def resolving(
    snapshot: ProblemSnapshot, spec: MeshSpec, levels: int, t: float | None = None
) -> Marks:
    """The cubes that the data needs halved, up to so many times."""
    marks, cubes = Marks(spec.lattice), functools.cache(spec.cubes)
    for data in _data(snapshot, spec, t):
        steps = itertools.islice(_descent(data, spec, cubes()), levels)
        for level, (places, _) in enumerate(steps):
            marks = marks.plus(np.full(len(places), level), places)
    return marks
