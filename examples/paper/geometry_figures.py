"""The paper's two figures that need no solve."""

import numpy as np
from matplotlib.figure import Figure

from ddfem_app import Solver
from ddfem_app.geometry import Ball, Domain, Intersection, Subtraction, Union, Xor
from ddfem_app.problems.cases import StreamFunction


def draw_weights(path):
    """The first ball's share of the conditions, under each boolean operator."""
    figure = Figure(figsize=(12, 2.6), layout="compressed")
    x, y = np.meshgrid(np.linspace(-1, 1, 300), np.linspace(-0.7, 0.7, 210))
    points = np.stack([x, y], axis=-1)
    operators = (Union, Intersection, Subtraction, Xor)
    for panel, operator in zip(figure.subplots(1, 4, sharey=True), operators, strict=True):
        shape = operator(Ball(0.5, (-0.3, 0), name="a"), Ball(0.5, (0.3, 0), name="b"), epsilon=0.1)
        a, b = (Domain(shape).bndProjSDFs(name)(points) for name in "ab")
        drawn = panel.pcolormesh(x, y, a / (a + b), vmin=0, vmax=1)
        panel.contour(x, y, shape(points), [0], colors="red", linewidths=1)
        panel.set(title=operator.__name__, aspect="equal")
    figure.colorbar(drawn, label="weight of the left ball")
    figure.savefig(path, dpi=130, bbox_inches="tight")


def draw_grid(path):
    """The adapted and filtered grids, and the fitted mesh."""
    figure = Figure(figsize=(12, 4.2), layout="compressed")
    panels = figure.subplots(1, 3, sharex=True, sharey=True)
    for panel, method in zip(panels, ("CompactDDM", "DDM1", "Fitted"), strict=True):
        grid = Solver(StreamFunction(), method, h=0.04, refine=2).grid
        panel.triplot(*grid.nodes.T, grid.cells, color="0.3", linewidth=0.3)
        if method != "Fitted":
            panel.tricontour(
                *grid.nodes.T, grid.cells, grid.distance, [0], colors="red", linewidths=1
            )
        panel.set(title=method, aspect="equal")
    figure.savefig(path, dpi=130, bbox_inches="tight")
