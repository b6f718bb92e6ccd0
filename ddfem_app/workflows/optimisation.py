"""`optimise`: the attributes of a Problem that make a quantity least, by SciPy's gradient methods.

A shape that changes gets a new grid each time. The search runs in rounds, each to a tighter
tolerance, and stops in each when its gains are well below that.
"""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import DDFEMError, InputError, SolveError, floats, positive, quietly, warn, whole
from ..problems import Problem
from ..progress import stage, stages
from ..solvers import Solution, Solver
from ..solvers.equilibrium import solve_once
from ..solvers.parameters import changed, numbers_of, read_by_shape, setup_with, with_values
from ..solvers.sensitivity.recording import Quantity, function_of
from ..writing import PathLike, replacing

_FIRST_TOLERANCE = 0.01
_TIGHTER = 4.0  # from round to round
_FIRST_STEP = 0.15  # of its range: the most that a parameter moves in the first step of a round
_MODES = {"frequency": "modes", "eigenvalue": "modes", "factor": "buckling"}


class Trial(NamedTuple):
    """One solve of a search. Its `objective` is None if the problem could not be solved."""

    parameters: dict[str, Any]
    objective: float | None
    constraints: list[float]
    tolerance: float


class _Variables:
    """The parameters as one vector, in which each entry runs from 0 to 1."""

    def __init__(self, problem: Problem, bounds: Mapping[str, Any]) -> None:
        if not isinstance(bounds, Mapping) or not bounds:
            raise InputError('parameters maps names to bounds, as in {"radius": (1, 5)}')
        for name in (name for name in bounds if not hasattr(problem, name)):
            raise InputError(f"{type(problem).__name__} has no attribute {name!r}")
        self.start = {name: numbers_of(problem, name) for name in bounds}
        ends = [self._checked(name, pair) for name, pair in bounds.items()]
        self._low, high = (np.concatenate([end[k].ravel() for end in ends]) for k in (0, 1))
        self.spans = high - self._low

    def _checked(self, name: str, pair: Any) -> list[np.ndarray]:
        start = self.start[name]
        try:
            low, high = (np.broadcast_to(floats(end), start.shape) for end in pair)
        except (TypeError, ValueError):
            raise InputError(
                f"the bounds of {name} are (low, high), each a number or an array like it"
            ) from None
        if not (np.isfinite(high - low) & (low < high)).all():
            raise InputError(f"the bounds of {name} must be finite, with the lower one first")
        if ((start < low) | (start > high)).any():
            raise InputError(f"{name} starts outside its bounds; set it to a value between them")
        return [low, high]

    def packed(self, values: Mapping[str, Any]) -> np.ndarray:
        return (np.concatenate([np.ravel(values[n]) for n in self.start]) - self._low) / self.spans

    def unpacked(self, x: np.ndarray) -> dict[str, np.ndarray]:
        stops = np.cumsum([start.size for start in self.start.values()])
        parts = np.split(self._low + x.clip(0, 1) * self.spans, stops[:-1])
        return {n: p.reshape(s.shape) for (n, s), p in zip(self.start.items(), parts, strict=True)}


def _limits_of(constraints: Mapping[Quantity, Any] | None) -> list[tuple[float, float]]:
    limits = []
    for pair in (constraints or {}).values():
        is_pair = isinstance(pair, tuple | list) and len(pair) == 2
        low, high = pair if is_pair else (pair, pair)
        ends = floats([-math.inf if low is None else low, math.inf if high is None else high])
        if ends.shape != (2,) or not ends[0] <= ends[1] or not np.isfinite(ends).any():
            raise InputError(
                f"a constraint is one value, or (low, high) with None for an open end, not {pair!r}"
            )
        limits.append((float(ends[0]), float(ends[1])))
    return limits


