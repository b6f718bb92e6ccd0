"""A grid that follows a run: where it should be fine, and how the state gets onto it."""

from .follower import Follower
from .regrid import Regrid
from .transfer import conserving

__all__ = ["Follower", "Regrid", "conserving"]
