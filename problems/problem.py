"""`Problem`: a shape, an equation and its boundary conditions, checked and made into a model."""

from __future__ import annotations

import contextlib
import contextvars
import inspect
import numbers
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import doors
from ..conditions import Condition, Fallback
from ..conditions.keys import check_places, gathered
from ..conditions.kinds import Converter
from ..errors import InputError, finite, floats, is_our_module, unknown, whole
from ..geometry import SDF
from ..geometry.bounds import Bounds
from ..geometry.motion import checked
from ..geometry.summary import as_box
from ..symbolic import ARGUMENTS, Term, has, model_terms, predicate, scalar_term
from ..units import Dimension, Units
from ..writing import PathLike
from .coupling import PLACES, keep_to_volume, places_of
from .free_boundary import FREE, has_speed, motion_of, of_numbers
from .inertia import is_diagonal, rows_with_mass, with_mass
from .quantities import constant_of, converted, has_quantity
from .watch import ProblemType, Reads, is_given, making, note_read, reading, states

STRUCTURE = (
    "domain", "boundary", "box", "stretch", "components", "names", "mass", "defaults",
    "implicit_advection", "shock_capturing", "lower_order", "is_displacement",
)  # fmt: skip
"""The attributes of every Problem, which do not count as its parameters."""
SPACE = ("axisymmetric", "periodic")
"""These count as parameters only where a subclass sets them."""
_OPTIONAL = ("initial", "energy", "outFactor_i", "outFactor_e", *PLACES, *FREE)
SPECIAL = (*STRUCTURE, *SPACE, *ARGUMENTS, "initial", "energy", "prepare", *PLACES)
"""The names that mean something in any Problem."""

_MISSPELT = {name.lower().replace("_", ""): name for name in ARGUMENTS}
_STRIP = 1e-3  # the width of a line's strip, as a share of its length
_ROOM = 1000  # how many of its sizes a shape may move by, in a box that is only there for the axis

_initial_shape: contextvars.ContextVar[tuple[Problem, SDF]] = contextvars.ContextVar("shape")


@dataclass(frozen=True)
class Family:
    """What a kind of problem needs from a solver, which never asks for the Problem's class."""

    solution: Callable[..., Any]
    """The class of its results."""
    is_displacement: bool
    """Whether U is a displacement, so that a constant in it is a rigid motion."""
    lower_order: tuple[int, ...]
    """The components that take one degree less than the others."""
    has_wall_forces: bool = False
    """Whether its results give the force of a fluid on a piece of the boundary."""
    load_steps: int | None = None
    """If given, t is the share of the load, which rises in at least so many steps."""
    has_density: bool = False
    """Whether its modes take their mass from a `density`, and so need one."""
    lacks: Mapping[str, str] = field(default_factory=dict)
    """For "inertia" and for each use of modes, why this problem is refused, if it is."""
    advice: Callable[[int], str | None] = lambda order: None
    """From the order of the elements, a warning if that order does not suit."""
    scheme: str | None = None
    """The scheme of a run in time, if it is not the usual one."""

    @property
    def is_flow(self) -> bool:
        """Whether U holds a velocity and a pressure, as a Taylor–Hood pair."""
        return bool(self.lower_order)


