"""`Equation`: what a model class states, and how its fluxes couple the components."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import ufl
from ufl import classes

from ..geometry.domain import FLOOR
from ..geometry.motion import Motion
from ..symbolic import ARGUMENTS, Expr, Field, Pointwise, Term, model_terms
from ..symbolic.nodes import coordinate, inputs, is_ours, mesh_of, space, walk
from .places import Places


@dataclass(frozen=True)
class Equation:
    """Everything that a model class may state. Only `of` looks its attributes up."""

    model: type
    """The class itself, for a user's own conditions and methods."""
    terms: Mapping[str, Term]
    """Whichever of F_c, F_v, S_i and S_e the model has."""
    boundary: Mapping[Any, Any] | None
    components: int | None
    box: Any
    F_v_linear: Term | None
    """A solid's flux linearised at rest, for changes of ∇U that would invert the solid."""
    finite_strain: bool
    compact_floor: float
    tanh_floor: float
    """The least φ, for each kind of profile."""
    axisymmetric: bool = False
    periodic: tuple[int, ...] = ()
    capacity: Term | None = None
    """A factor on ∂ₜU for each row, or a matrix, of t, x, U and DU."""
    density: Term | None = None
    """The factor on a solid's acceleration, likewise."""
    damping: tuple[float, ...] = (0.0, 0.0)
    """A solid's, as the factors on its mass and on its stiffness."""
    has_contact: bool = False
    has_path: bool = False
    """Whether a solid remembers its load steps."""
    may_turn: bool = False
    """Whether its loads are the user's own functions of their share t."""
    update: Term | None = None
    """Its material's state after a step, of t, x, U and DU, if it has one."""
    preloads: tuple[float, ...] = ()
    lower_order: tuple[int, ...] = ()
    """The components that take one degree less."""
    motion: Motion | None = None
    mass: tuple[float, ...] = ()
    """The diagonal of M, if the shape moves or there is an F_c."""
    places: Places = field(default_factory=Places)
    is_complex: bool = False
    """Whether its components are the real and the imaginary parts of the user's."""
    strip_width: float | None = None
    """That of the strip which stands for a shape of one dimension."""
    shock_capturing: bool | None = None
    """None leaves it to whether F_c can make shocks."""
    positive: tuple[tuple[str, Term], ...] = ()
    """The quantities that must stay positive, each as its name and a function of x and U."""

    @property
    def hoop(self) -> Term | None:
        """The source that holds the hoop stress, if this is an axisymmetric solid."""
        return self.terms.get("S_i") if self.axisymmetric and self.F_v_linear else None

    def has_mass_matrix(self, dim: int) -> bool:
        """Whether the capacity couples the rows."""
        trace = self.capacity and self.capacity.trace(dim, self.components or 1)
        return bool(trace and len(trace.expression().ufl_shape) == 2)

    @property
    def inner_walls(self) -> set[int]:
        """The walls that are no boundary: the periodic ones, and one on the axis of symmetry."""
        has_axis = self.axisymmetric and self.box is not None and not self.box[0][0]
        periodic = {2 * axis + end for axis in self.periodic for end in (1, 2)}
        return periodic | {1} if has_axis else periodic

    @staticmethod
    def of(Model: type) -> Equation:
        linear = getattr(Model, "F_v_linear", None)
        if linear is not None and not isinstance(linear, Term):
            linear = Term("F_v_linear", linear, ARGUMENTS["F_v"])
        return Equation(
            Model,
            model_terms(Model),
            getattr(Model, "boundary", None),
            getattr(Model, "components", None) or getattr(Model, "dimRange", None),
            getattr(Model, "box", None),
            linear,
            getattr(Model, "finite_strain", False),
            getattr(Model, "compact_floor", FLOOR),
            getattr(Model, "tanh_floor", FLOOR),
            **getattr(Model, "_stated", {}),  # a plain model may use these names for its own ends
        )


@dataclass(frozen=True)
class Coupling:
    """Which rows of a model's fluxes depend on which components."""

    viscous: np.ndarray
    """m×m: whether row i of F_v depends on the gradient of component j."""
    convects: np.ndarray
    """For each row, whether it has an F_c."""

    @property
    def groups(self) -> np.ndarray:
        """m×m: whether two components are tied by F_v, directly or through others."""
        tied = self.viscous | self.viscous.T | np.eye(len(self.viscous), dtype=bool)
        return np.linalg.matrix_power(tied, len(tied))

    def holder(self, i: int) -> int | None:
        """The row through whose flux a value for component i acts.

        That is row i, unless it has no flux and only drives another, as in the wave equation.
        """
        if self.viscous[i, i] or self.convects[i]:
            return i
        others = np.flatnonzero(self.viscous[:, i])
        if self.viscous[i].any() or len(others) != 1 or self.viscous[:, others[0]].any():
            return None
        return int(others[0])


def coupling(equation: Equation, x: Expr, m: int) -> Coupling:
    """The coupling of the m components, found from the fluxes at a point like `x`."""
    dim, terms, on = len(x), equation.terms, mesh_of(x)
    x = coordinate(dim) if on is None else ufl.SpatialCoordinate(on)
    symbol = lambda *shape: classes.Coefficient(space(dim, shape, on=on))
    t, U, slopes = symbol() if is_ours(x) else 0.618, symbol(m), [symbol(dim) for _ in range(m)]

    def needs(name: str, *state: Expr) -> list[set[Expr]]:
        if name not in terms:
            return [set()] * m
        flux = terms[name](t, x, U, *state)
        is_data = lambda node: node._ufl_is_terminal_ or isinstance(node, classes.Grad)
        fixed = classes.ConstantValue | classes.MultiIndex | classes.Label | Field
        given = [n for n in walk([flux], inputs) if is_data(n) and not isinstance(n, fixed)]
        program = Pointwise([flux[i, :] for i in range(m)], given)
        return [program.only(slice(i, i + 1)).needs for i in range(m)]

    viscous = [[slope in row for slope in slopes] for row in needs("F_v", ufl.as_tensor(slopes))]
    is_field = ~np.isin(np.arange(m), list(equation.places.scalars))  # a number has no flux
    convects = is_field & [U in row for row in needs("F_c")]
    return Coupling(np.outer(is_field, is_field) & viscous, convects)
