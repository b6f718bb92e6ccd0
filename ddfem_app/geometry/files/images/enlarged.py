"""Masks that were enlarged, by repeating pixels or by interpolation, and their original pixels.

Enlarging a mask enlarges its steps, which then look like corners and make the rim too long. The
original pixels are found as a lattice along each axis, and contoured in place of the image's.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .levels import Field
from .staircase import MARGIN, Ring, Runs, runs_of, traced

_LEAST_FACTOR = 1.1
_LONGEST = 2**16  # pixels along an axis; the search takes a few kB for each
_FEWEST_STEPS = 16  # an outline with fewer is pixel art, and its steps are meant
_FEWEST_STAIRS = (24, 64)  # the same for straight stairs, if they are low and if they are high
_HIGH_STAIRS = 8.5  # pixels
_MISFIT = 0.13  # of the contrast, between an interpolated mask and our interpolation of it
_MISFIT_AT_LEVEL = 0.06  # the same at the threshold, where the usual kernels nearly agree
_FAINTEST_PERIOD = 0.04  # an amplitude in the spectrum, which is 1 if all crossings are on it
_SAMPLES = (30, 20_000)  # pixels at the boundary: a few to reject a lattice, and many to accept it


class Lattice(NamedTuple):
    """Along one axis, the original pixels meet at `offset` plus the multiples of `factor`."""

    factor: float = 1.0
    offset: float = 0.0

    def edges(self, size: int) -> np.ndarray:
        """Of the original pixels, in an image of this size, which may have cut the outer two."""
        inner = np.arange(self.offset % self.factor, size, self.factor)
        return np.concatenate([[0], inner[(inner > 0.6) & (inner < size - 0.6)], [size]])


def at_original_size(field: Field, inside: np.ndarray) -> Field:
    """The field on its original pixels, if it is an enlarged mask, and else the field itself."""
    if max(inside.shape) > _LONGEST:
        return field
    befores = []  # for each axis, the pixels whose next neighbour lies across the boundary
    for axis in range(inside.ndim):
        changes = np.diff(inside, axis=axis)
        befores.append(np.array(np.unravel_index(np.flatnonzero(changes), changes.shape)))
    found = [field, _unrepeated(field, inside, befores), _uninterpolated(field, befores)]
    return min(filter(None, found), key=lambda each: each.values.size)


def _resizings(size: int) -> np.ndarray:
    """Rows (factor, offset) of all lattices that resizing a whole image to this size can leave.

    Pillow and OpenCV keep the outer edges in place, and `ndimage.zoom` the outer pixels' middles.
    """
    counts = np.arange(5, size / _LEAST_FACTOR)
    by_edges, by_middles = size / counts, (size - 1) / (counts - 1)
    return np.column_stack([[*by_edges, *by_middles], [*0 * counts, *(1 - by_middles) / 2]])


def _unrepeated(field: Field, inside: np.ndarray, befores: list[np.ndarray]) -> Field | None:
    """Undo an enlargement by the nearest neighbour, which leaves changes only on a lattice."""
    lattices = [
        _lattice_through(np.flatnonzero(np.bincount(before[axis])) + 1, inside.shape[axis])
        for axis, before in enumerate(befores)
    ]
    if all(each.factor == 1 for each in lattices) or not _is_blocky(inside):
        return None
    while enlarged := {axis for axis, each in enumerate(lattices) if each.factor > 1}:
        edges = [each.edges(size) for each, size in zip(lattices, inside.shape, strict=True)]
        middles = np.ix_(*[((each[1:] + each[:-1]) / 2).astype(int) for each in edges])
        if enlarged <= (stepped := _stepped_axes(inside[middles], lattices)):
            firsts = np.ix_(*[(each[:-1] + 0.55).astype(int) for each in edges])
            if np.array_equal(field.values[middles], field.values[firsts]):  # shades and all
                return field._replace(values=field.values[middles], edges=edges)
            return Field.of_mask(inside[middles])._replace(edges=edges)
        lattices = [each if axis in stepped else Lattice() for axis, each in enumerate(lattices)]
    return None


def _lattice_through(places: np.ndarray, size: int) -> Lattice:
    """A lattice whose points round to these whole numbers: the coarsest, and the closest."""
    if len(places) < 5 or (places[12:] - places[:-12] == 12).any():  # too few, or too dense
        return Lattice()
    # If the image was cropped or padded, the lattice passes anywhere near the outer two places.
    span, shifts = places[-1] - places[0], [0, 0.2, -0.2, 0.4, -0.4]
    counts = np.arange(len(places) - 1, span / _LEAST_FACTOR)
    count, first, last = (each.ravel() for each in np.meshgrid(counts, shifts, shifts))
    cropped = np.column_stack([(span + last - first) / count, places[0] + first])
    factors, offsets = np.vstack([resizings := _resizings(size), cropped]).T
    is_cropped = np.arange(len(factors)) >= len(resizings)
    worst, previous = np.zeros(len(factors)), np.full(len(factors), -np.inf)
    left = np.flatnonzero(len(places) * np.log(factors) > np.log(span))  # else they fit by chance
    for place in places:
        nearest = offsets[left] + factors[left] * np.rint((place - offsets[left]) / factors[left])
        worst[left] = np.maximum(worst[left], np.abs(nearest - place))
        is_distinct, previous[left] = nearest > previous[left], nearest
        left = left[is_distinct & (worst[left] < 0.501 + 0.1 * is_cropped[left])]
        if not len(left):
            return Lattice()
    best = left[np.argmax((factors / (worst + 0.5 + 0.25 * is_cropped))[left])]
    return Lattice(factors[best], offsets[best])


def _uninterpolated(field: Field, befores: list[np.ndarray]) -> Field | None:
    """Undo an interpolation: find the mask whose own interpolation gives the image's edges."""
    shape, steps = field.values.shape, np.eye(len(befores), dtype=int)[..., None]
    pairs = [(before, before + step) for before, step in zip(befores, steps, strict=True)]
    shade = lambda pixels: (
        (field.values[*pixels].astype(float) - field.level) / field.contrast + 0.5
    )
    rim = np.hstack([*itertools.chain(*pairs)])
    shades = shade(rim)
    is_cut = bool((np.abs(shades - 0.5) > 0.49).all())  # at a threshold, which leaves less to go by
    resized, cropped = [], []
    for axis, (before, after) in enumerate(pairs):
        crossings = before[axis] + 0.5 + (shade(before) - 0.5) / (shade(before) - shade(after))
        whole, free = _periods(crossings, shape[axis], is_cut)
        count = 8 if len(shape) == 2 else 4
        resized.append(whole[:count] + [Lattice()] * (not is_cut or not len(crossings)))
        cropped.append(free[: count // 2] + [Lattice()])
    choices = [*itertools.product(*resized), *([] if is_cut else itertools.product(*cropped))]
    samples = [np.s_[:: len(shades) // count + 1] for count in _SAMPLES]
    for lattices in sorted(choices, key=lambda each: each.count(Lattice())):
        if lattices.count(Lattice()) < len(shape) and all(
            _fits(field, lattices, rim[:, some], shades[some], is_cut) for some in samples
        ):
            edges = [each.edges(size) for each, size in zip(lattices, shape, strict=True)]
            middles = np.meshgrid(*[(e[1:] + e[:-1]) / 2 for e in edges], indexing="ij", copy=False)
            inside = _is_light(field, np.array(middles, np.float32)) == field.is_light_inside
            if _stepped_axes(inside, lattices):
                return Field.of_mask(inside)._replace(edges=edges)
    return None


def _periods(crossings: np.ndarray, size: int, is_cut: bool) -> tuple[list[Lattice], list[Lattice]]:
    """The lattices on which the boundary's crossings of one axis gather most, by their spectrum.

    The first are resizings of the whole image, and the others are for one that was cropped since.
    """
    if len(crossings) < _FEWEST_STEPS or np.ptp(crossings) < 8:
        return [], []
    bins = 8  # in a pixel
    weights = np.sqrt(np.bincount(np.rint(bins * crossings).astype(int)))  # damps straight sides
    length = 2 ** int(np.log2(16 * bins * size) + 1)
    spectrum = np.fft.rfft(weights / weights.sum(), length)

    def ranked(lattices: np.ndarray) -> list[Lattice]:
        factors, offsets = lattices.T
        amplitudes = spectrum[np.rint(length / bins / factors).astype(int)]
        scores = (amplitudes * np.exp(2j * np.pi * offsets / factors)).real
        is_likely = scores > _FAINTEST_PERIOD
        if is_cut:  # an ordinary mask fits fine or odd lattices by chance
            is_likely &= (factors > 2.4) & ((scores > 0.18) | (factors % 1 == 0))
        likely = np.flatnonzero(is_likely & (factors < np.ptp(crossings) / 5))
        return [Lattice(*each) for each in lattices[likely[np.argsort(-scores[likely])]]]

    heights = np.abs(spectrum[: int(length / bins / _LEAST_FACTOR)])
    peaks = 1 + np.flatnonzero((heights[1:-1] > heights[:-2]) & (heights[1:-1] >= heights[2:]))
    factors = length / bins / peaks
    offsets = -np.angle(spectrum[peaks]) / (2 * np.pi) * factors
    return ranked(_resizings(size)), ranked(np.column_stack([factors, offsets]))


def _is_light(field: Field, points: np.ndarray) -> np.ndarray:
    """At points between the pixels, with a row for each axis."""
    from scipy.ndimage import map_coordinates

    values = field.values.astype(np.float32) if field.values.dtype == np.float16 else field.values
    return map_coordinates(values, points - 0.5, float, order=1, mode="nearest") > field.level


def _fits(
    field: Field, lattices: Sequence[Lattice], pixels: np.ndarray, shades: np.ndarray, is_cut: bool
) -> bool:
    """Whether the shades of these pixels are what interpolating a mask on the lattices gives.

    The usual kernels are close to a blend of the linear one and Keys's cubic one. A smooth
    boundary fits none, since somewhere it passes near the middle of a lattice's pixel.
    """
    factors, offsets = np.array(lattices).T[..., None, None]
    places = (pixels[..., None] + 0.5 - offsets) / factors - 0.5
    around = np.floor(places) + np.indices([4] * len(lattices)).reshape(len(lattices), 1, -1) - 1
    mask, away = _is_light(field, offsets + (around + 0.5) * factors), np.abs(around - places)
    keys = np.where(away < 1, 1 + away**2 * (1.5 * away - 2.5), (1 - away) * (away - 2) ** 2 / 2)
    linear, cubic = ((mask * w.prod(axis=0)).sum(axis=1) for w in ((1 - away).clip(0), keys))
    # Bilinear, bicubic, and two sharper blends for splines and Lanczos.
    expected = (linear + np.array([[0], [1], [1.4], [1.8]]) * (cubic - linear)).clip(0, 1)
    if is_cut:
        return bool((np.sign(0.5 - shades) * (expected - 0.5)).max(axis=1).min() < _MISFIT_AT_LEVEL)
    return bool(np.abs(shades.clip(0, 1) - expected).max(axis=1).min() < _MISFIT)


def _outlines(inside: np.ndarray) -> Iterator[tuple[tuple[int, ...], np.ndarray, Runs]]:
    """For each pair of axes, the slice with the longest outline, and its straight runs."""
    for plane in itertools.combinations(range(inside.ndim), 2):
        pages = np.moveaxis(np.atleast_3d(inside), plane, (1, 2))
        lengths = sum(np.diff(pages, axis=axis).sum(axis=(1, 2)) for axis in (1, 2))
        page = pages[np.argmax(lengths)]
        found = traced(np.pad(page, MARGIN))
        yield plane, page, runs_of(found.side, Ring(found.sizes))


def _is_blocky(inside: np.ndarray) -> bool:
    """Whether many steps are over a pixel both high and wide, as those of a curve are not."""
    return any(
        np.count_nonzero(np.minimum(runs.length, runs.length[runs.ring.after]) > 1) >= 10
        for *_, runs in _outlines(inside)
    )


def _stepped_axes(inside: np.ndarray, lattices: Sequence[Lattice]) -> set[int]:
    """The axes of the planes in which a mask has the steps of a curve or of a sloping line."""
    stepped: set[int] = set()
    for plane, page, (_, side, length, turn, ring) in _outlines(inside):
        is_step = (length == 1) & (turn != turn[ring.before])
        steps, tips = is_step.sum(), np.count_nonzero((length == 1) & ~is_step)
        # A pattern of blocks has many tips and little area, and a drawing has lone steps.
        is_pattern = 2 * tips > steps and 2 * length.sum() > min(page.sum(), (~page).sum())
        in_flights = is_step & is_step[ring.moved(2)] & (side == side[ring.moved(2)])
        if is_pattern or in_flights.sum() < steps / 5:
            continue
        # A curve or a tilted corner has both flat and steep stretches, unlike straight stairs.
        is_slanted = is_step & (length[ring.after] + length[ring.before] > 2)
        is_curved = np.bincount(side[is_slanted] % 2, minlength=2).min() >= 2
        height = min(lattices[axis].factor for axis in plane)
        fewest = _FEWEST_STEPS if is_curved else _FEWEST_STAIRS[bool(height > _HIGH_STAIRS)]
        if steps >= fewest and (is_curved or height > 1):
            stepped.update(plane)
    return stepped
