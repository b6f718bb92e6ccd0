"""The interfaces between materials, coupled by Nitsche's method with weighted averages.

With J = U₁ − U₂, n out of the first, ρ each cell's trace ratio and a = |n·A n|, side 1 has the
weight κ₁ = ρ₂a₂ / (ρ₁a₁ + ρ₂a₂). The flux across is Σ κ (F_v n − β A[κ J⊗n] n). That is
stable for any contrast and any cut, and a soft side is never locked to a stiff one.

A partition coefficient K is a bond to U₂/K. A resistance R takes (J + R Σ κ F_v n) / (1 + R S) for
J, where S is the penalty's stiffness, which is stable down to R = 0 (Juntunen and Stenberg, 2009).
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import ufl
from ufl import classes

from ...conditions import BndValue, Condition, InterfaceFlux, Partition, Resistance, key_name
from ...conditions.places import label_of
from ...errors import InputError
from ...geometry.arrays import by_number
from ...geometry.pieces import Key
from ...geometry.piecewise import Choice
from ...symbolic import Expr, Field, length, rows, space, vector, zero
from ...transformers.scales import Scales
from ..grid import EmbeddedDiscretisation
from ..grid.cuts import CutDiscretisation
from .batches import Batch, Integrand
from .form import WeakForm
from .presence import fields_by_material, materials_in
from .surface import penalty_margin

_FACETS = 20_000  # whose points are held at once


class Joint(NamedTuple):
    """What holds between two materials."""

    has: tuple[tuple[bool, ...], ...]
    """For each side and component, whether it is a field there."""
    conditions: tuple[tuple[Condition, bool], ...]
    """Each with whether its material a is the second side."""


class InterfaceCoupling:
    """The terms of the form `whole` at a joint, as a `form` in the 2m components of both sides."""

    def __init__(self, whole: WeakForm, joint: Joint) -> None:
        BT, m, dim = whole.model.BT, whole.m, whole.dim
        U, DU = (classes.Coefficient(space(dim, shape)) for shape in ((2 * m,), (2 * m, dim)))
        self.form = form = replace(whole, U=U, DU=DU)
        given = lambda *shape: Field(np.asarray, form.x, shape)
        self.points, self.penalties = [given(dim), given(dim)], [given(), given()]
        self.n, self._terms, self._has = given(dim), BT.equation.terms, joint.has
        F_c, F_v = map(self._terms.get, ("F_c", "F_v"))
        sources = [term for name, term in self._terms.items() if name[0] == "S"]
        source = lambda *state: sum((term(*state) for term in sources), zero(m))
        linear, hoop = BT.equation.F_v_linear, None if BT.equation.update else BT.equation.hoop
        self._scales = Scales(F_c, F_v, linear, hoop, source, BT.constraints)
        half = lambda whole, k: ufl.as_tensor([whole[k * m + i, ...] for i in range(m)])
        self._sides = [
            (form.t, x, half(form.U, k), half(form.DU, k)) for k, x in enumerate(self.points)
        ]
        self._read(joint, dim * bool(BT.constraints))
        entering, tested = [zero(m)] * 2, [zero(m, dim)] * 2
        if "F_v" in self._terms and any(shares := whole.shares.get("F_v", ())):
            entering, tested = ([rows(shares, term) for term in pair] for pair in self._viscous())
            if BT.equation.update:  # as on the boundary
                tested = [zero(m, dim)] * 2
            if pressure := whole.pressure:
                first, second = (rows(shares, pressure(s[2]) * self.n) for s in self._sides)
                entering = [entering[0] - first, entering[1] + second]
        if F_c and any(shares := whole.shares.get("F_c", ())):
            points = [side[:3] for side in self._sides]
            fluxes, by_parts = [F_c(*point) for point in points], [zero(m, dim)] * 2
            if whole.advection:
                fluxes, by_parts = whole.advection.at_interface(points)
            carried = self._carried(*(flux * self.n for flux in fluxes))
            first, second = (rows(shares, carried[k] - by_parts[k] * self.n) for k in (0, 1))
            entering = [entering[0] - first, entering[1] + second]
        entries = [(k, i) for k in (0, 1) for i in range(m)]
        total = vector([joint.has[k][i] * entering[k][i] for k, i in entries])
        flux = ufl.as_matrix(
            [[-tested[k][i, a] * joint.has[k][i] for a in range(dim)] for k, i in entries]
        )
        fields = [*self.points, *self.penalties, self.n]
        self.integrand = Integrand(form, form.expanded(total, flux), given=fields)
        self.integrand.sides_of = {id(x): k for k, x in enumerate(self.points)}
        self.integrand.whole = whole

    def _read(self, joint: Joint, velocities: int) -> None:
        """Find each row's law, from the first side to the second. A fluid sticks where it ends."""
        (t, x, first, _), second, m = self._sides[0], self._sides[1][2], len(joint.has[0])
        is_shared = [a and b for a, b in zip(*joint.has, strict=True)]
        self._values: dict[int, Expr] = {i: 0.0 for i in range(velocities) if not is_shared[i]}
        self._fluxes: dict[int, Expr] = {}
        self._partitions: list[Expr] = [1.0] * m
        self._resistances: dict[int, Expr] = {}
        for condition, is_back in joint.conditions:
            if isinstance(condition, InterfaceFlux):
                sides = (second, first, -self.n) if is_back else (first, second, self.n)
                data = (-1 if is_back else 1) * condition.data(m, t, x, *sides)
            else:
                data = condition.data(m, t, x)
            for i in condition.rows(m):
                if isinstance(condition, BndValue):
                    self._values[i] = data[i]
                elif isinstance(condition, InterfaceFlux):
                    self._fluxes[i] = self._fluxes.get(i, 0.0) + data[i]
                    self._values.pop(i, None)
                elif not is_shared[i] and condition._origin.components:
                    raise InputError(f"{condition} needs component {i} on both of its sides")
                elif isinstance(condition, Partition):
                    self._partitions[i] = 1 / data[i] if is_back else data[i]
        for condition, is_back in (c for c in joint.conditions if isinstance(c[0], Resistance)):
            for i in condition.rows(m):
                own = condition.data(m, t, x)[i] / (self._partitions[i] if is_back else 1.0)
                self._resistances[i] = self._resistances.get(i, 0.0) + own
        self._passes = [float(is_shared[i] and i not in self._values) for i in range(m)]
        self._is_tied = [self._passes[i] * (i not in self._fluxes) for i in range(m)]

    def _misses(self, k: int) -> Expr:
        """U less its given value on one side, in the rows that have one."""
        U, is_held = self._sides[k][2], lambda i: i in self._values and self._has[k][i]
        return vector([U[i] - self._values[i] if is_held(i) else 0.0 for i in range(len(U))])

    def _viscous(self) -> tuple[list[Expr], list[Expr]]:
        """The viscous flux into each side, and the symmetry term that each tests with ∇v."""
        n, scales, (first, second) = self.n, self._scales, (side[2] for side in self._sides)
        m, factors, F_v = len(first), ([1.0] * len(first), self._partitions), self._terms["F_v"]
        stiffness = []
        for side, beta, K in zip(self._sides, self.penalties, factors, strict=True):
            columns = [scales.response(*side, unit, n) * n for unit in ufl.unit_vectors(m)]
            stiffness.append([K[i] * beta * length([c[i] for c in columns]) for i in range(m)])
        pairs = list(zip(self._is_tied, *stiffness, strict=True))
        weights = [
            [tied * b / (a + b) for tied, a, b in pairs],
            [tied * a / (a + b) for tied, a, b in pairs],
        ]
        jumps = [first[i] - second[i] / self._partitions[i] for i in range(m)]
        for i, R in self._resistances.items():
            mean = sum(
                w[i] * (F_v(*side) * n)[i] for w, side in zip(weights, self._sides, strict=True)
            )
            jumps[i] = (jumps[i] + R * mean) / (1 + R * weights[0][i] * stiffness[0][i])
        through, tested, own = -vector([self._fluxes.get(i, 0.0) for i in range(m)]), [], []
        for k, (side, beta) in enumerate(zip(self._sides, self.penalties, strict=True)):
            share = rows(factors[k], rows(weights[k], vector(jumps)))
            tested.append(scales.response(*side, share, n))
            own.append(-scales.hoop_response(*side[:2], share, n))
            through += rows(weights[k], (F_v(*side) - beta * tested[k]) * n)
            if self._values:
                miss, outward = self._misses(k), (1 - 2 * k) * n
                missed = scales.response(*side, miss, outward)
                held = [float(i in self._values) for i in range(m)]
                own[k] += rows(held, (F_v(*side) - beta * missed) * outward)
                own[k] -= scales.hoop_response(*side[:2], miss, outward)
                own[k] -= scales.constraint_response(*side, miss, outward)
                tested[k] += missed
        return [own[0] + through, own[1] - through], tested

    def _carried(self, first: Expr, second: Expr) -> list[Expr]:
        """For each side, the convective flux along n, upwinded in each row."""
        speeds = [self._scales.normal_speed(*side[:3], self.n) for side in self._sides]
        is_out = [a + b > 0.0 for a, b in zip(*speeds, strict=True)]
        upwind = vector([ufl.conditional(out, first[i], second[i]) for i, out in enumerate(is_out)])
        carried, F_c = [rows(self._passes, upwind)] * 2, self._terms["F_c"]
        for k, (t, x, U, _) in enumerate(self._sides if self._values else ()):
            given, own = U - self._misses(k), [0.0] * len(U)
            for i in self._values:
                leaves = (1 - 2 * k) * ufl.as_ufl(
                    self._scales.normal_speed(t, x, given, self.n)[i]
                ) > 0.0
                own[i] = ufl.conditional(leaves, *((F_c(t, x, V) * self.n)[i] for V in (U, given)))
            carried[k] += vector(own)
        return carried


