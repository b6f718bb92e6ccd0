"""What each condition of a solution lets in, and the picture's data for a solid's."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import ufl

from ...conditions import Condition
from ...conditions.keys import members
from ...errors import quietly
from ...geometry import SDF
from ...geometry.arrays import norm
from ...geometry.cutting import simplices as sx
from ...geometry.piecewise import choosing
from ...problems import Moment, Spring
from ...problems.supports import padded
from ...symbolic import Expr, zero
from ..forms.surface import CutBoundary, boundary_quadrature
from ..grid.cuts.boundary_facets import BoundaryFacets
from .boundary import BoundarySelection, boundary_integral

if TYPE_CHECKING:
    from ...pictures.loads import Loading

_NEGLIGIBLE = 1e-7  # of the largest of its kind
_ARROWS = 6  # of a pressure


class Acting(NamedTuple):
    """A condition with what it lets in: a force on a solid, or else one flow a component."""

    condition: Condition
    """The user's own object."""
    text: str
    place: str
    is_support: bool
    centre: np.ndarray
    inflow: np.ndarray
    moment: np.ndarray | None
    """A solid's about the `centre`, in space."""
    facets: np.ndarray
    """The corners of its piece's."""


def _facets(solution: Any) -> tuple[BoundaryFacets, np.ndarray, list[Condition]]:
    """All the boundary's facets, whether each condition holds on each, and those conditions."""
    boundary = boundary_quadrature(solution._embedding, solution._form)
    facets, claims = boundary.facets[boundary.is_open], boundary.claims()[boundary.is_open]
    if isinstance(boundary, CutBoundary):
        gather = solution._space.ranks.gather
        facets, claims = BoundaryFacets.joined(gather(facets)), np.concatenate(gather(claims))
    return facets, claims, [condition for condition, _ in boundary.patch.claims]


def _name(key: object, shape: SDF) -> str:
    if key is shape:
        return "the rest"
    return (
        f"wall {key}"
        if isinstance(key, int)
        else getattr(key, "name", None) or (key if isinstance(key, str) else "a piece")
    )


def acting_on(solution: Any) -> list[Acting]:
    """Each of the user's conditions, once. A mode's let in nothing. Collective."""
    (boundary, claims, conditions), BT = _facets(solution), solution._form.model.BT
    shape, found = solution._embedding.spec.region.shape, []
    has_moments = solution._is_solid and not (BT.equation.axisymmetric or BT.equation.periodic)
    resolved = {c._origin: c for c in conditions if not c.is_default}
    holds = {o: claims[:, [c._origin is o for c in conditions]].any(axis=1) for o in resolved}
    for origin in resolved:
        own = [(key, c) for key, c in BT.diffuse + BT.on_walls if c._origin is origin]
        facets = boundary[np.flatnonzero(holds[origin])]
        if not len(facets):
            continue
        rule = facets.rule(2)[0]
        centre = rule.weights @ rule.points / rule.weights.sum()
        total, m = np.zeros(len(solution._names) + 3 * has_moments), len(solution._names)
        if solution.eigenvalue is None:
            about = centre if has_moments else None
            beside = [c for o, c in resolved.items() if (holds[o] & holds[origin]).any()]
            total = _let_in(solution, resolved[origin], beside, about)
        inflow, moment = total[:m], total[m:] if has_moments else None
        names = dict.fromkeys(
            _name(member, shape) for key, _ in own for member in members(key, shape)
        )
        place = ", ".join(names) + " (in part)" * bool(origin.where)
        text = origin.renewed().in_units(solution._units).described(solution._units)
        is_support = not origin.is_load or isinstance(origin, Spring)
        found.append(
            Acting(origin, text, place, is_support, centre, inflow, moment, facets.corners)
        )
    return found


