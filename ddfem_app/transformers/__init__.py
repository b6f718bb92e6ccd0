"""The methods. Each is `(Model, omega) -> Model`, a model on a plain box."""

from .base import Transformer, posttransformer, pretransformer, transformer
from .compact import CompactDDM
from .ddm1 import DDM1
from .fitted import Fitted
from .mix0 import Mix0DDM
from .nitsche import NDDM, NSDDM
from .profile import Band
from .sharp import SharpDDM

__all__ = [
    "DDM1", "NDDM", "NSDDM", "Band", "CompactDDM", "Fitted", "Mix0DDM", "SharpDDM",
    "Transformer", "posttransformer", "pretransformer", "transformer",
]  # fmt: skip
