"""The steps that every method shares, and the `@transformer` decorator that applies them.

`pretransformer` extends a model from the shape to the box, the method rewrites its terms, and
`posttransformer` adds those up to a plain model.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, ClassVar, TypeAlias, overload

import ufl

from ..conditions import BoundaryTerms, Equation, Fallback, listed
from ..conditions.kinds import BndFlux_c, BndFlux_v, BndValue, Condition
from ..errors import InputError
from ..geometry import SDF, Domain
from ..symbolic import Expr, as_expression, indicator, rows, vector, zero
from .model import Extended, FaceForces, OfState, RowWeight, Transformed
from .profile import TANH, Band
from .scales import Scales

Rewrite: TypeAlias = Callable[[type[Extended]], type[Extended]]

_CARRIED = ("BT", "domain", "epsilon", "original", "box", "components", "dimRange", "mass")


class Transformer:
    """A method: call it with a model and a shape or Domain for the model on a plain box."""

    def __init__(self, rewrite: Rewrite, band: Band) -> None:
        functools.update_wrapper(self, rewrite)
        self.rewrite, self.band = rewrite, band

    def __call__(self, Model: type, omega: SDF | Domain) -> type[Rewritten]:
        extended = pretransformer(Model, omega, self.band)
        rewritten = self.rewrite(extended)
        if not (isinstance(rewritten, type) and issubclass(rewritten, extended)):
            raise InputError(
                f"the transformer {self!r} gives {rewritten!r}; "
                "it must return a subclass of the model that it is given"
            )
        BT, remedy = rewritten.BT, "use SharpDDM or NSDDM"
        if BT.constraints and not rewritten.takes_constraints:
            raise InputError(f"{self!r} cannot hold a pressure, as a flow has; {remedy}")
        if BT.equation.motion and not rewritten.S_i_motion:
            raise InputError(f"{self!r} cannot follow a shape that moves; {remedy}")
        places = BT.equation.places
        follows = any(c.reads_scalars for _, c in BT.diffuse + BT.on_walls)
        asked = [name for name, value in vars(places).items() if value]
        asked += ["Contact"] * BT.equation.has_contact
        asked += ["Plasticity, friction or Preload"] * BT.equation.has_path
        for name in asked + ["value that reads U"] * follows:
            if name not in rewritten.takes_places:
                raise InputError(f"{self!r} takes no {name}; use SharpDDM")
        return posttransformer(rewritten)

    def __repr__(self) -> str:
        return getattr(self, "__name__", "transformer")


@overload
def transformer(rewrite: Rewrite) -> Transformer: ...
@overload
def transformer(*, band: Band) -> Callable[[Rewrite], Transformer]: ...
def transformer(rewrite: Rewrite | None = None, *, band: Band | None = None) -> Any:
    """Wrap `rewrite(Model) -> Model` in `pretransformer` and `posttransformer`."""
    if rewrite is None:
        return lambda rewrite: Transformer(rewrite, band or Band())
    return Transformer(rewrite, band or Band())


def pretransformer(Model: type, omega: SDF | Domain, band: Band = TANH) -> type[Extended]:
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
    if equation.places.lacking_volume:
        terms = {
            name: _placed(name, term, BT, band.traits.is_exact) for name, term in terms.items()
        }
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
            _added("S_i", [terms[name] for name in ("S_i", "S_e") if name in terms]),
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


def _placed(
    name: str, extended: Callable[..., Expr], BT: BoundaryTerms, is_exact: bool
) -> Callable[..., Expr]:
    """The term with its rows for the boundary read there, and along it. A number has no flux."""
    places, term = BT.equation.places, BT.equation.terms[name]

    def placed(t: Expr, x: Expr, U: Expr, *DU: Expr) -> Expr:
        inside, face = extended(t, x, U, *DU), BT.domain.faces(x)[0]
        if len(set(places.on_boundary.values())) > 1:  # beyond its piece, a component is zero
            is_there = BT.on_pieces(places.surfaces, x if is_exact else face, len(U))
            U, DU = rows(is_there, U), tuple(rows(is_there, slopes) for slopes in DU)
        on = term(t, face.point, U, *(places.tangential(slopes, face.n) for slopes in DU))
        if name[0] == "S":
            return vector([(on if i in places.on_boundary else inside)[i] for i in range(len(U))])
        on, none = places.tangential(on, face.n), zero(*on.ufl_shape)
        chosen = lambda i: none if i in places.scalars else on if i in places.surfaces else inside
        return ufl.as_matrix([[chosen(i)[i, a] for a in range(len(x))] for i in range(len(U))])

    return placed


def on_wall(condition: Condition, domain: Domain) -> Condition:
    """A wall's condition, extended to where the band reaches past the shape."""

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


