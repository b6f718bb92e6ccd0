"""The command line, with a clock on its solve: `command.py ARGUMENTS`. Ends with a line of JSON."""

import json
import sys
import time

from ddfem_app import Solver
from ddfem_app.run import main

solve, times = Solver.solve, []


def timed(*arguments, **options):
    started = time.perf_counter()
    solution = solve(*arguments, **options)
    times.append(time.perf_counter() - started)
    return solution


Solver.solve = timed
if status := main():
    sys.exit(status)
print(json.dumps({"seconds": times[-1]}))  # the outermost call ends last
