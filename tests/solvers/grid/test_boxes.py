"""Splines on an octree of boxes: the cutting, the space, the solvers, and what is refused."""

import pickle

import numpy as np
import pytest
import ufl
from manufactured import Manufactured, errors, slope
from models import bricks

from ddfem_app import BndFlux_v, BndValue, InputError, Piecewise, Solver, TimeStepper
from ddfem_app.geometry import Ball, Box, Polygon, Polyhedron, load
from ddfem_app.geometry.arrays import area_normals, norm
from ddfem_app.problems import Clamp, Elasticity, Force, Poisson, ReactionAdvection, Stokes
from ddfem_app.solvers.engines.embedded import sparse_solvers
from ddfem_app.solvers.equilibrium import SteadySolve
from ddfem_app.solvers.grid.boxes.refinement import balanced
from ddfem_app.solvers.grid.boxes.surface import surface_of
from ddfem_app.solvers.grid.selection import SharedCells
from ddfem_app.timesteppers import Checkpoints, Regrid

BALL = Ball(0.4, (0.01, 0.02, 0), name="all")


def turned_brick(seed):
    """A brick of 2 × 1 × 0.3 about the origin, and its axes as rows."""
    brick = bricks([(-1, -0.5, -0.15), (1, 0.5, 0.15)])
    axes = np.linalg.qr(np.random.default_rng(seed).normal(size=(3, 3)))[0] if seed else np.eye(3)
    return Polyhedron(brick.vertices @ axes, brick.triangles), axes


def randomly_halved(solver, seed):
    """The solver's setup, with boxes halved up to three times at some places on its boundary."""
    spec, random = solver.spec, np.random.default_rng(seed)
    points = random.choice(spec.region.cloud[0], 12)
    levels = random.integers(0, 3, len(points))
    places = (points - spec.lattice.lower) / spec.lattice.spacing * 2 ** levels[:, None]
    marks = balanced(spec.marks.plus(levels, places.astype(int)).grown(lambda level: 1))
    return solver._setup.on(spec.with_marks(marks), SharedCells())


@pytest.mark.parametrize("seed", range(4))
def test_the_moments_of_a_model_are_exact_on_any_boxes(seed):
    shape, axes = turned_brick(seed)
    solver = Solver(Poisson(domain=shape, boundary={shape: 0.0}), h=0.4, cells="boxes")
    solution = SteadySolve(randomly_halved(solver, seed)).solution()
    along = lambda x, k: ufl.dot(x, ufl.as_vector(axes[k]))
    assert solution.measure == pytest.approx(0.6, rel=1e-12)
    fourth = solution.integrate(lambda x, U, DU: along(x, 0) ** 2 * along(x, 1) ** 2)
    assert fourth == pytest.approx(0.6 / 36, rel=1e-11)
    assert solution.integrate(lambda x, U, DU: 1.0, over=shape) == pytest.approx(5.8, rel=1e-12)


@pytest.mark.parametrize(("order", "seed"), [(2, 1), (2, 2), (3, 3)])
def test_a_polynomial_of_the_order_is_exact_across_levels(order, seed):
    shape = turned_brick(seed)[0]
    exact = lambda x: x[0] ** order + x[1] * x[2] - x[1]
    source = lambda x: -order * (order - 1) * x[0] ** (order - 2)
    problem = Poisson(domain=shape, boundary={shape: BndValue(exact)}, source=source)
    setup = randomly_halved(Solver(problem, h=0.5, order=order, cells="boxes"), seed)
    assert len(set(setup.measure.space.grid.boxes.levels)) > 2
    assert SteadySolve(setup).solution().error(exact) < 1e-8


@pytest.mark.parametrize(
    ("order", "kind"),
    [(2, "value"), (2, "flux"), pytest.param(3, "value", marks=pytest.mark.long)],
)
def test_splines_keep_their_order_on_a_sphere(order, kind):
    problem = Manufactured(domain=BALL, kinds={"all": kind})
    solvers = (Solver(problem, h=h, order=order, cells="boxes") for h in (0.14, 0.07))
    coarse, fine = (solver.solve().error(problem.exact) for solver in solvers)
    assert np.log2(coarse / fine) > order + 0.7


@pytest.mark.parametrize("kind", ["value", "flux"])
@pytest.mark.parametrize("order", range(2, 7))
def test_splines_keep_their_order_on_a_disc(order, kind):
    sizes = (16, 32) if order < 5 else (10, 20)
    assert (
        slope(errors(Manufactured(kinds={"all": kind}), sizes, order=order, cells="boxes"))
        > order + 0.5
    )


