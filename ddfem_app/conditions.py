"""The three kinds of boundary condition, and which of several holds at a point."""

from __future__ import annotations

import copy
import functools
import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, Self

import ufl
from ufl import classes

from .errors import InputError, whole
from .symbols import Expr, zero
from .terms import Term, has, model_terms, predicate


class Condition:
    """Boundary data `g`: a number, a sequence with one entry a row, or a function.

    `components` limits it to those rows, and `where=lambda x: …` to a part of its piece.
    """

    arguments: ClassVar[tuple[str, ...]]
    term: ClassVar[str | None] = None
    takes_data: ClassVar[bool] = True
    """If not, the bare class serves as a condition."""
    target: Callable[..., Expr] | None = None
    """`(m, t, x)`, for a roller or guide. A diffuse method takes it as a value. On a wall or a mesh
    `data` is Nitsche's flux, and its U is (U − target)/ε."""
    held: Callable[[Expr], Expr] | None = None
    """With a `target`: of the normal, the matrix that projects on the directions that it holds."""
    _is_copy = False

    def __init__(
        self,
        g: Any,
        components: int | Sequence[int] | None = None,
        where: Callable[[Expr], Any] | None = None,
    ) -> None:
        self.kind = kind = type(self).__name__
        if isinstance(components, numbers.Number):
            components = [components]  # type: ignore[list-item]
        self.components = None
        if components is not None:
            self.components = [whole("a component", i, 0) for i in components]  # type: ignore
            if not self.components or len(set(self.components)) < len(self.components):
                raise InputError(f"{kind} must list each of its components once, not {components}")
        if where is not None and not callable(where):
            raise InputError(f"where must be a function, as in lambda x: x[0] < 0, not {where!r}")
        self.g, self.where = g, where
        self._prepare()

    def _prepare(self) -> None:
        self._where = None if self.where is None else predicate(f"where of {self}", self.where)
        self._term = Term(self.kind, self.g, self.arguments, self._spread)
        self.is_spread = False
        """Whether one number that is not zero was taken for several rows."""

    def renewed(self) -> Self:
        """A copy that has not called its functions yet. That copy is its own renewal."""
        if self._is_copy or "data" in vars(self):
            return self
        other = copy.copy(self)
        vars(other).update({n: t.renewed() for n, t in vars(self).items() if isinstance(t, Term)})
        other._is_copy = True
        other._prepare()
        return other

    def __repr__(self) -> str:
        return self.kind

    def rows(self, m: int) -> list[int]:
        """The rows, out of m, that it holds for."""
        if self.components and max(self.components) >= m:
            raise InputError(
                f"{self} names component {max(self.components)}, but the problem has {m}; "
                f"choose from 0 to {m - 1}"
            )
        return self.components or list(range(m))

    def reach(self, x: Expr, m: int) -> list[Expr]:
        """For each row, 1 where it applies at the boundary point `x`, and 0 elsewhere."""
        here = self._where(x) if self._where else 1.0
        return [here if i in self.rows(m) else 0.0 for i in range(m)]

    def data(self, m: int, *arguments: Expr) -> Expr:
        """`g` as a vector of length m, zero in the rows that it leaves alone."""
        return self._term(*arguments, m=m)

    def length(self, *arguments: Expr) -> int:
        """The fewest components that a problem with this condition can have."""
        if self.components:
            return max(self.components) + 1
        return (*Term(self.kind, self.g, self.arguments)(*arguments).ufl_shape, 1)[0]

    def of(self, model: Any) -> Condition:
        """The condition for this model, where its data comes from the model's terms."""
        return self

    def derived(self, data: Callable[..., Expr], reach: Callable[..., Any] | None = None) -> Self:
        """A copy with other `data`, and perhaps another `reach`."""
        other = copy.copy(self)
        vars(other).update(data=data, reach=reach or self.reach)
        return other

    def _spread(self, expr: Expr, m: int, dim: int) -> Expr:
        rows = self.rows(m)
        if not expr.ufl_shape and (len(rows) == 1 or isinstance(expr, classes.ConstantValue)):
            self.is_spread |= len(rows) > 1 and not isinstance(expr, classes.Zero)
            expr = ufl.as_vector([expr] * len(rows))
        if expr.ufl_shape != (len(rows),):
            raise InputError(
                f"the data of {self} has shape {expr.ufl_shape}, but must have shape "
                f"{(len(rows),)}; give one entry for each component that it holds for"
            )
        return ufl.as_vector([expr[rows.index(i)] if i in rows else 0.0 for i in range(m)])


class BndValue(Condition):
    """U = g(t, x)."""

    arguments = ("t", "x")


class BndFlux_c(Condition):
    """F_c·n = g(t, x, U, n), with n pointing out."""

    arguments = ("t", "x", "U", "n")
    term = "F_c"


