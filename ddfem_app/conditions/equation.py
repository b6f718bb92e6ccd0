"""`Equation`: a user's model class as a declared structure."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ..geometry.domain import FLOOR
from ..symbolic import ARGUMENTS, Term, model_terms


@dataclass(frozen=True)
class Equation:
    """All that a model may state. `of` looks its names up, so that nothing else has to."""

    model: Any
    """The class itself, for what a user has written against it."""
    terms: Mapping[str, Term]
    """Those of F_c, F_v, S_i and S_e that it has."""
    boundary: Any
    components: int | None
    box: Any
    F_v_linear: Term | None
    """Of a solid, the flux at rest, for changes so large that the full one would invert it."""
    finite_strain: bool
    compact_floor: float
    tanh_floor: float
    """The least φ, for each kind of profile."""

    @staticmethod
    def of(Model: Any) -> Equation:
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
        )
