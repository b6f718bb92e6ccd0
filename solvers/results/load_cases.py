"""The solutions of several load cases, and their envelope."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError, unknown, whole
from ...writing import PathLike
from .hot_spots import HotSpot, SingularPlace, marks_of
from .report import picture_of, save_page
from .solid_solution import SolidSolution
from .solution import Solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ...pictures.page import Shown


class Envelope:
    """The worst of some load cases of a solid, which share a grid."""

    def __init__(self, cases: dict[str, SolidSolution]) -> None:
        self.cases, self._spots = cases, dict[int, list[HotSpot]]()

    def von_mises(self, point: ArrayLike) -> np.ndarray | float:
        """The largest von Mises stress that any case has at a point, or at many."""
        return np.array([case.von_mises(point) for case in self.cases.values()]).max(axis=0)

    def hot_spots(self, count: int = 5) -> list[HotSpot]:
        """The highest hot spots of all cases, each with its `case`. A place is listed once."""
        if whole("the number of hot spots", count, 1) not in self._spots:
            height = lambda spot: 1 / spot.safety_factor if spot.safety_factor else spot.value
            spots: list[HotSpot] = []
            for name in sorted(self.cases, key=lambda n: -self.cases[n]._stress_field.ceiling):
                found = self.cases[name]._sought(count, max(map(height, spots), default=0.0))[0]
                spots += [replace(spot, case=name) for spot in found]
            self._spots[count] = self._apart(sorted(spots, key=height, reverse=True))[:count]
        return self._spots[count]

    def singular_places(self, count: int = 5) -> list[SingularPlace]:
        """Those of all cases, by the height of each case's hot spots."""
        cases = sorted(self.cases.values(), key=lambda case: -case._stress_field.ceiling)
        return self._apart([place for case in cases for place in case.singular_places(count)])[
            :count
        ]

    def _apart(self, places: Sequence) -> list:
        """Without those that are about where an earlier one is."""
        reach, kept = next(iter(self.cases.values()))._stress_field.away, list[Any]()
        for place in places:
            kept += [place] * all(np.linalg.norm(place.point - k.point) > reach for k in kept)
        return kept

    def _marks(self) -> list[tuple[np.ndarray, str, str]]:
        return marks_of(self.hot_spots(next(iter(self._spots), 5)))

    @property
    def _ceiling(self) -> float:
        ceilings = [cast(float, case._ceiling("von_mises")) for case in self.cases.values()]
        return max(*ceilings, self.hot_spots(next(iter(self._spots), 5))[0].value)

    def _sampler(self) -> Callable[[np.ndarray], np.ndarray]:
        """As a solution's, but with no displacement."""

        def sample(points: np.ndarray) -> np.ndarray:
            stresses = [case._sampler()(points)[:, -1] for case in self.cases.values()]
            return np.column_stack([0 * points, np.max(stresses, axis=0)])

        return sample

    def _field(self, shown: list[Shown]) -> Shown:
        """For a page, from each case's stress and displacement."""
        values, marks = (
            np.max([own.values for own in shown[::2]], axis=0),
            [(x, text) for x, _, text in self._marks()],
        )
        return shown[0]._replace(
            name="envelope: von Mises stress",
            values=values,
            moves=None,
            marks=marks,
            ceiling=self._ceiling,
        )

    @property
    def safety_factor(self) -> float:
        """The least of all cases."""
        if (factor := self.hot_spots(next(iter(self._spots), 5))[0].safety_factor) is None:
            raise InputError("a safety factor needs the yield_stress; set that, or a material")
        return factor


class LoadCases(dict[str, Solution]):
    """Solutions by name. A sum of some may be added under a name of its own."""

    def __missing__(self, name: str) -> Solution:
        raise unknown("load case", name, self)

    @property
    def envelope(self) -> Envelope:
        """The worst of the cases, if they are those of a solid."""
        if not all(isinstance(case, SolidSolution) for case in self.values()):
            raise InputError("an envelope is that of a solid's stress; compare the cases' peaks")
        if (known := vars(self).get("_envelope")) is None or known.cases != self:
            self._envelope = Envelope(cast(dict[str, SolidSolution], dict(self)))
        return self._envelope

    @property
    def _of_solid(self) -> Envelope | None:
        return self.envelope if next(iter(self.values()))._is_solid and len(self) > 1 else None

    def plot(self, path: PathLike | None = None) -> Figure:
        """Draw the von Mises stress of the envelope and of each case. Returns the figure."""
        return picture_of(self, self.envelope, path)

    def save(self, path: PathLike) -> Path:
        """Write the `.html` report of all cases. Returns its path."""
        if Path(path).suffix.lower() not in (".html", ".htm"):
            raise InputError("load cases save as one .html report; for VTK, save each by its name")
        return save_page(path, self, self._of_solid)
