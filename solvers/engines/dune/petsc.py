"""The little of PETSc that the engine needs, through ctypes. Every call is collective.

petsc4py would have to be built for this Python and this NumPy. The library alone needs no build.
"""

from __future__ import annotations

import ctypes
import ctypes.util
import functools
import itertools
import os
from collections.abc import Callable
from ctypes import byref, c_double, c_int, c_void_p
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from ....errors import InputError
from ..mpi import end_if_alone, world

_REMEDY = (
    "run `make dune` in ddfem-app's folder, or point PETSC_DIR and PETSC_ARCH at a build with real "
    "doubles, hypre and MUMPS"
)
# From PETSc's headers.
_DOUBLE, _INT, _DECIDE, _DEFAULT, _ADD, _NO_MEMORY = 1, 16, -1, -2.0, 2, 55

_serials = itertools.count()
_unused: dict[int, tuple[str, c_void_p]] = {}


@functools.cache
def find_library() -> str:
    """The path or name of PETSc's library, without loading it."""
    if home := os.environ.get("PETSC_DIR"):
        folder = Path(home, os.environ.get("PETSC_ARCH", ""), "lib")
        for pattern in ("libpetsc.so", "libpetsc_real.so", "libpetsc.dylib"):
            if (folder / pattern).exists():
                return str(folder / pattern)
        raise InputError(f"the dune engine finds no PETSc in {folder}; {_REMEDY}")
    if name := ctypes.util.find_library("petsc_real") or ctypes.util.find_library("petsc"):
        return name
    raise InputError(f"the dune engine needs PETSc, which is not installed; {_REMEDY}")


@functools.cache
def library() -> tuple[ctypes.CDLL, Any]:
    """PETSc, started within mpi4py's MPI, and the type of its integers."""
    world()
    try:
        petsc = ctypes.CDLL(find_library())
    except OSError as error:
        raise InputError(f"PETSc does not load ({error}); {_REMEDY}") from None
    petsc.PetscOptionsSetValue(None, b"-no_signal_handler", None)  # a run saves itself at a signal
    if petsc.PetscInitializeNoArguments():
        raise InputError(f"the PETSc in {find_library()} does not start; {_REMEDY}")
    petsc.PetscPushErrorHandler(petsc.PetscReturnErrorHandler, None)
    scalar, size, found = c_int(), ctypes.c_size_t(), c_int()
    petsc.PetscDataTypeFromString(b"scalar", byref(scalar), byref(found))
    petsc.PetscDataTypeGetSize(_INT, byref(size))
    lacks = [] if scalar.value == _DOUBLE else ["real doubles"]
    for package in ("hypre", "mumps"):
        petsc.PetscHasExternalPackage(package.encode(), byref(found))
        lacks += [] if found.value & 1 else [package]
    if lacks:
        raise InputError(f"the PETSc in {find_library()} lacks {' and '.join(lacks)}; {_REMEDY}")
    return petsc, {4: ctypes.c_int32, 8: ctypes.c_int64}[size.value]


def call(name: str, *arguments: object) -> None:
    """An `int` is passed as a PetscInt. Raises `RuntimeError` on all ranks, or ends them."""
    petsc, integer = library()

    def passed(item: object) -> object:
        if isinstance(item, np.ndarray):
            return c_void_p(item.ctypes.data)
        if isinstance(item, int | float):
            return integer(item) if isinstance(item, int) else c_double(item)
        return item.encode() if isinstance(item, str) else item

    if code := getattr(petsc, name)(*map(passed, arguments)):
        text = ctypes.c_char_p()
        petsc.PetscErrorMessage(code, byref(text), None)
        message = f"PETSc failed in {name}: {(text.value or b'').decode() or code}"
        end_if_alone(message)
        raise (MemoryError if code == _NO_MEMORY else RuntimeError)(message)


def fetched(name: str, *arguments: object, kind: type = c_void_p) -> Any:
    """Call a function, and return what it leaves in its last argument."""
    call(name, *arguments, byref(result := kind()))
    return result


@functools.cache
def version() -> tuple[int, int]:
    """PETSc's major and minor version."""
    major, minor = library()[1](), library()[1]()
    call("PetscGetVersionNumber", byref(major), byref(minor), None, None)
    return major.value, minor.value


def _everyone() -> c_void_p:
    library()
    from mpi4py import MPI

    return c_void_p(MPI.COMM_WORLD.handle)


class Object:
    """A PETSc object. Ranks drop it at different times, so only `collect_garbage` destroys it."""

    def __init__(self, kind: str, handle: c_void_p) -> None:
        self._as_parameter_, self._kind, self._serial = handle, kind, next(_serials)

    def __del__(self, unused: dict[int, tuple[str, c_void_p]] = _unused) -> None:
        unused[self._serial] = self._kind, self._as_parameter_


def collect_garbage() -> None:
    """Destroy the objects that all ranks have dropped."""
    for serial in sorted(set.intersection(*world().gather(set(_unused)))):
        kind, handle = _unused.pop(serial)
        call(f"{kind}Destroy", byref(handle))


