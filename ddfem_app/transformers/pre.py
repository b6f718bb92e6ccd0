"""`pretransformer`: extend a model's terms and conditions from the shape to the box."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import ufl

from ..conditions import BndFlux_c, BndFlux_v, BndValue, BoundaryTerms, Condition, Fallback
from ..geometry import SDF, Domain
from ..symbolic import Expr, indicator, zero
from .model import Extended, OfState
from .profile import TANH, Band
from .scales import Scales


def pretransformer(Model: Any, omega: SDF | Domain, band: Band = TANH) -> type[Extended]:
    """A subclass of `Model` whose terms are read at P(x) outside the shape.

    It gains `BT`, `domain`, `phi`, `epsilon` and `weight`, and its `boundary` holds walls alone.
    """
    BT = BoundaryTerms(Model, omega, sharp=band.traits.sharp)
    equation, domain = BT.equation, BT.domain
    domain.floor = band.traits.floor(equation)
    boundary: dict[Any, Any] = {
        key: [on_wall(condition, domain) for condition in conditions]
        for key, conditions in BT.physical.items()
    }
    boundary |= _flush_faces(BT)
    if band.traits.reaches_cut:
        boundary |= _outer_boundary(BT)
    terms = {name: _extended(term, domain) for name, term in equation.terms.items()}
    if equation.F_v_linear:
        terms["F_v_linear"] = _extended(equation.F_v_linear, domain)
    members: dict[str, Any] = {name: staticmethod(term) for name, term in terms.items()}
    members |= {
        "original": Model,
        "BT": BT,
        "scales": Scales(
            terms.get("F_c"),
            terms.get("F_v"),
            terms.get("F_v_linear"),
            equation.hoop and terms["S_i"],
            _added([terms[name] for name in ("S_i", "S_e") if name in terms]),
            BT.constraints,
        ),
        "domain": domain,
        "epsilon": domain.epsilon,
        "boundary": boundary,
        "phi": staticmethod(domain.phi),
        "weight": staticmethod(lambda x, m: domain.phi(x)),
    }
    return type(Model.__name__, (Model, Extended), members)


def _extended(term: Callable[..., Expr], domain: Domain) -> Callable[..., Expr]:
    return lambda t, x, *state: term(t, domain.external_projection(x), *state)


def _added(sources: list[OfState]) -> OfState:
    return lambda t, x, U, DU: sum((own(t, x, U, DU) for own in sources), zero(len(U)))


def on_wall(condition: Condition, domain: Domain) -> Condition:
    """A condition on a wall, also where the band reaches past the shape."""

    def flux(m: int, t: Expr, x: Expr, *state: Expr) -> Expr:
        if condition.target:
            miss = (state[0] - condition.target(m, t, x)) / domain.epsilon
            state = (miss, *state[1:], state[0])
        return condition.data(m, t, domain.external_projection(x), *state)

    def value(m: int, t: Expr, x: Expr) -> Expr:
        # Values at P(x) would put a kink into cut cells, so they only stand in for NaN.
        here, there = condition.data(m, t, x), flux(m, t, x)
        return ufl.as_vector(
            [ufl.conditional(ufl.eq(g, g), g, there[i]) for i, g in enumerate(here)]
        )

    return condition.derived(value if isinstance(condition, BndValue) else flux)


def _flush_faces(BT: BoundaryTerms) -> dict[Fallback, Condition]:
    """Where a face of the shape lies on a wall, the wall takes that face's conditions."""
    if not BT.domain.has_flush_face:
        return {}

    def inherited(k: int, condition: Condition) -> Condition:
        def reach(x: Expr, m: int) -> list[Expr]:
            weights = BT.ownership.weights(BT.domain.flush(x)[1], m)[k]
            return [w if isinstance(w, float) else indicator(w > 0.5) for w in weights]

        return condition.derived(on_wall(condition, BT.domain).data, reach)

    return {
        Fallback(lambda x: BT.domain.flush(x)[0], level=1): inherited(k, condition)
        for k, (_, condition) in enumerate(BT.diffuse)
    }


def _outer_boundary(BT: BoundaryTerms) -> dict[Fallback, Condition]:
    """Outside the shape, the grid's boundary takes the nearest piece's values or fluxes."""

    def held(x: Expr, m: int) -> list[Expr]:
        return [w if isinstance(w, float) else indicator(w > 0.5) for w in BT.near(x, m).omega]

    def facing(x: Expr, n: Expr) -> Expr:
        return ufl.dot(n, BT.domain.normal(x))

    conditions: list[Condition] = []
    if (value := BT.BndValueExt) is not None:
        conditions.append(BndValue(0).derived(lambda m, t, x: value(t, x, m), held))
    if BT.BndFlux_vExt is not None:
        flux_v = lambda m, t, x, U, DU, n: facing(x, n) * BT.near(x, m).flux_v(t, U, DU)
        conditions.append(BndFlux_v(0).derived(flux_v))
    if BT.BndFlux_cExt is not None:
        flux_c = lambda m, t, x, U, n: facing(x, n) * BT.near(x, m).flux_c(t, U)
        conditions.append(BndFlux_c(0).derived(flux_c))
    return {Fallback(lambda x: BT.domain.chi(x) < 0.5, level=0): c for c in conditions}
