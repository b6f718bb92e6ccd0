"""A solid's steady vibration at one frequency, and its response over many."""

from __future__ import annotations

import functools
import math
from typing import TYPE_CHECKING, Any, NoReturn, cast

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError
from ...symbolic import rows
from ...units import FREQUENCY, LENGTH
from ...writing import PathLike
from ..algebra.system import System
from ..forms.loading import tractions
from ..setup import Setup
from .boundary import BoundarySelection
from .peak import Peak, samples
from .solid_solution import SolidSolution
from .solution import Solution, StateFunction, solution_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PHASES = (0.0, math.pi / 4, math.pi / 2)


def _crest(at_phases: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """A norm's largest value in a cycle and its phase, from its values at the `_PHASES`."""
    first, middle, last = (values**2 for values in at_phases)
    mean, swing = (first + last) / 2, (first - last) / 2 + 1j * (middle - (first + last) / 2)
    return np.sqrt(mean + np.abs(swing)), np.angle(swing) / 2


class HarmonicSolution(SolidSolution):
    """The displacement is the real part of U exp(2πi f t). U, its stress and reactions are complex.

    `von_mises` and `peak` are the largest in a cycle. Pictures, files and the `energy` are those of
    the instant with the largest displacement.
    """

    def __init__(
        self, like: Solution, frequency: float, lag: complex, basis: np.ndarray, row: np.ndarray
    ) -> None:
        self._frequency, self._lag, self._basis, self._row = frequency, lag, basis, row
        vars(self).update(vars(like), _maxima={}, estimates={}, _is_solved=False)
        del self._values

    @property
    def frequency(self) -> float:
        """That of the loads."""
        return self._frequency

    def at_phase(self, angle: float) -> SolidSolution:
        """The real displacement at the instant 2π f t = `angle`."""
        values = self._basis @ (self._row * np.exp(1j * angle)).real
        (instant := solution_of(cast(Setup, self._setup), values))._is_solved = False
        return cast(SolidSolution, instant)

    @functools.cached_property
    def _instants(self) -> list[SolidSolution]:
        return [self.at_phase(angle) for angle in _PHASES]

    def _complex(self, read: Any) -> Any:
        return read(self._instants[0]) - 1j * read(self._instants[2])

    def _phase_of(self, name: str) -> float:
        """That at which a quantity is largest anywhere, or else most negative."""
        reader, points, materials = samples(self._embedding)
        density, m = self._measure.compiled(self._quantities()[name], self._space.m), self._space.m

        def read(instant: SolidSolution) -> np.ndarray:
            DU = instant._recovery.at_samples().reshape(len(points), m, m)
            return np.nan_to_num(
                density(points, reader @ instant._values, DU, material_ids=materials)
            )

        heights, angles = _crest(list(map(read, self._instants)))
        best = max(zip(heights.tolist(), angles.tolist(), strict=True), default=(0.0, 0.0))
        return max(self._space.ranks.gather(best))[1]

    @functools.cached_property
    def _values(self) -> np.ndarray:  # type: ignore[override]
        return self.at_phase(self._phase_of("displacement"))._values

    @property  # type: ignore[misc]
    def values(self) -> np.ndarray:
        return self._complex(lambda instant: instant.values)

    def __call__(self, point: Any) -> Any:
        return self._complex(lambda instant: instant(point))

    def gradient(self, point: Any) -> Any:
        return self._complex(lambda instant: instant.gradient(point))

    def _tensor(self, name: str, point: ArrayLike) -> np.ndarray:
        return self._complex(lambda instant: instant._tensor(name, point))

    def von_mises(self, point: ArrayLike) -> np.ndarray | float:
        return _crest([np.asarray(instant.von_mises(point)) for instant in self._instants])[0][()]

    def peak(self, what: str | StateFunction, over: object = None) -> Peak:
        if not isinstance(what, str) or what == "principal" or over is not None:
            angles = np.linspace(0, math.tau, 48, endpoint=False).tolist()
        else:
            angles = [angle := self._phase_of(what), angle + math.pi]
        return max((self.at_phase(a).peak(what, over) for a in angles), key=lambda p: p.value)

    def _sought(self, count: int, floor: float = 0.0) -> tuple[list, None]:
        """The hot spots at the instant of the largest von Mises stress, on this grid."""
        return self.at_phase(self._phase_of("von_mises")).hot_spots(count), None

    def _resultant(self, piece: object, centre: np.ndarray) -> list[np.ndarray]:
        return self.at_phase(0.0)._resultant(piece, centre)

    def reaction(self, piece: object) -> np.ndarray:
        """The complex force on the body through a piece. A support passes the damping on too."""
        setup, rest = cast(Setup, self._setup), 0 * self._basis[:, 0]
        weights = BoundarySelection(setup.form, setup.spec, piece, "a reaction").on_boundary()
        form = setup.form.with_terms(-rows(weights, tractions(setup.form)))
        loads = System(form, setup.assembler, False).residual(rest).reshape(-1, setup.form.m)
        load, given = self._space.sharing.total(loads), solution_of(setup, rest)._inflow(piece, "")
        moved = self._complex(lambda instant: instant.reaction(piece) - given)
        return self._lag * (moved + given - load) + load

    def _refused(self, *arguments: Any, **options: Any) -> NoReturn:
        raise InputError("a harmonic response has that only at an instant; ask at_phase(angle)")

    flux = moment = integrate = error = _like = _refused  # type: ignore[assignment]

    def _title(self, caption: str) -> str:
        return f"{caption}, at {self._units.text(self.frequency, FREQUENCY, 4)}"


class Response(list[HarmonicSolution]):
    """A complex Solution for each frequency."""

    @property
    def frequencies(self) -> np.ndarray:
        """Those of the Solutions."""
        return np.array([solution.frequency for solution in self])

    def _at(self, points: np.ndarray) -> np.ndarray:
        """frequencies × points × d."""
        first, space = self[0], self[0]._space
        table = space.at_points(first._basis.reshape(len(space.nodes), -1), points)[0]
        coefficients = np.array([solution._row for solution in self])
        return np.moveaxis(table.reshape(len(points), space.m, -1) @ coefficients.T, -1, 0)

    def __call__(self, point: ArrayLike) -> np.ndarray:
        """The complex U at a point or at many, with a row for each frequency."""
        points = self[0]._embedding.spec.probes(point)
        return self._at(points.reshape(-1, points.shape[-1])).reshape(len(self), *points.shape)

    def amplitudes(self, point: ArrayLike | None = None) -> np.ndarray:
        """For each frequency, the largest displacement in a cycle: at a point, or else anywhere."""
        size = lambda U: _crest(
            [np.linalg.norm((U * np.exp(1j * a)).real, axis=-1) for a in _PHASES]
        )[0]
        if point is not None:
            return size(self(point))
        first = self[0]
        reader, shape = samples(first._embedding)[0], (-1, first._space.m, len(first._row))
        table = (reader @ first._basis.reshape(len(first._space.nodes), -1)).reshape(shape)
        largest = [size(table @ solution._row).max(initial=0.0) for solution in self]
        return first._space.ranks.max(np.array(largest))

    def plot(self, path: PathLike | None = None, point: ArrayLike | None = None) -> Figure:
        """Draw the `amplitudes` against the frequency, and at a point the phase too."""
        from ...pictures.canvas import finish
        from ...pictures.graphs import draw_response

        units, ranks, phases = self[0]._units, self[0]._space.ranks, None
        title = "largest displacement"
        if point is not None:
            values = self(point)
            axis = np.abs(values).max(axis=0).argmax()
            phases = f"phase of {self[0].names[axis]}", np.angle(values[:, axis])
            title = f"displacement at {units.text(point, LENGTH, 4)}"
        names = units.name(FREQUENCY), units.name(LENGTH)
        figure = draw_response(self.frequencies, (title, self.amplitudes(point)), phases, *names)
        with ranks.together():
            return finish(figure, None if ranks.rank else path)
