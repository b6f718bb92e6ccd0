"""Runge–Kutta steps on a shape that moves through a fixed background grid.

The method is Eulerian, as in Lehrenfeld and Olshanskii (2019): earlier states are extended to where
the shape has advanced. Here that is a solve of its own, and a `Ledger` then restores the amounts.
"""

import math

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..conditions import BndValue
from ..errors import SolveError, show
from ..geometry.arrays import dot, linked, search_tree
from ..geometry.distance import Distance
from ..solvers.algebra.components import ConnectedComponents
from ..solvers.forms.batches import Moment
from ..solvers.grid import EmbeddedDiscretisation, FunctionSpace
from ..solvers.grid.cuts.ghost import jump_matrix
from ..solvers.setup import Setup
from .constrained import stages_of
from .schemes import Tableau
from .signals import rounded_time
from .stages import Stages, Steps, Window

_MOST_PARTS = 10_000
_GRIDS_KEPT = 4  # those of a step and of its two halves
_LOOKS = (0.382, 1.0)  # the shares of a step at which its travel is measured

REACH = 2.0
"""The most cells that a state is extended over. Beyond, the shape is taken to jump."""

_ANCHOR = 1e-10  # the weight of the nearest cell's own value, for a node that no side reaches

_MOST_SHARE = 0.5  # of a node's change that it takes; any more is spread by the size of U


def most_travel(order: int) -> float:
    """The share of a cell that the boundary may cross in a step.

    At twice as much, what is extended beyond a Dirichlet boundary grows from step to step.
    """
    return min(0.5, 1.6 / 2**order)


