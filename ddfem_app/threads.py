"""Work on all cores. NumPy, SciPy and the compiled kernels let go of the interpreter's lock.

Callers cut their work into parts whose sizes do not depend on the number of threads, and join the
results in order. So these threads change no digit of an answer, though those of BLAS may.
"""

from __future__ import annotations

import collections
import contextlib
import contextvars
import functools
import math
import os
import threading
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from . import cgroups

T = TypeVar("T")

MOST = 8
"""Threads by default. More would only queue for the interpreter's lock."""

_here = threading.local()


def launched() -> bool:
    """Whether mpirun or srun started this process as one of several. Does not start MPI."""
    names = ["OMPI_COMM_WORLD_SIZE", "PMI_SIZE"]
    if "PMIX_RANK" in os.environ:  # Slurm also counts its tasks in a batch script, which is no rank
        names += ["SLURM_STEP_NUM_TASKS", "SLURM_NTASKS"]
    return next((os.environ[name] for name in names if name in os.environ), "1") != "1"


def count() -> int:
    """Return the number of threads: OMP_NUM_THREADS, or one a core within any quota; on MPI one."""
    if getattr(_here, "is_worker", False):
        return 1
    if (asked := os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()).isdecimal():
        return max(int(asked), 1)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return 1 if launched() else min(cores or 1, MOST, *map(math.ceil, cgroups.cpu_quotas()))


@functools.cache
def _pool(size: int) -> Any:
    from concurrent.futures import ThreadPoolExecutor

    return ThreadPoolExecutor(size, "ddfem", lambda: setattr(_here, "is_worker", True))


if hasattr(os, "register_at_fork"):  # a child has none of its parent's threads
    os.register_at_fork(after_in_child=_pool.cache_clear)


@functools.cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401 (it brings a BLAS of its own)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


_lock, _holders, _limit = threading.Lock(), 0, contextlib.ExitStack()


@contextlib.contextmanager
def alone() -> Iterator[None]:
    """Keep BLAS to one thread. Its idle ones spin, on the cores that ours need."""
    global _holders
    with _lock:
        if not _holders and count() > 1:
            _limit.enter_context(_libraries().limit(limits=1))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _limit.close()


def streamed(function: Callable[[Any], T], items: Iterable, pays: bool = True) -> Generator[T]:
    """`map`, on threads if that `pays`. Only a few results are held at once."""
    if not pays or (size := count()) == 1:
        yield from map(function, items)
        return
    waiting: collections.deque = collections.deque()
    with alone():
        try:
            for item in items:
                waiting.append(_pool(size).submit(contextvars.copy_context().run, function, item))
                if len(waiting) > 2 * size:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
        finally:
            for future in waiting:
                if not future.cancel():
                    future.exception()


def each(function: Callable[[Any], T], items: Sequence, pays: bool = True) -> list[T]:
    """Return `list(map(function, items))`. This thread works too, which spares two handovers."""
    if not pays or len(items) < 2 or (size := count()) == 1:
        return list(map(function, items))
    results: list[Any] = [None] * len(items)
    failures: dict[int, BaseException] = {}
    left = collections.deque(range(len(items)))

    def work() -> None:
        while not failures:
            try:
                k = left.popleft()
            except IndexError:
                return
            try:
                results[k] = function(items[k])
            except BaseException as failure:
                failures[k] = failure

    with alone():
        others = [
            _pool(size).submit(contextvars.copy_context().run, work)
            for _ in range(min(size, len(items)) - 1)
        ]
        _here.is_worker = True
        try:
            work()
        finally:
            _here.is_worker = False
            left.clear()
            for future in others:
                if not future.cancel():
                    future.result()
    if failures:
        raise failures[min(failures)]
    return results


def slices(total: int, most: int) -> list[slice]:
    """Equal parts of a range, none longer than `most`, and at least one. Threads come in twos."""
    parts = 2 * -(-total // (2 * most)) if total > most else 1
    return [slice(total * k // parts, total * (k + 1) // parts) for k in range(parts)]


def by_rows(function: Callable[..., Any], arrays: Sequence[Any], most: int) -> Any:
    """Return `function(*arrays)`, computed on threads in slices of at most `most` rows."""
    if len(arrays[0]) <= most:
        return function(*arrays)
    results = each(lambda rows: function(*(a[rows] for a in arrays)), slices(len(arrays[0]), most))
    if isinstance(results[0], tuple):
        return tuple(map(np.concatenate, zip(*results, strict=True)))
    return np.concatenate(results)
