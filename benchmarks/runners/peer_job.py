"""As `job.py`, with Netgen and NGSolve at each job's `peer` settings.

The clock includes reading the file and meshing, but not the search for the faces at the points.
"""

import json
import shutil
import sys
import tempfile
import time
from pathlib import Path

import ngsolve as ng
import numpy as np
from netgen import occ

STEEL = {"young": 210e3, "poisson": 0.3}
SPARE_MODES, STEPS = 3, 2
GRADING = 0.6  # coarser than Netgen's default, and enough for 1 %


def name_faces(part, job, edge_size):
    part.faces.name = "rest"
    for name in ("clamp", "load", "peak_on"):
        for point in (point for face in job.get(name, ()) for point in face):
            probe = occ.Vertex(occ.Pnt(*point))
            nearest = min(part.faces, key=probe.Distance)
            nearest.name = name
            if edge_size and name != "load":
                (nearest.edges if name == "clamp" else nearest.faces).maxh = edge_size


def stiffness(space, material, **options):
    u, v = space.TnT()
    nu, mu = material["poisson"], material["young"] / (2 + 2 * material["poisson"])
    shear = ng.InnerProduct(ng.Sym(ng.Grad(u)), ng.Sym(ng.Grad(v)))
    density = 2 * mu * (shear + nu / (1 - 2 * nu) * ng.div(u) * ng.div(v))
    return ng.BilinearForm(density * ng.dx, symmetric=True, **options).Assemble()


def work(form, space, total):
    """f · K⁻¹ f, for a `total` that is spread over the loaded faces."""
    area = ng.Integrate(1, space.mesh.Boundaries("load"))
    load = ng.LinearForm(total / area * space.TestFunction() * ng.ds("load")).Assemble().vec
    state = load.CreateVector()
    state.data = form.mat.Inverse(space.FreeDofs(form.condense), "sparsecholesky") * load
    if form.condense:
        state.data += form.harmonic_extension * state
    return ng.InnerProduct(load, state)


def stress(mesh, order, job):
    space = ng.VectorH1(mesh, order=order, dirichlet="clamp")
    form = stiffness(space, STEEL, condense=order > 3)
    return space, [work(form, space, ng.CF(tuple(job["force"]))) / 2]


def vibration(mesh, order, job):
    space = ng.VectorH1(mesh, order=order, dirichlet="clamp")
    (u, v), matrix = space.TnT(), stiffness(space, job["material"]).mat
    mass = ng.BilinearForm(job["material"]["density"] * u * v * ng.dx, symmetric=True).Assemble()
    inverse = matrix.Inverse(space.FreeDofs(), "sparsecholesky")
    # Subspace iteration. Each step gains (λ / λ′)², for the lowest λ′ that the block leaves out.
    block = ng.MultiVector(matrix.CreateColVector(), job["count"] + SPARE_MODES)
    for vector in block:
        vector.SetRandom()
    for _ in range(STEPS):
        block[:] = inverse * (mass.mat * block).Evaluate()
        block.Orthogonalize(mass.mat)
    values = np.linalg.eigvalsh(ng.InnerProduct(block, (matrix * block).Evaluate()).NumPy())
    return space, (np.sqrt(values[: job["count"]]) / (2 * np.pi)).tolist()


def heat(mesh, order, job):
    space = ng.H1(mesh, order=order)
    u, v = space.TnT()
    terms = job["conductivity"] * ng.grad(u) * ng.grad(v) * ng.dx
    terms += job["transfer"] * u * v * ng.ds("rest")
    form = ng.BilinearForm(terms, symmetric=True).Assemble()
    return space, [work(form, space, job["power"]) / job["power"]]


def run(job, folder):
    order, safety, edge_size, largest = [*job["peer"], 0, 0][:4]
    suffix = Path(job["file"]).suffix.lower()  # Netgen wants it in lower case
    file = shutil.copyfile(job["file"], f"{folder}/part{suffix}")
    started, part = time.perf_counter(), occ.OCCGeometry(file).shape
    if not len(part.solids):
        part = occ.Solid(occ.Sew(list(part.faces)))
    reading = time.perf_counter() - started
    name_faces(part, job, edge_size)
    started = time.perf_counter() - reading
    with ng.TaskManager():
        sizes = {"curvaturesafety": safety, "grading": GRADING, "maxh": largest or 1e10}
        mesh = ng.Mesh(occ.OCCGeometry(part).GenerateMesh(**sizes | job.get("meshing", {})))
        mesh.Curve(job.get("curving", order))
        solve = {f.__name__: f for f in (stress, vibration, heat)}[job["kind"]]
        space, values = solve(mesh, order, job)
    seconds = time.perf_counter() - started
    return {"seconds": seconds, "reading": reading, "dofs": space.ndof, "values": values}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        print(json.dumps([run(job, folder) for job in json.loads(sys.argv[1])][-1]))
