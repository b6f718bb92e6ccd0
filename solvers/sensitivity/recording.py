"""What a user's function reads from a Solution, and how its result depends on each reading."""

from __future__ import annotations

import functools
import numbers
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, NoReturn

import numpy as np
from ufl.classes import RealValue

from ...errors import InputError, quietly, unknown
from ...geometry.piecewise import choosing
from ...problems import Problem
from ...symbolic import inputs, walk
from ..results.solution import Solution, StateFunction
from .differences import STEP, each_step

Quantity = str | Callable[[Solution], Any]
"""A name in `NAMED`, or a function of a Solution that gives one number."""

NAMED = ("energy", "measure", "frequency", "eigenvalue", "factor")

_SHARED = (
    "problem", "names", "dofs", "time", "_measure", "_embedding", "_space", "_setup", "_recipes",
    "_past", "_probe_log",
)  # fmt: skip


def function_of(quantity: Quantity) -> Callable[[Solution], float]:
    """The quantity as a function that gives a float, or else says what is wrong."""
    if not callable(quantity) and quantity not in NAMED:
        raise unknown("quantity", quantity, NAMED)

    def checked(solution: Solution) -> float:
        value = quantity(solution) if callable(quantity) else getattr(solution, quantity)
        if value is None and not callable(quantity):
            raise InputError(f"this solution has no {quantity}")
        array = np.asarray(value)
        if array.size != 1 or array.dtype.kind not in "fiu" or not np.isfinite(array).all():
            raise InputError(
                f"a quantity must be one finite real number, not {value!r:.60}; "
                "take one entry, or its size"
            )
        return float(array.item())

    return checked


class Reading(NamedTuple):
    """One thing that was asked of a Solution: of a `kind`, with these arguments."""

    kind: str
    arguments: tuple
    value: np.ndarray
    sameness: Hashable
    """It differs if the arguments do."""


def _refused(what: str, remedy: str) -> Callable[..., NoReturn]:
    def refuse(*arguments: Any, **options: Any) -> NoReturn:
        raise InputError(f"{what} has no derivative here; {remedy}")

    return refuse


class _Recorder:
    """Stands in for a Solution. It passes each reading to `_ask`, and has no values of its own."""

    _ask: Callable[..., Any]
    _real: Solution

    _gradients_at = _refused("a gradient or a stress at a point", "use an integral or smooth_peak")
    _maximum = hot_spots = _refused("a peak or a hot spot", "use smooth_peak")
    _resultant = _refused("a moment", "use a reaction")

    def __getattr__(self, name: str) -> NoReturn:
        getattr(self._real, name)  # what no Solution has stays an AttributeError
        what = "the array of values" if name == "_values" else name.lstrip("_")
        _refused(what, "use probes, integrals, fluxes, forces or smooth_peak")()

    def _values_at(self, points: np.ndarray) -> np.ndarray:
        return self._ask("probe", (points,), points.tobytes(), self._real._read)

    def _integral(self, density: StateFunction, precise: bool = False) -> Any:
        integral = functools.partial(self._real._integral, precise=precise)
        return self._ask("integral", (density,), self._numbers_in(density, 3), integral)

    def _over(self, key: object, density: StateFunction) -> Any:
        return self._ask("boundary", (key, density), self._numbers_in(density, 4), self._real._over)

    def _inflow(self, key: object, what: str, is_viscous: bool = False) -> np.ndarray:
        return self._ask("inflow", (key, what, is_viscous), None, self._real._inflow)

    @property
    def measure(self) -> float:
        return self._integral(lambda x, U, DU: 1.0)

    @property
    def eigenvalue(self) -> float | None:
        value = self._real.eigenvalue
        return None if value is None else self._ask("eigenvalue", (), None, lambda: value)

    @property
    def factor(self) -> float | None:
        return None if self._real.factor is None else self.eigenvalue

    def _numbers_in(self, density: StateFunction, count: int) -> Hashable:
        """They change if an integrand is made from an earlier reading, as a variance is."""
        with choosing(self._real._embedding.spec.region.shape):
            formula = density(*self._real._form.symbols[:count])
        if isinstance(formula, numbers.Real):
            return float(formula)
        return tuple(float(node) for node in walk([formula], inputs) if isinstance(node, RealValue))


class Recording:
    """A quantity of a solution, as arithmetic on its `readings`."""

    def __init__(self, solution: Solution, quantity: Quantity) -> None:
        self.solution, self.function = solution, function_of(quantity)
        self._kind = type("Solution", (_Recorder, type(solution)), {})
        self.readings: list[Reading] = []

        def record(kind: str, arguments: tuple, sameness: Hashable, read: Callable) -> Any:
            self.readings.append(Reading(kind, arguments, np.array(read(*arguments)), sameness))
            return self.readings[-1].value.copy()[()]

        self._run(record, solution.problem)

    def _run(self, ask: Callable, problem: Problem) -> float:
        recorder: Any = object.__new__(self._kind)
        shared = {name: getattr(self.solution, name) for name in _SHARED}
        vars(recorder).update(shared, _ask=ask, _real=self.solution, problem=problem)
        return self.function(recorder)

    def replayed(self, changes: dict[int, np.ndarray], problem: Problem | None = None) -> float:
        """The quantity if some readings, by their numbers, change by so much.

        With another `problem`, all readings keep their values.
        """
        turns = enumerate(self.readings)

        def ask(kind: str, arguments: tuple, sameness: Hashable, read: Callable) -> Any:
            number, known = next(turns, (0, None))
            if known is None or known.kind != kind:
                raise InputError("the quantity switches here, so it has no derivative; smooth it")
            value = known.value if problem or known.sameness == sameness else read(*arguments)
            return value + changes.get(number, 0.0)

        with quietly():
            return self._run(ask, problem or self.solution.problem)

    def weights(self, number: int) -> np.ndarray:
        """The quantity's derivative by each entry of a reading."""
        sizes = np.abs(self.readings[number].value)
        steps = STEP * np.maximum(sizes, 1e-3 * (sizes.max() or 1.0))
        weights = np.zeros(sizes.shape)
        for index, change in each_step(steps):
            above, below = (self.replayed({number: sign * change}) for sign in (1, -1))
            weights[index] = (above - below) / (2 * steps[index])
        return weights
