"""The solution of a solid: its strains, stresses and reactions."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
import ufl
from numpy.typing import ArrayLike

from ... import doors, threads
from ...errors import InputError, coordinates, recording, whole
from ...geometry.faces import as_key
from ...problems.solid import principal_of, von_mises_of
from ...progress import stages
from ...symbolic import Expr, along, length, nothing, rows
from ...units import LENGTH, STRESS, Dimension
from ...writing import PathLike
from ..algebra.system import System
from ..forms.point_masses import point_masses
from ..grid.cuts import CutDiscretisation
from .balance import loading_of
from .contact_pressure import contact_pressures
from .hot_spots import HotSpot, Peaks, SingularPlace, StressField, marks_of
from .plotting import Columns
from .singularities import SingularEdges
from .solution import Solution, StateFunction

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _with_mean(stress: np.ndarray, smoothed: np.ndarray) -> np.ndarray:
    """3×3 stresses whose mean stress is replaced by the quotient of the `smoothed` columns."""
    change = smoothed[..., 0] / smoothed[..., 1] - np.einsum("...ii", stress) / 3
    return stress + change[..., None, None] * np.eye(3)


class SolidSolution(Solution):
    """U is the displacement, and points are those of the undeformed body."""

    _is_solid = _has_vector = _refines_hot_spots = True

    def strain(self, point: ArrayLike) -> np.ndarray:
        """The d×d strain at a point or at many; Green–Lagrange at finite strain."""
        return self._tensor("strain", point)

    def stress(self, point: ArrayLike) -> np.ndarray:
        """The d×d Cauchy stress. It is recovered from inside, so it holds on the boundary too.

        If the problem is axisymmetric, this and the strain are 3×3, in the order r, z, θ.
        """
        return self._tensor("stress", point)

    def von_mises(self, point: ArrayLike) -> np.ndarray | float:
        """The von Mises stress, with the stress across the plane in 2D."""
        return self._result_at("von_mises", point)[()]

    def reaction(self, piece: object) -> np.ndarray:
        """The force on the body through a piece, a face, a wall, or one of its conditions."""
        return self._inflow(piece, "a reaction")

    def contact_pressure(self, point: ArrayLike) -> np.ndarray | float:
        """The pressure at a point of a face with a `Contact`, or at many. Where it is open, 0."""
        return self._probe(point, functools.partial(contact_pressures, self))[()]

    def bolt_force(self, key: object) -> float:
        """The tension in a bolt, by the key of its `Preload`."""
        shape, keys = self._embedding.spec.region.shape, self._bolt_keys
        same = lambda a, b: as_key(shape, a) == as_key(shape, b) or getattr(a, "name", a) == b
        for k in (k for k, own in enumerate(keys) if same(own, key) or same(key, own)):
            return float(self._integral(self._density("bolt_forces"))[k])
        raise InputError(f"no bolt with a Preload has the key {key!r}")

    @property
    def _bolt_keys(self) -> list[object]:
        keys = {id(c.spread): key for key, c in self._form.model.BT.diffuse}
        return [keys[id(bolt.spread)] for bolt in self.problem._bolts]  # type: ignore[attr-defined]

    def moment(self, piece: object, about: Any = None) -> np.ndarray | float:
        """The moment of the `reaction` about a point, by default the origin; in 2D, a number."""
        dim, about = self._space.dim, self._units.number("about", about, LENGTH)
        centre = np.zeros(dim) if about is None else coordinates("the point of a moment", about)
        if len(centre) != dim:
            raise InputError(f"the point of a moment has {dim} coordinates, not {about!r}")
        equation = self._form.model.BT.equation
        if equation.axisymmetric or equation.periodic:
            raise InputError("an axisymmetric or periodic solid has no moments; ask for a reaction")
        moment = self._resultant(piece, centre)[1]
        return moment if dim == 3 else float(moment[2])

    def _resultant(self, piece: object, centre: np.ndarray) -> list[np.ndarray]:
        """The reaction, and its moment in space about a point."""
        is_deformed = self._form.model.BT.equation.finite_strain
        arms = self._space.nodes - centre + (self._values if is_deformed else 0.0)
        return np.split(self._inflow(piece, "a moment", arms=arms), [-3])

    @functools.cached_property
    def effective_mass(self) -> np.ndarray:
        """Of a mode, the mass that it moves along each axis. All modes move the whole."""
        if self.eigenvalue is None or self.factor is not None or self._setup is None:
            raise InputError("an effective mass is that of a mode; get one from solver.modes")
        form, space, density = self._form, self._space, self._setup.snapshot.equation.density
        assert density is not None
        moved = self._integral(lambda x, U, DU: rows(density(0.0, x, U, DU), U))
        for own in point_masses(form, isinstance(self._embedding, CutDiscretisation)):
            push = System(own, self._setup.assembler, False).residual(self._values.ravel())
            push = push.reshape(self._values.shape)
            moved += space.sharing.total(push * self._values).sum() * space.sharing.total(push)
        moved[0] *= not self._is_axisymmetric
        return moved**2

    def hot_spots(self, count: int = 5) -> list[HotSpot]:
        """The highest local peaks of the von Mises stress that have a limit.

        After a solve to a tolerance it refines further, until the first is within three tolerances.
        Where the yield stress varies, they are ranked by their safety factor.
        """
        count, known = whole("the number of hot spots", count, 1), self._refined
        if self.eigenvalue is not None:
            raise InputError("a mode has no size, and so no hot spots; solve with loads")
        if not known or known[0] < count:
            known += [count, *self._sought(count)]
            del known[:-3]
        return known[1][:count]

    def _sought(self, count: int, floor: float = 0.0) -> tuple[list[HotSpot], SolidSolution | None]:
        """The hot spots, and the solution on a finer grid if that has found them."""
        if self._tolerance is None or not self._refines_hot_spots:
            return self._spots_of(self._stress_field.peaks(count)), None
        strategy = doors.AtHotSpots(self, count, floor)
        with recording() as doubts, stages("refining at the hot spots"), threads.alone():
            spots = strategy.run()
        self._warnings = [*self._warnings, *doubts]
        if strategy.solution is not self:
            strategy.solution._refined += [count, spots, None]
        return spots, None if strategy.solution is self else strategy.solution

    def singular_places(self, count: int = 5) -> list[SingularPlace]:
        """The edges at which the stress has no limit and is high on this grid, the worst first."""
        return self._stress_field.singular_places(whole("the count", count, 1), self._units)

    @property
    def safety_factor(self) -> float:
        """The yield stress over the highest hot spot."""
        if "yield_stress" not in self._results:
            raise InputError("a safety factor needs the yield_stress; set that, or a material")
        return cast(float, self._known_spots[0].safety_factor)

    @functools.cached_property
    def _refined(self) -> list:
        """How many hot spots have been sought, and what `_sought` gave; or nothing."""
        return []

    def _like(self, terms: Sequence[tuple[float, Solution]]) -> Solution:
        other = cast(SolidSolution, super()._like(terms))
        other._far_error = max(self._far_error, *(term._far_error for _, term in terms))  # type: ignore[attr-defined]
        if "_singular_edges" in vars(self) and len(terms) == len(self._terms):
            other._singular_edges = self._singular_edges
        return other

    @functools.cached_property
    def _far_error(self) -> float:
        """The share by which errors that are made elsewhere may change a stress: the energy's."""
        errors = (e.error for name, e in self.estimates.items() if name in ("energy", "U in L2"))
        return max(filter(np.isfinite, errors), default=0.0)

    @functools.cached_property
    def _singular_edges(self) -> SingularEdges:
        return SingularEdges([term._form for _, term in self._terms], self._embedding)

    def _strength(self, x: Expr, U: Expr, DU: Expr) -> Expr:
        return self._results["yield_stress"](x, U, DU) if "yield_stress" in self._results else 1.0

    def _height(self, x: Expr, U: Expr, DU: Expr) -> Expr:
        """What ranks the hot spots."""
        return self._density("von_mises")(x, U, DU) / self._strength(x, U, DU)

    @functools.cached_property
    def _stress_field(self) -> StressField:
        given = self._measure, self._values, self._recovery
        return StressField(*given, self._height, self._singular_edges)

    def _spots_of(self, peaks: Peaks) -> list[HotSpot]:
        strengths, dim = None, self._space.dim
        if "yield_stress" in self._results:
            state = 0 * peaks.points, np.zeros((len(peaks.points), dim, dim))
            read = self._measure.compiled(self._strength, dim)
            strengths = read(peaks.points, *state, material_ids=peaks.materials)
        return self._stress_field.hot_spots(peaks, strengths, self._units)

    def _dimension_of(self, name: str) -> Dimension | None:
        known = {"displacement": LENGTH, "von_mises": STRESS, "principal": STRESS}
        return known.get(name, super()._dimension_of(name)) if self.eigenvalue is None else None

    def plot(self, path: PathLike | None = None, limits: Sequence | None = None) -> Figure:
        """Draw the deformed body with its displacement, von Mises stress, supports and loads.

        `limits` fixes the two colour scales, each as (low, high). Returns the figure.
        """
        from ...pictures.solid import draw_deformed

        if limits is not None or not self._has_hot_spots:
            return self._plot(draw_deformed, path, limits)
        finest, loading = self._finest, None if self._summed else loading_of(self)
        draw = functools.partial(
            draw_deformed, ceiling=finest._ceiling("von_mises"), loading=loading
        )
        return finest._plot(draw, path, None)

    @property
    def _has_hot_spots(self) -> bool:
        return self.eigenvalue is None and self._setup is not None

    @property
    def _known_spots(self) -> list[HotSpot]:
        return self.hot_spots(self._refined[0] if self._refined else 5)

    @property
    def _finest(self) -> Self:
        """That on the grid which the hot spots were found on."""
        return self._refined[2] or self if self._has_hot_spots and self._known_spots else self

    def _marks(self, name: str) -> list[tuple[np.ndarray, str, str]]:
        if name != "von_mises" or not self._has_hot_spots:
            return super()._marks(name)
        return marks_of(
            self._refined[1] if self._refined else self._spots_of(self._stress_field.peaks(1))
        )

    def _ceiling(self, name: str) -> float | None:
        if name != "von_mises" or not self._has_hot_spots:
            return None
        field, strength = self._stress_field, getattr(self.problem, "yield_stress", None) or 1.0
        if callable(strength):
            given = self._measure, self._values, self._recovery, self._density("von_mises")
            field, strength = StressField(*given, self._singular_edges), 1.0
        spots = self._refined[1] if self._refined else []
        return max([field.ceiling * strength, *(spot.value for spot in spots)])

    def _quantities(self) -> dict[str, StateFunction]:
        size, von_mises = lambda x, U, DU: length(U), self._density("von_mises")
        principal = lambda *state: principal_of(self._density("stress")(*state))
        own = {"displacement": size, "von_mises": von_mises, "principal": principal}
        return super()._quantities() | own

    def _density(self, name: str) -> StateFunction:
        if name == "von_mises" and name not in self._results:
            return lambda *state: von_mises_of(self._density("stress")(*state))
        density = super()._density(name)
        if self.eigenvalue is None or name == "von_mises":
            return density
        if name == "energy":
            stress, strain = self._density("stress"), self._density("strain")
            return lambda *state: ufl.inner(stress(*state), strain(*state)) / 2
        # A mode is infinitely small, and has no share in a stress at rest.
        return lambda x, U, DU: along(lambda s: density(x, s * U, s * DU), nothing(1)[0], 1.0)

    def _tensor(self, name: str, point: ArrayLike) -> np.ndarray:
        size = 3 if self._is_axisymmetric else self._space.dim
        return self._result_at(name, point)[..., :size, :size]

    def _result_at(self, name: str, point: ArrayLike) -> np.ndarray:
        """One of the problem's results at a user's points, from the recovered gradient."""
        space = self._space

        def read(x: np.ndarray) -> np.ndarray:
            U, DU = space.at_points(self._values, x)[0], self._gradients_at(x)
            result = self._evaluate(name, x, U, DU, space.material_ids_at(x))
            if name == "stress" and self._mean_stress is not None:
                result = _with_mean(result, space.at_points(self._mean_stress, x)[0])
            self._embedding.check_peak(name, x)
            return result

        return self._probe(point, read)

    def _evaluate(
        self, name: str, x: np.ndarray, U: np.ndarray, DU: np.ndarray, materials: np.ndarray | None
    ) -> np.ndarray:
        dim = self._space.dim
        density = self._measure.compiled(self._density(name), dim)
        return density(x, U, DU.reshape(-1, dim, dim), material_ids=materials)

    @functools.cached_property
    def _mean_stress(self) -> np.ndarray | None:
        """tr σ / 3 as `GradientRecovery.smoothed` gives it, if the solid is nearly incompressible.

        The mean stress is then λ div u, where λ is huge and div u is right only on average.
        """
        if not self._space.components.is_nearly_incompressible:
            return None
        mean = lambda *state: ufl.tr(self._density("stress")(*state)) / 3
        return self._recovery.smoothed(self._measure, mean)

    def _vtk_names(self) -> list[str]:
        return ["von_mises", "stress", "strain"]

    def _vtk_fields(self) -> dict[str, np.ndarray]:
        mesh, spec, fields = self._embedding.output_mesh, self._embedding.spec, {}
        x, is_beyond = mesh.points.copy(), mesh.distance > 1e-6 * spec.finest
        x[is_beyond] = spec.region.pulled_in(x[is_beyond], 0.0)
        U, DU = mesh.reader @ self._values, self._recovery.at_output()
        for name in self._vtk_names():
            result = self._evaluate(name, x, U, DU, mesh.material_ids)
            if name == "stress" and self._mean_stress is not None:
                result = _with_mean(result, mesh.reader @ self._mean_stress)
            fields[name] = np.nan_to_num(result.reshape(len(x), 9) if result.ndim > 1 else result)
        return super()._vtk_fields() | fields

    def _panels(self) -> list[tuple[str, str]]:
        return [("displacement", "displacement"), ("von_mises", "von Mises stress")]

    def _sampler(self) -> Callable[[np.ndarray], np.ndarray]:
        """The columns are U and then the von Mises stress."""
        space, recovery = self._space, self._recovery

        def sample(points: np.ndarray) -> np.ndarray:
            U, DU = recovery.with_values(points)
            stress = self._evaluate("von_mises", points, U, DU, space.material_ids_at(points))
            return np.column_stack([U, np.nan_to_num(stress)])

        return sample

    def _derived(self, points: np.ndarray, U: np.ndarray) -> Columns:
        return {
            "von_mises": ("von Mises stress", self._sampler()(points)[:, -1]),
            "displacement": ("displacement", np.linalg.norm(U, axis=1)),
        }
