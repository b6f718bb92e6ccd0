"""Tell Python where those modules are that do not lie under their name in this folder."""

import importlib
import sys
from importlib.abc import Loader
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType

BESIDE = ("problems", "solvers", "timesteppers")
"""Subpackages that a checkout keeps beside this folder. An install has them inside it."""

_GATHERED = {
    ("", "symbolic"): "pointwise terms",
    ("", "conditions"): "coupling ownership walls",
    ("geometry.", "geometry.shapes"): "booleans curves edges outline polygon polyhedron sdf "
    "segments transforms",
    ("solvers.", "solvers.grid"): "lagrange memory plan ranks slabs",
    ("solvers.", "solvers.forms"): "batches checks form measure",
    ("solvers.", "solvers.algebra"): "bodies newton singular system",
    ("solvers.", "solvers.results"): "estimate recovery solid_solution solution vtk",
    ("solvers.", "solvers.engines"): "dune embedded engine fitted mpi",
}
MOVED = {
    old + n: f"{new}.{n}" for (old, new), names in _GATHERED.items() for n in names.split()
} | {
    "comparison": "workflows.comparison",
    "diffuse_domain": "transformers.diffuse_domain",
    "files": "writing",
    "geometry.repair": "geometry.shapes.triangles.repair",
    "partial": "symbolic.programs.partial",
    "study": "workflows.settings",
    "solvers.convergence": "workflows.study",
    "solvers.dune.coarse": "solvers.engines.dune.linear",
    "solvers.embedded.linear": "solvers.engines.embedded.sparse_solvers",
    "solvers.embedded.multigrid": "solvers.engines.multigrid",
    "solvers.fitted.tracing": "solvers.engines.fitted.contours",
    "solvers.linear": "solvers.algebra.inverse",
    "solvers.loading": "solvers.algebra.load_steps",
    "solvers.reactions": "solvers.results.boundary.fluxes",
    "solvers.supg": "solvers.forms.terms.supg",
    "timesteppers.checkpoint_format": "timesteppers.checkpoints.file_format",
    "timesteppers.identity": "timesteppers.checkpoints.identity",
    "timesteppers.outputs": "timesteppers.observers.outputs",
    "transformers.weighted": "transformers.model",
}
"""The modules of a release that now go by another name, with all that is below them."""

_HERE = Path(__file__).parent


class _Alias(Loader):
    def __init__(self, name: str) -> None:
        self._name = name

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(self._name)


class Finder:
    """An entry of `sys.meta_path`."""

    @staticmethod
    def find_spec(name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        package, _, rest = name.partition(".")
        if package != __package__ or rest.endswith("__main__"):  # that is run, not imported
            return None
        if rest in BESIDE and not (_HERE / rest).is_dir():
            return PathFinder.find_spec(name, [str(_HERE.parent)])
        for old in (rest, rest.rpartition(".")[0]):
            if old in MOVED:
                new = f"{package}.{MOVED[old]}{rest.removeprefix(old)}"
                return ModuleSpec(name, _Alias(new), is_package=True)
        return None


def install() -> None:
    """Come first, since an editable install of another checkout would answer too."""
    sys.meta_path.insert(0, Finder)
