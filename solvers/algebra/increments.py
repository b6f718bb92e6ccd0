"""Load steps of a solid that remembers its path: by plasticity, friction or a tightened bolt."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ...errors import SolveError
from ..forms.batches import Moment
from ..forms.history import History
from .components import ConnectedComponents
from .newton import Diverged, explaining, newton
from .null_space import Imbalance
from .steady import SemismoothNewton, SteadySystem
from .system import System

COLLAPSED = 1e-3
"""A step collapses if it takes less than this share of the work that an elastic solid would."""
_BRACKET = 2e-3  # of the load, to which a limit load is found
_PATH_ERROR = 2e-4  # of the stress: what a step may differ by from two of half its length
_OFF_PATH = 0.01  # of the largest load, by which the loads may leave the straight way within a step
_SAMPLES = (1 - 1e-5, 0.618, 0.382, 1e-5)  # shares of a step, at which that is checked
_SHORTEST = 1e-5  # of the longest step
_LINEAR_TOLERANCE = 1e-5
_PRELOAD_TOLERANCE = 1e-4
_MOST_TIGHTENINGS = 25


class _Collapsed(Diverged):
    """The step is beyond the limit load."""


class Increments:
    """Steps up to `longest`, like `LoadSteps`. `past` is the history before the latest state.

    `elastic` is the stiffness of a solid that may yield, and `bolts` gives the bolts' forces in a
    state, which are to be the `preloads`. A `guide` from another grid gives first guesses.
    """

    def __init__(
        self,
        system: Callable[[Sequence[float]], System],
        bodies: ConnectedComponents,
        longest: float,
        elastic: System | None,
        bolts: Callable[[Moment, np.ndarray], np.ndarray],
        preloads: Sequence[float],
        may_turn: bool,
    ) -> None:
        self._system_for, self._bodies, self._longest = system, bodies, longest
        self._elastic, self._bolts, self._preloads = elastic, bolts, np.array(preloads)
        self._may_turn, self._total = may_turn, bodies.space.sharing.total
        self.past, self.guide, self.iterations = History(), History(), 0
        self.steady: SteadySystem
        """The equations of the latest solve."""
        self.is_rough = False
        """Whether steps may be too long for the stress, as they may for a limit load."""
        self._known: dict[float, np.ndarray] = {}
        self._beyond = np.inf  # a load at which a step has collapsed

    def _at(self, load: float, past: History) -> System:
        (system := self._system_for([load])).moment = Moment(load, load, past=past)
        return system

    def _loads(self, load: float) -> np.ndarray:
        """The nodal loads, as the unstrained body would feel them."""
        if (loads := self._known.pop(load, None)) is None:
            with explaining():
                loads = -self._at(load, History()).residual(self._bodies.space.zeros().ravel())
        self._known = dict([*self._known.items()][-6:]) | {load: loads}
        return loads

    def _solved(
        self, load: float, past: History, U: np.ndarray, check: Callable | None = None
    ) -> np.ndarray:
        self.steady = steady = SteadySystem(
            self._at(load, past), self._bodies, 0 * U, _LINEAR_TOLERANCE
        )
        strategy = SemismoothNewton(steady, U, check)
        try:
            U = newton(steady.equations, U, strategy)[0]
        finally:
            self.iterations += strategy.steps
        steady.imbalance(U)
        return U

    def start(self) -> np.ndarray:
        """The state before any load, with its press fits and its bolts tightened."""
        guide, rest = self.guide, self._bodies.space.zeros().ravel()
        U = guide.steps[0].values.ravel() if guide.steps else rest
        with explaining():
            if len(self._preloads):
                return self._tightened(U, np.array(guide.shortenings or 0 * self._preloads))
            first, last = (self._total(self._loads(load) ** 2) for load in (0.0, self._longest))
            return self._solved(0.0, self.past, U) if first > 1e-10 * last else rest

    def _tightened(self, U: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """Newton's method for the bolts' shortenings, around that for U."""
        nudge = 1e-8 * np.ptp(self._bodies.embedding.spec.region.bounds)
        history = lambda lengths: History((), tuple(lengths.tolist()))
        forces = lambda lengths, U: self._bolts(Moment(past=history(lengths)), U)
        for _ in range(_MOST_TIGHTENINGS):
            U = self._solved(0.0, past := history(lengths), U)
            reached, residual = forces(lengths, U), self._at(0.0, past).residual(U)
            if np.allclose(reached, self._preloads, rtol=_PRELOAD_TOLERANCE, atol=0):
                self.past = past
                return U
            moves, slopes = [], []
            for nudged in lengths + nudge * np.eye(len(lengths)):
                moves.append(
                    self.steady.tangent.response(
                        self._at(0.0, history(nudged)).residual(U) - residual
                    )
                )
                # While a head is clear of its seat, the bolt has no stiffness at all.
                slopes.append(forces(nudged, U + (1 - 1e-3) * moves[-1]) - reached)
            shares = np.linalg.solve(np.transpose(slopes), self._preloads - reached)
            lengths, U = lengths + nudge * shares, U + shares @ moves
        raise SolveError(
            "a bolt does not reach its Preload; it may yield, have nothing to pull on, or lack a "
            "clearance around its shank"
        )

    def _is_straight(self, load: float, end: float, slack: float = _OFF_PATH) -> bool:
        """Whether the loads go from one end of a step to the other, with no turn on the way."""
        first, last = self._loads(load), self._loads(end)
        way, size = last - first, max(self._total(first**2), self._total(last**2))
        for offset in (self._loads(load + share * (end - load)) - first for share in _SAMPLES):
            along = self._total(offset * way) / (self._total(way**2) + 1e-24 * size + 1e-300)
            if (
                not -1e-10 < along < 1 + 1e-10
                or self._total((offset - along * way) ** 2) > slack**2 * size
            ):
                return False
        return True

    def _to_turn(self, load: float, end: float) -> float:
        """The end of a step, or the load before it at which the loads turn."""
        if not self._may_turn or self._is_straight(load, end):
            return end

        def furthest(end: float, slack: float) -> float:
            short = load
            while end - short > _SHORTEST * self._longest:
                middle = (short + end) / 2
                is_straight = self._is_straight(load, middle, slack)
                short, end = (middle, end) if is_straight else (short, middle)
            return end

        # A corner stays where it is if there is less slack, and the end of a curve's step does not.
        corner = furthest(end := furthest(end, _OFF_PATH), 1e-3 * _OFF_PATH)
        return corner if corner - load > 0.1 * (end - load) else end

    def _guess(self, load: float, end: float, U: np.ndarray, change: np.ndarray) -> np.ndarray:
        """The guide's state, or else the last step continued if the loads keep their direction."""
        for step in (step for step in self.guide.steps if step.load == end):
            return step.values.ravel()
        if not self.past.steps:
            return U
        (before, values), total = self.past.steps[-1], self._total
        earlier = self._loads(load) - self._loads(before)
        share = total(change * earlier) / (total(earlier**2) or 1.0)
        is_alike = total((change - share * earlier) ** 2) <= 0.1 * total(change**2)
        return U + max(min(share, 2.0), 0.0) * is_alike * (U - values.ravel())

    def _step(self, load: float, end: float, start: np.ndarray, past: History) -> np.ndarray:
        loads, elastic, total = self._loads(end), self._elastic, self._total
        change = loads - self._loads(load)

        def check(U: np.ndarray, share: float = COLLAPSED / 3) -> None:
            moved, norm = U - start, self._bodies.norm
            if elastic and norm(moved) > 1e-3 * norm(start):
                # A thermal strain that yields by itself leaves the `change` too small.
                work = max(abs(total(moved * change)), abs(total(moved * loads)) * (1 - load / end))
                if work < share * total(moved * elastic.residual(moved)):
                    raise _Collapsed("it collapses")

        U = self._solved(end, past, self._guess(load, end, start, change), check)
        check(U, COLLAPSED)
        return U

    def _path_error(
        self, load: float, end: float, start: np.ndarray, U: np.ndarray, past: History
    ) -> float:
        """How far the stress moves if the material is taken through the middle of the step too."""
        if self._elastic is None or self.is_rough:
            return 0.0
        values, sums = U.reshape(past.steps[-1].values.shape), np.zeros(2)
        halved = past.after((load + end) / 2, (start.reshape(values.shape) + values) / 2)
        for batch in self._system_for([end]).batches:
            moments = (Moment(end, end, past=own) for own in (past, halved))
            whole, halves = (
                batch.coefficients(values, False, moment).residual for moment in moments
            )
            for i in whole:
                for (axis, first), (_, second) in zip(whole[i], halves[i], strict=True):
                    weights = np.abs(batch.quadrature.weights) * (axis > 0)
                    sums += (weights * (first - second) ** 2).sum(), (weights * first**2).sum()
        error, size = self._bodies.space.ranks.sum(sums)
        return float(np.sqrt(error / (size or 1.0)))

    def advance(
        self, load: float, U: np.ndarray, proposal: float, stop: float
    ) -> tuple[float, np.ndarray, float, int]:
        """Take one step towards `stop`. Returns its load, U, the next step, and the halvings."""
        past = self.past.after(load, U.reshape(-1, self._bodies.space.m))
        guided = [step.load - load for step in self.guide.steps if step.load > load + 1e-12]
        step, halvings = guided[0] if guided else proposal or self._longest, 0
        while True:
            if self._beyond - load <= _BRACKET * load:
                raise SolveError(
                    f"the solid collapses, at a limit load of {load:.4g} times its loads",
                    None,
                    load,
                )
            step = min(step, (self._beyond - load) / 2)
            end = self._to_turn(load, stop if load + step > stop - 1e-9 else load + step)
            end = next((s.load for s in self.guide.steps if abs(s.load - end) < 1e-12), end)
            try:
                with explaining():
                    reached = self._step(load, end, U, past)
                error = self._path_error(load, end, U, reached, past)
                if error < _PATH_ERROR or end - load < 10 * _BRACKET * self._longest:
                    self.past, grows = past, not halvings and error < _PATH_ERROR / 4
                    return end, reached, min(step * (1 + grows), self._longest), halvings
            except _Collapsed:
                self._beyond = end
            except SolveError as failure:
                if (
                    self._elastic
                    and not isinstance(failure, Imbalance)
                    and end - load < _BRACKET * load
                ):
                    self._beyond = end
                elif end - load < (0.1 if isinstance(failure, Imbalance) else 1e-3) * self._longest:
                    raise SolveError(
                        f"{failure}, even for {end - load:.1g} more of the load"
                    ) from None
            step, halvings = (end - load) / 2, halvings + 1
