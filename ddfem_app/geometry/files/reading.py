"""What the readers share: their options, their notes, and how a library's failure is told."""

from __future__ import annotations

import contextlib
import logging
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from ...errors import DDFEMError, InputError


@dataclass
class Reading:
    """The options of `load`, and what a reader has to say besides the shape."""

    scale: float = 1.0
    threshold: float | None = None
    inside: str | None = None
    pixel: Any = None
    layers: Sequence[str] | None = None
    units: str | None = None
    notes: list[str] = field(default_factory=list)
    columns: Sequence[str | int] | None = None
    decimal: str | None = None
    sheet: str | int | None = None
    label: Any = None
    channel: str | int | None = None
    suffix: str = ""


@contextlib.contextmanager
def parsing(kind: str, library: str) -> Iterator[None]:
    """Libraries fail on a damaged file in every way that Python has, and log besides."""
    logger = logging.getLogger(library)
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (DDFEMError, MemoryError, ModuleNotFoundError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:100] or type(error).__name__
        raise InputError(
            f"it is damaged, truncated or no {kind} ({cause}); export it again"
        ) from None
    finally:
        logger.setLevel(level)
