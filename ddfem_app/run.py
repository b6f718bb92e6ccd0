"""`python -m ddfem_app.run`: solve a ready-made case, or a Problem in a script."""

from __future__ import annotations

import contextlib
import json
import sys
import traceback
import warnings
from collections.abc import Sequence
from typing import Any

from .cli.arguments import parse
from .cli.job import Job
from .cli.report import listing
from .cli.streams import close_output, only_json
from .cli.target import raised_by_user
from .errors import DDFEMError, DDFEMWarning, InputError
from .solvers import mpi
from .solvers.engine import load_engine
from .timesteppers.interrupts import Interrupted


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line. The status is 0, 1 for a failed solve, 2 for bad input, or 130."""
    try:
        if mpi.launched():
            load_engine("dune").start()
        options = parse(sys.argv[1:] if arguments is None else arguments)
        if options.list:
            print(listing(options.case))
            return 0
        with only_json() if options.json else contextlib.nullcontext(), warnings.catch_warnings():
            warnings.simplefilter("default", DDFEMWarning)
            warnings.showwarning = _show_warning
            job = Job(options)
            job.run()
        if mpi.is_first():
            print(json.dumps(job.result) if options.json else job.summary())
        return 0
    except Interrupted:  # the stepper has said where
        return 130
    except KeyboardInterrupt:
        report, status = "interrupted", 130
    except DDFEMError as error:
        report, status = _line("error", error), 2 if isinstance(error, InputError) else 1
    except MemoryError:
        report, status = "error: out of memory; use a larger h or less refinement", 1
    except Exception as error:
        if (frames := raised_by_user(error)) is None:
            raise
        report, status = "".join(traceback.format_exception(type(error), error, frames)).rstrip(), 2
    mpi.fail(lambda: print(report, file=sys.stderr), status)
    return status


def _line(kind: str, message: object) -> str:
    return f"{kind}: {' '.join(str(message).splitlines())}"


def _show_warning(message: object, *args: Any, **options: Any) -> None:
    if mpi.is_first():
        print(_line("warning", message), file=sys.stderr)


if __name__ == "__main__":
    status = main()
    close_output()
    sys.exit(status)
