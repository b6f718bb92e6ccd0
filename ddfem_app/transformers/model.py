"""The model that a method is given, the bases that it builds on, and what the solver gets."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

from ..conditions import BoundaryTerms, Condition, Patch
from ..geometry.domain import Domain, FaceProjection
from ..symbolic import Expr, rows
from .crossing import Crossing
from .scales import Scales

Flux_c: TypeAlias = Callable[[Expr, Expr, Expr], Expr]
"""A convective flux, of t, x and U."""

OfState: TypeAlias = Callable[[Expr, Expr, Expr, Expr], Expr]
"""A flux or a source, of t, x, U and DU."""

RowWeight: TypeAlias = Callable[[Expr, int], Expr]
"""Of x and m, what multiplies the equation: a scalar, a factor for each row, or a matrix."""

Kinks: TypeAlias = Callable[[Expr, int], list[float]]
"""Of x and m, the values of r at which the form is not smooth. Quadrature follows them."""

FaceForces: TypeAlias = list[tuple[FaceProjection, Expr]]
"""Each face near a point, with the source that stands for the flux through that face."""


class Extended:
    """A base of the model that `pretransformer` gives. A method subclasses that model."""

    original: ClassVar[type]
    BT: ClassVar[BoundaryTerms]
    domain: ClassVar[Domain]
    epsilon: ClassVar[float]
    boundary: ClassVar[dict[Any, Any]]
    phi: ClassVar[Callable[[Expr], Expr]]
    weight: ClassVar[RowWeight]
    scales: ClassVar[Scales]

    # Only those that the original has:
    F_c: ClassVar[Flux_c]
    F_v: ClassVar[OfState]
    S_i: ClassVar[OfState]
    S_e: ClassVar[OfState]

    # What a method may define:
    S_i_source: ClassVar[OfState | None] = None
    S_e_source: ClassVar[OfState | None] = None
    S_i_diffusion: ClassVar[OfState | None] = None
    S_e_convection: ClassVar[OfState | None] = None
    S_outside: ClassVar[OfState | None] = None
    outFactor_i: ClassVar[Any] = None
    outFactor_e: ClassVar[Any] = None
    outFactor_length: ClassVar[Expr] = 1.0
    kinks: ClassVar[Kinks | None] = None
    boundary_forces: ClassVar[Callable[..., FaceForces] | None] = None
    takes_constraints: ClassVar[bool] = False
    """Whether the method can hold a constraint, such as the ∇·u = 0 of a flow."""
    takes_places: ClassVar[tuple[str, ...]] = ()
    """Those of `Places` that the method serves."""
    rim: ClassVar[Callable[[Expr, int], Expr] | None] = None
    """With `takes_constraints`: −∇`weight` as a function of x and m, or None if that is zero."""
    crossing: ClassVar[Callable[[Expr, Expr, int], Crossing] | None] = None
    """With a `rim`: the convective flux through the boundary, as a function of t, x and m."""
    S_i_motion: ClassVar[OfState | None] = None
    swept: ClassVar[OfState | None] = None
    """For a shape that moves: the source that the motion adds, and ∂ₜφ M U."""


@dataclass(frozen=True)
class Transformed:
    """The equation on the box, which is all that the solver knows of a method's formulas."""

    BT: BoundaryTerms
    """The user's own equation, the domain, and the conditions on it."""
    F_c: Flux_c | None
    F_v: OfState | None
    sources: Mapping[str, OfState]
    """The sources by the term that each comes from, for schemes that split the terms."""
    walls: Sequence[tuple[Any, Condition]]
    weight: RowWeight
    kinks: Kinks
    boundary_forces: Callable[..., FaceForces]
    scales: Scales
    rim: Callable[[Expr, int], Expr] | None = None
    crossing: Callable[[Expr, Expr, int], Crossing] | None = None
    has_rim: bool = False
    """Whether `rim` is known, so that a term may be integrated by parts."""
    gathered: OfState | None = None
    swept: OfState | None = None
    """If the shape moves: the source that the motion adds, and ∂ₜφ M U."""
    method: Any = None
    """The transformer that made this equation."""


def weighted_by(Model: type[Extended], weight: RowWeight) -> Any:
    """`Model` with its fluxes, its sources and ∂ₜU multiplied by `weight(x, m)`, row by row."""

    def times(name: str) -> Any:
        def term(t: Expr, x: Expr, U: Expr, *DU: Expr) -> Expr:
            return rows(weight(x, len(U)), getattr(Model, name)(t, x, U, *DU))

        return staticmethod(term)

    members = {name: times(name) for name in ("F_c", "F_v")}
    members |= {f"{name}_source": times(name) for name in ("S_i", "S_e")}
    return type(Model.__name__, (Model,), {**members, "weight": staticmethod(weight)})


def with_crossing(
    Model: type[Extended], delta: Callable[[Expr], Expr], patch_at: Callable[[Expr, int], Patch]
) -> Any:
    """`Model` with the boundary terms of flows and moving shapes, for Nitsche's methods.

    `delta(x)` is the boundary's measure, and `patch_at(x, m)` gives the conditions there.
    """

    @functools.cache
    def crossing(t: Expr, x: Expr, m: int) -> Crossing:
        return Crossing(Model.BT, Model.scales, patch_at(x, m), t, x)

    members = {
        "rim": lambda x, m: delta(x) * patch_at(x, m).face.n,
        "crossing": crossing,
        "S_e_convection": lambda t, x, U, DU: -delta(x) * crossing(t, x, len(U)).carried(U),
        "S_i_motion": lambda t, x, U, DU: -delta(x) * crossing(t, x, len(U)).gathered(U),
        "swept": lambda t, x, U, DU: delta(x) * crossing(t, x, len(U)).swept(U),
    }
    return type(Model.__name__, (Model,), {**members, "takes_constraints": True})