class Vector(Object):
    """A Vec that shares its memory with `values`, this rank's entries."""

    def __init__(self, values: np.ndarray) -> None:
        self.values = np.array(values, dtype=float)
        sizes = 1, len(values), _DECIDE
        super().__init__("Vec", fetched("VecCreateMPIWithArray", _everyone(), *sizes, self.values))

    def set(self, values: np.ndarray) -> None:
        """Overwrite the entries, and tell PETSc, which would else keep their old norms."""
        array = fetched("VecGetArray", self)
        self.values[:] = values
        call("VecRestoreArray", self, byref(array))


class Matrix(Object):
    """A sparse matrix, of which this rank has `count` rows."""

    def __init__(self, handle: c_void_p, count: int) -> None:
        super().__init__("Mat", handle)
        self.count = count

    @staticmethod
    def of_rows(rows: sparse.csr_array, columns: int, block: int = 1) -> Matrix:
        """The matrix of which this rank has these `rows`, and owns so many `columns`."""
        matrix = Matrix(fetched("MatCreate", _everyone()), rows.shape[0])
        call("MatSetSizes", matrix, rows.shape[0], columns, _DECIDE, _DECIDE)
        call("MatSetBlockSize", matrix, block)
        call("MatSetType", matrix, "aij")
        rows = rows if rows.has_sorted_indices else rows.sorted_indices()
        places = [
            np.ascontiguousarray(array, library()[1]) for array in (rows.indptr, rows.indices)
        ]
        kind = "MPI" if world().size > 1 else "Seq"
        call(f"Mat{kind}AIJSetPreallocationCSR", matrix, *places, np.ascontiguousarray(rows.data))
        return matrix

    def __matmul__(self, other: Matrix) -> Matrix:
        return Matrix(fetched("MatMatMult", self, other, 0, _DEFAULT), self.count)

    def diagonal(self) -> np.ndarray:
        """This rank's part of the diagonal."""
        call("MatGetDiagonal", self, diagonal := Vector(np.zeros(self.count)))
        return diagonal.values

    def add_to_diagonal(self, values: np.ndarray) -> None:
        """Add this rank's `values` to the diagonal, in place."""
        call("MatDiagonalSet", self, Vector(values), _ADD)

    def set_modes(self, modes: np.ndarray) -> None:
        """Set the near null space. The columns must be orthonormal over all ranks."""
        self._modes = [Vector(column) for column in modes.T]
        handles = (c_void_p * len(self._modes))(*(mode._as_parameter_ for mode in self._modes))
        space = fetched("MatNullSpaceCreate", _everyone(), 0, len(handles), handles)
        call("MatSetNearNullSpace", self, Object("MatNullSpace", space))


def configure(solver: Solver | c_void_p, matrix: Matrix, name: str, options: str) -> None:
    """Give a KSP its matrix and its options, as `key=value`. Those in PETSC_OPTIONS win."""
    for key, value in (option.split("=") for option in options.split()):
        if version() >= (3, 26):
            key = key.replace("gmres_cgs_refinement", "orthogonalization_cgs_refinement")
        if not fetched("PetscOptionsHasName", None, None, f"-{name}_{key}", kind=c_int).value:
            call("PetscOptionsSetValue", None, f"-{name}_{key}", value)
    call("KSPSetOptionsPrefix", solver, f"{name}_")
    call("KSPSetOperators", solver, matrix, matrix)
    call("KSPSetFromOptions", solver)


def set_up(solver: Solver | c_void_p) -> None:
    """Factorise or coarsen. Raises `RuntimeError` if that fails, as at a zero pivot."""
    call("KSPSetUp", solver)
    call("KSPSetUpOnBlocks", solver)
    reason = fetched("PCGetFailedReason", fetched("KSPGetPC", solver), kind=c_int).value
    if world().max(abs(reason)):
        raise RuntimeError("PETSc could not factorise the matrix")


class Solver(Object):
    """A KSP. Call it with this rank's entries of b. The caller checks the answer."""

    def __init__(self, matrix: Matrix, name: str, options: str) -> None:
        super().__init__("KSP", fetched("KSPCreate", _everyone()))
        configure(self, matrix, name, options)
        self._matrix, self._b, self._x = matrix, *(Vector(np.zeros(matrix.count)) for _ in "bx")
        self.on_solved: Callable[[int], None] = lambda iterations: None

    def aim(self, tolerance: float, most: int) -> None:
        """Set the relative residual to reach, and the most iterations."""
        call("KSPSetTolerances", self, float(tolerance), _DEFAULT, _DEFAULT, most)

    def __call__(self, b: np.ndarray) -> np.ndarray:
        self._b.set(b)
        try:
            call("KSPSolve", self, self._b, self._x)
        except RuntimeError:  # on all ranks, so the caller can try another way
            return np.full(len(b), np.nan)
        self.on_solved(fetched("KSPGetIterationNumber", self, kind=library()[1]).value)
        return self._x.values.copy()
