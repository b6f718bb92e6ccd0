"""Figures, and saving them."""

from __future__ import annotations

import io
import warnings
from pathlib import Path
from typing import Any

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from ..errors import unknown
from ..files import PathLike, replacing

FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
AS_TEXT: dict[str, Any] = {"parse_math": False}
"""Users' names are text, also with a $ in them."""


class Picture(Figure):
    """A figure that a notebook shows whether or not pyplot is in use."""

    def _repr_png_(self) -> bytes:
        stream = io.BytesIO()
        self.savefig(stream, format="png", dpi=100, bbox_inches="tight")
        return stream.getvalue()


def panels(
    rows: int, columns: int, aspect: float, extra: float = 1.6, widest: float = 4.4
) -> tuple[Figure, Any]:
    """Panels whose content is `aspect` times as high as wide, with `extra` inches beside it."""
    width = min(max(4.4 / aspect, 1.5), 7.5 if columns == 1 else widest)
    height = min(max(width * aspect, 1.3), 4.4)
    figure = Picture(
        figsize=(columns * (width + extra), rows * (height + 0.9)), layout="compressed"
    )
    FigureCanvasAgg(figure)
    return figure, figure.subplots(rows, columns, squeeze=False)


def finish(figure: Figure, path: PathLike | None, dpi: int = 130) -> Figure:
    """Save the figure if there is a path."""
    if path is not None:
        if Path(path).suffix.lower() not in FORMATS:
            raise unknown("picture type", Path(path).suffix, FORMATS)
        layout: Any = figure.get_layout_engine()
        with replacing(path) as draft, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            # Laying out once by hand spares savefig a whole drawing that it would throw away.
            layout.execute(figure)
            figure.set_layout_engine(None)
            box = figure.get_tightbbox().padded(0.1)
            figure.savefig(draft, dpi=dpi, bbox_inches=box)
    return figure
