"""The programs of earlier forms, for a later one that differs only in its numbers and its shape.

A form is a function of what its method reads. All of that is written down here as UFL and as plain
settings, and two forms share programs only if those agree. A program is kept with blanks for its
numbers and Fields, and each form fills in a copy of its own.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, runtime_checkable

import ufl

from ...conditions import BndFlux_c, BndFlux_v, BndValue, Patch
from ...errors import is_our_module
from ...symbolic import Expr, as_expression, mesh
from ...symbolic.patterns import pattern
from ...symbolic.traces import placeholders
from ...transformers.diffuse_domain import METHODS
from ...transformers.model import Transformed
from ...transformers.profile import Cells

MOST_PROGRAMS = 96
"""Those that were used longest ago are dropped. A steady solve takes 4, a run in time 11."""


@runtime_checkable
class Reusable(Protocol):
    """What can serve other forms."""

    def blank(self, parts: Sequence[Any]) -> Callable[[Any, Sequence[Any]], Any] | None:
        """What makes its like from a form and that one's parts; None if it has other parts too."""


@dataclass(frozen=True)
class _Key:
    digest: int
    whole: Hashable = field(hash=False)


_blanks: dict[tuple[_Key, Hashable], Any] = {}
_lock = threading.Lock()


def forget() -> None:
    """Drop all programs."""
    with _lock:
        _blanks.clear()


class Shelf:
    """One form's access to the programs of all forms that are like it."""

    def __init__(self, whole: Hashable, parts: list[Any]) -> None:
        self._key, self._parts = _Key(hash(whole), whole), parts

    def once(self, check: Callable[[], Any]) -> None:
        """Call it, unless it has passed for a form like this one."""
        if not self._get(None):
            check()
            self._put(None, True)

    def taken(self, name: Hashable, form: Any, make: Callable[[], Any]) -> Any:
        """What `make()` gives for this form, but from an earlier one's if there is that."""
        if blank := self._get(name):
            return blank(form, self._parts)
        if isinstance(made := make(), Reusable) and (blank := made.blank(self._parts)):
            self._put(name, blank)
        return made

    def _get(self, name: Hashable) -> Any:
        with _lock:
            if (found := _blanks.pop((self._key, name), None)) is not None:
                _blanks[self._key, name] = found
        return found

    def _put(self, name: Hashable, blank: Any) -> None:
        with _lock:
            _blanks[self._key, name] = blank
            if len(_blanks) > MOST_PROGRAMS:
                del _blanks[next(iter(_blanks))]


def shelf_of(
    model: Transformed, m: int, dim: int, timed: bool, symbols: list[Expr], constants: Hashable
) -> Shelf | None:
    """For a form in these `symbols`, which has read these `constants` off its terms.

    None if the shape moves, and for a user's method or kind of condition, which may read anything.
    """
    BT, method, equation = model.BT, model.method, model.BT.equation
    if not any(method is own for own in METHODS.values()) or equation.motion:
        return None
    state = placeholders(mesh(dim), dim, m)
    x, is_cut = state["x"], method.band.traits.cells is Cells.CUTS
    if is_cut:
        patches = [BT.exactly(x, m)]
    else:
        patches = [*(BT.on(face, m) for face in BT.domain.faces(x)), BT.near(x, m)]
    if not all(is_our_module(type(own).__module__) for own, _ in patches[0].claims):
        return None
    formulas = dict(_formulas(model, patches, m, state | ({} if timed else {"t": 0.0})))
    if not (found := pattern(list(map(ufl.as_ufl, formulas.values())), state)):
        return None
    kinds = [
        (isinstance(own, BndValue), isinstance(own, BndFlux_v), isinstance(own, BndFlux_c))
        + (own.is_open,)
        for own, _ in patches[0].claims
    ]
    coupling = BT.coupling(x, m) if m > 1 else None
    settings = (
        (method, m, dim, timed, constants, *formulas, *kinds),
        (None if is_cut else BT.domain.epsilon, BT.domain.floor, len(BT.diffuse)),
        (equation.axisymmetric, equation.finite_strain, equation.lower_order, BT.constraints),
        coupling and (coupling.viscous.tobytes(), coupling.convects.tobytes()),
    )
    return Shelf((settings, found.steps), [*symbols, *found.parts])


def _formulas(
    model: Transformed, patches: list[Patch], m: int, state: dict[str, Expr]
) -> Iterator[tuple[Hashable, Expr]]:
    """All the UFL that a method is given, each with a name."""
    equation, domain = model.BT.equation, model.BT.domain
    t, x, U, DU, n = (state[name] for name in ("t", "x", "U", "DU", "n"))
    others = {name: getattr(equation, name) for name in ("F_v_linear", "capacity", "density")}
    for name, term in {**equation.terms, **others}.items():
        if term:
            yield name, term(t, x, U) if name == "F_c" else term(t, x, U, DU)
    for name in ("outFactor_i", "outFactor_e"):
        if (factor := getattr(equation.model, name, None)) is not None:
            yield name, as_expression(name, factor)
    yield "length", domain.length
    for k, part in enumerate([*domain.faces(x), domain.nearest(x), domain.limit(x)]):
        yield from (((k, name), own) for name, own in vars(part).items())
    for k, patch in enumerate(patches):
        for kind, claims in (("claims", patch.claims), ("supports", patch.supports)):
            for j, (_, weights) in enumerate(claims):
                yield from (((kind, k, j, i), own) for i, own in enumerate(weights))
        yield from ((("held", k, j), c.held(n)) for j, (c, _) in enumerate(patch.supports))  # type: ignore[misc]
        yield from ((("to", k, j), c.target(m, t, x)) for j, (c, _) in enumerate(patch.supports))  # type: ignore[misc]
    for j, (condition, _) in enumerate(patches[0].claims):
        if not condition.held:
            yield ("data", j), condition.data(m, *(state[own] for own in condition.arguments))
