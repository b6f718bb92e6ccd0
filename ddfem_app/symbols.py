"""UFL symbols that belong to no backend, for `model2ufl`."""

from .symbolic import *  # noqa: F403