class MovingDomainStepper(Steps):
    """Solves each stage on the shape of its own time. A state at t is on `setup_at(t)`."""

    def __init__(self, first: Setup, scheme: Tableau) -> None:
        assert first.snapshot.equation.motion is not None
        self._first, self._scheme, self.motion = first, scheme, first.snapshot.equation.motion
        self._setups: list[tuple[float, Setup]] = []
        self._held = 0.0, first
        self._last = stages_of(first, scheme)

    def setup_at(self, t: float, step: float | None = None) -> Setup:
        """The problem on the shape at that time."""
        for time, setup in (self._held, *self._setups):
            if abs(time - t) <= 1e-13 * t:
                return setup
        setup = self._first.at(rounded_time(t), step, self.motion)
        self._setups = [(t, setup), *self._setups[: _GRIDS_KEPT - 1]]
        return setup

    def stages_at(self, t: float, step: float | None = None) -> Stages:
        if (setup := self.setup_at(t, step)) is not self._last.setup:
            self._last = stages_of(setup, self._scheme, self._last)
        return self._last

    def hold(self, t: float) -> Stages:
        """Keep the grid of this time, and forget the others."""
        self._held, self._setups = (t, self.setup_at(t)), []
        return self.stages_at(t)

    def bodies_at(self, t: float) -> ConnectedComponents:
        return self.setup_at(t).bodies

    def carried(self, t: float, U: np.ndarray, end: float) -> np.ndarray:
        """Transfer one state, or several side by side, from the grid of t to that of `end`."""
        old, new = (self.setup_at(time).measure.embedding for time in (t, end))
        moved = carried(old, U.reshape(len(old.space.nodes), -1), new)
        return moved.ravel() if U.ndim == 1 else moved

    def longest(self, t: float, dt: float) -> float:
        """dt, or an equal part of it in which the boundary does not outrun the grid."""
        spec, motion = self.setup_at(t).spec, self.motion
        points, parts, most = spec.region.cloud[0], 1, most_travel(spec.order) * spec.finest
        start = self._distance_at(t).level(points)[0]

        def travel(share: float) -> float:
            there = Distance(motion.shape(t + share * dt / parts), spec.region.dim)
            level, slope, _ = there.level(points)
            # Where a gap closes or a hole vanishes, the level falls faster than anything moves.
            moves = ((level - start) / slope).clip(min=-4 * most)
            return float(np.abs(moves).max(initial=0)) / share

        while (excess := max(map(travel, _LOOKS)) / most) > 1.001:
            if (parts := math.ceil(parts * min(excess, 8.0))) > _MOST_PARTS:
                return dt / _MOST_PARTS  # it jumps, and the step will tell whether that can be
        return dt / parts

    def _distance_at(self, t: float) -> Distance:
        return self.setup_at(t).spec.region.summary.distance

    def settle(self) -> None:
        """Note that the last step has been accepted."""

    def arrays(self) -> dict[str, np.ndarray]:
        """What a checkpoint needs to make the present shape, besides the problem."""
        return {}

    def resume(self, arrays: dict[str, np.ndarray]) -> None:
        """Go on from such `arrays`."""

    def _attempt(self, t: float, dt: float, U: np.ndarray, window: Window) -> np.ndarray:
        """Stage i solves M (Uᵢ − Σ mixᵢⱼ Uⱼ) + dt aᵢᵢ R(Uᵢ) = 0, for U₀ and the stages before."""
        table, m = self._scheme.implicit, self._first.form.m
        inverse, instants = np.linalg.inv(table), t + dt * np.append(0.0, self._scheme.times)
        times = np.clip(instants, *window).tolist()
        stages, states = self.stages_at(t), U.reshape(-1, m)
        closed = _closed(stages)
        ledger = closed.any() and Ledger(stages.setup.bodies, stages.weights * states)
        for i, weight in enumerate(dt * table.diagonal()):
            stages = self.stages_at(instants[i + 1], dt)
            states = self.carried(instants[i], states, instants[i + 1])
            stages.prepare_for(*times)
            earlier = [state.ravel() for state in np.hsplit(states, i + 1)]
            moments = [Moment(time, times[0], earlier[0]) for time in times]
            mix = -table[i, i] * inverse[i, :i]
            amounts = (stages.mass(*pair) for pair in zip(moments, earlier, strict=False))
            known = np.append(1 - mix.sum(), mix) @ np.array(list(amounts))
            ahead = (instants[i + 1] - t) / (instants[i] - t) if i else 0
            guess = earlier[0] + (earlier[-1] - earlier[0]) * ahead
            U = stages.solve(moments[i + 1], weight, known, guess)
            if ledger:
                ledger.move(stages.setup.bodies)
                rate = (stages.mass(moments[i + 1], U) - known) / weight
                ledger.add(dt * table[-1, i] * (rate + stages.swept(moments[i + 1], U)))
            states = np.hstack([states, U.reshape(-1, m)])
        return ledger.balanced(U, earlier[0], stages.weights, closed) if ledger else U


def _closed(stages: Stages) -> np.ndarray:
    """The mask of the rows whose amount follows from their sources and Neumann data alone."""
    form = stages.setup.form
    BT, coupling = form.model.BT, form.model.BT.coupling(form.x, form.m)
    mask = (coupling.viscous.any(axis=1) | coupling.convects) & (np.array(BT.equation.mass) > 0)
    for _, condition in BT.diffuse + BT.on_walls:
        if isinstance(condition, BndValue) or condition.held:
            held = condition.rows(form.m)
            mask[[*held, *filter(None, map(coupling.holder, held))]] = False
    return mask & (not stages.capacity_varies)


