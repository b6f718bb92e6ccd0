"""`Equation`: a user's model class as a declared structure."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ..geometry.domain import FLOOR
from ..geometry.motion import Motion
from ..symbolic import ARGUMENTS, Term, model_terms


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
    """A factor on ∂ₜU for each row, of t, x, U and DU."""
    density: Term | None = None
    """The factor on a solid's acceleration, likewise."""
    lower_order: tuple[int, ...] = ()
    """The components that take one degree less."""
    motion: Motion | None = None
    mass: tuple[float, ...] = ()
    """If the shape moves, the diagonal of M."""

    @property
    def hoop(self) -> Term | None:
        """The source that holds the hoop stress, if this is an axisymmetric solid."""
        return self.terms.get("S_i") if self.axisymmetric and self.F_v_linear else None

    @property
    def inner_walls(self) -> set[int]:
        """The walls that are no boundary: the periodic ones, and one on the axis of symmetry."""
        has_axis = self.axisymmetric and self.box is not None and not self.box[0][0]
        return {2 * axis + end for axis in self.periodic for end in (1, 2)} | (
            {1} if has_axis else set()
        )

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
