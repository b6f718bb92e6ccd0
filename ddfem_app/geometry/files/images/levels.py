"""Which pixels are inside, and at which level between two of them the boundary lies."""

from __future__ import annotations

import bisect
from typing import NamedTuple

import numpy as np

from ....errors import InputError, finite, unknown
from ..reading import Reading
from .shades import Raster, Shade, border, is_labelled, plateaus, samples, strips

_CLEAR_BORDER = 0.65  # the share of the border that must be on one side, to tell the background
_FAINT = 0.12  # of the strongest contrast: a shade with less is a shadow or a stain
_UNSEEN = 0.04  # and one with less than this is not worth a note


class Field(NamedTuple):
    """The usual dark and the usual light are `contrast` apart.

    A mask that `is_resampled` has its shades from interpolation, so they only blur its steps.
    If the values are the original pixels of an enlarged image, `edges` has their places in that
    image, for each axis of `values`.
    """

    values: np.ndarray
    level: float
    contrast: float
    is_light_inside: bool
    is_resampled: bool = False
    edges: list[np.ndarray] | None = None

    @classmethod
    def of_mask(cls, inside: np.ndarray) -> Field:
        return cls(inside.view(np.uint8), 0.5, 1.0, True)

    def inside(self) -> np.ndarray:
        light = self.values > np.float64(self.level)
        return light if self.is_light_inside else np.logical_not(light, out=light)

    def in_image(self, points: np.ndarray) -> np.ndarray:
        """Rows (x, y) or (x, y, z), from the pixels of `values` to those of the image."""
        if self.edges is None:
            return points
        axes = zip(points.T, self.edges[::-1], strict=True)
        return np.column_stack([np.interp(x, np.arange(len(edges)), edges) for x, edges in axes])


def parted(raster: Raster, reading: Reading) -> Field:
    """By the options, or else by what differs from the background."""
    values = raster.values
    if reading.inside is not None and str(reading.inside).lower() not in ("dark", "light"):
        raise unknown("inside", reading.inside, ["dark", "light"])
    if reading.label is not None:
        return Field.of_mask(_chosen(raster, reading))
    low, high = float(values.min()), float(values.max())
    if np.isnan(low) and (found := _with_data(values, reading)):
        return found
    if not np.isfinite([low, high]).all():
        raise InputError("it holds NaN or infinite values; replace them with the background's")
    if _is_all_inside(raster, reading, low, high):
        return Field.of_mask(np.ones(values.shape, bool))
    if low == high:
        raise InputError(
            "it is all of one shade, so the shape is empty; check the image, or if it is all "
            f"shape, give inside='{'light' if low > 0 else 'dark'}' (--inside)"
        )
    if reading.threshold is not None:
        return _sided(raster, *_given(values, reading.threshold, low, high), reading)
    near = samples(values)
    if not raster.is_rgb and (labels := _labels(values, near, reading)):
        return labels
    shades = plateaus(near)
    level, contrast = _halfway(values, near, shades)
    is_float = values.dtype.kind == "f"
    is_gradual = len(shades) < 2 and not _is_two_toned(near, level, contrast)
    if low < 0 < high and (is_float or is_gradual) and _is_level_set(near, level, contrast):
        if (
            len(shades) > 1
            and abs(level) > 0.15 * contrast
            and _is_two_toned(near, level, contrast)
        ):
            reading.notes.append(
                f"it has both signs, so the boundary was put at 0, but halfway between its shades "
                f"is {level:.4g}; choose with threshold= (--threshold)"
            )
        return _sided(raster, 0.0, contrast, reading)
    field = _sided(raster, level, contrast, reading)
    if is_gradual:
        reading.notes.append(
            f"its values run gradually from {low:.4g} to {high:.4g}, and the boundary was put at "
            f"{level:.4g}; choose with threshold= (--threshold)"
        )
    # Interpolation overshoots at a step, and leaves the zeros that are far from it.
    is_ringing = low < -0.03 * contrast and (np.abs(near[0]) < 1e-3 * contrast).mean() > 0.1
    field = field._replace(is_resampled=bool(is_float and is_ringing))
    return with_all_shades(field, shades, near, raster, reading) if len(shades) > 1 else field


def _is_all_inside(raster: Raster, reading: Reading, low: float, high: float) -> bool:
    """Whether the shape fills the image, whose values run from `low` to `high`."""
    side = reading.inside and reading.inside.lower()
    if reading.threshold is not None:
        level = _level(reading.threshold, low, high)
        return high <= level if side == "dark" else low > level and bool(side or low == high)
    if low < high:
        return False
    if side:  # a single grey may be either, but black is not light, nor white dark
        return low > 0 if side == "light" else low not in (1, 255, 65535)
    if low > 0 and low != 1 and not raster.is_mask:
        reading.notes.append(
            "it is all of one shade, so all of it was taken for the shape; "
            "give inside='light' (--inside) to confirm"
        )
    return low > 0


