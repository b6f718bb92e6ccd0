"""A solid in time: with a density it has inertia, and without one it is in equilibrium."""

from .dynamics import DynamicStages
from .kinds import has_inertia, is_quasi_static, with_loads_in_full
from .statics import QuasiStaticStages

__all__ = [
    "DynamicStages", "QuasiStaticStages", "has_inertia", "is_quasi_static", "with_loads_in_full",
]  # fmt: skip
