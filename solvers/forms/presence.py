"""Which nodes each component of U has, if some live on a surface, in one material or as a number.

A state has m values at every node all the same. Those that a component lacks are held at zero, and
a number has its value at all nodes.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...conditions import key_name
from ...conditions.places import label_of
from ...errors import InputError, show
from ...geometry.arrays import norm, search_tree
from ...geometry.cutting import Cutter, bending
from ...geometry.cutting.pieces import least_of_each
from ...geometry.pieces import Key
from ...symbolic import vector
from ..grid import EmbeddedDiscretisation, FunctionSpace, MeshSpec
from .form import WeakForm
from .surface import CutBoundary, boundary_quadrature

_LEAST = 1e-12  # of a cell's side: a smaller facet gives it no unknowns
_OPPOSED = 0.3  # a mean normal that is shorter belongs to both sides of a wall


def materials_in(spec: MeshSpec, key: Key) -> np.ndarray:
    """For each material, whether it is part of this key of a choice."""
    found = label_of(key, spec.region.summary.choices)
    assert spec.materials is not None and found is not None
    return np.asarray(
        spec.materials.labels(found[0], np.arange(len(spec.materials.all))) == found[1]
    )


def fields_by_material(form: WeakForm, spec: MeshSpec) -> np.ndarray:
    """For each material and component, whether that is a field there."""
    assert spec.materials is not None
    places, has = form.model.BT.equation.places, np.zeros((len(spec.materials.all), form.m), bool)
    has[:, places.in_volume(form.m)] = True
    for i, key in places.regions.items():
        has[:, i] = materials_in(spec, key)
    return has


class Trace(NamedTuple):
    """This rank's quadrature over the piece of some rows, and the cells that serve it."""

    rows: list[int]
    points: np.ndarray
    weights: np.ndarray
    normals: np.ndarray
    homes: np.ndarray
    """The cell of each point."""
    patches: np.ndarray
    reader: sparse.csr_array
    """The matrix from nodal values to those at the points."""
    cells: np.ndarray
    """The cells whose nodes a field on this piece has."""
    cutter: Cutter
    kept: dict
    """What the forms on this grid share."""

    def nearest(self, x: np.ndarray, reach: float = np.inf) -> np.ndarray:
        """For each of the points x, the number of the nearest of this rank's."""
        return search_tree(self.points).query(x, distance_upper_bound=reach)[1]

    def spacing(self, k: np.ndarray) -> np.ndarray:
        """About how far these of its points are from their neighbours."""
        return 2 * np.abs(self.weights[k]) ** (1 / (self.points.shape[1] - 1))

    def beside(self, x: np.ndarray, nearest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The feet and the normals of the points x, on the patches of these of its own."""
        r, n = bending.signed_distances(self.cutter, self.patches[nearest], x)
        return x - r[:, None] * n, n


class Presence:
    """`is_absent` is nodes × m, and there is one of the `traces` for each piece. Collective."""

    def __init__(self, embedding: EmbeddedDiscretisation, form: WeakForm) -> None:
        self._space = space = embedding.space
        self.places = places = form.model.BT.equation.places
        self.is_absent = np.zeros((len(space.nodes), space.m), dtype=bool)
        self.traces = _traces(embedding, form) if places.on_boundary else []
        for i, key in places.regions.items():
            self.is_absent[:, i] = ~materials_in(embedding.spec, key)[space.material_ids]
            if not space.ranks.any(~self.is_absent[:, i]):
                raise InputError(f"the region {key_name(key)} has no part of the shape")
        for trace in self.traces:
            is_used = space.summed_at_nodes(np.ones(len(trace.cells)), space.cells[trace.cells]) > 0
            self.is_absent[:, self.fields_on(trace)] = ~is_used[:, None]

    @staticmethod
    def of(embedding: EmbeddedDiscretisation, form: WeakForm) -> Presence:
        """That of a form's components on a grid, made once."""
        if (BT := form.model.BT) not in embedding.presences:
            embedding.presences[BT] = Presence(embedding, form)
        return embedding.presences[BT]

    def fields_on(self, trace: Trace) -> list[int]:
        """The components that live on a trace's piece."""
        return [i for i in trace.rows if i in self.places.surfaces]

    def count(self) -> int:
        """The number of unknowns on all ranks."""
        space, scalars = self._space, list(self.places.scalars)
        if not self.places:
            return space.count()
        is_field = ~self.is_absent & ~np.isin(np.arange(space.m), scalars)
        return round(float(space.dofs.total(is_field.ravel()[space.dofs.entries]))) + len(scalars)

    def placed(self, values: np.ndarray) -> np.ndarray:
        """Nodal values with zero where a component is absent, and each number's mean."""
        if not self.places:
            return values
        table, total = (
            np.where(self.is_absent, 0.0, values.reshape(-1, self._space.m)),
            self._space.sharing.total,
        )
        if scalars := list(self.places.scalars):
            table[:, scalars] = total(table[:, scalars]) / total(np.ones(len(table)))
        return table.reshape(values.shape)

    def in_volume(self, values: np.ndarray) -> np.ndarray:
        """Nodal values with zero for the components on a surface."""
        surfaces = list(self.places.surfaces)
        return values * ~np.isin(np.arange(values.shape[1]), surfaces) if surfaces else values

    def extended(self, values: np.ndarray) -> np.ndarray:
        """Nodal values in which a component on a surface goes on along the normals. Collective."""
        values, ranks = values.copy() if self.places.surfaces else values, self._space.ranks
        for trace in filter(self.fields_on, self.traces):
            rows = self.fields_on(trace)
            lacking = np.flatnonzero(self.is_absent[:, rows[0]])
            for rank, x in enumerate(ranks.gather(self._space.nodes[lacking])):
                read = self.on_trace(trace, values[:, rows], x)[0]
                if rank == ranks.rank:
                    values[lacking[:, None], rows] = read
        return values

    def feet(self, trace: Trace) -> tuple[np.ndarray, np.ndarray]:
        """The nodes of a trace's cells, and the point of its piece that each stands for."""
        nodes = np.unique(self._space.cells[trace.cells])
        x = self._space.nodes[nodes]
        return nodes, trace.beside(x, trace.nearest(x))[0] if len(nodes) else x

    def at_points(self, values: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """U and DU. A component on a surface is read at the nearest point of that."""
        U, DU = self._space.at_points(values, points)
        for trace in filter(self.fields_on, self.traces):
            rows = self.fields_on(trace)
            U[:, rows], DU[:, rows], _ = self.on_trace(trace, values[:, rows], points)
        return U, DU

    def shown(self, values: np.ndarray, points: np.ndarray, rim: float) -> np.ndarray:
        """U without its numbers, and with NaN outside a region or beyond a surface's `rim`."""
        U = self._space.at_points(values, points)[0]
        if rows := list(self.places.regions):
            is_absent = self._space.at_points(1.0 * self.is_absent[:, rows], points)[0] > 0.5
            U[:, rows] = np.where(is_absent, np.nan, U[:, rows])
        for trace in filter(self.fields_on, self.traces):
            rows = self.fields_on(trace)
            read, _, gaps = self.on_trace(trace, values[:, rows], points, rim)
            U[:, rows] = np.where(gaps[:, None] > rim, np.nan, read)
        return np.delete(U, list(self.places.scalars), axis=1)

    def on_trace(
        self, trace: Trace, values: np.ndarray, points: np.ndarray, reach: float = np.inf
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Nodal columns and their tangential gradients at the feet, and how far those are.

        Points that are well beyond `reach` are left out, and are infinitely far.
        """
        space, x = self._space, points[:, : self._space.dim]
        table, gaps = np.zeros((len(x), values.shape[1], 1 + space.dim)), np.full(len(x), np.inf)
        if len(trace.points) and len(x):
            k = trace.nearest(x, reach + trace.spacing(np.arange(len(trace.points))).max())
            near = np.flatnonzero(k < len(trace.points))
            x, k = x[near], k[near]
            own, cells, (feet, n) = trace.points[k], trace.homes[k], trace.beside(x, k)
            feet = np.where((norm(feet - own) < space.grid.sizes(cells))[:, None], feet, own)
            U, DU = space.in_each_cell(values, cells, feet)
            table[near] = np.concatenate([U[..., None], DU - DU @ n[..., None] * n[:, None]], 2)
            gaps[near] = norm(
                x - np.where((norm(feet - own) < trace.spacing(k))[:, None], feet, own)
            )
        table = space._best(table, -gaps)
        return table[..., 0], table[..., 1:], -space.ranks.max(-gaps)

    def share_on_both_sides(self) -> tuple[float, np.ndarray]:
        """The share of a surface whose unknowns serve both sides of a wall, and those cells."""
        space, worst, cells = self._space, 0.0, [np.empty(0, dtype=int)]
        for trace in filter(self.fields_on, self.traces):
            vertices = space.cells[trace.homes, : space.dim + 1]
            columns = (1.0, *trace.normals.T)
            area, *normal = (space.summed_at_nodes(trace.weights * c, vertices) for c in columns)
            is_thin = (norm(np.column_stack(normal)) < _OPPOSED * area)[vertices].any(axis=1)
            both, whole = space.ranks.sum(np.array([trace.weights @ is_thin, trace.weights.sum()]))
            worst, cells = max(worst, both / whole), [*cells, trace.homes[is_thin]]
        return worst, np.unique(np.concatenate(cells))


def _traces(embedding: EmbeddedDiscretisation, form: WeakForm) -> list[Trace]:
    BT, space, traces = form.model.BT, embedding.space, []
    boundary, keys = boundary_quadrature(embedding, form), BT.equation.places.on_boundary
    is_cut = isinstance(boundary, CutBoundary)
    for key in dict.fromkeys(keys.values()):
        rows = [i for i in keys if keys[i] is key or keys[i] == key]
        weights = boundary.at_middles([vector([BT.on_piece(rows[0], form.x)])])[0][:, 0]
        chosen = np.flatnonzero((weights > 0.5) & boundary.is_open)
        if not space.ranks.any(chosen >= 0):
            raise InputError(f"{key_name(key)} has no part of the boundary to hold a component")
        rule, normals = boundary.quadrature(chosen, space.order + 1)
        patches = boundary.facets.patches[chosen].repeat(len(rule) // max(len(chosen), 1))
        columns = rule.points, rule.weights, normals, rule.cells, patches
        if is_cut:
            areas = np.bincount(rule.cells, np.abs(rule.weights), len(space.cells))
            cells = np.flatnonzero(areas > _LEAST * areas.max(initial=0))
            columns = tuple(column[np.isin(rule.cells, cells)] for column in columns)  # type: ignore[assignment]
            _check_one_material(space, cells, [i for i in rows if i in BT.equation.places.surfaces])
        else:
            columns, cells = _in_band(embedding, columns)
        reader = space.reader(columns[3], columns[0])
        traces.append(Trace(rows, *columns, reader, cells, boundary.cutter, {}))
    return traces


def _in_band(embedding: EmbeddedDiscretisation, columns: Sequence[np.ndarray]) -> tuple:
    """Of a quadrature that all ranks have, the part in this one, and the cells beside it."""
    space, (points, weights, normals, _, patches) = embedding.space, columns
    homes, margins = space.grid.search(points)
    holders = np.where(margins == space.ranks.max(margins), space.ranks.rank, -1)
    is_own = holders == space.ranks.max(holders)
    corners, reach = space.grid.corners(slice(None)), embedding.spec.epsilon
    radii = norm(corners - (middles := corners.mean(axis=1))[:, None]).max(axis=1)
    is_near = search_tree(points).query(middles)[0] < reach + 1.5 * radii
    cells = np.flatnonzero(is_near & (embedding.low < reach) & (embedding.high > -reach))
    return tuple(column[is_own] for column in (points, weights, normals, homes, patches)), cells


def _check_one_material(space: FunctionSpace, cells: np.ndarray, fields: list[int]) -> None:
    """Each material has its own nodes, so a field on a surface would end where they meet."""
    if not fields or not space.grid.materials:
        return
    own = cells[least_of_each(space.grid.material_ids[cells], cells)]
    found = space.ranks.gather((space.grid.material_ids[own], space.grid.corners(own)[:, 0]))
    ids, points = map(np.concatenate, zip(*found, strict=True))
    if len(set(ids.tolist())) > 1:
        raise InputError(
            f"a component in `surfaces` cannot cross from one material to another, as near "
            f"{show(points[ids.argmax()])}; keep its piece within one"
        )
