"""A grid that follows a run: where it should be fine, and how the state is transferred to it."""

from .regridder import Regrid, Regridder, Trial
from .transfer import conserving, transferred

__all__ = ["Regrid", "Regridder", "Trial", "conserving", "transferred"]