def _with_data(values: np.ndarray, reading: Reading) -> Field | None:
    """The pixels that are not NaN, if that is the background, as in ImageJ and GIS programs."""
    is_asked = reading.threshold is not None or reading.inside is not None
    if is_asked or np.isnan(border(values, values.ndim)).mean() < _CLEAR_BORDER:
        return None
    if not (inside := ~np.isnan(values)).any():
        return None
    reading.notes.append(
        "its background is NaN, and all other pixels were taken for the shape; "
        "for a level within them, replace NaN by a number and give threshold= (--threshold)"
    )
    return Field.of_mask(inside)


def _chosen(raster: Raster, reading: Reading) -> np.ndarray:
    if reading.threshold is not None or reading.inside is not None:
        raise InputError("label picks the pixels by itself; leave out threshold and inside")
    labels = np.ravel(reading.label).tolist()
    try:
        numbers = [float(label) for label in labels]
    except (TypeError, ValueError):
        numbers = []  # colours, which have been picked
    if not numbers:
        if not raster.is_mask or not raster.values.any():
            raise InputError(f"no pixel has the colour {reading.label!r}; check the label")
        return raster.values > 0
    if raster.is_rgb:
        raise InputError("it has colours, not numbers; give a label such as 'red' or '#ff8000'")
    inside = np.zeros(raster.values.shape, bool)
    for number in numbers:
        if not (labelled := raster.values == number).any():
            there = listed(np.unique(samples(raster.values)[0]).tolist())
            raise InputError(f"no pixel has the label {number:g}; choose from {there}")
        inside |= labelled
    return inside


def _labels(values: np.ndarray, near: np.ndarray, reading: Reading) -> Field | None:
    """All labels but zero, if it is an image of labels."""
    if str(reading.inside).lower() == "dark" or not is_labelled(near, behind := near[0].min()):
        return None
    if behind != 0 and (border(values, values.ndim) == behind).mean() < _CLEAR_BORDER:
        return None
    found = np.unique(near[0, (near == near[0]).all(axis=0)])
    if len(found) < 3:
        return None
    reading.notes.append(
        f"it has the labels {listed(found[1:].tolist())} on a background of {behind:g}, and all "
        "were joined; choose with label= (--label)"
    )
    return Field.of_mask(values != behind)


def _level(threshold: float, low: float, high: float) -> float:
    """A threshold between 0 and 1 is a share of the range, if the values go well beyond that."""
    level = finite("threshold", threshold)
    is_share = 0 < level < 1 < high - 1 and 0 <= low < high
    return low + level * (high - low) if is_share else level


def _given(values: np.ndarray, threshold: float, low: float, high: float) -> tuple[float, float]:
    level = _level(threshold, low, high)
    if not low <= level < high:
        raise InputError(
            f"threshold = {threshold:g} leaves one side empty; "
            f"the values run from {low:g} to {high:g}"
        )
    dark, light = _medians(np.sort(values, axis=None), level)
    return level, light - dark


