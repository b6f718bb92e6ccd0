"""Refuse a grid that will not fit in memory, before any of it is built."""

from __future__ import annotations

import contextlib
import math
import os
import platform
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..geometry.survey import Survey
from ..transformers import Band

BYTES = {2: (1000, 800, 2000), 3: (4000, 800, 55_000)}
"""The embedded engine's peak bytes: for each node, for each pair of components there, and for
each of the finest cubes on the boundary."""


def available() -> float:
    """The bytes that this process may use."""
    limits = [64e9]  # where the system does not say
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    with contextlib.suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def check_size(
    survey: Survey,
    band: Band,
    h: float,
    refine: int,
    epsilon: float,
    order: int,
    m: int,
    engine: Any,
    stretch: float,
) -> None:
    """Raise if the grid and its matrices need more memory than the ranks' machines have."""
    dim, finest = survey.dim, h / 2**refine
    sides = survey.bounds[1] - survey.bounds[0]
    outside = band.keep * epsilon + finest
    grown = survey.measure + survey.surface * outside + (2 * outside) ** dim
    covered = min(grown, math.prod(float(side) + 2 * outside for side in sides))
    refined = survey.surface * ((band.refine[1] - band.refine[0]) * epsilon + 2 * finest)
    nodes = needed = math.inf
    with contextlib.suppress(OverflowError, ZeroDivisionError):
        nodes = order**dim * (covered / h**dim + (refined / finest**dim if refine else 0)) / stretch
        each, pair, cube = BYTES[dim]
        needed = nodes * (each + pair * m * m * order) + cube * survey.surface / finest ** (dim - 1)
        needed += nodes * engine.EXTRA_BYTES[dim] * m
    memory = sum(dict(engine.start().gather((platform.node(), available()))).values())
    if needed > memory:
        raise InputError(
            f"the grid would have about {nodes * m:.2g} unknowns and need {needed / 1e9:.3g} GB "
            f"of memory, but there are {memory / 1e9:.3g} GB; "
            "use a larger h, less refinement or a smaller epsilon"
        )
