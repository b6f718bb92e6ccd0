"""`ShockSensor`: the coefficients of shock capturing, from the residual of a state.

The viscosity follows h² times the residual over the solution's range, up to that of an upwind
scheme (Nazarov, 2013). Where U is smooth the residual is O(hᵖ), so the order stays. In time, the
residual is what the elements cannot represent of ∇·F_c − S, as with Codina's orthogonal subscales.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
import ufl
from scipy import sparse

from ..errors import SolveError, show
from ..symbolic import Expr, derivative, length, rows, vector, zero
from .algebra.scalars import solver_of
from .algebra.system import System
from .forms.batches import Moment
from .forms.density import Density
from .forms.form import WeakForm
from .forms.terms.shocks import ShockData
from .grid import gauss, lagrange
from .setup import Setup

_UPWIND = 0.4  # the most viscosity, in units of h λ
_RESIDUAL = {False: 17.5, True: 35.0}
"""The viscosity's share of that is the square of so many times h/λ times the relative residual.
A steady shock sustains its own residual, and so needs less than one in time, which is True."""

_TAU = {False: 0.8, True: 0.25}  # in units of h/λ. In time, more would shorten explicit steps
_KINKS = (0.08, 0.03)  # their weight beside the residual, at order 1 and above
_LEAST_RANGE = 0.01  # of a component's size. Weaker waves are taken to be smooth
_WEAK = 0.1  # the same for a gas, whose slow flows must not get a viscosity at the speed of sound
_OF_FLUX = 0.3  # a component's range is at least this share of its flux's, over the speed
_SLOWEST = 1e-3  # of the fastest wave, for where a wave stands still
_KEPT = 0.3  # the share of a density or a pressure that one step must leave
_MOST_RAISED = 16.0  # times an upwind scheme's viscosity, to keep a gas positive
_OUTSIDE = 1e-3  # of a cell within a diffuse shape. With less it has the upwind scheme's viscosity
_STEEP = 0.7  # a cell's least sample over its largest, below which a dip may hide between them
_SLIGHT = 0.02  # in units of h λ: less viscosity than this marks no shock
_STABLE = 2.5  # an explicit step times the rate of its stiffest mode. No mode has all of each part
_POWERS = 16  # iterations for that rate


class ShockSensor:
    """Reads the states of a form on one grid. Its methods are collective."""

    def __init__(self, setup: Setup, form: WeakForm) -> None:
        self._setup, self._form, self._shocks = setup, form, form.shocks
        self._space = space = setup.measure.space
        self._positive = form.model.BT.equation.positive
        embedding, rule = setup.measure.embedding, gauss(space.dim, max(2 * space.order - 2, 1))
        self._places = [
            (q.cells, rule.points, np.tile(rule.weights, (len(q.cells), 1)))
            if q.is_inside or not embedding.spec.band.traits.is_exact
            else (q.cells, q.points, np.abs(q.weights))
            for q in embedding.quadratures()
        ]
        self._points = [space.grid.points(cells, local) for cells, local, _ in self._places]
        self._cells = np.concatenate([np.empty(0, int), *(cells for cells, *_ in self._places)])
        self._spacing = np.ptp(space.grid.corners(self._cells), axis=1).max(axis=1) / space.order
        self.is_inner = is_inner = embedding.is_inner & (
            embedding.spec.band.traits.is_exact | (embedding.shares > 0.99)
        )
        self._inner_rows = [is_inner[cells] for cells, *_ in self._places]
        self._is_inner = is_inner[self._cells]
        self._corners = space.cells[self._cells, : space.dim + 1]
        self._shares = np.abs(embedding.shares[self._cells]) + 1e-9
        self._neighbours = space.summed_at_nodes(self._shares, self._corners)
        shares = self._shares.repeat(space.dim + 1)
        entries = shares, self._corners.ravel(), np.arange(len(shares) + 1)
        self._gathered = sparse.csc_array(entries, (len(space.nodes), len(shares)))
        self._program = form.kept("shock sensor", self._compiled).on(setup.spec)

    def _compiled(self) -> Density:
        """λ, the diffusivity, and for each watched quantity its value, residual and flux."""
        form, shocks = self._form, self._shocks
        t, x, U, DU = form.t, form.x, form.U, form.DU
        point, terms = form.model.BT.domain.external_projection(x), form.model.BT.equation.terms
        rate = ufl.Coefficient(U.ufl_function_space())
        residual = shocks.residual(t, U, DU) + vector(
            [rate[i] / (mass or 1.0) for i, mass in enumerate(shocks.mass)]
        )
        diffusivity = 0.0
        A: Expr = derivative(lambda G: terms["F_v"](t, point, U, G), DU) if "F_v" in terms else None
        for i in shocks.rows if "F_v" in terms else ():
            least = functools.reduce(ufl.min_value, (A[i, a, i, a] for a in range(form.dim)))
            diffusivity = ufl.max_value(diffusivity, least / shocks.mass[i])
        if self._positive:
            values = [term(point, U) for _, term in self._positive]
            slopes = [derivative(functools.partial(term, point), U) for _, term in self._positive]
            misses, fluxes = [ufl.dot(slope, residual) for slope in slopes], []
        else:
            values, misses = ([column[i] for i in shocks.rows] for column in (U, residual))
            flux = terms["F_c"](t, point, U)
            fluxes = [flux[i, a] / shocks.mass[i] for i in shocks.rows for a in range(form.dim)]
        columns = [shocks.speed(t, U), diffusivity, *values, *misses, *fluxes * shocks.is_system]
        return self._setup.measure.program(vector(columns), [x, U, DU, rate, form.time])

    def _table(self, t: float, U: np.ndarray, rate: np.ndarray | None) -> list[np.ndarray]:
        """The program's results in each batch: cells × points × columns."""
        space, tables, values = self._space, [], U.reshape(-1, self._form.m)
        with space.ranks.together(), np.errstate(all="ignore"):
            for (cells, local, weights), x in zip(self._places, self._points, strict=True):
                state = [x, *space.in_cells(values, cells, local)]
                state.append(np.zeros_like(state[1]))
                if rate is not None:
                    state[-1] = space.element.values(local) @ rate[space.cells[cells]]
                flat = [array.reshape(-1, *array.shape[2:]) for array in state]
                ids = space.grid.material_ids[cells].repeat(weights.shape[1])
                table = self._program(*flat, np.full(len(ids), t), material_ids=ids)
                tables.append(table.reshape(*weights.shape, -1))
        return tables

    @functools.cached_property
    def _projected(self) -> Callable[[np.ndarray], np.ndarray]:
        """What solves with the mass matrix, and leaves zero where a wall prescribes U."""
        form, setup = self._form, self._setup
        unit_mass = form.kept("unit mass", lambda: form.of_inertia([1.0] * form.m, 0.0))
        mass = System(unit_mass, setup.assembler)
        matrix = mass.reduced(mass.linearise(np.zeros(len(mass.fixed)))[1])
        solve = solver_of(mass, setup.bodies, matrix, often=True)
        return lambda load: solve(load * ~mass.fixed)

    @functools.cached_property
    def _inviscid(self) -> System:
        form = self._form
        strong = lambda: rows(self._shocks.mass, self._shocks.residual(form.t, form.U, form.DU))
        make = lambda: form.with_terms(-rows(form.model.weight(form.x, form.m), strong()))
        return System(form.kept("inviscid", make), self._setup.assembler, has_ghost=False)

    def _rate_of(self, t: float, U: np.ndarray) -> np.ndarray:
        """The projection of S − ∇·F_c on the elements."""
        self._inviscid.moment = Moment(t, t, U)
        return self._projected(-self._inviscid.residual(U)).reshape(-1, self._form.m)

    @functools.cached_property
    def _stiffness(self) -> tuple[float, float]:
        """The largest eigenvalues of ∫ h² ∇u·∇v and of ∮ h u v, over the mass.

        The ghost penalty bounds them, except across a channel that is narrower than a cell.
        """
        form, data, rim = self._form, self._shocks.data, self._form.model.rim
        flux = rows(form.model.weight(form.x, form.m), data.viscosity * form.DU)
        laplacian = form.kept("spreading", lambda: form.with_terms(zero(form.m), flux))
        delta = length(rim(form.x, form.m)) if rim else form.model.BT.domain.surface_delta(form.x)
        on_boundary = form.kept("damping", lambda: form.with_terms(-delta * data.tau * form.U))
        Z = np.zeros((len(self._space.nodes), 3 + form.m))
        ShockData.of(Z).tau[:] = h = 1 / self._smoothed(1 / self._spacing).clip(min=1e-100)
        ShockData.of(Z).viscosity[:] = h**2
        return self._eigenvalue(laplacian, Z, True), self._eigenvalue(on_boundary, Z, False)

    def _eigenvalue(self, form: WeakForm, Z: np.ndarray, has_ghost: bool) -> float:
        """The largest of a linear form, by the power method."""
        space, system = self._space, System(form, self._setup.assembler, has_ghost)
        system.moment, places = Moment(Z=Z), space.nodes / self._setup.spec.finest
        V = np.sin(1 + places**2 @ np.sqrt([2, 3, 5][: space.dim])).repeat(form.m)  # it is rough
        matrix, size = system.linearise(0 * V)[1], 1.0
        for _ in range(_POWERS):
            V = self._projected(space.sharing.whole(matrix @ V)) / size
            size = float(space.ranks.max(np.abs(V).max(initial=1e-100)))
        return size

    def __call__(self, t: float, U: np.ndarray, least: np.ndarray | float = 0.0) -> np.ndarray:
        """The nodal values of the form's Z. A state that is not positive raises `SolveError`.

        Each cell gets at `least` so many times the viscosity of an upwind scheme.
        """
        form, space, h = self._form, self._space, self._spacing
        Z = np.zeros((len(space.nodes), 3 + form.m))
        data, is_system = ShockData.of(Z), self._shocks.is_system
        if not self._shocks.is_hyperbolic:
            speed, diffusivity = self._scales(self._table(t, U, None))
            if not space.ranks.any(_UPWIND * h * speed > diffusivity):
                return Z
        if form.timed:
            data.rate[:] = self._rate_of(t, U)
        self._check(U, tables := self._table(t, U, data.rate if form.timed else None))
        speed, diffusivity = self._scales(tables)
        share = (_RESIDUAL[form.timed] * h / speed * self._roughness(U, tables, speed)).clip(
            0, 1
        ) ** 2
        share = np.where(self._is_inner | (self._shares > _OUTSIDE), share, 1.0)
        viscosity = (np.maximum(share, least) * _UPWIND * h * speed - diffusivity).clip(min=0)
        tau = (1 - share) * (_TAU[form.timed] * h * speed - diffusivity).clip(min=0) / speed**2
        data.viscosity[:] = self._smoothed(viscosity**2) ** 0.5
        data.tau[:], data.frequency[:] = self._smoothed(tau * is_system), self._smoothed(speed / h)
        return Z

    def indicators(self, U: np.ndarray) -> np.ndarray:
        """For each cell, about its share of a steady state's error in L1."""
        tables, space = self._table(0.0, U, None), self._space
        speed = self._scales(tables)[0]
        volumes = np.abs(space.grid.determinant * self._setup.measure.embedding.shares)[self._cells]
        sizes = volumes * self._spacing * self._roughness(U, tables, speed)
        return np.bincount(self._cells, sizes, len(space.cells))

    def _scales(self, tables: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """For each cell, the speed λ of the fastest wave, and the diffusivity."""
        speed, diffusivity = (self._means(tables, lambda table, k=k: table[..., k]) for k in (0, 1))
        fastest = float(self._space.ranks.max(speed.max(initial=1e-100)))
        if not self._positive:  # a wave may stand still on one side of its shock
            speed = np.maximum(speed, self._smoothed(speed**4)[self._corners].max(axis=1) ** 0.25)
        return speed.clip(min=_SLOWEST * fastest), diffusivity

    def _means(self, tables: list[np.ndarray], read: Callable) -> np.ndarray:
        """For each cell, the mean of what `read` takes from its table."""
        parts = [
            (np.nan_to_num(read(table)) * weights).sum(axis=1) / weights.sum(axis=1).clip(1e-300)
            for table, (*_, weights) in zip(tables, self._places, strict=True)
        ]
        return np.concatenate([np.empty(0), *parts])

    def _kinks(self, values: np.ndarray) -> np.ndarray:
        """For each cell and column, how far its gradients at the vertices are from their means."""
        space, corners = self._space, self._corners
        DU = space.in_cells(values, self._cells, lagrange(space.dim, 1).nodes)[1]
        flat = DU.reshape(corners.size, values.shape[1] * space.dim)
        sums = space.sharing.whole(self._gathered @ np.column_stack([np.ones(len(flat)), flat]))
        kinks = DU - (sums[:, 1:] / sums[:, :1].clip(min=1e-300))[corners].reshape(DU.shape)
        return np.sqrt(np.einsum("cvia,cvia->ci", kinks, kinks) / corners.shape[1])

    def _roughness(self, U: np.ndarray, tables: list[np.ndarray], speed: np.ndarray) -> np.ndarray:
        """For each cell, the largest residual of a watched quantity over that quantity's range.

        A wave that stands still, as at a sonic point, leaves no residual. Its kinks count instead.
        """
        ranks, count = self._space.ranks, len(self._positive or self._shocks.rows)
        width = 2 + count * (2 + self._form.dim * (self._shocks.is_system and not self._positive))
        inner = (table[rows] for table, rows in zip(tables, self._inner_rows, strict=True))
        flat = np.vstack([np.empty((0, width)), *(table.reshape(-1, width) for table in inner)])
        high, low = (k * ranks.max(np.fmax.reduce(k * flat, initial=-np.inf)) for k in (1, -1))
        ranges, sizes = high - low, np.maximum(high, -low)
        scales = np.maximum(ranges, _LEAST_RANGE * sizes)[2 : 2 + count].clip(min=1e-290)
        if self._positive:  # a wave of sound changes a gas's density and pressure by like shares
            scales = sizes[2 : 2 + count] * max((scales / sizes[2 : 2 + count]).max(), _WEAK)
        else:  # there is no local value that would tell a strong shock
            scales /= 2
        if len(of_fluxes := ranges[2 + 2 * count :]):
            scales = np.maximum(
                scales, _OF_FLUX * of_fluxes.reshape(count, -1).max(1) / (high[0] or np.inf)
            )

        def read(table: np.ndarray) -> np.ndarray:
            values, misses = table[..., 2 : 2 + count], table[..., 2 + count : 2 + 2 * count]
            local = np.minimum(scales, np.abs(values) + 1e-290) if self._positive else scales
            with np.errstate(over="ignore"):
                return (np.abs(misses) / local).max(axis=2).clip(max=1e100)

        watched = self._shocks.rows[: 1 if self._positive else None]  # a gas's density has them all
        kinks = self._kinks(U.reshape(-1, self._form.m)[:, watched]) / scales[: len(watched)]
        return self._means(tables, read) + _KINKS[self._space.order > 1] * speed * kinks.max(axis=1)

    def _smoothed(self, of_cells: np.ndarray) -> np.ndarray:
        """The piecewise linear function that has, at each vertex, the mean of its cells."""
        space, nodal = self._space, np.zeros((len(self._space.nodes), 2))
        means = space.summed_at_nodes(
            self._shares * of_cells, self._corners
        ) / self._neighbours.clip(min=1e-300)
        if space.order == 1:
            return means
        nodes = space.cells[self._cells]
        nodal[nodes, 0], nodal[nodes, 1] = (
            means[self._corners] @ space.lagrange.barycentric_nodes.T,
            1.0,
        )
        nodal = space.sharing.whole(nodal)
        return nodal[:, 0].clip(min=0) / nodal[:, 1].clip(min=1)

    def _lowest(self, U: np.ndarray, tables: list[np.ndarray]) -> np.ndarray:
        """For each cell, the least value of each positive quantity. Steep ones get more samples."""
        space, count = self._space, len(self._positive)
        parts = [table[..., 2 : 2 + count] for table in tables]
        low, high = (
            np.vstack([np.empty((0, count)), *(end(part, axis=1) for part in parts)])
            for end in (np.min, np.max)
        )
        is_steep = (low < _STEEP * high).any(axis=1) & (self._shares > 1 - 1e-6)
        if is_steep.any() and not self._form.timed:  # in time, a limiter has seen to all points
            local = lagrange(space.dim, 3 * space.order if space.order == 2 else space.order).nodes
            state = space.state(U.reshape(-1, space.m), self._cells[is_steep], local)
            x, V, DV = (array.reshape(-1, *array.shape[2:]) for array in state)
            with np.errstate(all="ignore"):
                samples = self._program(x, V, DV, 0 * V, np.zeros(len(x)))[:, 2 : 2 + count]
            low[is_steep] = np.minimum(low[is_steep], samples.reshape(-1, len(local), count).min(1))
        return low

    def _check(self, U: np.ndarray, tables: list[np.ndarray]) -> None:
        if not self._positive:
            return
        with self._space.ranks.together():
            lowest = self._lowest(U, tables)
            for cell, k in np.argwhere(~(lowest > 0) & self._is_inner[:, None])[:1]:
                place = show(self._space.nodes[self._corners[cell]].mean(axis=0))
                raise SolveError(
                    f"the {self._positive[k][0]} falls to {lowest[cell, k]:.3g} near {place}, and "
                    "must stay positive; it may be near a vacuum there, or need smaller cells"
                )

    def falls(self, U: np.ndarray, other: np.ndarray) -> np.ndarray:
        """For each cell, whether the `other` state keeps too little of a positive quantity."""
        if not self._positive:
            return np.zeros(len(self._cells), dtype=bool)
        before, after = (self._lowest(V, self._table(0.0, V, None)) for V in (U, other))
        with np.errstate(all="ignore"):
            return np.nan_to_num(after / before).min(axis=1) < _KEPT

    def falling_at(self, is_falling: np.ndarray) -> str:
        """Words for where the gas is giving out."""
        places = self._space.ranks.gather(self._space.nodes[self._corners[is_falling, 0]][:1])
        return f"the density or the pressure does not stay positive at {show(np.vstack(places)[0])}"

    def raised(self, least: np.ndarray | float, is_falling: np.ndarray) -> np.ndarray:
        """The `least` viscosity of each cell, doubled around those where the gas is giving out."""
        is_beside = self._space.summed_at_nodes(is_falling, self._corners)[self._corners].any(
            axis=1
        )
        return np.where(is_beside, np.clip(2 * least, 2.0, _MOST_RAISED), least)

    def has_shock(self, Z: np.ndarray) -> bool:
        """Whether the viscosity anywhere is a fair share of an upwind scheme's."""
        data = ShockData.of(Z[self._corners].max(axis=1))
        is_rough = data.viscosity > _SLIGHT * data.frequency * self._spacing**2
        return self._space.ranks.any(is_rough & self._is_inner)

    def longest_step(self, Z: np.ndarray, is_explicit: bool) -> float:
        """About the longest stable step if F_c is explicit; else that of a wave across a node."""
        data = ShockData.of(Z[self._corners].max(axis=1))
        rates = data.frequency
        if is_explicit:
            spreading = data.viscosity / self._spacing**2 + data.tau * rates**2
            inside, at_walls = self._stiffness
            rates = np.maximum(
                (inside**0.5 * rates / 2 + inside * spreading) / _STABLE, at_walls * rates / 2
            )
        return 1 / float(self._space.ranks.max(rates.max(initial=1e-300)))