def carried(
    old: EmbeddedDiscretisation, values: np.ndarray, new: EmbeddedDiscretisation
) -> np.ndarray:
    """Transfer columns of nodal values to the new grid, extended where the shape has advanced.

    A node that both grids have keeps its value. The others minimise the ghost penalty's jumps. That
    continues a polynomial exactly, and keeps to its own side of a gap. Collective.
    """
    if new is old:
        return values
    space, near = new.space, 1e-7 * new.spec.finest
    points = new.spec.region.cloud[0]
    if (gaps := old.spec.region.distance(points)).max(initial=0) > REACH * new.spec.finest:
        raise SolveError(
            f"the shape jumps by {gaps.max():.2g} at {show(points[gaps.argmax()])}; it must move "
            "without jumps, and no part of it may come from nowhere"
        )
    places, decides = space.places, space.decides
    twins, is_new, is_doubtful = _twins(old.space, space, places, near)
    source = old.space
    if space.ranks.size > 1 and space.ranks.any(is_doubtful):
        source, values = source.gathered(values)  # a node's piece may have been another rank's
        twins, is_new, is_doubtful = _twins(source, space, places, near)
    if space.grid.finder:
        places[is_doubtful, -1] = 1.0
    extended, beyond, is_asked = values[twins], 1.0 * ~decides, (is_new | is_doubtful) & decides
    asked = traced_back(places[is_asked], old, new)
    extended[is_asked], beyond[is_asked] = source.near_own_points(values, asked)
    sharing = space.sharing
    holders = sharing.whole(1 - beyond)  # a periodic image may have what this node lacks
    known = sharing.whole(extended * (1 - beyond)[:, None]) / holders.clip(min=1)[:, None]
    is_lost = holders == 0
    extended = np.where(is_lost[:, None], extended, known)
    if sharing.total(is_lost):
        extended[is_lost] = _smoothest(space, extended, is_lost, near)
        extended = sharing.whole(extended * sharing.share[:, None])
    return extended


def _twins(
    old: FunctionSpace, new: FunctionSpace, places: np.ndarray, near: float
) -> tuple[np.ndarray, ...]:
    """For each new node: the old node at its position, and whether it is missing or doubtful.

    It is doubtful where a gap is so near that it may belong to the other side.
    """
    gaps, twins = search_tree(old.nodes).query(new.nodes, distance_upper_bound=near)
    twins = twins.clip(max=len(old.nodes) - 1)
    is_new = (gaps > near) | ~old.has_cell[twins]
    if new.grid.finder is None:
        return twins, is_new, np.zeros_like(is_new)
    before, normals = old.places[twins], slice(2 * new.dim + 1, -1)
    is_turned = dot(places[:, normals], before[:, normals]) < 0
    return twins, is_new, (places[:, -1] > 0) | (~is_new & (is_turned | (before[:, -1] > 0)))


def traced_back(
    places: np.ndarray, old: EmbeddedDiscretisation, new: EmbeddedDiscretisation
) -> np.ndarray:
    """Rows of the new `FunctionSpace.places`, with each anchor moved back to the old boundary."""
    if new.grid.finder is None:
        return places
    dim, places = new.grid.dim, places.copy()
    now, then = (embedding.spec.region.summary.pose for embedding in (new, old))
    is_anchored, anchors = places[:, 2 * dim + 1 :].any(axis=1), places[:, dim + 1 : 2 * dim + 1]
    anchors[is_anchored] -= (now.time - then.time) * now.velocities(anchors[is_anchored])
    return places


def _smoothest(
    space: FunctionSpace, values: np.ndarray, is_lost: np.ndarray, near: float
) -> np.ndarray:
    """The values at the lost nodes that minimise the jumps. Each rank solves the whole strip."""
    touched = np.bincount(
        space.cells[is_lost[space.cells].any(axis=1)].ravel(), minlength=len(values)
    )
    strip = space.cells[(space.sharing.whole(1.0 * touched) > 0)[space.cells].any(axis=1)]
    local = np.union1d(strip, np.flatnonzero(is_lost))
    parts = space.ranks.gather(
        (space.identities[local], local.searchsorted(strip), values[local], is_lost[local])
    )
    starts = np.cumsum([0, *(len(part[0]) for part in parts)])
    nodes, table, lost = (np.concatenate([part[k] for part in parts]) for k in (0, 2, 3))
    kinds = linked(search_tree(nodes).query_pairs(near, output_type="ndarray"), len(nodes))
    first = np.unique(kinds, return_index=True)[1]
    cells = kinds[np.vstack([part[1] + start for part, start in zip(parts, starts, strict=False)])]
    table, lost = table[first], lost[first]
    weights = 1.0 * lost[cells].any(axis=1)
    jumps = jump_matrix(nodes[first, : space.dim], cells, space.order, weights)[0].tocsc()
    free = jumps[:, np.flatnonzero(lost)]
    matrix = free.T @ free
    anchor = _ANCHOR * (matrix.diagonal().mean() or 1.0)
    factors = splu(sparse.csc_array(matrix + anchor * sparse.eye_array(lost.sum())))
    table[lost] -= factors.solve(free.T @ (jumps @ table))
    rank = space.ranks.rank
    return table[kinds[starts[rank] : starts[rank + 1]]][is_lost[local]]


