"""Elastic constants that depend on the direction, as 6 × 6 matrices in Voigt's order.

That is xx, yy, zz, yz, xz, xy, with the engineer's shear strains, which are twice the tensor's.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from ..errors import InputError, floats
from ..symbolic import Expr, as_expression, call, length
from ..units import STRESS, Units

VOIGT = ((0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1))


@dataclass(frozen=True)
class Orthotropic:
    """A material with three planes of symmetry, such as wood, a laminate or a printed part.

    `young` is (E₁, E₂, E₃), `shear` is (G₂₃, G₁₃, G₁₂), and `poisson` is (ν₂₃, ν₁₃, ν₁₂), where
    νᵢⱼ is the contraction along j under a pull along i. `axes` gives the directions 1 and 2 as two
    vectors, or as an angle about z in radians. It may be a function of x.
    """

    young: Any
    shear: Any
    poisson: Any
    axes: Any = None

    def _along_axes(self, units: Units) -> np.ndarray:
        """The stiffness in the material's own axes."""
        young, shear = (
            floats(units.number(n, getattr(self, n), STRESS)) for n in ("young", "shear")
        )
        poisson = floats(self.poisson)
        if not young.shape == shear.shape == poisson.shape == (3,) or not min(*young, *shear) > 0:
            raise InputError(
                "Orthotropic takes three positive numbers for young, three for shear, and three "
                "Poisson's ratios"
            )
        compliance = np.diag(1 / np.append(young, shear))
        for (i, j), ratio in zip(VOIGT[3:], poisson, strict=True):
            compliance[i, j] = compliance[j, i] = -ratio / young[i]
        if not np.linalg.eigvalsh(np.nan_to_num(compliance))[0] > 0:
            raise InputError(
                "no material has these Poisson's ratios; they are (ν₂₃, ν₁₃, ν₁₂), and each νᵢⱼ² "
                "is below Eᵢ/Eⱼ"
            )
        return np.linalg.inv(compliance)

    def _directions(self, x: Expr) -> list[Expr]:
        """The three unit vectors."""
        given = as_expression("axes", call("axes", self.axes, {"x": x}))
        if not given.ufl_shape:
            cos, sin = ufl.cos(given), ufl.sin(given)
            given = ufl.as_matrix([[cos, sin, 0.0], [-sin, cos, 0.0]])
        elif given.ufl_shape not in ((2, len(x)), (len(x), len(x))):
            raise InputError(f"axes is an angle, or two vectors of {len(x)} numbers")
        elif not callable(self.axes) and np.linalg.matrix_rank(floats(self.axes)[:2]) < 2:
            raise InputError("the first two axes must be neither zero nor parallel")
        size = given.ufl_shape[1]
        first, second = (
            ufl.as_vector([given[k, a] if a < size else 0.0 for a in range(3)]) for k in (0, 1)
        )
        third = ufl.cross(first, second)
        first, third = first / length(first), third / length(third)
        return [first, ufl.cross(third, first), third]

    def matrix(self, x: Expr, units: Units) -> Expr:
        """The stiffness in the axes of the shape."""
        own = ufl.as_matrix(self._along_axes(units).tolist())
        if self.axes is None:
            return own
        e = self._directions(x)
        # Row (i, j) takes the shape's strains to that along the material's axes i and j.
        entry = lambda i, j, a, b: (e[i][a] * e[j][b] + e[i][b] * e[j][a]) / (2 if i == j else 1)
        turning = ufl.as_matrix([[entry(*pair, *other) for other in VOIGT] for pair in VOIGT])
        return turning.T * own * turning


def checked(given: Any, units: Units, dim: int) -> Any:
    """One material's `stiffness`, as a function of x that gives the matrix."""
    if isinstance(given, Orthotropic):
        return lambda x: given.matrix(x, units)
    if callable(given):
        return given
    matrix = floats(given)
    if matrix.shape != (6, 6) or not np.isfinite(matrix).all():
        raise InputError(f"stiffness is a 6 × 6 matrix, or an Orthotropic, not {given!r:.60}")
    size = np.abs(matrix).max()
    if np.abs(matrix - matrix.T).max() > 1e-6 * size or np.linalg.eigvalsh(matrix)[0] <= 0:
        raise InputError("stiffness must be symmetric and positive definite; check its entries")
    if dim == 2 and np.abs(matrix[3:5, [0, 1, 2, 5]]).max() > 1e-9 * size:
        raise InputError("this stiffness shears the solid out of its plane; solve it in 3D")
    return matrix


def stress_of(stiffness: Expr, strain: Expr) -> Expr:
    """The 3×3 stress of a 3×3 strain."""
    stress = stiffness * ufl.as_vector([strain[i, j] * (1 if i == j else 2) for i, j in VOIGT])
    entry = lambda i, j: stress[VOIGT.index((min(i, j), max(i, j)))]
    return ufl.as_matrix([[entry(i, j) for j in range(3)] for i in range(3)])