def _medians(ranked: np.ndarray, level: float) -> tuple[float, float]:
    """Of the values up to the level, and of those above it."""
    # np.searchsorted would convert the whole array.
    count = bisect.bisect(ranked, level, 1, len(ranked) - 1, key=float)
    middle = lambda part: (float(part[len(part) // 2]) + float(part[(len(part) - 1) // 2])) / 2
    return middle(ranked[:count]), middle(ranked[count:])


def _halfway(values: np.ndarray, near: np.ndarray, shades: list[Shade]) -> tuple[float, float]:
    """The level between the usual dark and the usual light, and how far apart they are."""
    ranked = np.sort(values, axis=None)
    low, high = float(ranked[0]), float(ranked[-1])
    # Hot and dead pixels are no usual shade, however far out they lie.
    middle = np.median(near, axis=0)
    if len(shades) > 1:
        low, high = shades[0].value, shades[-1].value
    elif np.ptp(middle) > 0 and _is_lone(near, (low + high) / 2):
        low, high = middle.min(), middle.max()
    level = (low + high) / 2
    for _ in range(3):
        dark, light = _medians(ranked, level)
        level = (dark + light) / 2
    return level, light - dark


def _is_lone(near: np.ndarray, level: float) -> bool:
    """Whether the pixels on the rarer side of the level seldom have a neighbour there."""
    light = near > level
    rare = light == (light[0].mean() < 0.5)
    return bool(rare[0].mean() < 0.01 and rare[1:, rare[0]].sum() < 1.5 * max(rare[0].sum(), 1))


def _is_two_toned(near: np.ndarray, level: float, contrast: float) -> bool:
    light = (near[0] > level).mean()
    return bool((np.abs(near[0] - level) < contrast / 6).mean() < 0.15 * min(light, 1 - light))


def _is_level_set(near: np.ndarray, level: float, contrast: float) -> bool:
    """Whether 0 is a boundary. A noisy or resampled mask has both signs too, around one shade."""
    if abs(abs(level) - contrast / 2) > 0.06 * contrast:
        return True  # neither the usual dark nor the usual light is near 0
    near_zero = near[:, (near[0] > level) == (level < 0)]
    is_noisy = ((near_zero[1:] > 0) != (near_zero[0] > 0)).mean() > 0.15
    is_zero = (np.abs(near_zero[0]) < 1e-3 * contrast).mean() > 0.3
    return not (is_noisy or is_zero or _is_two_toned(near, level, contrast))


def _sided(raster: Raster, level: float, contrast: float, reading: Reading) -> Field:
    if reading.inside is not None:
        return Field(raster.values, level, contrast, reading.inside.lower() == "light")
    share = (border(raster.values, raster.values.ndim) > np.float64(level)).mean()
    if not raster.is_mask and 1 - _CLEAR_BORDER < share < _CLEAR_BORDER:
        raise InputError(
            f"its border is {share:.0%} light, so either shade may be the shape; "
            "give inside='dark' or 'light' (--inside)"
        )
    return Field(raster.values, level, contrast, raster.is_mask or bool(share < 0.5))


def listed(values: list[float]) -> str:
    """The first few, for a message."""
    return ", ".join(f"{value:.5g}" for value in values[:8]) + ", …" * (len(values) > 8)


def with_all_shades(
    field: Field, shades: list[Shade], near: np.ndarray, raster: Raster, reading: Reading
) -> Field:
    """The shape is all that clearly differs from the background, which one level may not give."""
    sign = 1 if field.is_light_inside else -1
    outer = [shade for shade in shades[::sign] if sign * (shade.value - field.level) < 0]
    if not outer:
        return field
    behind = outer[0]
    if reading.inside is None:
        rim = np.median(border(field.values, field.values.ndim).astype(float))
        behind = min(outer, key=lambda shade: abs(shade.value - rim))
    away = lambda shade: abs(shade.value - behind.value)
    others = [shade for shade in shades if shade is not behind]
    most = max(shade.pixels for shade in others)
    strongest = max(away(shade) for shade in others if shade.pixels > most / 20)
    kept = [shade for shade in others if away(shade) > _FAINT * strongest]
    faint = [s for s in others if s not in kept and away(s) > _UNSEEN * strongest]
    named = lambda some: "" if raster.is_rgb else f" ({listed([shade.value for shade in some])})"
    remedy = "choose with threshold= or label= (--threshold, --label)"
    if raster.is_rgb:
        remedy = "choose with label= a colour, or channel= (--label, --channel)"
    if sum(shade.pixels for shade in faint) > most / 100:
        reading.notes.append(f"faint areas{named(faint)} were taken for background; {remedy}")
    # The one level will do if it lies about halfway up every shade's edges.
    halfway = abs(field.level - behind.value)
    is_missed = any(shade in outer for shade in kept)
    contrasts = sorted(map(away, kept))
    is_even = not is_missed and all(0.4 < halfway / contrast < 0.6 for contrast in contrasts)
    shown = np.abs(near[0] - behind.value)
    if is_even and (shown[shown > halfway] > 1.5 * contrasts[-1]).mean() < 0.002:
        return field
    shares, is_outlined = _shares(field.values, behind.value, contrasts)
    if is_even and not is_outlined:
        return field
    is_fill = min(kept, key=away).pixels > 0.65 * sum(shade.pixels for shade in kept)
    if (is_missed or len(kept) > 1) and not (is_outlined and is_fill):
        reading.notes.append(
            f"all shades{named(kept)} that differ from the background's{named([behind])} were "
            f"taken for the shape; {remedy}"
        )
    return Field(shares, 0.5, 1.0, True)


def _shares(values: np.ndarray, behind: float, contrasts: list[float]) -> tuple[np.ndarray, bool]:
    """How much of each pixel is covered, by the strongest shade beside it.

    Also whether nearly all of the rim is stronger than the palest shade, as a drawn outline is.
    """
    from scipy import ndimage

    least = contrasts[0]
    shares, rim, strong = np.empty(values.shape, np.float32), 0, 0
    for rows in strips(values.shape):
        start = max(rows.start - 5, 0)
        core = np.s_[rows.start - start : rows.stop - start]
        away = np.abs(values[start : rows.stop + 5].astype(np.float32) - np.float32(behind))
        is_covered = away > least / 2
        is_within = ndimage.minimum_filter(is_covered, 3)
        peak = np.maximum(ndimage.maximum_filter(away, 5), np.float32(least))
        # Beside a stronger shade, a pale one that goes on is whole, not the edge of the other.
        is_pale = ndimage.maximum_filter(is_within & (peak < 1.25 * least), 7)
        is_whole = is_pale & is_within | ndimage.minimum_filter(is_covered, 5) & (away < peak / 2)
        for contrast in contrasts:
            is_whole |= np.abs(away - contrast) < 1e-4 * contrast
        shares[rows] = np.where(is_whole, 1, away / peak)[core]
        on_rim = (is_covered & ~is_within)[core]
        rim, strong = rim + on_rim.sum(), strong + (on_rim & (peak[core] > 1.5 * least)).sum()
    return shares, strong > 0.95 * rim
