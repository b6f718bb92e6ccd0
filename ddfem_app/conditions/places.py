"""`Places`: where each component of U lives, and the conditions between materials."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import ufl

from ..geometry import SDF
from ..geometry.pieces import Key
from ..geometry.piecewise import Choice
from ..symbolic import Expr, Field, indicator


@dataclass(frozen=True)
class Places:
    """By the number of a component, its place if that is not all of Ω. With none, it is false."""

    regions: Mapping[int, Key] = field(default_factory=dict)
    """The material that it lives in."""
    surfaces: Mapping[int, Any] = field(default_factory=dict)
    """The piece of the boundary that it lives on."""
    scalars: Mapping[int, Any] = field(default_factory=dict)
    """For one number, the piece that its row is integrated over, or None for Ω."""
    interfaces: Sequence[tuple[Key, Key, Any]] = ()
    """Two materials, and a condition between them."""

    def __bool__(self) -> bool:
        return bool(self.regions or self.interfaces or self.lacking_volume)

    @property
    def lacking_volume(self) -> list[int]:
        """The components that are no field in a volume."""
        return sorted({*self.surfaces, *self.scalars})

    @property
    def on_boundary(self) -> dict[int, Any]:
        """The rows that are integrated over a piece, each with its key."""
        return {i: key for i, key in {**self.surfaces, **self.scalars}.items() if key is not None}

    def in_volume(self, m: int) -> list[int]:
        """The components that are fields in Ω or in a material."""
        return [i for i in range(m) if i not in self.lacking_volume]

    @property
    def stated(self) -> str:
        """The attributes that make it, for messages."""
        return " and ".join(name for name, value in vars(self).items() if value)

    def choices(self, shape: SDF, read: Sequence[Choice]) -> list[Choice]:
        """Those that were `read`, and one for each material key that they lack."""
        choices = list(read)
        for a, b, condition in self.interfaces:  # in one choice, an overlap is no third material
            if condition.is_contact and not (label_of(a, choices) or label_of(b, choices)):
                choices.append(choice := Choice(shape, (a, b), False))
                choice.part(a), choice.part(b)
        for key in (*self.regions.values(), *(k for *two, _ in self.interfaces for k in two)):
            if not label_of(key, choices):
                choices.append(choice := Choice(shape, (key,), False))
                choice.part(key)  # it refuses an unknown name
        return choices

    def presence(self, choices: Sequence[Choice], x: Expr, m: int) -> list[Expr]:
        """For each component, 0 in the materials that lack it, and else 1."""
        weights = {key: _within(key, choices, x) for key in self.regions.values()}
        return [weights[self.regions[i]] if i in self.regions else 1.0 for i in range(m)]

    def tangential(self, rows: Expr, n: Expr) -> Expr:
        """An m×d gradient or flux, without its normal part in the rows that live on a surface."""
        if not self.surfaces:
            return rows
        m, dim = rows.ufl_shape
        normal = lambda i: sum(rows[i, a] * n[a] for a in range(dim)) * (i in self.surfaces)
        return ufl.as_matrix(
            [[rows[i, a] - normal(i) * n[a] for a in range(dim)] for i in range(m)]
        )


def label_of(key: Key, choices: Iterable[Choice]) -> tuple[Choice, int] | None:
    """The first choice that has this key, by its name or as the shape, and its label there."""
    name = lambda key: getattr(key, "name", key) or key
    for choice in choices:
        for label, other in enumerate(choice.keys, 1):
            if other is key or (name(other) == name(key) and str in (type(key), type(other))):
                return choice, label
    return None


def _within(key: Key, choices: Sequence[Choice], x: Expr) -> Expr:
    found = label_of(key, choices)
    assert found is not None
    return indicator(abs(Field(found[0], x, ()) - found[1]) < 0.5)
