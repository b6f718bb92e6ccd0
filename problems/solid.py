"""What the families of solids share: the material's constants, the loads and the supports."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import ufl

from ..conditions import BndValue, Condition, listed
from ..errors import InputError, finite, positive, unknown, warn
from ..geometry import SDF
from ..symbols import Expr, zero
from ..terms import ARGUMENTS, Term
from .coefficients import coefficient, wrong_shape
from .problem import Problem
from .supports import Roller, guided

LOCKING = 0.48
"""From this Poisson's ratio on, displacement elements are noticeably too stiff."""


class Solid(Problem):
    """−∇·stress = body_force + density · gravity, for the displacement U."""

    young: Any = None
    """Young's modulus: a number, or a function of x."""
    poisson: Any = 0.3
    """Poisson's ratio."""
    lame: Any = None
    """(λ, μ), instead of `young` and `poisson`."""
    plane = "strain"
    """In 2D, "strain" for a long body or "stress" for a thin one."""
    body_force: Any = None
    """Force on a unit of volume: d numbers, or a function of t and x."""
    density: Any = None
    gravity: Any = None

    def component_names(self) -> list[str]:
        dim = getattr(self.domain, "dimension", None) or (len(self.box[0]) if self.box else 2)
        self.components = dim
        return super().component_names() if self.names else ["ux", "uy", "uz"][:dim]

    def model(self) -> Any:
        model = super().model()
        self._check_material()
        model.finite_strain = self._is_finite()
        linear = lambda t, x, U, DU: in_plane(self._hooke(x, DU), len(x))
        model.F_v_linear = staticmethod(Term("F_v", linear, ARGUMENTS["F_v"]))
        boundary: dict[Any, list] = {}
        for key, given in listed(model):
            condition = self._load(given, model.components)
            if isinstance(key, SDF | str):
                is_partial = len(condition.rows(model.components)) < model.components
                if isinstance(condition, BndValue) and is_partial:
                    condition = guided(condition, model)
            elif isinstance(condition, Roller) and not callable(key):
                for wall in key if isinstance(key, Collection) else [key]:
                    own = (wall,) if isinstance(key, Collection) else wall
                    boundary.setdefault(own, []).append(condition.on_wall(wall))
                continue
            boundary.setdefault(key, []).append(condition)
        model.boundary = boundary
        return model

    def _load(self, condition: Condition, dim: int) -> Condition:
        """The condition as it is applied."""
        return condition

    def _is_finite(self) -> bool:
        return False

    def _check_material(self) -> None:
        if str(self.plane).lower() not in ("strain", "stress"):
            raise unknown("plane", self.plane, ["strain", "stress"])
        if (self.young is None) == (self.lame is None):
            raise InputError(
                f"{type(self).__name__} needs either young and poisson, or lame=(λ, μ)"
            )
        if (self.density is None) != (self.gravity is None):
            raise InputError("a weight needs both density and gravity; or give body_force")
        if self.lame is None:
            ratio = finite("poisson", self.poisson)
            if not callable(self.young):
                positive("young", self.young)
        elif not isinstance(self.lame, list | tuple) or len(self.lame) != 2:
            raise InputError(f"lame must be two numbers, (λ, μ), not {self.lame!r}")
        else:
            first, mu = finite("Lamé's λ", self.lame[0]), positive("Lamé's μ", self.lame[1])
            ratio = first / (2 * (first + mu) or 1e-300)
        if not -1 < ratio < 0.5:
            raise InputError(
                f"Poisson's ratio is {ratio:.3g}, but must lie between -1 and 0.5; "
                "for rubber try 0.47"
            )
        if ratio >= LOCKING:
            warn(
                f"Poisson's ratio {ratio:.4g} is near 0.5, where locking can make the body too "
                "stiff; use order=2 and compare two grids"
            )

    def constants(self, x: Expr) -> tuple[Expr, Expr]:
        """Lamé's λ and μ at x."""
        if self.lame is not None:
            return self.lame
        mu = coefficient(self, "young", x=x) / (2 * (1 + self.poisson))
        return 2 * mu * self.poisson / (1 - 2 * self.poisson), mu

    def _small_strain(self, x: Expr, DU: Expr) -> Expr:
        first, mu = self.constants(x)
        thins = -first / (first + 2 * mu) * ufl.tr(DU) if self.plane.lower() == "stress" else 0.0
        return in_space(ufl.sym(DU), thins)

    def _hooke(self, x: Expr, DU: Expr) -> Expr:
        (first, mu), strain = self.constants(x), self._small_strain(x, DU)
        return 2 * mu * strain + first * ufl.tr(strain) * ufl.Identity(3)

    def _force(self, t: Expr, x: Expr) -> Expr:
        total = zero(len(x))
        for name in ("body_force", "gravity"):
            if getattr(self, name) is not None:
                force = coefficient(self, name, t=t, x=x)
                if force.ufl_shape != x.ufl_shape:
                    raise wrong_shape(name, force, x.ufl_shape)
                total += force * (coefficient(self, "density", x=x) if name == "gravity" else 1)
        return total

    def strain(self, x: Expr, U: Expr, DU: Expr) -> Expr:
        """The 3×3 strain."""
        return self._small_strain(x, DU)

    def stress(self, x: Expr, U: Expr, DU: Expr) -> Expr:
        """The 3×3 Cauchy stress."""
        return self._hooke(x, DU)

    def von_mises(self, x: Expr, U: Expr, DU: Expr) -> Expr:
        """The von Mises stress."""
        deviator = ufl.dev(self.stress(x, U, DU))
        return ufl.sqrt(1.5 * ufl.inner(deviator, deviator))


def in_space(tensor: Expr, zz: Expr = 0.0) -> Expr:
    """A d×d tensor as 3×3."""
    if tensor.ufl_shape == (3, 3):
        return tensor
    return ufl.as_matrix([[*(tensor[i, j] for j in range(2)), 0] for i in range(2)] + [[0, 0, zz]])


def in_plane(tensor: Expr, dim: int) -> Expr:
    """The first d rows and columns."""
    return ufl.as_matrix([[tensor[i, j] for j in range(dim)] for i in range(dim)])
