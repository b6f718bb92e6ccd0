"""The Dune engine's linear solvers: PETSc's Krylov methods and multigrid, hypre's, and MUMPS.

Only the smoothers know where one rank ends, so the iterations hardly depend on their number.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator
from ctypes import c_void_p

import numpy as np
from scipy import linalg, sparse

from ...grid import DofMap, EmbeddedDiscretisation
from ..engine import SYMMETRIC, Solve, skewness
from ..multigrid import factorised, linear_level, suits_diagonal_pivots, weak_nodes
from ..saddle import DIRECT_FLOW, Unknowns, block_solver
from . import petsc
from .petsc import Matrix, call, fetched

DIRECT = {2: 40_000, 3: 8_000}
"""Unknowns on all ranks up to which a direct solve is the quicker."""

DIRECT_OFTEN = 400_000
"""The same limit for each rank in 2D, if the matrix serves many solves."""

LAST_RESORT = {2: 3_000_000, 3: 150_000}
"""Unknowns up to which MUMPS takes over where multigrid fails, on one rank. Its factors grow like
their power 4/3 at worst, which tells how many more it takes on several."""

DIRECT_BELOW = 6_000
"""Unknowns up to which the level of order 1, or that of the pressures, is solved exactly."""

MOST_ITERATIONS = 500
# On one rank SuperLU needs no start and solves three times as fast, but in 3D it factorises slowly.
_BEFORE_MUMPS = 3_000
_NEARLY = 0.5  # a skewness that a solid at finite strain may have

# Pivots may take three times the estimated room, and the ordering (AMF) draws no random numbers.
_MUMPS = (
    "ksp_type=preonly pc_factor_mat_solver_type=mumps mat_mumps_icntl_14=200 mat_mumps_icntl_7=2"
)
# hypre's advice for large runs: few coarse points, short interpolation, and a smoother that
# converges however the rows are split.
_HYPRE = "ksp_type=preonly pc_type=hypre " + " ".join(
    f"pc_hypre_boomeramg_{option}"
    for option in (
        *("coarsen_type=HMIS", "agg_nl=1", "agg_num_paths=2", "interp_type=ext+i", "P_max=4"),
        *("no_CF=1", "relax_type_down=l1-Gauss-Seidel", "relax_type_up=backward-l1-Gauss-Seidel"),
    )
)
_GAMG = "ksp_type=preonly pc_type=gamg pc_gamg_coarse_eq_limit=500"
# Without an overlap, the iterations of Cahn–Hilliard and of solids double on a few ranks.
_ILU = (
    "{0}_pc_type=asm {0}_sub_pc_type=ilu {0}_sub_pc_factor_levels={1} "
    "{0}_sub_pc_factor_shift_type=inblocks"
).format
_GMRES = "ksp_pc_side=right ksp_gmres_restart=80 ksp_gmres_cgs_refinement_type=refine_ifneeded"
OPTIONS = {
    "lu": f"{_MUMPS} pc_type=lu",
    "ldl": f"{_MUMPS} pc_type=cholesky",
    "amg2d": _HYPRE,
    "amg3d": f"{_HYPRE} pc_hypre_boomeramg_strong_threshold=0.5",
    "solid2d": f"{_GAMG} pc_gamg_aggressive_coarsening=0",
    "solid3d": _GAMG,
    # A mixture that separates is like a Helmholtz problem. Smoothed aggregates and plain
    # relaxation diverge on it, so the aggregates are plain, and GMRES relaxes in a W-cycle.
    "coupled": f"{_GAMG} pc_gamg_agg_nsmooths=0 pc_mg_cycle_type=w mg_levels_ksp_type=gmres "
    f"mg_levels_ksp_max_it=3 {_ILU('mg_levels', 1)}",
    "fgmres": f"ksp_type=fgmres {_GMRES} {_ILU('sub_0', 1)}",
    # PETSc's CG and FCG give up at a negative curvature, which small cuts can bring. Gropp's
    # variant has the same iterates, and goes on.
    "cg": "ksp_type=groppcg ksp_norm_type=unpreconditioned",
    # For a system above order 1 the cycle is neither definite nor quite symmetric, and CG stalls.
    # On several ranks, the relaxation also needs an overlap.
    "system": f"ksp_type=gmres {_GMRES}",
    "fcg": f"ksp_type=fgmres {_GMRES} sub_0_pc_type=asm sub_0_sub_pc_type=sor",
    "gmres": f"ksp_type=gmres {_GMRES} {_ILU('sub_0', 0)}",
    "cycle": "ksp_type=preonly",
}
"""PETSc's options, by the prefix of each kind of solver."""


