"""From channels and colours to one shade a pixel, and the shades that an image is made of."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from PIL import ImageColor

from ....errors import InputError, unknown
from ..reading import Reading

_LUMA = np.array([0.299, 0.587, 0.114], dtype=np.float32)
_STRIP = 2**22  # pixels
_SAME_COLOUR = 40 / 255
_SAMPLES = 1_000_000
_BINS = 64
_VALLEY = 0.2  # two peaks are two shades if the histogram falls to this share of the lower
_FEW = 16


@dataclass
class Raster:
    """`values` has the channels last, until `shades_of` has made one of them."""

    values: np.ndarray
    is_rgb: bool = False
    has_alpha: bool = False
    is_mask: bool = False
    """What is not zero is inside, whatever the border."""


def strips(shape: tuple[int, ...]) -> Iterator[slice]:
    """Parts of the first axis that are small enough to compute on."""
    step = max(_STRIP // max(math.prod(shape[1:]), 1), 1)
    return (slice(k, min(k + step, shape[0])) for k in range(0, shape[0], step))


def border(values: np.ndarray, dim: int) -> np.ndarray:
    """The rim of each page, a pixel a row."""
    rims = [np.take(values, [0, -1], axis) for axis in (dim - 1, dim - 2)]
    return np.concatenate([rim.reshape(-1, *values.shape[dim:]) for rim in rims])


def shades_of(raster: Raster, reading: Reading) -> Raster:
    """The channel or colours that are asked for, or else whatever shows the shape best."""
    values = raster.values.view(np.uint8) if raster.values.dtype == bool else raster.values
    raster.values, colours = values, _colours(reading)
    if reading.channel is not None:
        return Raster(values[..., _channel(raster, reading)], is_mask=raster.is_mask)
    if colours:
        return Raster(_mapped(values, lambda part: _is_near(part, colours, raster)), is_mask=True)
    if values.shape[-1] == 1 or not (raster.is_rgb or raster.has_alpha):
        return Raster(values[..., _best_channel(values, reading)], is_mask=raster.is_mask)
    if values.dtype.kind == "f" and not np.isfinite([values.min(), values.max()]).all():
        raise InputError("it holds NaN or infinite values; replace them with the background's")
    opaque = _flattening(raster, reading)
    if all(
        (strip := opaque(values[rows])).shape[-1] == 1 or _is_grey(strip)
        for rows in strips(values.shape[:-1])
    ):
        return Raster(_mapped(values, lambda part: opaque(part)[..., 0]))
    behind = np.median(opaque(border(values, values.ndim - 1)), axis=0).astype(np.float32)
    is_asked = reading.threshold is not None or reading.inside is not None
    if is_asked or _shows_in_grey(opaque(_sample(values)) - behind):
        return Raster(_mapped(values, lambda part: opaque(part) @ _LUMA), is_rgb=True)
    distance = lambda part: np.sqrt(np.square(opaque(part) - behind) @ np.full(3, 1 / 3, "f4"))
    return Raster(_mapped(values, distance), is_rgb=True)


def _is_grey(colours: np.ndarray) -> bool:
    return all(np.array_equal(colours[..., 0], colours[..., k]) for k in (1, 2))


def _mapped(values: np.ndarray, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    result = np.empty(values.shape[:-1], function(values[:1]).dtype)
    for rows in strips(result.shape):
        result[rows] = function(values[rows])
    return result


def _sample(values: np.ndarray) -> np.ndarray:
    dim = values.ndim - 1
    step = math.ceil((math.prod(values.shape[:-1]) / _SAMPLES) ** (1 / dim))
    return values[(slice(None, None, step),) * dim].reshape(-1, values.shape[-1])


def _white(values: np.ndarray) -> float:
    top = float(values.max())
    return 1.0 if top <= 1.001 else 255.0 if top <= 255 else max(top, 65535.0)


def _channel(raster: Raster, reading: Reading) -> int:
    names = ["red", "green", "blue"] * raster.is_rgb
    choices = {name: k for k, name in enumerate(names)}
    choices |= {"alpha": -1} if raster.has_alpha else {}
    choices |= {str(k + 1): k for k in range(raster.values.shape[-1])}
    if (name := str(reading.channel).strip().lower()) not in choices:
        raise unknown("channel", reading.channel, choices)
    return choices[name]


def _best_channel(values: np.ndarray, reading: Reading) -> int:
    if values.shape[-1] == 1:
        return 0
    used = [k for k in range(values.shape[-1]) if values[..., k].min() != values[..., k].max()]
    if any(not np.array_equal(values[..., used[0]], values[..., k]) for k in used[1:]):
        reading.notes.append(
            f"it has {values.shape[-1]} channels, and only number {used[0] + 1} was read; "
            "choose with channel= (--channel)"
        )
    return used[0] if used else 0


def _colours(reading: Reading) -> list[np.ndarray]:
    """Those of the labels that are names of colours, from 0 to 1."""
    found = []
    for label in np.ravel([] if reading.label is None else reading.label).tolist():
        if isinstance(label, str) and label.strip()[:1] not in "0123456789+-.":
            try:
                found.append(np.array(ImageColor.getrgb(label.strip())[:3], np.float32) / 255)
            except ValueError:
                raise InputError(
                    f"a label is a number, or a colour such as 'red' or '#ff8000', not {label!r}"
                ) from None
    return found


def _is_near(part: np.ndarray, colours: list[np.ndarray], raster: Raster) -> np.ndarray:
    white = np.float32(255 if part.dtype == np.uint8 else _white(_sample(raster.values)))
    shown = part[..., : 3 if raster.is_rgb else 1] / white
    near = np.any(
        [np.abs(shown - colour).max(axis=-1) < _SAME_COLOUR for colour in colours], axis=0
    )
    return (near & (part[..., -1] > white / 2) if raster.has_alpha else near).view(np.uint8)


def _flattening(raster: Raster, reading: Reading) -> Callable[[np.ndarray], np.ndarray]:
    """Takes the alpha channel off. What is transparent becomes the opposite of what is opaque."""
    values, count = raster.values, 3 if raster.is_rgb else 1
    alpha = values[..., -1]
    if not raster.has_alpha or alpha.min() == (full := np.float32(alpha.max())):
        return lambda part: part[..., :count]
    white = 255.0 if values.dtype == np.uint8 else _white(values)
    grey = lambda colour: (colour[:, :3] @ _LUMA if raster.is_rgb else colour[:, 0]) / white
    sample, rim = _sample(values), border(values, values.ndim - 1)
    shown = grey(sample[sample[:, -1] > full / 2])
    behind = float(not len(shown) or np.median(shown) <= 0.502)
    if (rim[:, -1] < full / 2).mean() > 0.5:
        if len(shown) and (np.abs(shown - behind) < 0.03).mean() > 0.01:
            if _meets_glass(values, behind * white, white):
                return lambda part: part[..., -1:]
            reading.notes.append(
                f"its {'white' if behind else 'black'} parts were taken for background, like the "
                "transparent ones; for all that is opaque, give channel='alpha' (--channel)"
            )
    elif len(shown) and np.ptp(shown) > 0.25:
        behind = float(np.median(grey(rim)))

    def flatten(part: np.ndarray) -> np.ndarray:
        share = part[..., -1:] / full
        return share * part[..., :count] + (1 - share) * np.float32(behind * white)

    return flatten


def _meets_glass(values: np.ndarray, shade: float, white: float) -> bool:
    """Whether this shade makes up some of the rim of what is opaque, so that it is no hole."""
    alpha = samples(values[..., -1])
    is_rim = (alpha[0] > alpha.max() / 2) & (alpha.min(axis=0) < alpha.max() / 2)
    on_rim = [samples(values[..., k])[0, is_rim] for k in range(values.shape[-1] - 1)]
    return bool(
        is_rim.any() and (np.abs(np.mean(on_rim, axis=0) - shade) < white / 10).mean() > 0.05
    )


def _shows_in_grey(offsets: np.ndarray) -> bool:
    """Whether all that differs from the background's colour differs in brightness about as much."""
    lengths = np.sqrt(np.square(offsets).mean(axis=1))
    strong = lengths > 0.25 * lengths.max()
    shown = np.abs(offsets[strong] @ _LUMA) / lengths[strong]
    return bool(strong.any() and (shown < 0.45).mean() < 0.01)


