"""Contact between two parts: each point on the softer one is paired with the nearest of the other.

The pairs are those of the unloaded parts, which holds while they slide little. A pair may span a
gap and so two cells, which no batch does. So these terms are products of sparse matrices.
"""

from __future__ import annotations

import functools
import weakref
from typing import Any, NamedTuple

import numpy as np
import ufl
from scipy import sparse

from ...conditions import key_name
from ...conditions.places import label_of
from ...errors import InputError, show
from ...geometry.arrays import dot
from ...geometry.distance import Distance
from ...geometry.materials import as_drawn
from ...problems.contact import TOUCHING
from ...symbolic import Pointwise, space
from ..grid.cuts import CutDiscretisation
from ..grid.cuts.quadrature import CutQuadrature
from ..grid.quadrature import rings
from .batches import Batch, Moment
from .density import Density
from .form import WeakForm
from .integrand import Integrand
from .interfaces import Touching
from .surface import penalty_margin

REACH = 0.05
"""Of the shape's diagonal: the widest gap that may close, and the deepest overlap."""
_FACING = 0.5  # the least cosine between a normal and the way to the other part
_ON = 0.02  # of a cell: a point that is as near to a part's surface lies on it

_paired: weakref.WeakKeyDictionary[Any, dict] = weakref.WeakKeyDictionary()


class Pairs(NamedTuple):
    """A quadrature on one part, with each point's partner on the other."""

    rule: CutQuadrature
    normals: np.ndarray
    inward: np.ndarray
    """The direction into the other part."""
    gaps: np.ndarray
    penalties: np.ndarray
    others: np.ndarray
    """The partners' cells."""
    jump: sparse.csr_array
    """From nodal values to U less the partner's U."""


def _moduli(form: WeakForm, embedding: CutDiscretisation, *place: np.ndarray) -> np.ndarray:
    """The stiffness across a face, from the points, their normals and their materials."""
    state = form.t, form.x, form.U, form.DU
    make = lambda: Density(
        form.model.scales.across(*state, form.n), [form.x, form.n], embedding.spec
    )
    return form.kept("across", make).on(embedding.spec)(*place[:2], material_ids=place[2])


def distances_of(embedding: CutDiscretisation, touching: Touching) -> list[Distance]:
    """Those from the two parts, each as it was drawn, before the other took their overlap."""
    choices, dim = embedding.spec.region.summary.choices, embedding.space.dim
    return [Distance(as_drawn(label_of(key, choices)[0].part(key)), dim) for key in touching.keys]  # type: ignore[index]