class Owned(Unknowns):
    """The chosen unknowns in PETSc's layout: each has one owner, and ranks number them in turn.

    All copies of an unknown must be chosen alike. Every method is collective.
    """

    def __init__(self, dofs: DofMap, chosen: np.ndarray) -> None:
        super().__init__(dofs, chosen)
        self._ranks, self._dofs = dofs.ranks, dofs
        self.is_owned = chosen & dofs.is_owned
        self._owned = np.flatnonzero(self.is_owned)
        self._starts = np.cumsum([0, *self._ranks.gather(len(self._owned))])
        self.count = int(self._starts[-1])
        """The number of chosen unknowns on all ranks."""
        numbers = self.whole(self._starts[self._ranks.rank] + np.arange(len(self._owned)))
        self._numbers = numbers[chosen].astype(np.int32 if self.count < 2**31 else np.int64)

    def vector(self, whole: np.ndarray) -> np.ndarray:
        return whole[self._owned]

    def whole(self, entries: np.ndarray) -> np.ndarray:
        parts = np.zeros(len(self.is_owned))
        parts[self._owned] = entries
        return self._dofs.whole(parts)

    def matrix(self, rows: sparse.csr_array, columns: Owned, block: int = 1) -> Matrix:  # type: ignore[override]
        """A PETSc matrix with full blocks of this size, to relax and coarsen by nodes."""
        rows = super().matrix(rows, columns)
        rows = rows.tobsr((block, block)).tocsr() if block > 1 else rows
        if self._ranks.size > 1:
            rows = self._at_owners(rows, columns)
        return Matrix.of_rows(rows, len(columns._owned), block)

    def _at_owners(self, local: sparse.csr_array, columns: Owned) -> sparse.csr_array:
        """This rank's rows of the sum of all ranks' matrices. Only shared nodes' rows travel."""
        arrays = local.data, columns._numbers[local.indices], local.indptr
        local = sparse.csr_array(arrays, (local.shape[0], columns.count))
        owners = self._starts.searchsorted(self._numbers, "right") - 1
        stays = self.is_owned[self.chosen]
        parcels: list[tuple[np.ndarray, ...] | None] = [None] * self._ranks.size
        for rank in np.unique(owners[~stays]).tolist():
            rows = np.flatnonzero(~stays & (owners == rank))
            entries = local[rows].tocoo()
            places = self._numbers[rows] - self._starts[rank]
            parcels[rank] = entries.data, places[entries.row].astype(np.int32), entries.col
        (kept := local[stays]).sort_indices()
        if not (given := list(filter(None, self._ranks.exchange(parcels)))):
            return kept
        values, *places = map(np.concatenate, zip(*given, strict=True))
        return _with_zeros(kept, sparse.csr_array((values, places), kept.shape))


def _with_zeros(first: sparse.csr_array, second: sparse.csr_array) -> sparse.csr_array:
    """The sum of two matrices. SciPy's would drop the stored zeros that keep a block full."""
    rows = np.flatnonzero(np.diff(second.indptr))
    parts = [
        (part.data, part.row, part.col) for part in (first[rows].tocoo(), second[rows].tocoo())
    ]
    values, *places = map(np.concatenate, zip(*parts, strict=True))
    sums = sparse.csr_array((values, places), (len(rows), first.shape[1]))
    order = np.arange(first.shape[0])
    order[rows] = len(order) + np.arange(len(rows))
    return sparse.vstack([first, sums], "csr")[order]