def test_the_triangles_of_the_output_fill_a_plane_shape():
    shape = Polygon([(0, 0), (1, 0.1), (0.5, 0.5), (1.1, 1), (0, 1.2)])
    problem = Poisson(domain=shape, boundary={shape: BndValue(lambda x: x[0] * x[1])})
    solution = Solver(problem, h=0.15, cells="boxes").solve()
    corners = solution.grid.nodes[solution.grid.cells[:, :3]]
    assert np.linalg.det(corners[:, 1:] - corners[:, :1]).sum() / 2 == pytest.approx(0.86, rel=1e-3)
    assert solution.values[:, 0] == pytest.approx(solution.grid.nodes.prod(axis=1), abs=1e-5)
    assert solution.peak("u").value == pytest.approx(1.1, rel=1e-4) and solution.plot().axes


def test_no_spline_bridges_a_gap():
    shape = bricks([(0, 0, 0), (1, 1, 0.53)], [(0, 0, 0.5301), (1, 1, 1)])
    ends = [BndValue(float(z), where=lambda x, z=z: abs(x[2] - z) < 1e-9) for z in (0, 1)]
    solution = Solver(Poisson(domain=shape, boundary={shape: ends}), h=0.3, cells="boxes").solve()
    sides = solution([(0.4, 0.5, 0.5299), (0.4, 0.5, 0.5302)])[:, 0]
    assert sides == pytest.approx([0, 1], abs=1e-9)


def test_data_may_jump_across_a_gap_where_that_meets_a_curved_face():
    ball, height = Ball(1, (0, 0, 0)), 0.57
    parted = ball - Box((-2, height, -2), (2, height + 1e-6, 2))
    step = lambda x: [ufl.conditional(x[1] > height + 5e-7, 2.0, 1.0)]
    harder = Piecewise({Ball(2, (0.3, -1.9, 0)): 4.0}, default=1.0)
    problem = Poisson(domain=parted, boundary={parted: BndValue(step)}, diffusivity=harder)
    solution = Solver(problem, h=1 / 3, cells="boxes").solve()
    assert solution.error(step) < 1e-3


def test_no_spline_bridges_a_slit():
    """Heat goes round the end of a slit, along two thin arms of length 10."""
    shape = Box((0, 0, 0), (10.2, 1, 0.4)) - Box((-1, -1, 0.1995), (10, 2, 0.2005))
    arm = lambda side: lambda x: ufl.And(x[0] < 1e-9, side * (x[2] - 0.2) > 0)
    ends = [BndValue(0.0, where=arm(-1)), BndFlux_v(1.0, where=arm(1))]
    solution = Solver(Poisson(domain=shape, boundary={shape: ends}), h=0.3, cells="boxes").solve()
    assert solution((0, 0.5, 0.3))[0] == pytest.approx(20.3, rel=0.03)


def cantilever():
    shape = bricks([(0, 0, 0), (4, 1, 1)])
    ends = {shape.face((0, 0.5, 0.5)): Clamp, shape.face((4, 0.5, 0.5)): Force((0, 0, -1))}
    return Elasticity(domain=shape, boundary=ends, young=1e5)


def carried_along():
    settings = {"diffusivity": 0.2, "velocity": (1, 0.5, 0), "source": 1.0}
    return ReactionAdvection(domain=BALL, boundary={BALL: 0.0}, **settings)


@pytest.mark.parametrize(("make", "h"), [(cantilever, 0.5), (carried_along, 0.2)])
def test_two_grids_on_any_threads_give_the_direct_solution(make, h, monkeypatch):
    def solve():
        setup, shared = Solver(make(), h=h, refine=1, cells="boxes")._setup, SharedCells()
        SteadySolve(setup.on(setup.spec.with_marks(setup.spec.marks.inner()), shared))
        with monkeypatch.context() as patch:
            if found is not None:  # so that nothing else can step in
                patch.setattr(sparse_solvers, "_factors", None)
            return SteadySolve(setup.on(setup.spec, shared)).solution().values

    found = None
    direct, found = solve(), []
    monkeypatch.setattr(sparse_solvers, "DIRECT_FOR_SPLINES", 0)
    for count in ("1", "3"):
        monkeypatch.setenv("OMP_NUM_THREADS", count)
        found.append(solve())
    assert np.array_equal(*found)
    assert found[0] == pytest.approx(direct, abs=1e-8 * np.abs(direct).max())