class Shade(NamedTuple):
    """A value that whole regions have, and the number of sampled pixels within them."""

    value: float
    pixels: int


def samples(values: np.ndarray) -> np.ndarray:
    """A row for pixels on a lattice, and a row for each of their neighbours along the axes."""
    step = math.ceil((values.size / _SAMPLES) ** (1 / values.ndim))
    lattice = [np.arange(0, size, step) for size in values.shape]
    rows = [values[np.ix_(*lattice)]]
    for axis, size in enumerate(values.shape):
        for shift in (-1, 1):
            moved = [
                *lattice[:axis],
                (lattice[axis] + shift).clip(0, size - 1),
                *lattice[axis + 1 :],
            ]
            rows.append(values[np.ix_(*moved)])
    return np.reshape(rows, (len(rows), -1)).astype(float)


def plateaus(near: np.ndarray) -> list[Shade]:
    """The peaks of the histogram whose pixels lie together, in rising order."""
    middle = np.median(near, axis=0)  # without lone pixels
    cuts = _cuts(near, middle)
    # A small glare squeezes all the rest into one peak.
    kinds = np.searchsorted(cuts, middle)
    rest = kinds == np.bincount(kinds).argmax()
    is_deep = np.ptp(middle[rest]) > _FEW * (near[0] % 1 == 0).all() and np.ptp(middle) > 255
    if is_deep and 0.98 < rest.mean() < 1:
        cuts = np.sort(np.append(cuts, _cuts(near[:, rest], middle[rest])))
    kinds = np.searchsorted(cuts, near)
    is_within = (kinds == kinds[0]).all(axis=0)
    found = []
    for kind in range(len(cuts) + 1):
        is_member = kinds[0] == kind
        if (count := np.count_nonzero(is_member & is_within)) > max(
            3, 0.1 * np.count_nonzero(is_member)
        ):
            found.append(Shade(float(np.median(near[0, is_member & is_within])), int(count)))
    return found


