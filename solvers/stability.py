"""Warnings about a steady state: a flow may be unstable, and a linear solid too far deformed."""

import numpy as np
from scipy import linalg

from ..errors import SolveError
from ..symbolic import Pointwise, length, vector
from .algebra.null_space import gauged_solver
from .algebra.scalars import solver_of
from .algebra.system import System
from .engines.krylov import Arnoldi
from .setup import Setup

CALM = 100.0
"""The Reynolds number, of the top speed and the shape's mean thickness, below which no flow is
examined. A cylinder starts to shed at about 250."""

STEPS = (30, 150)
"""The steps of Arnoldi's method between two checks of its Ritz values, and the most steps."""

LARGE_DEFLECTION = 0.2
"""The share of its length by which a linear solid may deform. It is then a few per cent off."""

_PACE = 3.0  # the shift, in units of the top speed over the thickness: about a wake's frequency
_TRUSTED = 0.1  # the residual of an eigenvalue, relative to how far it is from the neutral one


def _scales(setup: Setup, U: np.ndarray) -> tuple[float, float]:
    """The top speed divided by the thickness, and the Reynolds number. Collective."""
    form, space, embedding = setup.form, setup.measure.space, setup.measure.embedding
    if not space.constraints or 0 not in form.streamlines.drifts:
        return 0.0, 0.0
    cells = np.flatnonzero(embedding.is_inner & (embedding.shares > 0.5))
    arrays = space.state(U, cells, np.full((1, form.dim), 1 / (form.dim + 1)))
    state = {s: a[:, 0] for s, a in zip((form.x, form.U, form.DU), arrays, strict=True)}
    b, D = form.streamlines.drifts[0]
    table = Pointwise([vector([length(b), length(b) / D])], list(state))(state, len(cells))[0]
    momentum, ratio = space.ranks.max(np.nan_to_num(table).max(axis=0, initial=0))
    summary = setup.spec.region.summary
    width = min(summary.mean_thickness, float(np.min(summary.bounds[1] - summary.bounds[0])))
    return momentum / (setup.snapshot.mass[0] or 1.0) / width, ratio * width


def growth_rate(setup: Setup, U: np.ndarray, shift: float) -> complex | None:
    """The complex growth rate of an unstable eigenmode, or None if none is found. Collective.

    The Cayley transform, a trapezoidal step of length 2/shift, takes just those eigenvalues outside
    the unit circle, where Arnoldi's method finds them first (Meerbergen, Spence and Roose, 1994).
    """
    bodies, form, space = setup.bodies, setup.form, setup.measure.space
    masses = [0.0 if i in space.constraints else w for i, w in enumerate(setup.snapshot.mass)]
    system = System(form, setup.assembler)
    mass = System(form.of_inertia(masses, 0.0), setup.assembler).linearise(0 * U)[1]
    shifted = system.reduced(system.linearise(U)[1] + shift * mass)
    inverse = lambda regular: solver_of(system, bodies, regular, 1e-8, often=True)
    solve = gauged_solver(bodies, shifted, inverse)[0]
    moves = ~space.is_constraint & ~system.fixed
    step = lambda x: moves * solve(~system.fixed * space.sharing.whole(mass @ x), 0 * x)
    weights = space.sharing.shares(len(U)) * (bodies.embedding.distance < 0).repeat(space.m)
    lower, upper = setup.spec.region.bounds
    waves = np.random.default_rng(0).normal(size=(space.dim, space.m)) * 20
    start = step(np.sin((space.nodes - lower) / (upper - lower) @ waves).ravel())
    dots = lambda rows, x: space.ranks.sum(rows @ (weights * x))
    process = Arnoldi(lambda x: 2 * shift * step(x) - x, dots, start, STEPS[1])
    for k in range(1, STEPS[1] + 1):
        hessenberg = process.extend()
        if k % STEPS[0] == 0:
            factors, vectors = linalg.eig(hessenberg[:-1])
            gains, residuals = np.abs(factors) - 1, hessenberg[-1, -1] * np.abs(vectors[-1])
            if (is_found := residuals < _TRUSTED * gains - 1e-6).any():
                rates = shift * (factors[is_found] - 1) / (factors[is_found] + 1)
                return complex(rates[rates.real.argmax()])
            if gains.max() < 0:
                break
    return None


def unsteady(setup: Setup, U: np.ndarray) -> str | None:
    """A warning if this steady flow is linearly unstable. Collective."""
    pace, reynolds = _scales(setup, U)
    if reynolds < CALM:
        return None
    try:
        rate = growth_rate(setup, U.ravel(), _PACE * pace)
    except SolveError:
        return None
    if rate is None:
        return None
    swings = abs(rate.imag) > 1e-3 * rate.real
    return (
        "the flow seems to be unsteady: this is a steady solution, but a small disturbance of it "
        f"doubles in a time of {np.log(2) / rate.real:.2g}"
        + f", with a period of {2 * np.pi / (abs(rate.imag) or 1):.2g}" * swings
        + "; step it in time with TimeStepper"
    )


def overstrained(setup: Setup, U: np.ndarray) -> str | None:
    """A warning if a linear solid deforms too far for small strains to hold. Collective."""
    if not setup.snapshot.family.is_displacement or setup.snapshot.equation.finite_strain:
        return None
    ranges = np.ptp(setup.bodies.extremes(U), axis=0)
    lower, upper = setup.spec.region.bounds
    if (share := np.linalg.norm(ranges) / (upper - lower).max()) <= LARGE_DEFLECTION:
        return None
    return (
        f"the solid deforms by {100 * share:.0f} % of its length, and Elasticity holds only for "
        "small strains and rotations; check the units of the loads, or use Hyperelasticity"
    )
