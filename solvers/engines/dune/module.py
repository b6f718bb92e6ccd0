"""Compiles the engine's C++ into Dune's cache, as one module for 2D and one for 3D."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import importlib.metadata
import importlib.util
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from ....errors import InputError, SolveError
from ..mpi import world
from .petsc import find_library

_HEADERS = ("arrays", "forest", "numbering", "cell", "pattern", "galerkin", "bindings")
_PACKAGES = ("dune-fem", "dune-alugrid", "dune-istl", "mpi4py")
_USUAL_SECONDS = 100
_BUILD = """
import sys
import dune.generator
dune.generator.setFlags("-O3 -DNDEBUG -fvisibility=hidden")
dune.generator.builder.load(sys.argv[1], sys.stdin.read(), "ddfem-app")
"""


def require_dune() -> None:
    """Raise unless Dune and PETSc are installed."""
    if not all(importlib.util.find_spec(name) for name in ("dune", "mpi4py")) or not _versions():
        raise InputError(
            "the dune engine is not installed; run `make dune` in ddfem-app's folder, or with a "
            "compiler, MPI and PETSc at hand, pip install 'ddfem-app[dune]'"
        )
    find_library()


@functools.cache
def _versions() -> list[str]:
    try:
        return [importlib.metadata.version(name) for name in _PACKAGES]
    except importlib.metadata.PackageNotFoundError:
        return []


def cache_folder() -> Path:
    """Where Dune keeps its compiled modules."""
    if "DUNE_PY_DIR" not in os.environ and sys.prefix != sys.base_prefix:
        # The usual place. Asking Dune would add a third of a second to every run.
        return Path(sys.prefix, ".cache", "dune-py", "python", "dune", "generated")
    from dune.packagemetadata import getDunePyDir

    return Path(getDunePyDir(), "python", "dune", "generated")


@functools.cache
def load(dim: int) -> Any:
    """The module for this dimension, compiled first if need be. Collective."""
    text = "".join(Path(__file__).with_name(f"{name}.hh").read_text() for name in _HEADERS)
    identity = repr((text, _versions(), sys.implementation.cache_tag)).encode()
    name = f"ddfem{dim}d_{hashlib.sha256(identity).hexdigest()[:16]}"
    library, ranks = cache_folder() / f"{name}.so", world()
    with ranks.together():
        if ranks.rank == 0:
            source = f"#define DDFEM_DIMENSION {dim}\n#define DDFEM_MODULE {name}\n{text}"
            ensure_built(library, source, f"the Dune engine for {dim}D")
    os.environ.setdefault("ALUGRID_VERBOSITY_LEVEL", "0")
    spec: Any = importlib.util.spec_from_file_location(name, library)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def ensure_built(library: Path, source: str, what: str) -> None:
    """Compile `library`, unless a finished compile has left its marker file beside it."""
    import fcntl

    mark = library.with_suffix(".finished")
    is_built = lambda: mark.exists() and library.exists()
    if is_built():
        return
    print(f"compiling {what} once, about 2 minutes", file=sys.stderr, flush=True)
    try:
        library.parents[4].mkdir(parents=True, exist_ok=True)
        with (library.parents[4] / f"{library.stem}.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if is_built():
                return
            # Make would take what an interrupted compile has left for finished work.
            mark.unlink(missing_ok=True)
            library.unlink(missing_ok=True)
            shutil.rmtree(library.parent / "CMakeFiles" / f"{library.stem}.dir", ignore_errors=True)
            _compile(library, source, lock.fileno())
            mark.touch()
    except OSError as error:
        raise InputError(
            f"cannot write Dune's cache at {error.filename}: {error.strerror}; "
            "set DUNE_PY_DIR to a folder that you may write"
        ) from None


def _compile(library: Path, source: str, lock: int) -> None:
    """Run Dune's builder in a process of its own, outside MPI and with the environment active.

    It inherits the lock, so that even a builder that outlives us is waited for.
    """
    from tqdm import tqdm

    outside = {
        k: v for k, v in os.environ.items() if not k.startswith(("OMPI_", "PMI", "ORTE_", "PRTE_"))
    }
    outside["PATH"] = os.pathsep.join(
        [str(Path(sys.executable).parent), os.environ.get("PATH", "")]
    )
    log = library.parents[4] / f"{library.stem}.log"
    style = "compiling {bar:20} {elapsed}"
    with tempfile.TemporaryFile("w+") as code, log.open("w") as output:
        code.write(source)
        code.seek(0)
        builder = subprocess.Popen(
            [sys.executable, "-c", _BUILD, library.stem],
            stdin=code, stdout=output, stderr=output, env=outside, pass_fds=[lock],
            start_new_session=True,
        )  # fmt: skip
    try:
        with tqdm(total=_USUAL_SECONDS, bar_format=style, leave=False, disable=None) as bar:
            while builder.poll() is None:
                with contextlib.suppress(subprocess.TimeoutExpired):
                    builder.wait(1)
                bar.update(bar.n < _USUAL_SECONDS - 1)
                bar.refresh()
    finally:
        if builder.poll() is None:
            os.killpg(builder.pid, signal.SIGKILL)
            builder.wait()
    if builder.returncode:
        raise SolveError(
            f"Dune could not compile the engine, and {log} says why; "
            "`make dune` installs the compiler and the libraries that it needs"
        )
    log.unlink()
