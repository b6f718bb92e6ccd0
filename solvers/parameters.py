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

import numpy as np
from ufl.classes import Condition

from ..errors import InputError, finite, unknown
from ..problems.snapshot import ProblemSnapshot
from ..problems.watch import Reads, derived_from, reading
from ..symbolic import Field, Parameter, inputs, walk
from ..symbolic.nodes import parameters_in
from .algebra.system import System
from .engines.engine import Assembler
from .forms.checks import spread_totals
from .forms.form import WeakForm
from .setup import Setup

_TRIAL = 0.01  # the relative change of the parameters and of U at which a named form is checked
_STEP = 1e-5  # the relative step of a central difference, about the cube root of rounding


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
        title = f"{type(problem).__name__}.{' or '.join(names)}"
        raise InputError(f"no derivative can be taken by {title}: {error}") from error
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


def _form_with(setup: Setup, values: Mapping[str, Parameter | float]) -> WeakForm:
    """The form of the problem with these attributes, on the same grid."""
    problem = copy.copy(setup.snapshot.problem)
    for name in list(vars(problem)):
        if isinstance(inspect.getattr_static(type(problem), name, None), functools.cached_property):
            delattr(problem, name)
    for name, value in {**values, "prepare": lambda solve: None}.items():
        setattr(problem, name, value)
    with reading(problem, (reads := Reads())):
        problem._first_shape(), problem.box
    snapshot = ProblemSnapshot(problem, lambda other: None, setup.snapshot)
    hidden = {
        "the shape depends on it": reads[""],
        "prepare() reads it": setup.snapshot.read_by_prepare,
        "a function reads it other than through self": snapshot.read_elsewhere,
        "other attributes may be computed from it; make them properties": derived_from(problem),
        "it decides where a formula jumps; use max_value or min_value": _switching(snapshot),
    }
    for reason in (reason for reason, names in hidden.items() if not names.isdisjoint(values)):
        raise InputError(reason)
    spread_totals(form := setup.form_of(snapshot.model), setup.assembler.embedding)
    return form


def _switching(snapshot: ProblemSnapshot) -> set[str]:
    """The parameters in a user's comparisons, or in the position of data that has no slope."""
    nodes = walk([trace.expression(0.0) for trace in snapshot.traces], inputs)
    jumps = [n for n in nodes if isinstance(n, Condition) or (isinstance(n, Field) and not n.slope)]
    return {parameter.name for parameter in parameters_in(jumps)}