def touching(embedding: EmbeddedDiscretisation) -> set[tuple[int, int]]:
    """The pairs of materials that meet, each with the lower number first. Collective."""
    assert isinstance(embedding, CutDiscretisation)
    facets, ids = embedding.interfaces, embedding.grid.material_ids
    own = np.unique(np.column_stack([ids[facets.cells], ids[facets.neighbours]]), axis=0)
    return {(a, b) for part in embedding.space.ranks.gather(own.tolist()) for a, b in part}


def _made_of(embedding: EmbeddedDiscretisation, key: Key) -> np.ndarray:
    """For each material, whether it is within a key; none is if that divides one."""
    summary = embedding.spec.region.summary
    if label_of(key, summary.choices):
        return materials_in(embedding.spec, key)
    space, reader, count = embedding.space, embedding.readings(), len(embedding.spec.materials.all)  # type: ignore[union-attr]
    levels = Choice(summary.shape, (key,), False).levels(reader @ space.nodes)[:, 0]
    ids, slack = (
        (reader @ (1.0 * space.material_ids)).round().astype(int),
        0.01 * embedding.spec.finest,
    )
    counts = [np.bincount(ids, sign * levels > slack, count) for sign in (-1, 1)]
    reaches_in, reaches_out = space.ranks.sum(np.array(counts)) > 0
    return reaches_in & ~(reaches_in & reaches_out).any()


