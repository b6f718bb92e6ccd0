"""One HTML page that turns in the hand. Plotly's script is in it, so it needs no network."""

from __future__ import annotations

import base64
import html
import json
from collections.abc import Sequence
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from plotly.offline import get_plotlyjs

from ..geometry.arrays import norm
from ..geometry.region import Region
from ..writing import PathLike, replacing
from .canvas import Mark
from .field import magnification
from .shape import faces_at, pieces_at
from .slices import sliced
from .solid import BEYOND
from .surface import ABSENT, Skin, hull

_SQUARES = 10_000  # of a plane shape
_STATIONS = 7  # of the section plane along each axis, besides that through the first mark


class Shown(NamedTuple):
    """A field on the page's points, with its peaks. Its colour scale may end at a `ceiling`."""

    name: str
    values: np.ndarray
    moves: np.ndarray | None = None
    marks: Sequence[Mark] = ()
    unit: str = ""
    ceiling: float | None = None


class Table(NamedTuple):
    """A part of a report. All of it is plain text. A table with no `header` has labelled rows."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""

    def as_html(self) -> str:
        cells = lambda tag, row: "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
        rows = [cells("th", self.header)] * bool(self.header) + [cells("td", r) for r in self.rows]
        table = "".join(f"<tr>{row}</tr>" for row in rows)
        note = f"<p>{html.escape(self.note)}</p>" * bool(self.note)
        return f"<section><h2>{html.escape(self.title)}</h2><table>{table}</table>{note}</section>"


class Page:
    """An interactive page of a shape. Sample the fields at `points`, and then ask for the `text`.

    A page for fields has section planes, of which one for each axis passes `through` a point.
    Without that, it is for the bare shape.
    """

    def __init__(self, region: Region, through: np.ndarray | None = None, skin: Skin | None = None):
        self._region, self._sections = region, list[dict[str, Any]]()
        if region.dim == 2:
            points, self._triangles = hull(region, _SQUARES)
            on_edge = np.flatnonzero(region.beyond(points) > -0.1 * region.resolution)
            labels = np.full(len(points), "", dtype=object)
            labels[on_edge] = _labels(region, points[on_edge])
            self._names, self._labels = np.unique(labels, return_inverse=True)
            self._drawn, self.points = points, region.pulled_in(points, 0.0)
            return
        points, triangles, middles, parents = skin or Skin.of_region(region, through is None)
        # A point on an edge is repeated for each face, so that they stay crisp.
        names, label = np.unique(_labels(region, middles), return_inverse=True)
        keys = triangles * len(names) + label[parents, None]
        kept, numbers = np.unique(keys, return_inverse=True)
        self._names, self._labels = names, kept % len(names)
        self._triangles, self.points = numbers.reshape(-1, 3), points[kept // len(names)]
        if through is not None:
            self._add_sections(points[triangles], through)
        self._drawn = self.points

    def _add_sections(self, corners: np.ndarray, through: np.ndarray) -> None:
        (lower, upper), parts, count = self._region.bounds, [self.points], len(self.points)
        for axis, shares in enumerate((through - lower) / (upper - lower)):
            own = np.clip(shares, 0.01, 0.99) + 1e-4
            for share in np.sort([*(np.arange(_STATIONS) + 0.5003) / _STATIONS, own]):
                place = float(lower[axis] + share * (upper - lower)[axis])
                points, triangles = sliced(corners, axis, place)
                section = {"axis": axis, "place": place, "first": bool(share == own)}
                self._sections.append(
                    section | {"triangles": _packed((count + triangles).T, "<u4")}
                )
                parts, count = [*parts, points], count + len(points)
        self.points = np.vstack(parts)

    def text(
        self,
        title: str,
        fields: list[Shown],
        report: Sequence[Table | bytes] = (),
        picking: dict[str, Any] | None = None,
    ) -> str:
        """Return the page's HTML. With no fields, the faces are coloured.

        The `report` has tables and PNG pictures. `picking` is the data of `picking.js`.
        """
        lower, upper = self._region.bounds
        middle, size = (lower + upper) / 2, float((upper - lower).max())
        packed_moves: dict[int, Any] = {}
        described = []
        for name, values, moves, marks, unit, ceiling in fields:
            if moves is not None and id(moves) not in packed_moves:
                factor = magnification(self.points, self._triangles, moves)
                packed_moves[id(moves)] = {"by": _packed(moves.T), "factor": factor}
            present = values[np.isfinite(values)]
            # Single precision must not lose a small range.
            base = float(np.median(present)) if len(present) else 0.0
            nearest = lambda point: int(norm(self.points - point).argmin())
            described.append({
                "name": name, "base": base, "values": _packed(values - base), "unit": unit,
                "ceiling": ceiling if ceiling and values.max() > 1.02 * ceiling else None,
                "moves": None if moves is None else list(packed_moves).index(id(moves)),
                "marks": [{"point": x.tolist(), "text": t, "near": nearest(x)} for x, t in marks],
            })  # fmt: skip
        data = {
            "title": title, "dim": self._region.dim, "middle": middle.tolist(), "size": size,
            "points": _packed((self._drawn - middle).T), "sections": self._sections,
            "triangles": _packed(self._triangles.T, "<u4"), "beyond": BEYOND, "absent": ABSENT,
            "labels": _packed(self._labels, "<u4"), "names": self._names.tolist(),
            "fields": described, "moves": list(packed_moves.values()), "picking": picking,
        }  # fmt: skip
        own = lambda name: (resources.files(__package__) / name).read_text(encoding="utf-8")
        parts = {
            "TITLE": html.escape(title),
            "REPORT": "".join(map(_as_html, report)),
            "PICKING": own("picking.html") if picking else "",
            "PLOTLY": get_plotlyjs(),
            "DATA": json.dumps(data).replace("<", "\\u003c"),  # so that no name ends the script
            "SCRIPT": own("page.js") + (own("picking.js") if picking else ""),
        }
        pieces = own("page.html").split("@@")
        return "".join(parts[piece] if k % 2 else piece for k, piece in enumerate(pieces))


def _as_html(part: Table | bytes) -> str:
    if isinstance(part, Table):
        return part.as_html()
    return f'<img alt="The results" src="data:image/png;base64,{base64.b64encode(part).decode()}">'


def _labels(region: Region, points: np.ndarray) -> np.ndarray:
    both = zip(faces_at(region, points), pieces_at(region, points), strict=True)
    texts = [", ".join(dict.fromkeys(n for n in two if n not in ("", "unnamed"))) for two in both]
    return np.array(texts, dtype=object)


def _packed(values: np.ndarray, kind: str = "<f4") -> str:
    return base64.b64encode(np.ascontiguousarray(values, kind).tobytes()).decode()


def write_page(path: PathLike, text: str) -> Path:
    """Write the page. The earlier file stays if this fails."""
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8", errors="xmlcharrefreplace")
    return Path(path)


def in_frame(text: str) -> str:
    """Wrap the page in an iframe, so that it cannot touch a notebook's own page."""
    return (
        f'<iframe sandbox="allow-scripts" srcdoc="{html.escape(text)}" '
        'style="width: 100%; height: 560px; border: 0"></iframe>'
    )
