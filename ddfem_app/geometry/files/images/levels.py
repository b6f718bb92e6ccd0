"""Which pixels are inside, and at which level between two of them the boundary lies."""

from __future__ import annotations

import numpy as np

from ....errors import InputError, finite, unknown
from ..reading import Reading
from .colours import Raster, border
from .field import Field
from .phases import listed, with_all_shades
from .shades import Shade, is_labelled, plateaus, samples

_CLEAR_BORDER = 0.65  # the share of the border that must be on one side, to tell the background


def parted(raster: Raster, reading: Reading) -> Field:
    """By the options, or else by what differs from the background."""
    values = raster.values
    if reading.inside is not None and str(reading.inside).lower() not in ("dark", "light"):
        raise unknown("inside", reading.inside, ["dark", "light"])
    if reading.label is not None:
        return _mask(_chosen(raster, reading))
    low, high = float(values.min()), float(values.max())
    if np.isnan(low) and (found := _with_data(values, reading)):
        return found
    if not np.isfinite([low, high]).all():
        raise InputError("it holds NaN or infinite values; replace them with the background's")
    if low == high and _is_all_inside(raster, reading, low):
        return _mask(np.ones(values.shape, bool))
    if low == high:
        raise InputError("it is all of one shade, so the shape is empty; check the image")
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


def _is_all_inside(raster: Raster, reading: Reading, shade: float) -> bool:
    """Whether an image of one shade is all shape: an array of ones, or as `inside` says."""
    if reading.inside is None:
        is_white = raster.is_rgb or (raster.values.dtype == bool and not raster.is_mask)
        return shade == 1 and not is_white
    level = 0.0 if reading.threshold is None else finite("threshold", reading.threshold)
    return (shade > level) == (reading.inside.lower() == "light")


def _mask(inside: np.ndarray) -> Field:
    return Field(inside.view(np.uint8), 0.5, 1.0, True)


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
    return _mask(inside)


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
        if not (own := raster.values == number).any():
            there = listed(np.unique(samples(raster.values)[0]).tolist())
            raise InputError(f"no pixel has the label {number:g}; choose from {there}")
        inside |= own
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
    return _mask(values != behind)


def _given(values: np.ndarray, threshold: float, low: float, high: float) -> tuple[float, float]:
    level = finite("threshold", threshold)
    if 0 < level < 1 < high - 1 and low >= 0:
        level = low + level * (high - low)
    if not low <= level < high:
        raise InputError(
            f"threshold = {threshold:g} leaves one side empty; "
            f"the values run from {low:g} to {high:g}"
        )
    dark, light = _medians(np.sort(values, axis=None), level)
    return level, light - dark


def _medians(ranked: np.ndarray, level: float) -> tuple[float, float]:
    """Of the values up to the level, and of those above it."""
    a, b = 0, len(ranked) - 1
    while b - a > 1:  # np.searchsorted would convert the whole array
        a, b = ((a + b) // 2, b) if float(ranked[(a + b) // 2]) <= level else (a, (a + b) // 2)
    middle = lambda own: (float(own[len(own) // 2]) + float(own[(len(own) - 1) // 2])) / 2
    return middle(ranked[:b]), middle(ranked[b:])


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
    own = near[:, (near[0] > level) == (level < 0)]
    is_noisy = ((own[1:] > 0) != (own[0] > 0)).mean() > 0.15
    is_zero = (np.abs(own[0]) < 1e-3 * contrast).mean() > 0.3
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
