"""Whether the way from one state to another leads across a pole of the equation.

Beyond the pole of a law such as u/(K + u) lie roots that no process reaches.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np

from ..nodes import Expr
from ..pointwise import Pointwise
from ..scalars.tape import supplied

_BISECTIONS = 24
_GROWTH = 1e3  # a term that is this much larger where its denominator vanishes has a pole there
_TRIED = 64  # points for each denominator


def denominators(program: Pointwise, keys: Collection[Expr]) -> Pointwise | None:
    """The program for those factors of denominators that follow `keys` and may change sign."""
    moving: set[int] = set()
    stack, found = [], set()
    for number, function, operands, extra, _ in program.steps:
        if (function is supplied and extra[0] in keys) or moving.intersection(operands):
            moving.add(number)
        if function is np.divide:
            stack.append(operands[1])
        elif function is np.power and program.tape.constants.get(operands[1], 0) < 0:
            stack.append(operands[0])
    while stack:
        function, operands, _ = program.tape.operations[number := stack.pop()]
        if number not in moving or function in (np.sqrt, np.exp, np.maximum, np.cosh):
            continue
        if function in (np.multiply, np.abs, np.power):
            stack += set(operands[: 1 if function is np.power else 2])
        else:
            found.add(number)
    return program.giving(sorted(found)) if found else None


def crosses(
    terms: Pointwise, below: Pointwise, ends: list[dict[Expr, Any]], counts: np.ndarray
) -> bool:
    """`ends` are two states of cells × points, and `counts` says which of those matter."""

    def at(program: Pointwise, state: dict[Expr, Any], shape: Any) -> np.ndarray:
        entries = [entry for part in program.components(state) for entry in part.values()]
        return np.array([np.broadcast_to(entry, shape) for entry in entries])

    first, last = (np.sign(at(below, state, counts.shape)) for state in ends)
    for k, flips in enumerate((first * last < 0) & counts):
        if not flips.any():
            continue
        c, q = (index[:: len(index) // _TRIED + 1] for index in np.nonzero(flips))
        a, b = (
            {n: np.broadcast_to(s[n], n.ufl_shape + counts.shape)[..., c, q] for n in terms.needs}
            for s in ends
        )
        between = lambda share, a=a, b=b: {n: a[n] + share * (b[n] - a[n]) for n in a}
        share = np.zeros(len(c))
        for step in 0.5 ** np.arange(1, _BISECTIONS):
            share += step * (np.sign(at(below, between(share + step), len(c))[k]) == first[k, c, q])
        near, *usual = (np.abs(at(terms, s, len(c))) for s in (between(share), a, b))
        if (near > _GROWTH * np.maximum(*usual)).any():
            return True
    return False