def _cuts(near: np.ndarray, middle: np.ndarray) -> np.ndarray:
    """The values that part the peaks."""
    distinct = np.unique(middle)
    if len(distinct) == 1 or len(distinct) <= _FEW and _is_paint(near, np.diff(distinct)):
        return (distinct[1:] + distinct[:-1]) / 2
    width = max(np.ptp(distinct) / _BINS, np.diff(distinct).min())
    counts = np.bincount(((middle - distinct[0]) / width + 0.5).astype(int))
    return distinct[0] + width * np.array(_valleys(np.convolve(counts, [1, 2, 1])[1:-1]))


def _is_paint(near: np.ndarray, steps: np.ndarray) -> bool:
    """Whether a few shades are areas of paint, not a ramp or noise in coarse steps."""
    change = np.abs(near - near[0]).max(axis=0)
    is_even = len(steps) > 4 and steps.max() <= 2 * steps.min()
    return bool(not is_even and ((change > 0) & (change <= steps.min())).mean() < 0.25)


def _valleys(counts: np.ndarray) -> list[float]:
    padded = np.pad(counts, 1) + 1.0
    tops = np.flatnonzero((padded[1:-1] > padded[:-2]) & (padded[1:-1] >= padded[2:]))
    # A peak stands out if the counts fall far on both sides, before they rise above it.
    falls = lambda side: side[np.maximum.accumulate(side) <= side[0]].min() <= _VALLEY * side[0]
    peaks = [k for k in tops if falls(padded[k + 1 :]) and falls(padded[k + 1 :: -1])]
    found: list[float] = []
    for a, b in zip(peaks, peaks[1:], strict=False):
        if counts[a:b].min() <= _VALLEY * min(counts[a], counts[b]):
            found.append(a + float(np.median(np.flatnonzero(counts[a:b] == counts[a:b].min()))))
    return found


def is_labelled(near: np.ndarray, behind: float) -> bool:
    """Whether whole numbers fill regions that start abruptly, at several values."""
    if (near[0] % 1).any() or (near[0] < behind).any():
        return False
    shown = near[:, near[0] != behind]
    before, after = shown[1::2], shown[2::2]
    at_rim = (before == behind) & (after != behind)
    if len(np.unique(shown[0])) < 2 or not at_rim.any():
        return False
    rim = np.broadcast_to(shown[0], after.shape)[at_rim]
    is_abrupt = (after[at_rim] == rim).mean() > 0.8
    is_filled = (shown == shown[0]).all(axis=0).mean() > 0.2
    is_ramp = (rim == behind + 1).mean() > 0.9 and len(np.unique(shown[0])) > _FEW / 2
    is_numbered = behind == 0 and shown[0].min() < 0.12 * shown[0].max() or shown[0].max() < 32
    return bool(is_abrupt and is_filled and is_numbered and not is_ramp)
