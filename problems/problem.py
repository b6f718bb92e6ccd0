"""`Problem`: a shape, an equation and its boundary conditions."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import doors
from ..conditions.listing import check_places, gathered
from ..errors import InputError, finite, is_our_module, unknown, whole
from ..geometry import SDF
from ..geometry.motion import Motion
from ..symbolic import ARGUMENTS, Term, has, model_terms, predicate, scalar_term
from ..writing import PathLike
from .moving import first_shape, shape_function, stating
from .settings import lower_order_of, space_of
from .unread import SCOPES
from .watch import note_read

STRUCTURE = (
    "domain", "boundary", "box", "stretch", "components", "names", "mass", "defaults",
    "implicit_advection", "lower_order",
)  # fmt: skip
SPACE = ("axisymmetric", "periodic")
"""These count as parameters only where a subclass sets them."""
_OPTIONAL = ("initial", "energy", "outFactor_i", "outFactor_e")
SPECIAL = (*STRUCTURE, *SPACE, *ARGUMENTS, "initial", "energy", "prepare")
"""The names that mean something in any Problem."""

_MISSPELT = {name.lower().replace("_", ""): name for name in ARGUMENTS}


@dataclass(frozen=True)
class Family:
    """What a family of problems asks of a solver, which never asks what family it has."""

    solution: Callable[..., Any]
    """The class of its results."""
    is_displacement: bool
    """Whether U is a displacement, so that a constant in it is a rigid motion."""
    load_steps: int | None = None
    """If given, t is the share of the load, which rises in at least so many steps."""

    has_density: bool = False
    """Whether its modes take their mass from a `density`, and so need one."""

    advice: Callable[[int], str | None] = lambda order: None
    """From the order of the elements, a warning if that does not suit."""


class Problem:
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
    mass: Sequence[float] | None = None
    """The diagonal of M; ones by default."""
    implicit_advection = False
    """Whether IMEX schemes take F_c implicitly too."""
    lower_order: Sequence[int] = ()
    """The components that take one degree less than the others, such as a pressure."""

    axisymmetric = False
    """Whether the 2D shape is turned about the axis x = 0. Then x = (r, z)."""
    periodic: Any = ()
    """The axes along which the `box` repeats, such as (0, 1)."""
    defaults: Mapping[str, Any] = {}
    """Settings for the command line, such as `{"h": 0.01, "refine": 2}`."""

    def __init__(self, **parameters: Any) -> None:
        known = {*self.parameters(), *STRUCTURE, *SPACE, *_OPTIONAL}
        for name, value in parameters.items():
            if name not in known:
                raise unknown("parameter", name, [*self.parameters(), "domain", "boundary", "box"])
            setattr(self, name, value)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        SCOPES[cls] = sys._getframe(1).f_code

    if not TYPE_CHECKING:  # it would make any attribute pass

        def __getattribute__(self, name: str) -> Any:
            note_read(self, name)
            return object.__getattribute__(self, name)

    @classmethod
    def _real_names(cls) -> list[str]:
        """The parameters of its family."""
        family = next(base for base in cls.__mro__ if is_our_module(base.__module__))
        return family.parameters()  # type: ignore[attr-defined]

    @classmethod
    def parameters(cls) -> list[str]:
        """The names that keywords may set, besides `domain`, `boundary` and the like."""
        declared = {name for base in cls.__mro__ for name in vars(base).get("__annotations__", ())}
        members = {name: own for base in cls.__mro__[::-1] for name, own in vars(base).items()}
        data = {name for name, own in members.items() if name[0] != "_" and not _is_method(own)}
        below = [base for base in cls.__mro__ if base is not Problem]
        unset = {name for name in SPACE if not any(name in vars(base) for base in below)}
        return sorted(name for name in (data | declared) - {*STRUCTURE, *unset} if name[0] != "_")

    @staticmethod
    def from_model(Model: Any, domain: SDF) -> Problem:
        """A plain model class, whose functions take no `self`, as a Problem on `domain`."""
        carried = (*ARGUMENTS, *_OPTIONAL, *STRUCTURE)
        problem = type(Model.__name__, (Problem,), {"__module__": Model.__module__})()
        vars(problem).update({name: getattr(Model, name) for name in carried if has(Model, name)})
        problem.domain, problem.components = domain, getattr(Model, "dimRange", problem.components)
        return problem

    def prepare(self, solve: Callable[[Problem], Any]) -> None:
        """Compute what the terms need. `solve(other)` solves with this run's own settings."""

    def mass_diagonal(self) -> list[float]:
        """`mass`, checked."""
        m = len(self.component_names())
        given: Any = 1.0 if self.mass is None else self.mass
        mass = [finite("mass", value) for value in (given if np.ndim(given) else [given] * m)]
        if len(mass) != m or min(mass) < 0 or not max(mass):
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
        boundary: dict[Any, list] = {}
        for key, conditions in gathered(self.boundary):
            is_test = callable(key) and not isinstance(key, SDF)
            if is_test:
                key, origin = predicate("a predicate in boundary", key), key
                key.origin = origin  # by which a result may ask for it
            for own in (c for c in conditions if c.is_of_space and c.components is None):
                own.components = list(range(self._dimension()))
            boundary.setdefault(key, []).extend(conditions)
        check_places(boundary.items(), shape)
        data = {n: getattr(self, n) for n in ("outFactor_i", "outFactor_e") if has(self, n)}
        stated = space_of(self, shape, boundary) | self._inertia()
        stated["lower_order"] = lower_order_of(self._lower_order(), len(self.component_names()))
        if function := shape_function(self):
            stated |= {"motion": Motion(function, shape), "mass": tuple(self.mass_diagonal())}
        data |= {"box": box} if (box := stated.pop("box")) is not None else {}
        data |= {"boundary": boundary, "components": len(self.component_names()), "_stated": stated}
        return type(title, (), model_terms(self) | data)

    def _first_shape(self) -> SDF:
        """The domain at t = 0."""
        if function := shape_function(self):
            return first_shape(self, function)
        if not isinstance(self.domain, SDF):
            raise InputError(
                f"{type(self).__name__}.domain is {self.domain!r}; "
                "set it to a shape such as Ball(1, (0, 0))"
            )
        return self.domain

    def _dimension(self) -> int:
        shape = None if self.domain is None else self._first_shape()
        box = self.box.bounds if isinstance(self.box, SDF) else self.box
        return getattr(shape, "dimension", None) or (2 if box is None else len(box[0]))

    def _put_on(self, shape: SDF) -> bool:
        """Take a user's shape as a part of the domain, if the problem has a place for one."""
        return False

    def _lower_order(self) -> Any:
        return self.lower_order

    def _start(self) -> Any:
        """What gives U at t = 0, if anything does."""
        return getattr(self, "initial", None)

    def _inertia(self) -> dict[str, Term]:
        """Its `capacity` or `density`, as `Equation` has them."""
        return {}

    def _family(self) -> Family:
        return Family(doors.Solution, is_displacement=self.component_names()[:2] == ["ux", "uy"])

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

        with stating(self):
            return draw_conditions(self.model(), self._first_shape(), path)


def _is_method(member: Any) -> bool:
    """A lambda is data, as in `source = lambda x: x[0]`."""
    if inspect.isfunction(member):
        return member.__name__ != "<lambda>"
    return isinstance(member, property | staticmethod | classmethod)