def sides_of(embedding: EmbeddedDiscretisation, a: Key, b: Key) -> set[tuple[int, int]]:
    """The pairs of materials on the sides a and b of the interface between two keys. Collective."""
    in_a, in_b = (_made_of(embedding, key) for key in (a, b))
    leads = lambda i, j: in_a[i] and in_b[j] and not (in_a[j] and in_b[i])
    pairs = {two for pair in touching(embedding) for two in (pair, pair[::-1]) if leads(*two)}
    if {i for i, _ in pairs} & {j for _, j in pairs}:
        raise InputError(
            f"{key_name(a)} and {key_name(b)} overlap and meet twice; subtract one from the other"
        )
    return pairs


class Touching(NamedTuple):
    """A `Contact` between two keys, and for each of those, which materials it is made of."""

    condition: Any
    keys: tuple[Key, Key]
    sides: tuple[np.ndarray, np.ndarray]


def in_contact(form: WeakForm, embedding: EmbeddedDiscretisation) -> list[Touching]:
    """The entries of `interfaces` that are contacts. An overlap goes to the second part."""
    found = []
    for a, b, condition in form.model.BT.equation.places.interfaces:
        if condition.is_contact:
            in_a, in_b = (_made_of(embedding, key) for key in (a, b))
            found.append(Touching(condition, (a, b), (in_a & ~in_b, in_b)))
    return found


