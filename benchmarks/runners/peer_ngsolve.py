"""Schäfer and Turek's steady cylinder with Netgen and NGSolve: Taylor–Hood on a curved mesh.

python peer_ngsolve.py ORDER EDGE EDGE_ON_THE_CYLINDER
"""

import json
import sys
import time

import ngsolve as ng
from netgen.geom2d import SplineGeometry

order, edge, near = int(sys.argv[1]), float(sys.argv[2]), float(sys.argv[3])
started = time.perf_counter()

channel = SplineGeometry()
channel.AddRectangle((0, 0), (2.2, 0.41), bcs=("wall", "outlet", "wall", "inlet"))
channel.AddCircle((0.2, 0.2), r=0.05, leftdomain=0, rightdomain=1, bc="cylinder", maxh=near)
mesh = ng.Mesh(channel.GenerateMesh(maxh=edge))
mesh.Curve(order)

velocities = ng.VectorH1(mesh, order=order, dirichlet="wall|cylinder|inlet")
space = velocities * ng.H1(mesh, order=order - 1)
(u, p), (v, q) = space.TnT()
state = ng.GridFunction(space)
w, profile = state.components[0], ng.CF((1.2 * ng.y * (0.41 - ng.y) / 0.41**2, 0))
w.Set(profile, definedon=mesh.Boundaries("inlet"))

stokes = 1e-3 * ng.InnerProduct(ng.Grad(u), ng.Grad(v)) - ng.div(u) * q - ng.div(v) * p
equations = ng.BilinearForm((stokes + ng.Grad(u) * u * v) * ng.dx, nonassemble=True)
tangent = ng.BilinearForm((stokes + (ng.Grad(u) * w + ng.Grad(w) * u) * v - 1e-9 * p * q) * ng.dx)
residual, step = state.vec.CreateVector(), state.vec.CreateVector()
for _ in range(20):
    equations.Apply(state.vec, residual)
    step.data = tangent.Assemble().mat.Inverse(space.FreeDofs(), inverse="umfpack") * residual
    state.vec.data -= step
    if step.Norm() < 1e-4 * state.vec.Norm():
        break

equations.Apply(state.vec, residual)
along = ng.GridFunction(space)
along.components[0].Set(ng.CF((1, 0)), definedon=mesh.Boundaries("cylinder"))
drag = -500 * ng.InnerProduct(residual, along.vec)
seconds = time.perf_counter() - started
print(json.dumps({"dofs": space.ndof, "error": abs(drag / 5.579535 - 1), "seconds": seconds}))
