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
from numba.core import cgutils, event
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


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    """The address of an entry of a contiguous array, which is indexed as if flat."""
    return builder.gep(context.make_array(kind)(context, builder, array).data, [index])


def _plus_product(builder: Any, total: Any, weight: Any, address: Any) -> Any:
    """The vector `total`, plus a number times the vector at an address."""
    vector = total.type
    first = builder.insert_element(vector(None), weight, ir.IntType(32)(0))
    weights = builder.shuffle_vector(
        first, first, ir.VectorType(ir.IntType(32), vector.count)(None)
    )
    source = builder.load(builder.bitcast(address, vector.as_pointer()), align=8)
    return builder.fadd(
        total, builder.fmul(weights, source, flags=["contract"]), flags=["contract"]
    )


@intrinsic
def add_scaled(
    context: Any, target: Any, at: Any, weight: Any, source: Any, start: Any, run: Any
) -> tuple[Any, Callable]:
    """In a kernel: `target[at:][:n] += weight * source[start:][:n]`, for a tuple `run` of length n.

    It is one operation on vector registers, which Numba does not make of so short a loop.
    """

    def generate(context: Any, builder: Any, signature: Any, given: list) -> Any:
        to, of = (_address(context, builder, signature.args[k], *given[k : k + 2]) for k in (0, 3))
        to = builder.bitcast(to, ir.VectorType(ir.DoubleType(), len(run)).as_pointer())
        builder.store(_plus_product(builder, builder.load(to, align=8), given[2], of), to, align=8)
        return context.get_dummy_value()

    return types.void(target, types.intp, types.float64, source, types.intp, run), generate


@intrinsic
def combine(
    context: Any, target: Any, at: Any, weights: Any, first: Any, count: Any,
    source: Any, start: Any, rows: Any, run: Any,
) -> tuple[Any, Callable]:  # fmt: skip
    """Like `add_scaled`: `target[at:][:n] = Σ weights[e] * source[start + rows[e]:][:n]`.

    The sum is over `count` numbers e from the `first` on, and stays in registers. If `rows` is an
    integer, it is the distance from one row to the next.
    """
    is_stride, index = isinstance(rows, types.Integer), types.intp

    def generate(context: Any, builder: Any, signature: Any, given: list) -> Any:
        address = lambda k, place: _address(context, builder, signature.args[k], given[k], place)
        vector = ir.VectorType(ir.DoubleType(), len(run))
        total = cgutils.alloca_once_value(builder, vector(None))
        with cgutils.for_range(builder, given[4]) as loop:
            e = builder.add(given[3], loop.index)
            row = builder.mul(loop.index, given[7]) if is_stride else builder.load(address(7, e))
            term = builder.load(address(2, e)), address(5, builder.add(given[6], row))
            builder.store(_plus_product(builder, builder.load(total), *term), total)
        to = builder.bitcast(address(0, given[1]), vector.as_pointer())
        builder.store(builder.load(total), to, align=8)
        return context.get_dummy_value()

    kinds = target, index, weights, index, index, source, index, index if is_stride else rows, run
    return types.void(*kinds), generate


def routine(library: str, name: str, arguments: int) -> types.ExternalFunction:
    """SciPy's BLAS or LAPACK routine, on pointers. It is linked by name, so it can be cached."""
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    binding.add_symbol(f"ddfem_{name}", address)
    return types.ExternalFunction(f"ddfem_{name}", types.void(*[types.voidptr] * arguments))
