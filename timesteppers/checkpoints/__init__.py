"""Saving a run and resuming it: the observer, the file, and what a run is known by."""

from .keeping import Checkpoints

__all__ = ["Checkpoints"]