class Problem(metaclass=ProblemType):
    """M ∂ₜU = −∇·(F_c − F_v) + S_i + S_e on `domain`, for a vector U.

    A subclass defines any of `F_c(self, t, x, U)`, `F_v`, `S_i`, `S_e` (each
    `(self, t, x, U, DU)`), `initial(self, x)` and `energy(self, x, U, DU)`, all in UFL. Fluxes are
    m×d and sources have length m. Its other class attributes are parameters, which keywords
    override: `Plate(conductivity=40)`.
    """

    domain: Any = None
    """The shape Ω, or a function or method of t that gives it."""
    boundary: Any = None
    """A dict from pieces of the shape, or walls of the box, to conditions. No entry, no flux."""
    box: Any = None
    """(lower, upper). Where the shape crosses a wall of it, that wall is a real boundary."""
    stretch: Any = None
    """How many times longer than h the cells are along each axis, for a slender body."""
    components: int = 1
    """The length m of U."""
    names: Sequence[str] | None = None
    """What files and pictures call the components."""
    mass: Any = None
    """M: its diagonal (ones by default), a matrix, a Piecewise, or a function of t, x and U."""
    implicit_advection = False
    """Whether IMEX schemes take F_c implicitly too."""
    shock_capturing: bool | None = None
    """Whether F_c gets an artificial viscosity at jumps. By default it does if it is nonlinear."""
    lower_order: Sequence[int] = ()
    """The components that take one degree less than the others, such as a pressure."""
    is_displacement = False
    """Whether U is a solid's displacement, which is checked for large strain and thin parts."""
    axisymmetric = False
    """Whether the 2D shape is turned about the axis x = 0. Then x = (r, z)."""
    periodic: Any = ()
    """The axes along which the `box` repeats, such as (0, 1)."""
    defaults: Mapping[str, Any] = {}
    """Settings for the command line, such as `{"h": 0.01, "refine": 2}`."""

    _dimensions: dict[str, Dimension | None] = {"initial": None}
    """The attributes that may be text such as "2 GPa", each with its dimension if that is fixed."""
    _of_material: tuple[str, ...] = ()
    """The attributes that a `material` gives."""
    _of_value: Dimension | None = None
    _of_flux: Dimension | None = None
    _is_thermal = True
    """Whether powers are in watts. Else forces are in newtons."""

    _made_shape: tuple[dict[str, Any], SDF] | None = None
    _held_shape: SDF | None = None  # in a copy whose attributes vary while its shape stays

    def __init__(self, **parameters: Any) -> None:
        known = {*self.parameters(), *STRUCTURE, *SPACE, *_OPTIONAL}
        for name, value in parameters.items():
            if name not in known:
                raise unknown("parameter", name, [*self.parameters(), "domain", "boundary", "box"])
            setattr(self, name, value)

    if not TYPE_CHECKING:  # it would make any attribute pass

        def __getattribute__(self, name: str) -> Any:
            note_read(self, name)
            if name == "domain":
                return self._domain()
            value = object.__getattribute__(self, name)
            return value if name[0] == "_" or name in STRUCTURE else self._as_number(name, value)

    def _domain(self) -> Any:
        """`domain`. A method of `self` alone gives one shape until what it reads has changed."""
        if self._held_shape is not None:
            return self._held_shape
        given = object.__getattribute__(self, "domain")
        if not inspect.ismethod(given) or [*inspect.signature(given.__func__).parameters] != [
            "self"
        ]:
            return given
        known, shape = self._made_shape or ({}, None)
        if shape is None or states(self, known) != known:
            with reading(self, (reads := Reads())):
                shape = given()
            self._made_shape = (known := states(self, {"domain", *reads.get("", ())})), shape
        for name in known:
            note_read(self, name)
        return shape

    def _as_number(self, name: str, value: Any) -> Any:
        """An attribute in the problem's units. Text is a quantity only in a family's own."""
        dimension = self._dimensions.get(name)
        if self._is_from_material(name):
            usual = value if name == "poisson" else None
            return constant_of(self.material, name, self._system(), dimension, usual)  # type: ignore[attr-defined, arg-type]
        if has_quantity(value, as_text=name in self._dimensions):
            return converted(name, value, self._system(), dimension)
        return value

    def _is_from_material(self, name: str) -> bool:
        """Whether there is a material, and the user has not set this constant of it."""
        is_open = name in self._of_material and not is_given(self, name)
        return is_open and self.material is not None  # type: ignore[attr-defined]

    def _needed(self, name: str) -> Any:
        """A constant, which the material must have if it is to give it."""
        if (value := getattr(self, name)) is None and self._is_from_material(name):
            raise InputError(f"the material has no {name}; set {name} beside it")
        return value

    def _system(self) -> Units:
        """The units that quantities are converted to."""
        shape = None if self.domain is None else self._first_shape()
        return Units(None if shape is None else shape._length_unit(), self._is_thermal)

    def _units(self) -> Converter:
        """Those units, with what conditions and reports need to know."""
        system, power = self._system(), 2 if self._is_axisymmetric else self._dimension() - 1
        known = self._of_value, self._of_flux, power
        return Converter(system.length, system.is_thermal, self._fits(system), *known)

    def _fits(self, system: Units) -> bool:
        """Whether the constants seem to be in these units, so that results may be labelled."""
        return True

    @classmethod
    def _real_names(cls) -> list[str]:
        """The names that mean something to this package: `SPECIAL`, and the family's parameters."""
        family = next(base for base in cls.__mro__ if is_our_module(base.__module__))
        return [*family.parameters(), *SPECIAL]  # type: ignore[attr-defined]

    @classmethod
    def parameters(cls) -> list[str]:
        """The names that keywords may set, besides `domain`, `boundary` and the like."""
        declared = {name for base in cls.__mro__ for name in vars(base).get("__annotations__", ())}
        members = {name: value for base in cls.__mro__[::-1] for name, value in vars(base).items()}
        data = {name for name, value in members.items() if not _is_method(value)}
        below = [base for base in cls.__mro__ if base is not Problem]
        unset = {name for name in SPACE if not any(name in vars(base) for base in below)}
        return sorted(name for name in (data | declared) - {*STRUCTURE, *unset} if name[0] != "_")

    @staticmethod
    def from_model(Model: type, domain: SDF) -> Problem:
        """A plain model class, whose functions take no `self`, as a Problem on `domain`."""
        problem = type(Model.__name__, (Problem,), {"__module__": Model.__module__})()
        for name in (*ARGUMENTS, *_OPTIONAL, *STRUCTURE):
            if has(Model, name):
                setattr(problem, name, getattr(Model, name))
        problem.domain, problem.components = domain, getattr(Model, "dimRange", problem.components)
        return problem

    def prepare(self, solve: Callable[[Problem], Any]) -> None:
        """Compute what the terms need. `solve(other)` solves with this run's own settings."""

    def mass_diagonal(self) -> list[float]:
        """The m entries of `mass`, checked. If that is no such list, 1 in each row that has any."""
        m = len(self.component_names())
        given: Any = 1.0 if self.mass is None else self.mass
        given = given if is_diagonal(given) else rows_with_mass(self, m, self._dimension())
        mass = [finite("mass", value) for value in (given if np.ndim(given) else [given] * m)]
        may_lack = has_speed(self) and not self._family().is_flow  # its shape has the memory
        if len(mass) != m or min(mass) < 0 or not (max(mass) or may_lack):
            raise InputError(
                f"mass must be {m} numbers, none negative and not all zero, not {given!r}"
            )
        return mass

    def model(self) -> Any:
        """The problem as a plain model class, checked, for a transformer."""
        title, shape = type(self).__name__, self._first_shape()
        for name in dir(self):
            meant = _MISSPELT.get(name.lower().replace("_", ""))
            if meant and name[0] != "_" and not has(self, meant) and callable(getattr(self, name)):
                raise InputError(f"{title} defines {name}, which is no term; call it {meant}")
        if not any(has(self, name) for name in ARGUMENTS):
            raise InputError(f"{title} has no equation; define any of {', '.join(ARGUMENTS)}")
        boundary: dict[Any, list[Condition]] = {}
        units, names = self._units(), self.component_names()
        lower_order = self._family().lower_order
        of_flow = [*range(self._dimension()), *lower_order] if lower_order else []
        places = places_of(self, names, units, of_flow)
        for key, conditions in self._conditions():
            if callable(key) and not isinstance(key, SDF | Fallback):
                key, origin = predicate("a predicate in boundary", key), key
                key.origin = origin  # by which a result may ask for it
            for condition in (c for c in conditions if c.is_of_space and c.components is None):
                condition.components = list(range(self._dimension()))
            own = (keep_to_volume(condition, places, names) for condition in conditions)
            boundary.setdefault(key, []).extend(condition.in_units(units) for condition in own)
        check_places(boundary.items(), shape)
        m, (box, periodic) = len(names), self._box_and_periodic(shape, boundary)
        if self.is_displacement and m < self._dimension():
            raise InputError(f"a displacement has a component for each axis, but {title} has {m}")
        stated: dict[str, Any] = {"axisymmetric": self._is_axisymmetric, "periodic": periodic}
        stated |= {"lower_order": lower_order, "places": places, **self._inertia()}
        if not is_diagonal(self.mass):
            stated["capacity"] = with_mass(self, stated.get("capacity"))
        if motion := motion_of(self, shape):
            stated |= {"motion": motion, "mass": tuple(self.mass_diagonal())}
        elif has(self, "F_c") and self.mass is not None:
            with contextlib.suppress(InputError):  # a steady solve hardly needs it
                stated["mass"] = tuple(self.mass_diagonal())
        stated["shock_capturing"] = self.shock_capturing
        stated["positive"] = tuple(
            (name, scalar_term(name, formula, ("x", "U")))
            for name, formula in self._positive().items()
        )
        data = {n: getattr(self, n) for n in ("outFactor_i", "outFactor_e") if has(self, n)}
        data |= {} if box is None else {"box": box}
        data |= {"boundary": boundary, "components": m, "_stated": stated}
        return type(title, (), model_terms(self) | data)

    @property
    def _is_axisymmetric(self) -> bool:
        with making("axisymmetric"):  # a family's term that asks is not the user's own use of it
            return bool(self.axisymmetric)

    def _box_and_periodic(self, shape: SDF, keys: Collection[Any]) -> tuple[Any, tuple[int, ...]]:
        """The model's `box` and its periodic axes, checked. `keys` are those of `boundary`."""
        is_periodic = self.periodic or (self.periodic == 0 and self.periodic is not False)
        given = _strip(shape, self.box, bool(is_periodic)) if shape._is_line else self.box
        if not is_periodic and not self.axisymmetric:
            return given, ()
        box = None if given is None else as_box(given, shape.dimension)
        dim = shape.dimension or (len(box[0]) if box else 2)
        if axes := _periodic_axes(self.periodic, dim - shape._is_line, keys) if is_periodic else ():
            box = box or shape._bounds_in(dim)
        if self.axisymmetric:
            if dim != 2 or 0 in axes:
                raise InputError(
                    "axisymmetric takes a 2D shape in x = (r, z), which may repeat along z alone"
                )
            bounds = shape._bounds_in(2)
            if (
                shape is not self.domain or has_speed(self)
            ) and box is None:  # it moves, and may reach the axis later
                bounds = bounds + _ROOM * np.ptp(bounds) * np.array([[-1.0], [1.0]])
            box = _beside_axis(bounds, box)
        return box, axes

    def _shape_function(self) -> Any:
        """The domain as a function of t alone, or None if it does not move."""
        if isinstance(given := self.domain, SDF | type) or not callable(given):
            return None
        if inspect.ismethod(given) and given.__self__ is self:
            first, *others = inspect.signature(given.__func__).parameters or [""]
            has_self = first == "self" or (others and first not in ("t", "U"))
            given = given if has_self else given.__func__
        if law := of_numbers(self, given):
            return law
        try:
            inspect.signature(given).bind(0.0)
        except TypeError:
            raise InputError("domain must be a shape, or take t alone and give one") from None
        return given

    def _first_shape(self) -> SDF:
        """The domain at t = 0."""
        if (pinned := _initial_shape.get(None)) and pinned[0] is self:
            return pinned[1]
        if function := self._shape_function():
            return checked(function, 0.0)
        if not isinstance(self.domain, SDF):
            raise InputError(
                f"{type(self).__name__}.domain is {self.domain!r}; "
                "set it to a shape such as Ball(1, (0, 0))"
            )
        return self.domain

    @contextlib.contextmanager
    def _pinning_shape(self) -> Iterator[SDF]:
        """Within the block, the domain at t = 0 is one object, so that it can serve as a key."""
        token = _initial_shape.set((self, shape := self._first_shape()))
        try:
            yield shape
        finally:
            _initial_shape.reset(token)

    def _dimension(self) -> int:
        shape = None if self.domain is None else self._first_shape()
        box = self.box.bounds if isinstance(self.box, SDF) else self.box
        return getattr(shape, "dimension", None) or (2 if box is None else len(box[0]))

    def _put_on(self, shape: SDF) -> bool:
        """Take a user's shape as a part of the domain, if the problem has a place for one."""
        return False

    def _start(self) -> Any:
        """The data or function of x that gives U at t = 0, or None."""
        return getattr(self, "initial", None)

    def _conditions(self) -> list[tuple[Any, list[Condition]]]:
        """The entries of `boundary`, as the family takes them."""
        return list(gathered(self.boundary))

    def _positive(self) -> dict[str, Any]:
        """The quantities that shock capturing watches and keeps positive, as functions of U."""
        return {}

    def _inertia(self) -> dict[str, Term]:
        """The `capacity` or the `density` of its `Equation`, by name."""
        return {}

    def _family(self) -> Family:
        lower_order = _checked_lower_order(self.lower_order, len(self.component_names()))
        return Family(doors.Solution, bool(self.is_displacement), lower_order)

    def _results(self) -> dict[str, Term]:
        """The densities that its Solutions report, of x, U, DU and perhaps first t."""
        if not has(self, "energy"):
            return {}
        return {"energy": scalar_term("energy", self.energy, ("x", "U", "DU"))}  # type: ignore[attr-defined]

    def component_names(self) -> list[str]:
        """One name a component: `names`, or else u, or u0, u1, …."""
        m = whole("components", self.components, 1)
        if self.names is None:
            return ["u"] if m == 1 else [f"u{i}" for i in range(m)]
        names = [self.names] if isinstance(self.names, str) else [str(n) for n in self.names]
        if len(names) != m or len(set(names)) != m or not all(names):
            raise InputError(f"names must be {m} different names, one a component, not {names}")
        return names

    def plot(self, path: PathLike | None = None) -> Any:
        """Draw which condition holds where, without solving; returns the Matplotlib figure."""
        from .preview import draw_conditions

        with self._pinning_shape() as shape:
            if shape._is_line:
                raise InputError("a shape of one dimension has no picture of its conditions")
            return draw_conditions(self.model(), shape, path)


