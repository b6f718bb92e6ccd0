"""SharpDDM at the orders 4 to 6."""

import meshio
import numpy as np
import pytest
import ufl
from manufactured import Manufactured, errors

from ddfem_app import Regrid, Solver, TimeStepper
from ddfem_app.geometry import Ball, Box
from ddfem_app.problems import Poisson, Stokes, Velocity


def slopes(problem, sizes, order):
    return -np.diff(np.log2(errors(problem, sizes, order=order)))


@pytest.mark.parametrize("order", [4, 5, 6])
@pytest.mark.parametrize("kind", ["value", "flux", "robin"])
def test_the_disc_converges_at_one_order_more(kind, order):
    assert slopes(Manufactured(kinds={"all": kind}), (5, 10, 20), order).min() >= order + 0.7


@pytest.mark.parametrize("sliver", [1e-3, 1e-8])
def test_slivers_cost_no_accuracy(sliver):
    box = lambda more: Box((-0.4 - more, -0.2 - more), (0.4 + more, 0.2 + more), name="all")
    fitted, cut = (errors(Manufactured(domain=box(k)), [10], order=6)[0] for k in (0, sliver))
    assert cut < 1.2 * fitted < 1e-8


@pytest.mark.parametrize("order", [5, 6])
def test_data_beside_a_hole_keeps_the_order(order):
    ring = Ball(0.4, (0, 0), name="all") - Ball(0.17, (0.013, 0.02), name="hole")
    problem = Manufactured(domain=ring, kinds={"all": "value", "hole": "flux"})
    assert slopes(problem, (10, 20), order)[0] >= order + 0.7


@pytest.mark.parametrize(("order", "h"), [(3, 1 / 8), (5, 1 / 4)])
def test_a_state_may_jump_across_a_gap(order, h):
    parted = Box((-1, -1), (1, 1)) - Box((-3, 0.57), (3, 0.570001))
    levels = lambda x: ufl.conditional(x[1] > 0.5700005, 1.3, 1.0)
    solver = Solver(Poisson(domain=parted, initial=levels), h=h, order=order)
    regrid = Regrid(1, 1, lambda t, x: abs(x[0] + 1e3 * t) < 0.5)
    assert TimeStepper(solver, 2e-4, "backward-euler", regrid).run(6e-4).error(levels) < 1e-9


@pytest.mark.long
def test_the_sphere_converges_at_one_order_more():
    ball = Manufactured(domain=Ball(0.4, (0, 0, 0), name="all"))
    assert slopes(ball, (4, 8), 4)[0] >= 4.7


@pytest.mark.parametrize("order", [4, 5, 6])
def test_taylor_hood_has_a_flow_of_its_degree(order):
    def exact(x):
        """The velocity is the conjugate of z^p, so it is harmonic and has no divergence."""
        a, b = 1, 0
        for _ in range(order):
            a, b = a * x[0] - b * x[1], a * x[1] + b * x[0]
        return ufl.as_vector([a, -b, x[0] * (x[1] ** (order - 2))])

    box = Box((-0.43, -0.31), (0.43, 0.31)).rotate(0.3) - Ball(0.1, (0, 0))
    given = Velocity(lambda x: [exact(x)[0], exact(x)[1]])
    force = lambda x: ufl.grad(exact(x)[2])
    flow = Solver(Stokes(domain=box, boundary={box: given}, body_force=force), h=0.2, order=order)
    solution, points = flow.solve(), np.array([(0.3, 0.1), (-0.2, 0.15), (0.05, -0.2)])
    truth = np.array([[float(entry) for entry in exact(point)] for point in points])
    misses = solution(points) - truth
    assert np.abs(misses[:, :2]).max() < 1e-8 and np.ptp(misses[:, 2]) < 1e-7


@pytest.mark.long
def test_a_flow_that_repeats_both_ways_is_not_taken_for_singular():
    """Sangani and Acrivos (1982) give the drag 102.90 μ U in a square array of 30 % solid."""
    cell = ~Ball(np.sqrt(0.3 / np.pi), (0.5, 0.5))
    flow = Stokes(domain=cell, box=((0, 0), (1, 1)), periodic=(0, 1), body_force=(1, 0))
    assert 1 / Solver(flow, order=5).solve().flux(2)[2] == pytest.approx(102.90, rel=5e-4)


@pytest.mark.parametrize("order", [4, 6])
def test_a_vtk_file_has_lagrange_cells_of_that_order(order, tmp_path):
    problem = Manufactured()
    mesh = meshio.read(Solver(problem, h=0.2, order=order).solve().save(tmp_path / "u.vtu"))
    (cells,) = mesh.cells
    assert cells.type == "VTK_LAGRANGE_TRIANGLE"
    assert cells.data.shape[1] == (order + 1) * (order + 2) // 2
    truth = [float(problem.exact(point)[0]) for point in mesh.points[::37, :2]]
    assert mesh.point_data["u"][::37] == pytest.approx(truth, abs=1e-3)