def _let_in(
    solution: Any, condition: Condition, beside: list[Condition], about: np.ndarray | None
) -> np.ndarray:
    """A condition's own inflow, then its moment `about` a point. Those `beside` it share facets."""
    origin, spec = condition._origin, solution._embedding.spec
    is_deformed = solution._form.model.BT.equation.finite_strain

    def of_load(load: Condition) -> np.ndarray:
        def density(x: Expr, U: Expr, DU: Expr, n: Expr) -> Expr:
            state = {"t": solution.time or 0.0, "x": x, "U": U, "DU": DU, "n": n}
            data = load.data(len(U), *(state[name] for name in load.arguments))
            inflow = data if load.term == "F_v" else -data
            if about is None:
                return inflow
            arm = (x + U if is_deformed else x) - ufl.as_vector(about.tolist())
            return ufl.as_vector([*inflow, *ufl.cross(padded(arm, 3), padded(inflow, 3))])

        own, other = (BoundarySelection(solution._form, spec, o) for o in (origin, load._origin))
        fields = solution._measure, solution._values, solution._recovery
        with choosing(spec.region.shape):
            return boundary_integral(own, *fields, density, other)

    if condition.is_load and len(beside) > 1:
        return of_load(condition)
    with quietly():
        whole = (
            solution._inflow(origin, "a flux")
            if about is None
            else solution._resultant(origin, about)
        )
    rows = set(condition.rows(len(solution._names)))
    loads = [
        c
        for c in beside
        if c.is_load and c is not condition and rows & set(c.rows(len(solution._names)))
    ]
    return np.hstack(whole) - sum(map(of_load, loads)) + 0.0


def from_within(solution: Any) -> np.ndarray:
    """The integral of the sources. A solid's is followed by their moment about the origin."""
    terms, m = solution._form.model.BT.equation.terms, len(solution._names)

    def sources(x: Expr, U: Expr, DU: Expr) -> Expr:
        given = (
            terms[name](solution.time or 0.0, x, U, DU) for name in ("S_i", "S_e") if name in terms
        )
        total = sum(given, zero(m))
        if not solution._is_solid:
            return total
        arm = x + U if solution._form.model.BT.equation.finite_strain else x
        return ufl.as_vector([*total, *ufl.cross(padded(arm, 3), padded(total, 3))])

    return np.asarray(solution._integral(sources))


def without_rounding(rows: np.ndarray, least: float = 0.0) -> np.ndarray:
    """Zero for entries that are negligible beside the largest, or beside the size `least`."""
    return np.where(np.abs(rows) < _NEGLIGIBLE * np.abs(rows).max(initial=least), 0.0, rows)


def usual_force(solution: Any) -> float:
    """The size of the conditions' inflows. A moment counts as a force across the shape."""
    size = math.dist(*solution._embedding.spec.region.bounds)
    moments = [norm(own.moment) / size for own in solution._acting if own.moment is not None]
    return float(max([*moments, *(norm(own.inflow) for own in solution._acting)], default=0.0))


def loading_of(solution: Any) -> Loading | None:
    """A solid's supports and loads for a picture, or None if it has none. Collective."""
    from ...pictures.loads import Arrow, Loading

    if not (acting := solution._acting):
        return None
    (facets, claims, conditions), arrows = _facets(solution), []
    numbers = np.full(len(facets), -1)
    for k, own in enumerate(acting):
        numbers[claims[:, [c._origin is own.condition for c in conditions]].any(axis=1)] = k
        at = solution._units.number("a point", getattr(own.condition, "at", None))
        if isinstance(own.condition, Moment) and own.moment is not None and own.moment.any():
            arrows.append(Arrow(k, own.centre, own.moment, is_moment=True))
        elif hasattr(own.condition, "p"):
            areas = sx.spans(own.facets).cumsum()
            chosen = own.facets[
                areas.searchsorted((np.arange(_ARROWS) + 0.5) / _ARROWS * areas[-1])
            ]
            pressure = solution._units.number("a pressure", own.condition.p.origin)
            sign = -1.0 if callable(pressure) or pressure > 0 else 1.0
            normals = sign * sx.vector_product(chosen[:, 1:] - chosen[:, :1])
            arrows += [Arrow(k, *pair) for pair in zip(sx.centres(chosen), normals, strict=True)]
        elif not own.is_support and norm(own.inflow) > 0:
            arrows.append(Arrow(k, own.centre if at is None else np.array(at, float), own.inflow))
    captions = [f"{own.text} on {own.place}"[:90] for own in acting]
    return Loading(facets.corners, numbers, captions, [own.is_support for own in acting], arrows)