def _pairs(form: WeakForm, embedding: CutDiscretisation, touching: Touching) -> Pairs:
    """Collective."""
    grid, function_space, spec = embedding.grid, embedding.space, embedding.spec
    facets, ranks = embedding.cut_cells.facets, function_space.ranks
    ids, centres, means = grid.material_ids[facets.cells], facets.centres(), []
    for side in touching.sides:
        rows = np.flatnonzero(side[ids])
        moduli = _moduli(form, embedding, centres[rows], facets.normals[rows], ids[rows])
        means.append(np.divide(*ranks.sum(np.array([moduli.sum(), len(rows) + 1e-300]))))
    is_later = touching.sides[0].argmax() > touching.sides[1].argmax()
    k = int(means[0] > 2 * means[1] or (is_later and means[1] < 2 * means[0]))
    own, other = touching.sides[k], touching.sides[1 - k]
    to_own, to_other = distances_of(embedding, touching)[:: 1 - 2 * k]
    size = float(np.linalg.norm(np.ptp(spec.region.bounds, axis=0)))

    is_chosen = own[ids] & ((facets.ahead < 0) | other[facets.ahead])
    is_chosen[is_chosen] = (
        to_other(centres[is_chosen])[0] < REACH * size + grid.sizes(facets.cells[is_chosen])
        if is_chosen.any()
        else False
    )
    facets = facets[np.flatnonzero(is_chosen)[facets.cells[is_chosen].argsort(kind="stable")]]
    rule, normals = facets.rule(function_space.order)
    x, is_shared = rule.points, (facets.ahead >= 0).repeat(len(rule) // max(len(facets), 1))
    (r_own, n_own), (r_other, n_other) = (
        d(x) if len(x) else (x[:, 0], x) for d in (to_own, to_other)
    )
    near = _ON * grid.sizes(rule.cells)
    gaps = r_other + r_own * (is_shared | (np.abs(r_own) < near))
    inward = np.where((is_shared & (np.abs(r_own) < np.abs(r_other)))[:, None], n_own, -n_other)
    inward = np.where((is_shared & (dot(inward, normals) < 0.99))[:, None], normals, inward)
    partners, materials = x + (r_other * ~is_shared)[:, None] * inward, np.flatnonzero(other)
    levels = np.array([spec.materials.level(int(m), partners) for m in materials])  # type: ignore[union-attr]
    is_paired = (
        (gaps < REACH * size) & (dot(inward, normals) > _FACING) & (levels.min(axis=0) < near)
    )
    is_paired |= is_shared
    places = np.column_stack([partners, materials[levels.argmin(axis=0)]])[is_paired]
    others, margins = grid.search(places)
    names = " and ".join(map(key_name, touching.keys))
    if not ranks.any(is_paired):
        raise InputError(
            f"{names} do not face each other within {REACH * size:.2g}, so they cannot touch"
        )
    with ranks.together():
        for point in x[is_shared & (gaps < -REACH * size)][:1]:
            raise InputError(
                f"{names} overlap too far for a press fit, as at {show(point)}; subtract one "
                "from the other"
            )
        if ranks.size > 1 and (margins < -0.1).any():
            raise InputError(
                f"under MPI, Contact cannot cross the gap between {names}; run on one rank"
            )
    rule = rule[is_paired]
    normals, inward, gaps = normals[is_paired], inward[is_paired], gaps[is_paired]
    gaps = gaps * (np.abs(gaps) > embedding.cutter.touch * 1e-3) - TOUCHING * size
    penalties = _moduli(form, embedding, rule.points, normals, grid.material_ids[rule.cells])
    penalties *= penalty_margin(form) * embedding.trace_ratios(rule.cells)
    jump = function_space.reader(rule.cells, rule.points) - function_space.reader(
        others, places[:, :-1]
    )
    jump = sparse.csr_array(sparse.kron(jump, sparse.eye_array(form.m)))
    return Pairs(rule, normals, inward, gaps, penalties, others, jump)


def pairs_of(form: WeakForm, embedding: CutDiscretisation, touching: Touching) -> Pairs:
    """The pairs of one entry of `interfaces`, which the grid keeps. Collective."""
    known = _paired.setdefault(embedding, {})
    if touching.condition not in known:
        known[touching.condition] = _pairs(form, embedding, touching)
    return known[touching.condition]


def _block_diagonal(blocks: np.ndarray) -> sparse.csr_array:
    count = len(blocks)
    shape = (count * blocks.shape[1],) * 2
    matrix = sparse.csr_array(
        sparse.bsr_array((blocks, np.arange(count), np.arange(count + 1)), shape)
    )
    matrix.eliminate_zeros()
    return matrix


class PartContact:
    """The terms of one `Contact` in `interfaces`. They are symmetric if the solid is elastic."""

    def __init__(self, form: WeakForm, embedding: CutDiscretisation, touching: Touching) -> None:
        self.touching, self.pairs = touching, pairs_of(form, embedding, touching)
        self._space, rule, dim = embedding.space, self.pairs.rule, form.dim
        self._weights = rule.weights * (rings(rule.points) if form.is_axisymmetric else 1.0)
        self._is_symmetric = form.model.BT.equation.update is None
        integrand = Integrand.deep_in(form.viscous)
        self._batches = [
            (Batch(integrand, embedding, quadrature), rows)
            for quadrature, rows in (rule.batches(embedding.grid) if len(rule) else ())
        ]
        self._kept: sparse.csr_array | None = None

        def compiled() -> tuple[Pointwise, list]:
            symbols = [ufl.Coefficient(space(dim, (dim,))) for _ in range(2)]
            return Pointwise(
                [touching.condition.admitted(*symbols)], symbols, by=symbols[:1]
            ), symbols

        self._law, self._symbols = form.kept(("contact", touching.condition), compiled)

    @functools.cached_property
    def _shapes(self) -> np.ndarray:
        """The shape functions and their derivatives: points × functions × (1 + d)."""
        function_space, rule = self._space, self.pairs.rule
        local = function_space.grid.local(rule.cells, rule.points)
        slopes = function_space.element.gradients(local) @ function_space.grid.inverse[rule.cells]
        return np.concatenate([function_space.element.values(local)[..., None], slopes], axis=2)

    def _traction(
        self, values: np.ndarray, moment: Moment, tangent: bool
    ) -> tuple[np.ndarray, Any]:
        """σ n at the points, and perhaps its derivative by the nodal values."""
        normals, (count, m) = self.pairs.normals, self.pairs.normals.shape
        tangent = tangent and self._kept is None
        tractions, slopes = np.zeros((count, m)), np.zeros((count * tangent, m, 1 + m, m))
        for batch, rows in self._batches:
            table, n = batch.coefficients(values, tangent, moment), normals[rows]
            for i, terms in table.residual.items():
                tractions[rows, i] = sum(entry * n[..., a - 1] for a, entry in terms if a)
            for (i, j), entries in table.tangent.items():
                for b in {b for _, b, _ in entries}:
                    slopes[rows, i, b, j] = sum(
                        c * n[..., a - 1] for a, k, c in entries if a and k == b
                    )
        if not tangent:
            return tractions, self._kept
        blocks = self._shapes[:, None] @ slopes
        columns = m * self._space.cells[self.pairs.rule.cells][:, None, :, None] + np.arange(m)
        width = blocks.shape[2] * m
        indices = np.broadcast_to(columns, blocks.shape).ravel(), np.arange(count * m + 1) * width
        matrix = sparse.csr_array((blocks.ravel(), *indices), (count * m, values.size))
        self._kept = matrix if self._is_symmetric else None
        return tractions, matrix

    def _admitted(self, values: np.ndarray, moment: Moment, stress: np.ndarray) -> list[np.ndarray]:
        """The traction on the points, and its derivative by the trial one."""
        pairs, m = self.pairs, values.shape[1]
        misses = (pairs.jump @ values.ravel()).reshape(-1, m) - pairs.gaps[:, None] * pairs.inward
        if self.touching.condition.friction and moment.past.steps:
            before = (pairs.jump @ moment.past.steps[-1].values.ravel()).reshape(-1, m)
            misses -= before - dot(before, pairs.inward)[:, None] * pairs.inward
        trial = stress - pairs.penalties[:, None] * misses
        return self._law(dict(zip(self._symbols, (trial, pairs.inward), strict=True)), len(trial))

    def forces(self, values: np.ndarray, moment: Moment) -> np.ndarray:
        """The nodal forces that the parts exert on each other: nodes × d."""
        admitted = self._admitted(values, moment, self._traction(values, moment, False)[0])[0]
        return (self.pairs.jump.T @ (self._weights[:, None] * admitted).ravel()).reshape(
            values.shape
        )

    def add(
        self,
        values: np.ndarray,
        moment: Moment,
        residual: np.ndarray,
        matrix: sparse.csr_array | None,
    ) -> sparse.csr_array | None:
        """Add to the residual, and return the sum with the matrix if there is one."""
        pairs, m = self.pairs, values.shape[1]
        if not len(pairs.gaps):
            return matrix
        stress, slopes = self._traction(values, moment, matrix is not None or self._is_symmetric)
        admitted, turning = self._admitted(values, moment, stress)
        gives = self._weights / pairs.penalties
        residual -= pairs.jump.T @ (self._weights[:, None] * admitted).ravel()
        if self._is_symmetric:
            residual -= slopes.T @ (gives[:, None] * (stress - admitted)).ravel()
        if matrix is None:
            return None
        closed = np.flatnonzero(turning.any(axis=(1, 2)))
        rows = (m * closed[:, None] + np.arange(m)).ravel()
        pressing = sparse.diags_array(pairs.penalties[closed].repeat(m)) @ pairs.jump[rows]
        trial = slopes[rows] - pressing
        tested = trial if self._is_symmetric else -pressing
        added = tested.T @ (_block_diagonal(gives[closed, None, None] * turning[closed]) @ trial)
        added = sparse.csr_array(added - self._relief if self._is_symmetric else added)
        added.indices, added.indptr = (
            a.astype(matrix.indices.dtype) for a in (added.indices, added.indptr)
        )
        return matrix + added

    @functools.cached_property
    def _relief(self) -> sparse.csr_array:
        """∮ σ(u) n · σ(v) n / γ."""
        assert self._kept is not None
        gives = (self._weights / self.pairs.penalties).repeat(self._space.m)
        return self._kept.T @ (sparse.diags_array(gives) @ self._kept)
