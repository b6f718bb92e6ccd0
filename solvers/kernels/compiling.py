"""How a kernel is compiled and cached, and the BLAS routines that it may call."""

import contextlib
import os
import zlib
from collections.abc import Callable
from typing import Any, TypeAlias

import numba
import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import event
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.extending import get_cython_function_address, intrinsic

from ...progress import interruptions

Ints: TypeAlias = np.ndarray
Floats: TypeAlias = np.ndarray

# Sums may be taken in any order, so that they run in vector registers. NaN keeps its meaning.
_OPTIONS = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}


class _CheckedEntries(CompileResultCacheImpl):
    """Cache entries with a checksum of their machine code. Damaged code would crash the process."""

    def reduce(self, compiled: Any) -> tuple[int, tuple]:
        entry = super().reduce(compiled)
        return _checksum(entry), entry

    def rebuild(self, context: Any, stored: tuple[int, tuple]) -> Any:
        checksum, entry = stored
        if checksum != _checksum(entry):
            raise ValueError("the cached kernel is damaged")
        return super().rebuild(context, entry)


def _checksum(entry: tuple) -> int:
    return zlib.crc32(repr(entry[0]).encode())


class _OptionalCache(FunctionCache):
    """Numba's cache on disk, except that a kernel is compiled anew if the cache fails."""

    _impl_class = _CheckedEntries

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # a damaged file may raise anything
            return self._discard()

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception:  # the index is written first, and may now name an outdated file
            self._discard()

    def _discard(self) -> None:
        with contextlib.suppress(OSError):
            os.unlink(self._cache_file._index_path)


class _Announcer(event.Listener):
    """Says on the progress line that Numba is compiling."""

    def on_start(self, _: event.Event) -> None:
        interruptions.append("compiling kernels, for this first run only")

    def on_end(self, _: event.Event) -> None:
        interruptions.pop()


event.register("numba:compile", _Announcer())


def kernel(function: Callable) -> Callable:
    """Compile a function at its first call, and cache it on disk if a folder can be written."""
    compiled = numba.njit(**_OPTIONS)(function)
    with contextlib.suppress(RuntimeError):  # there is no such folder
        compiled._cache = _OptionalCache(function)
    return compiled


@intrinsic
def add_scaled(
    context: Any, target: Any, at: Any, weight: Any, source: Any, start: Any, run: Any
) -> tuple[Any, Callable]:
    """In a kernel: `target[at:][:n] += weight * source[start:][:n]`, for a tuple `run` of length n.

    It is one operation on vector registers, which Numba does not make of so short a loop. Both
    arrays are contiguous, and are indexed as if flat.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: list) -> Any:
        vector = ir.VectorType(ir.DoubleType(), len(run))

        def pointer(k: int) -> Any:
            array = context.make_array(signature.args[k])(context, builder, arguments[k])
            return builder.bitcast(builder.gep(array.data, [arguments[k + 1]]), vector.as_pointer())

        weights = vector(None)
        for k in range(len(run)):
            weights = builder.insert_element(weights, arguments[2], ir.IntType(32)(k))
        product = builder.fmul(weights, builder.load(pointer(3), align=8), flags=["contract"])
        total = builder.fadd(builder.load(pointer(0), align=8), product, flags=["contract"])
        builder.store(total, pointer(0), align=8)
        return context.get_dummy_value()

    return types.void(target, types.intp, types.float64, source, types.intp, run), generate


def routine(library: str, name: str, arguments: int) -> types.ExternalFunction:
    """SciPy's BLAS or LAPACK routine, on pointers. It is linked by name, so it can be cached."""
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    binding.add_symbol(f"ddfem_{name}", address)
    return types.ExternalFunction(f"ddfem_{name}", types.void(*[types.voidptr] * arguments))
