"""`cahn-hilliard` with these flags: the seconds that its steps take, and more. Prints JSON."""

import json
import sys
import time
import warnings

from ddfem_app.cli.arguments import parse
from ddfem_app.cli.target import find_problem
from ddfem_app.workflows.settings import SETTINGS, settings_for, solver_for, stepper_for

warnings.filterwarnings("ignore", ".*was halved")
options = parse(["cahn-hilliard", *sys.argv[1:]])
problem, shares = find_problem(options.case, options.set, None, {})[1], []
settings = settings_for(problem, **{name: getattr(options, name) for name in SETTINGS})
started = time.perf_counter()
stepper, until = stepper_for(solver_for(problem, settings), settings)
stepper.run(until, [lambda u: shares.append(u.grid.ranks.gather(len(u.grid.cells)))])
history = stepper.history
found = {
    "seconds": time.perf_counter() - started,
    "energy": history["energy"].tolist(),
    "dofs": int(history["dofs"].max()),
    "grids": len(set(history["dofs"])),
    "drift": float(abs(history["integral"][:, 0] / history["integral"][0, 0] - 1).max()),
    "imbalance": max(max(own) / min(own) - 1 for own in shares),
}
print(json.dumps(found))
