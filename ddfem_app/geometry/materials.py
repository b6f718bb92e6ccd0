"""A shape as materials: the parts within which every `Piecewise` keeps to one of its values."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..errors import InputError
from .cutting import Cutter
from .cutting.solid import Portion
from .pieces import Key
from .piecewise import Choice
from .shapes.booleans import Intersection, Invert, Subtraction
from .shapes.cad import CadModel
from .shapes.sdf import SDF
from .shapes.transforms import Rotate, Scale, Translate
from .summary import GeometrySummary

MOST_MATERIALS = 200
_EACH_APART = 12  # solids of an assembly, up to which each is a material of its own


@dataclass(frozen=True)
class Material:
    """A portion of the shape, with its value of each choice."""

    portion: Portion
    choices: tuple[int, ...]


def _with_part(shape: SDF, model: CadModel, part: SDF) -> SDF | None:
    """What lies in `part` of the model, if the shape is that model moved or trimmed."""
    if shape is model:
        return part
    inner = [_with_part(child, model, part) for child in shape.child_sdf[:1]]
    if type(shape) in (Translate, Scale, Rotate) and inner[0]:
        return shape._carry(inner[0])  # type: ignore[attr-defined]
    if type(shape) in (Intersection, Subtraction):
        terms = shape.terms()  # type: ignore[attr-defined]
        for k, term in enumerate(terms):
            if trimmed := _with_part(term, model, part):
                return Intersection(trimmed, *terms[:k], *terms[k + 1 :])
    return None


def as_drawn(part: SDF) -> SDF:
    """A part with the overlaps that it has lost to later solids of its file."""
    model = next((node for node in part.nodes() if isinstance(node, CadModel)), None)
    return (model and _with_part(part, model, model.as_drawn())) or part


def _blocks(shape: SDF, keys: list[Key]) -> Iterator[tuple[SDF, dict[Key, bool]]]:
    """The shape in parts, each with the keys that are known to hold all of it or none.

    Those are an assembly's solids, which need not be cut from each other.
    """
    model = next((node for node in shape.nodes() if isinstance(node, CadModel)), None)
    solids = {}
    for key in keys if model and _with_part(shape, model, model) else ():
        nodes = [node for node in shape.nodes() if node is key or node.name == key]
        if nodes and all(map(model.is_beside, nodes)):  # type: ignore[union-attr]
            solids[key] = {solid for node in nodes for solid in node.solids}  # type: ignore[attr-defined]
    if not model or not solids:
        yield shape, {}
        return
    groups: dict[tuple, list[int]] = {}
    for solid in model.solids:
        apart = solid * (len(model.solids) <= _EACH_APART)
        groups.setdefault((apart, *(solid in group for group in solids.values())), []).append(solid)
    for (_, *holds), members in groups.items():
        part: Any = _with_part(shape, model, model.part(members))
        yield part, dict(zip(solids, holds, strict=True))


def _materials(summary: GeometrySummary) -> Iterator[Material]:
    """Yield every material that there may be. Some will turn out to be empty."""
    choices: tuple[Choice, ...] = summary.choices
    parts = {key: choice.part(key) for choice in choices for key in choice.keys}
    ends = {key: part._limits(summary.dim) for key, part in parts.items()}
    slack = 1e-3 * (summary.bounds[1] - summary.bounds[0]).max()

    def overlap(keys: list[Key]) -> bool:
        lower, upper = np.array([summary.bounds, *(ends[key] for key in keys)]).swapaxes(0, 1)
        return bool((lower.max(axis=0) < upper.min(axis=0) + slack).all())

    def grown(holds: dict[Key, bool], picked: tuple[int, ...]) -> Iterator[tuple[dict, tuple]]:
        if len(picked) == len(choices):
            yield holds, picked
            return
        keys = choices[len(picked)].keys
        for k in range(len(keys) + 1):
            wanted = dict.fromkeys(keys[k:], False) | dict.fromkeys(keys[k - 1 : k] * (k > 0), True)
            is_possible = all(holds.get(key, is_in) == is_in for key, is_in in wanted.items())
            if is_possible and overlap([key for key, is_in in (holds | wanted).items() if is_in]):
                yield from grown(holds | wanted, (*picked, k))

    whole = {key: True for key, part in parts.items() if part is summary.shape}
    for block, known in _blocks(summary.shape, list(parts)):
        for holds, picked in grown(known := known | whole, ()):
            inner = [key for key, is_in in holds.items() if is_in]
            terms = [
                parts[key] if is_in else Invert(parts[key])
                for key, is_in in holds.items()
                if key not in known and overlap([*inner, key])
            ]
            yield Material(Portion(block, tuple(terms)), picked)


class Materials:
    """The materials that a summary's choices make, for cells of about the size `finest`."""

    def __init__(self, summary: GeometrySummary, finest: float) -> None:
        self._summary, self._finest = summary, finest
        materials = list(itertools.islice(_materials(summary), MOST_MATERIALS + 1))
        if len(materials) > MOST_MATERIALS:
            raise InputError(
                f"the Piecewise coefficients make more than {MOST_MATERIALS} materials, the limit; "
                "join the keys that have one value with |"
            )
        keys = {key: choice.part(key) for choice in summary.choices for key in choice.keys}
        everything = Cutter(summary, finest, portion=Portion(summary.shape, tuple(keys.values())))
        shared = lambda portion: replace(portion, clearance=everything.solid.clearance)
        materials.sort(key=lambda material: material.choices)
        self.all = [Material(shared(material.portion), material.choices) for material in materials]
        self._cutters = {0: [Cutter(summary, finest, portion=m.portion) for m in self.all]}

    def cutters(self, depth: int) -> list[Cutter]:
        """Return a cutter for each material, for cells that are halved `depth` times."""
        if depth not in self._cutters:
            finer = [Cutter(self._summary, self._finest, False, depth, m.portion) for m in self.all]
            self._cutters = {0: self._cutters[0], depth: finer}
        return self._cutters[depth]

    def level(self, number: int, points: np.ndarray) -> np.ndarray:
        """Return about the signed distance from the material `number`."""
        return self._cutters[0][number].solid.level(points)

    @functools.cached_property
    def _table(self) -> np.ndarray:
        return np.array([material.choices for material in self.all], dtype=float)

    def labels(self, choice: Choice, numbers: np.ndarray) -> np.ndarray | None:
        """Return a choice's value in these materials, or None if it did not help to make them."""
        choices = self._summary.choices
        return self._table[numbers, choices.index(choice)] if choice in choices else None
