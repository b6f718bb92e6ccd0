"""How a kernel is compiled, and the BLAS routines that one may call."""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import binding
from numba import types
from numba.extending import get_cython_function_address

# Sums may be taken in any order, so that they run in vector registers. NaN keeps its meaning.
_OPTIONS = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}


def kernel(function: Callable[..., Any]) -> Any:
    """Compiled at its first call, and kept on disk if any folder for that can be written."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)


def routine(library: str, name: str, arguments: int) -> Any:
    """One of SciPy's, which takes pointers. It is called by name, or it could not be kept."""
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    binding.add_symbol(f"ddfem_{name}", address)
    return types.ExternalFunction(f"ddfem_{name}", types.void(*[types.voidptr] * arguments))
