"""A `Pointwise` program with some inputs given once and for all.

What depends on those alone is computed once. Where such a factor turns out to be zero at every
point, as a stabilisation often does, all that it multiplies is dropped.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..binding import at_points
from ..nodes import Expr
from ..pointwise import Pointwise
from ..scalars.tape import ZERO, Step, run, supplied


class Partial:
    """Has `components` and `needs` like the program, for the inputs that are not in `fixed`."""

    def __init__(self, program: Pointwise, fixed: Mapping[Expr, Any]) -> None:
        self._known: dict[int, Any] = dict(program.tape.constants)
        same: dict[int, int] = {}
        steps = []
        with np.errstate(all="ignore"):
            for number, function, operands, extra, _ in program.steps:
                operands = tuple(same.get(k, k) for k in operands)
                if function is supplied and extra[0] in fixed:
                    self._known[number] = np.asarray(fixed[extra[0]])[extra[1:]]
                elif function is not supplied and all(k in self._known for k in operands):
                    self._known[number] = function(*(self._known[k] for k in operands), *extra)
                elif (shortcut := self._shortcut(function, operands)) is not None:
                    same[number] = shortcut
                else:
                    steps.append((number, function, operands, extra))
                is_table = function is at_points  # its columns are yet to be read
                if number in self._known and not is_table and not np.any(self._known[number]):
                    same[number] = ZERO
        self._outputs = [
            {i: own for i, k in output.items() if (own := same.get(k, k)) != ZERO}
            for output in program.entries
        ]
        needed = {k for output in self._outputs for k in output.values()}
        self._steps: list[Step] = []
        for number, function, operands, extra in reversed(steps):
            if number in needed:
                self._steps.append((number, function, operands, extra, set(operands) - needed))
                needed.update(operands)
        self._steps.reverse()
        self._known = {k: value for k, value in self._known.items() if k in needed}
        self.needs = {step[3][0] for step in self._steps if step[1] is supplied}
        self.constant = {id(value) for value in self._known.values()}
        """The ids of the arrays that every call gives alike."""
        self.arrays = sum(np.ndim(value) > 0 for value in self._known.values())

    def _shortcut(self, function: Any, operands: tuple[int, ...]) -> int | None:
        """The earlier result that this operation only repeats, if there is one."""
        if function is np.where and operands[0] in self._known:
            holds = self._known[operands[0]]
            return operands[1] if np.all(holds) else None if np.any(holds) else operands[2]
        if ZERO not in operands:
            return None
        if function is np.add:
            return operands[operands[0] == ZERO]
        vanishes = function is np.multiply or (function is np.divide and operands[0] == ZERO)
        return ZERO if vanishes else None

    def components(self, values: Mapping[Expr, Any]) -> list[dict[tuple[int, ...], Any]]:
        """See `Pointwise.components`."""
        results = run(self._steps, dict(self._known), values)
        return [{index: results[k] for index, k in output.items()} for output in self._outputs]
