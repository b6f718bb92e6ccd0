"""Tell Python where the subpackages are that a checkout keeps beside this folder."""

import sys
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path

BESIDE = ("problems", "solvers", "timesteppers")
"""An install has these inside the package, where Python finds them by itself."""

_HERE = Path(__file__).parent


class Finder:
    """An entry of `sys.meta_path`."""

    @staticmethod
    def find_spec(name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        package, _, subpackage = name.partition(".")
        if package == __package__ and subpackage in BESIDE and not (_HERE / subpackage).is_dir():
            return PathFinder.find_spec(name, [str(_HERE.parent)])
        return None


def install() -> None:
    """Come first, since an editable install of another checkout would answer too."""
    sys.meta_path.insert(0, Finder)
