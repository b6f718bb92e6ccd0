"""The derivative of a Lagrangian by a field V that carries the grid along with the shape.

That is the volume form of the shape derivative, ∫ E : ∇V + f · V with Eshelby's tensor E. It holds
at corners and at the ends of conditions, where the stress in the boundary form has no limit.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...conditions.kinds import Piece, Spread
from ..forms.batches import Coefficients
from ..forms.checks import piece_of, spreads_of
from ..forms.surface import CutBoundary
from ..grid import Quadrature
from ..grid.cuts import CutDiscretisation
from .differences import each_step
from .lagrangian import Lagrangian
from .pairings import AtPoints

_STEP = 1e-6  # of a difference, relative to the shape's size or to a unit normal


def nodal_forces(lagrangian: Lagrangian) -> np.ndarray:
    """The derivative by each nodal value of V: nodes × d."""
    setup, space = lagrangian.setup, lagrangian.solution._space
    forces = np.zeros((len(space.nodes), space.dim))
    step = _STEP * float(np.ptp(setup.spec.region.bounds, axis=0).max())
    for pairing in lagrangian.pairings:
        terms = (_of_batch(points, step) for points in pairing.at_points(for_weights=True))
        forces += _assembled(lagrangian, terms)
        for ghost in pairing.system().ghosts if pairing.has_ghost else ():
            forces += ghost.by_deformation(pairing.U, pairing.z, pairing.moment)
    for spread in spreads_of(setup.form):
        forces += _assembled(lagrangian, _of_spread(lagrangian, spread, step))
    for points, weights in lagrangian.probes:  # which stay where they are
        slopes = np.einsum("pi,pik->pk", weights, space.at_points(lagrangian.state, points)[1])
        forces -= space.reader(space.grid.search(points)[0], points).T @ slopes
    return forces


def _assembled(
    lagrangian: Lagrangian, terms: Iterator[tuple[Quadrature, np.ndarray]]
) -> np.ndarray:
    """Integrate tables d × (1 + d) × cells × q, the factors of each Vₖ and of its slopes.

    On an interface, a table has d more rows for the other side, where V has other slopes.
    """
    space, assembler = lagrangian.solution._space, lagrangian.setup.assembler
    forces = np.zeros((len(space.nodes), space.dim))
    groups = np.array_split(range(space.dim), -(-space.dim // space.m))
    tables = terms if len(groups) == 1 else list(terms)

    def rows(table: np.ndarray, axes: np.ndarray) -> dict[int, list]:
        sides = enumerate(np.split(table, len(table) // space.dim))
        return {
            s * space.m + i: [*enumerate(own[k])] for s, own in sides for i, k in enumerate(axes)
        }

    for axes in groups:  # the engine's vectors have m rows
        batches = (Coefficients(rule, rows(table, axes), {}, {}, ()) for rule, table in tables)
        forces[:, axes] = assembler.assemble(batches, False)[0].reshape(-1, space.m)[:, : len(axes)]
    return forces


def _of_measure(
    density: np.ndarray, radii: np.ndarray | None, normals: np.ndarray | None, dim: int
) -> np.ndarray:
    """The table for the growth of a volume, or of a surface with these normals."""
    table = np.zeros((dim, 1 + dim, *density.shape))
    table[range(dim), range(1, 1 + dim)] = density
    if normals is not None:
        table[:, 1:] -= density * normals[:, None] * normals
    if radii is not None:  # about an axis
        table[0, 0] = density / radii.clip(min=1e-100) * (radii > 0)
    return table


def _of_turning(by_normal: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """The factors of ∇V for an integrand that reads the normal, which turns by −(∇Vᵀ n)ₜ."""
    return -normals[:, None] * (by_normal - normals * (by_normal * normals).sum(axis=0))


def _of_batch(points: AtPoints, step: float) -> tuple[Quadrature, np.ndarray]:
    batch, pairing = points.batch, points.pairing
    form, dim = batch.integrand.form, pairing.form.dim
    count, m = 1 + (batch.quadrature.neighbours is not None), pairing.form.m
    both = np.zeros((count * dim, 1 + dim, *batch.quadrature.weights.shape))
    sides, table = np.split(both, count), both[:dim]
    if slopes := {key: slope for key, slope in points.by_state.items() if key[1]}:
        state = points.read(pairing.U)
        for (j, b), slope in slopes.items():
            sides[j // m][:, b] -= slope * state[j, 1:]
    if pairing.is_slope_only:
        return batch.quadrature, both
    for i, row in points.table.residual.items():
        for a, c in (term for term in row if term[0]):
            sides[i // m][:, a] -= c * points.tests[i, 1:]
    known, (places, normal) = batch.data | {form.x: batch.places()}, batch.geometric_fields()
    normals, radii = known.get(normal), known[form.x][0] if form.is_axisymmetric else None
    table += _of_measure(points.density(), radii, normals, dim)
    axes = np.eye(dim)[..., None, None]
    if batch.integrand.varies(places):
        table[:, 0] += [points.slope(dict.fromkeys(places, step * e), known) / step for e in axes]
    if normals is not None and batch.integrand.reads(normal):
        by_normal = np.array([points.slope({normal: _STEP * e}, known) / _STEP for e in axes])
        table[:, 1:] += _of_turning(by_normal, normals)
    return batch.quadrature, both


@dataclass
class _Integrals:
    """Takes a Piece's integrals in turn, and keeps their integrands."""

    piece: Piece
    instead: Callable[[int, np.ndarray], np.ndarray] = lambda number, value: value
    """From the number and the value of an integral, what the caller is given."""
    integrands: list[np.ndarray] = field(default_factory=list)
    values: list[np.ndarray] = field(default_factory=list)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.piece, name)

    def integral(self, values: np.ndarray | float) -> np.ndarray:
        each = values if np.ndim(values) else np.full(len(self.piece.weights), values)
        self.integrands.append(np.asarray(each))
        self.values.append(self.piece.integral(values))
        return self.instead(len(self.values) - 1, self.values[-1])


