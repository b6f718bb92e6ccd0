"""Images of more than two shades, such as a pale fill within a black outline."""

from __future__ import annotations

import numpy as np

from ..reading import Reading
from .colours import Raster, border, strips
from .field import Field
from .shades import Shade

_FAINT = 0.12  # of the strongest contrast: a shade with less is a shadow or a stain
_UNSEEN = 0.04  # and one with less than this is not worth a note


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
