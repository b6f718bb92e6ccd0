"""`Solution.sensitivity`: sort what it is taken by, and add the parts of each derivative."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...errors import InputError, unknown
from ...geometry.faces import as_key, is_face_name
from ...progress import stages
from ..parameters import changed, numbers_of, read_by_shape, with_values
from ..results.solution import Solution
from .by_attributes import by_differences, exactly, steps_for
from .by_shape import ShapeGradient
from .differences import each_step
from .lagrangian import Lagrangian
from .recording import Quantity


class Derivatives(list):
    """A list with a derivative for each entry of `by`. Such an entry serves as an index too."""

    def __init__(self, by: Sequence[Any], values: Sequence[Any]) -> None:
        super().__init__(values)
        self._by = list(by)

    def __getitem__(self, key: Any) -> Any:
        is_place = isinstance(key, int | slice | np.integer)
        if not is_place and key not in self._by:
            raise KeyError(key)
        return super().__getitem__(key if is_place else self._by.index(key))


@stages("taking derivatives")
def sensitivity(solution: Solution, quantity: Quantity, by: Any) -> Any:
    """See `Solution.sensitivity`."""
    if not isinstance(by, list | tuple | dict):
        return sensitivity(solution, quantity, [by])[0]
    problem, shape = solution.problem, solution._embedding.spec.region.shape
    names = [key for key in by if isinstance(key, str) and hasattr(problem, key)]
    for key in by:
        is_piece = not isinstance(key, str) or is_face_name(key) or shape.search(key)
        if not is_piece and key not in names:
            raise unknown("attribute or piece", key, [*problem.parameters(), *shape.names()])
    values = {name: numbers_of(problem, name) for name in names}
    of_shape, of_box = read_by_shape(problem)
    for name in of_box.intersection(names):
        raise InputError(f"no derivative can be taken by {name}, since the box depends on it")
    lagrangian = Lagrangian(solution, quantity)
    least = 1e-3 * float(np.ptp(solution._embedding.spec.region.bounds, axis=0).max())
    moving = {name: steps_for(values[name], least) / 10 for name in names if name in of_shape}
    if moving or len(names) < len(by):
        gradient = ShapeGradient(lagrangian)
    plain = {name: value for name, value in values.items() if not value.ndim and name not in moving}
    groups = [{n: steps_for(v)} for n, v in values.items() if v.ndim and n not in moving]
    if lagrangian.time is not None:
        groups, plain = [*groups, {name: steps_for(value) for name, value in plain.items()}], {}
    slopes = exactly(lagrangian, plain) if plain else {}
    for steps in filter(None, (moving, *groups)):
        slopes |= by_differences(lagrangian, values, steps)
    for name, steps in moving.items():
        for index, one in each_step(steps):
            other = changed(problem, with_values(problem, {name: values[name] + one}))
            slopes[name][index] += gradient.change_to(other._first_shape()) / steps[index]
    found = [
        slopes[key]
        if isinstance(key, str) and key in slopes
        else gradient.of_piece(as_key(shape, key))
        for key in by
    ]
    return Derivatives(list(by), [value if np.ndim(value) else float(value) for value in found])
