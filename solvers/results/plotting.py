"""How a Solution is drawn: as panels of a Matplotlib figure, or as fields of a page."""

from __future__ import annotations

import abc
import functools
import math
from collections.abc import Callable, Collection, Sequence
from typing import TYPE_CHECKING, Self, cast

import numpy as np

from ...conditions.kinds import Converter
from ...errors import quietly
from ...problems import Problem
from ...symbolic.views import View
from ...units import FREQUENCY, LENGTH, Dimension
from ...writing import PathLike
from ..forms.measure import Measure
from ..grid import EmbeddedDiscretisation, FunctionSpace
from ..grid.cuts import CutDiscretisation
from .peak import Peak

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ...pictures.page import Shown
    from ...pictures.surface import Skin

Columns = dict[str, tuple[str, np.ndarray]]
"""By the name that `peak` knows, a field's caption and its values at some points."""

_MOST_FACETS = 300_000  # that a page can turn
_RIM = 0.02  # of the shape's diagonal: how wide a component on a surface is drawn
_DRAWN = 3  # peaks of one field, whose texts fit in a row
_MARKED = 3  # a page marks the peaks of so many fields of a solution


class Plottable(abc.ABC):
    """The drawing half of `Solution`, which sets the attributes that are declared here."""

    problem: Problem
    _values: np.ndarray
    time: float | None
    eigenvalue: float | None
    factor: float | None
    _embedding: EmbeddedDiscretisation
    _space: FunctionSpace

    @functools.cached_property
    def _units(self) -> Converter:
        return self.problem._units()

    _is_solid = False  # whether U is a displacement, which is drawn as a deformed body

    @functools.cached_property
    @abc.abstractmethod
    def _measure(self) -> Measure: ...

    @property
    @abc.abstractmethod
    def _view(self) -> View: ...

    @property
    @abc.abstractmethod
    def _names(self) -> list[str]: ...

    @abc.abstractmethod
    def peak(self, what: str) -> Peak: ...

    @abc.abstractmethod
    def _dimension_of(self, name: str) -> Dimension | None: ...

    @property
    @abc.abstractmethod
    def _is_axisymmetric(self) -> bool: ...

    def plot(self, path: PathLike | None = None, limits: Sequence | None = None) -> Figure:
        """Draw each component on the shape, and save the picture if `path` is given.

        `limits` fixes each colour scale, as one (low, high) a component. Returns the figure.
        """
        from ...pictures.field import draw_field

        if self._view.width is not None:
            return self._plot_line(path, limits)
        return self._plot(draw_field, path, limits)

    def _plot_line(self, path: PathLike | None, limits: Sequence | None) -> Figure:
        from ...pictures.canvas import finish
        from ...pictures.graphs import draw_curves

        region, ranks = self._embedding.spec.region, self._space.ranks
        x = np.union1d(
            np.hstack(ranks.gather(self._space.nodes[:, 0])),
            np.linspace(region.bounds[0][0], region.bounds[1][0], 800),
        )
        points = region.points_inside(x[:, None], np.inf)
        values = np.where(region.beyond(points)[:, None] <= 0, self._sampler()(points), np.nan)
        figure = draw_curves(
            x, values, self._titles(), limits, "r" if self._is_axisymmetric else "x"
        )
        with ranks.together():
            return finish(figure, None if ranks.rank else path)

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
        scalars = self._measure.presence.places.scalars
        return [(name, name) for i, name in enumerate(self._names) if i not in scalars]

    def _drawn(self, points: np.ndarray) -> np.ndarray:
        """The components that are fields, with NaN where they are absent. A surface has a width."""
        rim = _RIM * math.dist(*self._embedding.spec.region.bounds)
        return self._measure.presence.shown(self._values, points, rim)

    def _sampler(self) -> Callable[[np.ndarray], np.ndarray]:
        """A function from points to the columns that the panels are drawn from."""
        return self._drawn

    def _derived(self, points: np.ndarray, U: np.ndarray) -> Columns:
        """The fields that a page lists before the components."""
        return {}

    def _plot(
        self, draw: Callable[..., Figure], path: PathLike | None, limits: Sequence | None
    ) -> Figure:
        # Fixed scales are for frames that are compared, so those get no marks.
        names = [name for name, _ in self._panels()]
        marks = [
            [(x, text) for x, text, _ in self._marks(name)[:_DRAWN]]
            for name in names
            if limits is None
        ]
        units = [self._units.name(self._dimension_of(name)) for name in names]
        given = self._sampler(), self._titles(), limits, marks, self._skin, units
        return self._finished(draw(self._embedding.spec.region, *given), path)

    def _finished(self, figure: Figure, path: PathLike | None) -> Figure:
        from ...pictures.canvas import finish

        unit = f" ({name})" if (name := self._units.name(LENGTH)) else ""
        for panel in (panel for panel in figure.axes if panel.get_xlabel()):
            x, y = "rz" if self._is_axisymmetric else (panel.get_xlabel(), panel.get_ylabel())
            panel.set(xlabel=x + unit, ylabel=y + unit)
        with self._space.ranks.together():
            return finish(figure, None if self._space.ranks.rank else path)

    def _marks(self, name: str) -> list[tuple[np.ndarray, str, str]]:
        """The peaks of a field, each with a short text and a long one."""
        peak = self._quiet_peak(name)
        short, long = (f"peak {peak.units.text(peak.value, peak.dimension, k)}" for k in (4, 5))
        point = np.pad(peak.point, (0, self._space.dim - len(peak.point)))
        return [(point, short + ", singular" * peak.is_singular, f"{long} {peak.place}")]

    def _ceiling(self, name: str) -> float | None:
        """Where the colour scale of a field ends, if singular places would spoil it."""
        return None

    @property
    def _finest(self) -> Self:
        """The solution that pictures and files show."""
        return self

    def _fields(
        self, points: np.ndarray, prefix: str = "", only: Collection[str] = ()
    ) -> list[Shown]:
        """Its fields at a page's points, or `only` some. Collective."""
        from ...pictures.page import Shown

        U = self._space.at_points(self._values, points)[0]
        columns, shown = self._derived(points, U), []
        fields = self._drawn(points) if self._measure.presence.places else U
        for (name, _), values in zip(Plottable._panels(self), fields.T, strict=True):
            columns.setdefault(name, (name, values))
        for k, (name, (caption, values)) in enumerate(columns.items()):
            if not only or name in only:
                marks = (
                    [(x, text) for x, _, text in self._marks(name)]
                    if k < _MARKED - self._is_solid
                    else []
                )
                rest = marks, self._units.name(self._dimension_of(name)), self._ceiling(name)
                shown.append(
                    Shown(
                        prefix + self._title(caption), values, U if self._is_solid else None, *rest
                    )
                )
        return shown

    def _quiet_peak(self, what: str) -> Peak:
        with quietly():
            return self.peak(what)

    def _titles(self) -> list[str]:
        return [self._title(caption) for _, caption in self._panels()]

    def _title(self, caption: str) -> str:
        if self.eigenvalue is None:
            variable = "load" if self._is_solid else "t"
            return caption if self.time is None else f"{caption}, {variable} = {self.time:.4g}"
        if self.factor is not None:
            return f"{caption}, buckling factor {self.factor:.4g}"
        if self._is_solid and self.eigenvalue > 0:
            frequency = math.sqrt(self.eigenvalue) / (2 * math.pi)
            return f"{caption}, frequency {self._units.text(frequency, FREQUENCY, 4)}"
        return f"{caption}, eigenvalue {self.eigenvalue:.5g}"

    def _repr_png_(self) -> bytes:
        return self.plot()._repr_png_()  # type: ignore[attr-defined]
