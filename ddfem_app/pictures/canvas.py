"""Figures, and saving them."""

from __future__ import annotations

import contextlib
import io
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import OffsetFrom
from matplotlib.transforms import Bbox

from ..errors import unknown
from ..writing import PathLike, replacing

FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
AS_TEXT: dict[str, Any] = {"parse_math": False}
"""Users' names are text, also with a $ in them."""

MARKED = "#d0002a"

_SLOT = 72  # points from one mark's text to the next
_ROOM = 0.45  # inches beside a colour bar, for the longer numbers of later frames


Mark = tuple[np.ndarray, str]
"""A peak's point, and its text."""


def draw_marks(
    panel: Axes, places: np.ndarray, texts: Sequence[str], are_hidden: Any = False
) -> None:
    """Diamonds, which are hollow if they are hidden. Their texts stand in a row above the shape."""
    left, right, bottom, top = panel.axis()
    are_hidden = np.broadcast_to(are_hidden, len(places))
    for place, is_hidden in zip(places, are_hidden, strict=True):
        face, edge = ("none", MARKED) if is_hidden else (MARKED, "white")
        panel.plot(*place, "D", markersize=6, zorder=5, clip_on=False, mfc=face, mec=edge)
    panel.axis((left, right, bottom, top))
    for slot, k in enumerate(np.argsort(places[:, 0], kind="stable")):
        line = {"arrowstyle": "-", "color": MARKED, "linewidth": 0.6, "shrinkB": 3}
        panel.annotate(
            texts[k], tuple(places[k]), (_SLOT * (slot - (len(places) - 1) / 2), 5),
            textcoords=OffsetFrom(panel, (0.5, 1.0)), fontsize=8, ha="center", va="bottom",
            annotation_clip=False, color=MARKED, zorder=6,
            arrowprops=line | {"linestyle": ":" if are_hidden[k] else "-"}, **AS_TEXT,
        ).set_in_layout(False)  # fmt: skip
    panel.set_title(panel.get_title(), pad=20, **AS_TEXT)


def draw_legend(panel: Axes, handles: Sequence[Artist], names: list[str], **style: Any) -> None:
    """Put a legend beside a panel. Names are set late, since it would drop those like _this."""
    legend = panel.legend(handles, [" "] * len(handles), loc="upper left", **style)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, **AS_TEXT)


class Picture(Figure):
    """A figure that a notebook shows whether or not pyplot is in use."""

    def _repr_png_(self) -> bytes:
        stream = io.BytesIO()
        self.savefig(stream, format="png", dpi=100, bbox_inches="tight")
        return stream.getvalue()


def panels(
    rows: int, columns: int, aspect: float, extra: float = 1.6, widest: float = 4.4
) -> tuple[Figure, np.ndarray]:
    """Panels whose content is `aspect` times as high as wide, with `extra` inches beside it."""
    width = min(max(4.4 / aspect, 1.5), 7.5 if columns == 1 else widest)
    height = min(max(width * aspect, 1.3), 4.4)
    figure = Picture(
        figsize=(columns * (width + extra), rows * (height + 0.9)), layout="compressed"
    )
    FigureCanvasAgg(figure)
    return figure, figure.subplots(rows, columns, squeeze=False)


def finish(figure: Figure, path: PathLike | None) -> Figure:
    """Save the figure if there is a path."""
    if path is not None:
        if Path(path).suffix.lower() not in FORMATS:
            raise unknown("picture type", Path(path).suffix, FORMATS)
        with _saving(path) as draft:
            figure.savefig(draft, dpi=130, bbox_inches=_lay_out(figure).padded(0.1))
    return figure


class Film:
    """Saves the frames of an animation. They share one layout, which is slow to find."""

    def __init__(self) -> None:
        self._layouts: dict[tuple[float, ...], tuple[list[Bbox], Bbox]] = {}

    def save(self, figure: Figure, path: PathLike) -> None:
        """Write one frame."""
        kind = (*figure.get_size_inches(), len(figure.axes))
        with _saving(path) as draft:
            if kind not in self._layouts:
                box = _lay_out(figure, w_pad=_ROOM / 2).padded(_ROOM, 0.1)
                self._layouts[kind] = [panel.get_position(True) for panel in figure.axes], box
            places, box = self._layouts[kind]
            figure.set_layout_engine(None)
            for panel, place in zip(figure.axes, places, strict=True):
                panel.set_position(place)
            figure.savefig(draft, dpi=75, bbox_inches=box)


def _lay_out(figure: Figure, **padding: float) -> Bbox:
    """Place the panels and give their bounds. It spares savefig a drawing to throw away."""
    layout: Any = figure.get_layout_engine()
    layout.set(**padding)
    layout.execute(figure)
    figure.set_layout_engine(None)
    return figure.get_tightbbox()


@contextlib.contextmanager
def _saving(path: PathLike) -> Iterator[Path]:
    with replacing(path) as draft, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield draft
