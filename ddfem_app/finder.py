"""Tell Python where those modules are that do not lie under their name in this folder."""

from __future__ import annotations

import sys
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path

BESIDE = ("problems", "solvers", "timesteppers")
"""Subpackages that a checkout keeps beside this folder. An install has them inside it."""

_HERE = Path(__file__).parent


class Finder:
    """An entry of `sys.meta_path`."""

    @staticmethod
    def find_spec(name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        package, _, rest = name.partition(".")
        if package == __package__ and rest in BESIDE and not (_HERE / rest).is_dir():
            return PathFinder.find_spec(name, [str(_HERE.parent)])
        return None


def install() -> None:
    """Come first, since an editable install of another checkout would answer too."""
    sys.meta_path.insert(0, Finder)
