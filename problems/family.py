"""What a family of problems asks of a solver, which never asks what family it has."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Family:
    """A Problem gives its own from `_family`."""

    solution: Callable[..., Any]
    """The class of its results."""
    is_displacement: bool
    """Whether U is a displacement, so that a constant in it is a rigid motion."""
    load_steps: int | None = None
    """If given, t is the share of the load, which rises in at least so many steps."""
