"""`DiffuseDomain`: the choice of a method and of its interface width."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from ..errors import InputError, positive, unknown
from ..geometry import Domain
from . import (
    DDM1,
    DDM2,
    DDM3,
    MDDM1,
    MDDM2,
    MDDM3,
    NDDM,
    NSDDM,
    SBM,
    Band,
    CompactDDM,
    Fitted,
    Mix0DDM,
    Mix1DDM,
    SharpDDM,
)
from .base import Rewritten
from .model import Transformed

_OF_TANH = DDM1, DDM2, DDM3, MDDM1, MDDM2, MDDM3, SBM, Mix0DDM, Mix1DDM, NDDM, NSDDM
METHODS = {repr(method): method for method in (SharpDDM, CompactDDM, *_OF_TANH, Fitted)}


class DiffuseDomain:
    """A method, by its name in any letter case or as a transformer `(Model, omega) -> Model`.

    `epsilon` is the width of the interface. It defaults to the shape's own, if that is set, and
    else to the method's multiple of the finest cell. With no method named, it is SharpDDM, or
    CompactDDM if there is an `epsilon`.
    """

    def __init__(
        self, method: str | Callable[..., type] | None = None, epsilon: float | None = None
    ) -> None:
        if isinstance(method, str):
            by_name = {name.lower(): known for name, known in METHODS.items()}
            if method.lower() not in by_name:
                raise unknown("method", method, METHODS)
            method = by_name[method.lower()]
        if method is not None and not callable(method):
            raise InputError(
                f"a method is a transformer or a name, not {method!r}; "
                f"choose from {', '.join(METHODS)}"
            )
        self.named = method
        """The transformer that was asked for, or None."""
        self.epsilon = None if epsilon is None else positive("epsilon", epsilon)

    @property
    def transformer(self) -> Callable[..., type]:
        return self.named or (SharpDDM if self.epsilon is None else CompactDDM)

    @property
    def name(self) -> str:
        return getattr(self.transformer, "__name__", type(self.transformer).__name__)

    @property
    def band(self) -> Band:
        return getattr(self.transformer, "band", Band())

    def transform(self, Model: type, domain: Domain) -> Transformed:
        """Apply the method to a model."""
        result = self.transformer(Model, domain)
        if not (isinstance(result, type) and issubclass(result, Rewritten)):
            raise InputError(f"the method {self.name} is no transformer; put @transformer on it")
        return replace(result.declared(), method=self.transformer)

    def __repr__(self) -> str:
        return f"DiffuseDomain({self.name!r}, epsilon={self.epsilon})"
