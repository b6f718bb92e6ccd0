"""One HTML page that turns in the hand. Plotly's script is in it, so it needs no network."""

from __future__ import annotations

import base64
import html
import json
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from plotly.offline import get_plotlyjs

from ..geometry.arrays import norm
from ..geometry.region import Region
from ..geometry.summary import whole_model
from ..writing import PathLike, replacing
from .field import magnification
from .shape import faces_at, pieces_at
from .surface import Skin, hull

_SQUARES = {2: 10_000, 3: 8_000}
_MOST_TRIANGLES = 200_000


class Shown(NamedTuple):
    """A field on the page's points. `mark` is its peak, as a point and a text."""

    name: str
    values: np.ndarray
    moves: np.ndarray | None = None
    mark: tuple[np.ndarray, str] | None = None


class Page:
    """An interactive page of a shape. Sample the fields at `points`, and then ask for the `text`.

    Fields need small triangles. If there are none, `is_bare`, a model's own triangles will do.
    """

    def __init__(self, region: Region, is_bare: bool = False, skin: Skin | None = None) -> None:
        self._region, model = region, whole_model(region.shape, region.box) if is_bare else None
        if region.dim == 2:
            points, self._triangles = hull(region, _SQUARES[2])
            on_edge = np.flatnonzero(region.beyond(points) > -0.1 * region.resolution)
            labels = np.full(len(points), "", dtype=object)
            labels[on_edge] = _labels(region, points[on_edge])
            self._names, self._labels = np.unique(labels, return_inverse=True)
            self._drawn, self.points = points, region.pulled_in(points, 0.0)
            return
        if model and len(model.triangles) < _MOST_TRIANGLES:
            middles = model.vertices[model.triangles].mean(axis=1)
            skin = Skin(model.vertices, model.triangles, middles, np.arange(len(middles)))
        points, triangles, middles, parents = skin or Skin.of_region(region, _SQUARES[3])
        # A point on an edge is repeated for each face, so that they stay crisp.
        names, label = np.unique(_labels(region, middles), return_inverse=True)
        keys = triangles * len(names) + label[parents, None]
        kept, numbers = np.unique(keys, return_inverse=True)
        self._names, self._labels = names, kept % len(names)
        self._triangles = numbers.reshape(-1, 3)
        self._drawn = self.points = points[kept // len(names)]

    def text(self, title: str, fields: list[Shown]) -> str:
        """Return the page's HTML. With no fields, the faces are coloured."""
        lower, upper = self._region.bounds
        middle, size = (lower + upper) / 2, float((upper - lower).max())
        packed_moves: dict[int, Any] = {}
        described = []
        for name, values, moves, mark in fields:
            if moves is not None and id(moves) not in packed_moves:
                factor = magnification(norm(moves).max() / size)
                packed_moves[id(moves)] = {"by": _packed(moves.T), "factor": factor}
            base = float(np.median(values))  # single precision must not lose a small range
            described.append({
                "name": name, "base": base, "values": _packed(values - base),
                "moves": None if moves is None else list(packed_moves).index(id(moves)),
                "mark": mark and {
                    "point": mark[0].tolist(), "text": mark[1],
                    "near": int(norm(self.points - mark[0]).argmin()),
                },
            })  # fmt: skip
        data = {
            "title": title, "dim": self._region.dim, "middle": middle.tolist(), "size": size,
            "points": _packed((self._drawn - middle).T),
            "triangles": _packed(self._triangles.T, "<u4"),
            "labels": _packed(self._labels, "<u4"), "names": self._names.tolist(),
            "fields": described, "moves": list(packed_moves.values()),
        }  # fmt: skip
        folder = resources.files(__package__)
        parts = {
            "TITLE": html.escape(title),
            "PLOTLY": get_plotlyjs(),
            "DATA": json.dumps(data).replace("<", "\\u003c"),  # so that no name ends the script
            "SCRIPT": (folder / "page.js").read_text(encoding="utf-8"),
        }
        pieces = (folder / "page.html").read_text(encoding="utf-8").split("@@")
        return "".join(parts[piece] if k % 2 else piece for k, piece in enumerate(pieces))


def _labels(region: Region, points: np.ndarray) -> np.ndarray:
    both = zip(faces_at(region, points), pieces_at(region, points), strict=True)
    texts = [", ".join(dict.fromkeys(n for n in two if n not in ("", "unnamed"))) for two in both]
    return np.array(texts, dtype=object)


def _packed(values: np.ndarray, kind: str = "<f4") -> str:
    return base64.b64encode(np.ascontiguousarray(np.nan_to_num(values), kind).tobytes()).decode()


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
