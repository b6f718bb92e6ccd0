"""`python -m ddfem_app.run`: solve a ready-made case, or a Problem in a script."""

from __future__ import annotations

import contextlib
import json
import shlex
import sys
from collections.abc import Sequence

from .cli.arguments import parse
from .cli.job import Job
from .cli.report import listing
from .cli.status import close_output, only_json, reported
from .errors import recording
from .solvers.engines import mpi
from .solvers.engines.engine import load_engine
from .solvers.results.report import Context


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line. The status is 0, 1 for a failed solve, 2 for bad input, or 130."""
    return reported(lambda: _run(sys.argv[1:] if arguments is None else arguments))


def _run(arguments: Sequence[str]) -> None:
    if mpi.launched():
        load_engine("dune").start()
    options = parse(arguments)
    if options.list:
        print(listing(options.case))
        return
    with only_json() if options.json else contextlib.nullcontext(), recording() as doubts:
        command = shlex.join(["python", "-m", "ddfem_app.run", *arguments])
        job = Job(options, Context(command, doubts))
        job.run()
    if mpi.is_first():
        print(json.dumps(job.result) if options.json else job.summary())


if __name__ == "__main__":
    status = main()
    close_output()
    sys.exit(status)
