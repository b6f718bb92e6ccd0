"""A model as a UFL equation and Dirichlet conditions, for any backend."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import ufl

from .conditions import Equation, listed
from .conditions.walls import CUT, Walls
from .conditions.weights import is_number
from .errors import InputError
from .geometry.summary import as_box
from .symbolic import Expr, as_expression, expand, has, indicator, model_terms, substitute, zero
from .symbolic.nodes import shared
from .transformers.base import Rewritten
from .transformers.model import Extended


@dataclass(eq=False)
class DirichletBC:
    """U = `value` on `region`.

    `value` is a UFL vector, or a list with None for each free component. `region` is the number
    of a wall, or UFL in x that is 1 on the region and 0 off it.
    """

    space: Any
    value: Expr | list[Expr | None]
    region: int | Expr


def _flux_and_source(model: type, t: Expr, x: Expr, U: Expr, DU: Expr) -> tuple[Expr, Expr]:
    """F_v − F_c and S_i + S_e. The weak residual is ∫ flux : ∇v − source · v."""
    # The terms of a transformed model are checked already.
    transformed = isinstance(model, type) and issubclass(model, Extended | Rewritten)
    checked = {} if transformed else model_terms(model)

    def term(name: str, absent: Expr, *arguments: Expr) -> Expr:
        if not has(model, name):
            return absent
        return as_expression(name, checked.get(name, getattr(model, name))(t, x, *arguments))

    no_flux, no_source = zero(*DU.ufl_shape), zero(len(U))
    flux = term("F_v", no_flux, U, DU) - term("F_c", no_flux, U)
    return flux, term("S_i", no_source, U, DU) + term("S_e", no_source, U, DU)


def model2ufl(
    Model: type, space: Any, DirichletBC: Callable[..., Any] = DirichletBC, t: Expr = 0.0
) -> list[Any]:
    """`[form == 0, *conditions]` for the steady equation on `space`, with U the trial function.

    Pass a backend's own `DirichletBC` class to get conditions that its solver takes.
    """
    U, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    if len(U.ufl_shape) != 1:
        raise InputError(
            f"the space has values of shape {U.ufl_shape}, but U is always a vector; "
            "give the space one component, as with dimRange=1"
        )
    on = space.ufl_domain()
    x, n, DU = ufl.SpatialCoordinate(on), ufl.FacetNormal(on), ufl.grad(U)
    flux, source = map(_bare, _flux_and_source(Model, t, x, U, DU))
    form = shared(ufl.inner(flux, ufl.grad(v)) - ufl.inner(source, v)) * ufl.dx(on)
    equation = Equation.of(Model)
    walls = Walls(listed(equation), len(U), len(x))
    anywhere = walls.flux(CUT, t, x, U, DU, n)
    if anywhere != zero(len(U)):
        form -= shared(ufl.inner(_bare(anywhere), v)) * ufl.ds(domain=on)
    for wall in sorted(set().union(*filter(None, walls.numbers))):
        if (here := walls.flux(wall, t, x, U, DU, n)) != anywhere:
            form -= shared(ufl.inner(_bare(here - anywhere), v)) * ufl.ds(wall, domain=on)
    return [form == 0, *(DirichletBC(space, *bc) for bc in _values(equation.box, walls, t, x))]


def _bare(expr: Expr) -> Expr:
    """`expr` without the variables that differentiation leaves behind, which Dune cannot read."""
    return substitute(expand(expr), {})


def _values(box: Any, walls: Walls, t: Expr, x: Expr) -> Iterator[tuple[Expr, int | Expr]]:
    """The value and the region of each Dirichlet condition. Rows with one region share one."""
    for wall in range(2 * len(x) + 1):
        for k, weights, data in walls.values(wall, t, x):
            if wall not in (walls.numbers[k] or [CUT]):
                continue
            data = _bare(data)
            regions = [w for i, w in enumerate(weights) if weights.index(w) == i]
            for region in regions:
                if is_number(region, 0):
                    continue
                value = [data[i] if w == region else None for i, w in enumerate(weights)]
                if wall != CUT:
                    region = wall if is_number(region, 1) else region * _on_wall(box, wall, x)
                yield (
                    data if len(regions) == 1 else value,
                    region if isinstance(region, int) else _bare(region),
                )


def _on_wall(box: Any, wall: int, x: Expr) -> Expr:
    if box is None:
        raise InputError(
            f"a value on a part of wall {wall} needs that wall's position; "
            "give the model box = (lower, upper), or use a predicate on x as the key"
        )
    box, (axis, end) = as_box(box, len(x)), divmod(wall - 1, 2)
    width = float(box[1][axis] - box[0][axis])
    return indicator(abs(x[axis] - float(box[end][axis])) < 1e-9 * width)
