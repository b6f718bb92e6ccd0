"""How a Solution is drawn: as panels of a Matplotlib figure, or as an interactive page."""

from __future__ import annotations

import abc
import functools
import math
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, cast

import numpy as np

from ...errors import DDFEMWarning
from ...problems import Problem
from ...writing import PathLike
from ..grid import EmbeddedDiscretisation, FunctionSpace
from ..grid.cuts import CutDiscretisation
from .peak import Peak

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ...pictures.surface import Skin

Columns = dict[str, tuple[str, np.ndarray]]
"""By the name that `peak` knows, a field's caption and its values at some points."""

_MOST_FACETS = 300_000  # that a page can turn
_MARKED = 3  # a page marks the peaks of so many fields of a solution


class Plottable(abc.ABC):
    """The drawing half of `Solution`, which sets the attributes that are declared here."""

    problem: Problem
    names: list[str]
    _values: np.ndarray
    time: float | None
    eigenvalue: float | None
    _embedding: EmbeddedDiscretisation
    _space: FunctionSpace

    _is_solid = False  # whether U is a displacement, which is drawn as a deformed body

    @abc.abstractmethod
    def peak(self, what: str) -> Peak: ...

    @property
    @abc.abstractmethod
    def _is_axisymmetric(self) -> bool: ...

    def plot(self, path: PathLike | None = None, limits: Sequence | None = None) -> Figure:
        """Draw each component on the shape, and save the picture if `path` is given.

        `limits` fixes each colour scale, as one (low, high) a component. Returns the figure.
        """
        from ...pictures.field import draw_field

        return self._plot(draw_field, path, limits)

    @functools.cached_property
    def _skin(self) -> Skin | None:
        """The boundary as boxes have cut it, which spares cutting it anew for a picture."""
        from ...pictures.surface import Skin

        if self._space.dim == 2 or not (parts := getattr(self._embedding, "parts_of", None)):
            return None
        (whole, _, parents), facets = (
            parts,
            cast(CutDiscretisation, self._embedding).cut_cells.facets,
        )
        if len(facets) > _MOST_FACETS:
            return None
        is_outer = facets.ahead < 0
        return Skin.of_parts(facets.corners[is_outer], whole.centres(), parents[is_outer])

    def _panels(self) -> list[tuple[str, str]]:
        """For each panel, the name that `peak` knows its field by, and its caption."""
        return [(name, name) for name in self.names]

    def _sampler(self) -> Callable[[np.ndarray], np.ndarray]:
        """A function from points to the columns that the panels are drawn from."""
        return lambda points: self._space.at_points(self._values, points)[0]

    def _derived(self, points: np.ndarray, U: np.ndarray) -> Columns:
        """The fields that a page lists before the components."""
        return {}

    def _plot(
        self, draw: Callable[..., Figure], path: PathLike | None, limits: Sequence | None
    ) -> Figure:
        from ...pictures.canvas import finish

        # Fixed scales are for frames that are compared, so those get no marks.
        peaks = [self._quiet_peak(name) for name, _ in self._panels() if limits is None]
        marks = [(p.point, f"peak {p.value:.4g}" + ", singular" * p.is_singular) for p in peaks]
        figure = draw(self._embedding.spec.region, self._sampler(), self._titles(), limits, marks)
        for panel in figure.axes if self._is_axisymmetric else ():
            if panel.get_xlabel():
                panel.set(xlabel="r", ylabel="z")
        with self._space.ranks.together():
            return finish(figure, None if self._space.ranks.rank else path)

    def _quiet_peak(self, what: str) -> Peak:
        with warnings.catch_warnings(action="ignore", category=DDFEMWarning):
            return self.peak(what)

    def _titles(self) -> list[str]:
        return [self._title(caption) for _, caption in self._panels()]

    def _title(self, caption: str) -> str:
        if self.eigenvalue is None:
            variable = "load" if self._is_solid else "t"
            return caption if self.time is None else f"{caption}, {variable} = {self.time:.4g}"
        if self._is_solid and self.eigenvalue > 0:
            return f"{caption}, frequency {math.sqrt(self.eigenvalue) / (2 * math.pi):.4g}"
        return f"{caption}, eigenvalue {self.eigenvalue:.5g}"

    def _repr_png_(self) -> bytes:
        return self.plot()._repr_png_()  # type: ignore[attr-defined]

    def _repr_html_(self) -> str:
        from ...pictures.page import in_frame

        return in_frame(_page([self]))


def _page(solutions: Sequence[Plottable]) -> str:
    """The HTML of one solution, or of a solid's modes. Collective; only rank 0 gets the text."""
    from ...pictures.page import Page, Shown

    first, shown = solutions[0], []
    page = Page(first._embedding.spec.region, skin=first._skin)
    for number, solution in enumerate(solutions, 1):
        U = solution._space.at_points(solution._values, page.points)[0]
        columns, displacement = solution._derived(page.points, U), U if solution._is_solid else None
        for name, values in zip(solution.names, U.T, strict=True):
            columns.setdefault(name, (name, values))
        for k, (name, (caption, values)) in enumerate(columns.items()):
            if len(solutions) > 1 and name != "displacement":
                continue
            peak = solution._quiet_peak(name) if k < _MARKED - solution._is_solid else None
            mark = (peak.point, f"peak {peak.value:.5g} {peak.place}") if peak else None
            title = f"mode {number}: " * (len(solutions) > 1) + solution._title(caption)
            shown.append(Shown(title, values, displacement, mark))
    return "" if first._space.ranks.rank else page.text(type(first.problem).__name__, shown)


def save_page(path: PathLike, solutions: Sequence[Plottable]) -> Path:
    """Write the page of one solution, or of a solid's modes on one grid. Collective."""
    from ...pictures.page import write_page

    text, ranks = _page(solutions), solutions[0]._space.ranks
    with ranks.together():
        return Path(path) if ranks.rank else write_page(path, text)
