"""Refuse a grid that will not fit in memory, before any of it is built."""

from __future__ import annotations

import contextlib
import math
import os
import platform
from dataclasses import dataclass
from typing import Protocol

from ... import cgroups
from ...errors import InputError
from ...geometry.summary import GeometrySummary
from ...transformers import Band
from .ranks import Ranks

BYTES = {2: (1000, 800, 2000), 3: (4000, 800, 55_000)}
"""The embedded engine's peak bytes: for each node, for each pair of components there, and for
each of the finest cubes on the boundary."""

IN_TIME = {2: (2400, 10_000, 0), 3: (2500, 50_000, 210_000)}
"""What a run in time needs besides: for each node of each factorisation, and what it keeps at the
quadrature points of each cube in the band and of each on the boundary."""

ADVECTION = 1.75
"""How much more it keeps at those points with an F_c."""


class TooLarge(InputError):
    """A grid is refused for its size."""


def available() -> float:
    """The bytes that this process may use."""
    limits = [64e9]  # where the system does not say
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits += cgroups.memory_limits()
    with contextlib.suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


@dataclass(frozen=True)
class Size:
    """What is known of a grid before it is built."""

    dim: int
    order: int
    nodes: float
    band_cubes: float
    """The finest cubes that the method's band covers."""
    boundary_cubes: float
    coupling: float = 1.0
    """How many times more entries a row has than in a band's matrix."""


def size_of(
    summary: GeometrySummary,
    band: Band,
    h: float,
    refine: int,
    epsilon: float,
    order: int,
    stretch: float,
) -> Size:
    """The size for these settings."""
    dim, finest = summary.dim, h / 2**refine
    sides = summary.bounds[1] - summary.bounds[0]
    outside = band.keep * epsilon + finest
    grown = summary.measure + summary.surface * outside + (2 * outside) ** dim
    covered = min(grown, math.prod(float(side) + 2 * outside for side in sides))
    refined = summary.surface * ((band.refine[1] - band.refine[0]) * epsilon + 2 * finest)
    wide = summary.surface * (outside + min(band.depth, 10) * epsilon + finest)
    try:
        cubes = covered / h**dim + (refined / finest**dim if refine else 0)
        in_band = min(wide / finest**dim, cubes) / stretch
        on_boundary = summary.surface / finest ** (dim - 1)
    except (OverflowError, ZeroDivisionError):
        cubes = in_band = on_boundary = math.inf
    return Size(dim, order, order**dim * cubes / stretch, in_band, on_boundary)


def needed(size: Size, m: int, factors: int = 0, advects: bool = False, extra: int = 0) -> float:
    """The peak bytes, with `extra` for each unknown. A run in time keeps so many `factors`."""
    each, pair, cube = BYTES[size.dim]
    pairs = m * m * size.order * size.coupling
    total = size.nodes * (each + extra * m + pair * pairs) + cube * size.boundary_cubes
    if factors and math.isfinite(total):
        each, band, cube = IN_TIME[size.dim]
        total += size.nodes * factors * each * m**1.5 / size.order
        total += (band * size.band_cubes + cube * size.boundary_cubes) * ADVECTION**advects
    return total


class Host(Protocol):
    """An engine, as far as its memory goes."""

    EXTRA_BYTES: dict[int, int]
    """By dimension, the memory for each unknown beyond what the embedded engine needs."""

    def start(self) -> Ranks:
        """Check that the engine can run, and join the other ranks."""


def check_size(size: Size, m: int, engine: Host, factors: int = 0, advects: bool = False) -> None:
    """Raise if the grid and its matrices need more memory than the ranks' machines have."""
    total = needed(size, m, factors, advects, engine.EXTRA_BYTES[size.dim])
    memory = sum(dict(engine.start().gather((platform.node(), available()))).values())
    if not total <= memory:
        raise TooLarge(
            f"the grid would have about {size.nodes * m:.2g} unknowns and need {total / 1e9:.3g} "
            f"GB of memory{' for a run in time' * bool(factors)}, but there are "
            f"{memory / 1e9:.3g} GB; use a larger h, less refinement or a smaller epsilon"
        )
