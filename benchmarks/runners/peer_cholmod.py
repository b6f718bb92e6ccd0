"""CHOLMOD, as CVXOPT brings it, on the lower triangle that `factors.py` has left. Prints JSON."""

import json
import sys
import time

import numpy as np

started = time.perf_counter()
import cvxopt
from cvxopt import cholmod

loading, given = time.perf_counter() - started, np.load(sys.argv[1])
matrix = cvxopt.spmatrix(given["data"], given["row"].astype(int), given["col"].astype(int))
b, started = cvxopt.matrix(np.ones(matrix.size[0])), time.perf_counter()
cholmod.numeric(matrix, factor := cholmod.symbolic(matrix))
factorised = time.perf_counter()
cholmod.solve(factor, b)
times = loading, factorised - started, time.perf_counter() - factorised
print(json.dumps({"CHOLMOD": times, "seconds": sum(times)}))
