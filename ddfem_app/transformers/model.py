"""What a method is given, and what it hands on to the solver."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

from ..conditions import BoundaryTerms, Condition
from ..geometry.domain import Domain, FaceProjection
from ..symbolic import Expr, rows
from .crossing import Crossing
from .scales import Scales

Flux_c: TypeAlias = Callable[[Expr, Expr, Expr], Expr]
"""Of t, x and U."""

OfState: TypeAlias = Callable[[Expr, Expr, Expr, Expr], Expr]
"""A flux or a source, of t, x, U and DU."""

RowWeight: TypeAlias = Callable[[Expr, int], Expr]
"""Of x and m, what multiplies the equation: a scalar, a factor for each row, or a matrix."""

Kinks: TypeAlias = Callable[[Expr, int], list[float]]
"""Of x and m, the values of r at which the form is not smooth. Quadrature follows them."""

Forces: TypeAlias = Callable[[Expr, Expr, Expr, Expr], list[tuple[FaceProjection, Expr]]]
"""Of t, x, U and DU, each face with the source that stands for the flux through it."""


class Extended:
    """A base of the model that `pretransformer` gives. A method subclasses that model."""

    original: ClassVar[Any]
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
    boundary_forces: ClassVar[Forces | None] = None
    takes_constraints: ClassVar[bool] = False
    """Whether it can hold a component of `lower_order` that does not diffuse."""

    rim: ClassVar[Callable[[Expr, int], Expr] | None] = None
    """Then, of x and m, −∇`weight`; or None if that is zero."""

    crossing: ClassVar[Callable[[Expr, Expr, int], Crossing] | None] = None
    """With a `rim`: of t, x and m, what F_c carries through it."""

    S_i_motion: ClassVar[OfState | None] = None
    swept: ClassVar[OfState | None] = None
    """For a shape that moves: the source that this adds, and ∂ₜφ M U."""


@dataclass(frozen=True)
class Transformed:
    """The equation on the box, which is all that the solver knows of a method's formulas."""

    BT: BoundaryTerms
    """The user's own equation, the domain, and the conditions on it."""
    F_c: Flux_c | None
    F_v: OfState | None
    sources: Mapping[str, OfState]
    """By the term that each belongs to, for schemes that split them."""
    walls: Sequence[tuple[Any, Condition]]
    weight: RowWeight
    kinks: Kinks
    boundary_forces: Forces
    scales: Scales
    rim: Callable[[Expr, int], Expr] | None = None
    crossing: Callable[[Expr, Expr, int], Crossing] | None = None
    has_rim: bool = False
    """Whether `rim` is known, so that a term may be integrated by parts."""
    gathered: OfState | None = None
    swept: OfState | None = None
    """If the shape moves: the source that this adds, and ∂ₜφ M U."""
    method: Any = None
    """The transformer that gave it."""


def weighted_by(Model: type[Extended], weight: RowWeight) -> Any:
    """`Model` with its fluxes, its sources and ∂ₜU multiplied by `weight(x, m)`, row by row."""

    def times(name: str) -> Any:
        def term(t: Expr, x: Expr, U: Expr, *DU: Expr) -> Expr:
            return rows(weight(x, len(U)), getattr(Model, name)(t, x, U, *DU))

        return staticmethod(term)

    members = {name: times(name) for name in ("F_c", "F_v")}
    members |= {f"{name}_source": times(name) for name in ("S_i", "S_e")}
    return type(Model.__name__, (Model,), {**members, "weight": staticmethod(weight)})
