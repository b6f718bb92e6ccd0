"""The bent block with Netgen and NGSolve, from its STEP file, on all cores. Prints JSON.

python peer_block.py FILE ORDER CELLS_FOR_A_RADIUS
"""

import json
import shutil
import sys
import tempfile
import time

import ngsolve as ng
from netgen import occ

YOUNG, POISSON, FORCE = 210e3, 0.3, 1000.0

folder = tempfile.TemporaryDirectory()
file = shutil.copy(sys.argv[1], f"{folder.name}/part.step")  # Netgen wants the suffix in lower case
started = time.perf_counter()
with ng.TaskManager():
    part, order = occ.OCCGeometry(file).shape, int(sys.argv[2])
    part.faces.Min(occ.X).name, part.faces.Max(occ.X).name = "held", "loaded"
    mesh = ng.Mesh(occ.OCCGeometry(part).GenerateMesh(curvaturesafety=float(sys.argv[3])))
    mesh.Curve(order)

    space = ng.VectorH1(mesh, order=order, dirichlet="held")
    u, v = space.TnT()
    mu = YOUNG / (2 + 2 * POISSON)
    shear = 2 * mu * ng.InnerProduct(ng.Sym(ng.Grad(u)), ng.Sym(ng.Grad(v)))
    bulk = 2 * mu * POISSON / (1 - 2 * POISSON) * ng.div(u) * ng.div(v)
    stiffness = ng.BilinearForm((shear + bulk) * ng.dx, symmetric=True)
    cycle = ng.Preconditioner(stiffness, "bddc", inverse="sparsecholesky")
    stiffness.Assemble()
    area = ng.Integrate(1, mesh, definedon=mesh.Boundaries("loaded"))
    load = ng.LinearForm(-FORCE / area * v[2] * ng.ds("loaded")).Assemble()
    moved = load.vec.CreateVector()
    moved.data = ng.CGSolver(stiffness.mat, cycle.mat, tol=1e-4, maxiter=2000) * load.vec
    energy = ng.InnerProduct(load.vec, moved) / 2

seconds = time.perf_counter() - started
print(json.dumps({"dofs": space.ndof, "error": abs(energy / 30.35 - 1), "seconds": seconds}))
