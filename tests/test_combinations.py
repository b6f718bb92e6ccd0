"""Features in combination: each seeded draw is held to a manufactured solution.

A new feature joins `draw`. `DRAWS=500 make test TESTS="--long -k a_draw"` searches further.
"""

import math
import os
import random
from dataclasses import dataclass, replace

import numpy as np
import pytest
import ufl
from drawn_files import CORNERS, FILES, from_file
from flows import errors, manufactured_flow
from models import bricks

from ddfem_app import (
    BndFlux_c,
    BndFlux_v,
    BndValue,
    InputError,
    Piecewise,
    Problem,
    Solver,
    TimeStepper,
    threads,
)
from ddfem_app.geometry import SDF, Ball, Box, Ellipse, Outline, Polygon, arrays
from ddfem_app.materials import Material
from ddfem_app.problems import (
    Bearing,
    Clamp,
    Elasticity,
    Force,
    Hyperelasticity,
    Moment,
    Pin,
    PointMass,
    Poisson,
    Pressure,
    ReactionAdvection,
    Roller,
    Spring,
)
from ddfem_app.solvers.engines.embedded import sparse_solvers
from ddfem_app.solvers.forms.integrand import compiled
from ddfem_app.solvers.grid import space
from ddfem_app.solvers.results.solution import solution_of
from ddfem_app.solvers.rows import RowBands
from ddfem_app.timesteppers import Regrid

BORE = 0.4
HEIGHT, THIN = 0.57, 1e-6  # of a gap, a slit or a layer above the bore
SHAPES = {
    2: {
        "disc": lambda: Ball(1, (0.03, 0.02)),
        "square": lambda: Box((-1, -1), (1, 1)),
        "turned": lambda: Box((-1, -0.9), (1, 0.9)).rotate(0.4),
        "ellipse": lambda: Ellipse((1.2, 0.95)).rotate(0.3),
        "polygon": lambda: Polygon(CORNERS),
        "outline": lambda: Outline(CORNERS),
    },
    3: {
        "sphere": lambda: Ball(1.1, (0.03, 0.02, 0.01)),
        "cylinder": lambda: Ball(1, (0, 0)).extrude(2).translate((0, 0, -1)),
        "model": lambda: bricks([(-0.9, -0.9, -0.9), (0.9, 0.9, 0.9)]),
    },
}
cube = lambda: Box((-1, -1, -1), (1, 1, 1))
PAPER = ("DDM1", "Mix0DDM", "NDDM", "NSDDM")
FURTHER = ("DDM2", "DDM3", "MDDM1", "MDDM2", "MDDM3", "SBM", "Mix1DDM")
SCHEMES = ("imex-euler", "ars222", "backward-euler", "crank-nicolson")


class Wave(SDF):
    """Below a curve that repeats, and that is even about the axis."""

    def sdf(self, x):
        return x[1] - 0.13 - 0.15 * ufl.cos(np.pi * x[0])


class System(Problem):
    """Two components, tied in every term."""

    components, source, factor = 2, None, None

    def F_v(self, t, x, U, DU):
        factor = self.factor(x) if self.factor else 1.0
        return factor * ufl.as_matrix([[1 + U[1] ** 2 / 4, 0], [0, 2]]) * DU

    def F_c(self, t, x, U):
        return ufl.outer(ufl.as_vector([U[0] + U[1] / 4, U[1]]), x) / 2

    def S_i(self, t, x, U, DU):
        return self.source(t, x) + ufl.as_vector([U[1] / 2 - U[0], -U[1] - U[0] ** 3])


FAMILIES = {
    "poisson": (Poisson, {"diffusivity": lambda x: 1 + x[0] ** 2, "reaction": lambda U: -U}),
    "nonlinear": (Poisson, {"diffusivity": lambda U: 1 + U[0] ** 2, "reaction": lambda U: -U}),
    "advection": (
        ReactionAdvection,
        {
            "diffusivity": 0.3,
            "velocity": lambda x: [1 - x[1], x[0], 0.5][: len(x)],
            "reaction": lambda U: -U,
        },
    ),
    "system": (System, {}),
    "elastic": (Elasticity, {"young": 3.0}),
    "rubber": (Hyperelasticity, {"lame": (1.0, 1.0)}),
}
SOLIDS, FLOWS = ("elastic", "rubber"), ("stokes", "navier")


@dataclass(frozen=True)
class Draw:
    dim: int
    shape: str
    method: str
    order: int
    family: str
    skin: str
    bore: str
    scheme: str
    clock: str
    grid: str
    extras: tuple = ()

    def __str__(self):
        *settings, extras = vars(self).values()
        return "-".join(map(str, (*settings, *extras)))