def test_the_tetrahedra_of_the_output_fill_the_shape_and_have_its_values(tmp_path):
    shape, exact = turned_brick(5)[0], lambda x: x[0] * x[1] + x[2]
    problem = Poisson(domain=shape, boundary={shape: BndValue(exact)})
    solution = Solver(problem, h=0.3, cells="boxes").solve()
    corners = solution.grid.nodes[solution.grid.cells[:, :4]]
    assert np.linalg.det(corners[:, 1:] - corners[:, :1]).sum() / 6 == pytest.approx(0.6, rel=1e-3)
    assert solution.values[:, 0] == pytest.approx(exact(solution.grid.nodes.T), abs=1e-5)
    assert solution.save(tmp_path / "u.vtu").stat().st_size > solution.values.nbytes
    copy = pickle.loads(pickle.dumps(solution))
    assert copy.gradient((0.1, 0, 0))[0] == pytest.approx([0, 0.1, 1], abs=1e-5)
    with pytest.raises(InputError, match="no nodal values"):
        solution.values = solution.values


def test_a_solution_on_boxes_starts_a_run_on_simplices():
    shape, wave = bricks([(0, 0, 0), (1, 1, 1)]), lambda x: ufl.cos(np.pi * x[0])
    start = Solver(Poisson(domain=shape, reaction=lambda U: -U, source=wave)).solve()
    cooling = Solver(Poisson(domain=shape, initial=lambda x: start(x)), h=0.25)
    decayed = lambda x: wave(x) * np.exp(-0.02 * np.pi**2) / (1 + np.pi**2)
    assert TimeStepper(cooling, 0.01).run(0.02).error(decayed) < 0.01


@pytest.mark.cad
def test_flatter_triangles_stay_closed_and_come_nearer_the_volume(tmp_path):
    import cad_parts as cad

    cad.write_step(path := tmp_path / "pin.step", cad.cylinder(1, 3))
    spec = Solver(Poisson(domain=(pin := load(path)), boundary={pin: 0.0})).spec
    surface, random = surface_of(spec.cutters, 2, 1.0, 0), np.random.default_rng(0)
    for limit in (1e-3, 1e-4):
        surface = surface.flattened(limit * random.uniform(0.3, 1, len(surface.flat)))
        corners = surface.flat[:, :3]
        assert norm(area_normals(corners).sum(axis=0)) < 1e-12
        assert np.linalg.det(corners).sum() / 6 == pytest.approx(3 * np.pi, rel=3 * limit)


def on_ball(**settings):
    return Poisson(domain=BALL, boundary={BALL: 0.0}, source=1.0, **settings)


def on_boxes(problem, **settings):
    return Solver(problem, h=0.2, cells="boxes", **settings)


LAYER = Piecewise({Box((-1, -1, 0.1), (1, 1, 0.10001)): 1e-5}, default=1.0)
HALVES = Piecewise({Box((-1, -1), (0.5, 2)): 5.0}, default=1.0)
REFUSED = {
    "a method other than SharpDDM": lambda _: on_boxes(on_ball(), method="CompactDDM"),
    "order 1": lambda _: on_boxes(on_ball(), order=1),
    "a flow": lambda _: on_boxes(Stokes(domain=BALL)),
    "a nearly incompressible solid": lambda _: on_boxes(
        Elasticity(domain=BALL, boundary={BALL: Clamp}, young=1.0, poisson=0.499)
    ),
    "a shape that moves": lambda _: on_boxes(Poisson(domain=lambda t: BALL.translate((t, 0, 0)))),
    "a periodic wall between two materials": lambda _: on_boxes(
        Poisson(
            domain=Box((0, 0), (1, 1)), periodic=(0,), diffusivity=HALVES, reaction=lambda U: -U
        )
    ).solve(),
    "a wall or a layer": lambda _: on_boxes(on_ball(diffusivity=LAYER)).solve(),
    "Regrid": lambda _: TimeStepper(on_boxes(on_ball()), 0.1, regrid=Regrid(1)),
    "checkpoints": lambda folder: TimeStepper(on_boxes(on_ball()), 0.1).run(1, Checkpoints(folder)),
}


@pytest.mark.parametrize("what", REFUSED)
def test_what_boxes_do_not_serve_is_refused_by_name(what, tmp_path):
    with pytest.raises(InputError, match=f"boxes do not serve {what}.*simplices"):
        REFUSED[what](tmp_path)


def test_an_unknown_kind_of_cells_is_refused():
    with pytest.raises(InputError, match="boxes"):
        Solver(on_ball(), cells="box")
