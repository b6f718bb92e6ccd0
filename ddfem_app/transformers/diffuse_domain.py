"""`DiffuseDomain`: the choice of a method and of its interface width."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ..errors import InputError, positive, unknown
from ..geometry import Domain
from . import DDM1, NDDM, NSDDM, Band, CompactDDM, Fitted, Mix0DDM
from .model import Transformed
from .post import Rewritten

METHODS = {repr(method): method for method in (CompactDDM, DDM1, Mix0DDM, NDDM, NSDDM, Fitted)}


class DiffuseDomain:
    """A method, by its name in any letter case or as a transformer `(Model, omega) -> Model`.

    `epsilon` is the width of the interface. It defaults to the shape's own, if that is set, and
    else to the method's multiple of the finest cell.
    """

    def __init__(
        self, method: str | Callable[..., Any] = "CompactDDM", epsilon: float | None = None
    ) -> None:
        if isinstance(method, str):
            by_name = {name.lower(): known for name, known in METHODS.items()}
            if method.lower() not in by_name:
                raise unknown("method", method, METHODS)
            method = by_name[method.lower()]
        if not callable(method):
            raise InputError(
                f"a method is a transformer or a name, not {method!r}; "
                f"choose from {', '.join(METHODS)}"
            )
        self.transformer = method
        self.name: str = getattr(method, "__name__", type(method).__name__)
        self.band: Band = getattr(method, "band", Band())
        self.epsilon = None if epsilon is None else positive("epsilon", epsilon)

    def transform(self, Model: Any, domain: Domain) -> Transformed:
        """The model on the box."""
        result = self.transformer(Model, domain)
        if not (isinstance(result, type) and issubclass(result, Rewritten)):
            raise InputError(f"the method {self.name} is no transformer; put @transformer on it")
        return result.declared()

    def __repr__(self) -> str:
        return f"DiffuseDomain({self.name!r}, epsilon={self.epsilon})"
