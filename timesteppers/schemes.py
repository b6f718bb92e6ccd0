"""Runge–Kutta schemes as Butcher tableaux.

"sdirk2" is from Alexander (1977), and "ars222" from Ascher, Ruuth and Spiteri (1997).
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..errors import InputError, floats, unknown, whole

Matrix = Sequence[Sequence[float]] | np.ndarray


class Tableau:
    """A diagonally implicit Runge–Kutta scheme, with an `explicit` partner if it is IMEX.

    Each is a square matrix A, whose row sums are the stages' times. The last stage is the new
    state; for other weights b, add a last row b with a zero on the diagonal.
    """

    def __init__(
        self, implicit: Matrix, explicit: Matrix | None = None, order: int = 1, name: str = "own"
    ) -> None:
        self.implicit = _checked("implicit", implicit, 0)
        self.explicit = None if explicit is None else _checked("explicit", explicit, -1)
        self.order, self.name = whole("a scheme's order", order, 1), name
        self.times = self.implicit.sum(axis=1)
        other = self.times if self.explicit is None else self.explicit.sum(axis=1)
        if other.shape != self.times.shape or not np.allclose(other, self.times):
            raise InputError("the rows of both tableaux must have the same sums, the stages' times")
        if not np.isclose(self.times[-1], 1):
            raise InputError("a tableau's last row must add up to 1; append the weights as a row")


def _checked(kind: str, given: Matrix, diagonal: int) -> np.ndarray:
    matrix = floats(given)
    square = matrix.ndim == 2 and 0 < len(matrix) == matrix.shape[1]
    if not square or not np.isfinite(matrix).all() or (np.tril(matrix, diagonal) != matrix).any():
        zeros = "on and above" if diagonal else "above"
        raise InputError(
            f"the {kind} tableau must be a square of numbers, zero {zeros} its diagonal"
        )
    return matrix


_G = 1 - 0.5**0.5
_D = 1 - 1 / (2 * _G)

SCHEMES = {
    scheme.name: scheme
    for scheme in (
        Tableau([[0, 0], [0, 1]], [[0, 0], [1, 0]], 1, "imex-euler"),
        Tableau([[1]], None, 1, "backward-euler"),
        Tableau([[0, 0], [0.5, 0.5]], None, 2, "crank-nicolson"),
        Tableau([[0, 0, 0], [0.25, 0.25, 0], [0.25, 0.5, 0.25]], None, 2, "trapezoid2"),
        Tableau(
            [[0, 0, 0], [0, _G, 0], [0, 1 - _G, _G]],
            [[0, 0, 0], [_G, 0, 0], [_D, 1 - _D, 0]],
            2,
            "ars222",
        ),
        Tableau([[_G, 0], [1 - _G, _G]], None, 2, "sdirk2"),
    )
}

UNDAMPED = SCHEMES["crank-nicolson"], SCHEMES["trapezoid2"]
"""They keep a linear wave's energy. The second is the first in two halves: it costs what "sdirk2"
does, and has half of its error in the phase."""

DEFAULT = "sdirk2"
"""Of order 2 and L-stable, with no explicit term and so no limit on the step. It damps what a step
cannot resolve, but takes only 0.004 (ω dt)⁴ of a wave's amplitude in a step."""


def as_tableau(scheme: Tableau | str | None) -> Tableau:
    """The given tableau, the one with this name in any letter case, or the default for None."""
    if scheme is None:
        return SCHEMES[DEFAULT]
    if isinstance(scheme, Tableau):
        return scheme
    if str(scheme).lower() not in SCHEMES:
        raise unknown("scheme", scheme, SCHEMES)
    return SCHEMES[scheme.lower()]


def without_explicit_stage(scheme: Tableau, what: str, is_implicit: bool) -> Tableau:
    """The scheme for `what`, a problem with no rate at the start of a step, such as a flow.

    If `is_implicit`, it is the implicit half alone, and each of its stages is a solve.
    """
    if scheme in UNDAMPED:
        return SCHEMES["sdirk2"]
    table = scheme.implicit
    if not table[0, 0] and not table[:, 0].any():
        table = table[1:, 1:]
    if not table.diagonal().all():
        raise InputError(
            f"the scheme {scheme.name} has an explicit stage, which {what} does not take; "
            "use sdirk2"
        )
    return Tableau(table, None, scheme.order, scheme.name) if is_implicit else scheme
