"""How a Solution draws itself: its panels, their titles and their marks."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ....errors import DDFEMWarning
from ....writing import PathLike
from ...grid import EmbeddedDiscretisation, FunctionSpace
from ..peak import Peak


class Pictured:
    """The base of `Solution`, which supplies all that is only declared here."""

    is_displacement = False
    """Whether U is one vector, which pictures show as a deformed body."""

    eigenvalue: float | None = None
    """If it is a mode. That is scaled so that ∫ M U·U = 1."""

    names: list[str]
    values: np.ndarray
    time: float | None
    frequency: Any
    peak: Callable[..., Peak]
    _embedding: EmbeddedDiscretisation
    _space: FunctionSpace
    _is_turned: Any
    _variable = "t"

    def plot(self, path: PathLike | None = None, limits: Any = None) -> Any:
        """Draw each component on the shape, and save the picture if `path` is given.

        `limits` fixes each colour scale, as one (low, high) a component. Returns the figure.
        """
        from ....pictures.field import draw_field

        region, marks = self._embedding.spec.region, self._marks(self.names, limits)
        return self._finish(draw_field(region, self.sampler(), self.titles(), limits, marks), path)

    def _quiet_peak(self, what: str) -> Peak:
        with warnings.catch_warnings(action="ignore", category=DDFEMWarning):
            return self.peak(what)

    def _marks(self, names: list[str], limits: Any) -> list[tuple[np.ndarray, str]]:
        """Fixed scales are for frames that are compared, so those get no marks."""
        peaks = map(self._quiet_peak, names if limits is None else ())
        return [(p.point, f"peak {p.value:.4g}" + ", singular" * p.is_singular) for p in peaks]

    def _fields(self, points: np.ndarray) -> tuple[dict[str, tuple[str, np.ndarray]], Any]:
        """For a page: titles and values by the name of their peak, and any displacement."""
        U = self._space.at_points(self.values, points)[0]
        found = {name: (self._title(name), U[:, i]) for i, name in enumerate(self.names)}
        return found, U if self.is_displacement and U.shape[1] == self._space.dim else None

    def sampler(self) -> Callable[[np.ndarray], np.ndarray]:
        """What pictures show, as a function of points."""
        return lambda points: self._space.at_points(self.values, points)[0]

    def titles(self) -> list[str]:
        """What pictures call it."""
        return [self._title(name) for name in self.names]

    def _title(self, name: str) -> str:
        if self.eigenvalue is not None:
            is_wave = self.is_displacement and self.eigenvalue > 0
            what = (
                f"frequency {self.frequency:.4g}"
                if is_wave
                else f"eigenvalue {self.eigenvalue:.5g}"
            )
            return f"{name}, {what}"
        return name if self.time is None else f"{name}, {self._variable} = {self.time:.4g}"

    def _finish(self, figure: Any, path: PathLike | None) -> Any:
        from ....pictures.canvas import finish

        for panel in figure.axes if self._is_turned else ():
            if panel.get_xlabel():
                panel.set(xlabel="r", ylabel="z")
        with self._space.ranks.together():
            return finish(figure, None if self._space.ranks.rank else path)

    def _repr_png_(self) -> bytes:
        return self.plot()._repr_png_()

    def _repr_html_(self) -> str:
        from ....pictures.page import in_frame
        from .showing import page_of

        return in_frame(page_of([self]))