def _rounded(weights: list[Expr]) -> list[Expr]:
    return [w if isinstance(w, float) else indicator(w > 0.5) for w in weights]


def _flush_faces(BT: BoundaryTerms) -> dict[Fallback, Condition]:
    """Where a face of the shape lies on a wall, the wall takes that face's conditions."""
    if not BT.domain.has_flush_face:
        return {}

    def inherited(k: int, condition: Condition) -> Condition:
        def reach(x: Expr, m: int) -> list[Expr]:
            return _rounded(BT.ownership.weights(BT.domain.flush(x)[1], m)[k])

        return condition.derived(on_wall(condition, BT.domain).data, reach)

    return {
        Fallback(lambda x: BT.domain.flush(x)[0], level=1): inherited(k, condition)
        for k, (_, condition) in enumerate(BT.diffuse)
    }


def _outer_boundary(BT: BoundaryTerms) -> dict[Fallback, Condition]:
    """Outside the shape, the grid's boundary takes the nearest piece's values or fluxes."""

    def facing(x: Expr, n: Expr) -> Expr:
        return ufl.dot(n, BT.domain.normal(x))

    conditions: list[Condition] = []
    if (value := BT.BndValueExt) is not None:
        held = lambda x, m: _rounded(BT.near(x, m).omega)
        conditions.append(BndValue(0).derived(lambda m, t, x: value(t, x, m), held))
    if BT.BndFlux_vExt is not None:
        flux_v = lambda m, t, x, U, DU, n: facing(x, n) * BT.near(x, m).flux_v(t, U, DU)
        conditions.append(BndFlux_v(0).derived(flux_v))
    if BT.BndFlux_cExt is not None:
        flux_c = lambda m, t, x, U, n: facing(x, n) * BT.near(x, m).flux_c(t, U)
        conditions.append(BndFlux_c(0).derived(flux_c))
    return {Fallback(lambda x: BT.domain.chi(x) < 0.5, level=0): c for c in conditions}


class Rewritten:
    """The base of the class that a transformer returns, which is a plain model for any backend."""

    weight: ClassVar[RowWeight]
    _method: ClassVar[type[Extended]]
    _sources: ClassVar[dict[str, OfState]]

    @classmethod
    def declared(cls) -> Transformed:
        """The model as the solver takes it. A subclass may have other fluxes or other walls."""
        method = cls._method
        return Transformed(
            method.BT,
            getattr(cls, "F_c", None),
            getattr(cls, "F_v", None),
            cls._sources,
            list(listed(Equation.of(cls))),
            cls.weight,
            method.kinks or (lambda x, m: []),
            method.boundary_forces or cls._forces,
            method.scales,
            method.rim,
            method.crossing,
            method.takes_constraints,
            *((method.S_i_motion, method.swept) if method.BT.equation.motion else ()),
        )

    @classmethod
    def _forces(cls, t: Expr, x: Expr, U: Expr, DU: Expr) -> FaceForces:
        """The part of the source that the method has added, as the nearest face's flux."""
        total = sum((source(t, x, U, DU) for source in cls._sources.values()), zero(len(U)))
        domain, terms = cls._method.domain, cls._method.BT.equation.terms
        for term in (terms[name] for name in ("S_i", "S_e") if name in terms):
            total -= rows(cls.weight(x, len(U)), term(t, domain.external_projection(x), U, DU))
        return [(domain.nearest(x), total)]