def unbonded(form: WeakForm, embedding: EmbeddedDiscretisation) -> set[tuple[int, int]]:
    """The pairs of materials that only touch, in both orders."""
    sides = (map(np.flatnonzero, own.sides) for own in in_contact(form, embedding))
    pairs = {(int(i), int(j)) for two in sides for i, j in itertools.product(*two)}
    return pairs | {(j, i) for i, j in pairs}


def _joints(form: WeakForm, embedding: CutDiscretisation) -> dict[tuple[int, int], Joint]:
    """The joint of each pair of materials that meet. Collective."""
    places = form.model.BT.equation.places
    has = fields_by_material(form, embedding.spec)
    sides = functools.cache(functools.partial(sides_of, embedding))
    conditions: dict[tuple[int, int], list] = {
        pair: [] for pair in touching(embedding) - unbonded(form, embedding)
    }
    for a, b, condition in (entry for entry in places.interfaces if not entry[2].is_contact):
        if not sides(a, b):
            raise InputError(
                f"{condition} holds between {key_name(a)} and {key_name(b)}, which do not touch"
            )
        for i, j in sides(a, b):
            conditions[min(i, j), max(i, j)].append((condition, i > j))
    return {
        pair: Joint(tuple(map(tuple, has[list(pair)].tolist())), tuple(own))
        for pair, own in conditions.items()
    }


def interface_batches(form: WeakForm, embedding: CutDiscretisation) -> Iterator[Batch]:
    """The interface terms, in batches that each couple one pair of materials. Collective."""
    facets, ids, joints = (
        embedding.interfaces,
        embedding.grid.material_ids,
        _joints(form, embedding),
    )
    nudge, margin, count = (
        1e-3 * embedding.cutter.touch,
        penalty_margin(form),
        len(embedding.cutters),
    )
    couplings = {
        pair: form.kept(("interface", joint), functools.partial(InterfaceCoupling, form, joint))
        for pair, joint in joints.items()
    }
    for number, same in by_number(ids[facets.cells] * count + ids[facets.neighbours]):
        coupling = couplings.get(divmod(int(number), count))
        if coupling is None or not coupling.integrand.residual.nonzero_anywhere:
            continue
        same = same[facets.cells[same].argsort()]
        for part in np.array_split(same, len(same) // _FACETS + 1):
            surface, normals = facets[part].rule(embedding.space.order, embedding.facet_degree)
            across = facets.neighbours[part].repeat(len(surface) // len(part))
            known = {coupling.n: normals}
            for k, cells in enumerate((surface.cells, across)):
                known[coupling.points[k]] = surface.points + (2 * k - 1) * nudge * normals
                known[coupling.penalties[k]] = margin * embedding.trace_ratios(cells)
            for quadrature, places in surface.batches(embedding.grid):
                data = {f: np.moveaxis(a[places], (0, 1), (-2, -1)) for f, a in known.items()}
                quadrature = replace(quadrature, neighbours=across[places[:, 0]])
                yield Batch(coupling.integrand, embedding, quadrature, data)
