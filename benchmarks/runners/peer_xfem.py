"""The disc test with ngsxfem's CutFEM: `peer_xfem.py CELLS ORDER [DIM]`. Prints JSON.

Nitsche's method with a ghost penalty, and a deformed mesh above P1, as in its own demo.
"""

import atexit
import json
import os
import sys
import time
from math import pi

import ngsolve as ng
import xfem
from ngsolve.meshes import MakeStructured2DMesh, MakeStructured3DMesh
from xfem.lsetcurv import LevelSetMeshAdaptation

if (count := int(os.environ.get("OMP_NUM_THREADS", 1))) > 1:
    ng.SetNumThreads(count)
    (manager := ng.TaskManager()).__enter__()
    atexit.register(manager.__exit__, None, None, None)
started = time.perf_counter()
cells, order = int(sys.argv[1]), int(sys.argv[2])
x, y, h = ng.x, ng.y, 1 / cells
wave = ng.sin(2 * pi * x + 0.3) * ng.cos(pi * y)
exact, source = wave + x * y, (5 * pi**2 + 1) * wave + x * y

centred = lambda *point: tuple(a - 0.5 for a in point)
if sys.argv[3:] == ["3"]:
    mesh, z = MakeStructured3DMesh(False, cells, mapping=centred), ng.z
else:
    mesh, z = MakeStructured2DMesh(False, cells, cells, mapping=centred), 0
geometry = LevelSetMeshAdaptation(mesh, order=order, threshold=0.1, discontinuous_qn=True)
moved = geometry.CalcDeformation(ng.sqrt(x * x + y * y + z * z) - 0.4)
moved, level = moved if order > 1 else None, geometry.lset_p1
cuts = xfem.CutInfo(mesh, level)
active, cut = cuts.GetElementsOfType(xfem.HASNEG), cuts.GetElementsOfType(xfem.IF)
space = xfem.Restrict(ng.H1(mesh, order=order, dgjumps=True), active)
facets = xfem.GetFacetsWithNeighborTypes(mesh, a=active, b=cut)
inside = xfem.dCut(level, xfem.NEG, definedonelements=active, deformation=moved)
rim = xfem.dCut(level, xfem.IF, definedonelements=cut, deformation=moved)
patches = xfem.dFacetPatch(definedonelements=facets, deformation=moved)

(u, v), n, penalty = space.TnT(), ng.Normalize(ng.grad(level)), 10 * order**2 / h
left = xfem.RestrictedBilinearForm(
    space, element_restriction=active, facet_restriction=facets, check_unused=False
)
left += (ng.grad(u) * ng.grad(v) + u * v) * inside
left += (penalty * u * v - ng.grad(u) * n * v - ng.grad(v) * n * u) * rim
left += 0.1 / h**2 * (u - u.Other()) * (v - v.Other()) * patches
right = ng.LinearForm(source * v * inside + exact * (penalty * v - ng.grad(v) * n) * rim)
answer = ng.GridFunction(space)
inverse = left.Assemble().mat.Inverse(space.FreeDofs(), inverse="sparsecholesky")
answer.vec.data = inverse * right.Assemble().vec
seconds = time.perf_counter() - started

precise = xfem.dCut(level, xfem.NEG, order=2 * order + 3, deformation=moved)
miss, size = (ng.Integrate(f**2 * precise, mesh) for f in (answer - exact, exact))
print(json.dumps({"dofs": space.ndof, "seconds": seconds, "error": (miss / size) ** 0.5}))