def draw(seed):
    pick = random.Random(seed).choice
    dim, family = 3 if seed % 8 == 7 else 2, list(FAMILIES)[seed % 7 % 6]
    method = pick(["CompactDDM"] * 5 + ["Fitted"] + [*PAPER] * (dim == 2))
    method = "SharpDDM" if seed % 72 >= 36 else method
    kinds = ["value", "flux", "robin", "part"] + ["rows"] * (family in ("system", *SOLIDS))
    if family in SOLIDS:
        skin, bore = pick(["value", "part"]), pick([*kinds, "roller", "roller"])
    else:
        skin, bore = pick(kinds), pick(kinds)
    if method == "Mix0DDM":  # it is for values alone, and says so otherwise
        skin = bore = "value"
    elif method in PAPER and family == "rubber":  # a change of condition inverts their outer cells
        skin = "value"
    scheme = "steady" if family in SOLIDS else pick(["steady", "steady", *SCHEMES])
    clock = "ufl" if scheme == "steady" else pick(["ufl", "math"])
    shape = pick(list(SHAPES[dim]))
    order = pick([1, 2, 3] if method == "SharpDDM" else [1, 2])
    if (
        method != "SharpDDM"
        and dim == 2
        and scheme == "steady"
        and family not in SOLIDS
        and seed % 2
    ):
        order = 3
    is_quick = dim == 2 or (method == "SharpDDM" and order < 3)
    follows = scheme != "steady" and method != "Fitted" and is_quick and pick([True, False])
    grid = "regrid" if follows else "fixed"
    return Draw(dim, shape, method, order, family, skin, bore, scheme, clock, grid)


