"""The methods. Each is `(Model, omega) -> Model`, a model on a plain box."""

from .base import Transformer, posttransformer, pretransformer, transformer
from .compact import CompactDDM
from .ddm1 import DDM1
from .ddm2 import DDM2
from .ddm3 import DDM3
from .fitted import Fitted
from .mix0 import Mix0DDM
from .mix1 import Mix1DDM
from .modified import MDDM1, MDDM2, MDDM3
from .nitsche import NDDM, NSDDM
from .profile import Band
from .sbm import SBM
from .sharp import SharpDDM

__all__ = [
    "DDM1", "DDM2", "DDM3", "MDDM1", "MDDM2", "MDDM3", "NDDM", "NSDDM", "SBM", "Band", "CompactDDM",
    "Fitted", "Mix0DDM", "Mix1DDM", "SharpDDM", "Transformer", "posttransformer", "pretransformer",
    "transformer",
]  # fmt: skip
