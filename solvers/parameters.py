"""A Problem's attributes as named parameters of its weak form, and the residual's derivatives.

A solve traces a Problem with its plain numbers, so that any Python may be done with them. Here it
is traced again with a symbol for each named attribute, and refused unless that is the same problem.
"""

from __future__ import annotations

import copy
import functools
import inspect
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from ufl.classes import Condition, RealValue

from ..errors import InputError, finite, floats, unknown
from ..geometry import SDF
from ..geometry.piecewise import Choice
from ..problems import Problem
from ..problems.snapshot import ProblemSnapshot
from ..problems.watch import Reads, derived_from, reading
from ..symbolic import Expr, Field, Parameter, inputs, walk
from ..symbolic.data import Sampled
from ..symbolic.nodes import parameters_in
from .algebra.system import System
from .engines.engine import Assembler
from .forms.checks import spread_totals
from .forms.form import WeakForm
from .setup import Setup

_TRIAL = 0.01  # the relative change of the parameters and of U at which a named form is checked
_STEP = 1e-5  # the relative step of a central difference, about the cube root of rounding
_JUMPS = "it decides where a formula jumps; use max_value or min_value, or a part of the domain"


def named_form(setup: Setup, names: Sequence[str], U: np.ndarray) -> WeakForm:
    """The steady form with these attributes as its `parameters`, checked near U. Collective."""
    problem, assembler = setup.snapshot.problem, setup.assembler
    for name in (name for name in names if not hasattr(problem, name)):
        raise unknown("parameter", name, problem.parameters())
    values = {name: finite(name, getattr(problem, name)) for name in names}
    trial = {name: value * (1 - _TRIAL) or _TRIAL for name, value in values.items()}
    try:
        symbols = {name: Parameter(name, setup.form.dim) for name in names}
        form = replace(_form_with(setup, symbols), parameters=values)
        # A function may ask for a value's type, and so treat a symbol differently without failing.
        for pair in (form, setup.form), (replace(form, parameters=trial), _form_with(setup, trial)):
            named, plain = (_residual(System(f, assembler), (1 - _TRIAL) * U) for f in pair)
            gap, size = assembler.embedding.space.ranks.max(np.abs([named - plain, plain]).max(1))
            if not gap <= 1e-8 * size:
                raise InputError("the equations change if it is a symbol")
    except Exception as error:  # the user's own Python may raise anything
        raise _refusal(problem, names, error) from error
    return form


def residual_derivative(
    form: WeakForm, assembler: Assembler, U: np.ndarray, name: str
) -> np.ndarray:
    """∂R/∂p at U for the parameter p of a `named_form`. Collective.

    Where a wall holds an unknown to g, R is U − g. The terms are differentiated exactly. The ghost
    penalty's factors are no formulas, so its small share is a central difference.
    """
    system = System(form.derivative(name), assembler, has_ghost=False)
    system.hold(0.0)
    total, value = system.residual(U), form.parameters[name]
    step = _STEP * (abs(value) or 1.0)
    for change in (step, -step):
        values = {**form.parameters, name: value + change}
        near = System(replace(form, parameters=values), assembler)
        if penalty := near.without(near.batches):
            total += penalty.residual(U) / (2 * change)
    return np.where(system.fixed, -system.values, total)


def _residual(system: System, U: np.ndarray) -> np.ndarray:
    system.hold(0.0)
    return np.where(system.fixed, U - system.values, system.residual(U))


def numbers_of(problem: Problem, name: str) -> np.ndarray:
    """An attribute that is a number, an array or a `Sampled`, as an array."""
    value = getattr(problem, name)
    is_data = not callable(value) and not isinstance(value, bool | str | None)
    array = value.array if isinstance(value, Sampled) else floats(value if is_data else [])
    if not array.size or not np.isfinite(array).all():
        raise InputError(
            f"{type(problem).__name__}.{name} must be a number, an array or a Sampled to serve as "
            f"a parameter, not {value!r:.60}"
        )
    return np.array(array, dtype=float)


