"""`python -m ddfem_app.solvers.dune`: compile the engine now, so that no run has to."""

import sys

from ..errors import DDFEMError
from .engines.dune.module import load, require_dune
from .engines.dune.petsc import library

if __name__ == "__main__":
    try:
        require_dune()
        library()
        for dim in (2, 3):
            print(f"the Dune engine is ready for {dim}D: {load(dim).__file__}")
    except DDFEMError as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
