"""The derivative of a Lagrangian by a problem's attributes, while the shape stays."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...symbolic.data import Sampled
from ..parameters import changed, named_form, residual_derivative, setup_with, with_values
from ..setup import Setup
from .differences import STEP, each_step
from .lagrangian import Lagrangian
from .pairings import AtPoints

_AT_ONCE = 8  # steps, whose problems are held together for one sweep of a run
_AGREES = 2e-3  # the share by which the ghost penalty may part two ways to a Sampled's derivative


def steps_for(values: np.ndarray, least: float = 0.0) -> np.ndarray:
    """Steps of differences for these values. None is lost in the rounding of `least`."""
    sizes = np.abs(values)
    return STEP * np.maximum(sizes, max(1e-2 * sizes.max(), least) or 1.0)


def _changes(
    lagrangian: Lagrangian,
    values: Mapping[str, np.ndarray],
    steps: Sequence[Mapping[str, np.ndarray]],
    with_equations: bool = True,
) -> np.ndarray:
    """For each small step of some attributes, the change of both parts of `Lagrangian.at`."""
    setup, rows = lagrangian.setup, []

    def moved(step: Mapping[str, np.ndarray], sign: int) -> Setup:
        end = {name: values[name] + sign * step[name] for name in step}
        return setup_with(setup, with_values(setup.snapshot.problem, end))

    for first in range(0, len(steps), _AT_ONCE):
        setups = [moved(step, sign) for step in steps[first : first + _AT_ONCE] for sign in (1, -1)]
        ends = lagrangian.at(setups, with_equations)
        rows.append((ends[::2] - ends[1::2]) / 2)
    return np.vstack(rows)


def exactly(lagrangian: Lagrangian, values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The derivatives by numbers that a steady form can take as named parameters."""
    setup, adjoint, U = lagrangian.setup, lagrangian.adjoint, lagrangian.state.ravel()
    form, steps = named_form(setup, list(values), U), {n: steps_for(v) for n, v in values.items()}
    slopes = _entry_by_entry(lagrangian, values, steps, with_equations=False)
    for name in values if adjoint else ():
        products = adjoint.z.ravel() * residual_derivative(form, setup.assembler, U, name)  # type: ignore[union-attr]
        slopes[name] += setup.measure.space.sharing.total(products)
    return slopes


def by_differences(
    lagrangian: Lagrangian, values: Mapping[str, np.ndarray], steps: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """The derivatives in a run, by arrays, and by numbers that the shape reads.

    One step of all at once shows whether anything reads them, and checks the short way.
    """
    if sum(step.size for step in steps.values()) == 1:
        return _entry_by_entry(lagrangian, values, steps)
    random = np.random.default_rng(0)
    trial = {name: step * random.uniform(0.5, 1, step.shape) for name, step in steps.items()}
    if not (change := _changes(lagrangian, values, [trial])[0]).any():
        return {name: np.zeros(step.shape) for name, step in steps.items()}
    if any(step.ndim > 1 for step in steps.values()):
        slopes = {
            name: _in_arithmetic(lagrangian, name, values[name], step)
            + _through_samples(lagrangian, values[name])
            for name, step in steps.items()
        }
        products = np.concatenate([np.ravel(slopes[name] * trial[name]) for name in steps])
        if abs(products.sum() - change.sum()) <= _AGREES * np.abs(products).sum():
            return slopes
    return _entry_by_entry(lagrangian, values, steps, with_equations=bool(change[1]))


def _entry_by_entry(
    lagrangian: Lagrangian,
    values: Mapping[str, np.ndarray],
    steps: Mapping[str, np.ndarray],
    with_equations: bool = True,
) -> dict[str, np.ndarray]:
    each = [{name: one} for name, step in steps.items() for _, one in each_step(step)]
    changes = iter(_changes(lagrangian, values, each, with_equations).sum(axis=1))
    taken = lambda step: np.fromiter(changes, float, step.size).reshape(step.shape)
    return {name: np.array(taken(step) / step) for name, step in steps.items()}


def _in_arithmetic(
    lagrangian: Lagrangian, name: str, value: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """The derivative where the quantity reads the attribute itself, as a regularisation does."""
    problem, slopes = lagrangian.setup.snapshot.problem, np.zeros(value.shape)
    shape = lagrangian.setup.snapshot.shape

    def change(step: np.ndarray) -> float:
        ends = (with_values(problem, {name: value + sign * step}) for sign in (1, -1))
        above, below = (lagrangian.recording.replayed({}, changed(problem, e, shape)) for e in ends)
        return (above - below) / 2

    if change(steps * np.random.default_rng(0).uniform(0.5, 1, steps.shape)):
        for index, one in each_step(steps):
            slopes[index] = change(one) / steps[index]
    return slopes


def _through_samples(lagrangian: Lagrangian, array: np.ndarray) -> np.ndarray:
    """The derivative by all values of a `Sampled` at once, from that by its value at each point."""
    slopes = np.zeros(array.shape)
    for pairing in (pairing for pairing in lagrangian.all_pairings() if not pairing.is_slope_only):
        for points in pairing.at_points():
            for field in points.batch.integrand.fields:
                sampled = getattr(field.compute, "__self__", None)
                is_value = isinstance(sampled, Sampled) and not field.offset
                if is_value and np.array_equal(sampled.array, array):  # type: ignore[union-attr]
                    slopes += _of_field(points, field, sampled)  # type: ignore[arg-type]
    return lagrangian.solution._space.ranks.sum(slopes)


def _of_field(points: AtPoints, field: Any, sampled: Sampled) -> np.ndarray:
    weights, known = points.batch.quadrature.weights, points.batch.geometry()
    where = points.batch.evaluated(field.at).reshape(-1, weights.size).T
    steps = np.full(field.ufl_shape, STEP * (np.abs(sampled.array).mean() or 1.0))
    changes = [
        points.slope({field: one[..., None, None]}, known) * weights / steps[index]
        for index, one in each_step(steps)
    ]
    return sampled.transposed(where, np.reshape(changes, (len(changes), -1)).T)
