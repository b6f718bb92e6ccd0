"""`posttransformer`: add a method's parts up to a plain model on the box."""

from __future__ import annotations

from typing import Any, ClassVar

from ..conditions import BndValue, Condition, Equation, listed
from ..errors import InputError
from ..geometry.domain import FaceProjection
from ..symbolic import Expr, as_expression, rows, vector, zero
from .model import Extended, OfState, RowWeight, Transformed

_CARRIED = ("BT", "domain", "epsilon", "original", "box", "components", "dimRange", "mass")


class Rewritten:
    """The base of the class that a transformer returns, which is a plain model for any backend."""

    weight: ClassVar[RowWeight]
    _method: ClassVar[type[Extended]]
    _sources: ClassVar[dict[str, OfState]]

    @classmethod
    def declared(cls) -> Transformed:
        """What the solver takes. A subclass may have other fluxes or other walls."""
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
    def _forces(cls, t: Expr, x: Expr, U: Expr, DU: Expr) -> list[tuple[FaceProjection, Expr]]:
        """All of the source that is not the equation's own."""
        total = sum((source(t, x, U, DU) for source in cls._sources.values()), zero(len(U)))
        domain, terms = cls._method.domain, cls._method.BT.equation.terms
        for own in (terms[name] for name in ("S_i", "S_e") if name in terms):
            total -= rows(cls.weight(x, len(U)), own(t, domain.external_projection(x), U, DU))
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
    """The penalty's share in the source `name`."""
    if (pull := Model.S_outside) is None or not (Model.BT.BndValueExt or Model.BT.has_supports):
        return None
    if (given := Model.outFactor_e if name == "S_e" else Model.outFactor_i) is not None:
        factor = as_expression(f"outFactor_{name[-1]}", given)
        return lambda t, x, U, DU: rows(factor, pull(t, x, U, DU))
    if name == "S_e" or Model.outFactor_e is not None:
        return None

    def scaled(t: Expr, x: Expr, U: Expr, DU: Expr) -> Expr:
        sizes = vector(Model.scales.stiffness(t, x, U, DU, Model.domain.length))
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