class BndFlux_v(Condition):
    """F_v·n = g(t, x, U, DU, n), with n pointing out. Robin conditions depend on U."""

    arguments = ("t", "x", "U", "DU", "n")
    term = "F_v"


class Outflow(BndFlux_c):
    """An open boundary: F_c carries U through it, and nothing diffuses."""

    takes_data = False

    def __init__(
        self, components: Sequence[int] | None = None, where: Callable[[Expr], Any] | None = None
    ) -> None:
        super().__init__(0.0, components, where)

    def of(self, model: Any) -> Condition:
        def data(m: int, t: Expr, x: Expr, U: Expr, n: Expr) -> Expr:
            return F_c(t, x, U) * n

        F_c = model_terms(model)["F_c"]
        return self.derived(data)


def gathered(boundary: Any) -> Iterator[tuple[Any, list[Condition]]]:
    """Each key of a `boundary` with its conditions. Bare data is a value.

    A user's conditions outlive a solve, so these are copies that call their functions anew.
    """
    if not isinstance(boundary or {}, Mapping):
        raise InputError(f"boundary must be a dict from pieces to conditions, not {boundary!r}")
    for key, given in (boundary or {}).items():
        several = isinstance(given, list | tuple) and any(map(_is_condition, given))
        yield key, [_as_condition(entry).renewed() for entry in (given if several else [given])]


def listed(model: Any) -> Iterator[tuple[Any, Condition]]:
    """Each key of a model's `boundary` with each of its conditions, checked."""
    for key, conditions in gathered(getattr(model, "boundary", None)):
        for k, condition in enumerate(conditions):
            if condition.term and not has(model, condition.term):
                raise InputError(
                    f"{condition} on {key!r} prescribes {condition.term}·n, but the problem has "
                    f"no {condition.term}; define it, or use the other kind of flux"
                )
            if any(_contradict(condition, other) for other in conditions[:k]):
                raise InputError(
                    f"{key!r} has a value and a second condition for the same component; "
                    "tell them apart with components= or where="
                )
            yield key, condition if "data" in vars(condition) else condition.of(model)


def _as_condition(entry: Any) -> Condition:
    if isinstance(entry, type) and issubclass(entry, Condition):
        if entry.takes_data:
            raise InputError(f"{entry.__name__} needs its data, as in {entry.__name__}(0.0)")
        return entry()  # type: ignore[call-arg]
    return entry if isinstance(entry, Condition) else BndValue(entry)


def _is_condition(entry: Any) -> bool:
    return isinstance(entry, Condition) or (callable(entry) and not isinstance(entry, classes.Expr))


def _contradict(a: Condition, b: Condition) -> bool:
    overlap = not (a.components and b.components and not set(a.components) & set(b.components))
    return overlap and a.where is b.where and None in (a.term, b.term)


def resolve(claims: Sequence[tuple[Any, Condition, list[Expr]]]) -> list[list[Expr]]:
    """Each claim's weight in each row, from its rank, its condition and its reach.

    A claim yields to one of higher rank, except that the two kinds of flux stand side by side.
    Fluxes of equal rank add up.
    """
    weights = []
    for rank, condition, reach in claims:
        own = list(reach)
        for other_rank, other, other_reach in claims:
            if other_rank > rank and {condition.term, other.term} != {"F_c", "F_v"}:
                own = [plain(w * (1 - taken)) for w, taken in zip(own, other_reach, strict=True)]
        weights.append(own)
    return weights


def order(entries: Sequence[tuple[Any, Condition]], k: int) -> int:
    """What breaks a tie in rank: the later wins, but one key's conditions with one `where` tie."""
    key, condition = entries[k]
    return next(j for j, (a, c) in enumerate(entries) if a is key and c.where is condition.where)


def plain(weight: Expr) -> Expr:
    """A weight as a float where it is constant."""
    return float(weight) if isinstance(weight, classes.ConstantValue) else weight


def is_number(weight: Expr, value: float) -> bool:
    """Whether a weight is this constant."""
    return isinstance(weight, float) and weight == value


def either(weights: Sequence[Expr]) -> Expr:
    """The largest of some weights; the same object if only one of them can count."""
    own = list({id(w): w for w in weights if not is_number(w, 0)}.values())
    if any(is_number(weight, 1) for weight in own):
        return 1.0
    return functools.reduce(ufl.max_value, own) if own else 0.0


def weighted(weights: Sequence[Expr], data: Callable[[], Expr]) -> Expr:
    """Each row of `data()` times its weight. Data is not read where it has no weight."""
    if all(is_number(w, 0) for w in weights):
        return zero(len(weights))
    values = data()
    return ufl.as_vector(
        [
            w * values[i]
            if isinstance(w, float)
            else ufl.conditional(w > 1e-12, w * values[i], 0.0)
            for i, w in enumerate(weights)
        ]
    )
