"""The family of small-strain solids whose material has a state, by default von Mises plasticity."""

from __future__ import annotations

import inspect
import math
from dataclasses import replace
from typing import Any

import numpy as np
import ufl

from .. import doors
from ..errors import InputError, finite, whole
from ..symbolic import ARGUMENTS, Expr, Term, as_expression, call, length, vector
from ..symbolic.data import Table
from ..symbolic.past import Past
from ..units import STRESS
from .anisotropy import VOIGT
from .coefficients import Coefficient, coefficient, numbers_of
from .elasticity import Elasticity
from .problem import Family
from .quantities import each_of
from .solid import in_space

_THINNING = 1e-6  # the share of the stress across a plane that its iteration may leave
_ELASTIC = 1 + 1e-10  # times the yield stress, so that a step starts with the elastic tangent


class Plasticity(Elasticity):
    """A solid that yields by von Mises's rule, with isotropic hardening, at small strain.

    t is the share of the load, as for `Hyperelasticity`, so a load that names t may rise and fall.
    For another material with a state, set `state_size` and write `update`.
    """

    hardening: Coefficient = 0.0
    """The slope of the yield stress against the plastic strain, or a `Table` of it against that."""
    load_steps = 2
    """The fewest steps in which the load is applied."""
    state_size = 7
    """How many numbers the material keeps at a point. They start at zero."""

    _dimensions = Elasticity._dimensions | {"hardening": STRESS}

    def update(self, x: Expr, strain: Expr, state: Expr) -> tuple[Expr, Any]:
        """The 3×3 stress and the new state, from the 3×3 strain and the state before the step.

        This is the radial return. Its state is the equivalent plastic strain, and then the plastic
        strain's six entries.
        """
        mu, before = self.constants(x)[1], state[0]
        trial = self.elastic_stress(x, strain - self.as_tensor(state, 1))
        deviator = ufl.dev(trial)
        size = ufl.max_value(
            1.5**0.5 * length(vector([deviator[i, j] for i, j in np.ndindex(3, 3)])), 1e-100
        )
        reached = self._hardened(x, size / _ELASTIC + 3 * mu * before, 3 * mu)
        growth = ufl.conditional(reached > before, reached - before, 0.0)
        flow = 1.5 * growth / size * deviator
        plastic = [state[1 + k] + flow[pair] for k, pair in enumerate(VOIGT)]
        return trial - 2 * mu * flow, [before + growth, *plastic]

    def elastic_stress(self, x: Expr, strain: Expr) -> Expr:
        """The 3×3 stress of a 3×3 strain, by Hooke's law."""
        lam, mu = self.constants(x)
        return 2 * mu * strain + lam * ufl.tr(strain) * ufl.Identity(3)

    @staticmethod
    def as_tensor(state: Expr, start: int = 0) -> Expr:
        """Six entries of a state from `start` on, in Voigt's order, as a symmetric 3×3 tensor."""
        entry = lambda i, j: state[start + VOIGT.index((min(i, j), max(i, j)))]
        return ufl.as_matrix([[entry(i, j) for j in range(3)] for i in range(3)])

    @staticmethod
    def as_state(tensor: Expr) -> list[Expr]:
        """The six entries of a symmetric 3×3 tensor."""
        return [tensor[pair] for pair in VOIGT]

    def _hardened(self, x: Expr, total: Expr, slope: Expr) -> Expr:
        """The plastic strain α at which slope · α and the yield stress add up to the `total`."""

        def solved(given: Any) -> Any:
            if not isinstance(given, Table):
                modulus = as_expression("hardening", call("hardening", given, {"x": x}))
                return (total - self._first_yield(x)) / (slope + modulus)
            first = float(given.ys[0]) or self._first_yield(x)
            rest, reached = total - first, 0.0
            widths = np.diff(given.xs, prepend=0.0).tolist()
            for width, rise in zip(
                widths, np.diff(given.ys, prepend=given.ys[0]).tolist(), strict=True
            ):
                if width:
                    share = ufl.min_value(ufl.max_value(rest / (slope * width + rise), 0.0), 1.0)
                    reached, rest = reached + width * share, rest - slope * width - rise
            return reached + ufl.max_value(rest, 0.0) / slope

        return as_expression(
            "hardening", call("hardening", each_of(self.hardening, solved), {"x": x})
        )

    def _first_yield(self, x: Expr) -> Expr:
        if self._needed("yield_stress") is None:
            raise InputError("Plasticity needs a yield_stress, a material, or a Table as hardening")
        return coefficient(self, "yield_stress", (), x=x)

    def _check_material(self) -> None:
        whole("state_size", self.state_size, 1)
        if self._is_anisotropic:
            raise InputError("Plasticity is isotropic; give young and poisson, not a stiffness")
        super()._check_material()
        each_of(inspect.getattr_static(self, "hardening"), self._check_table)
        for modulus in numbers_of(self.hardening) if not self._overrides("update") else ():
            if finite("hardening", modulus) < 0:
                raise InputError(f"hardening cannot be negative, but is {modulus:g}")

    def _check_table(self, table: Any) -> bool:
        if not isinstance(table, Table):
            return True
        if table.xs[0] < 0 or table.ys[0] < 0 or (np.diff(table.ys) < 0).any():
            raise InputError(
                "a Table of hardening has the plastic strain, from 0 on, and a stress that never "
                "falls; end it at its highest stress"
            )
        given = None if self._is_from_material("yield_stress") else self.yield_stress
        if table.ys[0] and isinstance(given, int | float) and not math.isclose(given, table.ys[0]):
            raise InputError(
                f"the Table of hardening starts at {table.ys[0]:g}, but yield_stress is {given:g}"
            )
        return True

    _has_path = True  # type: ignore[assignment]

    def _steps(self) -> int | None:
        return whole("load_steps", self.load_steps, 1)

    def _family(self) -> Family:
        return replace(super()._family(), solution=doors.PlasticSolution)

    def _lacks(self) -> dict[str, str]:
        lacks = "modes", "prestress", "buckling", "harmonic"
        return super()._lacks() | dict.fromkeys(
            lacks, "Plasticity has only static loads; use Elasticity"
        )

    def model(self) -> Any:
        model = super().model()
        state = lambda x, U, DU: self._updated(x, U, DU)[2]
        model._stated["update"] = Term("update", state, ARGUMENTS["S_i"], lambda expr, m, dim: expr)
        return model

    def _updated(self, x: Expr, U: Expr, DU: Expr) -> tuple[Expr, Expr, Expr]:
        """The strain, the stress and the new state."""
        free, state = self._free_strain(x) * ufl.Identity(3), Past("state", self.state_size).at(x)
        strain = super().strain(x, U, DU)
        stress, new = self._checked(x, strain - free, state)
        if self._is_plane_stress(len(x)):
            # The slope of the stress across the plane is between the bulk modulus and λ + 2μ.
            (lam, mu), ratios = (
                self.constants(x),
                numbers_of(self.poisson) if self.lame is None else [],
            )
            ratio = min(ratios, default=0.0)
            rate = max((1 - 2 * ratio) / (2 - ratio), 0.01)
            for _ in range(math.ceil(math.log(_THINNING) / math.log(rate))):
                across = ufl.variable(strain[2, 2] - stress[2, 2] / (lam + 4 * mu / 3))
                strain = in_space(
                    ufl.as_matrix([[strain[i, j] for j in (0, 1)] for i in (0, 1)]), across
                )
                stress, new = self._checked(x, strain - free, state)
        return strain, stress, new

    def _checked(self, x: Expr, strain: Expr, state: Expr) -> tuple[Expr, Expr]:
        result = self.update(x, strain, state)
        if not isinstance(result, tuple) or len(result) != 2:
            raise InputError("update must return two things: the 3×3 stress, and the new state")
        stress, new = (as_expression("update", part) for part in result)
        if (stress.ufl_shape, new.ufl_shape) != ((3, 3), state.ufl_shape):
            raise InputError(
                f"update gives the shapes {stress.ufl_shape} and {new.ufl_shape}, but must give a "
                f"3×3 stress and as many numbers as state_size, which is {self.state_size}"
            )
        return stress, new

    def strain(self, x: Expr, U: Expr, DU: Expr) -> Expr:
        return self._updated(x, U, DU)[0]

    def stress(self, x: Expr, U: Expr, DU: Expr) -> Expr:
        return self._updated(x, U, DU)[1]

    def energy(self, x: Expr, U: Expr, DU: Expr) -> Expr:
        """That which the stress stores elastically."""
        (lam, mu), stress = self.constants(x), self.stress(x, U, DU)
        return (ufl.inner(stress, stress) - lam / (3 * lam + 2 * mu) * ufl.tr(stress) ** 2) / (
            4 * mu
        )

    def _results(self) -> dict[str, Term]:
        state = lambda x, U, DU: self._updated(x, U, DU)[2]
        own = {"state": state, "plastic_strain": lambda x, U, DU: state(x, U, DU)[0]}
        results = {
            name: term for name, term in super()._results().items() if name != "yield_stress"
        }
        return results | {n: Term(n, term, ("x", "U", "DU")) for n, term in own.items()}