def posttransformer(Model: type[Extended]) -> type[Rewritten]:
    """The model with only those terms that the original has, and its sources added up:

        S_e = S_e_source [S_e] + S_e_convection [F_c] + outFactor_e · S_outside
        S_i = S_i_source [S_i] + S_i_diffusion [F_v]  + outFactor_i · S_outside

    With value conditions and neither factor, `outFactor_i` is the size of ∂F_v/∂∇U.
    """
    BT, terms = Model.BT, Model.BT.equation.terms
    sources: dict[str, OfState] = {}
    functions: dict[str, Any] = {"phi": Model.phi, "weight": Model.weight}
    functions |= {name: getattr(Model, name) for name in ("F_c", "F_v") if name in terms}
    for name, source, flux, role, part, has_data in (
        ("S_e", Model.S_e_source, "F_c", "S_e_convection", Model.S_e_convection, BT.BndFlux_cExt),
        ("S_i", Model.S_i_source, "F_v", "S_i_diffusion", Model.S_i_diffusion, BT.BndFlux_vExt),
    ):
        parts, of_flux = [], []
        if name in terms:
            parts.append(_required(source, f"{name}_source", name))
        if flux in terms and (part or has_data):
            of_flux.append(_required(part, role, f"conditions on {flux}"))
        if (outside := _outside(Model, name)) is not None:
            parts.append(outside)
        if name == "S_i" and BT.equation.motion:
            parts.append(_required(Model.S_i_motion, "S_i_motion", "a shape that moves"))
        if parts or of_flux:
            functions[name] = _added(name, parts + of_flux)
        sources |= {name: _added(name, parts), flux: _added(name, of_flux)}
    members: dict[str, Any] = {name: staticmethod(function) for name, function in functions.items()}
    members |= {name: getattr(Model, name) for name in _CARRIED if hasattr(Model, name)}
    boundary = {key: _weighted(given, Model.weight) for key, given in Model.boundary.items()}
    members |= {"boundary": boundary, "_method": Model, "_sources": sources}
    return type(Model.original.__name__, (Rewritten,), members)


def _required(part: OfState | None, name: str, reason: str) -> OfState:
    if part is None:
        raise InputError(
            f"the model has {reason}, but the transformer defines no {name}(t, x, U, DU); add it"
        )
    return part


def _outside(Model: type[Extended], name: str) -> OfState | None:
    """The share of the penalty `S_outside` in the source `name`, or None."""
    if (pull := Model.S_outside) is None or not (Model.BT.BndValueExt or Model.BT.has_supports):
        return None
    if (given := Model.outFactor_e if name == "S_e" else Model.outFactor_i) is not None:
        factor = as_expression(f"outFactor_{name[-1]}", given)
        return lambda t, x, U, DU: rows(factor, pull(t, x, U, DU))
    if name == "S_e" or Model.outFactor_e is not None:
        return None

    def scaled(t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
        sizes = vector(Model.scales.stiffness(t, x, U, DU, Model.domain.size))
        return rows(Model.outFactor_length * sizes, pull(t, x, U, DU))

    return scaled


def _added(name: str, parts: list[OfState]) -> OfState:
    def source(t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
        return sum((as_expression(name, part(t, x, U, DU)) for part in parts), zero(len(U)))

    return source


def _weighted(given: Any, weight: RowWeight) -> Any:
    """A flux through a wall carries the same weight as the flux inside."""
    if isinstance(given, list | tuple):
        return [_weighted(condition, weight) for condition in given]
    if not isinstance(given, Condition) or isinstance(given, BndValue):
        return given
    return given.derived(lambda m, t, x, *state: rows(weight(x, m), given.data(m, t, x, *state)))
