"""∫ψ for −Δψ = 1 in a model, with Netgen and NGSolve on all cores. Prints JSON.

python peer_model.py FILE ORDER FINENESS, where that is a name such as "coarse"
"""

import json
import shutil
import sys
import tempfile
import time
from pathlib import Path

import ngsolve as ng
from netgen import meshing, occ, stl

path, order, fineness = Path(sys.argv[1]), int(sys.argv[2]), sys.argv[3]
folder = tempfile.TemporaryDirectory()
file = shutil.copy(path, f"{folder.name}/part{path.suffix.lower()}")  # Netgen wants lower case
started = time.perf_counter()
with ng.TaskManager():
    geometry = (occ.OCCGeometry if file.endswith(".step") else stl.STLGeometry)(file)
    mesh = ng.Mesh(geometry.GenerateMesh(getattr(meshing.meshsize, fineness)))
    mesh.Curve(order)
    space = ng.H1(mesh, order=order, dirichlet=".*")
    u, v = space.TnT()
    stiffness = ng.BilinearForm(ng.grad(u) * ng.grad(v) * ng.dx, symmetric=True)
    cycle = ng.Preconditioner(stiffness, "bddc", inverse="sparsecholesky")
    stiffness.Assemble()
    load = ng.LinearForm(v * ng.dx).Assemble()
    psi = load.vec.CreateVector()
    psi.data = ng.CGSolver(stiffness.mat, cycle.mat, tol=1e-4, maxiter=2000) * load.vec
    total = ng.InnerProduct(load.vec, psi)
print(json.dumps({"dofs": space.ndof, "total": total, "seconds": time.perf_counter() - started}))
