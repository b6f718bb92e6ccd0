"""A shape as materials: the parts within which every `Piecewise` keeps to one of its values."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..errors import InputError
from .arrays import dot
from .cutting import Cutter
from .cutting.solid import Portion
from .distance import Distance
from .lattice import grid_points
from .piecewise import Choice
from .region import Region
from .shapes.booleans import Intersection, Invert, Subtraction
from .shapes.cad import CadModel
from .shapes.primitives import HalfSpace
from .shapes.sdf import SDF
from .shapes.transforms import Rotate, Scale, Translate
from .survey import Survey
from .thickness import ThinFeature, thin_features

MOST_MATERIALS = 200
_EACH_APART = 12  # solids of an assembly, up to which each is a material of its own
_MOST_SPLITS = 8  # of one material, for the layers in it
_SLENDER = 2  # a layer is at least this many times longer than thick
_ON_WALL = {2: 2000, 3: 100}  # samples along each side of a periodic wall
_PLANES = 6  # that are tried for each


@dataclass(frozen=True)
class Material:
    """A portion of the shape, with its value of each choice."""

    portion: Portion
    choices: tuple[int, ...]
    is_split: bool = False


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
            if own := _with_part(term, model, part):
                return Intersection(own, *terms[:k], *terms[k + 1 :])
    return None


def _blocks(shape: SDF, keys: list[Any]) -> Iterator[tuple[SDF, dict[Any, bool]]]:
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
        groups.setdefault((apart, *(solid in own for own in solids.values())), []).append(solid)
    for (_, *holds), members in groups.items():
        part: Any = _with_part(shape, model, model.part(members))
        yield part, dict(zip(solids, holds, strict=True))


def _materials(survey: Survey) -> Iterator[Material]:
    """All that there may be. Some will turn out to be empty."""
    choices: tuple[Choice, ...] = survey.choices
    parts = {key: choice.part(key) for choice in choices for key in choice.keys}
    ends = {key: part._limits(survey.dim) for key, part in parts.items()}
    slack = 1e-3 * (survey.bounds[1] - survey.bounds[0]).max()

    def overlap(keys: list[Any]) -> bool:
        lower, upper = np.array([survey.bounds, *(ends[key] for key in keys)]).swapaxes(0, 1)
        return bool((lower.max(axis=0) < upper.min(axis=0) + slack).all())

    def grown(holds: dict[Any, bool], picked: tuple[int, ...]) -> Iterator[tuple[dict, tuple]]:
        if len(picked) == len(choices):
            yield holds, picked
            return
        keys = choices[len(picked)].keys
        for k in range(len(keys) + 1):
            wanted = dict.fromkeys(keys[k:], False) | dict.fromkeys(keys[k - 1 : k] * (k > 0), True)
            is_possible = all(holds.get(key, own) == own for key, own in wanted.items())
            if is_possible and overlap([key for key, own in (holds | wanted).items() if own]):
                yield from grown(holds | wanted, (*picked, k))

    whole = {key: True for key, part in parts.items() if part is survey.shape}
    for block, known in _blocks(survey.shape, list(parts)):
        for holds, picked in grown(known := known | whole, ()):
            inner = [key for key, own in holds.items() if own]
            terms = [
                parts[key] if own else Invert(parts[key])
                for key, own in holds.items()
                if key not in known and overlap([*inner, key])
            ]
            yield Material(Portion(block, tuple(terms)), picked)


class Materials:
    """Those of a survey with choices, for cells of about the size `finest`.

    A material's two sides of a layer that is thinner than `least` would share their unknowns. So
    it is split along a surface that runs between them. `gaps` are the layers that none does for.
    """

    def __init__(self, region: Region, least: float) -> None:
        self._survey, self._finest = survey, finest = region.survey, region.resolution
        found = list(itertools.islice(_materials(survey), MOST_MATERIALS + 1))
        if len(found) > MOST_MATERIALS:
            raise InputError(
                f"the Piecewise coefficients make more than {MOST_MATERIALS} materials, the limit; "
                "join the keys that have one value with |"
            )
        self.gaps: list[ThinFeature] = []
        self._meetings: dict[int, dict[tuple[int, int], np.ndarray]] = {}
        found = [own for material in found for own in self._apart(material, region, least)]
        # Of two materials, the earlier lends its facets, which must end where the other does.
        self.all = sorted(found, key=lambda own: (not own.is_split, own.choices))
        self._cutters = {0: [Cutter(survey, finest, portion=own.portion) for own in self.all]}

    def _apart(self, material: Material, region: Region, least: float) -> list[Material]:
        portion, survey = material.portion, self._survey
        shape = Intersection(portion.shape, *portion.terms) if portion.terms else portion.shape
        alone = replace(survey, shape=shape, distance=Distance(shape, survey.dim))
        own = Region(alone, region.resolution, region.reach)
        solid = Cutter(survey, self._finest, portion=portion).solid
        pairs, widths = np.empty((0, 2, survey.dim)), np.empty(0)
        for gap in thin_features(own, least, (1,), _SLENDER) if len(own.cloud[0]) else ():
            steps = gap.thickness * np.array([-0.1, 2.0])[:, None]
            ends = gap.points[:, None] + steps * own.nearest(gap.points)[1][:, None]
            is_layer = region.beyond(ends.mean(axis=1) * 0.5 + gap.points * 0.5) < 0
            ends = ends[is_layer & (solid.level(ends[:, 1]) < 0)]
            pairs, widths = np.vstack([pairs, ends]), np.append(widths, [gap.thickness] * len(ends))
        done: list[Portion] = []
        waiting = [(portion, np.arange(len(pairs)))]
        while waiting:
            portion, left = waiting.pop()
            is_allowed = len(left) and len(done) + len(waiting) < _MOST_SPLITS
            if halves := is_allowed and self._halves(portion, pairs[left]):
                waiting += [(half, left[within]) for half, within in halves]
                continue
            done.append(portion)
            if len(left) > 0.02 * len(pairs):
                points = pairs[left, 0]
                self.gaps.append(
                    ThinFeature(float(np.median(widths[left])), points[0], True, points)
                )
        return [Material(portion, material.choices, len(done) > 1) for portion in done]

    def _halves(self, portion: Portion, pairs: np.ndarray) -> list[tuple[Portion, np.ndarray]]:
        """Both sides of the surface that parts the most pairs, with the pairs that each keeps."""
        solid, dim = Cutter(self._survey, self._finest, portion=portion).solid, pairs.shape[2]
        points, options = pairs.reshape(-1, dim), []
        for k, sheet in enumerate(solid.sheets[: solid.given]):
            sides = [replace(portion, sides=(*portion.sides, (k, side))) for side in (True, False)]
            options.append((sheet.level(points)[0] < 0, sides))
        for start, end in pairs[:: len(pairs) // _PLANES + 1]:
            line = start + np.linspace(0, 1, 400)[:, None] * (end - start)
            if len(between := line[solid.level(line) > 0]):
                half = HalfSpace(between.mean(axis=0), end - start)
                sides = [
                    replace(portion, planes=(*portion.planes, h)) for h in (half, Invert(half))
                ]
                options.append(((points - half.point) @ half.normal < 0, sides))
        parted = lambda option: np.mean(option[0][::2] != option[0][1::2])
        inside, sides = best = max(options, key=parted)
        if parted(best) < 0.2:
            return []
        near, far = inside[::2], inside[1::2]
        return [(sides[0], near & far), (sides[1], ~near & ~far)]

    def cutters(self, depth: int) -> list[Cutter]:
        """One for each, for cells that are halved so often."""
        if depth not in self._cutters:
            own = [Cutter(self._survey, self._finest, False, depth, m.portion) for m in self.all]
            self._cutters = {0: self._cutters[0], depth: own}
        return self._cutters[depth]

    def level(self, number: int, points: np.ndarray) -> np.ndarray:
        """About the signed distance from one of them."""
        return self._cutters[0][number].solid.level(points)

    def through_wall(self, axis: int) -> dict[tuple[int, int], np.ndarray]:
        """The materials that meet where the box repeats, with points of the lower wall there."""
        if axis not in self._meetings:
            box: Any = self._survey.box
            each, hair = range(len(self.all)), 1e-6 * self._finest
            ends = box[0][axis] + hair, box[1][axis] - hair
            low = np.vstack([self._on_plane(k, axis, end) for k in each for end in ends])
            low[:, axis], high = ends[0], low.copy()
            high[:, axis] = ends[1]
            pairs = np.argmin([[self.level(k, own) for k in each] for own in (low, high)], axis=1)
            self._meetings[axis] = {
                (first, second): low[(pairs[0] == first) & (pairs[1] == second)]
                for first, second in np.unique(pairs, axis=1).T.tolist()
            }
        return self._meetings[axis]

    def _on_plane(self, number: int, axis: int, place: float) -> np.ndarray:
        """Points all over a material's part of that plane, however thin it is."""
        lower, upper = self._survey.box  # type: ignore[misc]
        counts, hair = np.full(len(lower), _ON_WALL[len(lower)]), 1e-6 * self._finest
        counts[axis] = 1
        points = lower + (grid_points(counts) + 0.382) / counts * (upper - lower)
        points[:, axis], reach = place, np.delete((upper - lower) / counts, axis).max()
        levels = self.level(number, points)
        moved = points[(levels >= 0) & (levels < reach)]
        for _ in range(3):
            level, steps = self.level(number, moved), hair * np.eye(len(lower))
            slopes = np.column_stack([self.level(number, moved + s) - level for s in steps]) / hair
            slopes[:, axis] = 0.0
            moved -= ((level + 50 * hair) / dot(slopes, slopes).clip(min=0.01))[:, None] * slopes
        points = np.vstack([points[levels < 0], moved])
        # Right at a joint that crosses the wall, rounding would make two materials meet.
        along = 20 * hair * np.delete(np.eye(len(lower)), axis, axis=0)
        return points[
            np.all([self.level(number, points + s) < 0 for s in (*along, *-along)], axis=0)
        ]

    @functools.cached_property
    def _table(self) -> np.ndarray:
        return np.array([own.choices for own in self.all], dtype=float)

    def labels(self, choice: Choice, numbers: np.ndarray) -> np.ndarray | None:
        """The choice in each of these materials, unless it is none of those that made them."""
        choices = self._survey.choices
        return self._table[numbers, choices.index(choice)] if choice in choices else None