def _is_method(member: Any) -> bool:
    """Whether a class member is a method. A lambda is data, as in `source = lambda x: x[0]`."""
    if inspect.isfunction(member):
        return member.__name__ != "<lambda>"
    return isinstance(member, property | staticmethod | classmethod)


def _checked_lower_order(given: Any, m: int) -> tuple[int, ...]:
    rows = list(given) if isinstance(given, list | tuple | range) else [given] * (given is not None)
    if any(isinstance(i, bool) or i not in range(m) for i in rows) or len(set(rows)) == m:
        raise InputError(
            f"lower_order lists some of the components 0 to {m - 1}, but not all, not {given!r}"
        )
    return tuple(sorted(set(map(int, rows))))


def _periodic_axes(given: Any, dim: int, keys: Collection[Any]) -> tuple[int, ...]:
    axes = list(given) if isinstance(given, list | tuple) else [given]
    is_axis = lambda a: isinstance(a, numbers.Integral) and not isinstance(a, bool) and 0 <= a < dim  # type: ignore[operator]
    if not all(map(is_axis, axes)):
        raise InputError(
            f"periodic lists the axes that repeat, out of {tuple(range(dim))}, not {given!r}"
        )
    for key in keys:
        walls = key if isinstance(key, tuple | frozenset | range) else [key]
        for wall in (w for w in walls if isinstance(w, int) and (w - 1) // 2 in axes):
            raise InputError(f"wall {wall} is periodic, and so takes no condition; remove it")
    return tuple(sorted(set(map(int, axes))))


def _strip(line: SDF, box: Any, is_periodic: bool) -> Bounds:
    """The box of a shape of one dimension, from the user's if there is one."""
    start, end = (float(corner[0]) for corner in line._limits(2))
    ends = np.array([start, end]) + _ROOM * (end - start) * np.array([-1, 1]) * (not is_periodic)
    if box is not None:
        ends = floats(getattr(box, "ends", box)).ravel()
    if ends.shape != (2,) or not np.isfinite(ends).all():
        raise InputError("a shape of one dimension needs two ends, or a box such as ((0,), (1,))")
    length = min(end, ends[1]) - max(start, ends[0])
    return np.array([ends[0], 0.0]), np.array([ends[1], _STRIP * abs(length)])


def _beside_axis(bounds: Bounds, box: Bounds | None) -> Bounds | None:
    """The box, with wall 1 on the axis if the shape reaches the axis."""
    (lower, upper), size = bounds, np.ptp(np.nan_to_num(bounds, posinf=0, neginf=0))
    if min(upper[0], box[1][0] if box else np.inf) <= 0:
        raise InputError(
            "an axisymmetric shape lies at r = x[0] ≥ 0, but this one has no such part"
        )
    if max(lower[0], box[0][0] if box else -np.inf) > 1e-9 * size:
        return box
    if box is None and not np.isfinite([lower[1], *upper]).all():
        return None  # it has no end, which is refused with any other such shape
    low, high = box or (lower - size, upper + size)
    return np.array([0.0, low[1]]), high
