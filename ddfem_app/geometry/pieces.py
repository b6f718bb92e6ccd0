"""Which named piece of a shape a boundary point belongs to."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import ufl

from ..errors import InputError, unknown
from ..symbolic import Expr, Field, balanced, coordinate, function_of_points, indicator
from .faces import Face, placed
from .shapes.sdf import SDF, Carry, phase_field

Key: TypeAlias = SDF | str

TIE = 1e-6
"""Pieces whose distances differ by less than this many ε coincide."""

TAIL = 1e-4
"""Cut off smooth weights, so that a value on one body cannot faintly hold a distant one."""


def in_tree(shape: SDF, key: Key) -> bool:
    """Whether `key` is part of `shape`. A name that is not is an error."""
    if isinstance(key, SDF):
        return any(node is key or node._origin is key for node in shape.nodes())
    if shape.search(key):
        return True
    if not (names := SDF.names(shape)):
        raise InputError(
            f"no piece is called {key!r}: the shape has no names; give one name={key!r}, "
            "or use shape.face(point)"
        )
    raise InputError(f"{unknown('piece of the boundary', key, names)}, or use shape.face(point)")


def on_face(shape: SDF, face: Face, point: Expr, epsilon: float) -> Expr:
    """1 at the points of the shape's boundary that are on this face, of it or of a part of it."""
    if face.shape is shape:
        return Field(face.has, point, ())
    has_moved = shape._stand_in and not any(node is face.shape for node in shape.nodes())
    pieces = [shape._stand_in(face)] if shape._stand_in and has_moved else placed(shape, face)
    gaps = [abs(piece.sdf(x := coordinate(len(point)))) for piece in pieces]
    is_on = indicator(balanced(ufl.min_value, gaps) <= abs(shape.sdf(x)) + 100 * TIE * epsilon)
    # As data, since facets end with their face and need not be split where this changes.
    return Field(function_of_points(lambda _: is_on, len(point)), point, ())


def is_face_test(node: Expr) -> bool:
    """Whether this is what `on_face` gives for a face of the shape itself."""
    return isinstance(node, Field) and getattr(node.compute, "__func__", None) is Face.has


class BoundaryPartition:
    """The boundary of `shape`, split into groups that the same `keys` cover.

    `groups[g]` maps the number of each key that covers group g to how specific it is there: a key
    deeper in the tree is more specific. Every piece is measured in the whole shape's frame.
    """

    def __init__(self, shape: SDF, keys: Sequence[Key]) -> None:
        matches = {
            id(node): [
                k
                for k, key in enumerate(keys)
                if key is node or key is node._origin or key == node.name
            ]
            for node in shape.nodes()
        }
        partly = {
            id(node) for node in shape.nodes() if node.name in keys and not node._names_children
        }
        split = _ancestors(shape, {node for node, matching in matches.items() if matching}) | partly
        members: dict[tuple[tuple[int, ...], ...], list[SDF]] = {}
        stack: list[tuple[SDF, tuple[Carry, ...], tuple[tuple[int, ...], ...]]] = [(shape, (), ())]
        while stack:
            node, carries, path = stack.pop()
            matching = matches.get(id(node), [])
            if id(node) in split:
                for child, carry in reversed(node.parts()):
                    # The shape itself as a key covers all of it, though its name may not.
                    is_named = id(node) not in partly or child not in node.child_sdf
                    covering = tuple(k for k in matching if is_named or keys[k] is node)
                    below = (*path, covering) if covering else path
                    stack.append((child, (carry, *carries) if carry else carries, below))
            else:
                for carry in carries:
                    node = carry(node)
                members.setdefault((*path, tuple(matching)) if matching else path, []).append(node)
        paths = sorted(members, key=len)  # where pieces coincide, the last of these wins
        self.groups = [{k: depth for depth, tier in enumerate(p) for k in tier} for p in paths]
        self._members = [members[path] for path in paths]

    def distances(self, point: Expr) -> list[Expr]:
        """The unsigned distance from `point` to each group."""
        return [
            balanced(ufl.min_value, [abs(piece.sdf(point)) for piece in pieces])
            for pieces in self._members
        ]

    def closeness(self, point: Expr, epsilon: float) -> list[Expr]:
        """w = 4 φ (1 − φ) of each group at a boundary point: 1 on it, falling to 0 within 2ε."""
        return [_bump(distance, epsilon) for distance in self.distances(point)]

    def shares(self, point: Expr, epsilon: float, sharp: bool) -> list[Expr]:
        """Each group's share of a boundary point. They add up to one; sharp ones are 0 or 1."""
        if len(self.groups) == 1:
            return [1.0]
        distances = self.distances(point)
        least = balanced(ufl.min_value, distances)
        if not sharp:
            # Far from the shape P(x) may miss the boundary; the nearest group still gets weight 1.
            weights = [ufl.max_value(_bump(d - least, epsilon) - TAIL, 0.0) for d in distances]
            total = balanced(lambda a, b: a + b, weights)
            return [weight / total for weight in weights]
        nearest = [indicator(ufl.le(d, least + TIE * epsilon)) for d in distances]
        winner = balanced(ufl.max_value, [float(g) * near for g, near in enumerate(nearest)])
        return [indicator(ufl.lt(abs(winner - g), 0.5)) for g in range(len(nearest))]


def _bump(distance: Expr, epsilon: float) -> Expr:
    phi = phase_field(distance, epsilon)
    return 4 * phi * (1 - phi)


def _ancestors(shape: SDF, targets: set[int]) -> set[int]:
    """The ids of the nodes that have one of `targets` below them."""
    parents: dict[int, list[int]] = {}
    for node in shape.nodes():
        for child in node.child_sdf:
            parents.setdefault(id(child), []).append(id(node))
    ancestors: set[int] = set()
    stack = list(targets)
    while stack:
        new = set(parents.get(stack.pop(), ())) - ancestors
        ancestors |= new
        stack.extend(new)
    return ancestors
