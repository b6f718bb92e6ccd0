"""What a Problem says of its space: an axis of symmetry, a box that repeats, lower degrees."""

from __future__ import annotations

import numbers
from collections.abc import Collection
from typing import Any

import numpy as np

from ..errors import InputError
from ..geometry.summary import as_box
from ..symbolic import ARGUMENTS
from .unread import is_taken

_ROOM = 1000  # its own sizes that a shape may move by, in a box that is only there for the axis


def space_of(problem: Any, shape: Any, keys: Collection[Any]) -> dict[str, Any]:
    """The model's `box`, `axisymmetric` and `periodic`, checked. `keys` are those of `boundary`."""
    box, axes = problem.box, problem.periodic or ()
    if problem.periodic == 0 and not isinstance(problem.periodic, bool):
        axes = (0,)
    elif axes and not isinstance(axes, list | tuple) and is_taken(problem, "periodic"):
        axes = ()
    is_turned = bool(problem.axisymmetric)
    is_turned = is_turned and not is_taken(problem, "axisymmetric", (*ARGUMENTS, "diffusivity"))
    if not axes and not is_turned:
        return {"box": box, "axisymmetric": False, "periodic": ()}
    box = None if box is None else as_box(box, shape.dimension)
    dim = shape.dimension or (len(box[0]) if box else 2)
    if axes:
        axes = _axes(axes, dim, keys)
        box = box or shape._bounds_in(dim)
    if is_turned:
        if dim != 2 or 0 in axes:
            raise InputError(
                "axisymmetric takes a 2D shape in x = (r, z), which may repeat along z alone"
            )
        bounds = shape._bounds_in(2)
        if shape is not problem.domain and box is None:  # it moves, and may reach the axis later
            bounds = bounds + _ROOM * np.ptp(bounds) * np.array([[-1.0], [1.0]])
        box = _beside_axis(bounds, box)
    return {"box": box, "axisymmetric": is_turned, "periodic": tuple(axes)}


def lower_order_of(given: Any, m: int) -> tuple[int, ...]:
    """The components that take one degree less, checked."""
    own = list(given) if isinstance(given, list | tuple | range) else [given] * (given is not None)
    if any(isinstance(i, bool) or i not in range(m) for i in own) or len(set(own)) == m:
        raise InputError(
            f"lower_order lists some of the components 0 to {m - 1}, but not all, not {given!r}"
        )
    return tuple(sorted(set(map(int, own))))


def _axes(given: Any, dim: int, keys: Collection[Any]) -> list[int]:
    axes = list(given) if isinstance(given, list | tuple) else [given]
    is_axis = lambda a: isinstance(a, numbers.Integral) and not isinstance(a, bool) and 0 <= a < dim  # type: ignore[operator]
    if not all(map(is_axis, axes)):
        raise InputError(
            f"periodic lists the axes that repeat, out of {tuple(range(dim))}, not {given!r}"
        )
    for key in keys:
        walls = key if isinstance(key, tuple | frozenset | range) else [key]
        for wall in (w for w in walls if isinstance(w, int) and (w - 1) // 2 in axes):
            raise InputError(f"wall {wall} is periodic, and so takes no condition; remove it")
    return sorted(set(map(int, axes)))


def _beside_axis(bounds: Any, box: Any) -> Any:
    """The box, with wall 1 on the axis if the shape reaches that."""
    (lower, upper), size = bounds, np.ptp(np.nan_to_num(bounds, posinf=0, neginf=0))
    if min(upper[0], box[1][0] if box else np.inf) <= 0:
        raise InputError(
            "an axisymmetric shape lies at r = x[0] ≥ 0, but this one has no such part"
        )
    if max(lower[0], box[0][0] if box else -np.inf) > 1e-9 * size:
        return box
    if box is None and not np.isfinite([lower[1], *upper]).all():
        return None  # it has no end, which is refused with any other such shape
    low, high = box or (lower - size, upper + size)
    return np.array([0.0, low[1]]), high
