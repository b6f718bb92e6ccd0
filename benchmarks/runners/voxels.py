"""The conductivity of a porous stack of voxels: `voxels.py ours|volumes`. Prints JSON."""

import json
import sys
import time

import numpy as np
import pyamg
from scipy import ndimage, sparse

from ddfem_app import BndValue, Solver
from ddfem_app.geometry import load
from ddfem_app.problems import Poisson

SIDE = 128


def ours(is_solid):
    ends = [BndValue(float(k), where=lambda x, k=k: abs(x[0] - k * SIDE) < 1e-6) for k in (0, 1)]
    solution = Solver(Poisson(domain=(shape := load(is_solid)), boundary={shape: ends})).solve(0.02)
    flow = abs(solution.flux(ends[0])[0])
    return {"dofs": solution.dofs, "conductivity": flow / SIDE, "error": solution.error_estimate}


def volumes(is_solid):
    """One unknown a voxel, and a flux through each face between two. It has no error estimate."""
    labels = ndimage.label(is_solid)[0]
    is_solid = labels == np.bincount(labels[is_solid]).argmax()
    count, numbers = int(is_solid.sum()), np.full(is_solid.shape, -1, dtype=np.int32)
    numbers[is_solid] = np.arange(count)
    views = (np.moveaxis(numbers, axis, 0) for axis in range(3))
    pairs = np.hstack([[view[:-1].ravel(), view[1:].ravel()] for view in views])
    pairs = pairs[:, pairs.min(axis=0) >= 0]
    links = sparse.csr_array((np.ones(pairs.shape[1]), tuple(pairs)), (count, count))
    cold, hot = (2.0 * np.bincount(end[end >= 0], minlength=count) for end in numbers.T[[0, -1]])
    links += links.T
    matrix = sparse.csr_array(sparse.diags_array(links.sum(axis=1) + cold + hot) - links)
    U = pyamg.ruge_stuben_solver(matrix).solve(hot, tol=1e-5, accel="cg")
    return {"dofs": count, "conductivity": cold @ U / SIDE, "error": None}


if __name__ == "__main__":
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(SIDE,) * 3), 4)
    is_solid, started = noise < np.quantile(noise, 0.7), time.perf_counter()
    found = {"ours": ours, "volumes": volumes}[sys.argv[1]](is_solid)
    print(json.dumps(found | {"seconds": time.perf_counter() - started}))
