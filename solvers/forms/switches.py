"""Split the boundary's facets where a condition begins or its data jumps, however narrowly."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np
from ufl import classes

from ...geometry.cutting import Cutter
from ...geometry.cutting import simplices as sx
from ...geometry.piecewise import labels_in
from ...geometry.region import Region
from ...symbolic import REGION, Expr, Field, Pointwise, expand, inputs, walk
from ..grid import lagrange
from ..grid.cuts.boundary_facets import BoundaryFacets, on_patches

STRAIGHT = {2: 1e-6, 3: 5e-3}
"""A facet is halved until a switch is this near to linear on it."""

_MOST_HALVINGS = {2: 24, 3: 8}
_MOST_FACETS = 200_000  # that are halved at once
_SHRINK = 1e-7  # a corner may lie on an earlier switch, so values are read just inside


def switches(expressions: Iterable[Expr], x: Expr) -> list[Expr]:
    """The functions of x alone at whose zeros these jump or kink, the innermost first."""
    found: dict[Expr, None] = {}
    is_plain: dict[int, bool] = {}
    for node in walk(map(expand, expressions), inputs):
        is_symbol = isinstance(node, classes.FormArgument) and not isinstance(node, Field)
        is_plain[id(node)] = not is_symbol and all(is_plain[id(own)] for own in inputs(node))
        parts = node.ufl_operands
        if not is_plain[id(node)] or not parts or isinstance(parts[0], classes.Condition):
            continue
        if isinstance(node, classes.BinaryCondition | classes.MinValue | classes.MaxValue):
            if not any(labels_in([part]) for part in parts):  # facets end with their material
                found[parts[0] - parts[1]] = None
        elif isinstance(node, classes.Abs) and not node.ufl_shape:
            found[parts[0]] = None
    return [g for g in found if not g.ufl_free_indices and any(n is x for n in walk([g], inputs))]


def split_at(
    skin: BoundaryFacets, cutter: Cutter, functions: list[Expr], x: Expr, region: Region
) -> BoundaryFacets:
    """With no zero of any function inside a facet."""
    program = Pointwise(functions, [x])
    for k in range(len(functions)):
        one = program.only(slice(k, k + 1))
        read = lambda points, one=one: one({x: points, REGION: region}, len(points))[0]
        skin = _split(skin, cutter, read)
    return skin


def _split(
    skin: BoundaryFacets, cutter: Cutter, function: Callable[[np.ndarray], np.ndarray]
) -> BoundaryFacets:
    dim, done = skin.nodes.shape[2], []
    weights, whole = lagrange(dim - 1, 2).barycentric_nodes, np.eye(dim)[None, :, 1:]
    local = (weights + _SHRINK * (1 / dim - weights))[:, 1:]
    read = lambda points: np.nan_to_num(function(points), posinf=0, neginf=0)
    for left in reversed(range(_MOST_HALVINGS[dim])):
        points = on_patches(
            cutter, skin.patches.repeat(len(local)), skin.at(local).reshape(-1, dim)
        )
        values, firsts = read(points).reshape(len(skin), len(local)), points[:: len(local)]
        noise = sum(
            np.abs(read(firsts + step) - values[:, 0])
            for step in 10 * cutter.rounding * np.eye(dim)
        )
        values = sx.snapped(values, noise[:, None])  # type: ignore[index]
        bulge = sx.most(np.abs(values - values[:, :dim] @ weights.T))
        low, high = sx.least(values), sx.most(values)
        is_rough = (
            (low < bulge) & (high > -bulge) & (bulge > STRAIGHT[dim] * (high - low) + 4 * noise)
        )
        is_rough &= left > 0 and is_rough.sum() < _MOST_FACETS
        corners = (values[:, :dim] - _SHRINK * sx.centres(values[:, :dim])[:, None]) / (1 - _SHRINK)
        corners = sx.snapped(corners, noise[:, None] + 1e-9 * (high - low)[:, None])  # type: ignore[index]
        is_cut = ~is_rough & (sx.least(corners) < 0) & (sx.most(corners) > 0)
        cut, rough = skin[is_cut], skin[is_rough]
        done += [
            skin[~is_cut & ~is_rough],
            cut.parts(*sx.split(whole.repeat(len(cut), 0), corners[is_cut])),
        ]
        if not len(skin := rough.parts(*sx.halved(whole.repeat(len(rough), 0)))):
            break
    return BoundaryFacets.joined(done)
