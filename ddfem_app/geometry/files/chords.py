"""Curves as chords: so many that a circle loses less than 1e-4 of its area."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np

from ...errors import InputError
from ..shapes.edges import as_complex
from .limits import check

TURN = 2 * np.pi / 264
"""Radians between two chords. A whole circle has a point at each quarter."""

_SAG = 2e-5  # how far a chord may stray from its curve, relative to that curve's size
_PROBES = 8


def finite(points: np.ndarray) -> np.ndarray:
    """The points, checked."""
    if not (np.abs(points) < 1e100).all():
        raise InputError("a coordinate is NaN or infinite; export it again")
    return points


@functools.lru_cache(maxsize=64)
def arc(start: float, sweep: float) -> np.ndarray:
    """Points (x, y) on the unit circle, from the angle `start` on."""
    finite(np.array([start, sweep]))
    count = max(math.ceil(min(abs(sweep), 2 * np.pi) / TURN - 1e-6), 8)
    angles = start + sweep / count * np.arange(count + 1)
    points = np.column_stack([np.cos(angles), np.sin(angles)])
    if abs(sweep) == 2 * np.pi:
        points[-1] = points[0]
    points.flags.writeable = False
    return points


def flattened(curve: Callable[[np.ndarray], np.ndarray], breaks: np.ndarray) -> np.ndarray:
    """Points, one a row, of a curve that is smooth between the parameters `breaks`."""
    spans = np.diff(breaks)
    check("elements", len(spans))
    shares = np.linspace(0, 1, _PROBES + 1)
    places = np.minimum(breaks[:-1, None] + spans[:, None] * shares, breaks[-1])
    probes = as_complex(finite(curve(places.ravel()))).reshape(places.shape)
    steps = np.diff(probes)
    lengths = np.abs(steps)
    size = max(np.ptp(probes.real), np.ptp(probes.imag), 1e-300)
    turns = np.abs(np.angle(steps[:, 1:] * np.conj(steps[:, :-1])))
    turns[np.minimum(lengths[:, 1:], lengths[:, :-1]) < 1e-9 * size] = 0
    sags = (turns * np.maximum(lengths[:, 1:], lengths[:, :-1])).max(axis=1) / 8
    needed = np.maximum(np.sqrt(sags / (_SAG * size)), turns.mean(axis=1) / TURN)
    counts = np.maximum(np.ceil(_PROBES * needed), 1).astype(int)
    check("elements", counts.sum() / 10)
    span = np.repeat(np.arange(len(spans)), counts)
    place = np.arange(len(span)) - (counts.cumsum() - counts)[span]
    return curve(np.append(breaks[span] + spans[span] * place / counts[span], breaks[-1]))
