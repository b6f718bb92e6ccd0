"""Our side of a job on a CAD part: `job.py '[WARM_UP, JOB]'`, both in JSON. Prints JSON.

The first job loads the libraries and the kernels. The clock includes reading the file.
"""

import json
import resource
import sys
import time
from pathlib import Path
from unittest import mock

from ddfem_app import BndFlux_v, Solver, TotalFlux
from ddfem_app.geometry import load
from ddfem_app.geometry.files.cad.process import stop_idle
from ddfem_app.problems import Clamp, Force
from ddfem_app.problems.cases.jobs import Heat, Stress
from ddfem_app.solvers.engines.embedded import sparse_solvers


def key(part, faces):
    picked = (part.face(point) for face in faces for point in face)
    return tuple({face.number: face for face in picked}.values())


def stress(part, job):
    boundary = {key(part, job["clamp"]): Clamp, key(part, job["load"]): Force(job["force"])}
    problem = Stress(domain=part, boundary=boundary)
    bent = Solver(problem).solve(job.get("tolerance"))
    return [bent], [bent.energy]


def vibration(part, job):
    problem = Stress(domain=part, boundary={key(part, job["clamp"]): Clamp}, **job["material"])
    modes = Solver(problem).modes(job["count"], job.get("tolerance"))
    return modes, [mode.frequency for mode in modes]


def heat(part, job):
    """The value is the heated face's mean temperature above that of the air."""
    heated, air = key(part, job["load"]), job["ambient"]
    cooled = BndFlux_v(lambda t, x, U, DU, n: job["transfer"] * (air - U[0]))
    boundary = {part: cooled, heated: TotalFlux(job["power"])}
    problem = Heat(domain=part, boundary=boundary, conductivity=job["conductivity"])
    warm = Solver(problem).solve(job.get("tolerance"))
    area = warm.integrate(lambda x, U, DU: 1.0, over=heated)
    return [warm], [warm.integrate(lambda x, U, DU: U[0] - air, over=heated) / area]


def run(job):
    started, part = time.perf_counter(), load(job["file"])
    reading = time.perf_counter() - started
    solve = {"stress": stress, "vibration": vibration, "heat": heat}[job["kind"]]
    solutions, values = solve(part, job)
    return {
        "seconds": time.perf_counter() - started,
        "reading": reading,
        "dofs": solutions[0].dofs,
        "values": values,
        "estimate": max(solution.error_estimate for solution in solutions),
    }


if __name__ == "__main__":
    warm_up, timed = json.loads(sys.argv[1])
    with mock.patch.object(sparse_solvers, "DIRECT_FOR_SPLINES", 0):  # to load multigrid's kernels
        run(warm_up)
    for file in Path(warm_up["file"]).parent.glob("free.*"):  # these load the rest of the reader
        load(file).face(1)
    result = run(timed)
    stop_idle()
    reader = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e6
    print(json.dumps(result | {"reader": reader}))