def draw_with_extras(seed):
    """Also with materials, a face as a key, a capacity or heat, and an axis or a period."""
    pick = random.Random(-seed).choice
    case = draw(72 * (seed // 36 + 1) + 36 + seed % 36 if seed % 4 else 72 + seed)
    case = case if case.method in ("SharpDDM", "CompactDDM") else replace(case, method="CompactDDM")
    is_sharp, is_solid = case.method == "SharpDDM", case.family in SOLIDS
    if not is_sharp:  # a band's first order where a condition changes would hide the rest
        case = replace(case, **{k: "value" for k in ("skin", "bore") if vars(case)[k] == "part"})
    may_repeat = case.family != "system" and case.bore != "roller"
    extras = [
        pick(["materials"] * 2 * (is_sharp and case.family != "rubber") + [""]),
        pick(["axis"] * (case.dim == 2) + ["periodic"] * may_repeat + [""]),
        pick(["face", ""]),
        pick(["heat"] * 2 * (case.family == "elastic") + [""]),
        pick(["capacity"] * 2 * (case.scheme != "steady" and case.family != "system") + [""]),
    ]
    if "periodic" in extras:
        case = replace(case, shape="square" if case.dim == 2 else "cube")
    order = min(case.order, 2) if is_solid and not is_sharp else case.order
    return replace(case, order=order, extras=tuple(filter(None, extras)))


def draw_of_flow_or_motion(seed):
    """A flow, a shape that moves, or both; with a face, a capacity, and an axis or a period."""
    pick, dim = random.Random(1000 + seed).choice, 3 if seed % 8 == 7 else 2
    family = pick(FLOWS if seed % 2 else [name for name in FAMILIES if name not in SOLIDS])
    is_flow, method = family in FLOWS, pick(["SharpDDM"] * 7 + ["NSDDM"] * (dim == 2))
    moves = not is_flow or pick([True, False])
    scheme = pick(["steady"] * 4 * (not moves) + [*SCHEMES, "sdirk2"])
    extras = [
        "moves" * moves,
        pick(["axis"] * (dim == 2) + ["periodic"] * (family != "system") + ["", ""]),
        pick(["face", ""]),
        pick(["capacity"] * (not is_flow and family != "system") + [""]),
    ]
    kinds = ["value", "flux", "robin", "part"] + ["rows"] * (family == "system")
    if is_flow:
        is_plain = dim == 2 and not moves and not extras[1]
        skin, bore = pick(["value", "part"]), pick(["value", "flux"] + ["roller"] * 2 * is_plain)
    else:
        skin, bore = pick(kinds), pick(kinds)
    shape = ("square", "cube")[dim - 2] if "periodic" in extras else pick(list(SHAPES[dim]))
    orders = [1, 2, 3][is_flow : 3 if method == "SharpDDM" and dim == 2 else 2]
    grid = pick(["fixed"] + ["regrid"] * (not moves and scheme != "steady" and dim == 2))
    settings = pick(orders), family, skin, bore, scheme, "ufl", grid
    return Draw(dim, shape, method, *settings, tuple(filter(None, extras)))


def draw_with_pieces(seed):
    """Also with a gap, a slit or a layer, which is far thinner than a cell."""
    case = draw_with_extras(4 * seed + 1) if seed % 4 else draw_of_flow_or_motion(2 * seed)
    if case.family == "rubber":  # the thin arms beside a gap would reach their limit load
        case = replace(case, family="elastic")
    has_room = not {"moves", "materials", "heat"} & {*case.extras} and case.bore != "roller"
    is_slit = seed % 3 == 2 and "moves" not in case.extras  # `jump` does not follow a tip
    kind = "layer" if has_room else "slit" if is_slit else "gap"
    order = min(case.order, 2) if case.family in FLOWS or "moves" in case.extras else case.order
    return replace(case, method="SharpDDM", order=order, clock="ufl", extras=(*case.extras, kind))


def draw_of_a_solid_in_time(seed):
    """With inertia, or else in equilibrium at each time. In 3D it would take a minute."""
    case = next(case for case in map(draw_with_extras, range(2 * seed, 999)) if case.dim == 2)
    extras = [extra for extra in case.extras if extra != "capacity"] + ["inertia"] * (seed % 3 > 0)
    kinds = ("value", "part")[seed % 2], ("flux", "robin", "value")[seed % 3]
    scheme = ("sdirk2", "crank-nicolson")[seed % 4 == 1]
    settings = 2, "elastic", *kinds, scheme, "ufl", "fixed"
    return Draw(case.dim, case.shape, "SharpDDM", *settings, tuple(extras))


def draw_on_a_file(seed):
    """With the shape from a table, a drawing, a model, a volume or a damaged CAD file."""
    name = list(FILES)[seed % len(FILES)]
    dim = 2 if name in ("table", "hatch") else 3
    cases = (draw_with_extras(k) for k in range(8 * seed + 1, 9999))
    case = next(
        c for c in cases if c.method == "SharpDDM" and c.dim == dim and c.family != "rubber"
    )
    extras = tuple(extra for extra in case.extras if extra != "periodic")
    return replace(case, shape=name, order=min(case.order, 2), extras=extras)


def draw_of_a_high_order(seed):
    """Any of the above with order 4, 5 or 6. Only order 4 is quick enough for 3D."""
    kinds = draw, draw_with_extras, draw_of_flow_or_motion, draw_with_pieces
    dim, moves = 3 if seed % 16 == 12 else 2, seed % 8 == 6
    cases = map(kinds[seed % 4], range(5 * seed + 1, 9999))
    case = next(c for c in cases if c.dim == dim and ("moves" in c.extras) == moves)
    return replace(case, method="SharpDDM", order=4 + seed % 3 * (dim == 2))


def draw_on_boxes(seed):
    """Any steady or fixed-grid case that boxes serve. Every third is in 3D, at order 2 or 3."""
    pick = random.Random(2000 + seed).choice
    cases = map((draw_with_extras, draw_with_pieces)[seed % 4 == 2], range(9 * seed + 1, 9999))
    case = next(
        c
        for c in cases
        if c.method == "SharpDDM" and c.family not in FLOWS and "moves" not in c.extras
    )
    case = replace(case, grid="fixed", extras=(*case.extras, "boxes"))
    if seed % 3 and case.dim == 2:
        return replace(case, order=pick([2, 2, 3, 4]))
    extras = tuple(extra for extra in case.extras if extra not in ("axis", "periodic"))
    shape, order = pick([*SHAPES[3], "cube"]), pick([2, 2, 2, 3])
    return replace(case, dim=3, shape=shape, order=order, extras=extras)


def sheet(case):
    """The gap, the slit or the layer. A slit is open towards large x, or does not reach a wall."""
    first, last = (
        (-0.3, 0.7 if "periodic" in case.extras else 3) if "slit" in case.extras else (-3, 3)
    )
    first = 0.2 if first > -1 and "axis" in case.extras else first
    return Box((first, HEIGHT, -3)[: case.dim], (last, HEIGHT + THIN, 3)[: case.dim])


def jump(case, t, x):
    """What U gains above a gap or a slit. At a slit's tips it fades out smoothly."""
    height = HEIGHT + THIN / 2
    if "moves" in case.extras and "periodic" not in case.extras:
        height = height * (1 + t / 2) - 0.3 * t
    size, box = 0.3, sheet(case)
    if "slit" in case.extras:
        first, last = box.lower[0], min(box.upper[0], 1.7)
        along = ufl.max_value((x[0] - first) * (last - x[0]), 0.0)
        size = 0.1 * (along / ((last - first) / 2) ** 2) ** 5
    return ufl.conditional(x[1] > height, size, 0.0)


def shapes_of(case):
    """The domain, its two keys, and the velocity of each as a function of t and x."""
    body = (
        from_file(case.shape) if case.shape in FILES else SHAPES[case.dim].get(case.shape, cube)()
    )
    bore = Ball(BORE, (0,) * case.dim)
    domain, still = body - bore, lambda t, x: 0 * x
    key = (bore if "moves" in case.extras else domain).face([BORE] + [0] * (case.dim - 1))
    key = key if "face" in case.extras else bore
    gaps = [sheet(case)] * bool({"gap", "slit"} & {*case.extras})
    cut = lambda shape, move=lambda gap: gap: shape - move(gaps[0]) if gaps else shape
    keys = body, key, *gaps
    if "moves" not in case.extras:
        return cut(domain), keys, (still,) * len(keys)
    way = np.array([0.0 if "axis" in case.extras else 0.5, -0.3, 0.2][: case.dim])
    moved = lambda shape, t: shape.scale(1 + t / 2).translate(t * way)
    w = lambda t, x: ufl.as_vector(way) + (x - t * ufl.as_vector(way)) / (2 + t)
    if "periodic" in case.extras:
        return lambda t: cut(body - moved(bore, t)), keys, (still, w, still)[: len(keys)]
    whole = lambda t: cut(moved(body, t) - moved(bore, t), lambda gap: moved(gap, t))
    return whole, keys, (w,) * len(keys)


def with_extras(case, parameters, ratio):
    """The family's parameters. `ratio` is each material's stiffness."""
    given, extras = dict(parameters), {*case.extras, *["materials"] * ("layer" in case.extras)}
    if "materials" in extras and case.family == "system":
        given["factor"] = ratio
    elif "materials" in extras and case.family == "elastic":
        given["young"] = lambda x: 3.0 * ratio(x)
    elif "materials" in extras:
        own = parameters["diffusivity"]
        read = lambda x, U: own if not callable(own) else own(x if case.family == "poisson" else U)
        given["diffusivity"] = lambda x, U: ratio(x) * read(x, U)
    if "axis" in extras and case.family == "advection":
        given["velocity"] = lambda x: [x[0] * (1 - x[1]), 1 + x[0] ** 2]
    if "heat" in extras:  # a jump in the thermal stress would need a jump in the strain
        given |= {"expansion": 0.01, "temperature": lambda x: ufl.cos(np.pi * x[0]) / ratio(x)}
    if "capacity" in extras:
        given["capacity"] = lambda t, x, U: ratio(x) * (1 + t + x[1] ** 2 + U[0] ** 2)
    return given | {"axisymmetric": "axis" in extras, "periodic": (0,) * ("periodic" in extras)}


def manufactured(case, wave=1.3):
    """The problem, and its solution as a function of t and x, which has this wave number."""
    if case.family in FLOWS:
        return manufactured_flow(case, *shapes_of(case)[:2], BORE)
    family, parameters = FAMILIES[case.family]
    clock = {"ufl": ufl, "math": math}[case.clock]
    is_solid, is_steady = case.family in SOLIDS, case.scheme == "steady"
    m, is_loaded = case.dim if is_solid else family.components, is_solid and is_steady
    has_rate = not is_steady and (not is_solid or "inertia" in case.extras)

    # A wavy joint crosses the bore and the skin. U is zero on it, with a kink that evens the flux.
    level, core, layer = Wave().sdf, Wave(), sheet(case)
    upward = ufl.unit_vector(min(1, m - 1), m) / (
        10 if is_solid and "layer" not in case.extras else 1
    )
    ratio = Piecewise({core: 4.0}, default=1.0) if "materials" in case.extras else lambda x: 1.0
    ratio = Piecewise({layer: THIN}, default=1.0) if "layer" in case.extras else ratio
    if "conditional" in case.extras:
        ratio = lambda x: ufl.conditional(level(x) < 0, 4.0, 1.0)
    parameters = with_extras(case, parameters, ratio)

    def profile(x):
        first, last = x[0], x[case.dim - 1]
        if "axis" in case.extras:
            first = x[0] ** 2
        elif "periodic" in case.extras:
            first = ufl.sin(np.pi * x[0]) / 3
        w = [ufl.sin(wave * first + i) * ufl.cos(x[1] - i) + last / 2 for i in range(m)]
        w = ufl.as_vector([w[0] * (x[0] if is_solid and "axis" in case.extras else 1), *w[1:]])
        if "materials" in case.extras:
            w *= level(x) / ratio(x)
        if "layer" in case.extras:  # only the ramp has a slope there, and so a flux
            beside = lambda x: x[1] + ufl.conditional(x[1] > HEIGHT + THIN / 2, 1 - THIN, 0.0)
            ramp = Piecewise({layer: lambda x: HEIGHT + (x[1] - HEIGHT) / THIN}, default=beside)
            away = lambda x: x[1] - HEIGHT - ufl.conditional(x[1] > HEIGHT + THIN / 2, THIN, 0.0)
            depth = Piecewise({layer: 0.0}, default=away)
            return (w * depth(x) ** 2 + ramp(x) / 4 * upward) / (10 if is_solid else 1)
        if "periodic" in case.extras:
            return w / (10 if is_solid else 1)
        if not is_solid:
            return w
        # A solid slides along the bore, so that a roller can hold it there.
        sliding = w - 2 * ufl.dot(w, x) / (BORE**2 + ufl.dot(x, x)) * x
        # With more strain, rubber that is held in part reaches its limit load, also when fitted.
        return sliding / (20 if (case.family, case.skin) == ("rubber", "part") else 10)

    is_parted = bool({"gap", "slit"} & {*case.extras})
    offset = lambda t, x: jump(case, t, x) * upward if is_parted else 0 * profile(x)
    # A solid starts at rest, and its acceleration is the others' rate.
    bend = int(case.method == "SharpDDM" and not is_solid)  # else short steps would all be exact
    swing = lambda t: 2 - clock.cos(t) if is_solid else 1 + clock.sin(t) + bend * t**2
    growth = lambda t: 1 if is_steady else swing(t)
    exact = lambda t, x: profile(x) * growth(t) + offset(t, x)
    parameters["domain"], keys, velocities = shapes_of(case)
    bare = family(**parameters, **({} if is_solid else {"source": lambda t, x: 0 * profile(x)}))
    bare.model()
    viscous = lambda t, x: bare.F_v(t, x, exact(t, x), ufl.grad(exact(t, x)))
    convects = case.family in ("advection", "system")

    def source(t, x):
        u = exact(t, x)
        flux = viscous(t, x) - bare.F_c(t, x, u) if convects else viscous(t, x)
        rate = (clock.cos(t) + 2 * bend * t) * profile(x) if has_rate else 0 * u
        rate *= parameters["capacity"](t, x, u) if "capacity" in parameters else 1
        terms = (getattr(bare, name, None) for name in ("S_i", "S_e"))
        spread = ufl.div(flux) + (flux[:, 0] / x[0] if "axis" in case.extras else 0 * u)
        return rate - spread - sum((S(t, x, u, ufl.grad(u)) for S in terms if S), 0 * u)

    def amount(t, x):
        u = exact(t, x)
        return u * (1 + t + x[1] ** 2 + u[0] ** 2 / 3) if "capacity" in parameters else u

    def conditions(kind, w, rows=None, where=None):
        own = lambda vector: [vector[i] for i in rows or range(m)]
        # The whole load is written without t, so that load steps scale it.
        data = lambda g: (
            (lambda x, U, n: g(0, x, U, n)) if is_loaded else (lambda t, x, U, n: g(t, x, U, n))
        )
        traction = lambda t, x, U, n: viscous(t, x) * n + ufl.dot(w(t, x), n) * amount(t, x)
        if kind == "value":
            value = lambda t, x: own(exact(t, x))
            return [BndValue((lambda x: value(0, x)) if is_loaded else value, rows, where)]
        if kind == "part":
            return conditions("flux", w) + conditions("value", w, where=lambda x: x[0] < 0.13)
        if kind == "rows":
            return conditions("value", w, [0]) + conditions("flux", w, list(range(1, m)))
        if kind == "roller":
            along = lambda x, n: (ufl.Identity(m) - ufl.outer(n, n)) * viscous(0, x) * n
            return [Roller(), BndFlux_v(along)]
        spring = lambda t, x, U, n: own(
            traction(t, x, U, n) + (kind == "robin") * (exact(t, x) - U)
        )
        through = BndFlux_c(lambda t, x, U, n: own(bare.F_c(t, x, U) * n), rows)
        return [BndFlux_v(data(spring), rows)] + [through] * convects

    pieces = zip(keys, (case.skin, case.bore, "flux"), velocities, strict=False)
    parameters["boundary"] = {key: conditions(kind, w) for key, kind, w in pieces}
    if "halves" in case.extras:  # two entries for one place, one of them under a tuple of keys
        whole, *others = parameters["boundary"][keys[1]]
        extra = lambda sign: BndFlux_v([sign * 0.7] * m)
        parameters["boundary"] |= {keys[1]: [whole, extra(1), *others], (keys[1],): extra(-1)}
    if is_loaded:
        return family(**parameters, body_force=lambda x: source(0, x)), exact
    if not is_steady:
        parameters["initial"] = lambda x: exact(0, x)
    if is_solid:
        density = 1.0 if "inertia" in case.extras else None
        return family(**parameters, density=density, body_force=source), exact
    return family(**parameters, source=source), exact


def solved(case, solver, exact, end, steps):
    """The error of the steady solution, or else of the last of so many steps."""
    if case.scheme == "steady":
        return missed(case, solver.solve(), lambda x: exact(0, x))
    # A stripe of the finest cells comes and goes with U, and crosses the boundary.
    drift, every = (0.3 / end, 1) if case.method == "SharpDDM" else (0.0, 2)  # its runs are short
    stripe = lambda t, x, U: abs(x[0] + 3 * U[0] + drift * t - 1.5) < 0.5
    regrid = Regrid(1, every, stripe) if case.grid == "regrid" else None
    last = TimeStepper(solver, end / steps, case.scheme, regrid).run(end)
    return missed(case, last, lambda x: exact(end, x))


def error(case, cells, engine="embedded"):
    """With so many cells to a unit of length, and steps that keep the error of second order."""
    problem, exact = manufactured(case)
    refine = int(case.grid == "regrid" and case.method in PAPER)  # their band sets the error
    solver = Solver(problem, case.method, 2**refine / cells, case.order, refine, engine)
    steps = math.ceil(cells**2 / 50) if "euler" in case.scheme else max(round(cells / 4), 1)
    end = 0.03 if "moves" in case.extras else 0.1  # else the shape would shorten some steps
    if case.method in PAPER + FURTHER:  # they are of first order, and their wide bands are costly
        end, steps = 0.03, max(round(cells / 12), 1)
    return solved(case, solver, exact, end, steps)


def missed(case, solution, exact):
    """Of a flow, the velocity counts, which a wrong pressure would spoil."""
    return errors(solution, exact)[0] if case.family in FLOWS else solution.error(exact)


def length(case):
    """The mark of a draw that takes seconds."""
    is_quick = case.dim == 2 and case.method == "SharpDDM" and case.order < 3
    is_quick |= case.dim == 2 and case.method == "CompactDDM" and case.family == "poisson"
    is_quick &= case.grid == "fixed" and case.family != "rubber" and "moves" not in case.extras
    is_quick &= case.scheme == "steady" or case.family not in (*FLOWS, *SOLIDS)
    return [] if is_quick else [pytest.mark.long]


def affordable(case):
    """A band has many points, so a draw that would need many Newton steps there is made smaller."""
    if case.method in PAPER and case.family == "rubber":
        return replace(case, order=1)
    if case.method == "CompactDDM" and case.dim == 3 and case.family == "system":
        return replace(case, scheme="steady", clock="ufl")
    return case


def all_draws():
    count = int(os.environ.get("DRAWS", 60))
    yield from map(draw_with_extras, range(count // 2, 0, -1))
    yield from (affordable(draw(seed)) for seed in range(count))
    yield from map(draw_of_flow_or_motion, range(count // 4))
    yield from map(draw_with_pieces, range(count // 5))
    first = count + count // 4 + count // 5
    yield from map(draw_of_a_solid_in_time, range(first, first + count // 12))
    yield from map(draw_on_a_file, range(count // 12))
    yield from map(draw_of_a_high_order, range(count // 4))
    yield from map(draw_on_boxes, range(count // 3))


def traits(case):
    """What of a draw reaches an engine's grid, assembly or solvers."""
    kind = ("time", case.grid) if case.scheme != "steady" else "steady"
    if case.method != "SharpDDM":  # SharpDDM's draws cover the families and conditions
        return {"paper" if case.method in PAPER else case.method, kind, case.dim, f"P{case.order}"}
    family = "solid" if case.family in SOLIDS else "flow" if case.family in FLOWS else case.family
    return {kind, family, (case.dim, case.order), case.skin, case.bore, *case.extras}


def cases(is_sharp):
    """Dune takes a draw if it has a trait that no earlier one has had there."""
    seen = set()
    for case in (case for case in all_draws() if (case.method == "SharpDDM") == is_sharp):
        marks = [pytest.mark.fitted] * (case.method == "Fitted") + length(case)
        marks += [pytest.mark.cad] * (case.shape == "healed")
        yield pytest.param(case, "embedded", id=str(case), marks=marks)
        is_served = case.order <= 3 and case.shape not in FILES and "boxes" not in case.extras
        if is_served and not traits(case) <= seen:
            seen |= traits(case)
            yield pytest.param(case, "dune", id=f"{case}-dune", marks=[*marks, pytest.mark.dune])


def interpolation_bound(case, h):
    """C (h/ℓ)^(p+1), where the solution varies over the length ℓ."""
    is_steep = case.family in SOLIDS or case.bore == "roller"
    is_steep |= bool({"materials", "periodic", "axis", "layer", "slit"} & {*case.extras})
    factor, scale = (25, 3) if is_steep else (45, 10)
    factor *= 3 ** (case.order - 2) if "boxes" in case.extras else 1  # splines have a larger C
    return factor * (h / scale) ** (case.order + 1)


@pytest.mark.engines_differ
@pytest.mark.parametrize(("case", "engine"), list(cases(is_sharp=True)))
def test_a_draw_is_as_good_as_its_interpolant(case, engine):
    """The method is quasi-optimal. One order less would give several times the error."""
    h = 1 / {2: (10, 10, 8, 7, 6, 5), 3: (4, 3, 3, 2.5)}[case.dim][case.order - 1]
    h *= 0.6 if "boxes" in case.extras and case.order == 3 else 1  # splines have fewer unknowns
    h *= 2 if case.order > 3 and case.family in FLOWS else 1  # a finer grid shows only rounding
    shorter = 4 if case.order > 3 else 1  # else a high order's error would be that of rounding
    problem, exact = manufactured(case, 1.3 * shorter)
    start = lambda x: exact(0, x)
    if case.scheme == "steady":
        problem.initial = start
    cells = "boxes" if "boxes" in case.extras else None
    if (case.order > 3 or cells) and "layer" in case.extras:
        with pytest.raises(InputError, match="would lose a layer|a layer that is thinner"):
            Solver(problem, "SharpDDM", h, case.order, cells=cells).solve()
        return
    solver = Solver(problem, "SharpDDM", h, case.order, engine=engine, cells=cells)
    interpolated = missed(case, solution_of(solver._setup, solver._setup.initial_values()), start)
    assert interpolated < interpolation_bound(case, h * shorter)
    if case.scheme == "steady":
        problem.initial = None  # Newton must find its own way

    # The steps' error stays below the grid's only if the scheme has its order.
    steps, dt = (3, interpolated**0.5 / 4) if "euler" in case.scheme else (2, interpolated**0.4 / 2)
    dt /= shorter**0.5  # a shorter wave is advected with a larger error in time
    dt = min(dt, 0.03 / steps) if "moves" in case.extras else dt
    locks = case.family in SOLIDS and case.order == 1  # linear elements are too stiff in bending
    rounding = 2e-7 * (case.order > 3 and case.family in FLOWS)  # the manual's; a flow has no wave
    bound = max((3 if locks else 1.5) * interpolated, rounding)
    assert solved(case, solver, exact, steps * dt, steps) < bound


def least_order(case):
    """The tanh methods are of first order, and so is a flux at a corner or beside a value."""
    if case.method in PAPER:
        return 0.5
    has_corners = case.shape not in ("disc", "ellipse", "sphere")
    if "part" in (case.skin, case.bore) or (has_corners and case.skin != "value"):
        return 1.0
    return 1.6 if case.dim == 2 else 1.4  # the grids in 3D are very coarse


@pytest.mark.engines_differ
@pytest.mark.parametrize(("case", "engine"), list(cases(is_sharp=False)))
def test_a_draw_converges(case, engine):
    """With a band or a fitted mesh. Each bound on the slope is above the next lower order."""
    is_late = case.method in PAPER or case.bore == "rows"  # in reaching its order
    cells = (4, 6) if case.dim == 3 else (20, 40) if is_late else (12, 24)
    if case.method == "DDM1":  # its error, ε ln(ε/ε₀), passes through zero near 24 cells
        cells = (12, 40)
    coarse, fine = (error(case, count, engine) for count in cells)
    h = 1 / cells[1]
    assert fine < (h if case.method in PAPER else (8 if case.family in SOLIDS else 1.5) * h**2)
    assert np.log(coarse / fine) / np.log(cells[1] / cells[0]) > least_order(case)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(int(os.environ.get("DRAWS", 60)) // 8))
def test_a_draw_with_a_further_method(seed):
    """The error is below that of a first-order method. It may change its sign on such grids."""
    case = next(
        c
        for c in map(draw, range(99 * seed, 99 * seed + 99))
        if c.method in PAPER and c.family != "rubber"
    )
    case = replace(case, method=FURTHER[seed % 7], order=1, grid="fixed")
    assert error(case, 40) < 2 / 40


def swept_cases():
    for seed in range(1, int(os.environ.get("DRAWS", 60)), 12):
        for case in (draw(seed + seed // 12), draw_with_extras(seed // 4 + 1)):
            if case.dim == 2 and case.method != "Fitted":
                yield pytest.param(case, id=str(case), marks=length(case))


@pytest.mark.parametrize("case", list(swept_cases()))
def test_a_draw_is_the_same_after_one_with_other_numbers(case):
    def values(wave):
        h = 1 / (20 if case.method in PAPER else 8)
        solver = Solver(manufactured(case, wave)[0], case.method, h, case.order)
        if case.scheme == "steady":
            return solver.solve().values
        return TimeStepper(solver, 0.01, case.scheme).run(0.02).values

    compiled.cache_clear()
    alone = values(1.3)
    compiled.cache_clear()
    values(0.7)
    assert np.array_equal(values(1.3), alone)


def steady_cases():
    for seed in range(0, int(os.environ.get("DRAWS", 60)), 2):
        for case in (draw(seed), *[draw_with_extras(seed // 2 + 1)] * (seed % 4 == 0)):
            is_quick = case.dim == 2 and case.method in ("SharpDDM", "CompactDDM")
            if case.scheme == "steady" and is_quick:
                yield pytest.param(case, id=str(case))


@pytest.mark.long
@pytest.mark.parametrize("case", list(steady_cases()))
def test_a_draw_keeps_its_tolerance(case):
    problem, exact = manufactured(case)
    tolerance = 10.0 ** -(case.order + 2) if case.method == "SharpDDM" else 1e-2
    solution = Solver(problem, case.method, h=0.1, order=case.order).solve(tolerance)
    assert solution.error(lambda x: exact(0, x)) < tolerance


def default_cases():
    """Also with materials written as a conditional, and with loads that add up on one place."""
    for seed in range(int(os.environ.get("DRAWS", 60)) // 8):
        case = draw_with_extras(4 * seed + 2) if seed % 3 else draw_with_pieces(4 * seed + 1)
        extras = [extra for extra in case.extras if extra != "capacity"]
        extras += ["conditional"] * ("materials" in extras and seed % 2)
        extras += ["halves"] * (case.bore in ("flux", "robin"))
        case = replace(case, order=3, scheme="steady", clock="ufl", grid="fixed", extras=(*extras,))
        if case.dim == 2:
            yield pytest.param(case, id=str(case))


@pytest.mark.long
@pytest.mark.parametrize("case", list(default_cases()))
def test_a_draw_is_within_its_estimate_by_default(case):
    problem, exact = manufactured(case)
    solution = Solver(problem).solve()
    assert solution.error(lambda x: exact(0, x)) < solution.error_estimate <= 0.01


def threaded_cases():
    for seed in range(3, int(os.environ.get("DRAWS", 60)), 4):
        case = draw_with_extras(seed) if seed % 3 else draw_of_flow_or_motion(seed // 3)
        if case.method == "SharpDDM":
            is_costly = case.dim == 3 and case.family == "system"
            case = replace(case, order=min(case.order, 1 if is_costly else 2))
            yield pytest.param(case, id=str(case), marks=length(case))


@pytest.mark.parametrize("case", list(threaded_cases()))
def test_a_draw_is_the_same_as_a_large_problem_on_any_threads(case, monkeypatch):
    cells = {2: 7, 3: 2.5}[case.dim]
    usual, slices, found = error(case, cells), threads.slices, []
    for module in (threads, arrays):
        monkeypatch.setattr(module, "slices", lambda total, most: slices(total, most // 20 + 1))
    monkeypatch.setattr(RowBands.__init__, "__defaults__", (20_000,))
    monkeypatch.setattr(space, "_LARGE", {2: 0, 3: 0})
    monkeypatch.setattr(sparse_solvers, "DIRECT_IN_2D", 0)
    monkeypatch.setattr(sparse_solvers, "DIRECT_IN_3D", 0)
    for count in ("1", "3"):
        monkeypatch.setenv("OMP_NUM_THREADS", count)
        found.append(error(case, cells))
    assert found[0] == found[1] == pytest.approx(usual, rel=1e-5)


def signing_off_cases():
    """A support, two loads, a load within, a unit, and the settings that serve them."""
    for seed in range(int(os.environ.get("DRAWS", 60)) // 5):
        pick, dim = random.Random(3000 + seed).choice, 3 if seed % 4 == 3 else 2
        loads = pick(["remote", "moment", "mass"]), pick(["bearing", "moment", "pressure"])
        others = pick(["", "spin", "parts"]), pick(["mm", "m", "in"])
        settings = pick(
            ["simplices", "boxes"] + ["tolerance"] * 2 * (dim == 2) + ["CompactDDM"] * (dim == 2)
        )
        case = dim, pick(["clamp", "spring", "pin"]), *loads, *others, settings
        marks = [pytest.mark.long] * (dim == 3 or seed > 4)
        yield pytest.param(case, "embedded", id="-".join(map(str, case)), marks=marks)
        if seed % 3 == 0 and settings != "boxes":
            yield pytest.param(
                case, "dune", id=f"{seed}-dune", marks=[pytest.mark.long, pytest.mark.dune]
            )


@pytest.mark.parametrize(("case", "engine"), list(signing_off_cases()))
def test_drawn_load_cases_balance_as_statics_says(case, engine):
    """The reactions of a sum of two cases, against the forces and moments that were put in."""
    dim, support, on_end, on_bore, extra, unit, settings = case
    metre, in_space = (
        {"mm": 1e3, "m": 1.0, "in": 1 / 0.0254}[unit],
        lambda v: np.pad(v, (0, 3 - len(v))),
    )
    lever = Box((0, -1), (6, 1)) - Ball(0.5, (1, 0)) - Ball(0.5, (4.5, 0))
    lever = (lever if dim == 2 else lever.extrude(1).translate((0, 0, -0.5))).scale(metre)
    lever.units, point = unit, lambda *x: metre * np.array(x[:dim], dtype=float)
    held, rest, bore, end = (
        lever.face(point(*x, 0)) for x in ((1, 0.5), (3, -1), (4.5, 0.5), (6, 0))
    )
    per_depth, depth = "/m" * (dim == 2), 1.0 if dim == 3 else metre  # of a total, in 2D
    text = lambda values, name: f"{','.join(map(str, np.ravel(values)))} {name}{per_depth}"
    force, torque, at = np.array([3e3, -4e3, 0.0]), np.array([0.0, 0.0, 5e3]), (8.0, 1.0, 0.0)
    turning = Moment(text(torque[2] if dim == 2 else torque, "N*m"))
    loads = {
        "remote": (Force(text(force[:dim], "N"), at=point(*at)), force, np.cross(at, force)),
        "mass": (PointMass(text(300, "kg"), point(*at)), *(np.zeros(3),) * 2),
        "bearing": (Bearing(text(force[:dim], "N")), force, np.cross((4.5, 0, 0), force)),
        "moment": (turning, np.zeros(3), torque),
        "pressure": (Pressure("2 kPa"), *(np.zeros(3),) * 2),
    }
    gravity, spin = np.array([0.0, -0.1, 0.0]), 0.2 * (extra == "spin")
    pull = lambda mass, x: mass * (gravity + spin**2 * in_space(np.array(x[:2])))
    mass = 7850 * (12 - np.pi / 2)
    centre = (7850 * (36 - 5.5 * np.pi / 4) / mass, 0.0, 0.0)
    inputs = [(-pull(mass, centre), -np.cross(centre, pull(mass, centre)))]
    inputs += [loads[on_end][1:], tuple(-2 * part for part in loads[on_bore][1:])]
    inputs += [(pull(300, at), np.cross(at, pull(300, at)))] * (on_end == "mass")
    soft = Material("soft", "70 GPa", 0.3, "7850 kg/m^3")
    material = (
        Piecewise({Ball(2.2 * metre, point(6, 0, 0)): soft}, "steel")
        if extra == "parts" and settings != "CompactDDM"
        else "steel"
    )
    bed = Spring(text(1e9, "N/m"))
    supports = {"clamp": {held: Clamp}, "spring": {held: bed}, "pin": {held: Pin, rest: bed}}[
        support
    ]
    problem = Elasticity(
        domain=lever,
        material=material,
        boundary=supports,
        gravity=",".join(map(str, gravity[:dim])) + " m/s^2",
    )
    problem.spin = (spin if dim == 2 else (0, 0, spin)) if spin else None
    h = (
        None
        if settings == "tolerance"
        else metre * (0.04 if settings == "CompactDDM" else 0.15 * (dim - 1))
    )
    options = (
        {"method": settings}
        if settings == "CompactDDM"
        else {"cells": None if h is None else settings}
    )
    cases = Solver(problem, h=h, engine=engine, **options).solve_cases(
        {"end": {end: loads[on_end][0]}, "bore": {bore: loads[on_bore][0]}}
    )
    both, (total, moment) = cases["end"] - 2 * cases["bore"], np.sum(inputs, axis=0)
    slack = 200.0 if settings == "CompactDDM" else 20.0
    assert in_space(both.reaction(tuple(supports))) * depth == pytest.approx(-total, abs=slack)
    expected = -moment[2 if dim == 2 else ...]
    assert both.moment(tuple(supports)) * depth / metre == pytest.approx(expected, abs=6 * slack)
