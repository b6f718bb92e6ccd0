"""Operators that combine shapes as sets."""

from __future__ import annotations

import numpy as np
import ufl

from ...errors import InputError
from ...symbolic import Expr, balanced
from ..bounds import Bounds
from .sdf import SDF, BaseOperator, Carry, also_numeric, comparable, shared_dimension


def mitred(shape: SDF) -> SDF:
    """`shape` with level sets that keep its corners sharp instead of rounding them."""
    faces = shape.faces()
    return faces[0] if len(faces) == 1 else Intersection(*faces)


class Invert(BaseOperator):
    """What is outside a shape."""

    def __init__(self, shape: SDF, epsilon: float | None = None, name: str | None = None) -> None:
        super().__init__([shape], epsilon, name)
        self.dimension = shape.dimension

    @also_numeric
    def sdf(self, x: Expr) -> Expr:
        return -self.child_sdf[0].sdf(x)

    def faces(self) -> list[SDF]:
        child = self.child_sdf[0]
        if isinstance(child, Union):
            return [Invert(mitred(term)) for term in child.terms()]
        return [Invert(mitred(child))]

    def parts(self) -> list[tuple[SDF, Carry | None]]:
        return [(self.child_sdf[0], Invert)]


class _Extremum(BaseOperator):
    """The least or greatest of its children's distances. Chains are flattened, not nested."""

    def __init__(self, *shapes: SDF, epsilon: float | None = None, name: str | None = None) -> None:
        super().__init__(shapes, epsilon, name)
        self.dimension = shared_dimension(shapes)

    def _removes(self, child: int) -> bool:
        return False

    def _continues(self, child: int) -> bool:
        """Whether this child is more of the same chain."""
        family = (Union,) if isinstance(self, Union) else (Intersection, Subtraction)
        return type(self.child_sdf[child]) in family and not self._removes(child)

    def _levels(self, child: int) -> int:
        return 0 if self._continues(child) else 1

    def terms(self) -> list[SDF]:
        """The shapes at the ends of the chain, those cut away inverted."""
        terms: list[SDF] = []
        stack: list = [self]
        while stack:
            node = stack.pop()
            for k, child in enumerate(node.child_sdf):
                if node._continues(k):
                    stack.append(child)
                else:
                    terms.append(Invert(child) if node._removes(k) else child)
        return terms

    def parts(self) -> list[tuple[SDF, Carry | None]]:
        return [(c, Invert if self._removes(k) else None) for k, c in enumerate(self.child_sdf)]


class Union(_Extremum):
    """What is in any of the shapes."""

    @also_numeric
    def sdf(self, x: Expr) -> Expr:
        return balanced(ufl.min_value, [comparable(term, x) for term in self.terms()])

    def extent(self, dim: int) -> Bounds:
        return _hull(self.terms(), dim)

    def faces(self) -> list[SDF]:
        return [Union(*map(mitred, self.terms()))]


class Intersection(_Extremum):
    """What is in all of the shapes."""

    @also_numeric
    def sdf(self, x: Expr) -> Expr:
        return balanced(ufl.max_value, [comparable(term, x) for term in self.terms()])

    def extent(self, dim: int) -> Bounds:
        extents = np.array([term._limits(dim) for term in self.terms()])
        return extents[:, 0].max(axis=0), extents[:, 1].min(axis=0)

    def faces(self) -> list[SDF]:
        return [face for term in self.terms() for face in term.faces()]


class Subtraction(Intersection):
    """What is in the first shape and in none of the others."""

    def _removes(self, child: int) -> bool:
        return child > 0


class Xor(BaseOperator):
    """What is in exactly one of two shapes."""

    def __init__(self, *shapes: SDF, epsilon: float | None = None, name: str | None = None) -> None:
        if len(shapes) != 2:
            raise InputError(f"Xor takes two shapes, not {len(shapes)}")
        super().__init__(shapes, epsilon, name)
        self.dimension = shared_dimension(shapes)

    @also_numeric
    def sdf(self, x: Expr) -> Expr:
        a, b = (comparable(child, x) for child in self.child_sdf)
        return ufl.max_value(ufl.min_value(a, b), -ufl.max_value(a, b))

    def extent(self, dim: int) -> Bounds:
        return _hull(list(self.child_sdf), dim)

    def faces(self) -> list[SDF]:
        return [Xor(*map(mitred, self.child_sdf))]

    def parts(self) -> list[tuple[SDF, Carry | None]]:
        return [(child, carry) for child in self.child_sdf for carry in (None, Invert)]


def _hull(shapes: list[SDF], dim: int) -> Bounds:
    extents = np.array([shape._limits(dim) for shape in shapes])
    return extents[:, 0].min(axis=0), extents[:, 1].max(axis=0)
