"""The piece of a shape that is free to move, and the later shapes in which it has moved."""

from __future__ import annotations

import copy
import functools
from collections.abc import Iterator

import numpy as np

from ..errors import InputError
from .faces import Face, as_key, faces_of
from .pieces import in_tree
from .shapes.booleans import Intersection, Invert, Union
from .shapes.sdf import SDF

_SETS = Union, Intersection, Invert


def _leaves(shape: SDF, stop: SDF | None = None, sign: float = 1.0) -> Iterator[tuple[SDF, float]]:
    """The operands of the set operations in a shape, with −1 for those that are taken away."""
    if shape is stop or not isinstance(shape, _SETS):
        yield shape, sign
        return
    for child, carry in shape.parts():
        yield from _leaves(child, stop, -sign if carry else sign)


class FreePiece:
    """The part or the face `key` of the shape `first`; or with None, all of it."""

    def __init__(self, first: SDF, key: SDF | str | None) -> None:
        self._first, key = first, as_key(first, first if key is None else key)
        self._sides: list[SDF] = []
        """If the piece is a face of a part, the surfaces that bound this part."""
        if isinstance(key, Face):
            self._part, sides, self.start = self._under(key)
            self._sides = sides if len(sides) > 1 else []
            if self._count_on(self.start) > 1:
                raise InputError(
                    f"{key!r} cannot be free by itself, since it is one surface with other faces; "
                    "make it a part of its own, as in shape & HalfSpace(…, name='front')"
                )
        elif isinstance(key, SDF | str) and in_tree(first, key):
            parts = [node for node in first.nodes() if node is key or node.name == key]
            self._part = self.start = parts[0]
            if len(parts) > 1:
                raise InputError(
                    f"`free` names {len(parts)} parts; join them, and name their union"
                )
        else:
            raise InputError(f"`free` is one part or one face of the shape, not {key!r}")
        signs = [sign for leaf, sign in _leaves(first, self._part) if leaf is self._part]
        if len(signs) != 1:
            raise InputError(
                "the `free` part must enter the shape once, by |, & or -; if it is moved, "
                "give the name to the result"
            )
        self.sign = signs[0]
        """1 if the shape is inside the piece's `start`, and −1 if it is outside."""

    def _under(self, face: Face) -> tuple[SDF, list[SDF], SDF]:
        """The operand that a face lies on, its sides, and that among them."""
        options = [(leaf, leaf.faces()) for leaf, _ in _leaves(self._first)]
        each = [(leaf, sides, side) for leaf, sides in options for side in sides]
        return min(each, key=lambda option: abs(option[2](face.point)))

    def _count_on(self, side: SDF) -> int:
        """How many of the shape's faces lie on a surface."""
        points = np.array([face.point for face in faces_of(self._first).all])
        return int(
            (np.abs(side(points)) < 1e-4 * np.ptp(points, axis=0).max(initial=0) + 1e-9).sum()
        )

    def shape(self, level: SDF) -> SDF:
        """The shape with this in place of the piece. Its keys are those of the first."""
        part = level
        if self._sides:
            part = Intersection(*(level if side is self.start else side for side in self._sides))
        part.name, part._origin = self._part.name, self._part

        def rebuilt(node: SDF) -> SDF:
            if node is self._part or not in_tree(node, self._part):
                return part if node is self._part else node
            other = copy.copy(node)
            other.child_sdf, other._origin = [rebuilt(child) for child in node.child_sdf], node
            vars(other).pop("bounds", None)
            return other

        shape = rebuilt(self._first)
        shape.units, shape._stand_in = (
            self._first._length_unit(),
            functools.partial(self._stand_in, level),
        )
        return shape

    def _stand_in(self, level: SDF, face: Face) -> SDF:
        """What a face of the first shape has become. A fixed one may have grown."""
        if face not in (known := vars(self).setdefault("_known", {})):
            part, _, side = self._under(face)
            is_free = in_tree(self._part, part) and (
                not self._sides or abs(self.start(face.point)) <= abs(side(face.point))
            )
            side = self.start if is_free else side
            known[face] = is_free, side if self._count_on(side) == 1 else None
        is_free, side = known[face]
        if is_free and side is None:
            raise InputError(
                f"{face!r} is only a part of the free boundary, which has no faces once it moves; "
                "use where=, or set `free` to the piece that moves"
            )
        return level if is_free else side or face
