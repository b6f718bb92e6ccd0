"""The `@transformer` decorator."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeAlias, overload

from ..errors import InputError
from ..geometry import SDF, Domain
from .model import Extended
from .post import Rewritten, posttransformer
from .pre import pretransformer
from .profile import Band

Rewrite: TypeAlias = Callable[[type[Extended]], type[Extended]]


class Transformer:
    """A method: call it with a model and a shape or Domain for the model on a plain box."""

    def __init__(self, rewrite: Rewrite, band: Band) -> None:
        functools.update_wrapper(self, rewrite)
        self._rewrite, self.band = rewrite, band

    def __call__(self, Model: Any, omega: SDF | Domain) -> type[Rewritten]:
        extended = pretransformer(Model, omega, self.band)
        rewritten = self._rewrite(extended)
        if not (isinstance(rewritten, type) and issubclass(rewritten, extended)):
            raise InputError(
                f"the transformer {self!r} gives {rewritten!r}; "
                "it must return a subclass of the model that it is given"
            )
        BT, remedy = rewritten.BT, "use SharpDDM or NSDDM"
        if BT.constraints and not rewritten.takes_constraints:
            raise InputError(f"{self!r} cannot hold a pressure, as a flow has; {remedy}")
        if BT.equation.motion and not rewritten.S_i_motion:
            raise InputError(f"{self!r} cannot follow a shape that moves; {remedy}")
        return posttransformer(rewritten)

    def __repr__(self) -> str:
        return getattr(self, "__name__", "transformer")


@overload
def transformer(rewrite: Rewrite) -> Transformer: ...
@overload
def transformer(*, band: Band) -> Callable[[Rewrite], Transformer]: ...
def transformer(rewrite: Rewrite | None = None, *, band: Band | None = None) -> Any:
    """Wrap `rewrite(Model) -> Model` in `pretransformer` and `posttransformer`."""
    if rewrite is None:
        return lambda rewrite: Transformer(rewrite, band or Band())
    return Transformer(rewrite, band or Band())