def _by_numbers(lagrangian: Lagrangian, spread: Spread, changes: np.ndarray) -> np.ndarray:
    """The Lagrangian's change for each row of small `changes` of a spread's numbers."""
    numbers, slopes = spread.known[None], np.zeros(changes.shape[1])
    steps, pairings = 0.1 * np.abs(changes).max(axis=0), lagrangian.pairings
    for pairing in (pairing for pairing in pairings if not pairing.is_slope_only):
        for points in pairing.at_points():
            fields = [f for f in points.batch.integrand.fields if f.compute is spread]
            for k in {f.offset for f in fields if steps[f.offset]}:
                size = max(steps[k], _STEP * abs(numbers[k]))
                moved = {f: np.full((1, 1), size) for f in fields if f.offset == k}
                change = points.slope(moved, dict.fromkeys(moved, numbers[k]))
                slopes[k] += (change * points.batch.quadrature.weights).sum() / size
    return changes @ slopes


def _of_spread(
    lagrangian: Lagrangian, spread: Spread, step: float
) -> Iterator[tuple[Quadrature, np.ndarray]]:
    """The terms for data that is made from integrals over its piece, as a total force is."""
    embedding, form = lagrangian.solution._embedding, lagrangian.setup.form
    assert isinstance(embedding, CutDiscretisation)
    rule, piece = piece_of(spread, CutBoundary(embedding, form), embedding)
    measure: Callable[[Any], np.ndarray] = spread.measure
    measure(base := _Integrals(piece))
    entries, changes = [], []
    for number, (value, integrand) in enumerate(zip(base.values, base.integrands, strict=True)):
        size = _STEP * (float(piece.integral(np.abs(integrand)).max()) or 1.0)
        for index, one in each_step(np.full(np.shape(value), size)):
            ends = (lambda k, v, d=sign * one, n=number: v + d if k == n else v for sign in (1, -1))
            changes.append(np.subtract(*(measure(_Integrals(piece, end)) for end in ends)) / 2)
            entries.append((number, index, size))
    weights = _by_numbers(lagrangian, spread, np.array(changes))

    def density(**moved: Any) -> np.ndarray:
        measure(held := _Integrals(piece._replace(**moved), lambda k, _: base.values[k]))
        columns = (held.integrands[k].T[index[::-1]] / size for k, index, size in entries)
        return weights @ np.array(list(columns))

    def slopes(name: str, size: float) -> np.ndarray:
        at = lambda shift: density(**{name: getattr(piece, name) + shift})
        return np.array([at(size * e) - at(-size * e) for e in np.eye(form.dim)]) / (2 * size)

    normals = piece.normals.T
    table = _of_measure(
        density(), piece.points[:, 0] if form.is_axisymmetric else None, normals, form.dim
    )
    table[:, 0] += slopes("points", step)
    table[:, 1:] += _of_turning(slopes("normals", _STEP), normals)
    for quadrature, places in rule.batches(embedding.grid):
        yield quadrature, table[..., places]
