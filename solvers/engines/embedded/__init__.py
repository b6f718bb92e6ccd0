"""The embedded engine: NumPy, SciPy and PyAMG, with kernels in Numba for large linear systems."""

from ...grid import Components, MeshSpec
from ...grid.boxes import BoxMeshSpec
from ...grid.ranks import Ranks as start
from ...grid.selection import SharedCells
from .assembly import EmbeddedAssembler
from .mesh import build_embedding

__all__ = ["discretise", "start"]

EXTRA_BYTES = {2: 0, 3: 0}


def discretise(
    spec: MeshSpec, components: Components, shared: SharedCells | None
) -> EmbeddedAssembler:
    """See `engine.Engine`."""
    if isinstance(spec, BoxMeshSpec):
        from . import boxes  # it loads Numba

        return boxes.discretise(spec, components, shared)
    return EmbeddedAssembler(build_embedding(spec, components, shared))
