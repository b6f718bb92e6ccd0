"""What `solver.grid` and `solution.grid` show."""

from typing import Any

from ..grid import Overlay


class GridView:
    """The grid with its nodes and its shape, under one name.

    `nodes` and `cells` are the space's, so they go with a Solution's `values` at any order. The
    other members are those of the `Overlay`, the `Space` and the `Grid`.
    """

    def __init__(self, overlay: Overlay) -> None:
        self._overlay, self.nodes, self.cells = overlay, overlay.space.nodes, overlay.space.cells

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        parts = self._overlay, self._overlay.space, self._overlay.grid
        return getattr(next((part for part in parts if hasattr(part, name)), parts[-1]), name)