class _Search:
    """Solves at the points that an optimiser asks for, and keeps the `history`."""

    def __init__(
        self, problem: Problem, quantities: list[Quantity], variables: _Variables, options: dict
    ) -> None:
        self.problem, self.quantities, self.variables = problem, quantities, variables
        self._functions, self._options = list(map(function_of, quantities)), options
        self.moves = not read_by_shape(problem)[0].isdisjoint(variables.start)
        self.history: list[Trial] = []
        self.log: Path | None = None
        self.tolerance = _FIRST_TOLERANCE
        self._latest: tuple[bytes, list[Solution] | None, np.ndarray] = b"", None, np.zeros(0)
        self._on_kept_grid: Solution | None = None

    def restart(self, tolerance: float) -> None:
        """Forget the latest solve and its grid."""
        self.tolerance, self._on_kept_grid, self._latest = tolerance, None, (b"", None, np.zeros(0))

    def solutions(self, x: np.ndarray) -> list[Solution]:
        """For each quantity, the steady state or the first mode."""
        values = with_values(self.problem, self.variables.unpacked(x))
        if kept := self._on_kept_grid:  # a new grid would make the quantities jump
            assert kept._setup is not None
            return [solve_once(setup_with(kept._setup, values))] * len(self.quantities)
        solver = Solver(changed(self.problem, values), **self._options)
        tolerance = None if self._options.get("h") else self.tolerance
        uses = [_MODES.get(q) if isinstance(q, str) else None for q in self.quantities]
        find = lambda use: getattr(solver, use)(1, tolerance)[0] if use else solver.solve(tolerance)
        found = {use: find(use) for use in dict.fromkeys(uses)}
        self._on_kept_grid = None if self.moves or any(uses) else found[None]
        return [found[use] for use in uses]

    def values(self, x: np.ndarray) -> np.ndarray | None:
        """The quantities, or None if that problem cannot be solved. The first must be."""
        if x.tobytes() != self._latest[0]:
            solved = [trial.objective for trial in self.history if trial.objective is not None]
            title = f"solve {len(self.history) + 1}" + "".join(f", at {f:.6g}" for f in solved[-1:])
            try:
                with stage(title, stays=True), quietly():
                    solutions: Any = self.solutions(x)
                    values = [f(own) for f, own in zip(self._functions, solutions, strict=True)]
            except DDFEMError:
                if not self._latest[0]:
                    raise
                solutions, values = None, [None]  # type: ignore[list-item]
            self._latest = x.tobytes(), solutions, np.array(values)
            listed = {name: a.tolist() for name, a in self.variables.unpacked(x).items()}
            self.history.append(Trial(listed, values[0], values[1:], self.tolerance))
            self._save()
        return self._latest[2] if self._latest[1] else None

    def gradient(self, x: np.ndarray, k: int) -> np.ndarray:
        """That of quantity k by the variables."""
        if self.values(x) is None or not (solutions := self._latest[1]):
            return np.zeros_like(x)
        with quietly():
            slopes = solutions[k].sensitivity(self.quantities[k], list(self.variables.start))
        return np.concatenate([np.ravel(slope) for slope in slopes]) * self.variables.spans

    def _save(self) -> None:
        if self.log:
            with replacing(self.log) as draft:
                draft.write_text(json.dumps([trial._asdict() for trial in self.history]))

    def resume(self, log: Path) -> None:
        """Take the history from a file if there is one, and keep it there."""
        self.log = log
        try:
            self.history = [Trial(**row) for row in json.loads(log.read_text())]
            shapes = {n: start.shape for n, start in self.variables.start.items()}
            for trial in self.history:
                if {n: np.shape(value) for n, value in trial.parameters.items()} != shapes:
                    raise ValueError
        except FileNotFoundError:
            pass
        except (ValueError, TypeError, AttributeError, OSError):
            raise InputError(f"{log} is no log of these parameters; name another file") from None


def _excess(values: Any, limits: list[tuple[float, float]]) -> float:
    """By what share the constraints are broken at most."""
    shares = (
        max(low - value, value - high) / (abs(low if value < low else high) or 1.0)
        for value, (low, high) in zip(values, limits, strict=True)
        if not low <= value <= high
    )
    return max(shares, default=0.0)


def _best(trials: list[Trial], limits: list[tuple[float, float]]) -> Trial:
    """Of those of the last round, the lowest that keeps the constraints, or else the nearest."""
    last = [t for t in trials if t.tolerance == trials[-1].tolerance and t.objective is not None]
    rank = lambda t: (max(_excess(t.constraints, limits), t.tolerance / 4), t.objective)
    return min(last, key=rank)