def with_values(problem: Problem, arrays: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """What `numbers_of` gives for some attributes, turned back into values of their kinds."""

    def like(old: Any, array: np.ndarray) -> Any:
        if isinstance(old, Sampled):
            return Sampled(array, old.box)
        is_listed = isinstance(old, list | tuple)
        return type(old)(array.tolist()) if is_listed else array if array.ndim else float(array)

    return {name: like(getattr(problem, name), np.asarray(a)) for name, a in arrays.items()}


def changed(problem: Problem, values: Mapping[str, Any], shape: SDF | None = None) -> Problem:
    """A copy with these attributes. It keeps the `shape`, if one is given, and that one's parts."""
    other = copy.copy(problem)
    for name, value in list(vars(other).items()):
        is_kept = inspect.getattr_static(type(other), name, None)
        if isinstance(is_kept, functools.cached_property) and not (
            shape and isinstance(value, SDF)
        ):
            delattr(other, name)
    for name, value in values.items():
        try:
            setattr(other, name, value)
        except AttributeError:
            raise InputError(f"{name} is computed; name what it is computed from") from None
    other._held_shape = shape
    return other


def read_by_shape(problem: Problem) -> tuple[set[str], set[str]]:
    """The attributes that the domain depends on, and those that the box does."""
    other, reads = changed(problem, {}), Reads()
    with reading(other, reads, "shape"):
        other._held_shape = other._first_shape()
    with reading(other, reads, "box"):
        _ = other.box
    return reads.get("shape", set()), reads.get("box", set())


def setup_with(setup: Setup, values: Mapping[str, Any]) -> Setup:
    """The problem with these attributes a little changed, on the same shape and grid."""
    try:
        snapshot = _snapshot_with(setup, values)
        if _thresholds(snapshot) != _thresholds(setup.snapshot):
            raise InputError(_JUMPS)
    except InputError as error:
        raise _refusal(setup.snapshot.problem, list(values), error) from error
    return Setup(snapshot, setup.method, setup.spec, setup.engine, setup)


def _refusal(problem: Problem, names: Sequence[str], cause: Exception) -> InputError:
    title = f"{type(problem).__name__}.{' or '.join(names)}"
    return InputError(f"no derivative can be taken by {title}: {cause}")


def _snapshot_with(setup: Setup, values: Mapping[str, Any]) -> ProblemSnapshot:
    earlier, idle = setup.snapshot, {"prepare": lambda solve: None}
    problem = changed(earlier.problem, {**values, **idle}, earlier.shape)
    snapshot = ProblemSnapshot(problem, lambda other: None, earlier)
    hidden = {
        "prepare() reads it": earlier.read_by_prepare,
        "a function reads it other than through self": snapshot.read_elsewhere,
        "other attributes may be computed from it; make them properties": derived_from(problem),
        _JUMPS: {parameter.name for parameter in parameters_in(_jumps(snapshot))},
    }
    for reason in (reason for reason, names in hidden.items() if not names.isdisjoint(values)):
        raise InputError(reason)
    return snapshot


def _form_with(setup: Setup, values: Mapping[str, Parameter | float]) -> WeakForm:
    """The form of the problem with these attributes, on the same grid."""
    if not set.union(*read_by_shape(setup.snapshot.problem)).isdisjoint(values):
        raise InputError("the shape depends on it")
    form = setup.form_of(_snapshot_with(setup, values).model)
    spread_totals(form, setup.assembler.embedding)
    return form


def _jumps(snapshot: ProblemSnapshot) -> list[Expr]:
    """A user's comparisons, and the data that has no slope."""
    nodes = walk([trace.expression(0.0) for trace in snapshot.traces], inputs)
    return [n for n in nodes if isinstance(n, Condition) or (isinstance(n, Field) and not n.slope)]


def _thresholds(snapshot: ProblemSnapshot) -> list:
    """The numbers that say where a formula jumps, and the parts in which a Piecewise does."""
    nodes = list(walk(_jumps(snapshot), inputs))
    choices = (node.compute for node in nodes if isinstance(node, Field))
    keys = {choice.sameness for choice in choices if isinstance(choice, Choice)}
    return [{float(node) for node in nodes if isinstance(node, RealValue)}, keys]