class Solvers:
    """The solvers for one grid's unknowns. Everything here is collective."""

    def __init__(self, embedding: EmbeddedDiscretisation, dofs: DofMap) -> None:
        self._embedding, self._space = embedding, embedding.space
        self._dofs, self._ranks = dofs, dofs.ranks
        self.iterations = 0
        """The iterations of CG and GMRES with multigrid, in all solves so far."""

    @functools.cached_property
    def _all(self) -> Owned:
        return Owned(self._dofs, np.ones(len(self._dofs.entries), dtype=bool))

    @functools.cached_property
    def _of_velocities(self) -> Solvers:
        return Solvers(self._embedding, self._dofs.primal)

    def __call__(
        self, matrix: sparse.csr_array, modes: np.ndarray, tolerance: float, often: bool
    ) -> Iterator[Solve]:
        """See `Assembler.solvers`."""
        space, dim, ranks = self._space, self._space.dim, self._ranks
        size, skew = self._all.count, ranks.max(skewness(matrix))
        direct = DIRECT_OFTEN * ranks.size if often and dim == 2 else DIRECT[dim]
        ways: list[Callable[[], Solve]] = []
        if space.constraints and size > DIRECT_FLOW[dim]:
            cycle_of = functools.partial(self._of_velocities._multigrid, "cycle", skew, tolerance)
            settings = tolerance, self._embedding, cycle_of, _Pressures
            ways.append(lambda: block_solver(matrix, modes, *settings))
        elif not space.constraints and size > direct and self._has_diagonal(matrix):
            general = "gmres" if space.m == 1 or skew < _NEARLY else "fgmres"
            first = (
                "cg" if min(space.m, space.order) == 1 else "fcg" if ranks.size > 1 else "system"
            )
            names = [first, general] if skew < SYMMETRIC else [general]
            ways += [
                functools.partial(self._multigrid, n, skew, tolerance, matrix, modes) for n in names
            ]
        if size <= LAST_RESORT[dim] * ranks.size**0.75 or not ways:
            is_small = ranks.size == 1 and size <= (direct if dim == 2 else _BEFORE_MUMPS)
            if is_small and suits_diagonal_pivots(matrix, space):
                ways.append(lambda: self._by_superlu(matrix))
            ways.append(lambda: self._direct(matrix, _exact(skew)))
        for way in ways:
            with contextlib.suppress(RuntimeError):  # an exactly zero pivot, on every rank
                yield way()

    def _by_superlu(self, matrix: sparse.csr_array) -> Solve:
        """SuperLU on nodes sorted by position. ALUGrid's numbering is several times slower."""
        order = np.lexsort(self._space.nodes[self._dofs.nodes].T)
        solve, back = factorised(matrix[order][:, order]), order.argsort()
        return lambda b: solve(b[order])[back]

    def _has_diagonal(self, matrix: sparse.csr_array) -> bool:
        return all(self._ranks.gather(self._dofs.whole(matrix.diagonal()).all()))

    def _on_whole(self, solver: petsc.Solver) -> Solve:
        petsc.set_up(solver)
        petsc.collect_garbage()
        return lambda b: self._all.whole(solver(self._all.vector(b)))

    def _direct(self, matrix: sparse.csr_array, name: str) -> Solve:
        petsc.collect_garbage()
        whole = self._all.matrix(matrix, self._all)
        return self._on_whole(petsc.Solver(whole, name, OPTIONS[name]))

    def _multigrid(
        self, name: str, skew: float, tolerance: float, matrix: sparse.csr_array, modes: np.ndarray
    ) -> Solve:
        """A Krylov solver with multigrid, whose PETSc options are those of `name`.

        Above order 1 a cycle smooths, solves for the weak nodes, corrects on the P1 level, and then
        repeats the first two in reverse.
        """
        petsc.collect_garbage()
        space, m = self._space, self._space.m
        solver = petsc.Solver(
            self._all.matrix(matrix, self._all, self._dofs.block), name, OPTIONS[name]
        )
        if name != "cycle":
            solver.aim(tolerance, MOST_ITERATIONS)
            solver.on_solved = self._count
        cycle, scale = fetched("KSPGetPC", solver), modes[:, :m].sum(axis=1)
        up, coarse = sparse.diags_array(scale, format="csr"), self._all
        if space.order > 1:
            call("PCSetType", cycle, "composite")
            call("PCCompositeSetType", cycle, 2)  # multiplicative and symmetric
            parts = map(functools.partial(_added, cycle), range(3))
            call("PCSetType", smoother := next(parts), "sor")
            call("PCSetFromOptions", smoother)
            if (weak := self._weak(matrix, scale)).count:
                same = sparse.eye_array(len(scale), format="csr")
                self._set_correction(
                    next(parts), weak, same, weak.matrix(matrix, weak), _exact(skew)
                )
            coarse, interpolation = self._order_one
            cycle, up = next(parts), up @ interpolation
        # In these unknowns a constant is all ones again, which classical multigrid assumes.
        coarse_matrix = coarse.matrix(
            up.T.tocsr() @ (matrix @ up), coarse, self._dofs.subset(coarse.chosen).block
        )
        if space.order > 1 and coarse.count <= DIRECT_BELOW:
            kind = _exact(skew)
        elif self._dofs.block == 1 or space.constraints:
            kind = f"amg{space.dim}d"
        else:
            kind = f"solid{space.dim}d" if skew < _NEARLY else "coupled"
            near_null = coarse.vector(modes / scale[:, None])[:, : None if skew < _NEARLY else m]
            factor = linalg.cholesky(self._ranks.sum(near_null.T @ near_null))
            coarse_matrix.set_modes(linalg.solve_triangular(factor, near_null.T, trans="T").T)
        self._set_correction(cycle, coarse, up, coarse_matrix, kind)
        return self._on_whole(solver)

    def _count(self, iterations: int) -> None:
        self.iterations += iterations

    def _set_correction(
        self, part: c_void_p, some: Owned, up: sparse.csr_array, matrix: Matrix, name: str
    ) -> None:
        """Make the preconditioner `part` a Galerkin correction in `some` columns of `up`."""
        call("PCSetType", part, "galerkin")
        once = sparse.diags_array(1.0 * self._all.is_owned, format="csr") @ up
        call("PCGalerkinSetInterpolation", part, self._all.matrix(once, some))
        petsc.configure(inner := fetched("PCGalerkinGetKSP", part), matrix, name, OPTIONS[name])
        petsc.set_up(inner)

    def _weak(self, matrix: sparse.csr_array, scale: np.ndarray) -> Owned:
        dofs = self._dofs
        is_weak = weak_nodes(self._embedding, dofs, dofs.whole(matrix @ scale), scale)
        return Owned(dofs, self._space.sharing.whole(1.0 * is_weak)[dofs.nodes] > 0)

    @functools.cached_property
    def _order_one(self) -> tuple[Owned, sparse.csr_array]:
        """The unknowns at vertices, and the interpolation from them, as a square matrix."""
        is_coarse, interpolation = linear_level(self._space, self._dofs)
        spread = interpolation @ sparse.eye_array(len(is_coarse), format="csr")[is_coarse]
        return Owned(self._dofs, is_coarse), sparse.csr_array(spread)


def _exact(skew: float) -> str:
    return "ldl" if skew < SYMMETRIC else "lu"


def _added(composite: c_void_p, place: int) -> c_void_p:
    call("PCCompositeAddPCType", composite, "none")
    return fetched("PCCompositeGetPC", composite, place)


class _Pressures(Owned):
    def cycle(self, matrix: Matrix, constant: np.ndarray) -> Solve:
        matrix.add_to_diagonal(self.SHIFT * matrix.diagonal())
        call("MatDiagonalScale", matrix, *[petsc.Vector(constant)] * 2)
        name = "lu" if self.count <= DIRECT_BELOW else "amg3d"
        petsc.set_up(solver := petsc.Solver(matrix, name, OPTIONS[name]))
        return lambda b: constant * solver(constant * b)