def _round(search: _Search, x: np.ndarray, limits: list[tuple[float, float]], steps: int) -> bool:
    """Search from x at the present tolerance. Returns whether it has ended before its `steps`."""
    from scipy.optimize import minimize

    first = search.values(x)
    assert first is not None
    slope = np.abs(search.gradient(x, 0))
    if not slope.any() and not limits:
        return True
    # The first step is the gradient itself, so these scales set its length.
    size = abs(first[0]) or slope.max() or 1.0
    stretch = math.sqrt(_FIRST_STEP * size / slope.max()) if slope.any() else 1.0
    start, at = x / stretch, lambda y: x if np.array_equal(y, start) else y * stretch
    failed = first + np.eye(len(first))[0] * 2 * size  # so that the line search steps back
    values = lambda y: failed if (found := search.values(at(y))) is None else found
    sides = []
    for k, (low, high) in enumerate(limits, 1):
        for sign, end in [(1.0, low), (-1.0, high)][: 1 + (low < high)]:
            if math.isfinite(end):
                factor = sign / (abs(end) or abs(first[k]) or 1.0)
                sides.append({
                    "type": "ineq" if low < high else "eq",
                    "fun": lambda y, k=k, end=end, c=factor: c * (values(y)[k] - end),
                    "jac": lambda y, k=k, c=factor: c * stretch * search.gradient(at(y), k),
                })  # fmt: skip
    gain = search.tolerance / 20 if search.moves else search.tolerance**2 / 20
    result = minimize(  # type: ignore[call-overload]
        lambda y: values(y)[0] / size,
        start,
        jac=lambda y: stretch * search.gradient(at(y), 0) / size,
        bounds=[(0, 1 / stretch)] * len(x),
        method="SLSQP" if sides else "L-BFGS-B",
        constraints=sides,
        options={"maxiter": steps, "ftol": gain} | ({} if sides else {"maxls": 6, "gtol": 0}),
    )
    return result.nit < steps


def optimise(
    problem: Problem,
    objective: Quantity,
    parameters: Mapping[str, Any],
    constraints: Mapping[Quantity, Any] | None = None,
    *,
    tolerance: float = 0.0025,
    steps: int = 100,
    log: PathLike | None = None,
    **options: Any,
) -> Solution:
    """The Solution with the least `objective`, which has the best `parameters` and the `history`.

    `parameters` maps attributes to their (low, high). `constraints` maps quantities to one value,
    or to (low, high) with None for an open end. `tolerance` is that of the last solves, and `steps`
    limits each round. A search resumes from its `log`. Other `options` are those of a Solver.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"optimise takes an instance of a Problem, not {problem!r}")
    variables, limits = _Variables(problem, parameters), _limits_of(constraints)
    tolerance, steps = positive("tolerance", tolerance), whole("steps", steps, 1)
    search = _Search(problem, [objective, *(constraints or {})], variables, options)
    if log is not None:
        search.resume(Path(log))
    x, now = variables.packed(variables.start), max(tolerance, _FIRST_TOLERANCE)
    if solved := [trial for trial in search.history if trial.objective is not None]:
        now = max(tolerance, (best := _best(solved, limits)).tolerance)
        x = variables.packed(best.parameters).clip(0, 1)
    with stages("optimising"):
        while True:
            search.restart(now)
            known = len(search.history)
            has_ended = _round(search, x, limits, steps)
            x = variables.packed((best := _best(search.history[known:], limits)).parameters)
            if now <= tolerance:
                break
            now = max(now / _TIGHTER, tolerance)
        search.restart(tolerance / 2)
        with stage("checking on a fresh grid"):
            solutions = search.solutions(x)
    values = [function_of(q)(own) for q, own in zip(search.quantities, solutions, strict=True)]
    if (excess := _excess(best.constraints, limits)) > 10 * tolerance:
        raise SolveError(
            f"no parameters were found that keep the constraints; the nearest miss by "
            f"{100 * excess:.2g} %. Widen the bounds, or start nearer"
        )
    if (excess := _excess(values[1:], limits)) > 3 * tolerance:
        warn(f"on a fresh grid a constraint is missed by {100 * excess:.2g} %; lower the tolerance")
    if not has_ended:
        warn(f"the search was still gaining after {steps} steps; raise `steps`")
    found = solutions[0]
    found.parameters = with_values(problem, variables.unpacked(x))
    found.history = search.history
    return found