class Ledger:
    """The amount that each body should hold after one step, by the equation's own balance.

    The scheme steps U and not the amount, and so conserves only to its order. The defect is put
    back where U changed, so a uniform state stays uniform and an empty place empty. Bodies that
    merge or part within the step share one account.
    """

    def __init__(self, bodies: ConnectedComponents, amounts: np.ndarray) -> None:
        self._bodies, self._groups = bodies, bodies.owners
        self._due = self._sums(amounts, bodies.count)

    def _sums(self, nodal: np.ndarray, count: int) -> np.ndarray:
        return self._bodies.sums(nodal.reshape(len(self._groups), -1), self._groups, count)

    def move(self, bodies: ConnectedComponents) -> None:
        """Move the accounts to the next grid, whose bodies are linked to those they overlap."""
        old, space, count = self._bodies, bodies.space, len(self._due)
        new = bodies.owners
        pairs = np.zeros((0, 2), dtype=int) if count + bodies.count > 2 else np.array([[0, 1]])
        if not len(pairs):
            is_cut = space.grid.finder is not None  # then a node outside still has its piece
            inside = space.has_cell if is_cut else bodies.embedding.distance < 0
            places = space.places[inside]
            if is_cut:  # a node with an anchor on the boundary always looks for its piece
                places[:, -1] = places[:, 2 * space.dim + 1 :].any(axis=1)
            places = traced_back(places, old.embedding, bodies.embedding)
            table = np.column_stack([self._groups, old.embedding.distance])
            there, is_beyond = old.space.near_own_points(table, places)
            is_both = ~is_beyond & (is_cut | (there[:, 1] < 0))
            links = np.column_stack([there[:, 0].round().astype(int), count + new[inside]])[is_both]
            pairs = np.vstack(space.ranks.gather(np.unique(links, axis=0)))
        kinds = linked(pairs, count + bodies.count)
        due = np.zeros((kinds.max() + 1, space.m))
        np.add.at(due, kinds[:count], self._due)
        self._bodies, self._groups, self._due = bodies, kinds[count + new], due

    def add(self, amounts: np.ndarray) -> None:
        """Add the amounts that have entered at each node of the present grid."""
        self._due += self._sums(amounts, len(self._due))

    def balanced(
        self, U: np.ndarray, start: np.ndarray, weights: np.ndarray, rows: np.ndarray
    ) -> np.ndarray:
        """U corrected to the amounts that are due in these `rows`, by the nodes' `weights`."""
        sums = lambda nodal: self._sums(weights * nodal, len(self._due))
        U, lacks = U.reshape(weights.shape), rows * (self._due - sums(U.reshape(weights.shape)))
        changes = np.abs(U - start.reshape(U.shape))
        for room, most in ((changes, _MOST_SHARE), (np.abs(U), 0.05)):
            total = sums(room)
            shares = np.divide(lacks, total, out=0 * lacks, where=total > 0).clip(-most, most)
            U, lacks = U + shares[self._groups] * room, lacks - shares * total
        return U.ravel()
